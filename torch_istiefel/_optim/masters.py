"""What `riemannian` adds to another optimizer's state: master copies, and its groups' manifolds.

Half precision would round a small step away. So during a step, a weight's master, which is its copy in single
precision, replaces it among the optimizer's parameters. The optimizer's own state for it is then in single precision
too.

Giving the parameter itself the master's `.data` would reach any list of parameters that the optimizer keeps. But a
change of dtype drops the parameter's gradient hooks, and DDP with them.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._linalg.tensors import in_working_dtype, working_dtype
from .._weights import registry
from .._weights.shards import is_sharded
from .._weights.stamps import stamp
from .base import copy_to, saved_states, without_manifolds
from .bucket import State, WeightBucket
from .nesting import parameters_of

_ORIGINALS = "single_precision"  # The key of a saved group under which `_with_originals` leaves its note.


class Masters:
    """The masters of one optimizer, which are swapped in and out of its parameter groups.

    Between steps, each master is in its parameter's state, under "master". `Hooks` calls `install` once, and then does
    this in each step:

        states = masters.of(optimizer)  # The buckets find their masters here, or make new ones.
        masters.swap_in(optimizer, buckets)
        ...  # The optimizer steps. Its closure, if any, runs under `masters.paused(optimizer)`.
        masters.swap_back(optimizer)
    """

    def __init__(self) -> None:
        self._pairs: list[tuple[Tensor, Tensor]] = []  # The parameters of this step, and their master copies.
        # The masters' stamps when they were swapped in. A write changes a tensor's stamp.
        self._stamps: list[Hashable] = []
        self._can_swap: bool | None = None  # The answer of the function `_can_swap`, once a step has had masters.
        self._loaded: Any = None  # During a load: the state dict, and the parameter groups from before it.
        self._generation = registry.generation
        self._layers: set[int] = set()  # The ids of the layers' parameters that have had a master.

    def of(self, optimizer: Optimizer) -> dict[Tensor, State]:
        """Return a new dict {"master": master} for each parameter that has a master.

        A parameter whose layer has lost its constraint first loses its master, and its state returns to its own dtype.
        """
        if self._generation != registry.generation:
            self._generation = registry.generation
            for P, state in _states_with_master(optimizer):
                if id(P) in self._layers and registry.weight_of(P) is None:  # Its constraint has been removed.
                    dtype = state.pop("master").dtype
                    state.update(
                        {
                            key: value.to(P.dtype)
                            for key, value in state.items()
                            if _has_dtype(value, dtype) and value.ndim
                        }
                    )
        return {P: {"master": in_working_dtype(state["master"])} for P, state in _states_with_master(optimizer)}

    def swap_in(self, optimizer: Any, buckets: Sequence[WeightBucket]) -> None:
        """Give the optimizer the buckets' masters in place of their parameters, with their state and gradients.

        If the optimizer does not allow that (see `_can_swap`), the masters are only taken out of its state.
        """
        with_masters = [bucket for bucket in buckets if bucket.sources is not bucket.parameters]
        pairs = [pair for bucket in with_masters for pair in zip(bucket.parameters, bucket.sources, strict=True)]
        if not pairs:
            return
        if self._can_swap is None:
            self._can_swap = _can_swap(optimizer)
            optimizer.zero_grad = partial(self._zero_grad, optimizer.zero_grad)
        self._pairs, self._stamps = pairs, [stamp(master) for _, master in pairs]
        for P, master in pairs:
            state = optimizer.state.get(P, {})
            # The state has the parameter's dtype if it was made, or loaded, before the optimizer was wrapped.
            if state.pop("master", None) is not master and self._can_swap:
                state.update(
                    {key: in_working_dtype(value) for key, value in state.items() if _has_dtype(value, P.dtype)}
                )
            if id(P) not in self._layers and registry.weight_of(P) is not None:
                self._layers.add(id(P))
            if state and self._can_swap:
                optimizer.state[master] = state
            if self._can_swap or not state:
                optimizer.state.pop(P, None)
            if master.grad is None and P.grad is not None:
                master.grad = in_working_dtype(P.grad)
        if self._can_swap:
            _replace_parameters(optimizer, {id(P): master for P, master in pairs})

    def swap_back(self, optimizer: Optimizer) -> None:
        """Undo `swap_in`, and store each master in its parameter's state. It does nothing if none is swapped in.

        It can be run again if it, or `swap_in`, was interrupted.
        """
        for P, master in self._pairs:
            state = optimizer.state.get(master) or optimizer.state.get(P, {})
            state["master"], optimizer.state[P], master.grad = master, state, None
            optimizer.state.pop(master, None)
        _replace_parameters(optimizer, {id(master): P for P, master in self._pairs})
        self._pairs = []

    @contextmanager
    def paused(self, optimizer: Optimizer) -> Iterator[None]:
        """Swap back for a call of the closure. The caller swaps in again afterwards.

        If the optimizer has already moved a master, its parameter has that value during the call, so that the model
        sees it.
        """
        pairs = zip(self._pairs, self._stamps, strict=False)
        moved = [(P, P.detach().clone(), master) for (P, master), before in pairs if stamp(master) != before]
        self.swap_back(optimizer)
        with torch.no_grad():
            for P, _, master in moved:
                P.copy_(master)
        try:
            yield
        finally:
            with torch.no_grad():
                for P, original, _ in moved:
                    P.copy_(original)

    def _zero_grad(self, zero_grad: Any, *arguments: Any, **keywords: Any) -> None:
        """Call the optimizer's `zero_grad`, and also clear the gradients of the parameters that are swapped out.

        They are swapped out within a step, and after a step that has raised.
        """
        for P, _ in self._pairs:
            P.grad = None
        zero_grad(*arguments, **keywords)

    def install(self, optimizer: Optimizer) -> list[RemovableHandle]:
        """Register the hooks that carry masters and manifolds through saving and loading, and return their handles."""
        return [
            optimizer.register_state_dict_pre_hook(self.swap_back),
            optimizer.register_state_dict_post_hook(lambda _, saved: _with_originals(without_manifolds(saved))),
            optimizer.register_load_state_dict_pre_hook(self._before_load),
            optimizer.register_load_state_dict_post_hook(self._after_load, prepend=True),
        ]

    def _before_load(self, optimizer: Optimizer, saved: dict[str, Any]) -> None:
        self.swap_back(optimizer)
        self._loaded = saved, optimizer.param_groups

    def _after_load(self, optimizer: Optimizer) -> None:
        """Restore the single-precision state and the groups' manifolds after a load.

        torch has cast all state to its parameter's dtype, and replaced the groups.
        """
        (saved, before), self._loaded = self._loaded, None
        for P, state in saved_states(optimizer, saved):
            if "master" in state and working_dtype(P.dtype) is not P.dtype:
                optimizer.state[P] = copy_to(P.device, state)
            elif "master" in state:
                optimizer.state[P].pop("master")
        for group, old in zip(optimizer.param_groups, before, strict=True):
            group.pop("manifold", None)
            group.pop(_ORIGINALS, None)
            if "manifold" in old:
                group["manifold"] = old["manifold"]


def _with_originals(saved: dict[str, Any]) -> dict[str, Any]:
    """Give each group of a state dict a second reference to the states that have a master, and return the dict.

    An optimizer that is not wrapped yet rounds all state that it loads, but keeps its groups as they are. The reference
    is an attribute of an empty dict, like torch's `_metadata`, so it adds no key to a distributed checkpoint.
    """
    for group in saved["param_groups"]:
        states = [saved["state"].get(key, {}) for key in group["params"]]
        states = [dict(own) if "master" in own and not is_sharded(own["master"]) else {} for own in states]
        if any(states):
            group[_ORIGINALS] = OrderedDict()
            group[_ORIGINALS].states = states
    return saved


def undo_rounding(optimizer: Optimizer, is_wanted: bool) -> None:
    """Remove what `_with_originals` has left in loaded groups. If it `is_wanted`, first restore the state from it."""
    for group in optimizer.param_groups:
        originals = getattr(group.pop(_ORIGINALS, None), "states", ())
        for P, original in zip(group["params"], originals if is_wanted else (), strict=False):
            state = optimizer.state.get(P, {}) if working_dtype(P.dtype) is not P.dtype else {}
            for key, value in copy_to(P.device, original).items():
                if _has_dtype(state.get(key), P.dtype) and torch.equal(state[key].to(P.device), value.to(P.dtype)):
                    state[key] = value


def _states_with_master(optimizer: Optimizer) -> list[tuple[Tensor, State]]:
    """Return each parameter that has a master, with its state.

    Some optimizers also keep entries that belong to no parameter, and need not be dicts.
    """
    return [(P, state) for P, state in optimizer.state.items() if isinstance(state, dict) and "master" in state]


def _has_dtype(value: Any, dtype: torch.dtype) -> bool:
    return isinstance(value, Tensor) and value.dtype is dtype


def _can_swap(optimizer: Optimizer) -> bool:
    """Return whether masters can replace the optimizer's parameters during a step.

    They can if it knows its parameters only through its groups, and only in `step`. Nor may it differentiate their
    gradients, which lead back to the parameters. Any other optimizer keeps working on the parameters themselves, in
    their precision, and the masters follow its changes.
    """
    parameters = {id(P): P for P in parameters_of(optimizer)}
    if any(P.grad is not None and P.grad.requires_grad for P in parameters.values()):
        return False
    containers = [
        value for name, value in vars(optimizer).items() if name != "state" and isinstance(value, dict | list | tuple)
    ]
    is_listed = any(
        id(item) in parameters or (type(item) is int and item in parameters)
        for container in containers
        for item in container
    )
    return not (is_listed or callable(getattr(optimizer, "eval", None)))  # A schedule-free `eval` moves them.


def _replace_parameters(optimizer: Optimizer, others: dict[int, Tensor]) -> None:
    """Replace, in the optimizer's groups, each parameter whose id is a key of `others` by that key's tensor."""
    for group in optimizer.param_groups if others else ():
        group["params"][:] = [others.get(id(P), P) for P in group["params"]]
