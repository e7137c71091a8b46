"""LOBPCG on each problem of a batch, with a record of its steps."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm

from .._linalg.matrices import Matrix
from .lobpcg import Lobpcg, Step, block_size
from .pencil import Pencil, Solution
from .preconditioning import Default, Preconditioner


@dataclass
class Run:
    """An engine's answer and its course.

    Attributes:
        stop: why it ended; for a batch, a reason other than "converged" if any problem has one.
        evaluations: the products of M with a block.
        history: the cost, the gradient's norm and the step size at each iterate, of shape (3, iterates, *batch).
        seconds: the time from the start to each iterate.
    """

    solution: Solution
    stop: str = "converged"
    evaluations: int = 1
    history: Tensor | None = None
    seconds: list[float] = field(default_factory=list)


def preconditioner_for(pencil: Pencil, given: Matrix | None) -> Preconditioner:
    return Default(pencil, sum(block_size(pencil))) if given is None else Preconditioner(given)


def iterate(
    pencil: Pencil,
    given: Matrix | None,
    start: Tensor | None,
    max_iter: int,
    progress: bool = False,
    until_typed: bool = False,
) -> Run:
    """`given` is the user's preconditioner. The problems run one after another, and each stops on its own."""
    runs = []
    for index in itertools.product(*map(range, pencil.batch)):
        item = pencil.item(index)
        own = given and given.item(pencil.batch, index)
        block = None if start is None else start.expand(*pencil.batch, -1, -1)[index]
        runs.append(_run(Lobpcg(item, preconditioner_for(item, own), block), max_iter, progress, until_typed))
    return _stacked(runs, pencil.batch) if pencil.batch else runs[0]


def _run(lobpcg: Lobpcg, max_iter: int, progress: bool, until_typed: bool) -> Run:
    began, seconds = time.perf_counter(), []
    rows: list[tuple[float, float, float]] = []
    bar = tqdm(total=max_iter) if progress else None

    def report(step: Step) -> None:
        rows.append((step.cost, step.gradient_norm, float(bool(rows))))
        seconds.append(time.perf_counter() - began)
        if bar is not None and len(rows) > 1:
            bar.set_postfix(cost=step.cost, grad=step.gradient_norm, refresh=False)
            bar.update()

    try:
        solution, stop = lobpcg.run(max_iter, report, until_typed)
    finally:
        if bar is not None:
            bar.close()
    return Run(solution, stop, lobpcg.products, solution.X.real.new_tensor(rows).mT, seconds)


def _stacked(runs: list[Run], batch: tuple[int, ...]) -> Run:
    """A problem that stops early keeps its last cost and gradient, and takes steps of size zero."""

    def stack(part: Callable[[Solution], Tensor]) -> Tensor:
        return torch.stack([part(run.solution) for run in runs]).unflatten(0, batch)

    def solve(B: Tensor, values: Tensor) -> Tensor:
        items = zip(runs, B.flatten(0, -3), values.flatten(0, -3), strict=True)
        return torch.stack([run.solution.solve(*system) for run, *system in items]).unflatten(0, batch)

    def others() -> Tensor:
        rows = [run.solution.others()[0] for run in runs]
        return pad_sequence(rows, batch_first=True, padding_value=torch.inf)[:, None].unflatten(0, batch)

    solution = Solution(
        stack(lambda item: item.X),
        stack(lambda item: item.MX),
        stack(lambda item: item.AX),
        others,
        stack(lambda item: item.perturbation),
        solve,
        runs[0].solution.accuracy,
    )
    length = max(len(run.seconds) for run in runs)
    histories = []
    for run in runs:
        assert run.history is not None
        histories.append(pad(run.history, (0, length - len(run.seconds)), mode="replicate"))
        histories[-1][2, len(run.seconds) :] = 0
    seconds = [sum(run.seconds[min(row, len(run.seconds) - 1)] for run in runs) for row in range(length)]
    stop = next((run.stop for run in runs if run.stop != "converged"), "converged")
    history = torch.stack(histories, -1).unflatten(-1, batch)
    return Run(solution, stop, max(run.evaluations for run in runs), history, seconds)
