"""The two records that all engines share: the problem, `Pencil`, and its answer, `Solution`.

It begins with helpers for the columns of an n×k matrix. Those that give one number per column return a row of
shape (..., 1, k).
"""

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

FLOAT32_EPS = epsilon(torch.float32)
_UNCHECKED = torch.empty(0, device="cpu")  # The default of the fields of a `Solution` that the check fills in.

OtherValues = Callable[[], Tensor]  # See `Solution.others`.


def column_dots(X: Tensor, Y: Tensor) -> Tensor:
    """Return Re(xᵀy) for each column x of X and the matching column y of Y."""
    return (X.conj() * Y).sum(-2, keepdim=True).real


def weighted_squares(X: Tensor, weights: Tensor) -> Tensor:
    """Return Σ wᵢ|xᵢ|² for each column x of X. `weights` has one column, or as many as X."""
    if weights.shape[-1] == 1 and X.ndim == 2:
        return times(weights.mT, squares(X))
    return squares(X).mul_(weights).sum(-2, keepdim=True)


def rayleigh_quotient(stiffness: Tensor, mass: Tensor) -> Tensor:
    """Return xᵀMx/xᵀAx, with a huge finite number in place of the infinite eigenvalues of a singular A."""
    huge = torch.finfo(mass.dtype).max ** (1 / 3)
    return (stiffness / mass).nan_to_num_(huge).clamp_(-huge, huge)


def end_columns(X: Tensor, positive: int, negative: int) -> Tensor:
    """Return the last `positive` columns, from the last one backwards, and then the first `negative`.

    If the columns are in ascending order of μ = 1/(λ − σ), as in direct.py, these are the wanted pairs in their order.
    """
    return torch.cat([X[..., X.shape[-1] - positive :].flip(-1), X[..., :negative]], -1)


def gaussian(rows: int, columns: int, like: Tensor, seed: int = 0) -> Tensor:
    """Return a seeded Gaussian matrix with contiguous columns, in the dtype and on the device of `like`.

    Its entries are the same on every device and in every precision.
    """
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(columns, rows, generator=generator, dtype=dtype, device="cpu").to(like).mT


@dataclass(frozen=True)
class Pencil:
    """The problem Mx = λAx, or a batch of such problems, with the number of pairs that are wanted.

    `eigenpairs` makes it once, with `of`. A solve then goes like this:

        pencil = Pencil.of(M, A, (2, 1), batch=(), dtype=torch.float32, rtol=1e-5)
        solution = checked(pencil, lobpcg(pencil, None, None, max_iter=100))
        solution.values, solution.X  # These have the shapes (1, 3) and (n, 3).

    The products are `pencil.M(X)` and `pencil.A(X)`. The direct engine takes a `densified` pencil and reads its
    `stacks`, while LOBPCG takes one `item` of the batch at a time. Tolerances come from `eps`, `data_eps` and
    `origin_eps`, each of which is at least as large as the one before.

    Attributes:
        positive, negative: how many eigenpairs with xᵀAx > 0 and with xᵀAx < 0 are wanted.
        m, a: the sizes of the rows of M and of A, as columns; see _linalg/equilibration.py. All of m is positive.
        prototype: an empty tensor of the dtype and device to compute in: double precision, if the device has it.
        dtype: the dtype of the data, and so of the answer.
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
        """Make a pencil, choosing its device and measuring its rows. `counts` is (positive, negative)."""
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
        """Return the diagonal of J as a row: the type of each wanted pair."""
        return self.m.new_tensor([[1.0] * self.positive + [-1.0] * self.negative])

    @cached_property
    def eps(self) -> float:
        """Return the relative error of a product with M or A.

        That is the working dtype's epsilon, unless an `Operator` computes in a coarser dtype.
        """
        return max(epsilon(self.m.dtype), self.M.rounding, self.A.rounding)

    @cached_property
    def data_eps(self) -> float:
        """Return the relative error with which the entries may have been stored."""
        return max(self.eps, epsilon(real_dtype(self.dtype)), self.M.stored_eps, self.A.stored_eps)

    @cached_property
    def origin_eps(self) -> float:
        """Return `data_eps`, raised to float32's epsilon if the data seem to have been cast up from float32.

        They do if a diagonal is not all integers, and its mantissas fit in 24 bits but not in 16.
        """

        def was_single(entries: Tensor) -> bool:
            mantissas = entries.frexp().mantissa
            fits = [not (mantissas * 2**bits).frac().any() for bits in (16, 24)]
            return fits == [False, True] and bool(entries.frac().any())

        was_cast = any(matrix.stored_eps and was_single(matrix.diagonal()) for matrix in (self.M, self.A))
        return max(self.data_eps, FLOAT32_EPS if was_cast else 0.0)

    @cached_property
    def typical(self) -> Tensor:
        """Return the size of a typical eigenvalue, of shape (..., 1, 1)."""
        return typical_ratio(self.m, self.a)

    @cached_property
    def bulk(self) -> tuple[Tensor, Tensor]:
        """Estimate the centre and the spread of most eigenvalues, from the products with one random vector."""
        z = gaussian(self.n, 1, self.prototype) * self.m.rsqrt()
        Mz, Az = self.M(z), self.A(z)
        length = weighted_squares(Az, 1 / self.m)
        centre = column_dots(Az, Mz / self.m) / length
        spread = (weighted_squares(Mz - centre * Az, 1 / self.m) / length).sqrt()
        return centre.nan_to_num(0.0), spread.nan_to_num(torch.inf)

    @cached_property
    def is_plainly_regular(self) -> bool:
        """Return whether M or A is a diagonal with no zero, so that the two cannot share a null vector."""
        return any(matrix.is_diagonal and matrix.diagonal().all() for matrix in (self.A, self.M))

    @property
    def has_entries(self) -> bool:
        return self.M.has_entries and self.A.has_entries

    @property
    def is_dense(self) -> bool:
        return self.has_entries and (self.M.is_dense or self.A.is_dense)

    @property
    def can_be_dense(self) -> bool:
        """Return whether dense copies of M and A are allowed: one is dense already, or n is small enough."""
        return self.is_dense or self.n <= DENSE_LIMIT

    def dense(self, matrix: Matrix) -> Dense:
        """Return `matrix`, which is M or A, as a dense one. Raise unless the pencil `can_be_dense`."""
        return matrix.dense('method="direct", unlike "lobpcg",', self.n if self.can_be_dense else DENSE_LIMIT)

    def densified(self) -> "Pencil":
        """Return the same pencil with each sparse matrix or `Operator` replaced by a dense copy."""
        M, A = (matrix if matrix.is_diagonal else self.dense(matrix) for matrix in (self.M, self.A))
        if M is self.M and A is self.A:
            return self
        if self.has_entries:
            return replace(self, M=M, A=A)
        return self.with_matrices(M, A)

    def with_matrices(self, M: Matrix, A: Matrix) -> "Pencil":
        """Return a pencil that asks for the same pairs of other matrices, whose rows it measures anew."""
        return Pencil.of(M, A, (self.positive, self.negative), self.batch, self.dtype, self.rtol)

    def stacks(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return M, A, m and a as dense tensors in the working precision, each with exactly one batch dimension."""
        M, A = (self.dense(matrix).entries.to(self.prototype) for matrix in (self.M, self.A))
        M, A, m, a = (T.expand(*self.batch, -1, -1).reshape(-1, *T.shape[-2:]) for T in (M, A, self.m, self.a))
        return M, A, m, a

    def item(self, index: tuple[int, ...]) -> "Pencil":
        """Return the problem at `index` of the batch."""
        if not self.batch:
            return self
        M, A = (matrix.item(self.batch, index) for matrix in (self.M, self.A))
        m, a = (sizes.expand(*self.batch, -1, -1)[index] for sizes in (self.m, self.a))
        return replace(self, M=M, A=A, batch=(), m=m, a=a)


def typical_ratio(m: Tensor, a: Tensor) -> Tensor:
    """Return the median of mᵢ/aᵢ over the nonzero rows of A, or 1 if there are none."""
    return torch.where(a > 0, m / a, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num(1.0)


def _row_sizes(M: Matrix, A: Matrix, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the row sizes m and a, in the real dtype and on the device of `like`.

    All of m is positive. Raise if a row is zero in both M and A.
    """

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


@dataclass(frozen=True)
class Solution:
    """The wanted eigenpairs of a pencil, on their way from an engine to the user.

    An engine fills in all but the last two attributes. `checked` then normalizes the vectors and adds those two. Only
    the backward pass calls `solve`, and `progress` makes the `Result`.

    Attributes:
        X, MX, AX: the vectors, at any scale until they are checked, and their products, computed afresh.
        others: a function that estimates the eigenvalues that were not asked for, as a row, with inf where it cannot.
        perturbation: for each problem, the relative change in M that made a semidefinite or singular pencil definite.
        solve: maps (B, λ) to the Y that is A-orthogonal to X and solves (M − λᵢA)yᵢ = bᵢ up to the span of AX.
        progress: the history of the iteration, and why it ended. The direct engine leaves it empty.
        accuracy: the relative distance, beyond rounding, within which one of `others` may equal a wanted value.
        least_pivot: the least pivot of a factorisation of M − σA, relative to the size of its row, or 1 if it was not
            measured. A tiny one suggests that M and A share a null vector.
        values, feasibility: the eigenvalues as a row, and ‖XᵀAX − J‖.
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
        """Return whether `progress` has a history. Before the check, only an iterative engine's has."""
        return bool(self.progress.rows)


def stacked(items: Sequence[Solution], batch: tuple[int, ...]) -> Solution:
    """Join the solutions of a batch's problems, given in row-major order, into one for the whole batch."""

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
