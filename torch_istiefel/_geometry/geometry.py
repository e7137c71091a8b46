"""A constraint together with a metric and a retraction: all that a method needs to know."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .._linalg.products import norm
from .._linalg.vector import Vector
from .constraint import Constraint
from .metrics import CanonicalMetric, Metric
from .point import Point
from .retractions import Cayley, Curve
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

    @property
    def is_canonical(self) -> bool:
        return isinstance(self.metric, CanonicalMetric) and self.metric.preconditioner is None

    @property
    def tolerates_tf32(self) -> bool:
        """Whether a step only adds a small change to an X that cannot grow, so that a repair undoes its rounding."""
        return self.constraint.compact and self.constraint.A.is_diagonal and self.is_canonical and self.curve is Cayley

    def steady(self, point: Point) -> Steady | None:
        """What training follows in place of the gradient, where that grows with X."""
        if isinstance(self.metric, CanonicalMetric) and self.is_canonical and not self.constraint.compact:
            return Steady(point, self.metric.rho)
        return None

    def training_gradient(self, point: Point, G: Tensor) -> tuple[Vector, Callable[[], Tensor]]:
        """The gradient or its `steady` stand-in, before `tangent`, and a function that gives its Euclidean length."""
        if (steady := self.steady(point)) is not None:
            return steady.of_gradient(G)
        gradient = self.metric.gradient(point, point.covector(G))
        if self.constraint.orthonormal:  # The parts are orthogonal, and X keeps lengths.
            return gradient, lambda: reduce(torch.hypot, map(norm, gradient.parts))
        return gradient, lambda: norm(point.join(point.tangent(gradient)))
