"""What a solver returns, the record from which that is made, and a plot of it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .iterate import Array, to_device

# What a solver returns.

# In a batch, `reason` is the last of these that any problem has.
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


@dataclass(frozen=True, repr=False)
class Result:
    """What a solver returns. The tensors hold one value per problem of a batch.

    Attributes:
        point: the last accepted X, or a tuple if there are several unknowns.
        cost, gradient_norm, feasibility: f, ‖grad f‖ in the metric, and ‖XᵀAX − J‖_F there.
        converged: whether the gradient met the tolerance. Stopping is not converging.
        iterations, evaluations: steps taken, and calls of the cost. Hessian products are not counted.
        reason: why it stopped: "converged", "callback", "max_iter", "rounding_floor" (the dtype allows no more),
            "line_search_failed", "unbounded" or "not_finite". For a batch, the worst.
        reasons: the same for each problem, in row-major order.
        history: `cost`, `gradient_norm`, `step_size` and `seconds`, at the start and after each iteration.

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


# The one record of a solve. Every engine writes to it, and it makes the progress bar and the `Result`.


class Progress:
    """Its numbers are on the host, with one entry per problem of a batch. Inside `with`, it shows the bar if asked to.

    Attributes:
        rows: the cost, the gradient's norm and the step size, at the start and after each iteration.
        seconds: the time from its creation to each row.
        status: one of `REASONS` for each problem, or one for all.
        evaluations: the calls of the cost.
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

    def __enter__(self) -> Self:
        self._bar = tqdm(total=self.max_iter) if self._show else None
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    @property
    def iterations(self) -> int:
        return len(self.rows) - 1

    @property
    def reason(self) -> str:
        """The worst status."""
        return max(np.unique(self.status).tolist(), key=REASONS.index, default="converged")

    def record(self, cost: Array, gradient_norm: Array, step_size: Array) -> None:
        """The start, and after that an iteration."""
        self.rows.append((cost, gradient_norm, step_size))
        self.seconds.append(time.perf_counter() - self._began)
        if self._bar is not None and self.iterations:
            self._bar.set_postfix(cost=np.mean(cost), grad=np.max(gradient_norm), refresh=False)
            self._bar.update()

    def stack(self, items: Sequence["Progress"], batch: tuple[int, ...]) -> None:
        """Become the record of a batch whose problems were solved one after another.

        A problem that stopped early keeps its last cost and gradient, and takes steps of size zero.
        """
        length = max(len(item.rows) for item in items)
        padded = [item.rows + [(*item.rows[-1][:2], 0.0)] * (length - len(item.rows)) for item in items]
        self.rows = list(map(tuple, np.moveaxis(np.array(padded), 0, -1).reshape(length, 3, *batch)))
        self.seconds = [sum(item.seconds[min(row, item.iterations)] for item in items) for row in range(length)]
        self.status = np.array([item.status for item in items]).reshape(batch)
        self.evaluations = max(item.evaluations for item in items)

    def result(self, point: Any, cost: Tensor, feasibility: Tensor) -> Result:
        """The record so far, in the dtype and on the device of `cost`."""
        status = np.broadcast_to(self.status, cost.shape)
        costs, norms, step_sizes = to_device(np.array(self.rows).swapaxes(0, 1).copy(), cost)
        seconds = torch.tensor(self.seconds, dtype=torch.float64, device="cpu")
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


# Convergence plots.

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {"cost": "cost", "gradient_norm": "gradient norm", "seconds": "time (s)"}


def plot_history(results: Mapping[str, Result]) -> "Figure":
    """A matplotlib figure of cost, gradient norm and time against iterations.

    Args:
        results: a `Result` for each label of the legend. A batch gives one line per problem.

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
