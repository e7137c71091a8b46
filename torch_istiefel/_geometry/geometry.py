"""A constraint together with a metric and a retraction: all that a method needs to know."""

from collections.abc import Hashable
from dataclasses import dataclass

from torch import Tensor

from .._linalg.vector import Vector
from .constraint import Constraint
from .metrics import CanonicalMetric, Metric
from .point import Point
from .retractions import Curve
from .steady import Steady


@dataclass(frozen=True)
class Geometry:
    constraint: Constraint
    metric: Metric
    curve: type[Curve]

    @property
    def key(self) -> Hashable | None:
        """Equal for geometries whose points may be stacked into one batch; None if they never may."""
        metric = self.metric.key
        return None if metric is None else (self.constraint.key, metric, self.curve.__name__)

    def steady(self, point: Point) -> Steady | None:
        """What training follows in place of the gradient, where that grows with X."""
        metric = self.metric
        if isinstance(metric, CanonicalMetric) and metric.preconditioner is None and not self.constraint.compact:
            return Steady(point, metric.rho)
        return None

    def training_gradient(self, point: Point, G: Tensor) -> Vector:
        """The gradient or its `steady` stand-in, before `tangent`."""
        steady = self.steady(point)
        return self.metric.gradient(point, point.covector(G)) if steady is None else steady.of_gradient(G)
