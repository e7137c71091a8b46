"""The direct engine, which diagonalizes a batch of dense pencils whole.

With N = M − σA = LLᵀ positive definite, the reversed pencil Ax = μNx is an ordinary eigenproblem for L⁻¹AL⁻ᵀ. Then
λ = σ + 1/μ, and the sign of μ is that of xᵀAx. The wanted pairs are at the two ends of that spectrum, and A may be
singular.

`diagonalize` does the work, on a "stack": dense tensors with exactly one batch dimension. `direct` makes a `Solution`
of its result, and LOBPCG calls it on a small projected pencil for its Rayleigh–Ritz step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._descent.result import Progress
from .._linalg import portable
from .._linalg.products import gram, sym, times
from .._linalg.tensors import epsilon
from .check import ACCEPTED, ZERO
from .factors import Shift, cholesky
from .pencil import Pencil, Solution, column_dots, end_columns, rayleigh_quotient, weighted_squares

_LOSS = 8.0, 1e4  # The least and the most that `Tolerances.loss` may be.
_CLEARANCE = 1e-3  # The first shift over the least mᵢ/aᵢ: enough for a singular M, yet too small to cost M digits.


class Tolerances(NamedTuple):
    """The allowances that `diagonalize` makes for rounding.

    Attributes:
        deltas: the values of δ that `find_shift` tries in turn, to make a semidefinite pencil definite.
        loss: the factor of accuracy that a pair may lose before it is solved for again.
    """

    deltas: list[float]
    loss: float

    @classmethod
    def of(cls, pencil: Pencil, projected: bool = False) -> "Tolerances":
        """Return the tolerances for a pencil. δ goes up to what the rounding of its data can explain.

        LOBPCG's `projected` pencil has rounding errors of its own, so it gets one larger δ.
        """
        deltas = [8 * pencil.eps, 256 * pencil.eps]
        deltas += [delta for delta in (pencil.data_eps, 8 * pencil.data_eps) if delta > deltas[-1]]
        loss = min(max(_LOSS[0], pencil.rtol / (ACCEPTED * epsilon(pencil.m.dtype))), _LOSS[1])
        return cls([*deltas, 16 * deltas[-1]] if projected else deltas, loss)


class Diagonalization:
    """All eigenpairs of a stack of pencils, in ascending order of μ.

    It is made from the Cholesky factor L at `shift`, and from the eigenvectors Q of L⁻¹AL⁻ᵀ. The pencil's eigenvectors
    V = L⁻ᵀQ satisfy VᵀMV = diag(stiffness) and VᵀAV = diag(mass), where `stiffness` and `mass` are rows, and M includes
    the shift's δ·diag(m).
    """

    def __init__(self, L: Tensor, A: Tensor, shift: Shift) -> None:
        C = torch.linalg.solve_triangular(L, A, upper=False)
        mu, self._Q = portable.eigh(torch.linalg.solve_triangular(L, C.mH, upper=False), "U")
        self._L, self.shift, self.mass = L, shift, mu[:, None]
        self.stiffness = 1 + shift.sigma * self.mass
        self._V: Tensor | None = None

    @property
    def V(self) -> Tensor:
        """Return all the eigenvectors, computed on demand. They are kept, since `diagonalize` refines them in place."""
        if self._V is None:
            self._V = torch.linalg.solve_triangular(self._L.mH, self._Q, upper=True)
        return self._V

    @property
    def pivots(self) -> Tensor:
        """Return the pivots Lᵢᵢ² of the factorisation, as a column."""
        return self._L.diagonal(dim1=-2, dim2=-1).real.square()[..., None]

    def vectors(self, positive: int, negative: int) -> Tensor:
        """Return the `end_columns` of V, without computing the rest of it."""
        if self._V is None:
            return torch.linalg.solve_triangular(self._L.mH, end_columns(self._Q, positive, negative), upper=True)
        return end_columns(self._V, positive, negative)

    @property
    def values(self) -> Tensor:
        return rayleigh_quotient(self.stiffness, self.mass)

    def values_beyond(self, pencil: Pencil, m: Tensor) -> Tensor:
        """Return the eigenvalues that `pencil` does not ask for, with zero for those within rounding of zero.

        `m` has the row sizes of the M that was diagonalized.
        """
        noise = (ZERO * pencil.eps + 2 * self.shift.delta) * weighted_squares(self.V, m)
        values = torch.where(self.stiffness.abs() > noise, self.values, 0.0)
        return values[..., pencil.negative : values.shape[-1] - pencil.positive]


def direct(pencil: Pencil) -> Solution:
    """Solve a `densified` pencil by diagonalizing it, and return the unchecked solution."""
    p, q, n = pencil.positive, pencil.negative, pencil.n
    progress = Progress()
    M, A, m, a = pencil.stacks()
    pairs = diagonalize(M, A, m, a, p, q, Tolerances.of(pencil))

    def unstacked(T: Tensor) -> Tensor:
        return T.reshape(*pencil.batch, *T.shape[1:])

    def others() -> Tensor:
        return unstacked(pairs.values_beyond(pencil, m))

    def solve(B: Tensor, wanted: Tensor) -> Tensor:
        V, stiffness, mass = (unstacked(T[..., q : n - p]) for T in (pairs.V, pairs.stiffness, pairs.mass))
        pivots = stiffness.mT - mass.mT * wanted
        return times(V, gram(V, B) / torch.where(pivots == 0, 1.0, pivots))

    X, delta, least = unstacked(pairs.vectors(p, q)), unstacked(pairs.shift.delta), 1.0
    if len(M) and not pencil.is_plainly_regular:
        least = float((pairs.pivots / torch.addcmul(m, a, pairs.shift.sigma.abs())).min())
    return Solution(X, pencil.M(X), pencil.A(X), others, delta, solve, progress, least_pivot=least)


def diagonalize(
    M: Tensor,
    A: Tensor,
    m: Tensor,
    a: Tensor,
    positive: int,
    negative: int,
    tolerances: Tolerances,
    first_shift: Shift | None = None,
) -> Diagonalization:
    """Return all pairs of a stack of pencils. The last `positive` and the first `negative` are as accurate as the data.

    `first_shift` is tried before any search for a shift. If `eigh` leaves some wanted pairs inaccurate, the accurate
    ones at both ends are deflated, and the pencil on the remaining vectors is diagonalized in the same way.
    """
    L, shift = cholesky(M, A, m, a, _first_shift(A, m, a) if first_shift is None else first_shift, tolerances.deltas)
    pairs = Diagonalization(L, A, shift)
    mass = pairs.mass

    # `eigh` is accurate relative to the largest |μ|, and λ = σ + 1/μ relative to σ.
    accurate = tolerances.loss * mass.abs() >= mass.abs().amax(-1, keepdim=True)
    if (shift.sigma.abs() * a > m).any():
        shift_terms = shift.sigma.abs() * weighted_squares(pairs.V, a)
        accurate &= shift_terms <= 16 * weighted_squares(pairs.V, m) + tolerances.loss * pairs.stiffness.abs()
    if end_columns(accurate, positive, negative).all():
        return pairs
    V = pairs.V
    accurate |= mass.abs() == mass.abs().amax(-1, keepdim=True)
    # Count the accurate pairs at each end. Problems with equal counts are solved again together.
    top = (accurate & (mass > 0)).flip(-1).cumprod(-1).sum((-2, -1))
    bottom = (accurate & (mass < 0)).cumprod(-1).sum((-2, -1))
    again = ((top < positive) | (bottom < negative)) & (top + bottom > 0) & (top + bottom < len(V[0]))
    for above, below in set(zip(top[again].tolist(), bottom[again].tolist(), strict=True)):
        items = again & (top == above) & (bottom == below)
        rest = slice(below, len(V[0]) - above)
        W = _deflated(V[items], A[items], rest)
        p, q = (min(max(count, 0), W.shape[-1]) for count in (positive - above, negative - below))
        inner_M, inner_A = (sym(gram(W, times(T[items], W))) for T in (M, A))
        inner_m, inner_a = (weighted_squares(W, T[items]).mT for T in (m, a))
        inner = diagonalize(inner_M, inner_A, inner_m, inner_a, p, q, tolerances)
        V[items, :, rest] = times(W, inner.V)
        pairs.stiffness[items, :, rest], mass[items, :, rest] = inner.stiffness, inner.mass
    return pairs


def _first_shift(A: Tensor, m: Tensor, a: Tensor) -> Shift:
    """Guess a shift: just below zero if A's diagonal looks positive, just above if negative, and otherwise zero.

    If A is definite, that is the side on which M − σA is more positive than M.
    """
    least, most = A.diagonal(dim1=-2, dim2=-1).real[..., None].sign().aminmax(dim=-2, keepdim=True)
    side = (least + most).sign_()
    sigma = (-_CLEARANCE * side * (m / a).amin(-2, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)
    return Shift(sigma, torch.zeros_like(sigma))


def _deflated(V: Tensor, A: Tensor, rest: slice) -> Tensor:
    """Return the columns `rest` of V, made A-orthogonal to the others, of which rounding leaves traces in them."""
    X, W = torch.cat([V[..., : rest.start], V[..., rest.stop :]], -1), V[..., rest]
    AX = times(A, X)
    return W - times(X, (gram(AX, W) / column_dots(X, AX).mT).nan_to_num_(0.0, 0.0, 0.0))
