"""What all the optimizers share: parameter groups, their planner and monitor, and state dicts."""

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

VERSION = 4  # Of an optimizer's state dict.
IS_LEGACY = "in_parts"  # Marks loaded state of an earlier version, until `format_3` has converted it.
_NEW_OPTIONS = {"capturable": False}  # Since format 1.
_NOT_OPTIONS = ("manifold", "format_version", "differentiable")  # torch adds the last to a loaded optimizer.

Closure = Callable[[], Any]


class RiemannianOptimizer(torch.optim.Optimizer):
    """A step plans the blocks, moves each of them, and finishes."""

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._clear_caches()
        super().__init__(params, {**defaults, "format_version": VERSION})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._clear_caches()

    def _clear_caches(self) -> None:
        """Drop what is derived from the state. torch also calls `__setstate__` to load a state dict."""
        if not hasattr(self, "_planner"):
            self._riemannian_weights = "all"  # The constrained weights that its step reports to.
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
        if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
            raise ValueError(f"A tensor lr must have one element, not shape {tuple(group['lr'].shape)}.")
        for name in ("lr", "eps", "momentum", "weight_decay", "tolerance_grad", "tolerance_change"):
            if name in group and not 0 <= group[name] < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {group[name]}.")
        check_max_length(group["max_length"])
        self._planner.check(group)

    def _buckets(self, include: Callable[[Tensor, Group], bool], states: Any = None, **options: bool) -> list[Bucket]:
        """See `Planner.buckets`. Groups with equal options count as one."""
        is_alone = len(self.param_groups) == 1
        groups = [(None if is_alone else self._options_key(group), group) for group in self.param_groups]
        return self._planner.buckets(groups, self.state if states is None else states, include, **options)

    def _options_key(self, group: Group) -> Hashable:
        values = [group[name] for name in self.defaults if name not in _NOT_OPTIONS]
        return tuple(tuple(value) if isinstance(value, list) else value for value in values)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers only. Of a group's manifold it says just whether there is one."""
        return without_manifolds(super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Reads every released format. It keeps the live manifolds, and the dtypes of the saved state."""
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
                state = {name: value for name, value in saved.items() if name != "element_size"}
                self.state[parameter] = copy_to(parameter.device, state) | ({IS_LEGACY: True} if is_old else {})

        # Inside the user's hooks, so that those work as they do in torch.
        with self.register_load_state_dict_pre_hook(prepare), self.register_load_state_dict_post_hook(complete, True):
            super().load_state_dict(state_dict)

    def _upgraded_group(self, saved: dict[str, Any]) -> dict[str, Any]:
        if (version := saved.get("format_version", VERSION)) not in range(1, VERSION + 1):
            raise ValueError(f"The state dict has format version {version}; this release reads up to {VERSION}.")
        new = {name: value for name, value in _NEW_OPTIONS.items() if name in self.defaults}
        group = {**new, **saved, "format_version": VERSION}
        if missing := set(self.defaults) - set(group) - set(_NOT_OPTIONS):
            raise ValueError(f"This is not a state dict of {type(self).__name__}: it lacks {sorted(missing)}.")
        return group


def check_max_length(max_length: float) -> None:
    if not max_length > 0:
        raise ValueError(f"max_length must be positive, not {max_length}.")


def has_gradient(parameter: Tensor, group: Group) -> bool:
    return parameter.grad is not None


def count_step(bucket: Bucket) -> None:
    for state in bucket.states:
        state["step"] = state.get("step", 0) + 1


def without_manifolds(saved: dict[str, Any]) -> dict[str, Any]:
    """The same state dict, with each group's manifold replaced by whether there is one."""
    for group in saved["param_groups"]:
        if "manifold" in group:
            group["manifold"] = group["manifold"] is not None
    return saved


def saved_states(optimizer: torch.optim.Optimizer, saved: dict[str, Any]) -> Iterator[tuple[Tensor, dict[str, Any]]]:
    """Each parameter that a state dict has an entry for, with that entry."""
    # `torch.distributed.checkpoint` turns these keys into strings, but not those in the groups.
    states = {str(key): state for key, state in saved["state"].items()}
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for parameter, key in zip(group["params"], saved_group["params"], strict=True):
            if str(key) in states:
                yield parameter, states[str(key)]


def copy_to(device: torch.device, state: dict[str, Any]) -> dict[str, Any]:
    return map_tensors(lambda tensor: tensor.clone() if is_sharded(tensor) else tensor.to(device, copy=True), state)
