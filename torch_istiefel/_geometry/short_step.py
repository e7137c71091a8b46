"""A step on the manifold with no line search and no host sync."""

import torch
from torch import Tensor

from . import feasible
from .point import Point
from .retractions import Curve


def bounded(curve: Curve, t: Tensor, max_length: float) -> tuple[Tensor, Tensor]:
    """t ≤ 0, cut to `max_length`, and for each matrix whether it was."""
    limit = curve.speed().reciprocal() * -max_length
    return torch.maximum(t, limit), t < limit


def repaired(end: Point) -> tuple[Tensor, Tensor]:
    """The end of a step cleared of its error, and for each matrix whether it could be."""
    F = feasible.defect(end)
    # No repair converges from further out, as where X is so large that F is all rounding error.
    return feasible.repair(end, F).X, F.abs().amax((-2, -1)) < end.constraint.one.real_like(F)
