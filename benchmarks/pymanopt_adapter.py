"""The indefinite Stiefel manifold for pymanopt, with diagonal A and J, in NumPy.

It has the library's canonical metric and k×k Cayley retraction, and is built to be fast. The tangent
vector XJΩ + ΠH with XᵀH = 0 is stored as the stacked array [Ω; H]. Then the inner product needs no
matrix product, the gradient needs two, and the transport is free: it keeps the coordinates.
"""

import numpy as np
from pymanopt.manifolds.manifold import Manifold


class Adapter(Manifold):
    def __init__(self, A: np.ndarray, J: np.ndarray) -> None:
        self.A, self.J, self.k, self.square = A[:, None], J[:, None], len(J), len(A) == len(J)
        super().__init__("indefinite Stiefel", len(A) * self.k - self.k * (self.k + 1) // 2)

    def inner_product(self, X: np.ndarray, U: np.ndarray, V: np.ndarray) -> float:
        return np.vdot(U[: self.k], V[: self.k]) / 2 + np.vdot(U[self.k :], V[self.k :])

    def norm(self, X: np.ndarray, U: np.ndarray) -> float:
        return self.inner_product(X, U, U) ** 0.5

    def euclidean_to_riemannian_gradient(self, X: np.ndarray, G: np.ndarray) -> np.ndarray:
        C = self.J * (X.T @ G)
        return C - C.T if self.square else np.vstack([C - C.T, G - (self.A * X) @ C])

    def retraction(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        K, N = np.eye(self.k) - 0.5 * self.J * Z[: self.k], 2 * X
        if not self.square:
            H = Z[self.k :]
            L = H - X @ (self.J * ((self.A * X).T @ H))
            K, N = K + 0.25 * self.J * (L.T @ (self.A * L)), N + L
        return np.linalg.solve(K.T, N.T).T - X

    def transport(self, X: np.ndarray, Y: np.ndarray, Z: np.ndarray) -> np.ndarray:
        return Z

    def projection(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        return Z

    def zero_vector(self, X: np.ndarray) -> np.ndarray:
        return np.zeros((self.k * (not self.square) + len(X), self.k))

    def random_point(self) -> np.ndarray:
        raise NotImplementedError("The benchmarks give the start.")

    def random_tangent_vector(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError("The optimizers that are used draw no random vectors.")


class Embedded(Manifold):
    """The same manifold with the Euclidean metric and its Hessian, as pymanopt has them for its own `Stiefel`.

    X is real or complex, and one matrix or a stack.
    """

    def __init__(self, A: np.ndarray, J: np.ndarray, like: np.ndarray) -> None:
        self.A, self.J, (n, k) = A[:, None], J[:, None], like.shape[-2:]
        each = 2 * n * k - k * k if np.iscomplexobj(like) else n * k - k * (k + 1) // 2
        super().__init__("indefinite Stiefel", each * (like.size // (n * k)))

    def inner_product(self, X: np.ndarray, U: np.ndarray, V: np.ndarray) -> float:
        return np.vdot(U, V).real

    def norm(self, X: np.ndarray, U: np.ndarray) -> float:
        return np.linalg.norm(U)

    def _multiplier(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """The Hermitian U for which Y − AXU is tangent."""
        AX = self.A * X
        values, Q = np.linalg.eigh(_gram(AX, AX))
        B = _gram(AX @ Q, Y @ Q)
        return Q @ ((B + _adjoint(B)) / (values[..., None] + values[..., None, :])) @ _adjoint(Q)

    def projection(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return Y - self.A * X @ self._multiplier(X, Y)

    to_tangent_space = euclidean_to_riemannian_gradient = projection

    def euclidean_to_riemannian_hessian(
        self, X: np.ndarray, G: np.ndarray, HZ: np.ndarray, Z: np.ndarray
    ) -> np.ndarray:
        return self.projection(X, HZ - self.A * Z @ self._multiplier(X, G))

    def retraction(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """Cayley's, with a Newton step against rounding. Beyond a pole it stays at X."""
        W, eye = self.J * _gram(self.A * X, Z), np.eye(len(self.J))
        L = Z - X @ W
        K = eye - W / 2 + self.J * _gram(L, self.A * L) / 4
        if np.isrealobj(K) and (np.linalg.det(K) <= 0).any():
            return X
        Y = (2 * X + L) @ np.linalg.inv(K) - X
        return Y @ (3 * eye - self.J * _gram(Y, self.A * Y)) / 2

    def transport(self, X: np.ndarray, Y: np.ndarray, Z: np.ndarray) -> np.ndarray:
        return self.projection(Y, Z)

    def zero_vector(self, X: np.ndarray) -> np.ndarray:
        return np.zeros_like(X)

    random_point, random_tangent_vector = Adapter.random_point, Adapter.random_tangent_vector


def _adjoint(X: np.ndarray) -> np.ndarray:
    return X.conj().swapaxes(-1, -2)


def _gram(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return _adjoint(X) @ Y
