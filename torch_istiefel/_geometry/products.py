"""Matrix products at full precision, and the sums over the n rows of X.

The geometry's products pass through `exactly`, and its sums over rows through `gram` and `dot`.
Sharding X by rows would start here. Sampling, `Iterate.scale` and L-BFGS's history sum on their own.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype that the geometry uses for data of `dtype`: float32 or better."""
    return torch.float64 if dtype is torch.float64 else torch.float32


def widened(tensor: Tensor) -> Tensor:
    """The tensor in its working dtype."""
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


_HAS_BACKEND_PRECISION = hasattr(torch._C, "_get_fp32_precision_getter")  # From torch 2.9.
_FULL = ("none", "ieee")


def _float32_is_reduced() -> bool:
    """Whether the user lets float32 products run in TF32 or bfloat16."""
    if _HAS_BACKEND_PRECISION:
        precision = torch._C._get_fp32_precision_getter
        return precision("cuda", "matmul") not in _FULL or precision("mkldnn", "matmul") not in _FULL
    return torch.get_float32_matmul_precision() != "highest"


# torch.compiler.assume_constant_result, without its import of the whole compiler.
_float32_is_reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]


def exactly(operation: Callable[..., Tensor], *tensors: Tensor, **options: float) -> Tensor:
    """Run `operation` beyond the reach of autocast and TF32.

    TF32 is avoided by computing in float64. Unlike switching the global flag off and on, that
    also covers the backward pass, compiled graphs and other threads.
    """
    if tensors[0].dtype is torch.float32:
        if _float32_is_reduced():
            return operation(*[tensor.double() for tensor in tensors], **options).float()
        device = "cpu" if tensors[0].is_cpu else tensors[0].device.type
        if device != "meta" and torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return operation(*tensors, **options)
    return operation(*tensors, **options)


def times(X: Tensor, K: Tensor) -> Tensor:
    """XK."""
    return exactly(torch.matmul, X, K)


def add_times(Y: Tensor, X: Tensor, K: Tensor, alpha: float = 1.0) -> Tensor:
    """Y + αXK, fused where torch can."""
    if Y.ndim == X.ndim == K.ndim == 2:
        return exactly(torch.addmm, Y, X, K, alpha=alpha)
    return torch.add(Y, times(X, K), alpha=alpha)


def gram(X: Tensor, Y: Tensor) -> Tensor:
    """XᵀY."""
    return exactly(torch.matmul, X.mT, Y)


def dot(X: Tensor, Y: Tensor, batch_ndim: int | None = None) -> Tensor:
    """⟨X, Y⟩ over all but the first `batch_ndim` dimensions; by default, one value per matrix."""
    if batch_ndim is None:
        batch_ndim = max(X.ndim, Y.ndim) - 2
    if batch_ndim == 0:
        flat = X.reshape(-1)
        return torch.dot(flat, flat if Y is X else Y.reshape(-1))
    return (X * Y).flatten(batch_ndim).sum(-1)


def column_squares(X: Tensor, weights: Tensor) -> Tensor:
    """The diagonal of Xᵀ·diag(weights)·X, as a column; `weights` is one too."""
    return gram(X * X, weights)


def sym(K: Tensor) -> Tensor:
    return (K + K.mT).mul_(0.5)


def skew(K: Tensor) -> Tensor:
    return (K - K.mT).mul_(0.5)


def identity_like(K: Tensor) -> Tensor:
    return torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)


def spread(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per leading index of `like` so that it broadcasts against `like`."""
    if values.ndim == 0:
        return values
    values = values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
    return values.to(like.dtype) if values.is_floating_point() else values
