"""A point of the manifold, and the coordinates of vectors at it.

A tangent vector is Z = XJΩ + L, with Ω skew (k×k) and XᵀAL = 0 (n×k); the paper's W is JΩ. A
Euclidean gradient G acts on it as ⟨S, Ω⟩ + ⟨R, L⟩, with C = JXᵀG, S = skew(C) and R = G − AX·C.
The library keeps vectors as these parts, [Ω, L] or [S, R]: they are what the retractions need, and
they have different units. For k = n the tall part is zero and is left out.
"""

from torch import Tensor

from .._linalg.matrix_functions import LARGE
from .._linalg.products import add_times, gram, skew, symmetric_gram, times
from .._linalg.vector import Vector
from .constraint import Constraint


class Point:
    """X of shape (..., n, k), with AX computed at most once."""

    def __init__(self, constraint: Constraint, X: Tensor, AX: Tensor | None = None) -> None:
        self.constraint = constraint
        self.X = X
        self._AX = AX

    @property
    def AX(self) -> Tensor:
        if self._AX is None:
            self._AX = self.constraint.A(self.X)
        return self._AX

    def gram_of_normals(self) -> Tensor:
        """(AX)ᵀAX. For a signature A that is J + 2·X₋ᵀX₋, which takes only the rows X₋ where A is negative."""
        constraint, X = self.constraint, self.X
        if not constraint.is_signature or constraint.k <= LARGE:
            return symmetric_gram(self.AX, self.AX)
        rows = X.index_select(-2, constraint.negative_rows.on(X.device))
        return symmetric_gram(rows, rows).mul_(2).add_(constraint.J(constraint.identity.like(X)))

    def split(self, Y: Tensor) -> Vector:
        """[Ω, L] of the canonical tangent projection of Y."""
        B = gram(self.AX, Y)
        return Vector(skew(B)) if self.constraint.square else Vector(skew(B), self._outside_span(Y, B))

    def tangent(self, vector: Vector, reuse: bool = False) -> Vector:
        """[Ω, ΠH] from [Ω, H], with Π = I − XJXᵀA. This also carries a vector over from another point."""
        return vector.with_tall(lambda H: self._outside_span(H, gram(self.AX, H), reuse))

    def _outside_span(self, Y: Tensor, B: Tensor, reuse: bool = False) -> Tensor:
        return add_times(Y, self.X, self.constraint.J(B), -1, reuse=reuse)

    def join(self, vector: Vector) -> Tensor:
        """XJΩ + L."""
        W, L = self.constraint.J(vector.small), vector.tall
        return times(self.X, W) if L is None else add_times(L, self.X, W)

    def multiplier(self, G: Tensor) -> Tensor:
        """C = JXᵀG. At a stationary point it is the Lagrange multiplier: G = AX·C."""
        return self.constraint.J(gram(self.X, G))

    def covector(self, G: Tensor, C: Tensor | None = None) -> Vector:
        """[S, R] of a Euclidean gradient."""
        if C is None:
            C = self.multiplier(G)
        return Vector(skew(C)) if self.constraint.square else Vector(skew(C), add_times(G, self.AX, C, -1))

    def join_covector(self, covector: Vector) -> Tensor:
        """AX·S + R: a Euclidean gradient with these parts."""
        S, R = covector.small, covector.tall
        return times(self.AX, S) if R is None else add_times(R, self.AX, S)
