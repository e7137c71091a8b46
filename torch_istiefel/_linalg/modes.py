"""What torch is doing with a tensor: tracing it, differentiating it, or only pretending that it has values."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from .._torch import forward_order, is_transformed, without_dispatch_modes, without_transforms

PLAIN_TYPES = (nn.Parameter, Tensor)


def is_traced() -> bool:
    """Whether this call runs under `torch.compile` or `torch.func`."""
    return is_compiling() or is_transformed()


def is_recording(tensor: Tensor) -> bool:
    """Whether work on it is traced, or goes into a TorchScript or CUDA graph."""
    return is_compiling() or is_transformed() or torch.jit.is_tracing() or (tensor.is_cuda and is_capturing())


def refuse_transforms(solver: str) -> None:
    """For a solver that calls autograd itself, which `torch.func` forbids."""
    if not is_compiling() and is_transformed():
        raise NotImplementedError(
            f"{solver} does not run under torch.func. Use backward() for grad, and batch dimensions for vmap."
        )


def is_fake(tensor: Tensor) -> bool:
    """Whether it claims a real device, though its memory is on the meta device."""
    if type(tensor) in PLAIN_TYPES or tensor.is_meta or tensor.layout != torch.strided:
        return False
    return tensor.untyped_storage().device.type == "meta"


def call_with_plain_tensors(function: Any, arguments: Any, keywords: Any) -> Any:
    """Call a torch function from a tensor subclass's `__torch_function__`, so that its results are plain tensors."""
    return Tensor.__torch_function__(function, (), arguments, keywords)


def has_values(tensor: Tensor) -> bool:
    """Whether the host may read it: false for meta and fake tensors, and while tracing."""
    return not (is_recording(tensor) or tensor.is_meta or is_fake(tensor))


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


@contextmanager
def outside_the_pass(writes_to: Tensor | None = None) -> Iterator[None]:
    """For one-time work. Activation checkpointing repeats a pass, and needs the same operators in it both times."""
    is_inference = writes_to is not None and writes_to.is_inference()  # What is kept must else suit autograd.
    with without_dispatch_modes(), without_transforms(), torch.inference_mode(is_inference), torch.no_grad():
        yield


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative may flow. Tangents and the wrappers of `torch.func` do not show in `requires_grad`."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return not is_compiling() and (is_transformed() or forward_order() > 0)
