"""The Lyapunov equation with a symmetric positive-definite coefficient."""

from typing import Any

import torch
from torch import Tensor

from .._torch import forward_order
from . import portable
from .inverses import positive_inverse, with_ridge
from .modes import is_differentiated
from .products import add_times, gram, identity_like, sym, times
from .scalars import epsilon, real_dtype


class LyapunovSolver:
    """Solves KU + UK = S for one K and any S, with no host sync. It is not differentiable, and may overwrite K.

    The solution stays the same under K ← K + μK⁻¹ and S ← S + μK⁻¹SK⁻¹. With the right μ, that step of Newton's
    iteration for the matrix sign takes a condition number κ to about √κ/2 (Roberts, 1980). Soon K is a multiple of I.
    Single precision takes four steps. They leave an error of about 1% at κ = 160,000, which is a boost of rapidity 3.
    """

    def __init__(self, K: Tensor, has_one_pair: bool = False) -> None:
        """If K `has_one_pair` of eigenvalues λ and 1/λ, and all others are 1, two steps solve it exactly."""
        k = K.shape[-1]
        self._factors: list[Tensor] = []
        if k == 1:
            self._divisor = 2 * K
            return
        eye = identity_like(K).expand_as(K)
        if has_one_pair:  # Each μ is the product of two eigenvalues, and merges them into their sum.
            pair = K.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None] - (k - 2)
            ridge = pair * (4 * epsilon(K.dtype))
            first = 1 + ridge * pair
            low, high = 1 + ridge + first / (1 + ridge), pair + 2 * ridge
            self._step(self._step(torch.addcmul(K, ridge, eye), eye, first), eye, low * high)
            self._divisor = 2 * (low + high)
            return
        K = with_ridge(K)
        for _ in range(7 if real_dtype(K.dtype) is torch.float64 else 4):
            K = self._step(K, eye)
        self._divisor = _norm(K).mul_(2 / k**0.5)

    def _step(self, K: Tensor, eye: Tensor, mu: Tensor | None = None) -> Tensor:
        inverse = positive_inverse(K, eye)
        root = (_norm(K) / _norm(inverse) if mu is None else mu).sqrt()
        self._factors.append(inverse.mul_(root))
        return torch.addcmul(K, root, inverse)

    def __call__(self, S: Tensor) -> Tensor:
        for factor in self._factors:
            S = add_times(S, factor, times(S, factor))
        return S / self._divisor


def _norm(K: Tensor) -> Tensor:
    return torch.linalg.vector_norm(K, dim=(-2, -1), keepdim=True)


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
