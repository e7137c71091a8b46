"""The geometry of a training step: tangent gradient → the optimizer's rule → tangent change → a curve.

By default the gradient and the change are projected orthogonally, and the curve leads to the nearest point. A metric
or a retraction that the user has named takes the place of the one or the other.

Cayley's curve stands in for the nearest point where that is dearer and gains nothing (A is definite), is too dear
(k > 128), or cannot be found reliably (A is badly conditioned).
"""

from torch import Tensor

from .._linalg.caching import lazy
from .._linalg.matrix_functions import LARGE
from .._linalg.products import add_times, gram, skew, sym, times
from .._linalg.vector import Vector
from .geometry import Geometry
from .nearest import NearestPoint, Polar
from .normals import Normals, RoughNormals
from .point import Point
from .retractions import Curve


class TangentSpace:
    """The tangent space at one point, as part of the space of all n×k matrices.

    A rule sees vectors in *coordinates*. They are the n×k matrices themselves, except that for a square X with A = I
    they are XᵀZ, which saves two products of five.
    """

    def __init__(self, geometry: Geometry, point: Point) -> None:
        self.geometry, self.point, self.constraint = geometry, point, point.constraint
        self._is_rotated = self.constraint.orthonormal and self.constraint.square

    @lazy
    def _normals(self) -> Normals | RoughNormals:
        return (Normals if self.constraint.k <= LARGE else RoughNormals)(self.point)

    def project(self, Y: Tensor) -> Tensor:
        """Return the tangent that is nearest to Y."""
        if self.constraint.orthonormal:
            return add_times(Y, self.point.X, sym(gram(self.point.X, Y)), -1)
        return self._normals.project(Y)

    def coordinates(self, Y: Tensor) -> Tensor:
        return skew(gram(self.point.X, Y)) if self._is_rotated else Y

    def cleaned(self, V: Tensor) -> Tensor:
        """Return coordinates that `curve` can take, from any tensor of their shape."""
        return skew(V) if self._is_rotated else V

    def matrix(self, V: Tensor) -> Tensor:
        """Undo `coordinates`."""
        return times(self.point.X, V) if self._is_rotated else V

    def gradient(self, G: Tensor) -> Tensor:
        """Return the coordinates of the tangent gradient, in new memory, for the Euclidean gradient G."""
        if self.geometry.trains_by_projection:
            return self.coordinates(G) if self._is_rotated else self.project(G)
        parts = self.point.tangent(self.geometry.metric.gradient(self.point, self.point.covector(G)))
        return parts.small if self._is_rotated else self.point.join(parts)

    def curve(self, V: Tensor, is_tangent: bool = False) -> Curve:
        """Return the curve whose velocity is the projection of the vector with the coordinates V."""
        point, geometry = self.point, self.geometry
        if self._is_rotated:
            return geometry.curve(point, Vector(V))
        if self.constraint.orthonormal or not geometry.trains_by_projection:
            return Polar(point, V) if geometry.is_default else geometry.curve(point, point.split(V))
        if isinstance(normals := self._normals, RoughNormals):
            return geometry.curve(point, point.split(V) if is_tangent else normals.split(V))
        Z = V if is_tangent else normals.project(V)
        if geometry.is_default and self.constraint.is_well_conditioned and not self.constraint.compact:
            return NearestPoint(normals, Z)
        return geometry.curve(point, point.split(Z))
