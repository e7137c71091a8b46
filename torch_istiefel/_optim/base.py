"""What all the optimizers share: parameter groups, sorting the parameters into blocks, and state dicts."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT
from torch.utils._pytree import tree_map_only

from .._linalg.scalars import complex_if, is_inexact, real_dtype, working_dtype
from .._weights import registry
from .._weights.gather import Deal
from .._weights.parametrization import IndefiniteStiefel
from .._weights.shards import is_sharded
from .blocks import Block, Flat, Stack
from .monitor import Monitor
from .plan import Member

FORMAT_VERSION = 2
_NEW_OPTIONS = {"capturable": False}  # Since format 1.
_NOT_OPTIONS = ("manifold", "format_version", "differentiable")  # torch adds the last to a loaded optimizer.

Closure = Callable[[], Any]


class RiemannianOptimizer(torch.optim.Optimizer):
    """A step has three stages: gather the parameters into blocks, update each block, and scatter the result."""

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._forget()
        super().__init__(params, {**defaults, "format_version": FORMAT_VERSION})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()

    def _forget(self) -> None:
        """Drop what is derived from the parameters, and neither saved nor copied."""
        self._members: dict[int, Member] = {}
        self._bindings: dict[int, registry.Binding] = getattr(self, "_bindings", {})
        self._generation = -1
        self._kinds: dict[Hashable, int] = {}
        self._monitor: Monitor = getattr(self, "_monitor", None) or Monitor()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _check_group(self, group: dict[str, Any]) -> None:
        if not (group["manifold"] is None or isinstance(group["manifold"], IndefiniteStiefel)):
            raise TypeError(f"manifold must be an IndefiniteStiefel or None, not {type(group['manifold']).__name__}.")
        if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
            raise ValueError(f"A tensor lr must have one element, not shape {tuple(group['lr'].shape)}.")
        for name in ("lr", "eps", "momentum", "weight_decay", "tolerance_grad", "tolerance_change"):
            if name in group and not 0 <= group[name] < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {group[name]}.")
        if not group["max_length"] > 0:
            raise ValueError(f"max_length must be positive, not {group['max_length']}.")
        self._generation = -1
        self._look_for_manifolds()
        with torch.no_grad():
            for parameter in group["params"]:
                if not is_lazy(parameter):
                    self._enrol(parameter, group).check()

    def _look_for_manifolds(self) -> None:
        if self._generation != registry.generation:
            self._generation, self._members = registry.generation, {}
            known = self._bindings | registry.bindings()
            own = [id(parameter) for group in self.param_groups for parameter in group["params"]]
            self._bindings = {key: known[key] for key in own if key in known}

    def _enrol(self, parameter: Tensor, group: dict[str, Any]) -> Member:
        """Make a parameter's member, and let its state follow it to a new dtype or device."""
        binding = self._bindings.get(id(parameter))
        member = self._members[id(parameter)] = Member(parameter, group["manifold"], binding)
        member.kind = self._kinds.setdefault(member.kind, len(self._kinds))  # A number is quick to hash.
        if state := self.state.get(parameter):
            tensors = {key: value for key, value in state.items() if key != "step"}
            state.update(tree_map_only(Tensor, lambda tensor: _beside(parameter, tensor), tensors))
        return member

    def _select(self, include: Callable[[Tensor, dict[str, Any]], bool]) -> list[tuple[dict[str, Any], list[Member]]]:
        """The members that take part in a step, by their options. Groups with equal options count as one."""
        self._look_for_manifolds()
        selected: dict[Hashable, tuple[dict[str, Any], list[Member]]] = {}
        for group in self.param_groups:
            key = self._options(group) if len(self.param_groups) > 1 else None
            members, bare = selected.setdefault(key, (group, []))[1], group["manifold"]
            for parameter in group["params"]:
                if include(parameter, group) and parameter.numel():
                    member = self._members.get(id(parameter))
                    if member is None or not member.is_current(bare):
                        member = self._enrol(parameter, group)
                    member.state = self.state.get(parameter) or {}
                    members.append(member)
        return list(selected.values())

    def _options(self, group: dict[str, Any]) -> Hashable:
        values = [group[name] for name in self.defaults if name not in _NOT_OPTIONS]
        return tuple(tuple(value) if isinstance(value, list) else value for value in values)

    def _count_step(self, block: Block) -> None:
        for member in block.members:
            if "step" not in member.state:
                self.state[member.parameter] = member.state
            member.state["step"] = member.state.get("step", 0) + 1

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers only. Of a group's manifold it says just whether there is one."""
        state = super().state_dict()
        for group in state["param_groups"]:
            group["manifold"] = group["manifold"] is not None
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Reads every released format. It keeps the live manifolds, and the dtypes of the saved state."""
        loaded: dict[str, Any] = {}

        def prepare(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            groups = [self._upgraded(saved) for saved in given["param_groups"]]
            loaded.update(given, manifolds=[group["manifold"] for group in self.param_groups])
            return {"state": {}, "param_groups": groups}  # torch would cast the state to the parameters' dtype.

        def complete(_: Any) -> None:
            # `torch.distributed.checkpoint` turns these keys into strings, but not those in the groups.
            states = {str(key): state for key, state in loaded["state"].items()}
            for group, saved, manifold in zip(
                self.param_groups, loaded["param_groups"], loaded["manifolds"], strict=True
            ):
                group["manifold"] = manifold
                for parameter, key in zip(group["params"], saved["params"], strict=True):
                    if str(key) in states:
                        state = {name: value for name, value in states[str(key)].items() if name != "element_size"}
                        self.state[parameter] = _copy_to(parameter.device, state)

        # Inside the user's hooks, so that those work as they do in torch.
        with self.register_load_state_dict_pre_hook(prepare), self.register_load_state_dict_post_hook(complete, True):
            super().load_state_dict(state_dict)

    def _upgraded(self, saved: dict[str, Any]) -> dict[str, Any]:
        if (version := saved.get("format_version", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"The state dict has format version {version}; this release reads up to {FORMAT_VERSION}.")
        new = {name: value for name, value in _NEW_OPTIONS.items() if name in self.defaults}
        group = {**new, **saved, "format_version": FORMAT_VERSION}
        if missing := set(self.defaults) - set(group) - set(_NOT_OPTIONS):
            raise ValueError(f"This is not a state dict of {type(self).__name__}: it lacks {sorted(missing)}.")
        return group


def form_blocks(
    selected: list[tuple[dict[str, Any], list[Member]]],
    cohort: Callable[[Member], Hashable] | None = None,
    group: dist.ProcessGroup | None = None,
) -> list[Block]:
    """One block for the members of equal options, kind and `cohort`.

    Sharded blocks are shared among their ranks, and with a `group` all are.
    """
    blocks: list[Block] = []
    for options, members in selected:
        alike: dict[Hashable, list[Member]] = {}
        for member in members:
            alike.setdefault((member.kind, group or member.group, cohort and cohort(member)), []).append(member)
        for own in alike.values():
            ranks = group or own[0].group
            if own[0].manifold is None:
                blocks.append(Flat(own, options, ranks))
            else:
                blocks.append(Stack(own, options, None if ranks is None else Deal(ranks, len(own), len(blocks))))
    return blocks


def _beside(parameter: Tensor, state: Tensor) -> Tensor:
    precision = complex_if(state.is_complex(), real_dtype(working_dtype(parameter.dtype)))
    state = state.to(precision) if is_inexact(state.dtype) else state
    return state if is_sharded(state) else state.to(parameter.device)


def _copy_to(device: torch.device, state: dict[str, Any]) -> dict[str, Any]:
    return tree_map_only(Tensor, lambda T: T.clone() if is_sharded(T) else T.to(device, copy=True), state)
