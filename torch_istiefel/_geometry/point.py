"""A point of the manifold, and the coordinates of vectors at it.

A tangent vector is Z = XJΩ + L, with Ω skew (k×k) and XᵀAL = 0 (n×k); the paper's W is JΩ. A
Euclidean gradient G acts on it as ⟨S, Ω⟩ + ⟨R, L⟩, with C = JXᵀG, S = skew(C) and R = G − AX·C.
The library keeps vectors as these parts, [Ω, L] or [S, R]: they are what the retractions need, and
they have different units. For k = n the second part is zero and is left out.
"""

from torch import Tensor

from .constraint import Constraint
from .products import add_times, dot, gram, skew, times

Parts = list[Tensor]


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

    def split(self, Y: Tensor) -> Parts:
        """[Ω, L] of the canonical tangent projection of Y."""
        B = gram(self.AX, Y)
        return [skew(B)] if self.constraint.square else [skew(B), self._outside_span(Y, B)]

    def tangent(self, parts: Parts) -> Parts:
        """[Ω, ΠH] from [Ω, H], with Π = I − XJXᵀA. This also carries parts over from another point."""
        return parts[:1] + [self._outside_span(H, gram(self.AX, H)) for H in parts[1:]]

    def _outside_span(self, Y: Tensor, B: Tensor) -> Tensor:
        return add_times(Y, self.X, self.constraint.J(B), -1)

    def join(self, parts: Parts) -> Tensor:
        """XJΩ + L."""
        W = self.constraint.J(parts[0])
        return times(self.X, W) if self.constraint.square else add_times(parts[1], self.X, W)

    def euclidean_square(self, parts: Parts) -> Tensor:
        """‖XJΩ + ΠH‖² for each matrix, given the parts [Ω, H] of a gradient."""
        if self.constraint.orthonormal:  # H is already about ΠH.
            return dot(parts[0], parts[0]) if len(parts) == 1 else dot(parts[0], parts[0]) + dot(parts[1], parts[1])
        Z = self.join(self.tangent(parts))
        return dot(Z, Z)

    def multiplier(self, G: Tensor) -> Tensor:
        """C = JXᵀG. At a stationary point it is the Lagrange multiplier: G = AX·C."""
        return self.constraint.J(gram(self.X, G))

    def covector(self, G: Tensor, C: Tensor | None = None) -> Parts:
        """[S, R] of a Euclidean gradient."""
        if C is None:
            C = self.multiplier(G)
        return [skew(C)] if self.constraint.square else [skew(C), add_times(G, self.AX, C, -1)]

    def join_covector(self, parts: Parts) -> Tensor:
        """AX·S + R: a Euclidean gradient with these parts."""
        return times(self.AX, parts[0]) if self.constraint.square else add_times(parts[1], self.AX, parts[0])
