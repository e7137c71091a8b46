"""A step on the manifold with no line search and no host sync."""

import math

import torch
from torch import Tensor

from .._linalg.precision import exactly, is_relaxed
from .._linalg.products import norm
from .._linalg.scalars import epsilon
from . import feasible
from .point import Point
from .retractions import POLE_FREE, Curve

REPAIR_PERIOD = 8  # Steps. Each adds about one rounding error, and the tolerance is over a hundred.


def longest(curve: Curve, max_length: float) -> float:
    """The t·speed at which a step may turn X by `max_length`. Cayley's boost has the rapidity 2·atanh(t·speed/2)."""
    return max_length if curve.constraint.compact else min(2 * math.tanh(max_length / 2), POLE_FREE)


def bounded(curve: Curve, t: Tensor, length: float) -> tuple[Tensor, Tensor]:
    """t ≤ 0, cut so that |t|·speed is at most `length`, and for each matrix whether it was."""
    limit = curve.speed().reciprocal_().mul_(-length)
    return torch.maximum(t, limit), t < limit


def must_repair(point: Point, step: int | None) -> bool:
    """A repair takes two products. Where those count, and the others are exact, it is enough now and then."""
    k = point.constraint.k
    is_costly = k > 1 and point.X.numel() * k > feasible.CHEAP * 2
    return not is_costly or is_relaxed() or step is None or step % REPAIR_PERIOD == 1


def end_of(curve: Curve, t: Tensor, length: float, repairs: bool) -> Tensor:
    """The curve at t. If a repair follows, that doubles the digits."""
    eps = epsilon(curve.X.dtype)
    return curve.short_step(t, length, eps**0.5 if repairs else eps)


def checked(end: Point, repairs: bool) -> tuple[Tensor, Tensor]:
    """The end of a step, cleared of its error if it `repairs`, and for each matrix whether it is sound."""
    if not repairs:
        return end.X, norm(end.X) < torch.inf
    F = exactly(feasible.defect, end)
    # No repair converges from further out, as where X is so large that F is all rounding error.
    return feasible.repair(end, F).X, F.abs().amax((-2, -1)) < 1
