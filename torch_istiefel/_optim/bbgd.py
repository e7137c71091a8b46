"""`RiemannianBBGD`."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from .._manifold.parametrization import IndefiniteStiefel
from .._methods.iterate import Iterate
from .._methods.minibatch import MinibatchBarzilaiBorwein
from .base import Closure
from .searching import SearchingOptimizer
from .slot import POLE_FREE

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

    def _method(self, lr: float) -> MinibatchBarzilaiBorwein:
        return MinibatchBarzilaiBorwein(lr, **{name: self.param_groups[0][name] for name in _CONSTANTS})

    def step(self, closure: Closure | None = None) -> Any:
        """Returns the closure's first loss, as `torch.optim.LBFGS` does."""
        return self._step_without_closure() if closure is None else self._step_with_closure(closure)

    @torch.no_grad()
    def _step_without_closure(self) -> None:
        slots, gradients, finite = self._gradients(lambda slot: slot.group["lr"] > 0)
        if not slots:
            return
        method = self._method_for(slots)
        assert isinstance(method, MinibatchBarzilaiBorwein)
        method.steady = len(slots) > 1
        sites = [slot.site(self._state_of(slot)) for slot in slots]
        no_cost = max(gradients, key=lambda G: G.element_size()).new_zeros(())
        current = Iterate(sites, no_cost, lambda: gradients, 0.0)
        direction, gamma = method.propose(current, finite)
        steepest = method.steepest(current)[1]
        states = [self._count_step(slot) for slot in slots]
        if known := [index for index, state in enumerate(states) if "point" in state]:
            W = [sites[i].X - states[i]["point"] for i in known]
            Y = [(steepest[i] - states[i]["gradient"]) * (method.weights[i] if method.weights else 1) for i in known]
            gamma = method.unchecked_step(current, W, Y, states[known[0]]["gamma"], gamma)
        t = torch.fmin(gamma, current.step_of_length(direction, self.param_groups[0]["max_length"]))
        for slot, state, gradient, (site, parts) in zip(
            slots, states, steepest, current.by_site(direction), strict=True
        ):
            for name, value in ("point", site.X), ("gradient", gradient), ("gamma", gamma):
                state[name] = torch.where(finite, value, state.get(name, value))
            slot.move(site, parts, t.to(site.X.dtype), finite, state["step"], POLE_FREE)
