"""The training step: bound a tangent, add it to X, and repair the sum by a polynomial until it is feasible.

`limited_step` is that step. It works on any `Curve`, and the three here are made of matrix products alone. Each forms
Y = X + tZ − t²C, whose *bend* C cancels the term t²ZᵀAZ of the residual:

- `Straight` has no bend, and serves a tall X with A = I.
- `NearestPoint` has the shortest one, and serves an X that can grow.
- `Parabola` has the cheapest one, which lies in the span of X, and serves all other cases.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._linalg.caching import lazy
from .._linalg.matrix_functions import LARGE_K, spectral_bound, tall_spectral_bound
from .._linalg.precision import exactly, is_tf32_step
from .._linalg.products import add_times, gram, norm, plus_transpose, skew, symmetric_gram, times, unsqueeze_like
from .._linalg.tensors import epsilon, is_free_to_read
from . import feasible
from .constraint import Point
from .normals import Normals
from .retractions import LONGEST_BOOST, Cayley, Curve

_MAX_BEND = 0.25  # A step may leave its tangent by this share of its length.
_LAST_RESIDUAL = 1 / 64  # The residual that `NearestPoint` may leave to the repairs.
_SHORT = 0.3  # A step that is known to be shorter than this is not measured.
_ACCURACY = 4  # The repairs aim for a defect of this many rounding errors.
_TF32_DEFECT = 1e-2  # Repairs in TF32 get this far, and one at full precision does the rest.


class Straight(Curve):
    """The line Y = X + tD for A = I. Its repair is the polar factor of Y, which is the nearest point.

    That projects D as well, so D need not be a tangent, though the repair is shorter if it `is_tangent`.
    """

    def __init__(self, point: Point, D: Tensor, is_tangent: bool) -> None:
        self.constraint, self.X, self.D, self._is_tangent = point.constraint, point.X, D, is_tangent

    def rough_end(self, t: Tensor) -> Tensor:
        return torch.addcmul(self.X, t, self.D)

    def gram_range(self, length: Any) -> tuple[Any, Any]:
        return (1 + length**2 / 2, length**2 / 2) if self._is_tangent else (1 + length**2, 2 * length)

    def speed(self) -> Tensor:
        return tall_spectral_bound(self.D, self.constraint.probes)

    def step_limit(self, max_length: float) -> float:
        return min(math.sin(min(max_length, 1)), 0.65)  # At 1, Y may be singular.


class Parabola(Cayley):
    """The Cayley curve, whose short steps take its Taylor polynomial Y = X + tZ − ½t²·XJZᵀAZ, and so no inverse."""

    @lazy
    def _square(self) -> Tensor:
        """Return ZᵀAZ."""
        S = symmetric_gram(self.W, self.Omega, self.constraint.sign)
        return S if self.LAL is None else S.add_(self.LAL)

    def _angular_speed(self) -> Tensor:
        if not (self.constraint.compact and self.constraint.square):
            return super()._angular_speed()
        return spectral_bound(self._square, self.constraint.probes, is_squared=True).sqrt_()

    def rough_end(self, t: Tensor) -> Tensor:
        bend = self.constraint.J(self._square)
        Y = add_times(self.X, self.X, torch.addcmul(self.W, t, bend, value=-0.5).mul_(t))
        return Y if self.outside is None else Y.addcmul_(t, self.outside[0])

    def gram_range(self, length: Any) -> tuple[Any, Any]:
        """Return the disc for the defect ¼S² + ½(WS − SW), with S = t²JZᵀAZ. For a square X the second term is zero."""
        cubic = 0.0 if self.constraint.square else length**3
        return (1 + length**4 / 8, length**4 / 8 + 0.4 * cubic) if self.constraint.compact else (1.0, length**4 + cubic)

    def step_limit(self, max_length: float) -> float:
        """Return the θ = |t|·speed at which a rotation reaches `max_length`. Its angle is that of (1 − θ²/2, θ)."""
        if not self.constraint.compact:
            return super().step_limit(max_length)
        angle = min(max_length, 2.5 if self.constraint.square else 1.0)  # Further on, the repairs get very long.
        return 2 * math.sin(angle) / (math.cos(angle) + math.hypot(1, math.sin(angle)))


class NearestPoint(Curve):
    """The curve from X + tZ back to the nearest point of the manifold, for a tangent n×k matrix Z.

    With the map N of `normals`, it computes Y = X + tZ − t²N(ZᵀAZ), and then Y ← Y − N(YᵀAY − J).

    Cayley's curve leaves its tangent by about ‖X‖·t²‖Z‖², outward, so that noisy steps make a boost grow without end.
    The nearest point leaves it only as far as the manifold really curves.
    """

    def __init__(self, normals: Normals, Z: Tensor) -> None:
        point, self._normals, self.Z = normals.point, normals, Z
        self.constraint, self.X = point.constraint, point.X
        S = gram(self.constraint.A(Z), Z)
        self.Omega = skew(gram(point.AX, Z), self.constraint.sign)
        self._bend, self._size = normals(S), norm(Z)
        self.LAL = None if self.constraint.square else add_times(S, self.Omega, self.constraint.J(self.Omega))

    def __call__(self, t: Tensor) -> Tensor:
        return _repaired(Point(self.constraint, self.rough_end(t)), self.gram_range(t)[1])[0].X

    def rough_end(self, t: Tensor) -> Tensor:
        Y = torch.addcmul(self.X, t, torch.addcmul(self.Z, t, self._bend, value=-1))
        return self._normals.subtract(Y, feasible.residual(Point(self.constraint, Y)))

    def gram_range(self, length: Any) -> tuple[Any, Any]:
        return 1.0, 0.3  # No theorem: `bending` aims for a twentieth of this.

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        return self(t), t.abs().reshape(t.shape[:-2]) * self._bend_ratio <= 1  # Beyond that it may end anywhere.

    def step_limit(self, max_length: float) -> float:
        """Return the limit on |t|·speed with which a step changes a rapidity by at most `max_length`.

        A straight step inward by the share s of a large X changes its rapidity by log(1 − s).
        """
        return min(-math.expm1(-max_length), LONGEST_BOOST)

    def speed(self) -> Tensor:
        """Return the bound on the angle per unit of t, raised to cover a normal part that rounding has left in Z."""
        return self._angular_speed().maximum(self._relative_size)

    @lazy
    def _relative_size(self) -> Tensor:
        return self._size / norm(self.X)

    @lazy
    def _bend_ratio(self) -> Tensor:
        ratio = norm(self._bend) / self._size
        if not self.constraint.is_signature:  # The repairs see this ratio in A's units, where it may be far larger.
            sizes = (norm(feasible.column_sizes(Point(self.constraint, Y))) for Y in (self._bend, self.Z))
            ratio = ratio.maximum(torch.div(*sizes))
        return ratio.nan_to_num_(0)

    def bending(self) -> Tensor:
        """Return ‖C‖/‖Z‖ for the bend C, raised so that the limit on it also covers the last repairs.

        `rough_end` leaves the residual t⁴E. That must be small, and so must the move ½t⁴·XJE that removes it, which
        for a large X can be many times the step.
        """
        A, rate = self.constraint.A, self._bend_ratio + self._relative_size
        unit = unsqueeze_like(rate, self.Z)  # With Z/rate, the powers neither overflow nor depend on A's units.
        ZA, C = A(self.Z / unit).mH, self._bend / unit.square()
        B = times(ZA, self._normals(plus_transpose(times(ZA, C), self.constraint.sign)))
        E = add_times(plus_transpose(B, self.constraint.sign), A(C).mH, C)
        by_residual = norm(E).mul_(_MAX_BEND**4 / _LAST_RESIDUAL).pow_(1 / 4)
        by_move = norm(times(self.X, self.constraint.J(E))).mul_(rate).div_(self._size).mul_(_MAX_BEND**2 / 2)
        return by_residual.maximum(by_move.pow_(1 / 3)).mul_(rate).fmax(self._bend_ratio)


def limited_step(
    curve_along: Callable[[Tensor], Curve], V: Tensor, t: Tensor, max_length: float, known_length: float = math.inf
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Follow `curve_along(V)` to t ≤ 0, but no further than `max_length` and its own bending allow, with no host sync.

    `known_length` is a bound on |t|·speed that the caller has for free. If that is short, the step is not measured.

    Returns:
        The end of the step; for each matrix, whether that end is *sound*, which means finite and feasible; and for each
        matrix, whether the step was shortened, or None if it was not measured.
    """
    is_cut = None
    if known_length < _SHORT * min(max_length, 1):
        curve = curve_along(V)
        Y, (centre, radius) = curve.rough_end(unsqueeze_like(t, V)), curve.gram_range(known_length)
    else:
        V, size = _to_unit(V)  # The bounds take high powers of it, which must neither overflow nor vanish.
        curve, t = curve_along(V), t * size
        length, speed = curve.step_limit(max_length), curve.speed()
        bending = curve.bending()
        limit = -length / (speed if bending is None else speed.maximum(bending * (length / _MAX_BEND)))
        t, is_cut = torch.maximum(t, limit), t < limit
        Y, (centre, radius) = curve.rough_end(unsqueeze_like(t, V)), curve.gram_range(length)
        if centre > 1 + _SHORT**2:  # Scaling Y moves its disc to 1, where the series converges fastest.
            Y.mul_(unsqueeze_like(curve.gram_range(t * speed)[0].rsqrt(), Y))
            centre, radius = 1.0, radius / centre
    end = Point(curve.constraint, Y)
    if (is_sound := _needs_no_repair(end)) is not None:
        return Y, is_sound, is_cut
    end, F, terms = _repaired(end, centre - 1 + radius)
    return end.X, _is_sound(end, F, terms), is_cut


def _to_unit(V: Tensor) -> tuple[Tensor, Tensor]:
    """Return each matrix divided by its norm, and that norm. One whose squares vanish stays smaller."""
    size = norm(V).clamp_(min=torch.finfo(V.dtype).tiny ** 0.5)
    return V / unsqueeze_like(size, V), size


def _needs_no_repair(end: Point) -> Tensor | None:
    """Return a mask of ones if random probes show that all of a large Y is well within the tolerance, and else None."""
    constraint, Y = end.constraint, end.X
    if constraint.k <= LARGE_K or is_tf32_step() or not is_free_to_read(Y):
        return None
    sizes = feasible.column_sizes(end)
    V = constraint.probes.like(Y) / sizes
    rows = torch.linalg.vector_norm((gram(Y, times(end.AX, V)) - constraint.J(V)) / sizes, dim=-1)
    is_small = rows.amax(-1) <= feasible.MARGIN * feasible.tolerance(constraint, Y.dtype)  # The probes count double.
    return is_small if is_small.all() else None


def _repaired(end: Point, bound: float) -> tuple[Point, Tensor, int]:
    """Repair Y, whose defect is at most `bound` < 1, until only rounding is left.

    On the CPU the bound is lowered to the defect's real size. Elsewhere the count of products follows from it alone.

    Returns:
        The point, and the defect and the number of terms of the last repair.
    """
    constraint, eps, is_tf32 = end.constraint, epsilon(end.X.dtype), is_tf32_step()
    accuracy, bound = _ACCURACY * eps, max(bound, eps ** (1 / 3))  # X has had some drift of its own.
    is_read = is_free_to_read(end.X) and not is_tf32 and end.X.numel() > 0
    # A term takes a k×k product, and a further repair two n×k products. So a tall X gets longer series.
    usual = min(constraint.n // constraint.k + 1, len(feasible.SERIES))
    while True:
        is_rough = is_tf32 and bound > _TF32_DEFECT
        F = feasible.defect(end) if is_rough else exactly(feasible.defect, end)
        if is_read:
            bound = min(bound, float(spectral_bound(F, constraint.probes).max()))
        for terms in () if is_rough else range(1, len(feasible.SERIES) + 1):
            if _defect_left(_TF32_DEFECT if is_tf32 else bound, terms) <= accuracy:
                return feasible.repair(end, F, terms), F, terms
        end, bound = feasible.repair(end, F, usual), _defect_left(bound, usual)


def _defect_left(bound: float, terms: int) -> float:
    """Return a bound on the defect after a repair with so many terms, from that before it.

    The defect f becomes (1 + f)·p(f)² − 1, where p is the truncated series. That is largest at f = ±bound.
    """
    below = above = 0.0
    for coefficient in feasible.SERIES[:terms][::-1]:
        below, above = -bound * (coefficient + below), bound * (coefficient + above)
    return max(abs(f + (1 + f) * d * (2 + d)) for f, d in ((-bound, below), (bound, above)))


def _is_sound(end: Point, F: Tensor, terms: int) -> Tensor:
    """Return for each matrix whether the end of a step is feasible. The last repair had the defect F.

    For A = I that follows from F, with no further product. For any other A it is measured, and F must be below 1: an
    X that is so large that F is all rounding error has a small relative residual wherever it is.
    """
    if not end.constraint.orthonormal:
        return feasible.is_feasible(end, feasible.MARGIN) & (F.abs().amax((-2, -1)) < 1)
    allowed = feasible.MARGIN * feasible.tolerance(end.constraint, F.dtype)
    return torch.linalg.vector_norm(F, dim=-1).amax(-1) < allowed ** (1 / (terms + 1))
