"""The manifold seen from the space around it, for L-BFGS far out on a hyperboloid.

There the parts Ω and L are far from orthogonal, and the same parts mean quite another direction one step further. So
remembered steps mislead. As plain n×k matrices they keep their meaning, for two Lyapunov equations per step.
"""

from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._geometry.feasible import column_sizes
from .._geometry.metrics import TractableMetric
from .._linalg.products import dot
from .._linalg.vector import Vector
from .host import Array, read
from .iterate import Iterate
from .line_search import Step
from .positions import Derivative, ManifoldPosition, Position

_FAR_OUT = 2  # The size of X's columns, in the units of A, from which this pays.


class AmbientPosition(Position):
    """Directions and covectors have one part, shaped like X, and the metric is the Euclidean one."""

    part_count = 1

    def __init__(self, position: ManifoldPosition) -> None:
        self.X, self.batch_ndim, self._point = position.X, position.batch_ndim, position.point

    def derivative(self, G: Vector) -> Derivative:
        return Derivative(G, self.tangent(G), [None])

    def precondition(self, covector: Vector) -> Vector:
        return covector

    def tangent(self, vector: Vector) -> Vector:
        return Vector(*[Y - TractableMetric().project_normal(self._point, Y) for Y in vector])

    def part_sizes(self) -> list[Tensor]:
        return [dot(X, X, self.batch_ndim) for X in self.X]


def is_far_out(step: Step) -> Array:
    """A metric or a preconditioner that the user has chosen is never set aside."""
    growing = list(filter(_is_growing, step.iterate.position.factors))
    if not growing or not (step.size > _FAR_OUT).any():
        return np.False_
    typical = [own.fold(column_sizes(own.point).square().mean((-2, -1)).sqrt(), torch.amax) for own in growing]
    return read(typical).max(0) > _FAR_OUT


def _is_growing(position: Position) -> TypeGuard[ManifoldPosition]:
    return (
        isinstance(position, ManifoldPosition)
        and position.geometry.is_canonical
        and not position.point.constraint.compact
    )


def ambient(current: Iterate) -> Iterate:
    factors = [AmbientPosition(own) if _is_growing(own) else own for own in current.position.factors]
    return Iterate(current.position.of_factors(factors), current.cost, lambda: current.euclidean, current.eps)


def in_parts(current: Iterate, view: Iterate, direction: Vector) -> Vector:
    """Return a direction at the `ambient` view of an iterate as one at the iterate itself."""
    pairs = zip(current.position.factors, view.position.by_factor(direction), strict=True)
    return Vector(*[part for own, (seen, vector) in pairs for part in (vector if own is seen else own.split(vector))])
