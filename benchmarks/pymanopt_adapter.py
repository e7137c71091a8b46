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
        raise NotImplementedError("Conjugate gradients draw no random vectors.")
