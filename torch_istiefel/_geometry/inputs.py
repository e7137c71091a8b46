"""From what users pass (tensors, arrays, lists, SciPy matrices) to checked tensors and matrices."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from .matrices import Dense, Diagonal, Matrix, Operator, Sparse
from .products import epsilon, widened, working_dtype

CHECK_LIMIT = 1024  # Up to this size, a dense matrix is factorised just to check it.


def signature(p: int, q: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """A 1-D tensor of `p` ones, then `q` minus ones: the diagonal of A or J."""
    if p < 0 or q < 0:
        raise ValueError(f"signature needs p ≥ 0 and q ≥ 0, not ({p}, {q}).")
    signs = torch.ones(p + q, dtype=dtype, device=device)
    signs[p:] = -1
    return signs


def has_values(tensor: Tensor) -> bool:
    """Whether the host may read it: false for meta and fake tensors, and under `compile` or `torch.func`."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return not (tensor.is_meta or is_fake(tensor))


def as_tensor(value: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """A real floating-point tensor (dense or COO), and the dtype to compute in by default.

    Python numbers and integers have no precision of their own: they are kept in float64, and
    compute in torch's default dtype.
    """
    typed = isinstance(value, Tensor) or hasattr(value, "dtype")
    if isinstance(value, Tensor):
        tensor = value if value.layout == torch.strided else value.to_sparse_coo()
    elif hasattr(value, "tocoo"):
        value = value.tocoo()
        indices = torch.from_numpy(np.stack([value.row, value.col]).astype(np.int64))
        tensor = torch.sparse_coo_tensor(indices, _from_array(value.data, name), value.shape, check_invariants=True)
    else:
        tensor = _from_array(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; only real matrices are supported.")
    if typed and tensor.is_floating_point():
        return tensor, working_dtype(tensor.dtype)
    return tensor.double(), working_dtype(torch.get_default_dtype())


def _from_array(value: Any, name: str) -> Tensor:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor, an array or a list of numbers, not {type(value).__name__}.")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def as_constant(value: Any, name: str) -> tuple[Tensor, torch.dtype]:
    """`as_tensor` for finite data that gets no gradient."""
    tensor, dtype = as_tensor(value, name)
    if tensor.requires_grad:
        raise ValueError(f"{name} requires grad, but it is a constant and would get none. Pass it detached.")
    if tensor.is_meta:
        raise ValueError(f"{name} is on the meta device and has no values. Create it with device='cpu'.")
    if tensor.is_sparse:
        tensor = tensor.coalesce()
    if not (tensor.values() if tensor.is_sparse else tensor).isfinite().all():
        raise ValueError(f"{name} contains NaN or inf.")
    return tensor, dtype


@torch.inference_mode(False)
def as_matrix(value: Any, name: str) -> Matrix:
    """A private, symmetrised copy of `value`, as the cheapest kind that holds it."""
    if isinstance(value, Operator):
        value = copy.copy(value)
        value.name = name
    if isinstance(value, Matrix):
        return value
    entries, dtype = as_constant(value, name)
    shape = tuple(entries.shape)
    if not shape or shape[-1] == 0 or (len(shape) > 1 and shape[-1] != shape[-2]):
        raise ValueError(f"{name} must be a diagonal (1-D) or square, and not empty; its shape is {shape}.")
    if entries.is_sparse and entries.sparse_dim() != entries.ndim:
        entries = entries.to_dense()
    if entries.ndim == 1:
        return Diagonal(name, entries.to_dense().clone(), dtype)
    if entries.is_sparse and entries.ndim > 2:
        raise ValueError(f"{name} is a batch of sparse matrices; a batch must be dense.")
    entries = _symmetrised(entries, name)
    if entries.is_sparse:
        return Sparse(name, entries.coalesce(), dtype)
    if entries.ndim == 2 and entries.count_nonzero() == entries.diagonal().count_nonzero():
        return Diagonal(name, entries.diagonal().clone(), dtype)
    return Dense(name, entries.contiguous(), dtype)


def _symmetrised(entries: Tensor, name: str) -> Tensor:
    """sym(entries), if they are symmetric up to float32 rounding at the scale of their rows."""
    tolerance = max(3e-5, 2 * epsilon(entries.dtype))
    entries = widened(entries)
    transposed = entries.transpose(-1, -2)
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
        raise ValueError(f"{name} is not symmetric.{hint}")
    return entries * 0.5 + transposed * 0.5


def as_positive_definite(value: Any, name: str) -> Matrix:
    """`as_matrix`, with as much of a check on definiteness as is cheap."""
    matrix = as_matrix(value, name)
    positive = True
    if isinstance(matrix, Diagonal):
        positive = bool((matrix.entries > 0).all())
    elif isinstance(matrix, Sparse):
        rows, columns = matrix.entries.indices()
        positive = int((matrix.entries.values()[rows == columns] > 0).sum()) == matrix.n
    elif isinstance(matrix, Dense) and matrix.n <= CHECK_LIMIT:
        positive = not torch.linalg.cholesky_ex(matrix.entries.double()).info.any()
    if not positive:
        raise ValueError(f"{name} is not positive definite.")
    return matrix
