"""The Lyapunov equation with a symmetric positive-definite coefficient."""

from typing import Any

import torch
from torch import Tensor

from .._torch import forward_order
from . import portable
from .modes import is_differentiated
from .products import gram, identity_like, sym, times


def solve_lyapunov(K: Tensor, B: Tensor) -> Tensor:
    """The symmetric U with KU + UK = B, for SPD K and symmetric B."""
    if forward_order() > 1:
        raise NotImplementedError("A TractableMetric has no second derivative in forward mode. Use reverse mode.")
    return (_Lyapunov.apply if is_differentiated(K, B) else _Lyapunov.forward)(*torch.broadcast_tensors(K, B))


class _Lyapunov(torch.autograd.Function):
    """Differentiated implicitly: `eigh` has NaN gradients at repeated eigenvalues, as with A = I."""

    generate_vmap_rule = True

    @staticmethod
    def forward(K: Tensor, B: Tensor) -> Tensor:
        # eigh raises on NaN, and one failed item must not stop a batch.
        finite = K.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, V = portable.eigh(torch.where(finite, K, identity_like(K)))
        U = gram(V, times(B, V)) / (values.unsqueeze(-1) + values.unsqueeze(-2))
        return torch.where(finite, sym(times(times(V, U), V.mH)), torch.nan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, Tensor]:
        K, U = ctx.saved_tensors
        V = solve_lyapunov(K, sym(G))
        return -2 * sym(times(V, U)), V

    @staticmethod
    def jvp(ctx: Any, dK: Tensor, dB: Tensor) -> Tensor:
        K, U = ctx.saved_tensors
        return solve_lyapunov(K, sym(dB - 2 * times(dK, U)))
