"""The matrix exponential, and its action on a few columns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .products import epsilon, exactly


def matrix_exp(B: Tensor) -> Tensor:
    """`torch.linalg.matrix_exp` without its loss of digits in either pass."""
    return _Exponential.apply(B)


class _Exponential(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(B: Tensor) -> Tensor:
        if B.shape[:-2].numel() != 1:
            return exactly(torch.linalg.matrix_exp, B.contiguous())
        # For a lone matrix of small norm torch picks too low a degree; for a batch it never does.
        return exactly(torch.linalg.matrix_exp, torch.stack([B, torch.zeros_like(B)]))[0].clone()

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
        return size * matrix_exp(blocks(B.mT, G / size, torch.zeros_like(B), B.mT))[..., :k, k:]


def blocks(*corners: Tensor) -> Tensor:
    """[[a, b], [c, d]] from four k×k blocks that broadcast."""
    a, b, c, d = torch.broadcast_tensors(*corners)
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)


def exp_action(
    multiply: Callable[[list[Tensor]], list[Tensor]], start: list[Tensor], first: list[Tensor]
) -> list[Tensor] | None:
    """exp(B)·start by its Taylor series, or None where that would be slow or lose digits.

    Vectors are lists of blocks, `multiply` applies B, and `first` is B·start. The entries of
    `start` must be of order one. Each term reads its size back to the host.
    """
    total = [a + b for a, b in zip(start, first, strict=True)]
    term = first
    for order in range(2, 30):
        term = [block / order for block in multiply(term)]
        size = max(float(block.norm(dim=-2).max()) for block in term)
        if not size < 8:
            return None
        for partial_sum, block in zip(total, term, strict=True):
            partial_sum += block
        if size < epsilon(start[0].dtype):
            return total
    return None
