"""The orthogonal projection onto the tangent space, with no host sync.

With K = (AX)ᵀAX and B = XᵀAY, the tangent that is nearest to Y is Y − AX·K⁻¹(B − Ω), where the skew Ω solves the
Lyapunov equation KΩ + ΩK = BK − KBᵀ. Its exact solution takes `eigh`, which waits for the device. Smith's iteration
takes one Cholesky factorisation. Wherever that is stopped, the result is exactly tangent and the map is self-adjoint:
it only shortens Y along the directions in which X is most stretched.
"""

from torch import Tensor

from .._linalg.inverses import positive_inverse, with_ridge
from .._linalg.products import add_times, dot, gram, skew, spread, times
from .._linalg.vector import Vector
from .point import Point


class Projection:
    """At one point."""

    def __init__(self, point: Point) -> None:
        self.point, constraint = point, point.constraint
        if constraint.orthonormal:
            return
        self._K = K = with_ridge(point.gram_of_normals())
        if constraint.square:
            inverse_trace = dot(point.X, point.X)
        else:
            self._K_inverse = positive_inverse(K)
            inverse_trace = _trace(self._K_inverse)
        self._shift = spread((_trace(K) / inverse_trace).sqrt(), K)  # About the geometric mean of K's eigenvalues.
        self._shifted_inverse = positive_inverse(K + self._shift * constraint.identity.like(K))

    def __call__(self, Y: Tensor) -> Vector:
        """[Ω, L] of the projection of Y."""
        point = self.point
        if point.constraint.orthonormal:
            return point.split(Y)
        B = gram(point.AX, Y)
        Omega = self._solve(2 * skew(times(B, self._K)))
        if point.constraint.square:
            return Vector(Omega)
        Z = add_times(Y, point.AX, times(self._K_inverse, B - Omega), -1)
        return point.tangent(Vector(Omega, Z), reuse=True)

    def _solve(self, C: Tensor) -> Tensor:
        """Two terms of Ω = 2p·Σ RʲMCMRʲ, with the shift p, M = (K + pI)⁻¹ and R = I − 2pM."""
        M, twice = self._shifted_inverse, 2 * self._shift
        first, R = times(times(M, C), M), self.point.constraint.identity.like(M) - twice * M
        return skew(add_times(first, times(R, first), R) * twice)


def _trace(K: Tensor) -> Tensor:
    return K.diagonal(dim1=-2, dim2=-1).real.sum(-1)
