"""Curves on the manifold through X with velocity Z = XW + L.

A curve is prepared once per line search: W and Q = JLᵀAL do not depend on t. `t` is a tensor that
broadcasts against (..., 1, 1).
"""

import math

import torch
from torch import Tensor

from .._linalg.matrix_functions import (
    LARGE_K,
    divide,
    divide_by_factors,
    exp_action,
    inverse,
    matrix_exp,
    neumann_series,
    spectral_bound,
)
from .._linalg.precision import is_tf32_step
from .._linalg.products import add_times, from_corners, identity_like, norm, symmetric_gram, times
from .._linalg.tensors import out_like
from .._linalg.vector import Vector
from .constraint import Point
from .feasible import CHEAP_PRODUCT

POLE_FREE = 1.5  # Up to this t·speed, ‖E‖ ≤ 0.82 in the Cayley curve, which therefore has no pole.
LONGEST_BOOST = 0.5  # The t·speed of a step with no search, where X can grow. Longer ones magnify errors too much.
REPAIR_PERIOD = 8  # Steps. Each adds about one rounding error, and the tolerance is over a hundred.


class Curve:
    LAL: Tensor | None = None  # Unless k = n.

    def __init__(self, point: Point, vector: Vector) -> None:
        constraint, L = point.constraint, vector.tall
        self.constraint, self.X = constraint, point.X
        self.Omega, self.W = vector.small, constraint.J(vector.small)
        self.outside = None  # L and Q, unless k = n.
        if L is not None:
            self.LAL = symmetric_gram(L, constraint.A(L))
            self.outside = L, constraint.J(self.LAL)

    def __call__(self, t: Tensor) -> Tensor:
        """The curve at t, differentiable."""
        raise NotImplementedError

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """The curve at t and, if it has poles, whether each matrix is in X's connected component."""
        return self(t), None

    def short_step(self, t: Tensor, length: float, accuracy: float) -> Tensor:
        """The curve at t to this relative accuracy, where t·speed is known to be at most `length`."""
        return self(t)

    def speed(self) -> Tensor:
        """For each matrix, a bound on the largest angle by which it turns per unit of t: √(‖W‖₂² + ‖Q‖₂)."""
        if self.outside is None or self.constraint.compact:
            return self._angular_speed()
        return self._angular_speed().maximum(norm(self.outside[0]) / norm(self.X))  # Q misses an L on the light cone.

    def _angular_speed(self) -> Tensor:
        speed = spectral_bound(self.Omega, self.constraint.probes)
        if self.LAL is None:
            return speed
        return speed.hypot(spectral_bound(self.LAL, self.constraint.probes, is_squared=True).sqrt())

    def longest(self, max_length: float) -> float:
        """Return the t·speed at which X may turn by `max_length`. Cayley's rapidity is 2·atanh(t·speed/2)."""
        return max_length if self.constraint.compact else min(2 * math.tanh(max_length / 2), LONGEST_BOOST)

    def bending(self) -> Tensor | None:
        """Return ‖R″(0)‖/2‖R′(0)‖ for each matrix, or None if `speed` bounds it. Here R″(0) = X(W² − Q)."""
        if self.constraint.compact:
            return None
        V = (self.constraint.identity if self.constraint.k <= LARGE_K else self.constraint.probes).like(self.X)
        first = times(self.W, V)
        second, velocity = times(self.W, first), times(self.X, first)
        if self.outside is not None:
            second, velocity = add_times(second, self.outside[1], V, -1), add_times(velocity, self.outside[0], V)
        return (norm(times(self.X, second)) / norm(velocity)).nan_to_num_(0).div_(2)

    def needs_repair(self, step: int | None) -> bool:
        """A repair takes two products. Where those count, and the others are exact, it is enough now and then."""
        k = self.constraint.k
        is_costly = k > 1 and self.X.numel() * k > CHEAP_PRODUCT * 2
        period = REPAIR_PERIOD if self.constraint.compact else REPAIR_PERIOD // 2  # A boost magnifies earlier errors.
        return not is_costly or is_tf32_step() or step is None or step % period == 1

    def _combine(self, U: Tensor, V: Tensor) -> Tensor:
        """XU + LV."""
        assert self.outside is not None
        return add_times(times(self.X, U), self.outside[0], V)


class Cayley(Curve):
    """R(t) = 2N(I − E)⁻¹ − X, with N = X + ½tL and the k×k matrix E = ½tW − ¼t²Q."""

    def __call__(self, t: Tensor) -> Tensor:
        N, E = self._terms(t)
        return self._reflect(divide(N, self.constraint.identity.like(E) - E))

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.constraint.compact or self.X.is_complex():  # U(p, q) is connected.
            return self(t), None
        N, E = self._terms(t)
        # One LU serves both. Each pole flips the sign of det(I − E), and leads to another component or back.
        LU, pivots, _ = torch.linalg.lu_factor_ex((self.constraint.identity.like(E) - E).mT)
        swaps = pivots != torch.arange(1, pivots.shape[-1] + 1, device=pivots.device)
        flips = (swaps ^ (LU.diagonal(dim1=-2, dim2=-1) < 0)).sum(-1)
        middle = divide_by_factors(N, LU, pivots, reuse=N is not self.X)
        return middle.lerp_(self.X, -1.0), flips % 2 == 0

    def short_step(self, t: Tensor, length: float, accuracy: float) -> Tensor:
        N, E = self._terms(t)
        bound = length / 2 if length <= 1 else (1 + length**2) / 4 if length <= POLE_FREE else math.inf
        D = neumann_series(E, bound, accuracy)
        return add_times(N, N, D, 2) if self.outside is None else add_times(self._reflect(N), N, D, 2, reuse=True)

    def _terms(self, t: Tensor) -> tuple[Tensor, Tensor]:
        half = t * 0.5
        if self.outside is None:
            return self.X, half * self.W
        L, Q = self.outside
        return torch.addcmul(self.X, L, half, out=out_like(self.X, L, half)), half * torch.addcmul(
            self.W, Q, half, value=-1
        )

    def _reflect(self, middle: Tensor) -> Tensor:
        return torch.lerp(self.X, middle, 2.0, out=out_like(middle, self.X))


class QuasiGeodesic(Curve):
    """The paper's quasi-geodesic, in the basis [X L]: [X L]·exp(t[[2W, −Q], [I, 0]])·[I; 0]·exp(−tW)."""

    SERIES_FROM = 48  # From this k on, a trial sums the exponential's action on k columns.

    def __call__(self, t: Tensor) -> Tensor:
        tW = t * self.W
        if self.outside is None:
            return times(self.X, matrix_exp(tW))
        k = tW.shape[-1]
        ttQ = t * t * self.outside[1]
        # Measuring L in this unit balances the two off-diagonal blocks.
        unit = ttQ.detach().abs().sum(-2, keepdim=True).amax(-1, keepdim=True).sqrt().clamp(min=0.25)
        columns = matrix_exp(from_corners(2 * tW, -ttQ / unit, unit * identity_like(tW), torch.zeros_like(tW)))
        columns = times(columns[..., :k], matrix_exp(-tW))
        return self._combine(columns[..., :k, :], columns[..., k:, :] * (t / unit))

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        Y = self._by_series(t) if self.W.ndim == 2 and len(self.W) >= self.SERIES_FROM else None
        return self(t) if Y is None else Y, None

    def _by_series(self, t: Tensor) -> Tensor | None:
        eye, tW = identity_like(self.W), t * self.W
        turn = tW if self.outside is None else -tW
        rotation = exp_action(lambda term: Vector(times(turn, term.small)), Vector(eye), Vector(turn))
        if rotation is None or self.outside is None:
            return None if rotation is None else times(self.X, rotation.small)
        twice, ttQ, E = 2 * tW, t * t * self.outside[1], rotation.small

        def multiply(term: Vector) -> Vector:
            upper, lower = term
            return Vector(add_times(times(twice, upper), ttQ, lower, -1), upper)

        columns = exp_action(multiply, Vector(E, torch.zeros_like(E)), Vector(times(twice, E), E))
        return None if columns is None else self._combine(columns.parts[0], t * columns.parts[1])


class RepeatedCayley(Curve):
    """[X L]·cay(tB/8)⁸·[I; 0] with B = [[W, −Q], [I, 0]]: Cayley with its poles eight times as far.

    Powers are kept as their difference from I, so t·Z = 0 gives X bit for bit.
    """

    def __call__(self, t: Tensor) -> Tensor:
        h = t / 16
        eye, hW = self.constraint.identity.like(self.W), h * self.W
        if self.outside is None:
            D = 2 * times(inverse(eye - hW), hW)
        else:
            L, Q = self.outside
            hQ = h * Q
            # cay(2hB) − I = 2(I − hB)⁻¹ − 2I, by blocks, with the Schur complement I − F.
            F = hW - h * hQ
            V = inverse(eye - F)
            corner = -times(V, hQ)
            D = 2 * from_corners(times(V, F), corner, h * V, h * corner)
        for _ in range(2):
            D = add_times(D, D, D, beta=2)
        k = len(eye)
        D = add_times(D[..., :k], D, D[..., :k], beta=2)
        Y = add_times(self.X, self.X, D[..., :k, :])
        return Y if self.outside is None else add_times(Y, L, D[..., k:, :])


RETRACTIONS: dict[str, type[Curve]] = {"cayley": Cayley, "quasi_geodesic": QuasiGeodesic}
