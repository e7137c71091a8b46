"""The record of a run."""

import torch
from torch import Tensor

_COLUMNS = ("cost", "gradient_norm", "step_size")


class History:
    """One table that grows by doubling.

    A small tensor kept from every iteration would split the freed n×k blocks around it, and the
    heap would grow by megabytes per iteration.
    """

    def __init__(self, cost: Tensor) -> None:
        self._table = cost.new_empty(64, len(_COLUMNS), *cost.shape)
        self._seconds: list[float] = []

    def __len__(self) -> int:
        return len(self._seconds)

    def append(self, cost: Tensor, gradient_norm: Tensor, step_size: Tensor, seconds: float) -> None:
        if len(self) == len(self._table):
            self._table = torch.cat([self._table, torch.empty_like(self._table)])
        torch.stack([cost, gradient_norm, step_size], out=self._table[len(self)])
        self._seconds.append(seconds)

    def columns(self) -> dict[str, Tensor]:
        columns = {name: self._table[: len(self), index].clone() for index, name in enumerate(_COLUMNS)}
        return {**columns, "seconds": torch.tensor(self._seconds, dtype=torch.float64, device="cpu")}
