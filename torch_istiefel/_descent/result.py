"""The `Result` that a solver returns, the `Progress` that it is made from, and `plot_history`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .iterate import Array, to_device

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The statuses of a problem, from best to worst. In a batch, `reason` is the worst that any problem has.
REASONS = (
    "converged",
    "running",
    "callback",
    "max_iter",
    "rounding_floor",
    "line_search_failed",
    "unbounded",
    "not_finite",
)
# The entries of `Result.history` that `plot_history` draws, with the labels of their axes.
_PANELS = {"cost": "cost", "gradient_norm": "gradient norm", "seconds": "time (s)"}


@dataclass(frozen=True, repr=False)
class Result:
    """A solver's answer, the reason why it stopped, and the history of its iterations.

    A solver also returns one when it has failed, so check `converged`. The tensors hold one value per problem of a
    batch.

    Attributes:
        point: the last accepted X, or a tuple if there are several unknowns.
        cost: the cost f at `point`.
        gradient_norm: the norm of the Riemannian gradient there, in the manifold's metric.
        feasibility: the residual ‖XᵀAX − J‖ there, in the Frobenius norm. For several unknowns, the largest.
        converged: whether the gradient met the tolerance.
        iterations: the number of steps taken.
        evaluations: the number of calls of the cost. Hessian products are not counted.
        seconds: the time that the solve took.
        reason: why it stopped: "converged", "callback", "max_iter", "rounding_floor" (the dtype allows no more
            progress), "line_search_failed", "unbounded" or "not_finite". For a batch, the worst. While the solve goes
            on, a callback sees "running".
        reasons: the reason of each problem, in row-major order.
        history: a dict of tensors with the keys `cost`, `gradient_norm`, `step_size` and `seconds`. Row 0 is the start,
            and each iteration adds a row.

    Example:
        >>> result = ist.minimize(torch.sum, ist.IndefiniteStiefel([1, 2, 3], [1]), max_iter=1)
        >>> bool(result.converged), result.reason, len(result.history["cost"])
        (False, 'max_iter', 2)
    """

    point: Any
    cost: Tensor
    gradient_norm: Tensor
    feasibility: Tensor
    converged: Tensor
    iterations: int
    evaluations: int
    seconds: float
    reason: str
    reasons: tuple[str, ...]
    history: dict[str, Tensor]

    def __repr__(self) -> str:
        if self.cost.ndim:
            figures = f"converged={int(self.converged.sum())} of {self.cost.numel()}"
        else:
            figures = (
                f"cost={self.cost:.10g}, gradient_norm={self.gradient_norm:.2g}, feasibility={self.feasibility:.2g}"
            )
        return (
            f"Result(reason={self.reason!r}, {figures}, iterations={self.iterations}, "
            f"evaluations={self.evaluations}, seconds={self.seconds:.3g})"
        )


class Progress:
    """The record that every solver writes to. It draws the progress bar, and makes the `Result`.

    Its numbers are on the host, with one entry per problem of a batch. It is used like this::

        with Progress(max_iter, show=True) as progress:        # The bar is shown inside.
            progress.record(cost, gradient_norm, 0.0)          # The start.
            progress.record(cost, gradient_norm, step_size)    # Each iteration.
        progress.status = "converged"
        result = progress.result(X, final_cost, feasibility)

    Attributes:
        rows: the cost, the gradient's norm and the step size, at the start and after each iteration.
        seconds: the time from the record's creation to each row.
        status: one of `REASONS` for each problem, or one for all. The solver sets it.
        evaluations: the number of calls of the cost. The solver sets it.
    """

    def __init__(self, max_iter: int = 0, show: bool = False) -> None:
        if max_iter < 0:
            raise ValueError(f"max_iter must not be negative, not {max_iter}.")
        self.max_iter, self._show = max_iter, show
        self.rows: list[tuple[Array, Array, Array]] = []
        self.seconds: list[float] = []
        self.status: Array = "running"
        self.evaluations = 0
        self._began = time.perf_counter()
        self._bar: tqdm | None = None
        self._tables: list[Tensor] = []  # Copies of the first `_copied` rows and seconds, with room to grow.
        self._copied = 0

    def __enter__(self) -> Self:
        self._bar = tqdm(total=self.max_iter) if self._show else None
        return self

    def __exit__(self, *exception: object) -> None:
        self._tables, self._copied = [], 0  # The final result shares no memory with those of a callback.
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    @property
    def iterations(self) -> int:
        return len(self.rows) - 1

    @property
    def reason(self) -> str:
        """Return the worst status of any problem."""
        return max(np.unique(self.status).tolist(), key=REASONS.index, default="converged")

    def record(self, cost: Array, gradient_norm: Array, step_size: Array) -> None:
        """Add a row, and advance the bar. The first row is the start, and each later one an iteration."""
        self.rows.append((cost, gradient_norm, step_size))
        self.seconds.append(time.perf_counter() - self._began)
        if self._bar is not None and self.iterations:
            self._bar.set_postfix(cost=np.mean(cost), grad=np.max(gradient_norm), refresh=False)
            self._bar.update()

    def stack(self, items: Sequence["Progress"], batch: tuple[int, ...]) -> None:
        """Fill this record from `items`, the records of problems that were solved one after another.

        `batch` is the shape that they form. A problem that stopped early keeps its last cost and gradient, and takes
        steps of size zero.
        """
        length = max(len(item.rows) for item in items)
        padded = [item.rows + [(*item.rows[-1][:2], 0.0)] * (length - len(item.rows)) for item in items]
        self.rows = list(map(tuple, np.moveaxis(np.array(padded), 0, -1).reshape(length, 3, *batch)))
        self.seconds = [sum(item.seconds[min(row, item.iterations)] for item in items) for row in range(length)]
        self.status = np.array([item.status for item in items]).reshape(batch)
        self.evaluations = max(item.evaluations for item in items)

    def result(self, point: Any, cost: Tensor, feasibility: Tensor) -> Result:
        """Return the record so far as a `Result`, in the dtype and on the device of `cost`.

        The history's `seconds` stay in float64 on the CPU.
        """
        status = np.broadcast_to(self.status, cost.shape)
        (costs, norms, step_sizes), seconds = self._history(cost)
        return Result(
            point=point,
            cost=cost,
            gradient_norm=norms[-1].clone(),
            feasibility=feasibility,
            converged=to_device(status == "converged", cost, torch.bool),
            iterations=self.iterations,
            evaluations=self.evaluations,
            seconds=time.perf_counter() - self._began,
            reason=self.reason,
            reasons=tuple(status.flatten().tolist()),
            history={"cost": costs, "gradient_norm": norms, "step_size": step_sizes, "seconds": seconds},
        )

    def _history(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows and the seconds as tensors. Only new rows are copied, so each callback takes equally long."""
        first, end = self._copied, len(self.rows)
        rows = to_device(np.array(self.rows[first:]).reshape(end - first, 3, *like.shape).swapaxes(0, 1).copy(), like)
        new = [rows, torch.tensor([self.seconds[first:]], dtype=torch.float64, device="cpu")]
        if not first:
            self._tables = new
        for index, table in enumerate(self._tables if first else ()):
            while table.shape[1] < end:
                table = self._tables[index] = torch.cat([table, table], 1)
            table[:, first:end] = new[index]
        self._copied = end
        return self._tables[0][:, :end], self._tables[1][0, :end]


def plot_history(results: Mapping[str, Result]) -> "Figure":
    """Plot the cost, the gradient's norm and the time of several solves against their iterations.

    It needs matplotlib, which the extra `plot` installs.

    Args:
        results: a `Result` for each label of the legend. A batch gives one line per problem.

    Returns:
        A matplotlib figure with three panels.

    Example:
        >>> result = ist.minimize(torch.sum, ist.IndefiniteStiefel([1, 2, 3], [1]))
        >>> figure = ist.plot_history({"default": result})
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['cost', 'gradient norm', 'time (s)']
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib: install it, or this package's extra 'plot'.") from error
    if not isinstance(results, Mapping) or not results:
        raise TypeError("plot_history takes a dict of results by label, such as {'L-BFGS': result}.")
    figure, panels = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
        series = {label: result.history[name].cpu() for label, result in results.items()}
        for index, (label, values) in enumerate(series.items()):
            lines = axes.plot(values.reshape(len(values), -1).numpy(), color=f"C{index}", linewidth=1.2)
            lines[0].set_label(label)
        low, high = min(values.min() for values in series.values()), max(values.max() for values in series.values())
        logarithmic = name != "seconds" and 0 <= 20 * low < high
        axes.set(xlabel="iteration", ylabel=title, yscale="log" if logarithmic else "linear")
        axes.grid(alpha=0.3)
    panels[0].legend()
    return figure
