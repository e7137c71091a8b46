"""What torch is doing with a tensor: tracing it, differentiating it, or only pretending that it has values."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._functorch import eager_transforms, pyfunctorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad
from torch.compiler import is_compiling
from torch.utils._python_dispatch import _disable_current_modes

is_transformed, _is_jit_tracing = torch._C._are_functorch_transforms_active, torch._C._is_tracing


def is_traced() -> bool:
    """Whether this call runs under `torch.compile` or `torch.func`."""
    return is_compiling() or is_transformed()


def is_recording(tensor: Tensor) -> bool:
    """Whether work on it is traced, or goes into a TorchScript or CUDA graph."""
    return is_compiling() or is_transformed() or _is_jit_tracing() or (tensor.is_cuda and is_capturing())


def refuse_transforms(solver: str) -> None:
    """For a solver that calls autograd itself, which `torch.func` forbids."""
    if not is_compiling() and is_transformed():
        raise NotImplementedError(
            f"{solver} does not run under torch.func. Use backward() for grad, and batch dimensions for vmap."
        )


def untransformed() -> AbstractContextManager[Any]:
    """Steps outside `torch.func`, whose wrappers the host cannot read. No derivative flows through the work within."""
    return pyfunctorch.temporarily_clear_interpreter_stack()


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
    with _disable_current_modes(), untransformed(), torch.inference_mode(is_inference), torch.no_grad():
        yield


def forward_order() -> int:
    """How many forward-mode derivatives are being taken. A custom `jvp` is right only for the first."""
    if is_compiling() or forward_ad._current_level < 0:
        return 0
    return max(1, eager_transforms.JVP_NESTING)


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative may flow. Tangents and the wrappers of `torch.func` do not show in `requires_grad`."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return not is_compiling() and (is_transformed() or forward_order() > 0)
