"""Curves on the manifold through X with velocity Z = XW + L.

A curve is prepared once per line search: W and Q = JLᵀAL do not depend on t. `t` is a tensor that
broadcasts against (..., 1, 1).
"""

import torch
from torch import Tensor

from .._linalg.exponential import exp_action, matrix_exp
from .._linalg.inverses import divide, inverse, neumann_series
from .._linalg.memory import room_like
from .._linalg.products import add_times, blocks, gram, identity_like, norm, times
from .._linalg.vector import Vector
from .point import Point

POLE_FREE = 1.0  # No step with t·speed up to this reaches a pole of the Cayley curve.


class Curve:
    def __init__(self, point: Point, vector: Vector) -> None:
        constraint, L = point.constraint, vector.tall
        self.constraint, self.X = constraint, point.X
        self.W = constraint.J(vector.small)
        self.outside = None if L is None else (L, constraint.J(gram(L, constraint.A(L))))  # L and Q, unless k = n.

    def __call__(self, t: Tensor) -> Tensor:
        """The curve at t, differentiable."""
        raise NotImplementedError

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """The curve at t and, if it has poles, whether each matrix is in X's connected component."""
        return self(t), None

    def short_step(self, t: Tensor, length: float) -> Tensor:
        """The curve at t, where t·speed is known to be at most `length`. The result needs a repair."""
        return self(t)

    def speed(self) -> Tensor:
        """The size of Z, free of units, for each matrix: √(‖W‖² + ‖Q‖ + ‖L‖²/‖X‖²)."""
        if self.outside is None:
            return norm(self.W)
        L, Q = self.outside  # Q alone would miss a long L on the light cone.
        return norm(self.W).hypot(norm(Q).sqrt()).hypot(norm(L) / norm(self.X))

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
        K = self.constraint.identity.like(E) - E
        # Each pole flips the sign of det K, and leads to another component or back.
        return self._reflect(divide(N, K)), torch.linalg.slogdet(K).sign > 0

    def short_step(self, t: Tensor, length: float) -> Tensor:
        if length > POLE_FREE:
            return self(t)
        N, E = self._terms(t)
        return self._reflect(add_times(N, N, neumann_series(E, length / 2)))

    def _terms(self, t: Tensor) -> tuple[Tensor, Tensor]:
        half = t * 0.5
        if self.outside is None:
            return self.X, half * self.W
        L, Q = self.outside
        return torch.addcmul(self.X, L, half, out=room_like(self.X, L, half)), half * torch.addcmul(
            self.W, Q, half, value=-1
        )

    def _reflect(self, middle: Tensor) -> Tensor:
        return torch.lerp(self.X, middle, 2.0, out=room_like(middle, self.X))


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
        columns = matrix_exp(blocks(2 * tW, -ttQ / unit, unit * identity_like(tW), torch.zeros_like(tW)))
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
            D = 2 * blocks(times(V, F), corner, h * V, h * corner)
        for _ in range(2):
            D = add_times(D, D, D, beta=2)
        k = len(eye)
        D = add_times(D[..., :k], D, D[..., :k], beta=2)
        Y = add_times(self.X, self.X, D[..., :k, :])
        return Y if self.outside is None else add_times(Y, L, D[..., k:, :])


RETRACTIONS: dict[str, type[Curve]] = {"cayley": Cayley, "quasi_geodesic": QuasiGeodesic}
