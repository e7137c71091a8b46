"""Matrix products at full precision, and the small helpers that formulas are written with.

The geometry multiplies with `times`, `add_times` and `gram`, so that autocast and TF32 cannot reach its products
unasked; see `precision.py`. All are batched over leading dimensions. Formulas are written with ᵀ throughout. For
complex matrices, read ᴴ, and take the real part of an inner product.
"""

import torch
from torch import Tensor

from .precision import exact_product, is_tf32_step, may_lose_precision
from .tensors import as_real, is_differentiated, is_traced, out_like

LARGE_N = 8192  # From this many rows on, the order of a sum affects its accuracy in single precision.
_THIN_K = 16  # Up to this many columns, `gram` sums in slices of about `_ROWS_PER_SLICE` rows, for accuracy.
_ROWS_PER_SLICE = 256
_SINGLE = (torch.float32, torch.complex64)
_MANY_ROWS = 2**16  # From this many rows on, `gram` sums in `_SLICE_COUNT` slices, for speed.
_SLICE_COUNT = 64
_PANEL = 120  # The fewest columns with which a product runs at full speed, if they are a multiple of 8.


def times(X: Tensor, K: Tensor) -> Tensor:
    """Return XK."""
    if X.shape[-1] == 1 == K.shape[-2]:  # Nothing is summed, as for points of one column.
        return X * K
    if may_lose_precision(X):
        return exact_product(X, K)
    if X.ndim == 2 == K.ndim:
        return torch.mm(X, K)
    return torch.bmm(X, K) if X.ndim == 3 == K.ndim and X.shape[0] == K.shape[0] else torch.matmul(X, K)


def add_times(Y: Tensor, X: Tensor, K: Tensor, alpha: float = 1.0, beta: float = 1.0, reuse: bool = False) -> Tensor:
    """Return βY + αXK, in one operator where torch has one.

    With `reuse`, Y may be overwritten, so it must be a temporary that nothing differentiates.
    """
    if X.shape[-1] == 1 == K.shape[-2]:
        return torch.addcmul(Y if beta == 1 else beta * Y, X, K, value=alpha)
    if (ndim := X.ndim) == K.ndim >= Y.ndim and not may_lose_precision(X):
        out = Y if reuse and not torch.compiler.is_compiling() else None
        if ndim == 2:
            return torch.addmm(Y, X, K, alpha=alpha, beta=beta, out=out_like(Y, X, K) if out is None else out)
        if ndim == 3 and X.shape[0] == K.shape[0] and (Y.ndim < 3 or Y.shape[0] == X.shape[0]):
            return torch.baddbmm(Y, X, K, alpha=alpha, beta=beta, out=out)
    return torch.add(Y if beta == 1 else beta * Y, times(X, K), alpha=alpha)


def gram(X: Tensor, Y: Tensor) -> Tensor:
    """Return XᵀY. On the CPU, a long sum over the rows is taken in slices where that is more accurate or faster."""
    n = X.shape[-2]
    if n < LARGE_N or not (X.is_cpu and X.is_contiguous() and Y.is_contiguous()):
        return times(X.mH, Y)
    if X.dtype in _SINGLE and X.shape[-1] <= _THIN_K:  # MKL adds up such columns row by row, and loses two digits.
        count = n // _ROWS_PER_SLICE
    elif n >= _MANY_ROWS and X.ndim == 2 == Y.ndim:  # Beyond the cache, the whole takes up to four times as long.
        count = _SLICE_COUNT
    else:
        return times(X.mH, Y)
    U, V = (matrix[..., n % count :, :].unflatten(-2, (count, n // count)) for matrix in (X, Y))
    return add_times(times(U.mH, V).sum(-3), X[..., : n % count, :].mH, Y[..., : n % count, :])


def symmetric_gram(X: Tensor, Y: Tensor, sign: int = 1) -> Tensor:
    """Return XᵀY, which must equal `sign` times its transpose. On the CPU, a large one takes only one triangle."""
    k = X.shape[-1]
    count = k // _PANEL
    if count < 2 or not X.is_cpu or X.shape != Y.shape or is_differentiated(X, Y) or is_traced() or is_tf32_step():
        return gram(X, Y)
    result, width = X.new_empty(*X.shape[:-2], k, k), 8 * -(-k // (8 * min(count, 8)))
    for start in range(0, k, width):
        end = start + width
        result[..., start:end, start:] = panel = gram(X[..., start:end], Y[..., start:])
        result[..., end:, start:end] = panel[..., width:].mH if sign > 0 else -panel[..., width:].mH
    return result


def dot(X: Tensor, Y: Tensor, batch_ndim: int | None = None) -> Tensor:
    """Return ⟨X, Y⟩, summed over all but the first `batch_ndim` dimensions. By default that is one value per matrix."""
    if batch_ndim is None:
        batch_ndim = max(X.ndim, Y.ndim) - 2
    if X.is_complex():
        X, Y = as_real(X), as_real(Y)
    if batch_ndim == 0:
        row = X if X.ndim == 1 else X.flatten()
        return row.dot(row if Y is X else Y if Y.ndim == 1 else Y.flatten())
    return (X * Y).flatten(batch_ndim).sum(-1) if X.ndim > batch_ndim else X * Y


def norm(X: Tensor) -> Tensor:
    """Return the Frobenius norm of each matrix."""
    return torch.linalg.vector_norm(X, dim=(-2, -1))


def squares(X: Tensor) -> Tensor:
    """Return |X|², entry by entry."""
    return torch.addcmul(X.real.square(), X.imag, X.imag) if X.is_complex() else X * X


def column_squares(X: Tensor, weights: Tensor) -> Tensor:
    """Return the diagonal of Xᵀ·diag(weights)·X as a real column. `weights` is a real column too."""
    return gram(as_real(X).square().sum(-1) if X.is_complex() else torch.mul(X, X, out=out_like(X)), weights)


def plus_transpose(K: Tensor, sign: int = 1) -> Tensor:
    """Return K + sign·Kᵀ."""
    return K + K.mH if sign > 0 else K - K.mH


def sym(K: Tensor, sign: int = 1) -> Tensor:
    """Return the symmetric part (K + Kᵀ)/2, or the skew-symmetric part if `sign` is −1."""
    return plus_transpose(K, sign).mul_(0.5)


def skew(K: Tensor, sign: int = 1) -> Tensor:
    """Return K − `sym`(K, sign)."""
    return sym(K, -sign)


def identity_like(K: Tensor) -> Tensor:
    """Return one identity matrix with K's size, dtype and device, and no batch dimensions."""
    return torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)


def from_corners(*corners: Tensor) -> Tensor:
    """Return the block matrix [[a, b], [c, d]] for the corners a, b, c and d, whose batch dimensions broadcast."""
    batch = torch.broadcast_tensors(*(corner[..., :0, :0] for corner in corners))[0].shape[:-2]
    a, b, c, d = (corner if corner.shape[:-2] == batch else corner.expand(*batch, -1, -1) for corner in corners)
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)


def unsqueeze_like(values: Tensor, like: Tensor) -> Tensor:
    """Reshape `values`, which has one value per leading index of `like`, so that it broadcasts against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim)) if values.ndim else values
