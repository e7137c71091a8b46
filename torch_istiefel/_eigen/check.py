"""The check of an answer, pair by pair and whichever engine found it, with the cause if it fails.

`checked` is the entry point. The iterative engines also use `Residuals` to decide when to stop. With the weights
d = m + |λ|a of the rows, and ‖x‖²_d = Σ dᵢ|xᵢ|², a pair has converged if

    ‖Mx − λAx‖_{1/d} ≤ rtol·s·‖Ax‖_{1/d} + c·eps·‖x‖_d.

The scale s is |λ|, or for a zero eigenvalue the nearest other, and at most the width of the spectrum. So neither the
units of a row, nor a huge entry, nor a huge multiple of A in M can hide an error. The last term is the rounding error
of the products, with a safety factor c. That error moves λ by about eps·‖x‖²_d, which is called the noise of λ. A value
is "unresolved" if its noise exceeds the share `resolution` of it, and is then refused unless it is clearly zero.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._descent.iterate import to_host
from .._geometry.constraint import no_point
from .._linalg import portable
from .._linalg.products import add_times, gram, identity_like, squares, times
from .._linalg.tensors import epsilon, real_dtype
from .factors import NotDefinite
from .pencil import FLOAT32_EPS, OtherValues, Pencil, Solution, column_dots, gaussian, weighted_squares

AIM = 2.0  # The c that an iteration tries to reach…
ACCEPTED = 64.0  # …and the c that will do once it makes no more progress.
ZERO = 16.0  # A number within this many times its rounding error may be zero.
_LENIENCY = 32  # The factor by which a stalled iteration may miss even ACCEPTED, where that is harmless.
_NULL_POWER = 0.8  # Sums of data are taken to be right to this power of eps: 3e-13 in float64, and 3e-6 in float32.


class Residuals:
    """The residuals of some pairs, with the module's convergence test.

    The columns of X may have any scale. `passed(c)` says which pairs have converged, and `excess(c)` how far each is
    from that. The terms of the test are rows, and those that most answers do not need are computed on demand.

    Attributes:
        R: the residuals MX − AXΛ.
        mass, lengths: xᵀAx, and the size Σ aᵢ|xᵢ|² of its terms.
        norm, rounding: ‖r‖_{1/d} and eps·‖x‖_d.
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
        """Return the sign of each xᵀAx, or 0 where rounding hides it."""
        return self.mass.sign() * (self.mass.abs() > _mass_noise(self._pencil) * self.lengths)

    @cached_property
    def image(self) -> Tensor:
        """Return ‖Ax‖_{1/d} for each column."""
        return weighted_squares(self._AX, self._weights).sqrt_()

    @cached_property
    def gap(self) -> Tensor:
        """Return the least |λ|, of these pairs or the others, that is known not to be zero, or inf if there is none."""
        known = torch.cat([self._sizes * (self._sizes > ZERO * self.noise), self._others().abs()], -1)
        return torch.where(known > 0, known, torch.inf).amin(-1, keepdim=True)

    @cached_property
    def _scale(self) -> Tensor:
        """Return |λ|, raised to the `gap` where λ is unresolved.

        A value that is infinite to rounding is unresolved like a zero one, but keeps its own size.
        """
        unresolved = self.noise > resolution(self._pencil) * self._sizes
        if not unresolved.any():
            return self._sizes
        return torch.where(unresolved, self._sizes.maximum(self.gap.nan_to_num(posinf=0.0)), self._sizes)

    def excess(self, c: float | Tensor, stalled: bool = False) -> Tensor:
        """Return each pair's residual divided by the largest that the test allows, so at most 1 if it has converged.

        Once an engine has `stalled`, a residual at the noise of λ will do: a Rayleigh–Ritz step leaves that much, which
        is more than the rounding of the products if A is ill-conditioned.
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
        """Return a row of flags for the pairs that have converged: those whose `excess` is at most 1."""
        exact = self.norm <= c * self.rounding
        return exact if exact.all() else self.excess(c, stalled) <= 1


class Unconverged(RuntimeError):
    """Raised if the pairs fail the check, though the pencil may be sound.

    It has the `values` and `vectors` so far, from which a solve can go on.
    """

    values: Tensor
    vectors: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return RuntimeError, self.args, vars(self)


class OutOfIterations(Unconverged):
    """Raised if the pairs fail the check because `max_iter` ended the engine."""


def resolution(pencil: Pencil) -> float:
    """Return the largest share of an eigenvalue that rounding is allowed to change.

    Single precision is allowed less, since there the user has a remedy in float64.
    """
    return 1e-2 if pencil.eps < FLOAT32_EPS else 1e-3


def accepted_factor(pencil: Pencil, perturbation: Tensor) -> Tensor:
    """Return the test's factor c for a final answer, given the `perturbation` that made the pencil definite."""
    return ACCEPTED + 4 * perturbation / pencil.eps


def value_noise(pencil: Pencil, solution: Solution) -> Tensor:
    """Return how far rounding and the perturbation may have moved each eigenvalue of a checked solution."""
    entries = squares(solution.X)
    terms = torch.addcmul(times(pencil.m.mT, entries), solution.values.abs(), times(pencil.a.mT, entries))
    return (pencil.eps + solution.perturbation) * terms


def _mass_noise(pencil: Pencil) -> float:
    """Return the error of xᵀAx, relative to the size Σ aᵢ|xᵢ|² of its terms."""
    return max(ACCEPTED * pencil.eps, pencil.A.stored_eps)


def row_weights(pencil: Pencil) -> tuple[Tensor, Tensor]:
    """Return the row sizes m and a, both positive: a zero row of A gets mᵢ divided by the typical eigenvalue."""
    return pencil.m, torch.where(pencil.a > 0, pencil.a, pencil.m / pencil.typical)


def null_level(pencil: Pencil) -> float:
    """Return the relative size up to which xᵀMx or xᵀAx may be the rounding error of the data."""
    return float(pencil.origin_eps**_NULL_POWER)


def is_shared_null(pencil: Pencil, X: Tensor, MX: Tensor, AX: Tensor, image_power: float = 0.5) -> Tensor:
    """Flag the columns x that are null vectors of both M and A, to the rounding of the data.

    xᵀMx and xᵀAx must be lost in that rounding. ‖Mx‖ and ‖Ax‖ need only be within its relative level to the power
    `image_power`, since an error in x changes them more.
    """
    level, flags = null_level(pencil), []
    for image, sizes in zip((MX, AX), row_weights(pencil), strict=True):
        length = weighted_squares(X, sizes)
        is_short = weighted_squares(image, 1 / sizes) <= level ** (2 * image_power) * length
        flags.append(is_short & (column_dots(X, image).abs() <= level * length))
    return flags[0] & flags[1]


def checked(pencil: Pencil, solution: Solution) -> Solution:
    """Return an engine's solution, normalized and with its eigenvalues, or raise an error that names the cause.

    It checks that each column has the right type, that the eigenvalues stand clear of rounding, and that the residuals
    and XᵀAX − J are small. It also marks `solution.progress` as converged, in place.
    """
    try:
        return _checked(pencil, solution)
    except Unconverged as error:
        X, MX, AX = solution.X, solution.MX, solution.AX
        if ((masses := pencil.signs * column_dots(X, AX)) > 0).all():
            X, MX, AX, _ = _normalized(pencil, X, MX, AX, masses)
        values = (column_dots(X, MX) / column_dots(X, AX)).squeeze(-2)
        with torch.inference_mode(False):
            error.values, error.vectors = values.to(real_dtype(pencil.dtype), copy=True), X.to(pencil.dtype, copy=True)
        raise


def _checked(pencil: Pencil, solution: Solution) -> Solution:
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
            "or the pencil may not be definite. To go on, pass this error's `vectors` as x0."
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
    """Return the fixed positive column w that decides each eigenvector's sign or phase, by wᵀx > 0.

    Unlike a rule that looks at the largest entry, this one has no ties.
    """
    return gaussian(X.shape[-2], 1, X.real, seed=1).sigmoid_()


def _normalized(pencil: Pencil, X: Tensor, MX: Tensor, AX: Tensor, masses: Tensor) -> tuple[Tensor, ...]:
    """Rescale X so that XᵀAX = J and wᵀx > 0, and return X, MX, AX and the remaining defect JXᵀAX − I.

    `masses` is the row of |xᵀAx|, and w is `phase_weights`.
    """
    phase = (X * phase_weights(X)).sum(-2, keepdim=True).sgn().conj()
    factor = torch.where(phase == 0, 1.0, phase) * masses.rsqrt()
    X, MX, AX = X * factor, MX * factor, AX * factor
    eye = identity_like(X)
    defect = pencil.signs.mT * gram(X, AX) - eye
    if (squares(defect) > (ACCEPTED * epsilon(X.dtype)) ** 2).any():
        # One Newton step. Of two vectors, that of the larger |λ| moves more, since it is allowed a larger residual.
        sizes = column_dots(X, MX).abs()
        step = defect * (sizes / (sizes + sizes.mT)).nan_to_num_(0.5)
        X, MX, AX = (add_times(T, T, step, -1) for T in (X, MX, AX))
        defect = pencil.signs.mT * gram(X, AX) - eye
    return X, MX, AX, defect


def name_pair(where: Tensor) -> str:
    """Name the first pair that a row of flags marks, as in "pair 2 of batch item 0", for a message."""
    *item, _, pair = where.nonzero()[0].tolist()
    return f"pair {pair}" + (f" of batch item {item[0] if len(item) == 1 else tuple(item)}" if item else "")


def _refuse_shared_null(pencil: Pencil, solution: Solution) -> None:
    """Raise if a column of the solution is a null vector of both M and A."""
    null = is_shared_null(pencil, solution.X, solution.MX, solution.AX, image_power=_NULL_POWER)
    if null.any():
        raise ValueError(
            f"The pencil is singular, to rounding ({name_pair(null)}): Mx = Ax = 0 for some x, whose eigenvalue is "
            "arbitrary. Remove that direction, or add a small multiple of I to M."
        )


def _refuse_artefacts(pencil: Pencil, values: Tensor, change: Tensor) -> None:
    """Raise if an eigenvalue is an artefact of the perturbation, which may have moved it by `change`.

    If Mx ≠ 0 = xᵀMx for a null vector x of A, any perturbation makes the pencil definite, with a huge eigenvalue.
    """
    artefacts = change > torch.maximum(resolution(pencil) * values.abs(), pencil.typical)
    if artefacts.any():
        raise NotDefinite(
            f"The pencil is not definite: {name_pair(artefacts)} has an infinite eigenvalue, of the sign that leaves "
            "tr(XᵀMX) no minimum. If M has rows of Lagrange multipliers, eliminate those constraints."
        )


def _refuse_zero_modes(pencil: Pencil, X: Tensor, AX: Tensor, values: Tensor, noise: Tensor) -> None:
    """Raise if a pair comes from a zero mode: an x with Mx = 0 and xᵀAx = 0, which cannot be normalized.

    Rounding splits such a vector into two pairs with tiny values and huge vectors.
    """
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
    """Raise if rounding may change an eigenvalue by more than the share `resolution` of it.

    A value within its rounding error of zero is accepted as zero, but only if a clear gap sets it apart.
    """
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
    """Raise if A has fewer positive or fewer negative eigenvalues than the pairs of that type that are wanted.

    Only a diagonal or dense A is examined.
    """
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
    """Return the error that explains why some columns lack their type, unless `require_inertia` raises first.

    `typed` flags the columns that have it, and `stop` is the reason why the engine ended, or "direct".
    """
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
