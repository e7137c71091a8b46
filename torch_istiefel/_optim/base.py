"""What all the Riemannian optimizers share: checks of their options, and their state dicts.

The functions on state dicts also serve `masters.py`, for an optimizer that `riemannian` has wrapped.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._weights.shards import is_sharded
from .bucket import Bucket
from .monitor import Monitor
from .plan import Group, Planner, map_tensors

VERSION = 4  # The format of an optimizer's state dict.
IS_LEGACY = "in_parts"  # The key that marks loaded state of formats 1 to 3, until `migrations.py` converts it.
_NEW_OPTIONS = {"capturable": False}  # The options that format 1 lacks, with their defaults.
_NOT_OPTIONS = ("manifold", "format_version", "differentiable")  # torch adds the last to a loaded optimizer.

Closure = Callable[[], Any]


class RiemannianOptimizer(torch.optim.Optimizer):
    """A base class that gives an optimizer a `Planner`, a `Monitor` and a versioned state dict.

    A subclass supplies `step`, which has this outline:

        buckets = self._buckets(has_gradient)
        for bucket in buckets:
            bucket.start()
            ...  # Move the bucket's parameters.
            bucket.finish()
        self._monitor.after_step(self.param_groups, buckets)

    It may extend `_check_group`, which is called for each new parameter group, and `_clear_caches`, which is called
    when the optimizer is made, copied or loaded. `SteppingOptimizer` and `SearchingOptimizer` are the two kinds of
    step.
    """

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._clear_caches()
        super().__init__(params, {**defaults, "format_version": VERSION})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.defaults["format_version"] < VERSION:  # It is a pickle of an earlier release.
            self.defaults = (_NEW_OPTIONS if "betas" in self.defaults else {}) | self.defaults
            self.defaults["format_version"] = VERSION
            for group in self.param_groups:
                group.update(self._upgraded_group(group))
            self.state.update({P: _upgraded_state(own, is_old=True) for P, own in self.state.items()})
        self._clear_caches()

    def _clear_caches(self) -> None:
        """Drop what is derived from the state, and make the planner and the monitor if there are none yet.

        torch also calls `__setstate__` to load a state dict, and then both exist already.
        """
        if not hasattr(self, "_planner"):
            # Read by `registry`: this step reports its writes to all constrained weights.
            self._riemannian_weights = "all"
            self._monitor = Monitor()
            self._planner = Planner(self._monitor)
        self._planner.forget()

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _check_group(self, group: Group) -> None:
        """Raise if a new group has an invalid option, or a parameter that does not fit its manifold."""
        if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
            raise ValueError(f"A tensor lr must have one element, not shape {tuple(group['lr'].shape)}.")
        for name in ("lr", "eps", "momentum", "weight_decay", "tolerance_grad", "tolerance_change"):
            if name in group and not 0 <= group[name] < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {group[name]}.")
        check_max_length(group["max_length"])
        self._planner.check(group)

    def _buckets(self, include: Callable[[Tensor, Group], bool], states: Any = None, **options: bool) -> list[Bucket]:
        """Return the buckets for a step, as `Planner.buckets` does. Groups with equal options count as one.

        `states` is used in place of `self.state`, if it is given.
        """
        is_alone = len(self.param_groups) == 1
        groups = [(None if is_alone else self._options_key(group), group) for group in self.param_groups]
        return self._planner.buckets(groups, self.state if states is None else states, include, **options)

    def _options_key(self, group: Group) -> Hashable:
        """Return a key that is equal for groups with equal options."""
        values = [group[name] for name in self.defaults if name not in _NOT_OPTIONS]
        return tuple(tuple(value) if isinstance(value, list) else value for value in values)

    def state_dict(self) -> dict[str, Any]:
        """Return the optimizer's state, which holds only tensors and plain Python values.

        A group's manifold is not saved: the entry `manifold` says only whether there is one.
        """
        return without_manifolds(super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state dict that this release, or any earlier one, has saved.

        The groups keep the manifolds that they have. Unlike in torch, the state is not cast to its parameter's dtype,
        so the float32 state of a half-precision weight keeps its digits.
        """
        loaded: dict[str, Any] = {}

        def prepare(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            groups = [self._upgraded_group(saved) for saved in given["param_groups"]]
            loaded.update(given, manifolds=[group["manifold"] for group in self.param_groups])
            return {"state": {}, "param_groups": groups}  # torch would cast the state to the parameters' dtype.

        def complete(_: Any) -> None:
            for group, manifold in zip(self.param_groups, loaded["manifolds"], strict=True):
                group["manifold"] = manifold
            is_old = any(group.get("format_version", VERSION) < 4 for group in loaded["param_groups"])
            for parameter, saved in saved_states(self, loaded):
                self.state[parameter] = _upgraded_state(copy_to(parameter.device, saved), is_old)

        # `prepare` runs after the user's hooks and `complete` before them, so that those work as they do in torch.
        with self.register_load_state_dict_pre_hook(prepare), self.register_load_state_dict_post_hook(complete, True):
            super().load_state_dict(state_dict)

    def _upgraded_group(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return a saved group in the current format. Raise if it has an unknown format or lacks an option."""
        if (version := saved.get("format_version", VERSION)) not in range(1, VERSION + 1):
            raise ValueError(f"The state dict has format version {version}; this release reads up to {VERSION}.")
        new = {name: value for name, value in _NEW_OPTIONS.items() if name in self.defaults}
        group = {**new, **saved, "format_version": VERSION}
        if missing := set(self.defaults) - set(group) - set(_NOT_OPTIONS):
            raise ValueError(f"This is not a state dict of {type(self).__name__}: it lacks {sorted(missing)}.")
        return group


def _upgraded_state(state: dict[str, Any], is_old: bool) -> dict[str, Any]:
    """Return a parameter's saved state without the entry that only format 1 had, and marked if it `is_old`."""
    state = {name: value for name, value in state.items() if name != "element_size"}
    return state | ({IS_LEGACY: True} if is_old else {})


def check_max_length(max_length: float) -> None:
    if not max_length > 0:
        raise ValueError(f"max_length must be positive, not {max_length}.")


def has_gradient(parameter: Tensor, group: Group) -> bool:
    return parameter.grad is not None


def count_step(bucket: Bucket) -> None:
    """Add one to the `step` of each parameter of the bucket."""
    for state in bucket.states:
        state["step"] = state.get("step", 0) + 1


def without_manifolds(saved: dict[str, Any]) -> dict[str, Any]:
    """Replace each group's manifold in a state dict by whether there is one, and return that same dict."""
    for group in saved["param_groups"]:
        if "manifold" in group:
            group["manifold"] = group["manifold"] is not None
    return saved


def saved_states(optimizer: torch.optim.Optimizer, saved: dict[str, Any]) -> Iterator[tuple[Tensor, dict[str, Any]]]:
    """Yield each parameter that a state dict has an entry for, with that entry."""
    # `torch.distributed.checkpoint` turns these keys into strings, but not those in the groups.
    states = {str(key): state for key, state in saved["state"].items()}
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for parameter, key in zip(group["params"], saved_group["params"], strict=True):
            if str(key) in states:
                yield parameter, states[str(key)]


def copy_to(device: torch.device, state: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a parameter's state on a device. Sharded tensors are copied where they are."""
    return map_tensors(lambda tensor: tensor.clone() if is_sharded(tensor) else tensor.to(device, copy=True), state)
