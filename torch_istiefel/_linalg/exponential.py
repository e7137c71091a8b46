"""The matrix exponential, and its action on a few columns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._torch import forward_order
from . import portable
from .precision import full_precision
from .products import blocks
from .scalars import epsilon
from .vector import Vector

_MOST_TERMS = 30  # Beyond this, the full exponential is cheaper.
_LARGEST_TERM = 8  # A larger one would cancel more than a digit.


def matrix_exp(B: Tensor) -> Tensor:
    """`torch.linalg.matrix_exp` without its loss of digits in either pass."""
    return _padded(B) if forward_order() else _Exponential.apply(B)


def _padded(B: Tensor) -> Tensor:
    with full_precision(B):
        if B.shape[:-2].numel() != 1:
            return portable.matrix_exp(B.contiguous())
        # For a lone matrix of small norm torch picks too low a degree; for a batch it never does.
        return portable.matrix_exp(torch.stack([B, torch.zeros_like(B)]))[0].clone()


class _Exponential(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(B: Tensor) -> Tensor:
        return _padded(B)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> Tensor:
        # The adjoint is a corner of exp([[Bᵀ, G], [0, Bᵀ]]). A large G would force needless
        # squarings, which cost digits, so it enters at unit size.
        (B,) = ctx.saved_tensors
        k = B.shape[-1]
        size = G.detach().abs().sum((-2, -1), keepdim=True)
        size = torch.where(size > 0, size, 1.0)
        return size * matrix_exp(blocks(B.mH, G / size, torch.zeros_like(B), B.mH))[..., :k, k:]


def exp_action(multiply: Callable[[Vector], Vector], start: Vector, first: Vector) -> Vector | None:
    """exp(B)·start by its Taylor series, or None where that would be slow or lose digits.

    `multiply` applies B, and `first` is B·start. The entries of `start` must be of order one. Each
    term reads its size back to the host.
    """
    total, term = start.plus(1.0, first), first
    for order in range(2, _MOST_TERMS):
        term = multiply(term).scaled(1 / order)
        size = max(float(part.norm(dim=-2).max()) for part in term)
        if not size < _LARGEST_TERM:
            return None
        for partial_sum, part in zip(total, term, strict=True):
            partial_sum += part
        if size < epsilon(start.small.dtype):
            return total
    return None
