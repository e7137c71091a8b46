"""`RiemannianLBFGS`."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._manifold.parametrization import IndefiniteStiefel
from .._methods.iterate import Iterate
from .._methods.lbfgs import LBFGS
from .base import Closure
from .searching import SearchingOptimizer


class RiemannianLBFGS(SearchingOptimizer):
    """L-BFGS for free and constrained parameters together, with the arguments of `torch.optim.LBFGS`.

    It always searches: `line_search_fn=None` backtracks, and "strong_wolfe" also asks for a flatter
    slope. `max_eval` is checked between iterations. For `manifold`, `max_length` and
    `process_group`, see `RiemannianBBGD`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        manifold: IndefiniteStiefel | None = None,
        max_length: float = 0.1,
        process_group: Any = None,
    ) -> None:
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(f"line_search_fn must be None or 'strong_wolfe', not {line_search_fn!r}.")
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": torch.inf if max_eval is None else max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "strong_wolfe": line_search_fn is not None,
            "manifold": manifold,
            "max_length": max_length,
        }
        super().__init__(params, defaults, process_group)

    def _method(self, lr: float) -> LBFGS:
        options = self.param_groups[0]
        return LBFGS(lr, history_size=options["history_size"], curvature=0.9 if options["strong_wolfe"] else None)

    def _unfinished(self, start: Iterate | None, current: Iterate) -> Tensor:
        options = self.param_groups[0]
        largest = reduce(torch.maximum, [part.abs().max() for part in current.covector if part.numel()])
        steep = largest > options["tolerance_grad"]
        return steep if start is None else steep & ((current.cost - start.cost).abs() >= options["tolerance_change"])

    def step(self, closure: Closure | None = None) -> Any:
        """Returns the closure's first loss."""
        if closure is None:
            raise TypeError("RiemannianLBFGS.step needs a closure that computes the loss and its gradient.")
        return self._step_with_closure(closure)
