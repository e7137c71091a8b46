"""This module provides the geometry of a training step, which by default differs from the paper's.

A step goes from the tangent gradient, through the optimizer's update rule, to a tangent change, and then along a curve.
`TangentSpace` gives the gradient and the curve, and `limited_step` follows the curve with no line search.

By default the gradient and the change are projected orthogonally, and the curve leads to the nearest point of the
manifold: it is `NearestPoint`, or `Polar` for a tall X with A = I. Another metric or retraction that the user has
chosen takes the place of the projection or the curve.

Cayley's curve is used instead where the nearest point costs more and gains nothing (any other definite A, or a square X
with A = I), costs too much (k > 128), or cannot be found reliably (A is not known to be well conditioned).
"""

import math

import torch
from torch import Tensor

from .._linalg.caching import lazy
from .._linalg.matrix_functions import LARGE_K, tall_spectral_bound
from .._linalg.precision import exactly, is_tf32_step
from .._linalg.products import add_times, gram, norm, skew, sym, symmetric_gram, times, unsqueeze_like
from .._linalg.tensors import epsilon, real_dtype
from .._linalg.vector import Vector
from . import feasible
from .constraint import Point
from .geometry import Geometry
from .normals import Normals, RoughNormals
from .retractions import LONGEST_BOOST, Curve

_MAX_BEND = 0.25  # A step may leave its tangent by this share of its length.


class TangentSpace:
    """The tangent space at one point, as a subspace of all n×k matrices.

    An optimizer makes one for each step. Plain gradient descent would be:

        space = TangentSpace(geometry, point)
        direction = space.gradient(G)  # An update rule, such as Adam's, would transform this.
        Y, is_sound, is_cut = short_step(space.curve(direction), -lr, max_length, count)  # lr is a tensor.

    The update rule sees vectors in *coordinates*. They are the n×k matrices Z themselves, except that for a square X
    with A = I they are XᵀZ, which saves two products of five.
    """

    def __init__(self, geometry: Geometry, point: Point) -> None:
        self.geometry, self.point, self.constraint = geometry, point, point.constraint
        self._is_rotated = self.constraint.orthonormal and self.constraint.square

    @lazy
    def _normals(self) -> Normals | RoughNormals:
        return (Normals if self.constraint.k <= LARGE_K else RoughNormals)(self.point)

    def project(self, Y: Tensor) -> Tensor:
        """Return the tangent that is nearest to Y. For k > 128 and A ≠ I, it is only roughly the nearest."""
        if self.constraint.orthonormal:
            return add_times(Y, self.point.X, sym(gram(self.point.X, Y)), -1)
        return self._normals.project(Y)

    def coordinates(self, Y: Tensor) -> Tensor:
        """Return the coordinates of the tangent Y."""
        return skew(gram(self.point.X, Y)) if self._is_rotated else Y

    def cleaned(self, V: Tensor) -> Tensor:
        """Return coordinates that `curve` can take, from any tensor of their shape."""
        return skew(V) if self._is_rotated else V

    def matrix(self, V: Tensor) -> Tensor:
        """Undo `coordinates`."""
        return times(self.point.X, V) if self._is_rotated else V

    def gradient(self, G: Tensor) -> Tensor:
        """Return the coordinates of the tangent gradient, in new memory, for the Euclidean gradient G."""
        if self.geometry.trains_by_projection:
            return self.coordinates(G) if self._is_rotated else self.project(G)
        parts = self.point.tangent(self.geometry.metric.gradient(self.point, self.point.covector(G)))
        return parts.small if self._is_rotated else self.point.join(parts)

    def curve(self, V: Tensor, is_tangent: bool = False) -> Curve:
        """Return the curve whose velocity is the projection of the vector with the coordinates V.

        `is_tangent` promises that the vector is already a tangent, which may save the projection.
        """
        point, geometry = self.point, self.geometry
        if self._is_rotated:
            return geometry.curve(point, Vector(V))
        if self.constraint.orthonormal or not geometry.trains_by_projection:
            return Polar(point, V) if geometry.is_default else geometry.curve(point, point.split(V))
        if isinstance(normals := self._normals, RoughNormals):
            return geometry.curve(point, point.split(V) if is_tangent else normals.split(V))
        Z = V if is_tangent else normals.project(V)
        if geometry.is_default and self.constraint.is_well_conditioned and not self.constraint.compact:
            return NearestPoint(normals, Z)
        return geometry.curve(point, point.split(Z))


class NearestPoint(Curve):
    """The retraction of training, which leads from X + tZ back to the nearest point of the manifold.

    It computes Y = X + tZ − t²N(ZᵀAZ), then Y ← Y − N(YᵀAY − J), and then repairs Y. Z is a tangent n×k matrix, and N
    is the map `normals`. The term N(ZᵀAZ) is called the *bend*.

    Cayley's curve leaves its tangent by about ‖X‖·t²‖Z‖², outward, so that noisy steps make a boost grow without end.
    The nearest point leaves it only as far as the manifold really curves.
    """

    def __init__(self, normals: Normals, Z: Tensor) -> None:
        point, self._normals, self.Z = normals.point, normals, Z
        self.constraint, self.X = point.constraint, point.X
        S = gram(Z, self.constraint.A(Z))
        self.Omega = skew(gram(point.AX, Z))
        self._bend = normals(S)
        self.LAL = None if self.constraint.square else add_times(S, self.Omega, self.constraint.J(self.Omega))

    def __call__(self, t: Tensor) -> Tensor:
        end = Point(self.constraint, self._end(t))
        return feasible.repair(end, feasible.defect(end), is_cubic=True).X

    def short_step(self, t: Tensor, length: float, accuracy: float) -> Tensor:
        return self._end(t)

    def _end(self, t: Tensor) -> Tensor:
        """Return the end of the step, which still needs one more repair."""
        Y = torch.addcmul(self.X, t, torch.addcmul(self.Z, t, self._bend, value=-1))
        end = Point(self.constraint, self._normals.subtract(Y, feasible.residual(Point(self.constraint, Y))))
        for _ in range(2 if real_dtype(Y.dtype) is torch.float64 else 1):
            end = feasible.repair(end, feasible.defect(end), is_cubic=True)
        return end.X

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        return self(t), t.abs().reshape(t.shape[:-2]) * self.bending() <= 1  # Beyond that it may end anywhere.

    def step_limit(self, max_length: float) -> float:
        """Return the limit on |t|·speed with which a step changes a rapidity by at most `max_length`.

        A straight step inward by the share s of a large X changes its rapidity by log(1 − s).
        """
        return min(-math.expm1(-max_length), LONGEST_BOOST)

    def bending(self) -> Tensor:
        ratio = norm(self._bend) / norm(self.Z)
        if not self.constraint.is_signature:  # The repairs see this ratio in A's units, where it may be far larger.
            sizes = (norm(feasible.column_sizes(Point(self.constraint, Y))) for Y in (self._bend, self.Z))
            ratio = ratio.maximum(torch.div(*sizes))
        return ratio.nan_to_num_(0)

    def speed(self) -> Tensor:
        """Return the bound on the angle per unit of t, raised to cover two things that the angle misses.

        One is a normal part that rounding has left in Z. The other is the defect t⁴·CᵀAC that the bend C = N(ZᵀAZ)
        makes by itself, which must stay near 1% for the repairs to converge.
        """
        by_bend = norm(gram(self._bend, self.constraint.A(self._bend))).pow_(0.25).mul_(2**0.5)
        return self._angular_speed().maximum(by_bend).maximum(norm(self.Z) / norm(self.X))

    def needs_repair(self, step: int | None) -> bool:
        return True


class Polar(Curve):
    """The curve to the nearest point for A = I, which is the polar factor of Y = X + tD.

    It projects D, retracts and repairs at once, so D need not be a tangent. With F = YᵀY − I, the matrix Y(I − F/2) is
    that factor up to F². Cholesky's factorisation then makes it orthonormal.
    """

    def __init__(self, point: Point, D: Tensor) -> None:
        self.constraint, self.X, self.D = point.constraint, point.X, D

    def __call__(self, t: Tensor) -> Tensor:
        Y = torch.addcmul(self.X, t, self.D)
        F, eye = feasible.defect(Point(self.constraint, Y)), self.constraint.identity.like(Y)
        factor = torch.linalg.cholesky_ex(symmetric_gram(symmetric_gram(F, F), F.sub(eye, alpha=3)).div_(4).add_(eye)).L
        W = torch.linalg.solve_triangular(factor, eye.sub(F, alpha=0.5), upper=False).mH
        return add_times(Y, Y, W - eye) if is_tf32_step() else times(Y, W)  # TF32 must round only the change.

    def speed(self) -> Tensor:
        return tall_spectral_bound(self.D, self.constraint.probes)

    def step_limit(self, max_length: float) -> float:
        return min(math.sin(min(max_length, 1)), 0.65)  # From √3 − 1 on, I − F/2 may be singular.

    def needs_repair(self, step: int | None) -> bool:
        return is_tf32_step()


def limited_step(
    curve: Curve, t: Tensor, max_length: float, count: int | None, known_length: float = torch.inf
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Follow the curve to t ≤ 0, but no further than `max_length` and its own bending allow, with no host sync.

    `count` is the number of the step, if known, and decides whether it ends with a repair. `known_length` is a bound on
    |t|·speed that the caller has for free. If that is short enough, the step is not measured.

    Returns:
        The end of the step; for each matrix, whether that end is *sound*, which means finite and, if it was repaired,
        near enough for the repair; and for each matrix, whether the step was shortened, or None if it was not measured.
    """
    length, is_cut = curve.step_limit(max_length), None
    if known_length < length:
        length = known_length
    else:
        limit = curve.speed().reciprocal_().mul_(-length)
        if (bending := curve.bending()) is not None:
            limit = limit.maximum(-_MAX_BEND / bending)
        t, is_cut = torch.maximum(t, limit), t < limit
    eps, repairs = epsilon(curve.X.dtype), curve.needs_repair(count)
    # A repair doubles the correct digits.
    Y = curve.short_step(unsqueeze_like(t, curve.X), length, eps**0.5 if repairs else eps)
    if not repairs:
        return Y, norm(Y) < torch.inf, is_cut
    F = exactly(feasible.defect, end := Point(curve.constraint, Y))
    # No repair converges from further out, as where X is so large that F is all rounding error.
    return feasible.repair(end, F).X, F.abs().amax((-2, -1)) < 1, is_cut
