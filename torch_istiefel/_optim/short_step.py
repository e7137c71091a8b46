"""A step on the manifold with no line search and no host sync."""

import torch
from torch import Tensor

from .._geometry import feasible
from .._geometry.point import Point
from .._linalg.products import spread
from .._linalg.vector import Vector
from .blocks import Stack


def descend(
    stack: Stack, point: Point, direction: Vector, t: Tensor, max_length: float, is_short: bool = False
) -> tuple[Tensor, Tensor]:
    """The retraction of t·direction for t ≤ 0, and for each matrix whether it is sound.

    The step is cut to `max_length` (see `Curve.speed`), unless it `is_short` enough already.
    """
    curve = stack.geometry.curve(point, direction)
    if not is_short:
        t = torch.maximum(t, curve.speed().reciprocal() * -max_length)
    t = spread(t, point.X)
    Y = curve.short_step(t, max_length)
    if stack.chart is not None:
        # After another optimizer P ≠ base, and `.grad` belongs to the chart: this one step is taken in it.
        displacement = stack.displacement()
        elsewhere = (displacement != 0).any(-1, keepdim=True).any(-2, keepdim=True)
        Y = torch.where(elsewhere, stack.through_chart(point, displacement + t * point.join(direction)), Y)
    end = Point(point.constraint, Y)
    F = feasible.defect(end)
    # No repair converges from further out, as where X is so large that F is all rounding error.
    return feasible.repair(end, F).X, F.abs().amax((-2, -1)) < point.constraint.one.real_like(F)


def commit(stack: Stack, X: Tensor, Y: Tensor, taken: Tensor) -> None:
    """Move from X to Y wherever the step is `taken`."""
    if stack.chart is None and not (stack.layout.transposed or stack.layout.flattened):
        return stack.write_where(taken, stack.parameters, Y, X)
    taken = spread(taken, X)
    if stack.chart is not None:
        stack.write_matrices(stack.parameters, torch.where(taken, Y, stack.matrices(stack.parameters)))
    stack.write_matrices(stack.anchors, torch.where(taken, Y, X))
