"""`Geometry`, the form in which solvers and optimizers receive a manifold, and its `Training` record."""

from collections.abc import Hashable
from enum import Enum
from typing import Any, NamedTuple, Self

from .constraint import Constraint
from .metrics import DEFAULT_RHO, CanonicalMetric, Metric
from .retractions import Cayley, Curve


class Search(Enum):
    """When a line search sets the metric aside, and follows the orthogonal projection of the gradient."""

    NEVER = "metric"
    ALWAYS = "projection"
    UNLESS_ALGORITHM_1 = "projection unless Algorithm 1"  # That is `RiemannianBBGD` on one parameter and a fixed loss.


class Training(NamedTuple):
    """How a weight trains. Every optimizer reads its choice of formulas from here, and `repr` shows it."""

    projects: bool  # Whether a step follows the gradient's orthogonal projection, and not the metric's gradient.
    takes_nearest_point: bool  # Whether it ends as in `steps.py`, and not on the manifold's own retraction.
    search: Search  # The choice of `RiemannianBBGD` and `RiemannianLBFGS`.

    @staticmethod
    def of(constraint: Constraint, metric: Metric, curve: type[Curve], follow_metric: bool | None) -> "Training":
        """Return the record for the user's options.

        With `follow_metric=None`, a metric or a retraction that is not the default one counts as chosen, and is
        followed. If only the retraction is chosen and X can grow, the gradient is still projected, because the
        canonical metric stretches some directions by ‖X‖⁴.
        """
        if follow_metric is not None:
            return Training(not follow_metric, not follow_metric, Search.NEVER if follow_metric else Search.ALWAYS)
        has_default_metric = _is_canonical(metric) and getattr(metric, "rho", None) == DEFAULT_RHO
        is_default, is_stretched = has_default_metric and curve is Cayley, has_default_metric and not constraint.compact
        return Training(
            is_default or is_stretched, is_default, Search.UNLESS_ALGORITHM_1 if is_stretched else Search.NEVER
        )

    def __repr__(self) -> str:
        gradient = "projection" if self.projects else "metric"
        end = "nearest point" if self.takes_nearest_point else "retraction"
        return f"Training(gradient={gradient}, end={end}, line search={self.search.value})"


class Geometry:
    """A constraint with a metric and a retraction, which is all that a method needs to know of a manifold.

    The retraction is the class `curve`, and `geometry.curve(point, tangent)` makes the curve of one step.
    """

    def __init__(self, constraint: Constraint, metric: Metric, curve: type[Curve], follow_metric: bool | None) -> None:
        self.constraint, self.metric, self.curve, self.follow_metric = constraint, metric, curve, follow_metric
        self.training = Training.of(constraint, metric, curve, follow_metric)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def key(self) -> Hashable | None:
        """Return a key that is equal for geometries whose points may be stacked, or None if they never may."""
        metric = self.metric.key
        return None if metric is None else (self.constraint.key, metric, self.curve.__name__, self.training)

    @property
    def is_canonical(self) -> bool:
        """Return whether the metric is a `CanonicalMetric` with no preconditioner."""
        return _is_canonical(self.metric)

    @property
    def tolerates_tf32(self) -> bool:
        """Return whether a training step may multiply in TF32.

        It may if it only adds a small change to an X with A = I, so that a repair undoes its rounding.
        """
        return self.constraint.orthonormal and self.training.takes_nearest_point


def _is_canonical(metric: Metric) -> bool:
    return isinstance(metric, CanonicalMetric) and metric.preconditioner is None
