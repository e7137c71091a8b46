"""Curves on the manifold through X with velocity Z = XW + L.

A curve is prepared once per line search: W and Q = JLᵀAL do not depend on t. `t` is a tensor that
broadcasts against (..., 1, 1).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .exponential import blocks, exp_action, matrix_exp
from .point import Parts, Point
from .products import add_times, dot, gram, identity_like, times


class Curve:
    def __init__(self, point: Point, parts: Parts) -> None:
        constraint = point.constraint
        self.X = point.X
        self.W = constraint.J(parts[0])
        self.compact = constraint.compact
        self.outside: tuple[Tensor, Tensor] | None = None  # L and Q, unless k = n.
        if not constraint.square:
            L = parts[1]
            self.outside = L, constraint.J(gram(L, constraint.A(L)))

    def __call__(self, t: Tensor) -> Tensor:
        """The curve at t, differentiable."""
        raise NotImplementedError

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """The curve at t and, if it has poles, whether each matrix is in X's connected component."""
        return self(t), None

    def speed(self) -> Tensor:
        """The size of Z, free of units, for each matrix. No pole lies within t·speed ≤ 1."""
        square = dot(self.W, self.W)
        if self.outside is not None:
            L, Q = self.outside
            # Q alone would miss a long L on the light cone.
            square = square + torch.linalg.matrix_norm(Q) + dot(L, L) / dot(self.X, self.X)
        return square.sqrt()

    def _combine(self, U: Tensor, V: Tensor) -> Tensor:
        """XU + LV."""
        assert self.outside is not None
        return add_times(times(self.X, U), self.outside[0], V)


class Cayley(Curve):
    """R(t) = (2X + tL)K⁻¹ − X with the k×k matrix K = I − ½tW + ¼t²Q."""

    def __call__(self, t: Tensor) -> Tensor:
        K = self._half_denominator(t)
        return self._finish(t, lambda B: torch.linalg.solve_ex(K.mT, B).result)

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.compact:
            return self(t), None
        LU, pivots, _ = torch.linalg.lu_factor_ex(self._half_denominator(t).mT)
        # Each pole flips the sign of det K, and leads to another component or back.
        unmoved = torch.arange(1, LU.shape[-1] + 1, dtype=pivots.dtype, device=pivots.device)
        flips = ((pivots != unmoved) ^ (LU.diagonal(dim1=-2, dim2=-1) < 0)).sum(-1)
        return self._finish(t, lambda B: torch.linalg.lu_solve(LU, pivots, B)), flips % 2 == 0

    def _half_denominator(self, t: Tensor) -> Tensor:
        K = self.W if self.outside is None else torch.addcmul(self.W, self.outside[1], t, value=-0.5)
        K = K * (t * -0.25)
        K.diagonal(dim1=-2, dim2=-1).add_(0.5)
        return K

    def _finish(self, t: Tensor, solve_transposed: Callable[[Tensor], Tensor]) -> Tensor:
        N = self.X if self.outside is None else torch.addcmul(self.X, self.outside[0], t, value=0.5)
        n, k = N.shape[-2:]
        if n > 4 * k:  # A product beats triangular solves by more than the inverse costs.
            eye = identity_like(self.W)
            return times(N, solve_transposed(eye.expand(*N.shape[:-2], k, k)).mT).sub_(self.X)
        return solve_transposed(N.mT).mT - self.X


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
        rotation = exp_action(lambda term: [times(turn, term[0])], [eye], [turn])
        if rotation is None or self.outside is None:
            return None if rotation is None else times(self.X, rotation[0])
        twice, ttQ = 2 * tW, t * t * self.outside[1]
        E = rotation[0]

        def multiply(term: Parts) -> Parts:
            return [add_times(times(twice, term[0]), ttQ, term[1], -1), term[0]]

        columns = exp_action(multiply, [E, torch.zeros_like(E)], [times(twice, E), E])
        return None if columns is None else self._combine(columns[0], t * columns[1])


class RepeatedCayley(Curve):
    """[X L]·cay(tB/8)⁸·[I; 0] with B = [[W, −Q], [I, 0]]: Cayley with its poles eight times as far.

    Powers are kept as their difference from I, so t·Z = 0 gives X bit for bit.
    """

    def __call__(self, t: Tensor) -> Tensor:
        h = t / 16
        eye, hW = identity_like(self.W), h * self.W
        if self.outside is None:
            D = 2 * times(torch.linalg.inv_ex(eye - hW).inverse, hW)
        else:
            L, Q = self.outside
            hQ = h * Q
            # cay(2hB) − I = 2(I − hB)⁻¹ − 2I, by blocks, with the Schur complement I − F.
            F = hW - h * hQ
            inverse = torch.linalg.inv_ex(eye - F).inverse
            corner = -times(inverse, hQ)
            D = 2 * blocks(times(inverse, F), corner, h * inverse, h * corner)
        for _ in range(2):
            D = add_times(2 * D, D, D)
        k = len(eye)
        D = add_times(2 * D[..., :k], D, D[..., :k])
        Y = add_times(self.X, self.X, D[..., :k, :])
        return Y if self.outside is None else add_times(Y, L, D[..., k:, :])


RETRACTIONS: dict[str, type[Curve]] = {"cayley": Cayley, "quasi_geodesic": QuasiGeodesic}
