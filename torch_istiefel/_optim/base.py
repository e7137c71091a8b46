"""What all the optimizers share: parameter groups, state dicts, and the step with no line search."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._geometry.products import dot, working_dtype
from .._manifold import registry
from .._manifold.parametrization import IndefiniteStiefel
from .slot import Slot, make_slot

FORMAT_VERSION = 1

Closure = Callable[[], Any]


class RiemannianOptimizer(torch.optim.Optimizer):
    """Finds each parameter's manifold at step time, so that it survives copies and moves of the model."""

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        super().__init__(params, {**defaults, "format_version": FORMAT_VERSION})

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
        for name in ("lr", "eps", "momentum", "weight_decay", "tolerance_grad", "tolerance_change"):
            if name in group and not 0 <= group[name] < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {group[name]}.")
        if not group["max_length"] > 0:
            raise ValueError(f"max_length must be positive, not {group['max_length']}.")
        owners = registry.manifolds()
        for parameter in group["params"]:
            make_slot(parameter, group, owners).check()

    def _slots(self, include: Callable[[Tensor], bool]) -> list[Slot]:
        owners = registry.manifolds()
        groups = self.param_groups
        return [make_slot(p, group, owners) for group in groups for p in group["params"] if p.numel() and include(p)]

    def _state_of(self, slot: Slot) -> dict[str, Any]:
        """The parameter's state, following it to a new dtype or device. Reading adds no entry."""
        parameter = slot.parameter
        state = self.state.get(parameter, {})
        sample = next((value for value in state.values() if isinstance(value, Tensor)), parameter)
        if "step" in state and (state["element_size"] != parameter.element_size() or sample.device != parameter.device):
            dtype = working_dtype(parameter.real.dtype)
            state.update(map_tensors(lambda T: T.to(parameter.device, dtype if T.is_floating_point() else None), state))
        return state

    def _count_step(self, slot: Slot) -> dict[str, Any]:
        state = self.state[slot.parameter]
        state["step"] = state.get("step", 0) + 1
        state["element_size"] = slot.parameter.element_size()
        return state

    def _gradients(self, include: Callable[[Slot], bool] | None = None) -> tuple[list[Slot], list[Tensor], Tensor]:
        """The slots that have gradients, those, and whether all are finite. If not, they come as zeros."""
        slots = list(filter(include, self._slots(lambda p: p.grad is not None)))
        gradients = [slot.gradient() for slot in slots]
        if not slots:
            return [], [], torch.empty(0)
        size = dot(gradients[0], gradients[0], 0)
        for G in gradients[1:]:
            size = size + beside(dot(G, G, 0), size)
        finite = size < torch.inf
        return slots, [torch.where(beside(finite, G), G, 0.0) for G in gradients], finite

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers only: the manifolds stay out."""
        state = super().state_dict()
        for group in state["param_groups"]:
            group.pop("manifold", None)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keeps the live manifolds, and the dtypes of the saved state."""
        for saved in state_dict["param_groups"]:
            if saved.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
                raise ValueError(
                    f"The state dict has format version {saved['format_version']}; this release reads {FORMAT_VERSION}."
                )
            if missing := set(self.defaults) - set(saved) - {"manifold", "differentiable"}:
                raise ValueError(f"This is not a state dict of {type(self).__name__}: it lacks {sorted(missing)}.")
        manifolds = [group["manifold"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, saved, manifold in zip(self.param_groups, state_dict["param_groups"], manifolds, strict=True):
            group["manifold"] = manifold
            for parameter, key in zip(group["params"], saved["params"], strict=True):
                if key in state_dict["state"]:
                    self.state[parameter] = _copy_to(parameter.device, state_dict["state"][key])


def beside(tensor: Tensor, other: Tensor) -> Tensor:
    """On the other's device: a model may span several."""
    return tensor if tensor.device == other.device else tensor.to(other.device)


def _copy_to(device: torch.device, state: dict[str, Any]) -> dict[str, Any]:
    return map_tensors(lambda tensor: tensor.to(device, copy=True), state)


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: map_tensors(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_tensors(function, item) for item in value]
    return function(value) if isinstance(value, Tensor) else value
