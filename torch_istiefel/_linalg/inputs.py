"""Readers that turn what users pass (tensors, arrays, lists, SciPy matrices) into checked tensors and matrices.

Each reader builds on the one before. `as_tensor` converts, `as_data` also requires finite values, `as_matrix` makes a
symmetric `Matrix`, and `as_constant` shares that among equal inputs. Their argument `name` is what an error message
calls the value.
"""

import cmath
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._torch import forward_order
from .matrices import Dense, Diagonal, Matrix, Sparse, coalesced
from .operators import Function, MatrixFree, Operator, asymmetry_error
from .tensors import complex_if, epsilon, in_double, in_working_dtype, is_inexact, is_traced, working_dtype

T = TypeVar("T")


def choose(table: Mapping[str, T], name: object, what: str) -> T:
    """Return `table[name]`, or raise an error that lists the choices. `what` says what is being chosen."""
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"Unknown {what} {name!r}; choose from {', '.join(map(repr, table))}.")
    return table[name]


def signature(p: int, q: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """Return the 1-D tensor (1, …, 1, −1, …, −1), for use as a diagonal A or J.

    Args:
        p, q: the numbers of ones and of minus ones.
        dtype, device: torch's defaults if omitted. If the default device is "meta", as inside
            `from_pretrained`, the CPU is used instead, because a constraint needs the values.

    Example:
        >>> ist.signature(3, 1)
        tensor([ 1.,  1.,  1., -1.])
    """
    if p < 0 or q < 0:
        raise ValueError(f"signature needs p ≥ 0 and q ≥ 0, not ({p}, {q}).")
    signs = torch.ones(p + q, dtype=dtype, device=device)
    if signs.is_meta and device is None:
        signs = torch.ones(p + q, dtype=dtype, device="cpu")
    signs[p:] = -1
    return signs


def symplectic_form(n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """Return the 2n×2n matrix [[0, I], [−I, 0]], for use as a skew-symmetric A or J.

    The result is dense. A manifold recognises it, in a sparse layout too, and keeps and multiplies only its 2n entries.

    Args:
        n: half of the size.
        dtype, device: as for `signature`.

    Example:
        >>> ist.symplectic_form(1)
        tensor([[ 0.,  1.],
                [-1.,  0.]])
    """
    if n < 0:
        raise ValueError(f"symplectic_form needs n ≥ 0, not {n}.")
    signs = signature(n, n, dtype=dtype, device=device)
    form = signs.new_zeros(2 * n, 2 * n)
    form.diagonal(n).copy_(signs[:n])
    form.diagonal(-n).copy_(signs[n:])
    return form


def as_tensor(value: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """Return `value` as a floating-point or complex tensor (dense or COO), and the dtype to compute in by default.

    Python numbers and integers have no precision of their own. They are kept in double precision, except on MPS, and
    computed with at the precision of torch's default dtype.
    """
    has_dtype = isinstance(value, Tensor) or hasattr(value, "dtype")
    if isinstance(value, Tensor):
        tensor = value if value.layout == torch.strided else value.to_sparse_coo()
    elif hasattr(value, "tocoo"):
        tensor = _from_scipy(value, name)
    else:
        tensor = _from_array(value, name)
    if has_dtype and is_inexact(tensor.dtype):
        return tensor, working_dtype(tensor.dtype)
    dtype = complex_if(tensor.is_complex(), working_dtype(torch.get_default_dtype()))
    return tensor.to(dtype) if tensor.is_mps else in_double(tensor), dtype


def _from_scipy(value: Any, name: str) -> Tensor:
    """Return a SciPy sparse matrix as a COO tensor on the CPU."""
    if len(value.shape) == 2 and value.shape[0] == value.shape[1]:  # SciPy sorts the entries far faster than torch.
        value = value.tocsr(copy=True)
        value.sum_duplicates()
        indices = np.stack([np.repeat(np.arange(value.shape[0]), np.diff(value.indptr)), value.indices])
        return coalesced(torch.from_numpy(indices).long(), _from_array(value.data, name), value.shape[0])
    value = value.tocoo()
    coordinates = torch.from_numpy(np.stack(getattr(value, "coords", None) or [value.row, value.col])).long()
    entries = _from_array(value.data, name)
    return torch.sparse_coo_tensor(coordinates, entries, value.shape, device="cpu", check_invariants=True)


def _from_array(value: Any, name: str) -> Tensor:
    """Return a copy of an array or a nested list as a tensor on the CPU."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor, an array or a list of numbers, not {type(value).__name__}.")
    dtype = {"g": np.float64, "G": np.complex128}.get(array.dtype.char)  # torch has no extended precision.
    return torch.from_numpy(array.astype(dtype or array.dtype.newbyteorder("="), order="C"))


def is_integer(value: Any) -> bool:
    """Return whether the user's matrix consists of integers, and so is exact."""
    if isinstance(value, Tensor | Matrix | Operator):
        return not is_inexact(value.dtype)
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind in "biu"


def as_data(value: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """Return what `as_tensor` does, but raise unless the tensor has values and all are finite."""
    tensor, dtype = as_tensor(value, name)
    if tensor.is_meta:
        raise ValueError(f"{name} is on the meta device and has no values. Use signature(), or device='cpu'.")
    if tensor.is_sparse:
        tensor = tensor.coalesce()
    values = tensor.values() if tensor.is_sparse else tensor
    if not (cmath.isfinite(values.sum().item()) or values.isfinite().all()):  # The sum is quicker, but may overflow.
        raise ValueError(f"{name} contains NaN or inf.")
    return tensor, dtype


def as_matrix(value: Any, name: str, dense_up_to: int | None = None, sign: int | None = 1) -> Matrix:
    """Return `value` as a `Matrix`, with a private copy of its entries that is checked and exactly symmetric.

    A `Matrix` is returned as it is. A sparse matrix stays sparse, unless `dense_up_to` is given: then it becomes
    dense up to that size, and a `Diagonal` if it is diagonal. A `sign` of −1 asks for a real skew-symmetric matrix
    instead, and None takes either kind.
    """
    if _is_linear_operator(value):
        return MatrixFree(name, _from_linear_operator(value, name), value, sign)
    if isinstance(value, Operator):
        return MatrixFree(name, value, sign=sign)
    if isinstance(value, Matrix):
        return value
    if hasattr(value, "toarray") and value.shape[-1] <= (dense_up_to or 0):
        value = value.toarray(order="C")
    entries, dtype = as_data(value, name)
    if entries.requires_grad:
        raise ValueError(f"{name} requires grad, but it is a constant and would get none. Pass it detached.")
    shape = tuple(entries.shape)
    if not shape or shape[-1] == 0 or (len(shape) > 1 and shape[-1] != shape[-2]):
        raise ValueError(f"{name} must be a diagonal (1-D) or square, and not empty; its shape is {shape}.")
    if entries.is_sparse and (entries.sparse_dim() != entries.ndim or shape[-1] <= (dense_up_to or 0)):
        entries = entries.to_dense()
    if entries.ndim == 1:
        if sign == -1:
            raise asymmetry_error(name, -1, False, True)
        entries = entries.to_dense()
        if entries.is_complex() and (entries.imag.abs() > _tolerance(entries) * entries.real.abs()).any():
            raise ValueError(f"{name} is not Hermitian: its diagonal is not real.")
        return Diagonal(name, in_working_dtype(entries.real).clone(), dtype)
    if entries.is_sparse and entries.ndim > 2:
        raise ValueError(f"{name} is a batch of sparse matrices; a batch must be dense.")
    entries, tolerance = in_working_dtype(entries), _tolerance(entries)
    if sign is None:
        is_skew = not entries.is_complex() and _asymmetry(entries, 1) > 10 * _asymmetry(entries, -1)
        sign = -1 if is_skew else 1
    if not _is_exactly_symmetric(entries, sign):  # The test with a tolerance can take longer than a solve.
        entries = _symmetrised(entries, name, tolerance, sign)
    elif isinstance(value, Tensor):  # Anything else was copied when it became a tensor.
        entries = entries.clone()
    if entries.is_sparse:
        matrix = Sparse(name, entries.coalesce(), dtype, sign)
        return matrix if dense_up_to is None and sign > 0 else matrix.simplified()
    return Dense(name, entries.contiguous(), dtype, sign).simplified()


@torch.inference_mode(False)
def as_constant(value: Any, name: str, sign: int | None = 1) -> Matrix:
    """Return `value` as a `Matrix` for a manifold to keep. Equal ones are one object, with one copy per device.

    Its entries stay on the host, where the checks have double precision. Its `device` says where they came from.
    """
    if isinstance(value, Tensor) and not value.is_meta:
        matrix = as_matrix(value.cpu(), name, sign=sign)
        matrix.device = value.device
    else:
        matrix = as_matrix(value, name, sign=sign)
    return matrix if is_traced() or forward_order() else matrix.shared()  # A transform's tensors must not outlive it.


def as_positive_definite(value: Any, name: str, read: Callable[[Any, str], Matrix] = as_constant) -> Matrix:
    """Return `value` as a `Matrix`, or raise if a cheap test shows that it is not positive definite.

    `value` may also be a function that multiplies an n×k matrix, which is not tested. Anything else is passed to
    `read`.
    """
    matrix = Function(name, value) if is_function(value) else read(value, name)
    if not matrix.may_be_positive:
        raise ValueError(f"{name} is not positive definite.")
    return matrix


def is_function(value: Any) -> bool:
    """Return whether `value` is a function, as opposed to a matrix that happens to be callable."""
    return callable(value) and not isinstance(value, Matrix | Operator) and not _is_linear_operator(value)


def _is_linear_operator(value: Any) -> bool:
    """Return whether `value` looks like SciPy's `LinearOperator`, which is callable and yet a matrix."""
    return not isinstance(value, Operator) and hasattr(value, "matmat") and hasattr(value, "shape")


def _from_linear_operator(value: Any, name: str) -> Operator:
    """Wrap SciPy's `LinearOperator` in an `Operator` on the CPU."""
    if value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be square; its shape is {value.shape}.")
    entry = _from_array(np.zeros(1, value.dtype), name)
    dtype = working_dtype(entry.dtype) if is_inexact(entry.dtype) else torch.float64
    product = value.matmat if _has_working_matmat(value) else partial(_by_columns, value.matvec)
    return Operator(partial(_on_array, product), value.shape[0], dtype=dtype, device="cpu")


def _has_working_matmat(operator: Any) -> bool:
    """Return whether the operator's `matmat` agrees with its `matvec` on two random columns.

    SciPy's default `matmat` passes n×1 arrays to `matvec`, which is often written for 1-D arrays alone.
    """
    probe = (
        np.random.default_rng(0)
        .standard_normal((operator.shape[0], 2))
        .astype(np.result_type(operator.dtype, np.float32))
    )
    expected = _by_columns(operator.matvec, probe)
    try:
        return not np.linalg.norm(operator.matmat(probe) - expected) > 1e-4 * np.linalg.norm(expected)
    except ValueError:
        return False


def _by_columns(matvec: Callable[[np.ndarray], Any], Y: np.ndarray) -> np.ndarray:
    """Apply `matvec` to each column of Y."""
    return np.stack([np.asarray(matvec(np.array(column))).reshape(-1) for column in Y.T], 1)


def _on_array(function: Callable[[np.ndarray], Any], Y: Tensor) -> np.ndarray:
    """Call a function of a NumPy array on the tensor Y."""
    return np.asarray(function(Y.numpy()))


def _tolerance(entries: Tensor) -> float:
    """Return the relative asymmetry that rounding explains, be it to float32 or to the entries' own dtype."""
    return max(3e-5, 2 * epsilon(entries.dtype))


def _asymmetry(entries: Tensor, sign: int) -> Tensor:
    """Return the sum of the sizes of the entries of A − sign·Aᵀ."""
    return (entries - sign * entries.transpose(-1, -2).conj_physical()).abs().sum()


def _symmetrised(entries: Tensor, name: str, tolerance: float, sign: int) -> Tensor:
    """Return sym(entries, sign), or raise if that changes them by more than `tolerance` at the scale of their rows."""
    transposed = sign * entries.transpose(-1, -2).conj_physical()
    if entries.is_sparse:
        rows, columns = entries.indices()
        sizes = entries.values().abs()
        root = sizes.new_zeros(len(entries))
        root = root.scatter_reduce(0, rows, sizes, "amax").scatter_reduce(0, columns, sizes, "amax").sqrt()
        gap = (entries - transposed).coalesce()
        excess = gap.values().abs() > tolerance * root[gap.indices()].prod(0)
        triangular = (rows >= columns).all() or (rows <= columns).all()
    else:
        root = torch.maximum(entries.abs(), transposed.abs()).amax(-1, keepdim=True).sqrt()
        excess = (entries - transposed).abs() > tolerance * root * root.mT
        triangular = not entries.triu(1).any() or not entries.tril(-1).any()
    if excess.any():
        hint = " Only one triangle is filled: mirror it." if triangular else ""
        is_opposite = bool(_asymmetry(entries, -sign) <= tolerance * entries.abs().sum())
        raise asymmetry_error(name, sign, entries.is_complex(), is_opposite, hint)
    return entries * 0.5 + transposed * 0.5


def _is_exactly_symmetric(entries: Tensor, sign: int) -> bool:
    if not entries.is_sparse:
        return torch.equal(entries, entries.mH if sign > 0 else -entries.mH)
    (rows, columns), values = entries.indices(), entries.values()
    transposed_rows, order = columns.sort(stable=True)
    if not (torch.equal(transposed_rows, rows) and torch.equal(rows.index_select(0, order), columns)):
        return False
    return torch.equal(values.index_select(0, order), sign * values.conj())
