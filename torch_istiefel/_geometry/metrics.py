"""The Riemannian metrics g(U, V) = tr(UᵀM_X V), and the gradients and projections that they give.

`Metric` is the interface. The paper's two generalized canonical metrics have closed formulas, and `TractableMetric`
takes any M_X and solves a Lyapunov equation. `constraint.py` explains the parts [Ω, L] of a tangent, and the covector
[S, R] of a Euclidean gradient.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor

from .._linalg import portable
from .._linalg.inputs import as_positive_definite, is_function
from .._linalg.linear_maps import Linear, as_called_by_the_user
from .._linalg.matrices import Matrix
from .._linalg.matrix_functions import cholesky_solve, positive_inverse, solve_lyapunov
from .._linalg.products import add_times, dot, gram, sym, times
from .._linalg.vector import Vector
from .._pickling import Rebuilt
from .constraint import Constraint, Point

DEFAULT_RHO = 2.0


class Metric(Rebuilt):
    """The interface of a Riemannian metric. A metric belongs to no manifold, so its methods receive the `Point`.

    A manifold calls `check` once, when it is built. The Riemannian gradient for a Euclidean gradient G is then:

        point.tangent(metric.gradient(point, point.covector(G)))

    Descent methods that give each part of a vector its own step size call `precondition`. `project_normal` and `inner`
    serve the manifold's methods of the same names.
    """

    is_complex = False  # Whether it holds a complex matrix.
    _derived = "is_complex", "rho", "preconditioner", "function", "matrix"

    @property
    def key(self) -> Hashable | None:
        """Return a key that is equal for equal metrics.

        It is None for a metric that calls a user's function, which may not expect several parameters in one stack.
        """
        raise NotImplementedError

    def check(self, constraint: Constraint) -> None:
        """Raise if the metric does not fit the manifold."""

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        """Apply the metric's positive map to a covector's tall part R. The result is not yet projected."""
        raise NotImplementedError

    def gradient(self, point: Point, covector: Vector) -> Vector:
        """Return a vector that `point.tangent` turns into the Riemannian gradient."""
        raise NotImplementedError

    def project_normal(self, point: Point, Y: Tensor) -> Tensor:
        """Return the part of the n×k matrix Y that is orthogonal, in this metric, to all tangents."""
        raise NotImplementedError

    def inner(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        """Return the inner product of the tangents U and V, which are n×k matrices."""
        raise NotImplementedError


class _GeneralizedCanonical(Metric):
    """The base of the metrics M⁻¹ = ρXXᵀ + ΠPΠᵀ, with Π = I − XJXᵀA, whose Lyapunov equation needs no solve.

    A subclass chooses P, by defining `precondition` and `_inner_outside`.
    """

    def __init__(self, rho: float = DEFAULT_RHO) -> None:
        if not 0 < rho < math.inf:
            raise ValueError(f"rho must be positive and finite, not {rho}.")
        self.rho = float(rho)

    def _arguments(self) -> dict[str, Any]:
        return {"rho": self.rho}

    def gradient(self, point: Point, covector: Vector) -> Vector:
        """Return [ρS, PR], whose projection [ρS, ΠPR] is the Riemannian gradient."""
        return covector.with_tall(lambda R: self.precondition(point, R), covector.small * self.rho)

    def project_normal(self, point: Point, Y: Tensor) -> Tensor:
        """Return XJ·sym(XᵀAY), the part of Y that is orthogonal to all tangents."""
        return times(point.X, point.constraint.J(sym(gram(point.AX, Y), point.constraint.sign)))

    def inner(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        within = dot(gram(point.AX, U), gram(point.AX, V)) / self.rho
        L, M = point.split(U).tall, point.split(V).tall
        return within if L is None or M is None else within + self._inner_outside(point, L, M)

    def _inner_outside(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        """Return the inner product of the parts L of two tangents, which lie outside X's span."""
        raise NotImplementedError


class CanonicalMetric(_GeneralizedCanonical):
    """Measure tangents by the paper's second generalized canonical metric, whose gradient needs no solve.

    This is the default metric, "canonical". It is tr(UᵀMV), with::

        M⁻¹ = ρXXᵀ + ΠPΠᵀ,   Π = I − XJXᵀA

    Args:
        rho: ρ > 0, the weight of turning X within its own span.
        preconditioner: P, a positive-definite approximation of the *inverse* of the cost's Hessian: any
            kind of matrix, or a function of an n×k matrix. The paper has P = I. Only `inner` inverts it.

    Example:
        >>> d = torch.logspace(0, 4, 50, dtype=torch.float64)
        >>> metric = ist.CanonicalMetric(preconditioner=1 / d)
        >>> sphere = ist.IndefiniteStiefel(torch.ones_like(d), [1], metric=metric)
        >>> round(float(ist.minimize(lambda X: (d * X.T**2).sum(), sphere).cost), 4)
        1.0
    """

    def __init__(self, rho: float = DEFAULT_RHO, preconditioner: Any = None) -> None:
        super().__init__(rho)
        self.preconditioner: Matrix | None = None
        if preconditioner is not None:
            self.preconditioner = as_positive_definite(preconditioner, "The preconditioner")
            self.is_complex = self.preconditioner.dtype.is_complex

    def _arguments(self) -> dict[str, Any]:
        return {"rho": self.rho, "preconditioner": self.preconditioner and self.preconditioner.given}

    @property
    def key(self) -> Hashable | None:
        return _key(self.preconditioner, "canonical", self.rho)

    def check(self, constraint: Constraint) -> None:
        if self.preconditioner is not None:
            self.preconditioner.require_size(constraint.n)

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        return R if self.preconditioner is None else self.preconditioner(R)

    def _inner_outside(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        """Return tr(Uᵀ(N − NX(XᵀNX)⁻¹XᵀN)V), with N = P⁻¹."""
        P = self.preconditioner
        if P is None:
            return dot(_orthogonal_to(point.X, point.X, U), _orthogonal_to(point.X, point.X, V))
        if not P.has_entries:
            raise ValueError(
                "inner() must invert the preconditioner, and cannot invert a function or an Operator. "
                "Give it as a matrix, or use ‖grad‖² = ⟨G, grad⟩."
            )
        N = P.inverse("inner()")
        NX = N(point.X)
        return dot(_orthogonal_to(point.X, NX, U), N(_orthogonal_to(point.X, NX, V)))


class InverseCanonicalMetric(_GeneralizedCanonical):
    """Measure tangents by the paper's first generalized canonical metric, which inverts A once.

    This is the metric "inverse_canonical". It is tr(UᵀMV), with::

        M = AXXᵀA/ρ + (AΠ)²,   Π = I − XJXᵀA

    Args:
        rho: ρ > 0, the weight of turning X within its own span.

    Example:
        >>> hyperbola = ist.IndefiniteStiefel([2, -1], [-1], metric=ist.InverseCanonicalMetric())
        >>> hyperbola.gradient(torch.tensor([[0.0], [1.0]]), torch.tensor([[1.0], [0.0]])).flatten()
        tensor([0.2500, 0.0000])
    """

    @property
    def key(self) -> Hashable | None:
        return "inverse_canonical", self.rho

    def check(self, constraint: Constraint) -> None:
        constraint.A.inverse("InverseCanonicalMetric")

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        """Return A⁻¹(I − X(XᵀX)⁻¹Xᵀ)A⁻ᵀR."""
        solve = point.constraint.A.inverse("InverseCanonicalMetric")
        return solve(_orthogonal_to(point.X, point.X, solve(R if solve.sign > 0 else -R)))

    def _inner_outside(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        return dot(point.constraint.A(U), point.constraint.A(V))


class TractableMetric(Metric):
    """Measure tangents by tr(UᵀM_X V), for any positive-definite M_X.

    Each projection or gradient solves a k×k Lyapunov equation. With no `matrix`, this is the metric "euclidean".

    Args:
        matrix: None for the Euclidean metric, a constant positive-definite matrix, or a function
            X ↦ M_X that returns a diagonal (1-D) or dense positive-definite matrices.

    Example:
        >>> circle = ist.IndefiniteStiefel([1, 1], [1], metric=ist.TractableMetric([1, 4]))
        >>> X, Z = torch.tensor([[1.0], [0.0]]), torch.tensor([[0.0], [1.0]])
        >>> circle.inner(X, Z, Z)
        tensor(4.)
    """

    def __init__(self, matrix: Any = None) -> None:
        self.function: Any = matrix if is_function(matrix) else None
        self.matrix: Matrix | None = None
        if matrix is not None and self.function is None:
            self.matrix = as_positive_definite(matrix, "The metric's matrix")
            self.is_complex = self.matrix.dtype.is_complex

    def _arguments(self) -> dict[str, Any]:
        return {"matrix": self.function if self.matrix is None else self.matrix.given}

    @property
    def key(self) -> Hashable | None:
        return _key(self.matrix, "tractable") if self.function is None else None

    def check(self, constraint: Constraint) -> None:
        if self.matrix is not None:
            self.matrix.require_size(constraint.n)
            self.matrix.inverse("TractableMetric")

    def _solver(self, X: Tensor) -> Linear:
        """Return the function Y ↦ M_X⁻¹Y."""
        if self.function is None:
            return (lambda Y: Y) if self.matrix is None else self.matrix.inverse("TractableMetric")
        M = self._at(X)
        if M.ndim == 1:
            failed = ~(M.real > 0)
        else:
            factor, failed = portable.cholesky_ex(sym(M))
        if failed.any():
            raise ValueError("The metric's function returned a matrix that is not positive definite.")
        return (lambda Y: Y / M[:, None]) if M.ndim == 1 else lambda Y: cholesky_solve(factor, Y)

    def _at(self, X: Tensor) -> Tensor:
        """Return M_X from the user's function, with its shape and dtype checked."""
        with as_called_by_the_user():
            M, n = self.function(X.clone() if X.is_inference() else X), X.shape[-2]
        if M.is_complex() and not X.is_complex():
            raise TypeError("The metric's function returned a complex matrix for a real X.")
        if M.shape != (n,) and M.shape[-2:] != (n, n):
            raise ValueError(f"The metric's function returned shape {tuple(M.shape)}, not ({n},) or (..., {n}, {n}).")
        return M.to(X)

    def precondition(self, point: Point, R: Tensor) -> Tensor:
        return self._solver(point.X)(R)

    def gradient(self, point: Point, covector: Vector) -> Vector:
        solve = self._solver(point.X)
        Y = solve(point.join_covector(covector))
        return point.split(Y - self._normal(point, Y, solve))

    def project_normal(self, point: Point, Y: Tensor) -> Tensor:
        return self._normal(point, Y, self._solver(point.X))

    @staticmethod
    def _normal(point: Point, Y: Tensor, solve: Linear) -> Tensor:
        """Return Y's normal part M⁻¹AXU, where KU + UK = 2·sym(XᵀAY) and K = XᵀAM⁻¹AX. `solve` applies M⁻¹."""
        N = solve(point.AX)
        return times(N, solve_lyapunov(sym(gram(point.AX, N)), 2 * sym(gram(point.AX, Y), point.constraint.sign)))

    def inner(self, point: Point, U: Tensor, V: Tensor) -> Tensor:
        if self.function is None:
            return dot(U, V if self.matrix is None else self.matrix(V))
        M = self._at(point.X)
        return dot(U, M[:, None] * V if M.ndim == 1 else times(sym(M), V))


def _orthogonal_to(X: Tensor, NX: Tensor, Y: Tensor) -> Tensor:
    """Return Y − X(XᵀNX)⁻¹XᵀNY, the part of Y that is orthogonal to X's span in the inner product of N."""
    return add_times(Y, X, times(positive_inverse(gram(NX, X)), gram(NX, Y)), -1)


def _key(matrix: Matrix | None, *rest: Hashable) -> Hashable | None:
    """Return a metric's key from its optional matrix and its other settings, or None if the matrix has no key."""
    if matrix is None:
        return rest
    return None if matrix.key is None else (matrix.key, *rest)


METRICS: dict[str, Callable[[], Metric]] = {
    "canonical": CanonicalMetric,
    "inverse_canonical": InverseCanonicalMetric,
    "euclidean": TractableMetric,
}
