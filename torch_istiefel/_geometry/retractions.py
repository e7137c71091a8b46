"""The retractions, as curves on the manifold that start at X with the velocity Z = XW + L.

`Curve` is the interface. `Cayley` and `QuasiGeodesic` are the retractions that a user can name. `RepeatedCayley` serves
as a layer's *chart*, the map from an unconstrained parameter to its weight (`_weights/chart.py`). `steps.py` adds
those of training.

The formulas use W = JΩ and Q = JLᵀAL, which are k×k. A *pole* is a value of t at which a curve runs off to infinity, as
Cayley's can if A is indefinite.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._linalg.matrix_functions import (
    LARGE_K,
    divide,
    divide_with_sign,
    exp_action,
    inverse,
    matrix_exp,
    spectral_bound,
)
from .._linalg.products import add_times, from_corners, identity_like, norm, symmetric_gram, times
from .._linalg.tensors import out_like
from .._linalg.vector import Vector
from .constraint import Point

LONGEST_BOOST = 0.5  # The t·speed of a step with no search, where X can grow. Longer ones magnify errors too much.


class Curve:
    """A curve R(t) on the manifold, with R(0) = X and a given tangent R′(0).

    The constructor takes the tangent's parts [Ω, L], and does the work that does not depend on t, so a line search
    builds one curve for all its trials:

        curve = Cayley(point, point.split(Z))
        Y = curve(t)  # t is a tensor that broadcasts against (..., 1, 1).

    There are three ways to evaluate it:

    - Calling it is differentiable. `retract` and a layer's chart do that.
    - A line search calls `trial` for each step size that it tries.
    - A step with no search, `steps.limited_step`, limits t by `step_limit`, `speed` and `bending`, calls `rough_end`,
      and repairs that for as long as `gram_range` demands.

    A subclass need only define `__call__`.
    """

    LAL: Tensor | None = None  # LᵀAL, or None if k = n.

    def __init__(self, point: Point, vector: Vector) -> None:
        constraint, L = point.constraint, vector.tall
        self.constraint, self.X = constraint, point.X
        self.Omega, self.W = vector.small, constraint.J(vector.small)
        self.outside = None  # The terms L and Q for motion outside X's span, or None if k = n.
        if L is not None:
            self.LAL = symmetric_gram(constraint.A(L), L, constraint.sign)
            self.outside = L, constraint.J(self.LAL)

    def __call__(self, t: Tensor) -> Tensor:
        """Return R(t), differentiably."""
        raise NotImplementedError

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return R(t), and for each matrix whether a line search may accept it, or None if it may accept all.

        A curve with poles refuses an end that has left X's connected component.
        """
        return self(t), None

    def rough_end(self, t: Tensor) -> Tensor:
        """Return a matrix Y that repairs turn into the end of a short step."""
        return self(t)

    def gram_range(self, length: Any) -> tuple[Any, Any]:
        """Return the centre and the radius of a disc that holds the eigenvalues of JYᵀAY, for the `rough_end` Y.

        `length` is a bound on |t|·speed: a number, or a tensor with one for each matrix.
        """
        return 1.0, 0.0

    def speed(self) -> Tensor:
        """Return for each matrix a bound on the angle by which it turns per unit of t: √(‖W‖₂² + ‖Q‖₂).

        If A may be indefinite, the result is at least ‖L‖/‖X‖.
        """
        if self.outside is None or self.constraint.compact:
            return self._angular_speed()
        return self._angular_speed().maximum(norm(self.outside[0]) / norm(self.X))  # Q can be zero for a large L.

    def _angular_speed(self) -> Tensor:
        """Return a bound on √(‖W‖₂² + ‖Q‖₂) for each matrix."""
        speed = spectral_bound(self.Omega, self.constraint.probes)
        if self.LAL is None:
            return speed
        return speed.hypot(spectral_bound(self.LAL, self.constraint.probes, is_squared=True).sqrt())

    def step_limit(self, max_length: float) -> float:
        """Return the largest |t|·speed that a step may have, if X is to turn by at most the angle `max_length`.

        For an indefinite A that angle may be a rapidity, and Cayley's is 2·atanh(t·speed/2).
        """
        return max_length if self.constraint.compact else min(2 * math.tanh(max_length / 2), LONGEST_BOOST)

    def bending(self) -> Tensor | None:
        """Return ‖R″(0)‖/(2‖R′(0)‖) for each matrix, or None if `speed` bounds it. Here R″(0) = X(W² − Q).

        Times |t|, it is the share of its length by which a step leaves the straight line.
        """
        if self.constraint.compact:
            return None
        V = (self.constraint.identity if self.constraint.k <= LARGE_K else self.constraint.probes).like(self.X)
        first = times(self.W, V)
        second, velocity = times(self.W, first), times(self.X, first)
        if self.outside is not None:
            second, velocity = add_times(second, self.outside[1], V, -1), add_times(velocity, self.outside[0], V)
        return (norm(times(self.X, second)) / norm(velocity)).nan_to_num_(0).div_(2)

    def _combine(self, U: Tensor, V: Tensor) -> Tensor:
        """Return XU + LV."""
        assert self.outside is not None
        return add_times(times(self.X, U), self.outside[0], V)


class Cayley(Curve):
    """The Cayley retraction R(t) = 2N(I − E)⁻¹ − X, with N = X + ½tL and the k×k matrix E = ½tW − ¼t²Q."""

    def __call__(self, t: Tensor) -> Tensor:
        N, E = self._terms(t)
        return self._reflect(divide(N, self.constraint.identity.like(E) - E))

    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.constraint.compact or self.X.is_complex() or self.constraint.sign < 0:  # No other component is near.
            return self(t), None
        N, E = self._terms(t)
        # Each pole flips the sign of det(I − E), and leads to another component or back.
        middle, is_positive = divide_with_sign(N, self.constraint.identity.like(E) - E, reuse=N is not self.X)
        return middle.lerp_(self.X, -1.0), is_positive

    def _terms(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return N and E at t."""
        half = t * 0.5
        if self.outside is None:
            return self.X, half * self.W
        L, Q = self.outside
        return torch.addcmul(self.X, L, half, out=out_like(self.X, L, half)), half * torch.addcmul(
            self.W, Q, half, value=-1
        )

    def _reflect(self, middle: Tensor) -> Tensor:
        """Return 2·middle − X."""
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
        """Return R(t) for a single X from Taylor series, or None if those would be slow or lose digits."""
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
    """The curve [X L]·cay(tB/8)⁸·[I; 0], whose poles are eight times as far away as Cayley's.

    Here B = [[W, −Q], [I, 0]] and cay(B) = (I − B/2)⁻¹(I + B/2). Powers are kept as their difference D from I, so
    t·Z = 0 gives X bit for bit.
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
        # Three squarings, (I + D)² − I = 2D + D². The last needs only the first k columns.
        for _ in range(2):
            D = add_times(D, D, D, beta=2)
        k = len(eye)
        D = add_times(D[..., :k], D, D[..., :k], beta=2)
        Y = add_times(self.X, self.X, D[..., :k, :])
        return Y if self.outside is None else add_times(Y, L, D[..., k:, :])


RETRACTIONS: dict[str, type[Curve]] = {"cayley": Cayley, "quasi_geodesic": QuasiGeodesic}
