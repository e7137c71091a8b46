"""The one record on the way from an engine, through the check and the derivative, to the `Result`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._descent.result import Progress

Others = Callable[[], Tensor]

_UNCHECKED = torch.empty(0, device="cpu")


@dataclass(frozen=True)
class Solution:
    """The wanted eigenpairs of a pencil.

    Attributes:
        X, MX, AX: the vectors, at any scale until they are checked, and their products, computed afresh.
        others: gives estimates of the eigenvalues that were not asked for, as a row; inf where there is none.
        perturbation: the relative change in M that made a semidefinite or singular pencil definite, for each problem.
        solve: maps (B, λ) to the Y that is A-orthogonal to X and solves (M − λᵢA)yᵢ = bᵢ up to the span of AX.
        progress: the course of the iteration, and why it ended. The direct engine leaves it empty.
        accuracy: the relative distance within which `others` cannot be told from a wanted value, beyond rounding.
        least_pivot: of a factorisation of M − σA, relative to the size of its row.
        values, feasibility: the eigenvalues as a row, and ‖XᵀAX − J‖. The check adds them.
    """

    X: Tensor
    MX: Tensor
    AX: Tensor
    others: Others
    perturbation: Tensor
    solve: Callable[[Tensor, Tensor], Tensor]
    progress: Progress
    accuracy: float = 0.0
    least_pivot: float = 1.0
    values: Tensor = _UNCHECKED
    feasibility: Tensor = _UNCHECKED

    @property
    def is_iterated(self) -> bool:
        return bool(self.progress.rows)


def stacked(items: Sequence[Solution], batch: tuple[int, ...]) -> Solution:
    """The solution of a batch, from those of its problems."""

    def stack(parts: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(parts)).unflatten(0, batch)

    def solve(B: Tensor, values: Tensor) -> Tensor:
        systems = zip(items, B.flatten(0, -3), values.flatten(0, -3), strict=True)
        return stack([item.solve(*system) for item, *system in systems])

    def others() -> Tensor:
        rows = [item.others()[0] for item in items]
        return pad_sequence(rows, batch_first=True, padding_value=torch.inf)[:, None].unflatten(0, batch)

    parts = [(item.X, item.MX, item.AX, item.perturbation) for item in items]
    X, MX, AX, perturbation = map(stack, zip(*parts, strict=True))
    progress = Progress()
    progress.stack([item.progress for item in items], batch)
    return Solution(X, MX, AX, others, perturbation, solve, progress, items[0].accuracy)
