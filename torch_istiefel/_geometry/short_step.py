"""A step on the manifold with no line search and no host sync."""

import torch
from torch import Tensor

from .._linalg.precision import exactly
from .._linalg.products import norm, spread
from .._linalg.tensors import epsilon
from . import feasible
from .point import Point
from .retractions import Curve

_BEND = 0.25  # A step may leave its tangent by this share of its length.


def short_step(
    curve: Curve, t: Tensor, max_length: float, count: int | None, known_length: float = torch.inf
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Follow the curve to t ≤ 0, but no further than `max_length` and its own curvature allow.

    Returns the end, and for each matrix whether that is sound and whether the step was cut. `count` numbers the steps.
    If |t|·speed is known to be at most `known_length`, it may not need measuring.
    """
    length, is_cut = curve.longest(max_length), None
    if known_length < length:
        length = known_length
    else:
        limit = curve.speed().reciprocal_().mul_(-length)
        if (bending := curve.bending()) is not None:
            limit = limit.maximum(-_BEND / bending)
        t, is_cut = torch.maximum(t, limit), t < limit
    eps, repairs = epsilon(curve.X.dtype), curve.needs_repair(count)
    Y = curve.short_step(spread(t, curve.X), length, eps**0.5 if repairs else eps)  # A repair doubles the digits.
    if not repairs:
        return Y, norm(Y) < torch.inf, is_cut
    F = exactly(feasible.defect, end := Point(curve.constraint, Y))
    # No repair converges from further out, as where X is so large that F is all rounding error.
    return feasible.repair(end, F).X, F.abs().amax((-2, -1)) < 1, is_cut
