"""The chart: the map from a layer's free parameter P to its weight, around a base point."""

from torch import Tensor

from .._geometry.constraint import Constraint
from .._geometry.point import Point
from .._geometry.retractions import Cayley, RepeatedCayley

# Checkpoints store an index into this. A chart gives P its meaning, so none may ever change.
CHARTS = (RepeatedCayley, Cayley)
DIRECT = len(CHARTS)  # The index of no chart: P is the weight.


def default_chart(constraint: Constraint) -> int:
    """Plain Cayley has no poles on a compact manifold."""
    return CHARTS.index(Cayley if constraint.compact else RepeatedCayley)


def through_chart(chart: int, base: Point, displacement: Tensor) -> Tensor:
    """The displacement P − base, projected onto the tangent space at the base point and retracted."""
    return CHARTS[chart](base, base.split(displacement))(base.constraint.one.real_like(base.X))
