"""Limited-memory BFGS, which is `method="lbfgs"` and the method of `RiemannianLBFGS`.

`Memory` turns past steps into a direction, and `LBFGS` searches along it. The history of each part of a vector is one
matrix, so a direction takes a few matrix products, and no loop over the steps.
"""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .._linalg.products import add_times, times
from .._linalg.tensors import as_real
from .._linalg.vector import Vector
from .iterate import Array, Iterate, Objective, positive_or
from .line_search import LineSearch, Method, Step
from .positions import Position
from .scales import Scales, Secant


@dataclass
class Memory:
    """The last secant pairs (s, y), in the compact form of Byrd, Nocedal and Schnabel (1994).

    Start from `empty`. In each iteration, call `direction` before the line search and `learn` after it.

    Attributes:
        scales: the initial guess H₀ at the inverse Hessian.
        S, Y: the histories, as ring buffers. Each part is a real matrix with one flattened s or y per row.
        T: the inverse of the triangular matrix of ⟨sᵢ, yⱼ⟩ for i not newer than j. Dropping the oldest pair deletes its
            row and column of T, so T is never solved for.
        D: a row that holds the curvatures ⟨sᵢ, yᵢ⟩.
        pairs: how many pairs have been learnt, including those that were dropped since.
    """

    scales: Scales
    S: Vector
    Y: Vector
    T: Tensor
    D: Tensor
    pairs: int = 0

    @staticmethod
    def empty(current: Iterate, size: int) -> "Memory":
        """Return a memory with room for `size` pairs of vectors at this iterate."""
        batch, rows = current.cost.shape, _rows(current.position, current.covector)
        S, Y = (Vector(*[row.new_zeros(*batch, size, row.shape[-1]) for row in rows]) for _ in range(2))
        T, D = current.cost.new_zeros(*batch, size, size), current.cost.new_zeros(*batch, 1, size)
        return Memory(Scales.first(current), S, Y, T, D)

    @property
    def size(self) -> int:
        return self.T.shape[-1]

    def direction(self, current: Iterate) -> Vector:
        """Return the quasi-Newton direction −Hg, for the covector g and the estimate H of the inverse Hessian."""
        return current.position.tangent(self._inverse_hessian(current, current.covector).negated())

    def _inverse_hessian(self, current: Iterate, g: Vector) -> Vector:
        """Return Hg by the two-loop recursion, in matrix form.

        That is a = TSg, r = H₀(g − Yᵀa), and Hg = r + SᵀTᵀ(Da − Yr). In the code a is a row.
        """
        if not self.pairs:
            return self.scales.apply(current, g)
        position, used = current.position, min(self.pairs, self.size)
        S, Y = _first_rows(self.S, used), _first_rows(self.Y, used)
        T, D = self.T[..., :used, :used], self.D[..., :used]
        a = times(_overlaps(position, S, g), T.mT)
        r = self.scales.apply(current, _add_rows(position, g, a, Y, -1))
        return _add_rows(position, r, times(D * a - _overlaps(position, Y, r), T), S, 1)

    def learn(self, current: Iterate, secant: Secant) -> None:
        """Add the pair of a step that ended at `current`, in place of the oldest if the memory is full.

        A pair with no positive curvature gets a zero row and column of T, and so has no effect on the direction.
        """
        position, size = current.position, self.size
        self.scales = self.scales.updated(current, secant)
        reciprocal = positive_or(secant.curvature.reciprocal(), 0.0)[..., None]
        slot, used = self.pairs % size, min(self.pairs + 1, size)
        self.pairs += 1
        for history, row in zip((*self.S, *self.Y), _rows(position, Vector(*secant.s, *secant.y)), strict=True):
            torch.nan_to_num(row, 0, 0, 0, out=history[..., slot : slot + 1, :])
        T, column = self.T[..., :used, :used], self.T[..., :used, slot]
        T[..., slot, :].zero_()
        column.zero_()
        overlaps = times(_overlaps(position, _first_rows(self.S, used), secant.y), T.mT).squeeze(-2).neg_()
        overlaps[..., slot].fill_(1)
        torch.mul(overlaps.nan_to_num_(0, 0, 0), reciprocal, out=column)
        torch.nan_to_num(secant.curvature, 0, 0, 0, out=self.D[..., 0, slot])


class LBFGS(Method):
    """A line search along the direction of a `memory`, from the step size `lr`.

    `history_size` is the number of secant pairs that it keeps, and `curvature` is passed to `LineSearch`.
    """

    def __init__(self, lr: float = 1.0, *, history_size: int = 10, curvature: float | None = None) -> None:
        if history_size < 1:
            raise ValueError(f"history_size must be at least 1, not {history_size}.")
        self.lr, self.history_size = lr, history_size
        self.search = LineSearch(curvature=curvature)
        self.memory: Memory | None = None

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        memory = self.memory or Memory.empty(current, self.history_size)
        direction = memory.direction(current)
        step = self.search(objective, current, direction, torch.full_like(current.cost, self.lr), active, longest)
        if step.accepted.any():
            memory.learn(step.iterate, Secant.of(current, direction, step))
            self.memory = memory
        return step


def _rows(position: Position, vector: Vector) -> list[Tensor]:
    """Return each part of a vector flattened to one real row per problem."""
    split = position.batch_ndim
    return [part.reshape(*part.shape[:split], 1, part.shape[split:].numel()) for part in map(as_real, vector)]


def _first_rows(history: Vector, used: int) -> Vector:
    """Return a view of the first `used` rows of a history."""
    return history if used == history.small.shape[-2] else Vector(*[H[..., :used, :] for H in history])


def _overlaps(position: Position, history: Vector, vector: Vector) -> Tensor:
    """Return the inner products of a vector with the rows of a history, as a row."""
    pairs = zip(_rows(position, vector), history, strict=True)
    return position.sum_over_ranks(reduce(torch.add, [times(row, H.mT) for row, H in pairs]))


def _add_rows(position: Position, vector: Vector, weights: Tensor, history: Vector, sign: float) -> Vector:
    """Return the vector plus `sign` times the combination of a history's rows with these weights."""
    parts = []
    for part, row, H in zip(vector, _rows(position, vector), history, strict=True):
        parts.append(
            from_row(add_times(row, weights if weights.dtype == H.dtype else weights.to(H.dtype), H, sign), part)
        )
    return Vector(*parts)


def from_row(row: Tensor, part: Tensor) -> Tensor:
    """Return a row of a history in the shape and dtype of a part."""
    return row.view(part.dtype).view(part.shape) if part.is_complex() else row.view(part.shape)
