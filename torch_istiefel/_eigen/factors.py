"""The search for a shift σ that makes M − σA positive definite, and factorisations of that matrix.

A factorisation that fails yields a witness: an x with xᵀ(M − σA)x ≤ 0. The sign of xᵀAx shows on which side of σ the
good shifts lie, and the Rayleigh quotient of x how far away they are at least. So the search, `find_shift`, is a
bisection. A pencil that is only semidefinite has no such shift until M is raised by δ·diag(m), for a δ at the level of
rounding. A `Shift` holds both σ and δ, and the "shifted matrix" is M − σA + δ·diag(m).

The direct engine calls `cholesky`. The preconditioners and singular.py use a `Factorizer`, which factorises dense
matrices by torch, and sparse ones by SciPy's SuperLU on the CPU.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._linalg import portable
from .._linalg.linear_maps import Linear, on_columns
from .._linalg.matrices import Matrix
from .._linalg.matrix_functions import cholesky_solve
from .._linalg.products import identity_like, times
from .._linalg.tensors import epsilon
from .pencil import Pencil, column_dots, typical_ratio, weighted_squares

_NOT_DEFINITE = (
    "The pencil is not definite: no shift σ makes M − σA positive semidefinite, so tr(XᵀMX) has no minimum. "
    "In a problem of vibrations or excitations, the state is then unstable, and has imaginary frequencies. "
    "If M is negative definite, pass −M."
)
SHIFT_SLACK = 4.0  # A shift is good enough if it is within this factor of where it should be.
_TRIALS = 120  # Enough to find any exponent, and then to bisect every bit.
CHEAP_ITERATIONS = 60  # A factorisation that takes no longer than this many iterations is made at once.
_FILL_LIMIT = 2e8  # Entries of a sparse factor: with both triangles and their indices, about 5 GB.
_DISSECTION = 10  # Eliminating a mesh whose separators have w points takes about this many times w³ operations.
_SPARSE_SLOWDOWN = 8  # How much longer an operation takes in SuperLU than in a dense product.


class NotDefinite(ValueError):
    """Raised if no shift makes M − σA positive semidefinite."""


class Shift(NamedTuple):
    """The σ and δ of the matrix M − σA + δ·diag(m). Both have the shape (..., 1, 1)."""

    sigma: Tensor
    delta: Tensor


class Definiteness(NamedTuple):
    """The outcome of an attempt to factorise the shifted matrix, for each problem.

    Attributes:
        definite: whether the matrix is positive definite. Where it is, the other two mean nothing.
        stiffness, mass: xᵀ(M + δ·diag(m))x and xᵀAx for the witness x.
    """

    definite: Tensor
    stiffness: Tensor
    mass: Tensor


Attempt = Callable[[Shift], Definiteness]


def find_shift(attempt: Attempt, m: Tensor, a: Tensor, deltas: Sequence[float]) -> Shift:
    """Return a shift that makes each problem positive definite, or raise `NotDefinite`.

    `attempt` tries to factorise at a shift. Each problem gets the first δ of `deltas` that works, and the σ nearest to
    zero, to within the factor `SHIFT_SLACK`.
    """
    typical, largest = typical_ratio(m, a), torch.where(a > 0, m / a, 0.0).amax(-2, keepdim=True)
    shift = Shift(torch.zeros_like(typical), torch.zeros_like(typical))
    found = torch.zeros_like(typical, dtype=torch.bool)
    for delta in deltas:
        shift = Shift(torch.where(found, shift.sigma, 0.0), torch.where(found, shift.delta, delta))
        sigma, found = _bisect(attempt, shift, typical, largest)
        shift = Shift(sigma, shift.delta)
        if found.all():
            return shift
    raise NotDefinite(_NOT_DEFINITE)


def _bisect(attempt: Attempt, start: Shift, typical: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """Search for σ at the δ of `start`, and return it with flags for the problems where it gives a definite matrix.

    Where `start` fails, this narrows the bracket near < |σ| ≤ far, on the side of zero that the witness shows.
    `typical` and `largest` are the median and the maximum of mᵢ/aᵢ.
    """
    eps = epsilon(typical.dtype)
    trial = attempt(start)
    sigma, found, searching = start.sigma, trial.definite, ~trial.definite
    side = -trial.mass.sign()
    near = (side * trial.stiffness / trial.mass).nan_to_num(torch.inf).clamp(min=0)
    far = torch.full_like(near, torch.inf)
    limit = largest / (64 * eps)  # Beyond it, M is lost in the rounding of σA.
    reach = 2.0
    for _ in range(_TRIALS):
        searching = searching & (near < torch.minimum(far * (1 - 2 * eps), limit))
        searching = searching & ~(found & (far <= SHIFT_SLACK * near))
        if not searching.any():
            break
        outward = torch.maximum(reach * near, typical).minimum(limit)
        inward = (far * near.maximum(eps * far)).sqrt()
        distance = torch.where(far.isinf(), outward, torch.where(far > SHIFT_SLACK * near, inward, (near + far) / 2))
        reach = min(reach**2, 1 / eps)
        trial = attempt(Shift(torch.where(searching, side * distance, sigma), start.delta))
        better = searching & trial.definite
        sigma, found = torch.where(better, side * distance, sigma), found | better
        bound = torch.where(trial.definite, distance, side * trial.stiffness / trial.mass).nan_to_num(0.0)
        too_near = ~trial.definite & (found | (side * trial.mass < 0))
        near = torch.where(searching & too_near, distance.maximum(bound), near)
        far = torch.where(searching & ~too_near, distance.minimum(bound), far)
    return sigma, found


def shifted(M: Tensor, A: Tensor, m: Tensor, shift: Shift) -> Tensor:
    """Return M − σA + δ·diag(m), for dense matrices."""
    N = torch.addcmul(M, A, shift.sigma, value=-1)
    N.diagonal(dim1=-2, dim2=-1).add_((shift.delta * m)[..., 0])
    return N


def cholesky(
    M: Tensor, A: Tensor, m: Tensor, a: Tensor, first_shift: Shift, deltas: Sequence[float]
) -> tuple[Tensor, Shift]:
    """Return the lower Cholesky factor of the shifted matrix of each pencil in a stack, and the shifts used.

    Each pencil tries `first_shift`, and those for which it fails go through `find_shift`.
    """
    # The upper factor spares LAPACK a transposition.
    U, failed = portable.cholesky_ex(shifted(M, A, m, first_shift), upper=True)
    L = U.mH
    if not failed.any():
        return L, first_shift
    rest = failed != 0
    M, A, m = M[rest], A[rest], m[rest]
    rest_shift = find_shift(lambda shift: _dense_trial(M, A, m, shift), m, a[rest], deltas)
    L[rest], failed = portable.cholesky_ex(shifted(M, A, m, rest_shift))
    if failed.any():
        raise NotDefinite(_NOT_DEFINITE)
    return L, Shift(*(old.index_put((rest,), new) for old, new in zip(first_shift, rest_shift, strict=True)))


def _dense_trial(M: Tensor, A: Tensor, m: Tensor, shift: Shift) -> Definiteness:
    """Try to factorise each shifted matrix N of a stack, and find a witness where that fails.

    If pivot j fails, the witness is 1 in row j, 0 below it, and minimizes xᵀNx in the rows above.
    """
    N = shifted(M, A, m, shift)
    L, failed = portable.cholesky_ex(N)
    definite = (failed == 0)[:, None, None]
    if definite.all():
        return Definiteness(definite, shift.sigma, shift.sigma)
    eye = identity_like(N)
    rows = torch.arange(1, len(eye) + 1, device=N.device)[:, None]
    while True:  # What a failed factorisation leaves behind is undefined, so the leading block is factorised again.
        above, pivot = rows < failed[:, None, None], (rows == failed[:, None, None]).to(N.dtype)
        L, earlier = portable.cholesky_ex(torch.where(above & above.mT, N, eye))
        if not earlier.any():
            break
        failed = torch.where(earlier != 0, earlier, failed)
    x = pivot - cholesky_solve(L, times(N, pivot) * above)
    stiffness = column_dots(x, times(M, x)) + shift.delta * weighted_squares(x, m)
    return Definiteness(definite, stiffness, column_dots(x, times(A, x)))


# Factorisations that are kept, to apply the inverse.


class Factor(NamedTuple):
    """A function that applies the inverse of a positive-definite shifted matrix, with its shift."""

    inverse: Linear
    shift: Shift


class Factorizer(Protocol):
    """A maker of functions that apply the inverses of one pencil's shifted matrices.

    A preconditioner first compares `cost_in_iterations` with its budget, and then goes on like this:

        inverse, shift = factors.search(deltas)
        inverse = factors.at(better_shift) or inverse  # The better shift may not be definite.
        W = inverse(R)

    Only the search for shared null vectors calls `pivoted`.

    Attributes:
        work: an estimate of the time of one factorisation, in operations of a dense product.
        fill: the number of entries of a factor. It is an estimate until one has been made.
    """

    work: float
    fill: float

    def search(self, deltas: list[float]) -> Factor:
        """Return the inverse at the shift that `find_shift` chooses, or raise `NotDefinite`."""

    def at(self, shift: Shift) -> Linear | None:
        """Return the inverse at `shift`, or None if that matrix is not positive definite."""

    def pivoted(self, shift: Shift) -> Linear:
        """Return the inverse at `shift`, from an LU factorisation with pivoting, so the matrix may be indefinite."""


def cost_in_iterations(pencil: Pencil, factors: Factorizer, columns: int) -> float:
    """Estimate how many iterations on n×`columns` matrices take as long as one factorisation.

    An iteration's time is that of its thin products, plus the overhead of its calls.
    """
    return factors.work / (80 * pencil.n * columns**2 + 3e7)


def factorizer(pencil: Pencil) -> Factorizer | None:
    """Return a `Factorizer` for the pencil, or None if its entries are unknown or a factor would be too large."""
    if not pencil.has_entries:
        return None
    if not pencil.is_dense and find_spec("scipy"):
        sparse = SparseFactorizer(pencil)
        return sparse if sparse.fill <= _FILL_LIMIT else None
    return DenseFactorizer(pencil) if pencil.can_be_dense else None


class DenseFactorizer:
    """A `Factorizer` by torch, on dense copies of M and A. Its `work` counts as zero if one is dense already."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self.work = 0.0 if pencil.is_dense else pencil.n**3 / 3
        self.fill = pencil.n**2 / 2

    def search(self, deltas: list[float]) -> Factor:
        M, A, m, a = self._pencil.stacks()
        zero = torch.zeros_like(m[:, :1])
        L, shift = cholesky(M, A, m, a, Shift(zero, zero + deltas[0]), deltas)
        return Factor(self._inverse(L), Shift(*(T.reshape(*self._pencil.batch, 1, 1) for T in shift)))

    def at(self, shift: Shift) -> Linear | None:
        L, failed = portable.cholesky_ex(self._shifted(shift))
        return None if failed.any() else self._inverse(L)

    def pivoted(self, shift: Shift) -> Linear:
        n = self._pencil.n
        LU, pivots, _ = torch.linalg.lu_factor_ex(self._shifted(shift).reshape(*self._pencil.batch, n, n))
        return partial(portable.lu_solve, LU, pivots)

    def _shifted(self, shift: Shift) -> Tensor:
        M, A, m, _ = self._pencil.stacks()
        return shifted(M, A, m, Shift(*(T.reshape(-1, 1, 1) for T in shift)))

    def _inverse(self, factors: Tensor) -> Linear:
        L = factors.reshape(*self._pencil.batch, *factors.shape[1:])
        solve = torch.linalg.solve_triangular  # `cholesky_solve` would copy L at every call.
        return lambda R: solve(L.mH, solve(L, R, upper=False), upper=True)


class SparseFactorizer:
    """A `Factorizer` by SciPy's SuperLU, on copies of M and A on the CPU.

    With diagonal pivots, LU is LDLᵀ, so the signs of the pivots show whether the matrix is definite. The last definite
    factorisation is kept, so that `at` need not repeat the one that a search has just made.
    """

    def __init__(self, pencil: Pencil) -> None:
        from scipy import sparse

        self._pencil = pencil
        self._M, self._A = (_to_scipy(matrix, pencil.prototype.is_complex()) for matrix in (pencil.M, pencil.A))
        self._m = sparse.diags_array(pencil.m[:, 0].cpu().double().numpy(), format="csr")
        self._last: tuple[float, float, Any] | None = None  # σ, δ and the factor of the last definite trial.
        self.work, self.fill = _estimate_cost(abs(self._M) + abs(self._A) + self._m)

    def search(self, deltas: list[float]) -> Factor:
        shift = find_shift(self._trial, self._pencil.m, self._pencil.a, deltas)
        inverse = self.at(shift)
        assert inverse is not None
        return Factor(inverse, shift)

    def at(self, shift: Shift) -> Linear | None:
        known = self._last is not None and self._last[:2] == (float(shift.sigma), float(shift.delta))
        if not (known or self._trial(shift).definite):
            return None
        assert self._last is not None
        return self._inverse(self._last[2])

    def pivoted(self, shift: Shift) -> Linear:
        N = self._M + float(shift.delta) * self._m - float(shift.sigma) * self._A
        try:
            return self._inverse(_superlu(N.tocsc(), pivoting=0.01))
        except RuntimeError:  # A pivot is exactly zero.
            return self.pivoted(Shift(shift.sigma, 2 * shift.delta))

    def _inverse(self, factor: Any) -> Linear:
        dtype = torch.complex128 if self._pencil.prototype.is_complex() else torch.float64

        def solve(R: Tensor) -> Tensor:
            with _one_blas_thread():
                return torch.from_numpy(factor.solve(R.cpu().to(dtype).resolve_conj().numpy())).to(R)

        return partial(on_columns, solve)

    def _trial(self, shift: Shift) -> Definiteness:
        """Try to factorise the shifted matrix. Keep the factor if it is definite, and otherwise find a witness."""
        from scipy.sparse.linalg import spsolve_triangular

        sigma, delta = float(shift.sigma), float(shift.delta)
        raised = self._M + delta * self._m
        N = (raised - sigma * self._A if sigma else raised).tocsc()
        x = np.zeros(N.shape[0], N.dtype)
        entries = N.diagonal().real
        if entries.min() <= 0:
            x[np.argmin(entries / self._m.diagonal())] = 1
        else:
            try:
                factor = _superlu(N, pivoting=0)
            except RuntimeError:  # A pivot is exactly zero.
                return self._trial(Shift(shift.sigma, 2 * shift.delta))
            U = factor.U
            failed = np.flatnonzero(
                ~(U.diagonal().real > 0) | (factor.perm_r != factor.perm_c)[factor.perm_c.argsort()]
            )
            if not len(failed):
                self._last, self.fill = (sigma, delta, factor), U.nnz
                return Definiteness(torch.ones_like(shift.sigma, dtype=torch.bool), shift.sigma, shift.sigma)
            j = failed[0]
            x[j] = 1
            x[:j] = -spsolve_triangular(U[:j, :j].tocsr(), U[:j, [j]].toarray()[:, 0], lower=False)
            x = x[factor.perm_c]
        stiffness, mass = (torch.full_like(shift.sigma, (x.conj() * (T @ x)).sum().real) for T in (raised, self._A))
        return Definiteness(torch.zeros_like(shift.sigma, dtype=torch.bool), stiffness, mass)


def _superlu(N: Any, pivoting: float) -> Any:
    """Factorise N by SuperLU. A pivot leaves the diagonal if it is below the share `pivoting` of its column."""
    from scipy.sparse.linalg import splu

    with _one_blas_thread():
        return splu(N, "MMD_AT_PLUS_A", pivoting, relax=1, panel_size=4, options={"SymmetricMode": True})


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context that limits SciPy's BLAS to one thread, if threadpoolctl is installed.

    After a call, those threads spin for a while, and starve torch's. SuperLU gains little from them.
    """
    pools = _thread_pools()
    return nullcontext() if pools is None else pools.limit(limits=1)


@cache
def _thread_pools() -> Any:
    """Return the controller of OpenBLAS's thread pools, or None without threadpoolctl."""
    if not find_spec("threadpoolctl"):
        return None
    return import_module("threadpoolctl").ThreadpoolController().select(internal_api="openblas")


def _to_scipy(matrix: Matrix, is_complex: bool) -> Any:
    """Return a sparse or diagonal matrix as a SciPy CSR array in double precision."""
    from scipy import sparse

    dtype, entries = np.complex128 if is_complex else np.float64, matrix.sparse_entries().cpu()
    rows, columns = entries.indices().numpy()
    starts = np.searchsorted(rows, np.arange(matrix.n + 1))
    index = np.int32 if len(rows) < 2**31 else np.int64  # SuperLU takes only 32-bit indices.
    return sparse.csr_array(
        (entries.values().numpy().astype(dtype), columns.astype(index), starts.astype(index)), entries.shape
    )


def _estimate_cost(pattern: Any) -> tuple[float, float]:
    """Estimate the `work` and the `fill` of a sparse factorisation, from the matrix's nonzero `pattern`.

    Both come from the fronts of a breadth-first ordering: the rows that have been reached but not yet eliminated.
    Eliminating in that order gives an upper bound. A mesh does better, since its fronts are separators.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = pattern.shape[0]
    place = np.empty(n, np.int64)
    place[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    fronts = np.bincount(first, minlength=n).cumsum() - np.arange(n, dtype=np.float64)
    widest = fronts.max()
    operations = min(np.square(fronts).sum(), _DISSECTION * (widest**3 + n * widest))
    return _SPARSE_SLOWDOWN * operations, min(fronts.sum(), _DISSECTION * (widest**2 + n * np.log2(widest + 1) / 2))
