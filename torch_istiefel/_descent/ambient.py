"""The manifold seen from the space around it, for L-BFGS far out on a hyperboloid.

There the parts Ω and L are far from orthogonal, and the same parts mean quite another direction one step further. So
remembered steps mislead. As plain n×k matrices they keep their meaning, for two Lyapunov equations per step.
"""

import numpy as np
import torch
from torch import Tensor

from .._geometry.feasible import column_sizes
from .._geometry.metrics import CanonicalMetric, TractableMetric
from .._linalg.products import dot
from .._linalg.vector import Vector
from .host import Array, read
from .iterate import Iterate
from .line_search import Step
from .positions import Derivative, ManifoldPosition, Position
from .probes import position_of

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
    position = position_of(step.iterate)
    metric, point = position.geometry.metric, position.point
    is_default = isinstance(metric, CanonicalMetric) and metric.preconditioner is None
    if not is_default or point.constraint.compact or not (step.size > _FAR_OUT).any():
        return np.False_
    typical = column_sizes(point).square().mean((-2, -1)).sqrt()
    return read([position.fold(typical, torch.amax)])[0] > _FAR_OUT


def ambient(current: Iterate) -> Iterate:
    return Iterate(AmbientPosition(position_of(current)), current.cost, lambda: current.euclidean, current.eps)
