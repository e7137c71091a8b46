"""Functions of k×k matrices, batched over leading dimensions.

Its four sections are inverses, bounds on the spectral norm, the exponential, and the Lyapunov equation. The inverses
and the bounds are written to avoid host syncs, so a singular matrix gives inf or NaN and raises no error.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._torch import forward_order
from . import portable
from .caching import Constant
from .precision import full_precision, may_lose_precision
from .products import (
    add_times,
    from_corners,
    gram,
    identity_like,
    norm,
    plus_transpose,
    sym,
    symmetric_gram,
    times,
    unsqueeze_like,
)
from .tensors import epsilon, is_differentiated, is_free_to_read, real_dtype
from .vector import Vector

Bounds = tuple[float, float]  # An interval of positive numbers that holds all eigenvalues of a matrix.
_TALL_RATIO = 4  # Beyond this many rows per column, a product beats triangular solves.
LARGE_K = 128  # Beyond this k, fewer flops matter more than fewer calls.
_MOST_LU_CALLS = 256  # Beyond this many calls for one batch, a single wait for the device is the smaller price.
_PROBES, _SAFETY = 16, 2.0  # So many random vectors fall short of a norm by this factor once in a thousand times.
_ROUNDING = 32  # The Lyapunov equation is solved to this many rounding errors.
_MOST_TERMS = 30  # Beyond this many terms of Taylor's series, the full exponential is cheaper.
_LARGEST_TERM = 8  # A larger term of that series would cancel more than a digit.


# Inverses.


def in_lu_batches(function: Callable[..., tuple[Tensor, ...]], K: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
    """Call a function that takes the LU of each matrix of K, on parts of the batch for which CUDA does not wait.

    CUDA waits unless k ≤ 16, or there are at most 16 matrices with k ≤ 128, or there is one matrix. The `others` are
    split like K, and the function's results are joined.
    """
    batch, k = K.shape[:-2], K.shape[-1]
    size = 16 if k <= 128 else 1
    if k <= 16 or not size < math.prod(batch) <= size * _MOST_LU_CALLS or any(N.shape[:-2] != batch for N in others):
        return function(K, *others)
    parts = zip(*(tensor.flatten(0, -3).split(size) for tensor in (K, *others)), strict=True)
    return tuple(torch.cat(own).unflatten(0, batch) for own in zip(*[function(*part) for part in parts], strict=True))


def inverse(K: Tensor) -> Tensor:
    """Return K⁻¹, with a backward pass that keeps full precision."""
    if K.requires_grad and may_lose_precision(K) and not forward_order():
        return _Inverse.apply(K)
    return _Inverse.forward(K)


def divide(N: Tensor, K: Tensor) -> Tensor:
    """Return NK⁻¹.

    Unless N is tall, `linalg.solve` has the cheaper backward pass. Use that function nowhere else: it takes N for a
    batch of vectors if N has fewer dimensions than K, and its second forward derivative is wrong.
    """
    suits_solve = K.requires_grad and N.shape[:-2] == K.shape[:-2] and N.shape[-2] <= _TALL_RATIO * N.shape[-1]
    if suits_solve and not (may_lose_precision(K) or forward_order()):
        return in_lu_batches(lambda K, N: (torch.linalg.solve_ex(K.mT, N.mT).result.mT,), K, N)[0]
    return times(N, inverse(K))


def divide_with_sign(N: Tensor, K: Tensor, reuse: bool = False) -> tuple[Tensor, ...]:
    """Return NK⁻¹ and whether the real K has a positive determinant, from one LU. With `reuse`, N may be changed."""

    def solve(K: Tensor, N: Tensor) -> tuple[Tensor, Tensor]:
        LU, pivots, _ = torch.linalg.lu_factor_ex(K.mT)
        swaps = pivots != torch.arange(1, pivots.shape[-1] + 1, device=pivots.device)
        is_positive = (swaps ^ (LU.diagonal(dim1=-2, dim2=-1) < 0)).sum(-1) % 2 == 0
        if N.shape[-2] <= _TALL_RATIO * N.shape[-1]:
            return portable.lu_solve(LU, pivots, N.mT, out=N.mT if reuse else None).mT, is_positive
        return times(N, portable.lu_solve(LU, pivots, identity_like(LU).expand_as(LU)).mT), is_positive

    return in_lu_batches(solve, K, N)


class _Inverse(torch.autograd.Function):
    """The inverse with a backward pass at full precision. torch's own would multiply in TF32."""

    generate_vmap_rule = True

    @staticmethod
    def forward(K: Tensor) -> Tensor:
        return in_lu_batches(lambda K: (torch.linalg.inv_ex(K).inverse,), K)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> Tensor:
        adjoint = ctx.saved_tensors[0].mH
        return -times(times(adjoint, G), adjoint)


class PositiveInverse:
    """The inverse, `matrix`, of a positive-definite K. It is not differentiable.

    It comes from Cholesky's factorisation, which costs a GPU as much as tens of products. So off the CPU, if `bounds`
    on K's eigenvalues are given, it comes from the Newton–Schulz iteration R ← R + RE, with E = I − KR.
    """

    def __init__(self, K: Tensor, eye: Tensor, bounds: Bounds | None = None) -> None:
        self._residuals: list[Tensor] = []
        if bounds is None or K.is_cpu:
            self._factor = portable.cholesky_ex(K).L
            root = torch.linalg.solve_triangular(self._factor, eye, upper=False)
            self.matrix = symmetric_gram(root, root)
            return
        low, self._high = bounds
        E, error = torch.add(eye, K, alpha=-1 / self._high), 1 - low / self._high
        self.matrix = (eye + E) / self._high
        self._residuals.append(E.diagonal(dim1=-2, dim2=-1).clone())
        while (error := error**2) > epsilon(K.dtype):
            E = add_times(eye, K, self.matrix, -1)
            self.matrix = add_times(self.matrix, self.matrix, E)
            self._residuals.append(E.diagonal(dim1=-2, dim2=-1).clone())

    def geometric_mean(self) -> Tensor:
        """Return the geometric mean of K's eigenvalues: exactly from the factorisation, and else to 2%.

        The iteration squares E at each step, and −log(1 − e) ≈ e + 0.6·e² + log 2·(e⁴ + e⁸ + …) for 0 ≤ e < 1.
        """
        if not self._residuals:
            return self._factor.diagonal(dim1=-2, dim2=-1).real.log().mean(-1).mul_(2).exp_()
        means = torch.stack(self._residuals).real.mean(-1)
        return (means[0] + 0.6 * means[1:2].sum(0) + math.log(2) * means[2:].sum(0)).neg_().exp_().mul_(self._high)


def positive_inverse(K: Tensor) -> Tensor:
    """Return the inverse of a positive-definite K, differentiably."""
    if K.shape[-1] == 1:
        return K.reciprocal()
    return inverse(K) if is_differentiated(K) else PositiveInverse(K, identity_like(K)).matrix


def cholesky_solve(factor: Tensor, B: Tensor) -> Tensor:
    """Return K⁻¹B from K's lower Cholesky factor. `torch.cholesky_solve` would wait for the device."""
    return torch.linalg.solve_triangular(factor.mH, torch.linalg.solve_triangular(factor, B, upper=False), upper=True)


def with_ridge(K: Tensor) -> Tensor:
    """Enlarge a Gram matrix's diagonal in place, so that it is positive definite despite rounding, and return it.

    The errors of a large matrix have random signs, and so add up only like the square root of its size.
    """
    k = K.shape[-1]
    K.diagonal(dim1=-2, dim2=-1).mul_(1 + min(2 * k, 16 + k**0.5) * epsilon(K.dtype))
    return K


# Upper bounds on the spectral norm, with no factorisation.


def spectral_bound(K: Tensor, probes: Constant, is_squared: bool = False) -> Tensor:
    """Return a bound between ‖K‖₂ and about twice that, for each symmetric or skew matrix K.

    It is ‖Kᵐ‖_F^(1/m), which falls to ‖K‖₂ as m grows. For a large K it is estimated from the product of Kᵐ with
    `probes`, which come from `random_probes`. `is_squared` says that the caller takes the bound's square root. The
    factor of two then need only hold for that root, so m is halved.
    """
    k = K.shape[-1]
    power = 1 if k <= 4 else 2 if k <= 16 else 4 if k <= LARGE_K else 8  # So that k^(1/2m) ≤ 2.
    if (power := power // (1 + is_squared)) <= 1:
        return norm(K)
    size = norm(K).clamp_(min=torch.finfo(K.dtype).tiny)
    if k <= LARGE_K:
        image = K / unsqueeze_like(size, K)
        for _ in range(power // 2):
            image = times(image, image)
    else:
        image = probes.like(K)
        for _ in range(power):
            image = times(K, image).div_(unsqueeze_like(size, K))
    return norm(image).pow_(1 / power).mul_(size)


def tall_spectral_bound(D: Tensor, probes: Constant) -> Tensor:
    """Return a bound on ‖D‖₂ for each n×k matrix D, like that of `spectral_bound`."""
    if D.shape[-1] <= LARGE_K:
        return spectral_bound(gram(D, D), probes, is_squared=True).sqrt_()
    size, image = norm(D).clamp_(min=torch.finfo(D.dtype).tiny), probes.like(D)
    for _ in range(4):
        image = gram(D, times(D, image).div_(unsqueeze_like(size, D))).div_(unsqueeze_like(size, D))
    return norm(image).pow_(1 / 8).mul_(size)


def random_probes(k: int) -> Constant:
    """Return a fixed random matrix V of k rows, with which ‖KV‖_F estimates ‖K‖_F.

    Any four of its columns give about that norm, and all of them about twice that, as a margin for safety.
    """
    with torch.inference_mode(False):
        noise = torch.randn(k, _PROBES, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
        return Constant(noise * (_SAFETY / _PROBES**0.5))


# The matrix exponential, and its action on a few columns.


def matrix_exp(B: Tensor) -> Tensor:
    """Return exp(B), without the digits that `torch.linalg.matrix_exp` loses in its forward and backward passes."""
    return _padded_exp(B) if forward_order() else _Exponential.apply(B)


def _padded_exp(B: Tensor) -> Tensor:
    """Return torch's exp(B), with a single matrix padded to a batch of two."""
    with full_precision(B):
        if B.shape[:-2].numel() != 1:
            return portable.matrix_exp(B.contiguous())
        # For a lone matrix of small norm torch picks too low a degree; for a batch it never does.
        return portable.matrix_exp(torch.stack([B, torch.zeros_like(B)]))[0].clone()


class _Exponential(torch.autograd.Function):
    """The exponential with a backward pass whose accuracy does not depend on the size of the incoming gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(B: Tensor) -> Tensor:
        return _padded_exp(B)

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
        return size * matrix_exp(from_corners(B.mH, G / size, torch.zeros_like(B), B.mH))[..., :k, k:]


def exp_action(multiply: Callable[[Vector], Vector], start: Vector, first: Vector) -> Vector | None:
    """Return exp(B)·start by its Taylor series, or None if that would be slow or lose digits.

    `multiply` applies B, and `first` is B·start. The entries of `start` must be of order one. Each term takes a host
    sync, to read its size.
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


# The Lyapunov equation with a symmetric positive-definite coefficient.


class LyapunovSolver:
    """A solver of KU + UK = S for one positive-definite K and any S = ±Sᵀ, with no host sync.

    `solve = LyapunovSolver(K, eye)` does all the work that depends on K, and may overwrite K. Each `solve(S, ±1)` then
    returns U from products alone. It is not differentiable; `solve_lyapunov` is.

    The solution stays the same under K ← K + μK⁻¹ and S ← S + μK⁻¹SK⁻¹. With the right μ, that step of Newton's
    iteration for the matrix sign takes a condition number κ to about √κ/2 (Roberts, 1980). Soon K = c(I + E) with a
    small E, and U = sym((I − E)S)/2c up to terms in E². On the CPU the iteration stops there. Elsewhere it takes the
    steps that `bounds` on K's eigenvalues need, or else five in single precision and seven in double.
    """

    def __init__(self, K: Tensor, eye: Tensor, bounds: Bounds | None = None, has_one_pair: bool = False) -> None:
        """Run the iteration on K. `eye` is the identity of its size.

        `has_one_pair` promises that K's eigenvalues are one pair λ and 1/λ, and otherwise 1. Two steps are then exact.
        """
        k, eps = K.shape[-1], epsilon(K.dtype)
        self._factors: list[Tensor] = []
        self._eye, small = eye, (_ROUNDING * eps) ** 0.5
        if k == 1:
            self._last = 0.25 / K
            return
        if has_one_pair:  # Each μ is the product of two eigenvalues, and merges them into their sum.
            pair = K.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None] - (k - 2)
            ridge = pair * (4 * eps)
            first = 1 + ridge * pair
            one, other = 1 + ridge + first / (1 + ridge), pair + 2 * ridge
            self._step(self._step(torch.addcmul(K, ridge, eye), first), one * other)
            self._last = eye / (4 * (one + other))
            return
        if bounds is not None:
            low, high = bounds
            while high - low > small * low:
                K = self._step(K, low * high, (low, high))
                low, high = 2 * (low * high) ** 0.5, low + high
        else:
            K, stops_early = with_ridge(K), is_free_to_read(K)
            for count in range(7 if real_dtype(K.dtype) is torch.float64 else 5):
                if stops_early and count > 1 and not (_norm((K / _level(K)).sub_(eye)) > small).any():
                    break
                K = self._step(K)
        level = _level(K)
        self._last = torch.addcdiv(eye, K, level, value=-0.5).div_(level.mul_(2))

    def _step(self, K: Tensor, mu: Tensor | float | None = None, bounds: Bounds | None = None) -> Tensor:
        """Return K + μK⁻¹, and keep √μ·K⁻¹ for the same step on S. By default, μ = ‖K‖/‖K⁻¹‖."""
        inverse = PositiveInverse(K, self._eye, bounds).matrix
        root = (_norm(K) / _norm(inverse) if mu is None else mu) ** 0.5
        self._factors.append(inverse.mul_(root))
        return torch.addcmul(K, root, inverse) if isinstance(root, Tensor) else K.add(inverse, alpha=root)

    def __call__(self, S: Tensor, sign: int = 1) -> Tensor:
        for factor in self._factors:
            S = add_times(S, factor, times(S, factor))
        return plus_transpose(times(self._last, S), sign)


def _level(K: Tensor) -> Tensor:
    """Return the root mean square of each matrix's eigenvalues."""
    return _norm(K).mul_(K.shape[-1] ** -0.5)


def _norm(K: Tensor) -> Tensor:
    return torch.linalg.vector_norm(K, dim=(-2, -1), keepdim=True)


def solve_lyapunov(K: Tensor, B: Tensor) -> Tensor:
    """Return the U with KU + UK = B, for a positive-definite K. It is symmetric or skew-symmetric if B is.

    It uses `eigh`, and is differentiable.
    """
    if forward_order() > 1:
        raise NotImplementedError("A TractableMetric has no second derivative in forward mode. Use reverse mode.")
    return (_Lyapunov.apply if is_differentiated(K, B) else _Lyapunov.forward)(*torch.broadcast_tensors(K, B))


class _Lyapunov(torch.autograd.Function):
    """The function behind `solve_lyapunov`.

    It is differentiated implicitly, because `eigh` has NaN gradients at repeated eigenvalues, as with A = I.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(K: Tensor, B: Tensor) -> Tensor:
        # eigh raises on NaN, and one failed item must not stop a batch.
        finite = K.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, V = portable.eigh(torch.where(finite, K, identity_like(K)))
        U = gram(V, times(B, V)) / (values.unsqueeze(-1) + values.unsqueeze(-2))
        return torch.where(finite, times(times(V, U), V.mH), torch.nan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, Tensor]:
        K, U = ctx.saved_tensors
        V = solve_lyapunov(K, G)
        return -sym(times(V, U.mH) + gram(U, V)), V

    @staticmethod
    def jvp(ctx: Any, dK: Tensor, dB: Tensor) -> Tensor:
        K, U = ctx.saved_tensors
        return solve_lyapunov(K, dB - times(dK, U) - times(U, dK))
