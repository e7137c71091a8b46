"""`RiemannianBBGD`."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from .._manifold.parametrization import IndefiniteStiefel
from .._methods.barzilai_borwein import BarzilaiBorwein, quotient
from .._methods.iterate import Iterate, positive_or
from .base import Closure
from .searching import SearchingOptimizer

_CONSTANTS = ("beta", "delta", "alpha", "gamma_min", "gamma_max", "scale_invariant")


class RiemannianBBGD(SearchingOptimizer):
    """Riemannian gradient descent with Barzilai–Borwein step sizes: the paper's Algorithm 1.

    `step(closure)` runs `max_iter` iterations with the nonmonotone line search. `step()` takes one
    safeguarded step from `.grad`, with no line search and no host sync.

    Args:
        lr: γ₀, the first step size. Without a closure it is also the smallest.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        beta, delta, alpha, gamma_min, gamma_max: the paper's constants.
        scale_invariant: make the iterates independent of the units of A and of the loss.
        max_length: the longest step, relative to the parameter, on minibatches or without a closure.
        process_group: the ranks to average the closure's loss over. Under DDP it is found by itself.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        manifold: IndefiniteStiefel | None = None,
        max_iter: int = 1,
        beta: float = 1e-4,
        delta: float = 0.5,
        alpha: float = 0.85,
        gamma_min: float = 1e-15,
        gamma_max: float = 1e5,
        scale_invariant: bool = False,
        max_length: float = 0.1,
        process_group: Any = None,
    ) -> None:
        constants = dict(zip(_CONSTANTS, (beta, delta, alpha, gamma_min, gamma_max, scale_invariant), strict=True))
        defaults = {"lr": lr, "manifold": manifold, "max_iter": max_iter, "max_length": max_length, **constants}
        super().__init__(params, defaults, process_group)

    def _method(self, lr: float) -> BarzilaiBorwein:
        return BarzilaiBorwein(lr, **{name: self.param_groups[0][name] for name in _CONSTANTS})

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Returns the closure's first loss, as `torch.optim.LBFGS` does."""
        return self._step_without_closure() if closure is None else self._step_with_closure(closure)

    @torch.no_grad()
    def _step_without_closure(self) -> None:
        """Only the long quotient is used: on minibatches the short one halves the step every time."""
        slots, gradients, finite = self._gradients()
        if not slots:
            return
        method = self._method_for(slots)
        assert isinstance(method, BarzilaiBorwein)
        sites = [slot.site(self._state_of(slot)) for slot in slots]
        current = Iterate(sites, max(gradients, key=lambda G: G.element_size()).new_zeros(()), lambda: gradients, 0.0)
        direction, first = method.propose(current, finite)
        steepest, weights = method.steepest(current)[1], method.weights(current)
        states = [self._count_step(slot) for slot in slots]

        gamma = first
        if known := [index for index, state in enumerate(states) if "point" in state]:
            W = [sites[i].X - states[i]["point"] for i in known]
            Y = [(steepest[i] - states[i]["gradient"]) * (weights[i] if weights else 1) for i in known]
            last = states[known[0]]["gamma"]
            gamma = positive_or(quotient(current, W, Y, long=True), last).clamp(max=GROWTH * last)
            gamma = torch.where(finite, gamma.clamp(min=first).clamp(*method.limits), last)
            if not method.lr:
                gamma = torch.zeros_like(gamma)
        length = current.relative_inner(direction, direction).sqrt()
        t = torch.fmin(gamma, self.param_groups[0]["max_length"] / length)

        for slot, state, gradient, (site, parts) in zip(slots, states, steepest, current.by_site(direction), strict=True):
            for name, value in ("point", site.X), ("gradient", gradient), ("gamma", gamma):
                state[name] = torch.where(finite, value, state.get(name, value))
            slot.move(site, parts, t.to(site.X.dtype), finite, state["step"])


GROWTH = 2.0
