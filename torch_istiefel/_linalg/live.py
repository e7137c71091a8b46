"""An A that requires grad. A manifold keeps a constant copy of it, and this leads a solver's gradient back to it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .linear_maps import on_columns, returned_tensor
from .matrices import Matrix
from .operators import Operator
from .products import add_times, gram, sym, times
from .scalars import as_real

CONSTANT = (
    "A requires grad, but here it is a constant and would get none. Only minimize(..., differentiable=True), "
    "procrustes and eigenpairs give it one. If it needs none, pass it detached."
)


class LiveMatrix:
    """`change` is X ↦ δX with δ = A − A.detach(): zero in value, but not in its derivatives."""

    def __init__(self, change: Callable[[Tensor], Tensor]) -> None:
        self._change = change

    @staticmethod
    def of(A: Any) -> "LiveMatrix | None":
        """Return None if nothing in A requires grad. An `Operator` is applied once to find out."""
        if isinstance(A, Tensor):
            return LiveMatrix(partial(_change_of_entries, A)) if A.requires_grad else None
        if not isinstance(A, Operator):
            return None
        with torch.enable_grad():
            image = returned_tensor(A.matmul(torch.ones(A.n, 1, dtype=A.dtype, device=A.device)))
        return LiveMatrix(partial(on_columns, partial(_change_of_operator, A))) if image.requires_grad else None

    def follow(self, J: Matrix, X: Tensor) -> Tensor:
        """Return X in value. As A changes, it stays feasible to the second order: X(I + F)^(-1/2), with F = JXᴴδX."""
        if not torch.is_grad_enabled():
            return X
        F = J(sym(gram(X, self._change(X))))
        return add_times(X, X, add_times(F, F, F, 3 / 8, -1 / 2))


def _change_of_entries(A: Tensor, X: Tensor) -> Tensor:
    if A.layout != torch.strided and (A.ndim != 2 or A.dense_dim()):
        A = A.to_dense()
    if A.layout == torch.strided:
        delta = (A - A.detach()).to(X)
        return delta[:, None] * X if A.ndim == 1 else times(delta, X)
    # torch's own backward pass of a sparse product is dense.
    A = A if A.layout == torch.sparse_csr else A.to_sparse_coo().coalesce()
    (rows, columns), values = A.detach().to_sparse_coo().indices().to(X.device), A.values()
    return torch.zeros_like(X).index_add(
        -2, rows, (values - values.detach()).to(X)[:, None] * X.index_select(-2, columns)
    )


def _change_of_operator(A: Operator, Y: Tensor) -> Tensor:
    """The second product has the same value and derivative in Y, but none in what the function closes over."""
    if Y.is_complex() and not A.dtype.is_complex:
        return torch.view_as_complex(_change_of_operator(A, as_real(Y).flatten(1)).reshape(*Y.shape, 2).contiguous())
    constant = Operator(torch.no_grad()(A.matmul), A.n, dtype=A.dtype, device=A.device)
    return returned_tensor(A.matmul(Y.to(A.device, A.dtype))).to(Y) - constant(Y)
