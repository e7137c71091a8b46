"""A constraint together with a metric and a retraction: all that a method needs to know."""

from dataclasses import dataclass

from .constraint import Constraint
from .metrics import Metric
from .retractions import Curve


@dataclass(frozen=True)
class Geometry:
    constraint: Constraint
    metric: Metric
    curve: type[Curve]
