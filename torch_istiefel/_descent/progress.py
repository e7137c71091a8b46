"""The one record of a solve. Every engine writes to it, and it makes the progress bar and the `Result`."""

import time
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .host import Array, send
from .result import REASONS, Result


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
        costs, norms, step_sizes = send(np.array(self.rows).swapaxes(0, 1).copy(), cost)
        seconds = torch.tensor(self.seconds, dtype=torch.float64, device="cpu")
        return Result(
            point=point,
            cost=cost,
            gradient_norm=norms[-1].clone(),
            feasibility=feasibility,
            converged=send(status == "converged", cost, torch.bool),
            iterations=self.iterations,
            evaluations=self.evaluations,
            seconds=time.perf_counter() - self._began,
            reason=self.reason,
            reasons=tuple(status.flatten().tolist()),
            history={"cost": costs, "gradient_norm": norms, "step_size": step_sizes, "seconds": seconds},
        )
