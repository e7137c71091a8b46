"""Guards that keep autocast and TF32 out of the geometry's products.

TF32 has no switch per call, but every product reads a process-wide flag. So the flag is set to full precision for as
long as any thread is inside `full_precision`. A backward pass runs later, so a product that is differentiated or
compiled goes through `exact_product`, which does the same for its derivatives.

Usually each product in `products.py` asks `may_lose_precision` for itself. An optimizer's step decides once for all its
products, with `step_precision`, and may choose TF32. Inside such a step, `exactly` restores full precision for one
call.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._torch import assume_constant_result, forward_order
from .tensors import is_differentiated

# From torch 2.9 on, each backend has a flag of its own.
_BACKENDS: dict[str, Any] = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn, "xpu": torch.backends.mkldnn}
_HAS_BACKEND_FLAGS = hasattr(torch.backends.mkldnn, "matmul")
_BACKEND_FLAGS = {device: backend.matmul for device, backend in _BACKENDS.items()} if _HAS_BACKEND_FLAGS else {}
_SINGLE = (torch.float32, torch.complex64)
_NO_CONTEXT = nullcontext()


class _FullPrecisionFlags:
    """A context that sets torch's process-wide flags to full precision.

    It counts the calls that are inside it, from all threads, and restores the user's flags when the last one leaves.
    """

    def __init__(self) -> None:
        self.users = 0
        self._lock = threading.Lock()
        self._saved: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self.users += 1
            if self.users > 1:
                return
            self._saved = [(flags, flags.fp32_precision) for flags in _BACKEND_FLAGS.values()]
            for flags, _ in self._saved:  # torch reads its older flag only if the newer ones agree with it, or are off.
                flags.fp32_precision = "ieee"
            self._saved_global = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self.users == 1:
                torch.set_float32_matmul_precision(self._saved_global)
                for flags, value in self._saved:
                    flags.fp32_precision = "none"  # It may have been inherited.
                    if flags.fp32_precision != value:
                        flags.fp32_precision = value
            self.users -= 1


_full_precision_flags = _FullPrecisionFlags()


@assume_constant_result
def _is_reduced(device: str) -> bool:
    """Return whether the user lets float32 products on this kind of device run in TF32 or bfloat16.

    While any thread has overridden the flags, the user's setting is hidden, and the answer is yes.
    """
    if device not in _BACKENDS:
        return False
    if _HAS_BACKEND_FLAGS:
        reduced = _BACKEND_FLAGS[device].fp32_precision not in ("none", "ieee")
    else:
        reduced = torch.get_float32_matmul_precision() != "highest"
    return reduced or _full_precision_flags.users > 0


def may_lose_precision(X: Tensor) -> bool:
    """Return whether a product with X must be guarded against autocast or TF32.

    The answer is no inside a `step_precision` that has already fixed the precision for all products.
    """
    if X.dtype not in _SINGLE or (_compile_mode if torch.compiler.is_compiling() else _eager_mode).is_in_step:
        return False
    device = X.device.type
    return _is_reduced(device) or (device != "meta" and torch.is_autocast_enabled(device))


def full_precision(X: Tensor) -> AbstractContextManager[Any]:
    """Return a context in which products on X's device have the full precision of X's dtype."""
    if not may_lose_precision(X):
        return _NO_CONTEXT
    if torch.compiler.is_compiling() or not _is_reduced(X.device.type):
        return torch.autocast(X.device.type, enabled=False)
    return _without_tf32(X.device.type)


@contextmanager
def _without_tf32(device: str) -> Iterator[None]:
    """Switch off both TF32 and autocast inside the context."""
    with (
        _full_precision_flags,
        torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else _NO_CONTEXT,
    ):
        yield


class _Mode:
    """What `step_precision` has decided. This base class serves code that is being compiled."""

    is_in_step = False  # Whether the precision is fixed for all products, so that they skip their own checks.
    is_tf32_step = False  # Whether that is the reduced precision that the user allows.


class _ThreadMode(_Mode, threading.local):
    """The mode of eager code, which each thread has for itself."""


_eager_mode, _compile_mode = _ThreadMode(), _Mode()


def _mode() -> _Mode:
    return _compile_mode if torch.compiler.is_compiling() else _eager_mode


def is_tf32_step() -> bool:
    """Return whether this call is inside a `step_precision` that has chosen the user's reduced precision."""
    return _mode().is_tf32_step


class step_precision:
    """A context that fixes the precision of all products in one step on X, which nothing may differentiate.

    It is TF32 if the user has switched that on and `may_relax` is true, and full precision otherwise:

        with step_precision(X, geometry.tolerates_tf32):
            Y = times(X, K)  # Perhaps in TF32.
            F = exactly(gram, Y, Y)  # Never in TF32.
    """

    def __init__(self, X: Tensor, may_relax: bool) -> None:
        self._is_relaxed = may_relax and X.dtype in _SINGLE and _is_reduced(X.device.type)
        self._context: Any = None  # A compiler cannot enter it, so there each exact product guards itself.
        if not torch.compiler.is_compiling():
            self._context = torch.autocast(X.device.type, enabled=False) if self._is_relaxed else full_precision(X)

    def __enter__(self) -> None:
        if self._context is not None:
            self._context.__enter__()
        self._set_mode(True)

    def __exit__(self, *error: Any) -> None:
        self._set_mode(False)
        if self._context is not None:
            self._context.__exit__(*error)

    def _set_mode(self, is_in_step: bool) -> None:
        """Record for the products that the step begins or ends."""
        if self._context is not None or self._is_relaxed:
            mode = _mode()
            mode.is_in_step, mode.is_tf32_step = is_in_step, is_in_step and self._is_relaxed


def exactly(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Call `function(*arguments)` with its products at full precision, even inside a step that uses TF32."""
    mode = _mode()
    if not mode.is_tf32_step:
        return function(*arguments)
    mode.is_in_step = False
    result = function(*arguments)
    mode.is_in_step = True
    return result


def exact_product(X: Tensor, K: Tensor) -> Tensor:
    """Return XK at full precision, in the backward pass too. It is meant for an X that `may_lose_precision`."""
    with full_precision(X):
        if not _is_reduced(X.device.type):
            return torch.matmul(X, K)
        if torch.compiler.is_compiling():
            return torch.ops.torch_istiefel.product(X, K)
        return _Product.apply(X, K) if is_differentiated(X, K) and forward_order() < 2 else torch.matmul(X, K)


class _Product(torch.autograd.Function):
    """A matrix product whose derivatives are also computed at full precision."""

    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor, K: Tensor) -> Tensor:
        with full_precision(X):
            return torch.matmul(X, K)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
        X, K = ctx.saved_tensors
        return (
            exact_product(G, K.mH).sum_to_size(X.shape) if ctx.needs_input_grad[0] else None,
            exact_product(X.mH, G).sum_to_size(K.shape) if ctx.needs_input_grad[1] else None,
        )

    @staticmethod
    def jvp(ctx: Any, dX: Tensor, dK: Tensor) -> Tensor:
        X, K = ctx.saved_tensors
        return exact_product(dX, K) + exact_product(X, dK)


# A compiled graph cannot set the flag, so there the product is an operator of its own.
torch.library.define("torch_istiefel::product", "(Tensor X, Tensor K) -> Tensor")
torch.library.impl(
    "torch_istiefel::product", "CompositeExplicitAutograd", lambda X, K: _Product.forward(X, K).contiguous()
)
torch.library.register_autograd(
    "torch_istiefel::product",
    _Product.backward,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
)
