"""Riemannian metrics g(U, V) = tr(UᵀM_X V). See `point` for the parts [Ω, L] and [S, R]."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .constraint import Constraint
from .inputs import as_positive_definite
from .lyapunov import solve_lyapunov
from .matrices import Matrix, Operator, call_on_block, on_columns
from .point import Parts, Point
from .products import add_times, dot, epsilon, gram, identity_like, skew, sym, times

Linear = Callable[[Tensor], Tensor]

_inverses: WeakKeyDictionary[Matrix, Matrix] = WeakKeyDictionary()


def _inverse(matrix: Matrix, purpose: str) -> Matrix:
    """The inverse, computed once for as long as the matrix lives."""
    if matrix not in _inverses:
        with torch.inference_mode(False):
            _inverses[matrix] = matrix.inverse(purpose)
    return _inverses[matrix]


class Metric:
    def check(self, constraint: Constraint) -> None:
        """Raise if the metric does not fit the manifold."""

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        """The metric's positive map from R to a direction, before projection."""
        raise NotImplementedError

    def gradient(self, point: Point, covector: Parts) -> Parts:
        """Parts whose `point.tangent` is the Riemannian gradient."""
        raise NotImplementedError

    def steady_gradient(self, point: Point, covector: Parts) -> Parts:
        """A descent direction of about the Euclidean gradient's length, to train beside other parameters."""
        return self.gradient(point, covector)

    def project_normal(self, point: Point, Y: Tensor) -> Tensor:
        raise NotImplementedError

    def inner(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        raise NotImplementedError


class _GeneralizedCanonical(Metric):
    """M⁻¹ = ρXXᵀ + ΠPΠᵀ with Π = I − XJXᵀA: the family whose Lyapunov equation needs no solve."""

    def __init__(self, rho: float = 2.0) -> None:
        if not 0 < rho < math.inf:
            raise ValueError(f"rho must be positive and finite, not {rho}.")
        self.rho = float(rho)

    def gradient(self, point: Point, covector: Parts) -> Parts:
        """Ω = ρS and L = ΠPR."""
        return [covector[0] * self.rho] + [self.precondition(point, R) for R in covector[1:]]

    def project_normal(self, point: Point, Y: Tensor) -> Tensor:
        """XJ·sym(XᵀAY)."""
        return times(point.X, point.constraint.J(sym(gram(point.AX, Y))))

    def inner(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        within = dot(gram(point.AX, U), gram(point.AX, V)) / self.rho
        if point.constraint.square:
            return within
        return within + self._inner_outside(point, point.split(U)[1], point.split(V)[1])

    def _inner_outside(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        """The inner product of two parts L."""
        raise NotImplementedError


class CanonicalMetric(_GeneralizedCanonical):
    """The paper's second generalized canonical metric, M⁻¹ = ρXXᵀ + ΠPΠᵀ, which needs no solve.

    `preconditioner` is P, an SPD approximation of the *inverse* of the cost's Hessian: any kind of
    matrix, or a function of an n×k block. The paper has P = I. Only `inner` inverts it.
    """

    def __init__(self, rho: float = 2.0, preconditioner: Any = None) -> None:
        super().__init__(rho)
        self.preconditioner: Linear | None = preconditioner
        if callable(preconditioner) and not isinstance(preconditioner, Matrix):
            checked = partial(call_on_block, preconditioner, name="The preconditioner")
            self.preconditioner = partial(on_columns, checked)
        elif preconditioner is not None:
            self.preconditioner = as_positive_definite(preconditioner, "The preconditioner")

    def check(self, constraint: Constraint) -> None:
        _check_size(self.preconditioner, constraint)

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        return R if self.preconditioner is None else self.preconditioner(R)

    def steady_gradient(self, point: Point, covector: Parts) -> Parts:
        """With indefinite A, the metric stretches a few directions by up to ‖X‖⁴ and starves the rest.

        This undoes it by k×k inverses. L is the orthogonal projection of R, and Ω is N⁻¹SN⁻¹ with
        N = JXᵀXJ, at its best Euclidean length. Where X is orthonormal, it is `gradient`.
        """
        if point.constraint.compact or self.preconditioner is not None:
            return self.gradient(point, covector)
        J, S = point.constraint.J, covector[0]
        N = J(J(gram(point.X, point.X)).mT)
        inverse = _damped_inverse(N)
        Omega = skew(times(times(inverse, S), inverse))
        length = (self.rho * dot(S, Omega) / dot(Omega, times(N, Omega))).nan_to_num(0, 0, 0)
        parts = [length[..., None, None] * Omega]
        for R in covector[1:]:
            AX = point.AX
            parts.append(add_times(R, AX, times(_damped_inverse(gram(AX, AX)), gram(AX, R)), -1))
        return parts

    def _inner_outside(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        """Uᵀ(N − NX(XᵀNX)⁻¹XᵀN)V with N = P⁻¹."""
        P = self.preconditioner
        if P is None:
            return dot(_orthogonal_to(point.X, point.X, U), _orthogonal_to(point.X, point.X, V))
        if not isinstance(P, Matrix) or isinstance(P, Operator):
            raise ValueError(
                "inner() must invert the preconditioner, and cannot invert a function or an Operator. "
                "Give it as a matrix, or use ‖grad‖² = ⟨G, grad⟩."
            )
        N = _inverse(P, "inner()")
        NX = N(point.X)
        return dot(_orthogonal_to(point.X, NX, U), N(_orthogonal_to(point.X, NX, V)))


class InverseCanonicalMetric(_GeneralizedCanonical):
    """The paper's first generalized canonical metric, M = AXXᵀA/ρ + (AΠ)². It inverts A once."""

    def check(self, constraint: Constraint) -> None:
        _inverse(constraint.A, "InverseCanonicalMetric")

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        """A⁻¹(I − X(XᵀX)⁻¹Xᵀ)A⁻¹R."""
        inverse = _inverse(point.constraint.A, "InverseCanonicalMetric")
        return inverse(_orthogonal_to(point.X, point.X, inverse(R)))

    def _inner_outside(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        return dot(point.constraint.A(U), point.constraint.A(V))


class TractableMetric(Metric):
    """Any M_X, at the price of a k×k Lyapunov equation per projection.

    `matrix` is None for the Euclidean metric, a constant SPD matrix, or a function X ↦ M_X that
    returns a diagonal (1-D) or dense SPD matrices.
    """

    def __init__(self, matrix: Any = None) -> None:
        constant = matrix is not None and (isinstance(matrix, Matrix) or not callable(matrix))
        self.matrix = as_positive_definite(matrix, "The metric's matrix") if constant else matrix

    def check(self, constraint: Constraint) -> None:
        _check_size(self.matrix, constraint)
        if isinstance(self.matrix, Matrix):
            _inverse(self.matrix, "TractableMetric")

    def _solver(self, X: Tensor) -> Linear:
        """Y ↦ M_X⁻¹Y."""
        if self.matrix is None:
            return lambda Y: Y
        if isinstance(self.matrix, Matrix):
            return _inverse(self.matrix, "TractableMetric")
        M = self._at(X)
        if M.ndim == 1:
            failed = ~(M > 0)
        else:
            factor, failed = torch.linalg.cholesky_ex(sym(M))
        if failed.any():
            raise ValueError("The metric's function returned a matrix that is not positive definite.")
        return (lambda Y: Y / M[:, None]) if M.ndim == 1 else lambda Y: torch.cholesky_solve(Y, factor)

    def _at(self, X: Tensor) -> Tensor:
        M, n = self.matrix(X), X.shape[-2]
        if M.is_complex():
            raise TypeError("The metric's function returned a complex matrix.")
        if M.shape != (n,) and M.shape[-2:] != (n, n):
            raise ValueError(f"The metric's function returned shape {tuple(M.shape)}, not ({n},) or (..., {n}, {n}).")
        return M.to(X)

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        return self._solver(point.X)(R)

    def gradient(self, point: Point, covector: Parts) -> Parts:
        solve = self._solver(point.X)
        Y = solve(point.join_covector(covector))
        return point.split(Y - self._normal(point, Y, solve))

    def project_normal(self, point: Point, Y: Tensor) -> Tensor:
        return self._normal(point, Y, self._solver(point.X))

    @staticmethod
    def _normal(point: Point, Y: Tensor, solve: Linear) -> Tensor:
        """M⁻¹AXU, where KU + UK = 2·sym(XᵀAY) and K = XᵀAM⁻¹AX."""
        N = solve(point.AX)
        return times(N, solve_lyapunov(sym(gram(point.AX, N)), 2 * sym(gram(point.AX, Y))))

    def inner(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        if self.matrix is None or isinstance(self.matrix, Matrix):
            return dot(U, V if self.matrix is None else self.matrix(V))
        M = self._at(point.X)
        return dot(U, M[:, None] * V if M.ndim == 1 else times(sym(M), V))


def _orthogonal_to(X: Tensor, NX: Tensor, Y: Tensor) -> Tensor:
    """Y − X(XᵀNX)⁻¹XᵀNY."""
    return add_times(Y, X, times(torch.linalg.inv_ex(gram(NX, X)).inverse, gram(NX, Y)), -1)


def _damped_inverse(K: Tensor) -> Tensor:
    """The inverse of a Gram matrix, kept positive definite in spite of rounding."""
    floor = 16 * epsilon(K.dtype) * K.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return torch.linalg.inv_ex(torch.addcmul(K, floor, identity_like(K))).inverse


def _check_size(matrix: object, constraint: Constraint) -> None:
    if isinstance(matrix, Matrix) and matrix.n != constraint.n:
        raise ValueError(f"{matrix.name} is {matrix.n}×{matrix.n}, but A is {constraint.n}×{constraint.n}.")


METRICS: dict[str, Callable[[], Metric]] = {
    "canonical": CanonicalMetric,
    "inverse_canonical": InverseCanonicalMetric,
    "euclidean": TractableMetric,
}
