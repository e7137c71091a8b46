"""Splitting what the user passed into a constant matrix for the engines, and a source that takes its gradient."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._linalg.inputs import as_matrix
from .._linalg.linear_maps import returned_tensor
from .._linalg.matrices import Matrix
from .._linalg.operators import Operator
from .._linalg.precision import full_precision
from .._linalg.products import sym, times
from .._linalg.tensors import as_real
from .._torch import forward_order, unwrapped, without_transforms
from .columns import gaussian


class Source(Protocol):
    def attach(self, X: Tensor) -> Tensor:
        """The tensor through which autograd reaches the user's own."""

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        """The gradient of ⟨V, MX⟩ in that tensor."""


def split(value: Any, name: str, small: int) -> tuple[Matrix, Source | None]:
    """The source is None if no derivative can flow. Up to n = `small`, a sparse matrix becomes dense."""
    if isinstance(value, Tensor) and unwrapped(value).ndim > value.ndim:
        raise NotImplementedError(f"eigenpairs does not run under vmap. Give {name} batch dimensions instead.")
    if isinstance(value, Operator):
        constant = copy.copy(value)
        constant.matmul = partial(_detached, value.matmul)
        closure = _Closure(value)
        depends = (torch.is_grad_enabled() or forward_order()) and _is_tracked(closure.attach(closure.probe))
        return as_matrix(constant, name), closure if depends else None
    entries = value.detach() if isinstance(value, Tensor) else value
    with without_transforms():
        matrix = as_matrix(entries, name, small)
    if not (isinstance(value, Tensor) and _is_tracked(value)):
        return matrix, None
    if value.layout == torch.strided:
        return matrix, _Entries(value)
    if value.ndim != 2 or value.dense_dim():
        return matrix, _Entries(value.to_dense())
    return matrix, _Nonzeros(value if value.layout == torch.sparse_csr else value.to_sparse_coo().coalesce())


def _is_tracked(tensor: Tensor) -> bool:
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    return tensor.layout == torch.strided and forward_ad.unpack_dual(tensor).tangent is not None


def _detached(matmul: Callable[[Tensor], Any], Y: Tensor) -> Tensor:
    return returned_tensor(matmul(Y)).detach()


def _like(gradient: Tensor, tensor: Tensor) -> Tensor:
    return (gradient if tensor.is_complex() else gradient.real).sum_to_size(tensor.shape).to(tensor)


class _Entries:
    """A diagonal, a dense matrix or a batch."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def attach(self, X: Tensor) -> Tensor:
        return self._tensor

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        if self._tensor.ndim == 1:
            return _like((V * X.conj()).sum(-1).real, self._tensor)
        return _like(sym(times(V, X.mH)), self._tensor)


class _Nonzeros:
    """The stored entries of a sparse matrix. torch's own backward pass of a sparse product is dense."""

    def __init__(self, tensor: Tensor) -> None:
        self._indices, self._values = tensor.detach().to_sparse_coo()._indices(), tensor.values()

    def attach(self, X: Tensor) -> Tensor:
        return self._values

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        rows, columns = self._indices.to(X.device)
        total = X.new_zeros(len(rows))
        for v, x in zip(*(T.mT.reshape(-1, T.shape[-2]).contiguous() for T in (V, X)), strict=True):
            total.addcmul_(v.index_select(0, rows), x.index_select(0, columns).conj())
            total.addcmul_(x.index_select(0, rows), v.index_select(0, columns).conj())
        return _like(total / 2, self._values)


class _Closure:
    """Whatever an operator's function closes over, reached through one recorded product with the eigenvectors."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self.probe = gaussian(operator.n, 1, torch.empty(0, dtype=operator.dtype, device=operator.device))

    def _operand(self, X: Tensor) -> Tensor:
        """One block in the operator's dtype: a batch, and real and imaginary parts, go side by side."""
        X = X if self._operator.dtype.is_complex else as_real(X).flatten(X.ndim - 1)
        return X.movedim(-2, 0).flatten(1).to(self._operator.device, self._operator.dtype)

    def attach(self, X: Tensor) -> Tensor:
        operand = self._operand(X).clone()
        with full_precision(operand):
            return returned_tensor(self._operator.matmul(operand))

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        return self._operand(V)
