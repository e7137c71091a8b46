"""The step with a closure: one of `_methods`, run on all parameters together."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._manifold import registry
from .._methods.iterate import Iterate
from .._methods.method import Method
from .base import Closure, RiemannianOptimizer, map_tensors
from .closure import ClosureObjective
from .slot import Slot

_PER_GROUP = {"lr", "manifold", "differentiable"}  # torch adds the last to the defaults of a loaded optimizer.
_SAME = 1e-6  # Two values of one objective differ by less, even with nondeterministic kernels.


class SearchingOptimizer(RiemannianOptimizer):
    """The method's memory is the entry "method" in the first parameter's state, as in `torch.optim.LBFGS`."""

    process_group: Any = None

    def __init__(self, params: ParamsT, defaults: dict[str, Any], process_group: Any) -> None:
        super().__init__(params, defaults)
        self.process_group = process_group

    def _method(self, lr: float) -> Method:
        raise NotImplementedError

    def _unfinished(self, start: Iterate | None, current: Iterate) -> Tensor | None:
        """Whether to go on from `current`, for an optimizer with tolerances."""
        return None

    def _check_group(self, group: dict[str, Any]) -> None:
        first = self.param_groups[0]
        if differing := [name for name in self.defaults if name not in _PER_GROUP and group[name] != first[name]]:
            raise ValueError(f"All groups share one line search, so they cannot differ in {differing}.")
        if group["max_iter"] < 1:
            raise ValueError(f"max_iter must be at least 1, not {group['max_iter']}.")
        super()._check_group(group)
        self._method(group["lr"])

    def _method_for(self, slots: list[Slot]) -> Method:
        rates = [float(slot.group["lr"]) for slot in slots]
        method = self._method(max(rates))
        if min(rates) < max(rates):
            method.rates = [rate / max(rates) for rate in rates]
        return method

    @torch.no_grad()
    def _step_with_closure(self, closure: Closure) -> Any:
        slots = self._slots(lambda p: p.requires_grad)
        process_group = self.process_group or registry.process_group([slot.parameter for slot in slots])
        objective = ClosureObjective(closure, slots, process_group)
        try:
            sites = {}
            for slot in slots:
                slot.rebase()
                sites[slot] = site = slot.site(self._state_of(slot))
                site.X = site.X.clone(memory_format=torch.contiguous_format)
                slot.write(site.X)
                slot.pin(True)
            loss = objective.run()
            objective.slots = [slot for slot in slots if slot.parameter.grad is not None and slot.group["lr"] > 0]
            if objective.slots:
                self._iterate(objective, objective.iterate([sites[slot] for slot in objective.slots], loss))
            return loss
        finally:
            for slot in slots:
                slot.pin(False)
            torch.clear_autocast_cache()

    def _iterate(self, objective: ClosureObjective, current: Iterate) -> None:
        options, slots = self.param_groups[0], objective.slots
        method = self._method_for(slots)
        # The memory belongs to these parameters at this precision; others start afresh.
        moving = {id(slot.parameter) for slot in slots}
        everything = [p for group in self.param_groups for p in group["params"]]
        layout = [p.element_size() * (id(p) in moving) for p in everything]
        memory = self.state.get(everything[0], {}).get("method", {})
        if memory.get("layout") == layout:
            method.state = map_tensors(lambda tensor: tensor.to(current.cost.device), memory)

        # A closure that gives other values at the last accepted point is another minibatch.
        first_step = "values" not in method.state
        values = _values(current)
        changed = ((values - method.state.get("values", values)).abs() > _SAME * values.abs()).any()
        method.resume(current, changed)
        max_length = torch.where(changed, options["max_length"], torch.full_like(current.cost, torch.inf))
        finite, unfinished = current.cost.isfinite(), self._unfinished(None, current)
        active = finite if unfinished is None else finite & unfinished

        def watch(start: Iterate, trial: Iterate) -> list[Tensor]:
            unfinished = self._unfinished(start, trial)
            return [finite, changed, active, finite if unfinished is None else unfinished]

        for _ in range(options["max_iter"]):
            try:
                outcome = method.advance(objective, current, active, max_length, partial(watch, current))
                current = outcome.iterate
            finally:
                objective.write(current.sites)
            was_finite, has_changed, was_active, go_on = outcome.watched
            if not was_finite:
                raise ValueError("The loss or its gradient is NaN or inf at the current parameters; no step was taken.")
            if not outcome.any_accepted:
                for slot in slots:
                    slot.check()
                if was_active:  # The memory led nowhere.
                    self.state.get(everything[0], {}).pop("method", None)
                return
            method.state["changing"] = has_changed
            if has_changed or first_step:  # The next closure will not do for this step's secant pair.
                method.catch_up(current)
            for slot in slots:
                self._count_step(slot)
            self.state[everything[0]]["method"] = {**method.state, "layout": layout, "values": _values(current)}
            if not go_on or objective.evaluations >= options.get("max_eval", torch.inf):
                return


def _values(current: Iterate) -> Tensor:
    """Two numbers that tell objectives apart, even where a half-precision loss repeats itself."""
    return torch.stack([current.cost, current.scale])
