"""Gram–Schmidt under A, for the frames that a network predicts.

Nothing here reads a value on the host or branches on one, so it runs under `vmap` and `torch.compile`.
"""

import torch
from torch import Tensor

from .._linalg.matrix_functions import in_lu_batches
from .._linalg.products import squares, times
from .._linalg.tensors import epsilon
from .constraint import Constraint

_ROUNDING = 4  # What is left of a column must exceed this many rounding errors.


def gram_schmidt(constraint: Constraint, Y: Tensor, proper: bool, fallback: Tensor | None = None) -> Tensor:
    """Return the columns of Y made A-orthonormal in order, with `fallback` or NaN for each matrix where that fails."""
    if not constraint.J.is_diagonal:
        raise ValueError("gram_schmidt needs a diagonal J, since it gives each column a sign of its own.")
    if constraint.A.batch:
        Y = torch.broadcast_tensors(Y, constraint.magnitude.real_like(Y))[0]
        X, is_found = _orthonormalized(constraint, Y.movedim(-1, 0)[..., None])
        X = X[..., 0].movedim(0, -1)
    else:  # With the batch as the last dimension, every operator runs over long rows.
        X, is_found = _orthonormalized(constraint, Y.reshape(-1, *Y.shape[-2:]).permute(2, 1, 0).contiguous())
        X, is_found = X.permute(2, 1, 0).reshape(Y.shape), is_found.reshape(*Y.shape[:-2], 1, 1)
    if proper:
        X = X * _reflections(constraint, X.detach())
    return torch.where(is_found, X, torch.nan if fallback is None else fallback.to(X)).contiguous()


def _orthonormalized(constraint: Constraint, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormalize the `columns`, which are stacked along the first dimension and have their n entries along −2.

    Each is projected twice, which keeps nearly dependent ones orthogonal. One that fails becomes zero, so that no NaN
    reaches the gradient. The mask that is returned with them says where none has failed.
    """
    noise = _ROUNDING * max(epsilon(columns.dtype), constraint.A.rounding)
    weights = constraint.magnitude.real_like(columns)
    signs = constraint.J(weights.new_ones(constraint.k, 1))[:, 0]

    def size(v: Tensor) -> Tensor:
        return (weights * squares(v.detach())).sum(-2, keepdim=True)

    largest = (weights.sqrt() * columns.detach().abs()).amax(-2, keepdim=True)  # Squares must not overflow or vanish.
    is_usable = (largest >= torch.finfo(largest.dtype).tiny) & (largest < torch.inf)
    columns = torch.where(is_usable, columns, 0.0) * torch.where(is_usable, largest, 1.0).reciprocal()
    basis: list[tuple[Tensor, Tensor, Tensor]] = []  # Each column q so far, with ±Aq and its size.
    is_found, growth = is_usable[0], weights.new_ones(())
    for v, sign in zip(columns.unbind(), signs.unbind(), strict=True):
        terms = size(v)
        for q, dual, q_size in basis:
            v = torch.addcmul(v, q, share := _dots(dual, v), value=-1)
            terms = torch.addcmul(terms, q_size, squares(share.detach()))
        for q, dual, _ in basis:  # This removes only rounding error, which has no derivative.
            v = v - q.detach() * _dots(dual.detach(), v.detach())
        image, length = constraint.A(v), size(v)
        square = sign * _dots(image, v).real
        # The rounding errors of this sum, and of the projection, which a boosted basis magnifies.
        is_new = square > noise * length + noise**2 * terms * growth
        factor, is_found = torch.where(is_new, square, torch.inf).rsqrt(), is_found & is_new
        basis.append((factor * v, sign * factor * image, length * factor.detach().square()))
        growth = basis[-1][2].clamp(min=growth)
    return torch.stack([q for q, _, _ in basis]), is_found


def _dots(u: Tensor, v: Tensor) -> Tensor:
    return (u.conj() * v).sum(-2, keepdim=True)


def _reflections(constraint: Constraint, X: Tensor) -> Tensor:
    """Return a row of ±1 that takes each X to the identity's component, by negating the last column of each sign.

    The determinant of the columns of one sign, in A's directions of that sign, never passes through zero.
    """
    if not constraint.square or X.is_complex() or not constraint.A.is_checkable:
        raise ValueError("proper=True needs a real square manifold, whose A is diagonal, or dense and small.")
    rows, columns = constraint.orientation
    order, positive = columns.on(X.device), constraint.inertia[0]
    blocks = times(rows.like(X), X).index_select(-1, order)
    reflections = torch.ones_like(blocks[..., :1, :])
    for start, end in (0, positive), (positive, constraint.k):
        if start < end:
            (sign,) = in_lu_batches(lambda K: (torch.linalg.slogdet(K).sign,), blocks[..., start:end, start:end])
            is_last = torch.arange(constraint.k, device=X.device) == order[end - 1 : end]
            reflections = torch.where(is_last, sign[..., None, None], reflections)
    return reflections
