"""A constraint together with a metric and a retraction: all that a method needs to know."""

from collections.abc import Hashable
from dataclasses import dataclass

from .constraint import Constraint
from .metrics import DEFAULT_RHO, CanonicalMetric, Metric
from .retractions import Cayley, Curve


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

    @property
    def is_default(self) -> bool:
        """Whether the user has named neither another metric nor another retraction."""
        return self._has_default_metric and self.curve is Cayley

    @property
    def trains_by_projection(self) -> bool:
        """Whether training follows the orthogonal projection of the gradient, and not the metric's own gradient.

        With an indefinite A the canonical metric stretches some directions by ‖X‖⁴, whatever the retraction.
        """
        return self.is_default or (self._has_default_metric and not self.constraint.compact)

    @property
    def _has_default_metric(self) -> bool:
        return self.is_canonical and getattr(self.metric, "rho", None) == DEFAULT_RHO
