"""A descent direction for training, which does not grow with X.

With indefinite A, the canonical metric stretches a few directions by up to ‖X‖⁴. Any step size that
is safe for those starves all others, and the rest of the model. Two k×k inverses undo the stretch:
L is the orthogonal projection of R, and Ω is N⁻¹SN⁻¹ with N = JXᵀXJ. Where X is orthonormal, that
is the canonical gradient.
"""

from torch import Tensor

from .._linalg.inverses import gram_inverse
from .._linalg.products import add_times, dot, gram, skew, spread, times
from .._linalg.vector import Vector
from .point import Point


class Steady:
    """The direction at one point."""

    def __init__(self, point: Point, rho: float) -> None:
        J, self._rho, self._point = point.constraint.J, rho, point
        self._N = J(J(gram(point.X, point.X)).mH)
        self._N_inverse = gram_inverse(self._N)
        if not point.constraint.square:
            self._normal_inverse = gram_inverse(gram(point.AX, point.AX))

    def of_gradient(self, G: Tensor) -> Vector:
        """From a Euclidean gradient, which has the same projection as its R."""
        Omega = self._at_best_length(skew(self._point.multiplier(G)))
        return Vector(Omega) if self._point.constraint.square else Vector(Omega, self._projected(G))

    def of_covector(self, covector: Vector) -> Vector:
        return covector.with_tall(self._twice_projected, self._at_best_length(covector.small))

    def precondition(self, covector: Vector) -> Vector:
        """The linear map alone, for a method that learns the lengths itself. Ω keeps the units of S."""
        unit = self._point.constraint.magnitude.real_like(self._N).mean()
        return covector.with_tall(self._twice_projected, self._unstretched(covector.small) / unit.square())

    def _unstretched(self, S: Tensor) -> Tensor:
        return skew(times(times(self._N_inverse, S), self._N_inverse))

    def _at_best_length(self, S: Tensor) -> Tensor:
        Omega = self._unstretched(S)
        length = (self._rho * dot(S, Omega) / dot(Omega, times(self._N, Omega))).nan_to_num(0, 0, 0)
        return spread(length, Omega) * Omega

    def _projected(self, Y: Tensor) -> Tensor:
        AX = self._point.AX
        return add_times(Y, AX, times(self._normal_inverse, gram(AX, Y)), -1)

    def _twice_projected(self, R: Tensor) -> Tensor:
        """R is up to ‖X‖² times as large along AX as across it, and one pass leaves enough to point uphill."""
        return self._projected(self._projected(R))
