"""The weight for a pass that is being recorded: compiled, exported, traced, transformed or captured.

Such a pass cannot branch on whether the parameter is feasible. There are two ways around that:

- A graph of `torch.compile` calls back into the `Weight` at every run, through an operator that the compiler does not
  look into. `can_call_back` says whether that is possible, and `looked_up` records the call.
- Any other recording must decide once, by `is_feasible_now`. It gets the tensor itself if that is feasible, and else
  the whole formula that normalizes it.

The operators are `torch_istiefel::weight` and, for its backward pass, `torch_istiefel::pull_back_`. They cannot take a
Python object, so each `Weight` has a number, and passes it in a tensor, its *handle*.
"""

from __future__ import annotations

import itertools
from typing import Any, Protocol
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from .._linalg.tensors import is_capturing, is_fake, one_time_work
from .._torch import assume_constant_result, is_exporting, is_transformed, real_tensor_of, unwrapped

_weights: WeakValueDictionary[int, Any] = WeakValueDictionary()  # By their numbers.
_numbers = itertools.count()


class TracedWeight(Protocol):
    """A `Weight`, described for the type checker, since importing `weight.py` here would be circular."""

    number: int
    handle: Tensor

    @property
    def parameter(self) -> Tensor | None: ...

    def is_feasible(self, tensor: Tensor) -> bool: ...

    def is_cached_feasible(self, tensor: Tensor) -> bool: ...


def register(weight: TracedWeight) -> tuple[int, Tensor]:
    """Give the weight a number, and return it as an int and as a handle.

    The handle is a tensor, so that equal layers can share one compiled graph.
    """
    _weights[number := next(_numbers)] = weight
    with one_time_work():
        return number, torch.full((1,), number, device="cpu")


def can_call_back(P: Tensor) -> bool:
    """Return whether `torch.compile` is recording an unsharded parameter, outside `torch.export` and `torch.func`."""
    return (
        torch.compiler.is_dynamo_compiling()
        and isinstance(P, nn.Parameter)
        and not hasattr(P, "placements")
        and not is_exporting()
        and not is_transformed()
    )


def is_feasible_now(weight: TracedWeight, point_tensor: Tensor) -> bool:
    """Return whether the real tensor behind a recorded `point_tensor` is known to be feasible at this moment.

    The answer is False wherever that cannot be found out, and the caller then records the normalization.
    """
    if torch.compiler.is_dynamo_compiling():
        return is_exporting() and _has_feasible_point(weight.number)
    real = _unwrapped(point_tensor)
    if real is None:
        return False
    if weight.is_cached_feasible(real):
        return True
    can_read = not (real.is_meta or (real.is_cuda and is_capturing()))
    return (isinstance(real, nn.Parameter) or is_fake(point_tensor)) and can_read and _is_feasible(weight, real)


@assume_constant_result
def _has_feasible_point(number: int) -> bool:
    """Return whether the weight with this number is feasible. The compiler takes the answer for a constant."""
    weight = _weights[number]
    return weight.parameter is not None and _is_feasible(weight, weight.point_tensor(weight.parameter))


def _is_feasible(weight: TracedWeight, tensor: Tensor) -> bool:
    with one_time_work():
        return weight.is_feasible(tensor)


def _unwrapped(tensor: Tensor) -> Tensor | None:
    """Return the real tensor behind one of `torch.func.grad` or `torch.export`, or None, as under `vmap` over it."""
    inner = unwrapped(tensor)
    return None if inner.ndim > tensor.ndim else real_tensor_of(inner) if is_fake(inner) else inner


def looked_up(weight: TracedWeight, tensor: Tensor, base: Tensor | None = None) -> Tensor:
    """Record a call of `Weight.look_up`, which the compiled graph makes at every run, and return its result.

    With no `base`, that is `tensor`, normalized if it is not feasible. With `base`, it is the chart's value for the
    parameter `tensor`, and has no gradient.
    """
    if base is None and tensor.requires_grad and torch.is_grad_enabled():
        return _LookedUp.apply(tensor, weight.handle)
    return torch.ops.torch_istiefel.weight(tensor.detach(), base, weight.handle, False)


class _LookedUp(torch.autograd.Function):
    """The two operators, joined into one differentiable function of a direct weight's parameter."""

    @staticmethod
    def forward(ctx: Any, P: Tensor, handle: Tensor) -> Tensor:
        ctx.save_for_backward(P, handle)
        return torch.ops.torch_istiefel.weight(P, None, handle, True)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None]:
        G = G.clone()  # The compiler drops this copy where nothing else needs G.
        torch.ops.torch_istiefel.pull_back_(G, *ctx.saved_tensors)
        return G, None


def _weight_kernel(tensor: Tensor, base: Tensor | None, handle: Tensor, needs_gradient: bool) -> Tensor:
    """Implement `torch_istiefel::weight`: return a copy of what `look_up` gives for the handle's weight."""
    weight = _weights[handle.tolist()[0]]
    value = weight.look_up(tensor, base, needs_gradient).detach()
    return torch.empty_like(tensor).copy_(value)  # A compiled graph may overwrite an operator's result.


def _pull_back_kernel(G: Tensor, P: Tensor, handle: Tensor) -> None:
    """Implement `torch_istiefel::pull_back_`: turn the weight's gradient G into that of P, in place."""
    weight = _weights[handle.tolist()[0]]
    if not weight.is_cached_feasible(P):
        G.copy_(weight.examine(P, P, True).pull_back(G))


_library = torch.library.Library("torch_istiefel", "FRAGMENT")
for _name, _schema, _kernel, _fake in (
    (
        "weight",
        "(Tensor tensor, Tensor? base, Tensor handle, bool needs_gradient) -> Tensor",
        _weight_kernel,
        lambda first, *_: torch.empty_like(first),
    ),
    ("pull_back_", "(Tensor(a!) G, Tensor P, Tensor handle) -> ()", _pull_back_kernel, lambda *_: None),
):
    # A CUDA graph would run the check only once.
    _library.define(_name + _schema, tags=[tag] if (tag := getattr(torch.Tag, "cudagraph_unsafe", None)) else [])
    _library.impl(_name, _kernel, "CompositeExplicitAutograd")
    _library.impl(_name, torch.library.fallthrough_kernel, "Autograd")  # The kernels use autograd themselves.
    torch.library.register_fake(f"torch_istiefel::{_name}", _fake, lib=_library)
