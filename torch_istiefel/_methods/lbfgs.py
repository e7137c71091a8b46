"""Limited-memory BFGS, with the history of each part as one matrix."""

from typing import Any

import torch
from torch import Tensor

from .._geometry.point import Parts
from .._geometry.products import add_times, spread, times
from .iterate import Iterate, positive_or, total
from .line_search import LineSearch
from .scales import ScaledMethod


class LBFGS(ScaledMethod):
    """The two-loop recursion in compact form (Byrd, Nocedal and Schnabel, 1994).

    The rows of S and Y are the last steps and changes of the covector, in a ring. T is the inverse
    of the triangular matrix of ⟨sᵢ, yⱼ⟩ for i not newer than j, and D holds ⟨sᵢ, yᵢ⟩:

        a = TSg,   r = H₀(g − Yᵀa),   Hg = r + SᵀTᵀ(Da − Yr).

    Dropping the oldest pair deletes its row and column of T, so T is never solved for.
    """

    def __init__(self, lr: float = 1.0, *, history_size: int = 10, curvature: float | None = None) -> None:
        super().__init__()
        if history_size < 1:
            raise ValueError(f"history_size must be at least 1, not {history_size}.")
        self.lr, self.size = lr, history_size
        self.search = LineSearch(curvature=curvature)

    def propose(self, current: Iterate, active: Tensor) -> tuple[Parts, Tensor]:
        state, g = self.state, current.covector
        used = min(state.get("pairs", 0), self.size)
        if used:
            T, D = state["T"][..., :used, :used], state["D"][..., :used, :]
            a = times(T, _project(state["S"], g, used).to(T.dtype))
            r = self.guess(current, _expand(g, state["Y"], -a))
            b = times(T.mT, D * a - _project(state["Y"], r, used))
            step = _expand(r, state["S"], b)
        else:
            step = self.guess(current, g)
        return current.tangent([part.neg_() for part in step]), torch.full_like(current.cost, self.lr)

    def learn(self, current: Iterate, last: dict[str, Any], trusted: Tensor) -> None:
        state = self.state
        s, y, curvature = self.secant(current, last, trusted)
        reciprocal = torch.where(trusted, positive_or(1 / curvature, 0.0), 0.0)
        valid = reciprocal > 0

        batch = current.cost.shape
        if "pairs" not in state:
            state["pairs"] = 0
            for name in "SY":
                state[name] = [part.new_zeros(*batch, self.size, part.shape[len(batch) :].numel()) for part in s]
            state["T"] = curvature.new_zeros(*batch, self.size, self.size)
            state["D"] = curvature.new_zeros(*batch, self.size, 1)
        slot = state["pairs"] % self.size
        state["pairs"] += 1
        used = min(state["pairs"], self.size)
        for history, part in zip(state["S"] + state["Y"], s + y, strict=True):
            row = history[..., slot, :]
            torch.where(spread(valid, row), part.reshape(row.shape), row, out=row)
        T, D = state["T"].clone(), state["D"].clone()
        T[..., slot, :].zero_()
        T[..., :, slot].zero_()
        overlaps = _project(state["S"], [history[..., slot, :] for history in state["Y"]], used).to(T.dtype)
        T[..., :used, slot] = times(T[..., :used, :used], overlaps).squeeze(-1) * -reciprocal.unsqueeze(-1)
        T[..., slot, slot] = reciprocal
        D[..., slot, 0] = torch.where(valid, curvature, 0.0)
        state["T"], state["D"] = T, D


def _project(histories: list[Tensor], vector: Parts, used: int) -> Tensor:
    """The inner products of a vector with the first rows of a history, as a column."""
    pairs = zip(histories, vector, strict=True)
    return total([times(H[..., :used, :], part.reshape(*H.shape[:-2], -1, 1)) for H, part in pairs])


def _expand(vector: Parts, histories: list[Tensor], weights: Tensor) -> Parts:
    """The vector plus a combination of the first rows of a history."""
    used, pairs = weights.shape[-2], zip(histories, vector, strict=True)
    return [
        add_times(part.reshape(*H.shape[:-2], 1, -1), weights.mT.to(H.dtype), H[..., :used, :]).view(part.shape)
        for H, part in pairs
    ]
