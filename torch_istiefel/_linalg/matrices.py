"""The kinds of constant symmetric (or Hermitian) matrix: diagonal, dense, sparse and matrix-free."""

import hashlib
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .constant import Constant
from .lazy import lazy
from .memory import room_like
from .modes import is_differentiated
from .precision import full_precision
from .products import gram, times
from .scalars import as_real, double_dtype, doubled, epsilon, is_inexact, working_dtype

DENSE_LIMIT = 4096  # The largest sparse or matrix-free matrix that is ever copied to a dense one.


class Matrix:
    """A symmetric n×n matrix, or a batch of them, that computes in its argument's dtype."""

    costly = False  # Whether applying it should be avoided even at the price of an n×k×k product.
    rounding = 0.0  # The relative error of a product, however fine the argument's dtype.

    def __init__(
        self, name: str, n: int, dtype: torch.dtype, device: torch.device, batch: tuple[int, ...] = ()
    ) -> None:
        self.name, self.n, self.dtype, self.device, self.batch = name, n, dtype, device, batch

    def __call__(self, Y: Tensor) -> Tensor:
        """The product with a block of shape (..., n, k)."""
        raise NotImplementedError

    def into(self, Y: Tensor, buffer: Tensor) -> Tensor:
        """The product with one n×k block, in the first k columns of `buffer`. It is not differentiable."""
        return buffer[:, : Y.shape[-1]].copy_(self(Y.contiguous()))

    def _magnitude(self) -> Tensor:
        raise NotImplementedError

    @property
    def key(self) -> Hashable:
        """Equal for matrices that act alike."""
        raise NotImplementedError

    @lazy
    def magnitude(self) -> Constant:
        """A column d ≥ 0 such that D^(-1/2) A D^(-1/2) has rows of about unit length.

        Then Σ dᵢxᵢ² is the size of the terms of xᵀAx, which sets its rounding error.
        """
        with torch.inference_mode(False):
            return Constant(self._magnitude())

    def dense(self, purpose: str) -> Tensor:
        """A dense copy in double precision, needed for `purpose`."""
        if self.n > DENSE_LIMIT:
            raise ValueError(
                f"{purpose} needs a dense copy of {self.name}, which is {self.n}×{self.n}; "
                f"the limit for sparse and matrix-free input is n = {DENSE_LIMIT}."
            )
        return self(torch.eye(self.n, dtype=double_dtype(self.dtype), device="cpu"))

    def inverse(self, purpose: str) -> "Matrix":
        inverse, info = torch.linalg.inv_ex(self.dense(purpose))
        if info.any():
            raise ValueError(f"{purpose} needs the inverse of {self.name}, which is singular.")
        return Dense(f"the inverse of {self.name}", inverse, self.dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Matrix":
        return self  # Matrices never change, so copies of a model can share them.


class Diagonal(Matrix):
    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype) -> None:
        super().__init__(name, len(entries), dtype, entries.device)
        self.entries = entries
        self.is_identity = bool((entries == 1).all())
        self._column = Constant(entries[:, None])

    def __call__(self, Y: Tensor) -> Tensor:
        return Y if self.is_identity else self._column.real_like(Y) * Y

    def into(self, Y: Tensor, buffer: Tensor) -> Tensor:
        return torch.mul(Y, self._column.real_like(Y), out=buffer[:, : Y.shape[-1]])

    @lazy
    def key(self) -> Hashable:
        return _digest(self.entries)

    def _magnitude(self) -> Tensor:
        return self.entries.abs()[:, None]

    def dense(self, purpose: str) -> Tensor:
        return torch.diag(self.entries.double())

    def inverse(self, purpose: str) -> Matrix:
        return Diagonal(f"the inverse of {self.name}", 1 / self.entries.double(), self.dtype)


class Dense(Matrix):
    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype) -> None:
        super().__init__(name, entries.shape[-1], dtype, entries.device, tuple(entries.shape[:-2]))
        self.entries = entries
        self._entries = Constant(entries)

    def __call__(self, Y: Tensor) -> Tensor:
        return times(self._entries.like(Y), Y)

    @lazy
    def key(self) -> Hashable:
        return _digest(self.entries)

    def _magnitude(self) -> Tensor:
        return _equilibrate(self.entries)

    def dense(self, purpose: str) -> Tensor:
        return doubled(self.entries)


class Sparse(Matrix):
    costly = True

    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype) -> None:
        super().__init__(name, entries.shape[-1], dtype, entries.device)
        self.entries = entries  # Coalesced COO, the one sparse layout that pickles everywhere.
        self._compressed = Constant(entries, compress)

    def __call__(self, Y: Tensor) -> Tensor:
        return _apply_symmetric(self._multiply, Y)

    def into(self, Y: Tensor, buffer: Tensor) -> Tensor:
        return buffer[:, : Y.shape[-1]].addmm_(self._compressed.like(Y), Y, beta=0)

    def _multiply(self, Y: Tensor) -> Tensor:
        with full_precision(Y):
            room = room_like(Y)
            return torch.mm(self._compressed.like(Y), Y) if room is None else self.into(Y, room)

    @lazy
    def key(self) -> Hashable:
        return self.n, _digest(self.entries.indices()), _digest(self.entries.values())

    def _magnitude(self) -> Tensor:
        return _equilibrate(self.entries)


class Operator(Matrix):
    """A symmetric or Hermitian n×n matrix that is known only by its product Y ↦ AY.

    Args:
        matmul: receives one n×k tensor, for any k, and returns the product as a tensor or an array.
            It need not be differentiable or batched.
        n: the matrix's size.
        dtype, device: of the tensors that `matmul` receives; torch's defaults if omitted. A real
            operator also serves a complex X, on the real and imaginary parts side by side.

    Example:
        >>> weights = torch.linspace(1, 2, 1000)[:, None]
        >>> manifold = ist.IndefiniteStiefel(ist.Operator(lambda Y: weights * Y, 1000), [1, 1])
        >>> bool(manifold.in_manifold(manifold.sample()))
        True
    """

    costly = True

    def __init__(
        self,
        matmul: Callable[[Tensor], Any],
        n: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(matmul):
            raise TypeError(f"matmul must be a function of an n×k block, not {type(matmul).__name__}.")
        if n < 1:
            raise ValueError(f"An Operator needs n ≥ 1, not {n}.")
        prototype = torch.empty(0, dtype=dtype, device=device)
        if not is_inexact(prototype.dtype):
            raise TypeError(f"An Operator needs a floating-point or complex dtype, not {prototype.dtype}.")
        device = torch.device("cpu") if prototype.is_meta else prototype.device
        super().__init__("the Operator", int(n), prototype.dtype, device)
        self.matmul = matmul
        self.rounding = epsilon(self.dtype)

    @property
    def key(self) -> Hashable:
        return id(self.matmul), self.n, self.dtype, self.device

    def __call__(self, Y: Tensor) -> Tensor:
        return _apply_symmetric(self._multiply, Y)

    def _multiply(self, Y: Tensor) -> Tensor:
        if Y.is_complex() and not self.dtype.is_complex:
            pairs = self._multiply(as_real(Y).flatten(1))
            return torch.view_as_complex(pairs.reshape(*Y.shape, 2).contiguous())
        if self.dtype.is_complex and not Y.is_complex():
            raise TypeError(f"{self.name} is complex, and cannot act on a real X. Make X complex.")
        # Each cast is made on Y's side, since the operator's device may have no double precision.
        return call_on_block(self.matmul, Y.to(self.dtype).to(self.device), self.name).to(Y.device).to(Y.dtype)

    def _magnitude(self) -> Tensor:
        """Row lengths from one random probe, which also shows plain faults."""
        probe = torch.randint(2, (self.n, 8), generator=torch.Generator().manual_seed(0), device="cpu")
        probe = (2 * probe - 1).to(self.device, working_dtype(self.dtype))
        probe *= torch.linspace(0.9, 1.1, self.n, device="cpu").to(probe)[:, None]  # So that no row cancels.
        image = self(probe)
        if not image.isfinite().all():
            raise ValueError(f"{self.name} returns NaN or inf.")
        small = gram(probe, image)
        if (small - small.mH).norm() > max(1e-4, 4 * epsilon(self.dtype)) * 8 * image.norm():
            raise ValueError(f"{self.name} is not symmetric: uᵀ(Av) and vᵀ(Au) differ.")
        return image.abs().square().mean(-1, keepdim=True).sqrt()


def call_on_block(function: Callable[[Tensor], Any], Y: Tensor, name: str) -> Tensor:
    """A user's function of a block, with its result checked."""
    with _as_called_by_the_user(), full_precision(Y):
        result = torch.as_tensor(function(Y.clone() if Y.is_inference() else Y.resolve_conj()))
    if result.is_complex() and not Y.is_complex():
        raise TypeError(f"{name} returned complex values for a real block. Give it, or X, a complex dtype.")
    if result.requires_grad and not Y.requires_grad:
        raise ValueError(f"{name} depends on a tensor that requires grad, but it is a constant. Detach it.")
    if result.shape != Y.shape:
        raise ValueError(f"{name} turned a block of shape {tuple(Y.shape)} into {tuple(result.shape)}.")
    return result.to(Y, copy=True)  # The function may reuse its output's memory.


@contextmanager
def _as_called_by_the_user() -> Iterator[None]:
    """Leave the library's inference mode, in which a function could not use autograd."""
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        yield


def on_columns(function: Callable[[Tensor], Tensor], Y: Tensor) -> Tensor:
    """Apply a linear function of one n×k block to a batch, laid side by side."""
    if Y.ndim == 2 or Y.numel() == 0:
        return function(Y) if Y.numel() else Y.clone()
    rows = Y.movedim(-2, 0)
    return function(rows.flatten(1)).reshape(rows.shape).movedim(0, -2).contiguous()


def _apply_symmetric(multiply: Callable[[Tensor], Tensor], Y: Tensor) -> Tensor:
    return _Symmetric.apply(Y, multiply) if is_differentiated(Y) else on_columns(multiply, Y)


class _Symmetric(torch.autograd.Function):
    """A symmetric linear map is its own derivative, however it is computed."""

    @staticmethod
    def forward(Y: Tensor, multiply: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.enable_grad():  # So that a hidden dependence on a parameter shows.
            return on_columns(multiply, Y.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.multiply = inputs[1]

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None]:
        return _apply_symmetric(ctx.multiply, G), None

    @staticmethod
    def jvp(ctx: Any, dY: Tensor, _: None) -> Tensor:
        return _apply_symmetric(ctx.multiply, dY)

    @staticmethod
    def vmap(info: Any, dims: tuple[int, None], Y: Tensor, multiply: Callable[[Tensor], Tensor]) -> tuple[Tensor, int]:
        return _apply_symmetric(multiply, Y.movedim(dims[0], 0)), 0


def _digest(entries: Tensor) -> Hashable:
    values = as_real(doubled(entries.cpu())).contiguous().numpy()
    return values.shape, hashlib.blake2b(values.data).digest()


def compress(entries: Tensor) -> Tensor:
    """A coalesced COO matrix in the form that multiplies fastest."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        matrix = entries.to_sparse_csr()
        if max(matrix.values().numel(), len(matrix)) >= 2**31:
            return matrix
        # The sparse BLAS takes 32-bit indices; torch would convert them at every product.
        rows, columns = matrix.crow_indices().int(), matrix.col_indices().int()
        return torch.sparse_csr_tensor(rows, columns, matrix.values(), matrix.shape, check_invariants=False)


def _equilibrate(entries: Tensor) -> Tensor:
    """Ruiz's iteration for `Matrix.magnitude`; a zero row gives zero."""
    squares = entries.abs().double() ** 2
    d = torch.ones((*entries.shape[:-1], 1), dtype=torch.float64, device=entries.device)
    for _ in range(10):
        d = (d * (squares @ torch.where(d > 0, 1 / d, 0.0))).sqrt()
    return d
