"""`Matrix`, the interface to a constant symmetric or skew-symmetric matrix, and the kinds of it that have entries.

Those are `Diagonal`, `Dense`, `Sparse` and `Paired`, with the common base `Stored`. The kinds that are known only by
their product are in `operators.py`, and `inputs.as_matrix` chooses the kind for what a user passes.
"""

import hashlib
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .caching import Constant, lazy, shared
from .equilibration import equilibrate
from .linear_maps import Linear, apply_symmetric
from .precision import full_precision
from .products import gram, plus_transpose, squares, times
from .tensors import as_real, complex_if, epsilon, in_double, out_like, working_dtype

CHECK_LIMIT = 1024  # Up to this size, a dense matrix is factorised just to check it.
DENSE_LIMIT = 4096  # The largest sparse or matrix-free matrix that is ever copied to a dense one.


class Spectrum(NamedTuple):
    """A diagonalization basisᵀ·A·basis = diag(values), in double precision. A `basis` of None is the identity.

    The basis has unit columns, but need not be orthogonal. So the values have the signs of A's eigenvalues, but may
    differ from them in size. A skew-symmetric A has the spectrum of the Hermitian iA.
    """

    values: Tensor
    basis: Tensor | None


class Matrix:
    """A constant symmetric or skew-symmetric n×n matrix, or a batch of them, that computes in its argument's dtype.

    Callers ask the matrix for what they need, whatever its kind:

        A = as_matrix([2.0, -1.0], "A")  # A `Diagonal`.
        A(X)  # The product AX, in X's dtype and on X's device.
        A.magnitude.real_like(X)  # The sizes of its rows, to scale a tolerance.
        A.inverse("My method")(X)  # A⁻¹X.

    The product is called at every step of a method. `magnitude`, `spectrum` and `inverse` are computed at their first
    use and then kept, since a matrix never changes. This base class answers for a matrix of which only the product is
    known, and each kind overrides what it can do better.

    `dtype` and `device` are the defaults for work with the matrix, and `batch` is its batch shape. Error messages call
    it by its `name`, and a method's `purpose` says in them what needed the result.
    """

    has_entries = is_dense = is_diagonal = is_identity = False
    sign = 1  # Its transpose is this times itself. Only a real matrix has −1.
    costly = True  # Whether applying it should be avoided even at the price of an n×k×k product.
    is_checkable = False  # Whether its `spectrum` is cheap enough to compute just for a check.
    nonzeros = 0  # The entries that a sparse matrix stores.
    rounding = 0.0  # The relative error of a product, however fine the argument's dtype.
    stored_eps = 0.0  # The relative error of its stored entries, if that could make it singular or indefinite.
    given: Any  # What a user would pass to get this matrix, which is how it is pickled.
    _inverse: "Matrix | None" = None

    def __init__(
        self, name: str, n: int, dtype: torch.dtype, device: torch.device, batch: tuple[int, ...] = ()
    ) -> None:
        self.name, self.n, self.dtype, self.device, self.batch = name, n, dtype, device, batch

    def __call__(self, Y: Tensor) -> Tensor:
        """Return the product with Y of shape (..., n, k)."""
        raise NotImplementedError

    def multiply_into(self, Y: Tensor, buffer: Tensor) -> Tensor:
        """Write the product with one n×k matrix to the first k columns of `buffer`, and return those columns.

        It is not differentiable.
        """
        return buffer[:, : Y.shape[-1]].copy_(self(Y.contiguous()))

    @property
    def key(self) -> Hashable:
        """Return a key that is equal only for matrices that act alike."""
        return id(self)

    def require_size(self, n: int) -> None:
        """Raise unless the matrix is n×n, as A is."""
        if self.n != n:
            raise ValueError(f"{self.name} is {self.n}×{self.n}, but A is {n}×{n}.")

    # The sizes of its rows, which `equilibration.py` defines.

    @lazy
    def magnitude(self) -> Constant:
        """Return the sizes of its rows, as a cached column. An `Operator` gives estimates of their lengths."""
        with torch.inference_mode(False):
            return Constant(self._magnitude())

    def _magnitude(self) -> Tensor:
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        """Return the diagonal as a real column, or the lengths of the rows if the entries are unknown."""
        return self.magnitude.source

    def sizes(self, start: Tensor) -> Tensor:
        """Compute the sizes of its rows to within a small factor, from the positive guess `start`.

        Unlike `magnitude`, they are not cached, and have the dtype and device of `start`.
        """
        raise NotImplementedError

    # Its factorisations.

    @lazy
    def spectrum(self) -> Spectrum | None:
        """Return its diagonalization, or None if that would take a dense copy."""
        return None

    @lazy
    def may_be_positive(self) -> bool:
        """Return False if a cheap test shows that it is not positive definite."""
        return True

    def whiten(self, Y: Tensor) -> Tensor:
        """Return TᵀY for a T with TᵀAT = diag(±1), where A is this matrix. That is like |A|^(-1/2)·Y.

        Unless the matrix is symmetric and `is_checkable`, Y is only divided by the roots of the sizes of its rows.
        """
        return Y * self.magnitude.real_like(Y).rsqrt()

    def inverse(self, purpose: str) -> "Matrix":
        """Return the inverse, which is computed once, on the host and in double precision."""
        if self._inverse is None:
            with torch.inference_mode(False):
                self._inverse = self._invert(purpose)
        return self._inverse

    def _invert(self, purpose: str) -> "Matrix":
        inverse, info = torch.linalg.inv_ex(in_double(self.dense(purpose).entries.cpu()))
        if info.any():
            raise ValueError(f"{purpose} needs the inverse of {self.name}, which is singular.")
        return Dense(f"the inverse of {self.name}", inverse, self.dtype, self.sign)

    # Its other forms.

    def dense(self, purpose: str, limit: int = DENSE_LIMIT) -> "Dense":
        """Return the same matrix as a `Dense`. Raise if that takes a copy and n is above `limit`."""
        if self.n > limit:
            raise ValueError(
                f"{purpose} needs a dense copy of {self.name}, which is {self.n}×{self.n}; "
                f"the limit for sparse and matrix-free input is n = {limit}."
            )
        return Dense(self.name, self._dense_entries(), self.dtype, self.sign)

    def _dense_entries(self) -> Tensor:
        """Return the entries as a dense tensor. The product with I rounds nothing, even in single precision."""
        entries = self(torch.eye(self.n, dtype=working_dtype(self.dtype), device=self.device))
        return plus_transpose(entries / 2, self.sign)

    def sparse_entries(self) -> Tensor:
        """Return the entries as a coalesced COO tensor. The matrix must have entries, and not be dense."""
        raise NotImplementedError

    def simplified(self) -> "Matrix":
        """Return the same matrix as a `Diagonal` or `Paired` one if it is that, since those multiply fastest."""
        return self

    def item(self, batch: tuple[int, ...], index: tuple[int, ...]) -> Self:
        """Return the one matrix at `index`, after broadcasting to the batch shape `batch`."""
        return self

    def shared(self) -> Self:
        """Return the one object that represents all matrices equal to this one.

        A matrix with no entries returns itself, since its function may compute something else next time.
        """
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class Stored(Matrix):
    """The base of the matrices that have `entries`. Those of a `shared` one are on the host, whatever its `device`."""

    has_entries = True

    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype, sign: int = 1) -> None:
        super().__init__(name, entries.shape[-1], dtype, entries.device, tuple(entries.shape[:-2]))
        self.entries = self.given = entries
        self.sign = sign

    @lazy
    def key(self) -> Hashable:
        return _digest(self.entries)

    def _magnitude(self) -> Tensor:
        ones = self.entries.new_ones((*self.batch, self.n, 1), dtype=torch.float64, layout=torch.strided)
        return equilibrate(self._row_squares(ones), ones, worst=None)

    def sizes(self, start: Tensor) -> Tensor:
        return equilibrate(self._row_squares(start), start)

    def _row_squares(self, like: Tensor) -> Linear:
        """Return the function that `equilibrate` needs, in the dtype and on the device of the positive column `like`.

        The function scales the entries before it squares them, so that no square overflows.
        """
        raise NotImplementedError

    def shared(self) -> Self:
        def on_host() -> Any:
            matrix = type(self)(self.name, self.entries.cpu(), self.dtype, self.sign)
            matrix.device, matrix.key = self.device, self.key
            return matrix

        return shared((self.name, self.key, self.dtype, self.device, self.stored_eps), on_host)


class Diagonal(Stored):
    """A real diagonal matrix, whose `entries` are its diagonal as a 1-D tensor."""

    is_diagonal = is_checkable = True
    costly = False

    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype, sign: int = 1) -> None:
        super().__init__(name, entries, dtype, sign)
        self.is_identity = bool((entries == 1).all())
        self._column = Constant(entries[:, None])

    def __call__(self, Y: Tensor) -> Tensor:
        return Y if self.is_identity else self._column.real_like(Y) * Y

    def multiply_into(self, Y: Tensor, buffer: Tensor) -> Tensor:
        return torch.mul(Y, self._column.real_like(Y), out=buffer[:, : Y.shape[-1]])

    def _magnitude(self) -> Tensor:
        return self.diagonal().abs()

    def diagonal(self) -> Tensor:
        return self.entries[:, None]

    def sizes(self, start: Tensor) -> Tensor:
        return self._magnitude().to(start)

    @lazy
    def spectrum(self) -> Spectrum:
        return Spectrum(self.entries.double(), None)

    @lazy
    def may_be_positive(self) -> bool:
        return bool((self.entries > 0).all())

    def _invert(self, purpose: str) -> Matrix:
        return Diagonal(f"the inverse of {self.name}", 1 / self.entries.cpu().double(), self.dtype)

    def _dense_entries(self) -> Tensor:
        return torch.diag(self.entries)

    def sparse_entries(self) -> Tensor:
        return coalesced(torch.arange(self.n, device=self.entries.device).expand(2, -1), self.entries, self.n)


class Dense(Stored):
    """A dense matrix, or a batch of them, whose `entries` have the shape (..., n, n)."""

    is_dense = True
    costly = False

    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype, sign: int = 1) -> None:
        super().__init__(name, entries, dtype, sign)
        self.is_checkable = self.n <= CHECK_LIMIT
        self.stored_eps = epsilon(entries.dtype)
        self._entries = Constant(entries)

    def __call__(self, Y: Tensor) -> Tensor:
        return times(self._entries.like(Y), Y)

    def diagonal(self) -> Tensor:
        return self.entries.diagonal(dim1=-2, dim2=-1).real[..., None]

    def _row_squares(self, like: Tensor) -> Linear:
        entries = self.entries.to(like.device, complex_if(self.entries.is_complex(), like.dtype))
        unit = like.rsqrt()
        scaled = squares((entries * unit).mul_(unit.mT))

        def by_rows(s: Tensor) -> Tensor:
            change = (s / unit).square_()
            return times(scaled, change).mul_(change)

        return by_rows

    def hermitian(self) -> Tensor:
        """Return the entries in double precision, times i if they are skew-symmetric."""
        return in_double(self.entries) * (1 if self.sign > 0 else 1j)

    @lazy
    def spectrum(self) -> Spectrum:
        """Return the diagonalization from `eigh` of the equilibrated matrix. Raise if the matrix is singular."""
        scale = self.magnitude.source.rsqrt()
        values, vectors = torch.linalg.eigh(scale * self.hermitian() * scale.mT)
        floor = max(self.n * epsilon(torch.float64), self.stored_eps)
        if (values.abs().amin(-1) <= floor * values.abs().amax(-1)).any():
            raise ValueError(f"{self.name} is singular to the precision of {self.entries.dtype}.")
        # Unit columns give the values back the matrix's own scale.
        lengths = (scale * vectors).norm(dim=-2, keepdim=True)
        return Spectrum(values / lengths.squeeze(-2) ** 2, scale * vectors / lengths)

    @lazy
    def may_be_positive(self) -> bool:
        return not (self.is_checkable and torch.linalg.cholesky_ex(in_double(self.entries)).info.any())

    def whiten(self, Y: Tensor) -> Tensor:
        return gram(self._whitening.like(Y), Y) if self.is_checkable and self.sign > 0 else super().whiten(Y)

    @lazy
    def _whitening(self) -> Constant:
        values, basis = self.spectrum
        assert basis is not None
        return Constant(basis * values.abs().rsqrt().unsqueeze(-2))

    def dense(self, purpose: str, limit: int = DENSE_LIMIT) -> Self:
        return self

    def simplified(self) -> Matrix:
        if self.sign < 0 and not self.batch and (self.entries.count_nonzero(-1) == 1).all():
            paired = Paired(self.name, self.entries.cpu().to_sparse(), self.dtype)
            paired.device = self.device
            return paired
        if (
            self.batch
            or self.entries.diagonal(1).any()
            or self.entries.count_nonzero() > self.diagonal().count_nonzero()
        ):
            return self
        return Diagonal(self.name, self.diagonal()[:, 0].clone(), self.dtype)

    def item(self, batch: tuple[int, ...], index: tuple[int, ...]) -> Self:
        return (
            type(self)(self.name, self.entries.expand(*batch, -1, -1)[index], self.dtype, self.sign)
            if self.batch
            else self
        )


class Sparse(Stored):
    """A sparse matrix, whose `entries` are coalesced COO, the one sparse layout that pickles everywhere.

    Products use a copy in the CSR layout.
    """

    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype, sign: int = 1) -> None:
        super().__init__(name, entries, dtype, sign)
        self.nonzeros = len(entries.values())
        self.stored_eps = epsilon(entries.dtype)
        self._compressed = Constant(entries, compress)

    def __call__(self, Y: Tensor) -> Tensor:
        return apply_symmetric(self._multiply, Y, self.sign)

    def multiply_into(self, Y: Tensor, buffer: Tensor) -> Tensor:
        return buffer[:, : Y.shape[-1]].addmm_(self._compressed.like(Y), Y, beta=0)

    def _multiply(self, Y: Tensor) -> Tensor:
        with full_precision(Y):
            out = out_like(Y)
            return torch.mm(self._compressed.like(Y), Y) if out is None else self.multiply_into(Y, out)

    @lazy
    def key(self) -> Hashable:
        return self.n, _digest(self.entries.indices()), _digest(self.entries.values())

    def diagonal(self) -> Tensor:
        (rows, columns), values = self.entries.indices(), self.entries.values().real
        return values.new_zeros(self.n).index_add_(0, rows, values * (rows == columns))[:, None]

    def _row_squares(self, like: Tensor) -> Linear:
        (rows, columns), values = self.entries.indices().to(like.device), self.entries.values().abs().to(like)

        def by_entries(s: Tensor) -> Tensor:
            s = s[..., 0]
            terms = (values * s.index_select(-1, rows)).mul_(s.index_select(-1, columns)).square_()
            return torch.zeros_like(s).index_add_(-1, rows, terms)[..., None]

        return by_entries

    @lazy
    def may_be_positive(self) -> bool:
        return bool((self.diagonal() > 0).all())

    def _dense_entries(self) -> Tensor:
        return self.entries.to_dense()

    def sparse_entries(self) -> Tensor:
        return self.entries

    def simplified(self) -> Matrix:
        rows, columns = self.entries.indices()
        if self.sign < 0 and len(rows) == self.n and rows.diff().all() and self.entries.values().all():
            return Paired(self.name, self.entries, self.dtype)
        return Diagonal(self.name, self.diagonal()[:, 0], self.dtype) if torch.equal(rows, columns) else self


class Paired(Sparse):
    """A skew-symmetric matrix with one entry in each row, such as the symplectic form.

    Row i has the entry `values[i]` in the column `partners[i]`. Those values are also the eigenvalues of iA.
    """

    is_checkable = True
    costly = False

    def __init__(self, name: str, entries: Tensor, dtype: torch.dtype, sign: int = -1) -> None:
        super().__init__(name, entries, dtype, sign)
        self.partners, self.values = entries.indices()[1].clone(), entries.values().clone()
        self._partners, self._column = Constant(self.partners), Constant(self.values[:, None])

    def __call__(self, Y: Tensor) -> Tensor:
        return self._column.like(Y) * Y.index_select(-2, self._partners.on(Y.device))

    def _magnitude(self) -> Tensor:
        return self.values[:, None].abs()

    @lazy
    def spectrum(self) -> Spectrum:
        """Return the values alone. The basis, which is not the identity, is left out."""
        return Spectrum(self.values.double(), None)

    def _invert(self, purpose: str) -> Matrix:
        entries = coalesced(self.entries.indices().cpu(), -1 / self.values.cpu().double(), self.n)
        return Paired(f"the inverse of {self.name}", entries, self.dtype)

    def simplified(self) -> Matrix:
        return self


def coalesced(indices: Tensor, values: Tensor, n: int) -> Tensor:
    """Return an n×n COO tensor from entries that are known to be sorted and free of duplicates."""
    return torch.sparse_coo_tensor(
        indices, values, (n, n), device=values.device, is_coalesced=True, check_invariants=False
    )


def compress(entries: Tensor) -> Tensor:
    """Convert a coalesced COO matrix to the form that multiplies fastest: CSR, with 32-bit indices if they fit."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        matrix = entries.to_sparse_csr()
        if max(matrix.values().numel(), len(matrix)) >= 2**31:
            return matrix
        # The sparse BLAS takes 32-bit indices; torch would convert them at every product.
        rows, columns = matrix.crow_indices().int(), matrix.col_indices().int()
        return torch.sparse_csr_tensor(
            rows, columns, matrix.values(), matrix.shape, device=matrix.device, check_invariants=False
        )


def _digest(entries: Tensor) -> Hashable:
    """Return the shape and a hash of the values, which does not depend on their precision or device."""
    values = as_real(in_double(entries.cpu())).contiguous().numpy()
    return values.shape, hashlib.blake2b(values.data).digest()
