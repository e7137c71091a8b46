"""A pencil (M, A) with the eigenpairs that are asked of it, and what an engine returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.matrices import DENSE_LIMIT, Dense, Diagonal, Matrix, Sparse
from .._linalg.scalars import double_dtype, epsilon, real_dtype
from .columns import column_dots, gaussian, weighted_squares
from .sizes import row_sizes

Others = Callable[[], Tensor]


@dataclass(frozen=True)
class Pencil:
    """Mx = λAx, or a batch of such problems.

    Attributes:
        positive, negative: how many eigenpairs with xᵀAx > 0 and with xᵀAx < 0 are wanted.
        m, a: the sizes of the rows of M and of A; see `sizes`.
        prototype: an empty tensor of the dtype and device to compute in: double precision, where there is any.
        dtype: that of the data, and so of the answer.
        rtol: the relative residual at which a pair has converged.
    """

    M: Matrix
    A: Matrix
    positive: int
    negative: int
    batch: tuple[int, ...]
    m: Tensor
    a: Tensor
    prototype: Tensor
    dtype: torch.dtype
    rtol: float

    @classmethod
    def of(
        cls, M: Matrix, A: Matrix, counts: tuple[int, int], batch: tuple[int, ...], dtype: torch.dtype, rtol: float
    ) -> "Pencil":
        device = A.device if M.device.type == "cpu" else M.device
        prototype = torch.empty(0, dtype=dtype if device.type == "mps" else double_dtype(dtype), device=device)
        m, a = row_sizes(M, A, prototype.real)
        return cls(M, A, *counts, batch, m, a, prototype, dtype, rtol)

    @property
    def n(self) -> int:
        return self.M.n

    @property
    def k(self) -> int:
        return self.positive + self.negative

    @cached_property
    def signs(self) -> Tensor:
        """The diagonal of J, as a row."""
        return self.m.new_tensor([[1.0] * self.positive + [-1.0] * self.negative])

    @cached_property
    def eps(self) -> float:
        """The relative error of a product with M or A. Only an operator's is that of its own dtype."""
        return max(epsilon(self.m.dtype), self.M.rounding, self.A.rounding)

    @cached_property
    def data_eps(self) -> float:
        """The relative error with which the entries may have been stored."""
        return max(self.eps, epsilon(real_dtype(self.dtype)), *map(stored_eps, (self.M, self.A)))

    @cached_property
    def bulk(self) -> tuple[Tensor, Tensor]:
        """About where most eigenvalues lie, and how far they spread, from one random vector."""
        z = gaussian(self.n, 1, self.prototype) * self.m.rsqrt()
        Mz, Az = self.M(z), self.A(z)
        length = weighted_squares(Az, 1 / self.m)
        centre = column_dots(Az, Mz / self.m) / length
        spread = (weighted_squares(Mz - centre * Az, 1 / self.m) / length).sqrt()
        return centre.nan_to_num(0.0), spread.nan_to_num(torch.inf)

    @property
    def has_entries(self) -> bool:
        return all(isinstance(matrix, Diagonal | Dense | Sparse) for matrix in (self.M, self.A))

    @property
    def is_dense(self) -> bool:
        return self.has_entries and (isinstance(self.M, Dense) or isinstance(self.A, Dense))

    def densified(self) -> "Pencil":
        """The same pencil by its entries. Reading an operator's columns rounds nothing, even in single precision."""
        if self.is_dense and not (isinstance(self.M, Sparse) or isinstance(self.A, Sparse)):
            return self
        M, A = (_densified(matrix, self.is_dense) for matrix in (self.M, self.A))
        if self.has_entries:
            return replace(self, M=M, A=A)
        return Pencil.of(M, A, (self.positive, self.negative), self.batch, self.dtype, self.rtol)

    def stacks(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """M, A, m and a of a `densified` pencil, each with exactly one batch dimension."""
        M, A = (_entries(matrix).to(self.prototype) for matrix in (self.M, self.A))
        M, A, m, a = (T.expand(*self.batch, -1, -1).reshape(-1, *T.shape[-2:]) for T in (M, A, self.m, self.a))
        return M, A, m, a

    def item(self, index: tuple[int, ...]) -> "Pencil":
        """One problem of the batch."""
        if not self.batch:
            return self
        M, A = (matrix_item(matrix, self.batch, index) for matrix in (self.M, self.A))
        m, a = (sizes.expand(*self.batch, -1, -1)[index] for sizes in (self.m, self.a))
        return replace(self, M=M, A=A, batch=(), m=m, a=a)


@dataclass(frozen=True)
class Solution:
    """What an engine found, before the check.

    Attributes:
        X, MX, AX: the wanted eigenvectors, at any scale, and their products, computed afresh.
        others: gives estimates of the eigenvalues that were not asked for, as a row; inf where there is none.
        perturbation: the relative change in M that made a semidefinite pencil definite, for each problem.
        solve: maps (B, λ) to the Y that is A-orthogonal to X and solves (M − λᵢA)yᵢ = bᵢ up to the span of AX.
        accuracy: the relative distance within which `others` cannot be told from a wanted value, beyond rounding.
    """

    X: Tensor
    MX: Tensor
    AX: Tensor
    others: Others
    perturbation: Tensor
    solve: Callable[[Tensor, Tensor], Tensor]
    accuracy: float = 0.0


def matrix_item(matrix: Matrix, batch: tuple[int, ...], index: tuple[int, ...]) -> Matrix:
    if isinstance(matrix, Dense) and matrix.batch:
        return Dense(matrix.name, matrix.entries.expand(*batch, -1, -1)[index], matrix.dtype)
    return matrix


def stored_eps(matrix: Matrix) -> float:
    """A diagonal's rounding cannot make it singular or indefinite, so it does not count."""
    return epsilon(matrix.entries.dtype) if isinstance(matrix, Dense | Sparse) else 0.0


def _entries(matrix: Matrix) -> Tensor:
    assert isinstance(matrix, Diagonal | Dense)
    return torch.diag(matrix.entries) if isinstance(matrix, Diagonal) else matrix.entries


def _densified(matrix: Matrix, beside_dense: bool) -> Matrix:
    if isinstance(matrix, Dense):
        return matrix
    if matrix.n > DENSE_LIMIT and not beside_dense:
        raise ValueError(
            f'method="direct" needs a dense copy of {matrix.name}, which is {matrix.n}×{matrix.n}; '
            f'the limit for sparse and matrix-free input is n = {DENSE_LIMIT}. Use method="lobpcg".'
        )
    if isinstance(matrix, Diagonal):
        return matrix
    if isinstance(matrix, Sparse):
        return Dense(matrix.name, matrix.entries.to_dense(), matrix.dtype)
    entries = matrix(torch.eye(matrix.n, dtype=matrix.dtype, device=matrix.device))
    return Dense(matrix.name, entries / 2 + entries.mH / 2, matrix.dtype)
