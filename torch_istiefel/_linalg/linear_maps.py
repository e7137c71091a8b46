"""Linear maps that are given as functions of one n×k matrix.

`call_checked` calls a user's function and checks its result. `on_columns` extends a function to a batch, and
`apply_symmetric` also gives it a derivative.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .precision import full_precision
from .tensors import is_differentiated

Linear = Callable[[Tensor], Tensor]


class NotConstant(ValueError):
    """Raised if a user's function should be a constant, but closes over a tensor that requires grad."""


def call_checked(function: Callable[[Tensor], Any], Y: Tensor, name: str) -> Tensor:
    """Call a user's function on the n×k matrix Y, at full precision, and return a checked copy of its result.

    The copy has Y's dtype and device. `name` is what an error message calls the function.
    """
    with as_called_by_the_user(), full_precision(Y):
        result = returned_tensor(function(Y.clone() if Y.is_inference() else Y.resolve_conj()))
    if result.is_complex() and not Y.is_complex():
        raise TypeError(f"{name} returned complex values for a real matrix. Give it, or X, a complex dtype.")
    if result.requires_grad and not Y.requires_grad:
        raise NotConstant(f"{name} depends on a tensor that requires grad, but it is a constant. Detach it.")
    if result.shape != Y.shape:
        raise ValueError(f"{name} turned a matrix of shape {tuple(Y.shape)} into {tuple(result.shape)}.")
    return result.to(Y, copy=True)  # The function may reuse its output's memory.


def returned_tensor(result: Any) -> Tensor:
    """Return a function's result as a tensor. An array stays on the CPU, whatever torch's default device is."""
    return result if isinstance(result, Tensor) else torch.as_tensor(result, device="cpu")


@contextmanager
def as_called_by_the_user() -> Iterator[None]:
    """Leave the library's inference mode, in which a function could not use autograd."""
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        yield


def on_columns(function: Linear, Y: Tensor) -> Tensor:
    """Apply a linear function of one n×k matrix to a batch, in one call, with the matrices laid side by side."""
    if Y.ndim == 2 or Y.numel() == 0:
        return function(Y) if Y.numel() else Y.clone()
    rows = Y.movedim(-2, 0)
    return function(rows.flatten(1)).reshape(rows.shape).movedim(0, -2).contiguous()


def apply_symmetric(multiply: Linear, Y: Tensor, sign: int = 1) -> Tensor:
    """Apply the map `multiply` to Y of shape (..., n, k), differentiably even if `multiply` is not.

    Its transpose must be `sign` times itself.
    """
    return _Symmetric.apply(Y, multiply, sign) if is_differentiated(Y) else on_columns(multiply, Y)


class _Symmetric(torch.autograd.Function):
    """The function behind `apply_symmetric`. A symmetric linear map is its own derivative, however it is computed."""

    @staticmethod
    def forward(Y: Tensor, multiply: Linear, sign: int) -> Tensor:
        with torch.enable_grad():  # So that a hidden dependence on a parameter shows.
            return on_columns(multiply, Y.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.multiply, ctx.sign = inputs

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None, None]:
        return apply_symmetric(ctx.multiply, G if ctx.sign > 0 else -G, ctx.sign), None, None

    @staticmethod
    def jvp(ctx: Any, dY: Tensor, *_: None) -> Tensor:
        return apply_symmetric(ctx.multiply, dY, ctx.sign)

    @staticmethod
    def vmap(info: Any, dims: tuple[int, ...], Y: Tensor, multiply: Linear, sign: int) -> tuple[Tensor, int]:
        return apply_symmetric(multiply, Y.movedim(dims[0], 0), sign), 0
