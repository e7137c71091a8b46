"""Preconditioners: positive-definite approximations of (M − σA)⁻¹, for a shift σ near the wanted eigenvalues."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.equilibration import SETTLED
from .._linalg.linear_maps import Linear
from .._linalg.products import gram, sym
from .columns import column_dots, gaussian
from .factors import Factorizer, factorizer
from .pencil import Pencil
from .polynomial import chebyshev, degree_for
from .shift import Shift

_DELTA = 1e-12  # Keeps a singular M's null space from drowning all else, and is below any mode that can be resolved.
_CHEAP = 60  # A factorisation that takes no longer than this many iterations is made at once.
_DESCENT_CHEAP = 300  # The same for a descent, which takes more iterations and cannot change its mind.
_PATIENCE = 6  # Iterations before the Ritz values are trusted to move the shift.
_FAR = 4.0  # The shift moves if it is this many times farther from the Ritz values than they are from each other.
_DEGREE = 4  # Of the polynomial filter…
_RANGE = 100.0  # …which must not magnify one Ritz vector over another by more than this to that power.
_REACH = 2.0  # A polynomial's degree goes up to this multiple of the one that helps for sure.
_CLOSEST = 1e-3  # One move leaves at least this share of the distance, since the Ritz values are not yet exact.
_SOFTENING = 1e-2  # δ·diag(m) may add this share to the modes that are sought, and so caps the gain of any other.


class Estimates(NamedTuple):
    """The Ritz `values` with their xᵀ·diag(m)·x/|xᵀAx|, which are `active`, and a shift that suits their space."""

    iteration: int
    values: Tensor
    lengths: Tensor
    active: Tensor
    sigma: Tensor
    one_type: bool


class Preconditioner:
    """A fixed one."""

    reads_spares = False  # Whether it tunes itself by the Ritz values beyond the wanted ones.

    def __init__(self, apply: Linear) -> None:
        self.apply = apply

    def directions(self, R: Tensor, estimates: Estimates) -> Tensor:
        """The search directions for the residuals of the active pairs."""
        return self.apply(R)


class Default(Preconditioner):
    """A factorisation where it pays, and until then a polynomial or the inverse row sizes of M − σA.

    A costly factorisation waits until the iterations have taken as long as it will. So the whole never takes much
    more than twice as long as the better choice would have.
    """

    reads_spares = True

    def __init__(self, pencil: Pencil, columns: int) -> None:
        self._pencil, self._factorizer = pencil, factorizer(pencil)
        self._shift: Shift | None = None
        self._sigma = 0.0
        self._degree, self._polynomial_due = degree_for(pencil, columns), _PATIENCE
        self._is_thin = self._factorizer is not None and self._factorizer.fill <= pencil.n * columns
        super().__init__(_diagonal(pencil, 0.0))
        if self._factorizer is not None:
            self._due = self._price = _price(pencil, self._factorizer, columns)
            if self._price <= _CHEAP:
                self._factorize(0)
            elif self._degree:  # An iteration with a polynomial takes twice as long.
                self._due /= 2

    def directions(self, R: Tensor, estimates: Estimates) -> Tensor:
        self._adapt(estimates)
        W = self.apply(R)
        if self._shift is None or not (self._is_thin and estimates.one_type):
            return W
        distances = estimates.values - self._shift.sigma
        ratios = distances[:, -1:] / distances
        return (
            self._filtered(W, distances[:, -1:], ratios[:, estimates.active])
            if 0 < ratios.min() <= ratios.max() <= _RANGE
            else W
        )

    def _filtered(self, W: Tensor, last: Tensor, ratios: Tensor) -> Tensor:
        """Several iterations in one, where a solve costs much less than an iteration.

        With N = M − σA, the operator t = 2(λ_last − σ)N⁻¹A − 1 has all the unwanted eigenvalues in [−1, 1], where
        Chebyshev's polynomial T is small. The span of x and the result holds T(t)x: W is (t − s)x up to a factor,
        for x's own eigenvalue s, and the recurrence is that of (T(t) − T(s))/(t − s).
        """
        s = 2 * ratios - 1
        Q, previous, T, earlier = W.clone(), torch.zeros_like(W), s, torch.ones_like(s)
        buffer = torch.empty_like(W)
        for _ in range(_DEGREE - 1):
            image = self.apply(self._pencil.A.into(Q, buffer))
            Q, previous = previous.add_(Q, alpha=2).neg_().addcmul_(image, 4 * last).addcmul_(W, 2 * T), Q
            T, earlier = 2 * s * T - earlier, T
        return Q

    def _adapt(self, estimates: Estimates) -> None:
        iteration = estimates.iteration
        if self._factorizer is not None and iteration >= self._due:
            if self._shift is None:
                self._factorize(iteration)
            else:
                self._approach(estimates.values)
                self._soften(estimates)
                self._due = 2 * iteration + self._price
        elif self._shift is None and self._degree and iteration >= _PATIENCE:
            if iteration >= self._polynomial_due:
                self.apply = _polynomial(self._pencil, estimates, self._degree)
                self._polynomial_due = 2 * iteration
        elif self._shift is None and float(estimates.sigma) != self._sigma:
            self._sigma = float(estimates.sigma)
            self.apply = _diagonal(self._pencil, self._sigma)

    def _factorize(self, iteration: int) -> None:
        assert self._factorizer is not None
        self.apply, self._shift = self._factorizer.search(_deltas(self._pencil))
        self._due = iteration + _PATIENCE + self._price

    def _approach(self, values: Tensor) -> None:
        """Seen from a distant shift, the wanted eigenvalues are a cluster, and converge slowly."""
        assert self._shift is not None
        if self._pencil.positive and self._pencil.negative:
            return
        edge = values[..., :1]
        offset, spread = self._shift.sigma - edge, (values[..., -1:] - edge).abs()
        share = max(_CLOSEST, float(spread / offset.abs()))
        while share * _FAR < 1 and not self._move(Shift(edge + share * offset, self._shift.delta)):
            share **= 0.5

    def _soften(self, estimates: Estimates) -> None:
        """At the edge of definiteness, a few modes are amplified so much that they drown all the others."""
        assert self._shift is not None
        stiffness = (estimates.values - self._shift.sigma).abs() / estimates.lengths
        delta = _SOFTENING * stiffness[:, estimates.active].amin(-1, keepdim=True)
        root, probe = self._pencil.m.sqrt(), gaussian(self._pencil.n, 1, self._pencil.prototype)
        if delta * (root * self.apply(root * probe)).norm() > probe.norm() * _FAR:
            self._move(Shift(self._shift.sigma, self._shift.delta + delta))

    def _move(self, shift: Shift) -> bool:
        assert self._factorizer is not None
        inverse = self._factorizer.at(shift)
        if inverse is not None:
            self.apply, self._shift = inverse, shift
        return inverse is not None


def _polynomial(pencil: Pencil, estimates: Estimates, highest: int) -> Linear:
    """Its shift is as far from the first Ritz value as the last is. Degree d helps only modes below 1/d² of the top."""
    values = estimates.values
    sigma = float(2 * values[..., 0] - values[..., -1] if estimates.one_type else estimates.sigma)
    stiffness = ((values - sigma).abs() / estimates.lengths)[:, estimates.active].max()
    degree = int((_REACH * stiffness.rsqrt()).nan_to_num(0.0).clamp(max=highest))
    return chebyshev(pencil, sigma, degree) if degree > 1 else _diagonal(pencil, sigma)


def for_descent(pencil: Pencil, start: Tensor) -> Linear:
    """A fixed preconditioner. A descent cannot deflate, so no mode may be amplified much more than the wanted ones."""
    factors = factorizer(pencil)
    if factors is None or _price(pencil, factors, pencil.k) > _DESCENT_CHEAP:
        # The start's values bound the shift: from above for the positive type, and from below for the negative.
        return _diagonal(pencil, -column_dots(start, pencil.M(start)).amin(-1, keepdim=True).clamp(max=0))
    inverse, shift = factors.search(_deltas(pencil))
    root = pencil.m.sqrt()
    Z = gaussian(pencil.n, min(pencil.k + 1, pencil.n), pencil.prototype).expand(*pencil.batch, -1, -1)
    Z = torch.linalg.qr(root * inverse(root * Z)).Q
    least = torch.linalg.eigvalsh(sym(gram(Z, root * inverse(root * Z))))[..., :1, None]
    return factors.at(Shift(shift.sigma, shift.delta + _SOFTENING / least.clamp(min=_SOFTENING))) or inverse


def _price(pencil: Pencil, factors: Factorizer, columns: int) -> float:
    """A factorisation's time in iterations, each of which is thin products and the overhead of their calls."""
    return factors.work / (80 * pencil.n * columns**2 + 3e7)


def _deltas(pencil: Pencil) -> list[float]:
    return sorted({max(_DELTA, 8 * eps) for eps in (pencil.eps, pencil.data_eps)})


def _diagonal(pencil: Pencil, sigma: float | Tensor) -> Linear:
    """M's own diagonal would favour the wrong rows unless M is positive definite. With |σ|a it never does."""
    sizes = pencil.m + (sigma * pencil.a).abs()
    if not pencil.has_entries:  # Near their median, an operator's estimated sizes say nothing.
        median = sizes.median(-2, keepdim=True).values
        sizes = median.clamp(sizes / SETTLED, sizes * SETTLED)
    inverse = 1 / sizes
    return lambda R: R * inverse
