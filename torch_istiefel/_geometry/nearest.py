"""The retraction of training: from X + tZ back to the nearest point of the manifold.

Cayley's curve leaves its tangent by about ‖X‖·t²‖Z‖², outward, so that noisy steps make a boost grow without end. The
nearest point leaves it only as far as the manifold really curves.
"""

import math

import torch
from torch import Tensor

from .._linalg.matrix_functions import tall_spectral_bound
from .._linalg.precision import is_relaxed
from .._linalg.products import add_times, gram, norm, skew, symmetric_gram, times
from .._linalg.tensors import real_dtype
from . import feasible
from .normals import Normals
from .point import Point
from .retractions import LONGEST_BOOST, Curve


class NearestPoint(Curve):
    """Y = X + tZ − t²N(ZᵀAZ), then Y ← Y − N(YᵀAY − J), and then the usual repair. Z is a tangent n×k matrix."""

    def __init__(self, normals: Normals, Z: Tensor) -> None:
        point, self._normals, self.Z = normals.point, normals, Z
        self.constraint, self.X = point.constraint, point.X
        S, self.Omega = gram(Z, self.constraint.A(Z)), skew(gram(point.AX, Z))
        self._bend = normals(S)
        self.LAL = None if self.constraint.square else add_times(S, self.Omega, self.constraint.J(self.Omega))

    def __call__(self, t: Tensor) -> Tensor:
        end = Point(self.constraint, self._end(t))
        return feasible.repair(end, feasible.defect(end), is_cubic=True).X

    def short_step(self, t: Tensor, length: float, accuracy: float) -> Tensor:
        return self._end(t)

    def _end(self, t: Tensor) -> Tensor:
        """Return the end of the step, for one more repair."""
        Y = torch.addcmul(self.X, t, torch.addcmul(self.Z, t, self._bend, value=-1))
        end = Point(self.constraint, self._normals.subtract(Y, feasible.residual(Point(self.constraint, Y))))
        for _ in range(2 if real_dtype(Y.dtype) is torch.float64 else 1):
            end = feasible.repair(end, feasible.defect(end), is_cubic=True)
        return end.X

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        return self(t), t.abs().reshape(t.shape[:-2]) * self.bending() <= 1  # Beyond that it may end anywhere.

    def longest(self, max_length: float) -> float:
        """A straight step inward by the share s of a large X changes its rapidity by log(1 − s)."""
        return min(-math.expm1(-max_length), LONGEST_BOOST)

    def bending(self) -> Tensor:
        ratio = norm(self._bend) / norm(self.Z)
        if not self.constraint.is_signature:  # The repairs see the same in the units of A, where it may be far more.
            sizes = (norm(feasible.column_sizes(Point(self.constraint, Y))) for Y in (self._bend, self.Z))
            ratio = ratio.maximum(torch.div(*sizes))
        return ratio.nan_to_num_(0)

    def speed(self) -> Tensor:
        """The angles miss a normal part that rounding has left in Z, and the defect that the bend makes by itself.

        For the repairs to converge, that defect, t⁴·CᵀAC with C = N(ZᵀAZ), must stay near 1%.
        """
        by_bend = norm(gram(self._bend, self.constraint.A(self._bend))).pow_(0.25).mul_(2**0.5)
        return self._angular_speed().maximum(by_bend).maximum(norm(self.Z) / norm(self.X))

    def needs_repair(self, step: int | None) -> bool:
        return True


class Polar(Curve):
    """For A = I the nearest point to Y = X + tD is its polar factor, which projects D, retracts and repairs at once.

    With F = YᵀY − I, the matrix Y(I − F/2) is that factor up to F². Cholesky's factorisation then makes it orthonormal.
    """

    def __init__(self, point: Point, D: Tensor) -> None:
        self.constraint, self.X, self.D = point.constraint, point.X, D

    def __call__(self, t: Tensor) -> Tensor:
        Y = torch.addcmul(self.X, t, self.D)
        F, eye = feasible.defect(Point(self.constraint, Y)), self.constraint.identity.like(Y)
        factor = torch.linalg.cholesky_ex(symmetric_gram(symmetric_gram(F, F), F.sub(eye, alpha=3)).div_(4).add_(eye)).L
        W = torch.linalg.solve_triangular(factor, eye.sub(F, alpha=0.5), upper=False).mH
        return add_times(Y, Y, W - eye) if is_relaxed() else times(Y, W)  # TF32 must round only the change.

    def speed(self) -> Tensor:
        return tall_spectral_bound(self.D, self.constraint.probes)

    def longest(self, max_length: float) -> float:
        return min(math.sin(min(max_length, 1)), 0.65)  # From √3 − 1 on, I − F/2 may be singular.

    def needs_repair(self, step: int | None) -> bool:
        return is_relaxed()
