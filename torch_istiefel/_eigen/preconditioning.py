"""Preconditioners: positive-definite approximations of (M − σA)⁻¹, for a σ near the wanted values.

There are three kinds. From the most accurate to the cheapest, they are a factorisation (factors.py), a polynomial in
M − σA (`chebyshev`), and the inverse row sizes of M − σA (`_diagonal`). LOBPCG uses an `AdaptivePreconditioner`, which
chooses among them and moves σ as it learns the eigenvalues, or a plain `Preconditioner` around the user's. A descent
gets a fixed one from `descent_preconditioner`. A "mode" here is an eigenvector, as a part of a residual.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg import portable
from .._linalg.equilibration import SLACK
from .._linalg.linear_maps import Linear
from .._linalg.matrices import coalesced, compress
from .._linalg.products import gram, sym
from .factors import CHEAP_ITERATIONS, SHIFT_SLACK, Factor, Shift, cost_in_iterations, factorizer
from .pencil import Pencil, column_dots, gaussian

_DELTA = 1e-12  # The least δ. It keeps M's null space from swamping all else, and is below any resolvable mode.
_DESCENT_CHEAP_ITERATIONS = 300  # A descent's budget is larger: it takes more iterations, and cannot switch later.
_PATIENCE = 6  # Iterations before the Ritz values are trusted to move the shift.
_DEGREE = 4  # The degree of the filter in `_filtered`…
_RANGE = 100.0  # …which must not magnify one Ritz vector over another by more than this to that power.
_REACH = 2.0  # A polynomial's degree goes up to this multiple of the one that helps for sure.
_CLOSEST = 1e-3  # A move of σ leaves at least this share of the distance, since the Ritz values are not yet exact.
_SOFTENING = 1e-2  # δ·diag(m) may add this share to the modes that are sought, and so caps the gain of any other.
_HIGHEST = 12  # The highest degree of `chebyshev`. A higher one saves little more, and magnifies what lies below σ.
_WORK = 30  # The products of `chebyshev` may take this many multiplications times n·columns: an iteration's time.


class Estimates(NamedTuple):
    """LOBPCG's current estimates of the pairs, spares included, by which a preconditioner tunes itself.

    Attributes:
        iteration: the number of the iteration, from 0.
        values: the Ritz values, as a row.
        lengths: Σ (mᵢ + |λ|aᵢ)|xᵢ|²/|xᵀAx| for each Ritz pair, as a row.
        signs: the type that each column is to have, as a row.
        active: flags for the columns that are still being improved.
        edges: for each type that the search space holds, its Ritz value that is nearest to the other type.
        sigma: a shift at which the projected pencil is positive definite.
    """

    iteration: int
    values: Tensor
    lengths: Tensor
    signs: Tensor
    active: Tensor
    edges: dict[int, float]
    sigma: Tensor

    @property
    def one_type(self) -> bool:
        """Return whether the whole search space has the type that the first column is to have."""
        return set(self.edges) == {int(self.signs[0, 0])}


class Preconditioner:
    """LOBPCG's interface to a preconditioner. The base class applies a fixed function, such as the user's.

    At each iteration LOBPCG calls `directions`, where a subclass may adapt to the `Estimates`. The backward pass calls
    the object itself, which changes nothing, since its conjugate gradients need a fixed linear map.
    """

    reads_spares = False  # Whether it tunes itself by the Ritz values beyond the wanted ones.

    def __init__(self, apply: Linear) -> None:
        self._apply = apply

    def __call__(self, R: Tensor, signs: Tensor) -> Tensor:
        """Apply the preconditioner to R. `signs` is a row with the type of the pair that each column belongs to."""
        return self._apply(R)

    def directions(self, R: Tensor, estimates: Estimates) -> Tensor:
        """Return the search directions for the residuals R of the active pairs."""
        return self._apply(R)


class AdaptivePreconditioner(Preconditioner):
    """LOBPCG's default preconditioner, which factorises M − σA once that is worth its cost.

    A cheap factorisation is made at once. A costly one waits until the iterations have taken as long as it will, so the
    solve never takes much more than twice as long as the better choice would have. Until then, the preconditioner is
    the inverse row sizes of M − σA, or after a few iterations a polynomial, if the pencil is sparse enough.

    With a factorisation, `_adapt` reconsiders the shift at growing intervals. The two types share one factorisation
    until their shifts move apart. `columns` is the number of LOBPCG's columns, on which the cost of an iteration
    depends.
    """

    reads_spares = True

    def __init__(self, pencil: Pencil, columns: int) -> None:
        self._pencil, self._factorizer = pencil, factorizer(pencil)
        self._factors: dict[int, Factor] = {}  # The factorisation for each wanted type, by its sign.
        self._sigma = 0.0
        self._degree, self._next_polynomial = affordable_degree(pencil, columns), _PATIENCE
        super().__init__(_diagonal(pencil, 0.0))
        if self._factorizer is not None:
            self._next_factorization = self._cost_in_iterations = cost_in_iterations(pencil, self._factorizer, columns)
            if self._cost_in_iterations <= CHEAP_ITERATIONS:
                self._factorize(0)
            elif self._degree:  # An iteration with a polynomial takes twice as long.
                self._next_factorization /= 2

    def __call__(self, R: Tensor, signs: Tensor) -> Tensor:
        inverses = {factor.inverse for factor in self._factors.values()} or {self._apply}
        if len(inverses) == 1:
            return inverses.pop()(R)
        W = torch.empty_like(R)
        for sign, factor in self._factors.items():
            if (columns := signs[0] == sign).any():
                W[:, columns] = factor.inverse(R[:, columns])
        return W

    def directions(self, R: Tensor, estimates: Estimates) -> Tensor:
        self._adapt(estimates)
        W = self(R, estimates.signs[:, estimates.active])
        has_cheap_solve = self._factorizer and self._factorizer.fill <= len(R) * estimates.values.numel()
        if not (len(self._factors) == 1 and has_cheap_solve and estimates.one_type):
            return W
        ((inverse, shift),) = self._factors.values()
        distances = estimates.values - shift.sigma
        ratios = distances[:, -1:] / distances
        if not 0 < ratios.min() <= ratios.max() <= _RANGE:
            return W
        return self._filtered(inverse, W, distances[:, -1:], ratios[:, estimates.active])

    def _filtered(self, inverse: Linear, W: Tensor, last: Tensor, ratios: Tensor) -> Tensor:
        """Apply a Chebyshev filter to the preconditioned residuals W, which does the work of several iterations.

        That pays where a solve costs much less than an iteration. `last` is λ_last − σ, for the last Ritz value, and
        `ratios` is `last`/(λ − σ) for each column of W.

        With N = M − σA, the operator t = 2(λ_last − σ)N⁻¹A − 1 has all the unwanted eigenvalues in [−1, 1], where
        Chebyshev's polynomial T is small. The span of x and the result holds T(t)x: W is (t − s)x up to a factor, for
        x's own eigenvalue s, and the recurrence is that of (T(t) − T(s))/(t − s).
        """
        s = 2 * ratios - 1
        Q, previous, T, earlier = W.clone(), torch.zeros_like(W), s, torch.ones_like(s)
        buffer = torch.empty_like(W)
        for _ in range(_DEGREE - 1):
            image = inverse(self._pencil.A.multiply_into(Q, buffer))
            Q, previous = previous.add_(Q, alpha=2).neg_().addcmul_(image, 4 * last).addcmul_(W, 2 * T), Q
            T, earlier = 2 * s * T - earlier, T
        return Q

    def _adapt(self, estimates: Estimates) -> None:
        """Make any update that is due: factorise, move the shifts, or rebuild the polynomial or the diagonal."""
        iteration = estimates.iteration
        if self._factorizer is not None and iteration >= self._next_factorization:
            if not self._factors:
                self._factorize(iteration)
                return
            for sign in self._factors:
                self._move_closer(sign, estimates)
                self._raise_delta(sign, estimates)
            self._next_factorization = 2 * iteration + self._cost_in_iterations
        elif not self._factors and self._degree and iteration >= _PATIENCE:
            if iteration >= self._next_polynomial:
                self._apply = _polynomial(self._pencil, estimates, self._degree)
                self._next_polynomial = 2 * iteration
        elif not self._factors and float(estimates.sigma) != self._sigma:
            self._sigma = float(estimates.sigma)
            self._apply = _diagonal(self._pencil, self._sigma)

    def _factorize(self, iteration: int) -> None:
        """Make the first factorisation, for all wanted types, and set when to reconsider its shift."""
        assert self._factorizer is not None
        pencil, factor = self._pencil, self._factorizer.search(_deltas(self._pencil))
        self._factors = {sign: factor for sign, count in ((1, pencil.positive), (-1, pencil.negative)) if count}
        self._next_factorization = iteration + _PATIENCE + self._cost_in_iterations

    def _move_closer(self, sign: int, estimates: Estimates) -> None:
        """Move the σ of the type `sign` towards its wanted eigenvalues, if they are far from it.

        They are far if their distance is large compared with their own spread, or with the distance to the other type.
        The inverse turns λ into 1/(λ − σ). From afar the wanted ones are a cluster there, or are dwarfed by the other
        type, and either way converge slowly. A Ritz value only bounds their distance, so several steps are tried, until
        one leaves the matrix positive definite.
        """
        sigma, delta = self._factors[sign].shift
        values = estimates.values[estimates.signs == sign]
        behind = abs(estimates.edges.get(-sign, math.inf) - float(sigma))
        if sign in estimates.edges:
            ahead, spread = sign * float(values[0] - sigma), abs(float(values[-1] - values[0]))
        else:
            ahead, spread = max(behind / _CLOSEST, float(self._pencil.typical)), math.inf
        if not 0 < ahead < math.inf:
            return
        steps, left = [], max(_CLOSEST, spread / ahead)
        while left * SHIFT_SLACK < 1:
            steps.append(1 - left)
            left **= 0.5
        step = 1 / 2
        while step * ahead > SHIFT_SLACK / 2 * behind and step > self._pencil.eps:
            steps.append(step)
            step *= step / 2
        for step in steps:
            if self._try_shift(sign, Shift(sigma + sign * step * ahead, delta)):
                break

    def _raise_delta(self, sign: int, estimates: Estimates) -> None:
        """Raise the δ of the type `sign` if its inverse amplifies some modes far more than those that are sought.

        That happens if M − σA is nearly singular, and those few modes then swamp all the others.
        """
        inverse, shift = self._factors[sign]
        columns = estimates.active & (estimates.signs[0] == sign)
        if not columns.any():
            return
        stiffness = (estimates.values - shift.sigma).abs() / estimates.lengths
        delta = _SOFTENING * stiffness[:, columns].amin(-1, keepdim=True)
        root, probe = self._pencil.m.sqrt(), gaussian(self._pencil.n, 1, self._pencil.prototype)
        if delta * (root * inverse(root * probe)).norm() > probe.norm() * SHIFT_SLACK:
            self._try_shift(sign, Shift(shift.sigma, shift.delta + delta))

    def _try_shift(self, sign: int, shift: Shift) -> bool:
        """Give the type `sign` a factorisation at `shift` if that is positive definite, and return whether it is."""
        assert self._factorizer is not None
        inverse = self._factorizer.at(shift)
        if inverse is not None:
            self._factors[sign] = Factor(inverse, shift)
        return inverse is not None


def _polynomial(pencil: Pencil, estimates: Estimates, highest: int) -> Linear:
    """Return a `chebyshev` preconditioner of degree up to `highest`, or the diagonal one if no polynomial would help.

    If the search space has one type, σ lies as far before the first Ritz value as the last one lies after it. The
    degree d helps only modes whose eigenvalue of the scaled M − σA is below 1/d² of the largest.
    """
    values = estimates.values
    sigma = float(2 * values[..., 0] - values[..., -1] if estimates.one_type else estimates.sigma)
    stiffness = ((values - sigma).abs() / estimates.lengths)[:, estimates.active].max()
    degree = int((_REACH * stiffness.rsqrt()).nan_to_num(0.0).clamp(max=highest))
    return chebyshev(pencil, sigma, degree) if degree > 1 else _diagonal(pencil, sigma)


def descent_preconditioner(pencil: Pencil, start: Tensor) -> Linear:
    """Return a fixed preconditioner for a descent from `start`: a factorisation if it is cheap, and else a diagonal.

    A descent cannot deflate, so δ is raised until no mode is amplified much more than the wanted ones.
    """
    factors = factorizer(pencil)
    if factors is None or cost_in_iterations(pencil, factors, pencil.k) > _DESCENT_CHEAP_ITERATIONS:
        # The start's values bound the shift: from above for the positive type, and from below for the negative.
        return _diagonal(pencil, -column_dots(start, pencil.M(start)).amin(-1, keepdim=True).clamp(max=0))
    inverse, shift = factors.search(_deltas(pencil))
    root = pencil.m.sqrt()
    Z = gaussian(pencil.n, min(pencil.k + 1, pencil.n), pencil.prototype).expand(*pencil.batch, -1, -1)
    Z = torch.linalg.qr(root * inverse(root * Z)).Q
    least = portable.eigvalsh(sym(gram(Z, root * inverse(root * Z))))[..., :1, None]
    return factors.at(Shift(shift.sigma, shift.delta + _SOFTENING / least.clamp(min=_SOFTENING))) or inverse


def _deltas(pencil: Pencil) -> list[float]:
    """Return the values of δ, in ascending order, that a preconditioner's search for a shift tries."""
    return sorted({max(_DELTA, 8 * eps) for eps in (pencil.eps, pencil.data_eps)})


def _diagonal(pencil: Pencil, sigma: float | Tensor) -> Linear:
    """Return the preconditioner that divides each row by its size m + |σ|a in M − σA.

    M's own diagonal would favour the wrong rows unless M is positive definite. With the term |σ|a it never does.
    """
    sizes = pencil.m + (sigma * pencil.a).abs()
    if not pencil.has_entries:  # An operator's sizes are estimates, so small differences from their median are noise.
        median = sizes.median(-2, keepdim=True).values
        sizes = median.clamp(sizes / SLACK, sizes * SLACK)
    inverse = 1 / sizes
    return lambda R: R * inverse


def affordable_degree(pencil: Pencil, columns: int) -> int:
    """Return the highest degree of `chebyshev` that takes about an iteration's time, or zero if none would pay."""
    if not pencil.has_entries or pencil.is_dense:
        return 0
    entries = max(pencil.M.nonzeros, pencil.A.nonzeros)
    degree = min(_HIGHEST, _WORK * columns * pencil.n // entries) if entries else 0
    return degree if degree > 1 else 0


def chebyshev(pencil: Pencil, sigma: float, degree: int) -> Linear:
    """Return a polynomial preconditioner, for a sparse pencil that is too costly to factorise.

    A sparse product is much cheaper than an iteration of LOBPCG. So a few steps of Chebyshev's iteration for
    (M − σA)w = r, with the rows scaled, take the place of about as many iterations (Saad, "Iterative methods for sparse
    linear systems", 2003, chapter 12).

    The result applies p(D⁻¹N)D⁻¹ for N = M − σA, where p(t) is near 1/t. D holds the sums of N's scaled rows, so no
    eigenvalue t exceeds 1. Since p is positive for every t ≤ 1, the result is positive definite even if N is not.
    """
    M, A = (matrix.sparse_entries().to(pencil.prototype) for matrix in (pencil.M, pencil.A))
    N = (M - sigma * A).coalesce()
    (rows, columns), root = N.indices(), (pencil.m + abs(sigma) * pencil.a)[:, 0].sqrt()
    D = torch.zeros_like(root).index_add_(0, rows, N.values().abs() / root[columns]) * root
    D = torch.where(D > 0, D, root.square())
    lowest = 1 / degree**2  # p is fitted on the interval [lowest, 1].
    centre, rho = (1 + lowest) / 2, (1 - lowest) / (1 + lowest)
    values = (rows == columns).to(N.dtype) - N.values() / (centre * D[rows])  # A definite N has a full diagonal.
    B, inverse = compress(coalesced(N.indices(), values, pencil.n)), 1 / (centre * D[:, None])

    def apply(R: Tensor) -> Tensor:
        C = R.contiguous() * inverse
        W, previous, omega = C.clone(), torch.zeros_like(C), 2.0
        for _ in range(degree):
            omega = 1 / (1 - rho**2 * omega / 4)
            W, previous = previous.lerp_(C, omega).addmm_(B, W, alpha=omega), W
        return W

    return apply
