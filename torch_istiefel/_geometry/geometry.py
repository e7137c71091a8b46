"""This module defines `Geometry`, the form in which solvers and optimizers receive a manifold."""

from collections.abc import Hashable
from dataclasses import dataclass

from .constraint import Constraint
from .metrics import DEFAULT_RHO, CanonicalMetric, Metric
from .retractions import Cayley, Curve


@dataclass(frozen=True)
class Geometry:
    """A constraint together with a metric and a retraction, which is all that a method needs to know of a manifold.

    The retraction is the class `curve`, and `geometry.curve(point, tangent)` makes the curve of one step. The
    properties say which formulas a training step may use.
    """

    constraint: Constraint
    metric: Metric
    curve: type[Curve]

    @property
    def key(self) -> Hashable | None:
        """Return a key that is equal for geometries whose points may be stacked, or None if they never may."""
        metric = self.metric.key
        return None if metric is None else (self.constraint.key, metric, self.curve.__name__)

    @property
    def is_canonical(self) -> bool:
        """Return whether the metric is a `CanonicalMetric` with no preconditioner."""
        return isinstance(self.metric, CanonicalMetric) and self.metric.preconditioner is None

    @property
    def tolerates_tf32(self) -> bool:
        """Return whether a training step may multiply in TF32.

        It may if it only adds a small change to an X that cannot grow, so that a repair undoes its rounding.
        """
        return self.constraint.compact and self.constraint.A.is_diagonal and self.is_canonical and self.curve is Cayley

    @property
    def is_default(self) -> bool:
        """Return whether both the metric and the retraction are the default ones."""
        return self._has_default_metric and self.curve is Cayley

    @property
    def trains_by_projection(self) -> bool:
        """Return whether training follows the gradient's orthogonal projection, and not the metric's own gradient.

        With an indefinite A the canonical metric stretches some directions by ‖X‖⁴, whatever the retraction.
        """
        return self.is_default or (self._has_default_metric and not self.constraint.compact)

    @property
    def _has_default_metric(self) -> bool:
        return self.is_canonical and getattr(self.metric, "rho", None) == DEFAULT_RHO
