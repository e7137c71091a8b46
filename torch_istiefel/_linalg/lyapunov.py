"""The Lyapunov equation with a symmetric positive-definite coefficient."""

from typing import Any

import torch
from torch import Tensor

from .._torch import forward_order
from . import portable
from .inverses import positive_inverse, with_ridge
from .modes import is_differentiated
from .products import add_times, gram, identity_like, norm, spread, sym, times
from .scalars import real_dtype


class LyapunovSolver:
    """Solves KU + UK = S for one K and any S, with no host sync. It is not differentiable, and may overwrite K.

    The solution stays the same under K ← K + μK⁻¹ and S ← S + μK⁻¹SK⁻¹. With the right μ, that step of Newton's
    iteration for the matrix sign takes a condition number κ to about √κ/2 (Roberts, 1980). Soon K is a multiple of I.
    Single precision takes four steps. They leave an error of about 1% at κ = 160,000, which is a boost of rapidity 3.
    """

    def __init__(self, K: Tensor) -> None:
        self._factors = []
        steps = 0 if K.shape[-1] == 1 else 7 if real_dtype(K.dtype) is torch.float64 else 4
        K = with_ridge(K) if steps else K
        for _ in range(steps):
            inverse = positive_inverse(K)
            root = spread((norm(K) / norm(inverse)).sqrt_(), K)
            self._factors.append(inverse.mul_(root))
            K = torch.addcmul(K, root, inverse)
        self._divisor = spread(K.diagonal(dim1=-2, dim2=-1).real.mean(-1).mul_(2), K)

    def __call__(self, S: Tensor) -> Tensor:
        for factor in self._factors:
            S = add_times(S, factor, times(S, factor))
        return S / self._divisor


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
