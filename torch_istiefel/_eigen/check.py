"""The one check of an answer, pair by pair, whichever engine found it.

With the weights d = m + |λ|a of the rows, a pair has converged if

    ‖Mx − λAx‖_{1/d} ≤ rtol·s·‖Ax‖_{1/d} + c·eps·‖x‖_d.

The scale s is |λ|, or for a zero eigenvalue the nearest other, and at most the width of the spectrum. So neither
the units of a row, nor a huge entry, nor a huge multiple of A in M can hide an error. The last term is the rounding
error of the products. It moves λ by about eps·‖x‖²_d, and a value that this would drown is refused.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._descent.iterate import to_host
from .._geometry.constraint import no_point
from .._linalg import portable
from .._linalg.products import add_times, gram, identity_like, squares, times
from .._linalg.tensors import epsilon
from .factors import NotDefinite
from .pencil import FLOAT32_EPS, OtherValues, Pencil, Solution, column_dots, gaussian, weighted_squares

AIM = 2.0  # The c that an iteration tries to reach…
ACCEPTED = 64.0  # …and the c that will do once it makes no more progress.
ZERO = 16.0  # A number within this many times its rounding error may be zero.
_LENIENCY = 32  # The factor by which a stalled iteration may miss even ACCEPTED, where that is harmless.
_NULL_POWER = 0.8  # Sums of data are taken to be right to this power of eps: 3e-13 in float64, and 3e-6 in float32.


class Residuals:
    """R = MX − AXΛ for columns of any scale, and the terms of the test as rows. Most answers need only a few of them.

    Attributes:
        mass, lengths: xᵀAx, and the size of its terms.
        norm, rounding: ‖r‖ and eps·‖x‖.
        noise: the rounding error of λ.
    """

    def __init__(self, pencil: Pencil, X: Tensor, MX: Tensor, AX: Tensor, values: Tensor, others: OtherValues) -> None:
        self._pencil, self._AX, self._values, self._others = pencil, AX, values, others
        self._sizes = values.abs()
        self._weights = torch.addcmul(pencil.m.mT, self._sizes.mT, pencil.a.mT).mT.reciprocal_()
        self.R = torch.addcmul(MX, AX, values, value=-1)
        entries = squares(X)
        self.mass, self.lengths = column_dots(X, AX), times(pencil.a.mT, entries)
        terms = torch.addcmul(times(pencil.m.mT, entries), self._sizes, self.lengths)
        self.norm, self.rounding = weighted_squares(self.R, self._weights).sqrt_(), pencil.eps * terms.sqrt()
        self.noise = pencil.eps * terms / self.mass.abs()

    @cached_property
    def types(self) -> Tensor:
        """The sign of xᵀAx, or 0 if rounding hides it."""
        return self.mass.sign() * (self.mass.abs() > _mass_noise(self._pencil) * self.lengths)

    @cached_property
    def image(self) -> Tensor:
        """‖Ax‖."""
        return weighted_squares(self._AX, self._weights).sqrt_()

    @cached_property
    def gap(self) -> Tensor:
        """The least |λ| that is known not to be zero, or inf."""
        known = torch.cat([self._sizes * (self._sizes > ZERO * self.noise), self._others().abs()], -1)
        return torch.where(known > 0, known, torch.inf).amin(-1, keepdim=True)

    @cached_property
    def _scale(self) -> Tensor:
        """An eigenvalue that is infinite, to rounding, is drowned like a zero one, but keeps its own size."""
        unresolved = self.noise > resolution(self._pencil) * self._sizes
        if not unresolved.any():
            return self._sizes
        return torch.where(unresolved, self._sizes.maximum(self.gap.nan_to_num(posinf=0.0)), self._sizes)

    def excess(self, c: float | Tensor, stalled: bool = False) -> Tensor:
        """At most 1 for a pair that has converged.

        Once an engine has `stalled`, a residual at the noise of λ will do: a Rayleigh–Ritz step leaves that much,
        which is more than the rounding of the products if A is ill-conditioned.
        """
        pencil, floor = self._pencil, c * self.rounding
        if stalled:
            floor = floor.maximum(c * self.noise * self.image)
            harmless = resolution(pencil) * self._scale * self.image
            floor = harmless.clamp(floor, _LENIENCY * floor)
        centre, spread = pencil.bulk
        scale = self._scale.minimum(spread + (self._values - centre).abs())
        return self.norm / (pencil.rtol * scale * self.image + floor)

    def passed(self, c: float | Tensor, stalled: bool = False) -> Tensor:
        """`excess` ≤ 1."""
        exact = self.norm <= c * self.rounding
        return exact if exact.all() else self.excess(c, stalled) <= 1


class Unconverged(RuntimeError):
    """The pairs fail the check, though the pencil may be sound."""


class OutOfIterations(Unconverged):
    """They fail it because `max_iter` ended the engine."""


def resolution(pencil: Pencil) -> float:
    """The share of a value that rounding may change, at worst. Single precision has a remedy, so it gets less."""
    return 1e-2 if pencil.eps < FLOAT32_EPS else 1e-3


def accepted_factor(pencil: Pencil, perturbation: Tensor) -> Tensor:
    """The constant c for an answer to a pencil that was changed by `perturbation` to make it definite."""
    return ACCEPTED + 4 * perturbation / pencil.eps


def value_noise(pencil: Pencil, solution: Solution) -> Tensor:
    """How far rounding and the perturbation may have moved the values of normalized pairs."""
    entries = squares(solution.X)
    terms = torch.addcmul(times(pencil.m.mT, entries), solution.values.abs(), times(pencil.a.mT, entries))
    return (pencil.eps + solution.perturbation) * terms


def _mass_noise(pencil: Pencil) -> float:
    return max(ACCEPTED * pencil.eps, pencil.A.stored_eps)


def row_weights(pencil: Pencil) -> tuple[Tensor, Tensor]:
    """The sizes of M and A, with a stand-in for a zero row of A."""
    return pencil.m, torch.where(pencil.a > 0, pencil.a, pencil.m / pencil.typical)


def is_shared_null(pencil: Pencil, X: Tensor, MX: Tensor, AX: Tensor, image_power: float = 0.5) -> Tensor:
    """For each column, whether xᵀMx and xᵀAx are lost in the rounding of the data.

    ‖Mx‖ and ‖Ax‖ must be within that level to the power `image_power`: an error in x changes them more.
    """
    level, flags = pencil.origin_eps**_NULL_POWER, []
    for image, sizes in zip((MX, AX), row_weights(pencil), strict=True):
        length = weighted_squares(X, sizes)
        is_short = weighted_squares(image, 1 / sizes) <= level ** (2 * image_power) * length
        flags.append(is_short & (column_dots(X, image).abs() <= level * length))
    return flags[0] & flags[1]


def checked(pencil: Pencil, solution: Solution) -> Solution:
    """Normalized, ordered pairs, or an error that names the cause."""
    stop = solution.progress.reason if solution.is_iterated else "direct"
    X, MX, AX = solution.X, solution.MX, solution.AX
    masses = pencil.signs * column_dots(X, AX)
    lengths = weighted_squares(X, pencil.a)
    if not (masses > max(FLOAT32_EPS**_NULL_POWER, _mass_noise(pencil)) * lengths).all():
        _refuse_shared_null(pencil, solution)
        if not (typed := masses > _mass_noise(pencil) * lengths).all():
            raise _wrong_type_error(pencil, solution, typed, stop)
    X, MX, AX, defect = _normalized(pencil, X, MX, AX, masses)
    values = pencil.signs * column_dots(X, MX)
    residuals = Residuals(pencil, X, MX, AX, values, solution.others)
    c = accepted_factor(pencil, solution.perturbation)
    noise = residuals.noise * (1 + solution.perturbation / pencil.eps)
    if (noise > resolution(pencil) * values.abs()).any():
        _refuse_artefacts(pencil, values, noise - residuals.noise)
        _refuse_zero_modes(pencil, X, AX, values, noise)
        # The vectors of values that lie within the noise of each other cannot converge: that is the cause to name.
        if residuals.passed(c / resolution(pencil), stalled=True).all():
            _refuse_unresolved(pencil, values, residuals)
    defect_squares = squares(defect)
    allowed = ((ACCEPTED * pencil.eps) ** 2 * residuals.lengths * residuals.lengths.mT).clamp(min=pencil.rtol**2)
    failed = ~residuals.passed(c, stalled=stop != "max_iter") | (defect_squares > allowed).any(-2, keepdim=True)
    if failed.any():
        relative = pencil.rtol * residuals.excess(c)[failed].max()
        raise (OutOfIterations if stop == "max_iter" else Unconverged)(
            f"eigenpairs stopped ({stop}) with {name_pair(failed)} at a relative residual of {relative:.2g}, above "
            f"rtol = {pencil.rtol:.2g}. Give a better preconditioner, float64, or a larger max_iter or rtol; "
            "or the pencil may not be definite."
        )
    signed = pencil.signs * values
    if not solution.is_iterated:  # The direct engine gets a history of one row: its answer.
        cost, gradient_norm = to_host([signed.sum((-2, -1)), 2 * squares(residuals.R).sum((-2, -1)).sqrt()])
        solution.progress.record(cost, gradient_norm, 0 * cost)
        solution.progress.evaluations = 1
    solution.progress.status = "converged"
    # Rounding may have swapped the members of a cluster.
    parts = signed.split([pencil.positive, pencil.negative], -1)
    values = pencil.signs * torch.cat([part.sort(-1).values for part in parts], -1)
    return replace(solution, X=X, MX=MX, AX=AX, values=values, feasibility=defect_squares.sum((-2, -1)).sqrt())


def phase_weights(X: Tensor) -> Tensor:
    """The w for which every eigenvector has wᵀx > 0. Unlike the largest entry's sign, that has no ties."""
    return gaussian(X.shape[-2], 1, X.real, seed=1).sigmoid_()


def _normalized(pencil: Pencil, X: Tensor, MX: Tensor, AX: Tensor, masses: Tensor) -> tuple[Tensor, ...]:
    """X with XᵀAX = J and a definite phase, its products, and what is left of JXᵀAX − I."""
    phase = (X * phase_weights(X)).sum(-2, keepdim=True).sgn().conj()
    factor = torch.where(phase == 0, 1.0, phase) * masses.rsqrt()
    X, MX, AX = X * factor, MX * factor, AX * factor
    eye = identity_like(X)
    defect = pencil.signs.mT * gram(X, AX) - eye
    if (squares(defect) > (ACCEPTED * epsilon(X.dtype)) ** 2).any():
        # One Newton step. Of two vectors, the one with the larger eigenvalue gives way, as its residual can afford it.
        sizes = column_dots(X, MX).abs()
        step = defect * (sizes / (sizes + sizes.mT)).nan_to_num_(0.5)
        X, MX, AX = (add_times(T, T, step, -1) for T in (X, MX, AX))
        defect = pencil.signs.mT * gram(X, AX) - eye
    return X, MX, AX, defect


def name_pair(where: Tensor) -> str:
    """The first pair that a row of flags marks."""
    *item, _, pair = where.nonzero()[0].tolist()
    return f"pair {pair}" + (f" of batch item {item[0] if len(item) == 1 else tuple(item)}" if item else "")


def _refuse_shared_null(pencil: Pencil, solution: Solution) -> None:
    null = is_shared_null(pencil, solution.X, solution.MX, solution.AX, image_power=_NULL_POWER)
    if null.any():
        raise ValueError(
            f"The pencil is singular, to rounding ({name_pair(null)}): Mx = Ax = 0 for some x, whose eigenvalue is "
            "arbitrary. Remove that direction, or add a small multiple of I to M."
        )


def _refuse_artefacts(pencil: Pencil, values: Tensor, change: Tensor) -> None:
    """If Mx ≠ 0 = xᵀMx for a null vector x of A, any perturbation makes the pencil definite, with a huge value."""
    artefacts = change > torch.maximum(resolution(pencil) * values.abs(), pencil.typical)
    if artefacts.any():
        raise NotDefinite(
            f"The pencil is not definite: {name_pair(artefacts)} has an infinite eigenvalue, of the sign that leaves "
            "tr(XᵀMX) no minimum. If M has rows of Lagrange multipliers, eliminate those constraints."
        )


def _refuse_zero_modes(pencil: Pencil, X: Tensor, AX: Tensor, values: Tensor, noise: Tensor) -> None:
    """Rounding splits a null vector of M on A's light cone into two pairs with tiny values and huge vectors."""
    zero = values.abs() <= ACCEPTED * noise
    if zero.any():
        inverse = torch.where(pencil.a > 0, 1 / pencil.a, 0.0)
        cosine = (weighted_squares(X, pencil.a) * weighted_squares(AX, inverse)).rsqrt()
        neutral = zero & (cosine < (noise / weighted_squares(X, pencil.m)) ** (1 / 2.5))
        if neutral.any():
            raise ValueError(
                f"The pencil has a zero mode ({name_pair(neutral)}): Mx = 0 for an x with xᵀAx = 0, as for a Goldstone "
                "mode. Its eigenvalue is 0, but no eigenvector can be normalized. Add a small multiple of I to M."
            )


def _refuse_unresolved(pencil: Pencil, values: Tensor, residuals: Residuals) -> None:
    """A value within its rounding error of zero counts as zero only if a clear gap sets it apart."""
    share, single = resolution(pencil), pencil.eps >= FLOAT32_EPS
    gap = residuals.gap.nan_to_num(posinf=0.0) if single else residuals.gap
    unresolved = residuals.noise > share * values.abs().maximum(gap / 8)
    if unresolved.any():
        advice = "Give M and A in float64." if single else "The pencil is too ill-conditioned."
        raise Unconverged(
            f"{'float32' if single else 'float64'} cannot resolve the eigenvalue of {name_pair(unresolved)}: it is "
            f"{values[unresolved][0]:.3g}, and rounding may change it by {residuals.noise[unresolved][0]:.2g}. {advice}"
        )


def require_inertia(pencil: Pencil) -> None:
    """Raise if A is diagonal or dense, and has too few directions of a sign."""
    A = pencil.A
    if A.is_diagonal:
        values = A.diagonal()[:, 0].sign()
    elif A.is_dense:
        scale = pencil.a.rsqrt().nan_to_num(posinf=0.0)
        values = portable.eigvalsh(scale * A.dense("A's inertia").entries.to(pencil.prototype) * scale.mT)
    else:
        return
    noise = _mass_noise(pencil)
    for positive, negative in torch.stack([values > noise, values < -noise], -1).sum(-2).reshape(-1, 2).tolist():
        if positive < pencil.positive or negative < pencil.negative:
            singular = " and is singular" if positive + negative < pencil.n else ""
            raise no_point((pencil.positive, pencil.negative), f"A has inertia ({positive}, {negative}){singular}")


def _wrong_type_error(pencil: Pencil, solution: Solution, typed: Tensor, stop: str) -> Exception:
    require_inertia(pencil)
    X = solution.X
    null = ~typed & (column_dots(X, solution.AX).abs() <= _mass_noise(pencil) * weighted_squares(X, pencil.a))
    null &= column_dots(X, solution.MX).abs() <= ACCEPTED * pencil.eps * weighted_squares(X, pencil.m)
    if null.any():
        return ValueError(
            f"The pencil is singular, or has a zero mode ({name_pair(null)}): xᵀMx = xᵀAx = 0 for some x, so no "
            "eigenvector can be normalized. Add a small multiple of I to M."
        )
    counts = tuple(int(part.sum(-1).min()) for part in typed.split([pencil.positive, pencil.negative], -1))
    if stop == "max_iter" or (stop != "direct" and (pencil.A.is_diagonal or pencil.A.is_dense)):
        return (OutOfIterations if stop == "max_iter" else Unconverged)(
            f"eigenpairs stopped ({stop}) with only {counts} directions of positive and negative type, and so far from "
            "a small residual. Give a better preconditioner, a start, or a larger max_iter."
        )
    return no_point(
        (pencil.positive, pencil.negative), f"only {counts} such directions of A were found, clear of rounding"
    )
