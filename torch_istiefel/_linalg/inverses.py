"""Inverses of k×k matrices, with no host sync: a singular matrix gives inf or NaN."""

import math
from typing import Any

import torch
from torch import Tensor

from .._torch import forward_order
from . import portable
from .modes import is_differentiated
from .precision import is_exposed
from .products import add_times, blocks, identity_like, symmetric_gram, times
from .scalars import epsilon

_TALL = 4  # Beyond this many rows per column, a product beats triangular solves.
LARGE = 128  # Beyond this k, fewer flops matter more than fewer calls.
_FEW = 16  # Large matrices of a batch, which a GPU may factorise in turn.
_LARGEST_LU = 16  # Beyond this k, CUDA's batched LU may wait for the device.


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


def divide_by_factors(N: Tensor, LU: Tensor, pivots: Tensor, reuse: bool = False) -> Tensor:
    """NK⁻¹ from the LU factors of Kᵀ. With `reuse`, N is a temporary that may be lost."""
    if N.shape[-2] <= _TALL * N.shape[-1]:
        return portable.lu_solve(LU, pivots, N.mT, out=N.mT if reuse else None).mT
    return times(N, portable.lu_solve(LU, pivots, identity_like(LU).expand_as(LU)).mT)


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


def positive_inverse(K: Tensor, eye: Tensor | None = None) -> Tensor:
    """The inverse of a positive-definite matrix, by Cholesky's factorisation where no derivative is wanted."""
    if K.shape[-1] == 1:
        return K.reciprocal()
    if is_differentiated(K):
        return inverse(K)
    eye = identity_like(K).expand_as(K) if eye is None else eye
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(K).L, eye, upper=False)
    return symmetric_gram(root, root)


def cholesky_solve(factor: Tensor, B: Tensor) -> Tensor:
    """Return K⁻¹B from K's lower Cholesky factor. `torch.cholesky_solve` would wait for the device."""
    return torch.linalg.solve_triangular(factor.mH, torch.linalg.solve_triangular(factor, B, upper=False), upper=True)


def with_ridge(K: Tensor) -> Tensor:
    """Return a Gram matrix, kept positive definite in spite of rounding. It is changed in place."""
    K.diagonal(dim1=-2, dim2=-1).mul_(1 + 2 * K.shape[-1] * epsilon(K.dtype))
    return K


def neumann_series(E: Tensor, bound: float, accuracy: float) -> Tensor:
    """(I − E)⁻¹ − I for ‖E‖ ≤ bound, from products alone: it is (I + E)(I + E²)(I + E⁴)… − I.

    A batched LU is several times slower, and on CUDA waits for the device. For a bound of one or more, the symmetric
    part of I − E must be positive definite.
    """
    if E.shape[-1] == 1:
        return E / (1 - E)
    if E.shape[-1] > LARGE and not E.is_cpu and E.shape[:-2].numel() <= _FEW:  # One LU at a time does not wait.
        each = [torch.linalg.solve_ex(identity_like(E) - own, own).result for own in E.reshape(-1, *E.shape[-2:])]
        return torch.stack(each).view_as(E) if each else E
    # Halving saves flops, at the price of many small operators. That pays on a CPU.
    if E.shape[-1] > _LARGEST_LU if bound >= 1 else E.shape[-1] > LARGE and E.is_cpu:
        return _by_halves(E, bound, accuracy)
    if bound >= 1:
        return times(inverse(identity_like(E) - E), E)
    terms = math.log(accuracy) / math.log(max(bound, accuracy))
    total = power = E
    for _ in range(math.ceil(math.log2(max(terms, 2))) - 1):
        power = times(power, power)
        total = add_times(total + power, total, power, reuse=True)
    return total


def _by_halves(E: Tensor, bound: float, accuracy: float) -> Tensor:
    """Block elimination, at the price of one product. The Schur complement keeps the bound, so nothing is pivoted."""
    half = E.shape[-1] // 2
    a, b, c, d = E[..., :half, :half], E[..., :half, half:], E[..., half:, :half], E[..., half:, half:]
    first = neumann_series(a, bound, accuracy)
    right, below = add_times(b, first, b), add_times(c, c, first)
    second = neumann_series(add_times(d, c, right), bound, accuracy)
    right_corner = add_times(right, right, second)
    return blocks(add_times(first, right_corner, below), right_corner, add_times(below, second, below), second)
