"""Inverses of k×k matrices, with no host sync: a singular matrix gives inf or NaN."""

import math
from typing import Any

import torch
from torch import Tensor

from .modes import forward_order
from .precision import is_exposed
from .products import add_times, blocks, identity_like, times
from .scalars import epsilon

_TALL = 4  # Beyond this many rows per column, a product beats triangular solves.
_LARGEST_SERIES = 128  # Beyond this k, fewer flops matter more than fewer calls.


def inverse(K: Tensor) -> Tensor:
    if K.requires_grad and is_exposed(K) and not forward_order():
        return _Inverse.apply(K)
    return torch.linalg.inv_ex(K).inverse


def divide(N: Tensor, K: Tensor) -> Tensor:
    """NK⁻¹. Unless N is tall, `linalg.solve` has the cheaper backward pass.

    Use it nowhere else: it reads N as vectors if that has fewer dimensions, and its second forward derivative is wrong.
    """
    suits_solve = K.requires_grad and N.ndim == K.ndim and N.shape[-2] <= _TALL * N.shape[-1]
    if suits_solve and not (is_exposed(K) or forward_order()):
        return torch.linalg.solve_ex(K.mT, N.mT).result.mT
    return times(N, inverse(K))


class _Inverse(torch.autograd.Function):
    """torch's own backward pass would multiply in TF32."""

    generate_vmap_rule = True

    @staticmethod
    def forward(K: Tensor) -> Tensor:
        return torch.linalg.inv_ex(K).inverse

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> Tensor:
        adjoint = ctx.saved_tensors[0].mH
        return -times(times(adjoint, G), adjoint)


def neumann_series(E: Tensor, bound: float) -> Tensor:
    """(I − E)⁻¹ − I for ‖E‖ ≤ bound < 1, from products alone, to half the digits. A repair supplies the rest.

    It is (I + E)(I + E²)(I + E⁴)… − I. A batched LU is several times slower, and on CUDA waits for the device.
    """
    if E.shape[-1] > _LARGEST_SERIES:
        return _by_halves(E, bound)
    terms = math.log(epsilon(E.dtype)) / 2 / math.log(max(bound, epsilon(E.dtype)))
    total = power = E
    for _ in range(math.ceil(math.log2(max(terms, 2))) - 1):
        power = times(power, power)
        total = add_times(total + power, total, power)
    return total


def _by_halves(E: Tensor, bound: float) -> Tensor:
    """Block elimination, at the price of one product. The Schur complement keeps the bound, so nothing is pivoted."""
    half = E.shape[-1] // 2
    a, b, c, d = E[..., :half, :half], E[..., :half, half:], E[..., half:, :half], E[..., half:, half:]
    first = neumann_series(a, bound)
    right, below = add_times(b, first, b), add_times(c, c, first)
    second = neumann_series(add_times(d, c, right), bound)
    right_corner = add_times(right, right, second)
    return blocks(add_times(first, right_corner, below), right_corner, add_times(below, second, below), second)


def gram_inverse(K: Tensor) -> Tensor:
    """The inverse of a Gram matrix, kept positive definite in spite of rounding."""
    floor = 16 * epsilon(K.dtype) * K.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return inverse(torch.addcmul(K, floor, identity_like(K)))
