"""The problem and the answer of `eigenpairs`, as its engines see them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._descent.result import Progress
from .._linalg.matrices import DENSE_LIMIT, Dense, Matrix
from .._linalg.products import squares, times
from .._linalg.tensors import double_dtype, epsilon, real_dtype

# Blocks of columns: drawing, choosing and summing them. One real value per column is a row of shape (..., 1, k).


def column_dots(X: Tensor, Y: Tensor) -> Tensor:
    """Re(xᵀy)."""
    return (X.conj() * Y).sum(-2, keepdim=True).real


def weighted_squares(X: Tensor, weights: Tensor) -> Tensor:
    """Σ wᵢ|xᵢ|², for weights in one column or in as many as X has."""
    if weights.shape[-1] == 1 and X.ndim == 2:
        return times(weights.mT, squares(X))
    return squares(X).mul_(weights).sum(-2, keepdim=True)


def rayleigh_quotient(stiffness: Tensor, mass: Tensor) -> Tensor:
    """xᵀMx/xᵀAx, with a finite stand-in for the infinite eigenvalues of a singular A."""
    huge = torch.finfo(mass.dtype).max ** (1 / 3)
    return (stiffness / mass).nan_to_num_(huge).clamp_(-huge, huge)


def end_columns(X: Tensor, positive: int, negative: int) -> Tensor:
    """The last `positive` columns, from the last one backwards, and then the first `negative`."""
    return torch.cat([X[..., X.shape[-1] - positive :].flip(-1), X[..., :negative]], -1)


def gaussian(rows: int, columns: int, like: Tensor, seed: int = 0) -> Tensor:
    """A fixed random block with contiguous columns, the same on every device and in every precision."""
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(columns, rows, generator=generator, dtype=dtype, device="cpu").to(like).mT


# A pencil (M, A) with the eigenpairs that are asked of it.

FLOAT32_EPS = epsilon(torch.float32)


@dataclass(frozen=True)
class Pencil:
    """Mx = λAx, or a batch of such problems.

    Attributes:
        positive, negative: how many eigenpairs with xᵀAx > 0 and with xᵀAx < 0 are wanted.
        m, a: the sizes of the rows of M and of A; see `equilibration`.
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
        m, a = _row_sizes(M, A, prototype.real)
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
        return max(self.eps, epsilon(real_dtype(self.dtype)), self.M.stored_eps, self.A.stored_eps)

    @cached_property
    def origin_eps(self) -> float:
        """`data_eps`, or single precision's if a diagonal has just its digits: the data were cast to double."""

        def was_single(entries: Tensor) -> bool:
            mantissas = entries.frexp().mantissa
            fits = [not (mantissas * 2**bits).frac().any() for bits in (16, 24)]
            return fits == [False, True] and bool(entries.frac().any())

        was_cast = any(matrix.stored_eps and was_single(matrix.diagonal()) for matrix in (self.M, self.A))
        return max(self.data_eps, FLOAT32_EPS if was_cast else 0.0)

    @cached_property
    def typical(self) -> Tensor:
        """The size of a typical eigenvalue, of shape (..., 1, 1)."""
        return typical_ratio(self.m, self.a)

    @cached_property
    def bulk(self) -> tuple[Tensor, Tensor]:
        """About where most eigenvalues lie, and how far they spread, from one random vector."""
        z = gaussian(self.n, 1, self.prototype) * self.m.rsqrt()
        Mz, Az = self.M(z), self.A(z)
        length = weighted_squares(Az, 1 / self.m)
        centre = column_dots(Az, Mz / self.m) / length
        spread = (weighted_squares(Mz - centre * Az, 1 / self.m) / length).sqrt()
        return centre.nan_to_num(0.0), spread.nan_to_num(torch.inf)

    @cached_property
    def is_plainly_regular(self) -> bool:
        """Whether one matrix is a diagonal with no zero, so that the two share no null vector."""
        return any(matrix.is_diagonal and matrix.diagonal().all() for matrix in (self.A, self.M))

    @property
    def has_entries(self) -> bool:
        return self.M.has_entries and self.A.has_entries

    @property
    def is_dense(self) -> bool:
        return self.has_entries and (self.M.is_dense or self.A.is_dense)

    @property
    def can_be_dense(self) -> bool:
        return self.is_dense or self.n <= DENSE_LIMIT

    def dense(self, matrix: Matrix) -> Dense:
        return matrix.dense('method="direct", unlike "lobpcg",', self.n if self.can_be_dense else DENSE_LIMIT)

    def densified(self) -> "Pencil":
        """The same pencil with no sparse matrix and no operator."""
        M, A = (matrix if matrix.is_diagonal else self.dense(matrix) for matrix in (self.M, self.A))
        if M is self.M and A is self.A:
            return self
        if self.has_entries:
            return replace(self, M=M, A=A)
        return self.with_matrices(M, A)

    def with_matrices(self, M: Matrix, A: Matrix) -> "Pencil":
        return Pencil.of(M, A, (self.positive, self.negative), self.batch, self.dtype, self.rtol)

    def stacks(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """M, A, m and a as dense tensors, each with exactly one batch dimension."""
        M, A = (self.dense(matrix).entries.to(self.prototype) for matrix in (self.M, self.A))
        M, A, m, a = (T.expand(*self.batch, -1, -1).reshape(-1, *T.shape[-2:]) for T in (M, A, self.m, self.a))
        return M, A, m, a

    def item(self, index: tuple[int, ...]) -> "Pencil":
        """One problem of the batch."""
        if not self.batch:
            return self
        M, A = (matrix.item(self.batch, index) for matrix in (self.M, self.A))
        m, a = (sizes.expand(*self.batch, -1, -1)[index] for sizes in (self.m, self.a))
        return replace(self, M=M, A=A, batch=(), m=m, a=a)


def typical_ratio(m: Tensor, a: Tensor) -> Tensor:
    """The median of mᵢ/aᵢ over the rows that A has."""
    return torch.where(a > 0, m / a, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num(1.0)


def _row_sizes(M: Matrix, A: Matrix, like: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of M, which are positive, and of A, in the real dtype and on the device of `like`."""

    def guess(entries: Tensor, fallback: Tensor) -> Tensor:
        return entries if entries.all() else torch.where(entries > 0, entries, torch.where(fallback > 0, fallback, 1.0))

    M_diagonal, A_diagonal = M.diagonal().to(like).abs(), A.diagonal().to(like).abs()
    m, a = M.sizes(guess(M_diagonal, A_diagonal)), A.sizes(guess(A_diagonal, M_diagonal))
    if m.all():
        return m, a
    if not (m + a).all():
        row = int((m + a == 0).nonzero()[0, -2])
        raise ValueError(f"The pencil is singular: row {row} is zero in both M and A. Remove that row and column.")
    # A zero row of M has no scale of its own, so it gets the least of the others, in the units of A.
    least = torch.where(m > 0, m / a, torch.inf).amin(-2, keepdim=True).nan_to_num(posinf=1.0)
    return torch.where(m > 0, m, least * a), a


# The one record on the way from an engine, through the check and the derivative, to the `Result`.

OtherValues = Callable[[], Tensor]

_UNCHECKED = torch.empty(0, device="cpu")


@dataclass(frozen=True)
class Solution:
    """The wanted eigenpairs of a pencil.

    Attributes:
        X, MX, AX: the vectors, at any scale until they are checked, and their products, computed afresh.
        others: gives estimates of the eigenvalues that were not asked for, as a row; inf where there is none.
        perturbation: the relative change in M that made a semidefinite or singular pencil definite, for each problem.
        solve: maps (B, λ) to the Y that is A-orthogonal to X and solves (M − λᵢA)yᵢ = bᵢ up to the span of AX.
        progress: the course of the iteration, and why it ended. The direct engine leaves it empty.
        accuracy: the relative distance within which `others` cannot be told from a wanted value, beyond rounding.
        least_pivot: of a factorisation of M − σA, relative to the size of its row.
        values, feasibility: the eigenvalues as a row, and ‖XᵀAX − J‖. The check adds them.
    """

    X: Tensor
    MX: Tensor
    AX: Tensor
    others: OtherValues
    perturbation: Tensor
    solve: Callable[[Tensor, Tensor], Tensor]
    progress: Progress
    accuracy: float = 0.0
    least_pivot: float = 1.0
    values: Tensor = _UNCHECKED
    feasibility: Tensor = _UNCHECKED

    @property
    def is_iterated(self) -> bool:
        return bool(self.progress.rows)


def stacked(items: Sequence[Solution], batch: tuple[int, ...]) -> Solution:
    """The solution of a batch, from those of its problems."""

    def stack(parts: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(parts)).unflatten(0, batch)

    def solve(B: Tensor, values: Tensor) -> Tensor:
        systems = zip(items, B.flatten(0, -3), values.flatten(0, -3), strict=True)
        return stack([item.solve(*system) for item, *system in systems])

    def others() -> Tensor:
        rows = [item.others()[0] for item in items]
        return pad_sequence(rows, batch_first=True, padding_value=torch.inf)[:, None].unflatten(0, batch)

    parts = [(item.X, item.MX, item.AX, item.perturbation) for item in items]
    X, MX, AX, perturbation = map(stack, zip(*parts, strict=True))
    progress = Progress()
    progress.stack([item.progress for item in items], batch)
    return Solution(X, MX, AX, others, perturbation, solve, progress, items[0].accuracy)
