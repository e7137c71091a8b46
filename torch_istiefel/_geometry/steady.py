"""A descent direction for training, which does not grow with X.

With indefinite A, the canonical metric stretches a few directions by up to ‖X‖⁴. Any step size that
is safe for those starves all others, and the rest of the model. Two k×k inverses undo the stretch:
L is the orthogonal projection of R, and Ω is N⁻¹SN⁻¹ with N = JXᵀXJ. Where X is orthonormal, that
is the canonical gradient.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._linalg.inverses import LARGE, positive_inverse, with_ridge
from .._linalg.products import add_times, dot, gram, norm, skew, spread, symmetric_gram, times
from .._linalg.vector import Vector
from .point import Point


class Steady:
    """The direction at one point."""

    def __init__(self, point: Point, rho: float) -> None:
        constraint, self._rho, self._point = point.constraint, rho, point
        normal = with_ridge(point.gram_of_normals())
        if constraint.square and constraint.k > LARGE:
            self._N_inverse = normal  # Exactly. A factorisation is costly, though it holds up to larger boosts.
            return
        if constraint.is_signature or not constraint.square:
            self._normal_inverse = positive_inverse(normal)
        if constraint.is_signature:
            inverse = self._normal_inverse
        else:
            inverse = positive_inverse(with_ridge(symmetric_gram(point.X, point.X)))
        self._N_inverse = constraint.J(constraint.J(inverse).mH)

    def of_gradient(self, G: Tensor) -> tuple[Vector, Callable[[], Tensor]]:
        """From a Euclidean gradient, which has the same projection as its R; and a function that gives its length."""
        if G.shape[-1] == 1 and not (G.is_complex() or self._point.constraint.square):  # No 1×1 matrix is skew but 0.
            L = self._projected(G)[0]
            return Vector(torch.zeros_like(self._N_inverse), L), partial(norm, L)
        C = self._point.multiplier(G)
        Omega, square = self._at_best_length(skew(C))
        if self._point.constraint.square:
            return Vector(Omega), square.sqrt
        L, U = self._projected(G)
        # ‖XW + L‖² with JXᵀL = C − U.
        return Vector(Omega, L), lambda: (square + 2 * dot(Omega, C - U) + norm(L).square()).abs().sqrt()

    def of_covector(self, covector: Vector) -> Vector:
        return covector.with_tall(self._twice_projected, self._at_best_length(covector.small)[0])

    def precondition(self, covector: Vector) -> Vector:
        """The linear map alone, for a method that learns the lengths itself. Ω keeps the units of S."""
        unit = self._point.constraint.magnitude.real_like(self._N_inverse).mean()
        return covector.with_tall(self._twice_projected, self._unstretched(covector.small)[0] / unit.square())

    def _unstretched(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """Ω and NΩ."""
        half = times(S, self._N_inverse)
        return symmetric_gram(self._N_inverse, half, is_skew=True), half

    def _at_best_length(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """Ω, and ‖XW‖² = ⟨Ω, NΩ⟩."""
        Omega, half = self._unstretched(S)
        slope = self._rho * dot(S, Omega)
        length = (slope / dot(Omega, half).abs()).nan_to_num(0, 0, 0)
        return Omega.mul_(spread(length, Omega)), length * slope

    def _projected(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Y − AX·U, which is orthogonal to AX, and U."""
        AX = self._point.AX
        U = times(self._normal_inverse, gram(AX, Y))
        return add_times(Y, AX, U, -1), U

    def _twice_projected(self, R: Tensor) -> Tensor:
        """R is up to ‖X‖² times as large along AX as across it, and one pass leaves enough to point uphill."""
        return self._projected(self._projected(R)[0])[0]
