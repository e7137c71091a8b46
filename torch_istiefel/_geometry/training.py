"""The tangent space of a training step, which turns a gradient into a tangent, and a tangent into a curve.

The manifold's `Training` record says which formulas to use. By default the gradient and the optimizer's change are
projected orthogonally, and the curve is one of those in `steps.py`.
"""

from torch import Tensor

from .._linalg.caching import lazy
from .._linalg.matrix_functions import LARGE_K
from .._linalg.products import add_times, gram, skew, sym, times
from .._linalg.vector import Vector
from .constraint import Point
from .geometry import Geometry
from .normals import Normals, RoughNormals
from .retractions import Curve
from .steps import NearestPoint, Parabola, Straight

_TALL_RATIO = 3  # For a large k and fewer rows per column, a projection costs less than the repairs that it saves.


class TangentSpace:
    """The tangent space at one point, as a subspace of all n×k matrices.

    An optimizer makes one for each step. Plain gradient descent would be:

        space = TangentSpace(geometry, point)
        direction = space.gradient(G)  # An update rule, such as Adam's, would transform this.
        Y, is_sound, is_cut = limited_step(space.curve, direction, -lr, max_length)  # lr is a tensor.

    The update rule sees vectors in *coordinates*. They are the n×k matrices Z themselves, except that for a square X
    with A = I they are XᵀZ, which saves two products of five.
    """

    def __init__(self, geometry: Geometry, point: Point, is_exact: bool = False) -> None:
        self.geometry, self.point, self.constraint = geometry, point, point.constraint
        self._is_exact = is_exact or self.constraint.k <= LARGE_K
        self._is_rotated = self.constraint.orthonormal and self.constraint.square

    @lazy
    def _normals(self) -> Normals | RoughNormals:
        return (Normals if self._is_exact else RoughNormals)(self.point)

    def project(self, Y: Tensor) -> Tensor:
        """Return the tangent that is nearest to Y. For k > 128 and A ≠ I, only roughly, unless `is_exact`."""
        if self.constraint.orthonormal:
            return add_times(Y, self.point.X, sym(gram(self.point.X, Y)), -1)
        return self._normals.project(Y)

    def coordinates(self, Y: Tensor) -> Tensor:
        """Return the coordinates of the tangent Y."""
        return skew(gram(self.point.X, Y)) if self._is_rotated else Y

    def cleaned(self, V: Tensor) -> Tensor:
        """Return coordinates that `curve` can take, from any tensor of their shape."""
        return skew(V) if self._is_rotated else V

    def matrix(self, V: Tensor) -> Tensor:
        """Undo `coordinates`."""
        return times(self.point.X, V) if self._is_rotated else V

    def gradient(self, G: Tensor) -> Tensor:
        """Return the coordinates of the tangent gradient, in new memory, for the Euclidean gradient G."""
        if self.geometry.training.projects:
            return self.coordinates(G) if self._is_rotated else self.project(G)
        parts = self.point.tangent(self.geometry.metric.gradient(self.point, self.point.covector(G)))
        return parts.small if self._is_rotated else self.point.join(parts)

    def curve(self, V: Tensor) -> Curve:
        """Return the curve of a step with no search, along the projection of the vector with the coordinates V."""
        point, constraint, training = self.point, self.constraint, self.geometry.training
        if self._is_rotated:
            return self._along_parts(Vector(V))
        if constraint.orthonormal and training.takes_nearest_point:
            is_projected = constraint.k > LARGE_K and constraint.n < _TALL_RATIO * constraint.k
            return Straight(point, self.project(V) if is_projected else V, is_projected)
        if not training.projects:
            return self._along_parts(point.split(V))
        if isinstance(self._normals, RoughNormals):
            return self._along_parts(self._normals.split(V))
        return self.along(self._normals.project(V))

    def along(self, Z: Tensor) -> Curve:
        """Return the curve whose velocity is the tangent n×k matrix Z. A line search may use it.

        `NearestPoint` gains nothing if X cannot grow, costs too much for k > 128, and is not reliable unless A is known
        to be well conditioned.
        """
        constraint = self.constraint
        suits_nearest_point = constraint.is_well_conditioned and not constraint.compact
        if self.geometry.training.takes_nearest_point and suits_nearest_point and isinstance(self._normals, Normals):
            return NearestPoint(self._normals, Z)
        return self._along_parts(self.point.split(Z))

    def _along_parts(self, parts: Vector) -> Curve:
        return (Parabola if self.geometry.training.takes_nearest_point else self.geometry.curve)(self.point, parts)
