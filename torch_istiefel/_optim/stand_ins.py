"""What `riemannian` adds to another optimizer's state: master copies, and the manifolds of its groups.

Half precision would swallow a small step. So for the time of a step, a weight's master copy stands in for it among the
optimizer's parameters. The optimizer's own state for it is then in single precision too.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._linalg.scalars import widened, working_dtype
from .._weights.block import State
from .._weights.weight_blocks import WeightBlock
from .base import copy_to, saved_states, without_manifolds


def masters_of(optimizer: Optimizer) -> dict[Tensor, State]:
    return {P: {"master": state["master"]} for P, state in optimizer.state.items() if "master" in state}


class StandIns:
    def __init__(self) -> None:
        self._pairs: list[tuple[Tensor, Tensor]] = []  # Parameters, and the master copies that are in their places.
        self._loaded: Any = None

    def swap_in(self, optimizer: Optimizer, blocks: Sequence[WeightBlock]) -> None:
        own = [block for block in blocks if block.sources is not block.parameters]
        self._pairs = [pair for block in own for pair in zip(block.parameters, block.sources, strict=True)]
        for P, master in self._pairs:
            state = optimizer.state.pop(P, {})
            if state.pop("master", None) is None:  # It was made for the parameter itself.
                state = {key: widened(T) if getattr(T, "dtype", None) is P.dtype else T for key, T in state.items()}
            if state:
                optimizer.state[master] = state
        _replace(optimizer, {id(P): master for P, master in self._pairs})

    def swap_back(self, optimizer: Optimizer) -> None:
        pairs, self._pairs = self._pairs, []
        for P, master in pairs:
            optimizer.state[P], master.grad = {**optimizer.state.pop(master, {}), "master": master}, None
        _replace(optimizer, {id(master): P for P, master in pairs})

    def install(self, optimizer: Optimizer) -> list[RemovableHandle]:
        return [
            optimizer.register_state_dict_pre_hook(self.swap_back),
            optimizer.register_state_dict_post_hook(lambda _, saved: without_manifolds(saved)),
            optimizer.register_load_state_dict_pre_hook(self._before_load),
            optimizer.register_load_state_dict_post_hook(self._after_load, prepend=True),
        ]

    def _before_load(self, optimizer: Optimizer, saved: dict[str, Any]) -> None:
        self.swap_back(optimizer)
        self._loaded = saved, optimizer.param_groups

    def _after_load(self, optimizer: Optimizer) -> None:
        """torch has cast all state to its parameter's dtype, and replaced the groups."""
        (saved, before), self._loaded = self._loaded, None
        for P, state in saved_states(optimizer, saved):
            if "master" in state and working_dtype(P.dtype) is not P.dtype:
                optimizer.state[P] = copy_to(P.device, state)
            elif "master" in state:
                optimizer.state[P].pop("master")
        for group, old in zip(optimizer.param_groups, before, strict=True):
            group.pop("manifold", None)
            if "manifold" in old:
                group["manifold"] = old["manifold"]


def _replace(optimizer: Optimizer, others: dict[int, Tensor]) -> None:
    for group in optimizer.param_groups if others else ():
        group["params"][:] = [others.get(id(P), P) for P in group["params"]]
