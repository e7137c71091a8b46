"""A short cut round `as_matrix`, whose search for faults and asymmetry can take longer than the solve."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg.inputs import as_matrix
from .._linalg.matrices import Dense, Diagonal, Matrix, Sparse

_ARRAY_TYPES = (np.float32, np.float64, np.complex64, np.complex128)
_TENSOR_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def read(value: Any, name: str, small: int) -> Matrix:
    """`as_matrix`, at once for finite and exactly symmetric entries. Up to n = `small`, sparse ones become dense."""
    entries = _entries(value, small)
    if entries is not None and entries.dtype in _TENSOR_TYPES and not entries.is_meta:
        if entries.is_sparse and _is_symmetric(entries):
            if torch.equal(*entries.indices()):
                diagonal = entries.values().real.new_zeros(len(entries))
                return Diagonal(
                    name, diagonal.index_put_((entries.indices()[0],), entries.values().real), entries.dtype
                )
            return Sparse(name, entries, entries.dtype)
        if not entries.is_sparse and torch.equal(entries, entries.mH) and entries.sum().isfinite():
            return Dense(name, entries, entries.dtype)
    return as_matrix(value if entries is None or entries.dtype not in _TENSOR_TYPES else entries, name)


def _entries(value: Any, small: int) -> Tensor | None:
    """A private copy of a square matrix, dense or coalesced; None for anything unusual, or dense and large."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        return None
    is_small = shape[-1] <= small
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            return value.clone(memory_format=torch.contiguous_format) if is_small else None
        if value.ndim > 2 or value.dense_dim():
            return None
        return value.to_dense() if is_small else value.to_sparse_coo().coalesce().clone()
    if getattr(value, "dtype", None) not in _ARRAY_TYPES:
        return None
    if isinstance(value, np.ndarray):
        return torch.from_numpy(np.array(value, order="C")) if is_small else None
    if len(shape) > 2 or not hasattr(value, "tocsr"):
        return None
    if is_small:
        return torch.from_numpy(value.toarray(order="C"))
    matrix = value.tocsr(copy=True)
    matrix.sum_duplicates()
    indices = np.stack([np.repeat(np.arange(shape[0]), np.diff(matrix.indptr)), matrix.indices])
    parts = torch.from_numpy(indices).long(), torch.from_numpy(matrix.data)
    return torch.sparse_coo_tensor(*parts, shape, device="cpu", is_coalesced=True, check_invariants=False)


def _is_symmetric(entries: Tensor) -> bool:
    (rows, columns), values = entries.indices(), entries.values()
    transposed_rows, order = columns.sort(stable=True)
    if not (torch.equal(transposed_rows, rows) and torch.equal(rows.index_select(0, order), columns)):
        return False
    return torch.equal(values.index_select(0, order), values.conj()) and bool(values.sum().isfinite())
