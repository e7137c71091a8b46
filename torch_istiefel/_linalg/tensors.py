"""Questions about one tensor, in three sections.

The first is about dtypes. The geometry computes in the *working dtype*, which is the data's own, but at least single
precision. The second finds out whether torch is tracing a tensor, differentiating it, or only pretending that it has
values. The third allocates memory for large results on the CPU.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from .._torch import dispatch_mode_count, forward_order, is_transformed, without_dispatch_modes, without_transforms

_REAL = {torch.complex32: torch.float16, torch.complex64: torch.float32, torch.complex128: torch.float64}
_WORKING = (torch.float32, torch.float64, torch.complex64, torch.complex128)
PLAIN_TYPES = (nn.Parameter, Tensor)  # As opposed to subclasses, such as fake tensors and DTensors.
_LARGE = 2**25  # From this many bytes on, `out_like` allocates a result itself.


# Dtypes.


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the real dtype of the same precision, which is that of norms, costs and step sizes."""
    return _REAL.get(dtype, dtype)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype that the geometry uses for data of `dtype`: single precision or better."""
    return dtype if dtype in _WORKING else torch.complex64 if dtype.is_complex else torch.float32


def double_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def complex_if(needed: bool, dtype: torch.dtype) -> torch.dtype:
    """Return the complex dtype of the same precision if `needed`, and otherwise `dtype` itself."""
    return torch.promote_types(dtype, torch.complex64) if needed else dtype


def epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def is_inexact(dtype: torch.dtype) -> bool:
    """Return whether `dtype` is floating-point or complex."""
    return dtype.is_floating_point or dtype.is_complex


def in_working_dtype(tensor: Tensor) -> Tensor:
    """Return the tensor in at least single precision."""
    return tensor if tensor.dtype in _WORKING else tensor.to(working_dtype(tensor.dtype))


def in_double(tensor: Tensor) -> Tensor:
    """Return the tensor in double precision. Unlike `.double()`, this keeps an imaginary part."""
    return tensor.to(double_dtype(tensor.dtype))


def as_real(tensor: Tensor) -> Tensor:
    """Return a complex tensor as pairs of reals, and a real one as it is.

    The dot product of such pairs is the real part of the complex one.
    """
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


# Tracing, differentiation and fake tensors.


def is_traced() -> bool:
    """Return whether this call runs under `torch.compile` or `torch.func`."""
    return is_compiling() or is_transformed()


def is_recording(tensor: Tensor) -> bool:
    """Return whether work on the tensor `is_traced`, or goes into a TorchScript or CUDA graph."""
    return is_compiling() or is_transformed() or torch.jit.is_tracing() or (tensor.is_cuda and is_capturing())


def refuse_transforms(solver: str) -> None:
    """Raise under `torch.func`, which forbids a solver to call autograd itself."""
    if not is_compiling() and is_transformed():
        raise NotImplementedError(
            f"{solver} does not run under torch.func. Use backward() for grad, and batch dimensions for vmap."
        )


def is_fake(tensor: Tensor) -> bool:
    """Return whether the tensor claims a real device, though its memory is on the meta device."""
    if type(tensor) in PLAIN_TYPES or tensor.is_meta or tensor.layout != torch.strided:
        return False
    return tensor.untyped_storage().device.type == "meta"


def call_with_plain_tensors(function: Any, arguments: Any, keywords: Any) -> Any:
    """Call a torch function from a tensor subclass's `__torch_function__`, so that its results are plain tensors."""
    return Tensor.__torch_function__(function, (), arguments, keywords)


def has_values(tensor: Tensor) -> bool:
    """Return whether Python may read the tensor's values. It may not for meta and fake tensors, or while recording."""
    return not (is_recording(tensor) or tensor.is_meta or is_fake(tensor))


def is_free_to_read(tensor: Tensor) -> bool:
    """Return whether a loop may read the tensor to decide when to stop, in place of running its longest count.

    That takes a CPU tensor, which nothing has to wait for, and no dispatch mode, which may be recording the loop.
    """
    return tensor.is_cpu and has_values(tensor) and not dispatch_mode_count()


def is_capturing() -> bool:
    """Return whether a CUDA graph is being recorded."""
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


@contextmanager
def one_time_work(writes_to: Tensor | None = None) -> Iterator[None]:
    """Hide the work inside this context from autograd, `torch.func` and torch's dispatch modes.

    It is for work that only one forward pass does. Activation checkpointing repeats a pass, and must see the same
    operators both times. Inference mode is off, so that autograd can use what is kept, unless the work `writes_to` an
    inference tensor.
    """
    is_inference = writes_to is not None and writes_to.is_inference()
    with without_dispatch_modes(), without_transforms(), torch.inference_mode(is_inference), torch.no_grad():
        yield


def is_differentiated(*tensors: Tensor) -> bool:
    """Return whether a derivative may flow through any of the tensors.

    `requires_grad` alone would miss forward-mode tangents and the wrappers of `torch.func`.
    """
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return not is_compiling() and (is_transformed() or forward_order() > 0)


# Memory for large results on the CPU.


def out_like(Y: Tensor, *others: Tensor) -> Tensor | None:
    """Return an `out` for a result like Y that is computed from Y and `others`, or None to let torch allocate it.

    Only a large result on the CPU gets one, in memory from NumPy. glibc fetches every allocation above 32 MB from the
    kernel afresh, and touching its small pages takes ten times as long as filling them. NumPy asks for huge pages,
    which torch does only if an environment variable says so.
    """
    if Y.numel() * Y.element_size() < _LARGE or type(Y) is not Tensor or not (Y.is_cpu and has_values(Y)):
        return None
    if any(tensor.ndim > 2 for tensor in (Y, *others)):  # A batch might broadcast Y to another shape.
        return None
    if is_differentiated(Y, *others):
        return None
    return torch.from_numpy(np.empty(Y.nbytes, np.uint8)).view(Y.dtype).view(Y.shape)
