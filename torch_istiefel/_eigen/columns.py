"""Blocks of columns: drawing, choosing and summing them. One real value per column is a row of shape (..., 1, k)."""

import torch
from torch import Tensor

from .._linalg.products import squares, times


def column_dots(X: Tensor, Y: Tensor) -> Tensor:
    """Re(xᵀy)."""
    return (X.conj() * Y).sum(-2, keepdim=True).real


def weighted_squares(X: Tensor, weights: Tensor) -> Tensor:
    """Σ wᵢ|xᵢ|², for weights in one column or in as many as X has."""
    if weights.shape[-1] == 1 and X.ndim == 2:
        return times(weights.mT, squares(X))
    return squares(X).mul_(weights).sum(-2, keepdim=True)


def quotient(stiffness: Tensor, mass: Tensor) -> Tensor:
    """xᵀMx/xᵀAx, with a finite stand-in for the infinite eigenvalues of a singular A."""
    huge = torch.finfo(mass.dtype).max ** (1 / 3)
    return (stiffness / mass).nan_to_num_(huge).clamp_(-huge, huge)


def ends(X: Tensor, positive: int, negative: int) -> Tensor:
    """The last `positive` columns, from the last one backwards, and then the first `negative`."""
    return torch.cat([X[..., X.shape[-1] - positive :].flip(-1), X[..., :negative]], -1)


def gaussian(rows: int, columns: int, like: Tensor, seed: int = 0) -> Tensor:
    """A fixed random block with contiguous columns, the same on every device and in every precision."""
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(columns, rows, generator=generator, dtype=dtype, device="cpu").to(like).mT
