"""The orthogonal projection onto the tangents, which removes the *normals*: the directions orthogonal to them.

With K = (AX)ᵀAX, let N(S) = AX·U, where KU + UK = S. That is the shortest Y with XᵀAY + YᵀAX = S. So Y − N(XᵀAY + YᵀAX)
is the tangent that is nearest to Y, and X − N(XᵀAX − J) is, to first order, the point that is nearest to X. `Normals`
is the map N, and `RoughNormals` a cheaper, approximate projection for a large k.
"""

import torch
from torch import Tensor

from .._linalg.matrix_functions import LyapunovSolver, PositiveInverse, with_ridge
from .._linalg.products import add_times, gram, plus_transpose, skew, times, unsqueeze_like
from .._linalg.vector import Vector
from .constraint import Point


class Normals:
    """The map N at one point. It is prepared once, may be called for any symmetric S, and needs no host sync.

    Pass `is_feasible=False` for an X that may be off the manifold. That rules out what is known of K's eigenvalues.
    """

    def __init__(self, point: Point, is_feasible: bool = True) -> None:
        self.point, constraint = point, point.constraint
        is_lorentz = is_feasible and constraint.square and constraint.is_signature and min(constraint.inertia) == 1
        eye, bounds = constraint.identity.like(point.X), constraint.bounds if is_feasible else None
        self._solve = LyapunovSolver(point.gram_of_normals(), eye, bounds, is_lorentz)

    def __call__(self, S: Tensor) -> Tensor:
        return times(self.point.AX, self._solve(S, self.point.constraint.sign))

    def subtract(self, Y: Tensor, S: Tensor) -> Tensor:
        """Return Y − N(S)."""
        return add_times(Y, self.point.AX, self._solve(S, self.point.constraint.sign), -1)

    def project(self, Y: Tensor) -> Tensor:
        """Return the tangent that is nearest to Y."""
        return self.subtract(Y, plus_transpose(gram(self.point.AX, Y), self.point.constraint.sign))


class RoughNormals:
    """An approximation to the projection of `Normals`, for a large k, at the price of two k×k products.

    The nearest tangent is Y − AX·K⁻¹(B − Ω), with B = XᵀAY and KΩ + ΩK = BK − KBᵀ. This takes the first term of Smith's
    series for Ω. The result is still tangent, and zero for a normal Y. Its part in the plane of two eigenvectors of K
    is scaled by 2p(x + y)/((x + p)(y + p)), where x and y are their eigenvalues and p is the geometric mean of all.
    """

    def __init__(self, point: Point) -> None:
        self.point, constraint = point, point.constraint
        K, eye, bounds = with_ridge(point.gram_of_normals()), constraint.identity.like(point.X), constraint.bounds
        self._shift = point.X.real.new_ones(())
        if not (constraint.square and constraint.is_signature):  # Otherwise det K = 1, and so p = 1.
            inverse = PositiveInverse(K, eye, bounds)
            self._inverse, self._shift = inverse.matrix, unsqueeze_like(inverse.geometric_mean(), K)
        bounds = bounds and (2 * bounds[0], 2 * bounds[1])
        self._shifted_inverse = PositiveInverse(K.addcmul_(self._shift, eye), eye, bounds).matrix

    def project(self, Y: Tensor) -> Tensor:
        """Return a tangent that approximates the one nearest to Y."""
        B = gram(self.point.AX, Y)
        if self.point.constraint.square:
            return self.point.join(Vector(self._omega(B)))
        return add_times(Y, self.point.AX, times(self._inverse, B - self._omega(B)), -1)

    def split(self, Y: Tensor) -> Vector:
        """Return the parts [Ω, L] of `project(Y)`."""
        if self.point.constraint.square:
            return Vector(self._omega(gram(self.point.AX, Y)))
        return self.point.split(self.project(Y))  # That also removes what the solve has left of the normal part.

    def _omega(self, B: Tensor) -> Tensor:
        """Return Ω = 4p·skew(M(B − pBM)), with M = (K + pI)⁻¹."""
        M, p = self._shifted_inverse, self._shift
        return skew(times(M, torch.addcmul(B, p, times(B, M), value=-1)), self.point.constraint.sign).mul_(4 * p)
