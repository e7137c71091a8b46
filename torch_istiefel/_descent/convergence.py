"""When a problem counts as converged."""

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._geometry.constraint import Point
from .._linalg.products import dot
from .._linalg.vector import Vector
from .host import Array, read
from .iterate import NEGLIGIBLE, Iterate, Objective
from .positions import ManifoldPosition
from .probes import LAST_DIGITS, NUDGE, nudged, perturbed, position_of

if TYPE_CHECKING:
    from .stopping import Stopping

# Which problems have converged at an iterate. It is asked at the start, and after each iteration.
Criterion = Callable[[Iterate, "Stopping"], Array]

TOLERANCE = 1e-5  # The paper's.
_AT_FLOOR = 10 * TOLERANCE  # What is asked in its place once rounding has ended the descent. More would pass saddles.
_WITHOUT_FORCE = 0.01  # A constant in the cost makes any gradient look small beside it, so this share of it counts.
# The length of a step, relative to X, whose change of the gradient is about a random start's gradient.
_SIZEABLE = 0.25
_COLD = 0.1  # A start is from afar if its gradient is this share of the normal part of ∇f, or more.
RESOLUTION = 1e-3  # A point that is known no better than this, relative to X, is no solution.


def on_device(test: Callable[[Iterate], Tensor]) -> Criterion:
    """A criterion from a function that returns a mask."""
    return lambda current, stopping: read([test(current).to(current.cost.dtype)])[0] > 0


def point_of(current: Iterate) -> Point:
    return position_of(current).point


class SmallGradient:
    """The paper's rule, ‖grad‖ ≤ rtol·‖grad₀‖; or ‖grad‖ ≤ atol; or a start that is stationary but for rounding."""

    def __init__(self, rtol: float, atol: float) -> None:
        self.rtol, self.atol = rtol, atol
        self.first_excess: Array = 0.0  # See `NormalGradient`.

    def tolerance(self, stopping: "Stopping") -> Array:
        return np.fmax(self.rtol * stopping.first_norm, self.atol)

    def has_fallen(self, stopping: "Stopping") -> Array:
        """Return where the descent has reduced the gradient by as much as this rule asks of one from afar."""
        return stopping.norm < self.tolerance(stopping)

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        converged = stopping.norm <= self.tolerance(stopping)
        if not stopping.iterations and (suspect := ~converged & is_stationary(current, stopping)).any():
            # Next to a large force any gradient is negligible, unless it is so small that the cost may be constant.
            may_be_constant = tangential_share(current) <= 3 * current.eps
            converged |= suspect & (may_be_constant | _is_resolved(stopping.objective, current))
        return converged


class NormalGradient(SmallGradient):
    """The default rule, which looks only at the point itself, and so does not depend on how good the start was.

    The gradient must be small beside its own change over a sizeable step. Since stiff directions dominate that change,
    it must also be small beside the part of ∇f that is normal to the manifold, or far smaller beside the cost.

    Attributes:
        first_excess: the factor by which the gradient had still to fall at the start.
    """

    def __init__(self, atol: float) -> None:
        super().__init__(TOLERANCE, atol)
        self._due: Array = np.inf  # The gradient's norm at which the test is next worth its price.
        self._checked_at: Array = np.inf  # Its norm at the last test.
        self._is_cold: Array = np.False_
        self._changes: Array = np.nan  # That change, for each unknown, once it has been measured.
        self._probed_at: Array = np.inf  # The gradient's norm when ∇f was last found not to vanish.

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        norm, active = stopping.norm, stopping.active
        converged = norm <= self.atol
        if not stopping.iterations:
            self._due, self._changes = np.inf, np.nan
            converged = super().__call__(current, stopping)
        has_risen = norm > 10 * self._checked_at  # As on the way down from a stationary start.
        due = np.where(self._is_cold, np.fmin(self._due, TOLERANCE * stopping.peak_norm), self._due)
        is_due = (norm <= due) | has_risen | stopping.at_floor | (stopping.iterations == 0)
        if (is_due := active & ~converged & is_due).any():
            excess = self._excess(stopping, current, is_due)
            converged |= is_due & (excess <= 1)
            self._due = np.where(is_due, norm * np.fmax(3 / excess, 0.01), self._due)
            self._checked_at = np.where(is_due, norm, self._checked_at)
            if not stopping.iterations:
                self.first_excess = np.where(is_due, excess, 0.0)
        elif not stopping.iterations:
            self.first_excess = 0.0
        negligible = (norm <= current.eps**NEGLIGIBLE * stopping.peak_norm) & (10 * norm < self._probed_at)
        if stopping.iterations and (suspect := active & ~converged & (stopping.at_floor | negligible)).any():
            converged |= suspect & is_settled(stopping.objective, current, stopping.at_floor)
            self._probed_at = np.where(suspect, norm, self._probed_at)
        return converged

    def has_fallen(self, stopping: "Stopping") -> Array:
        return stopping.norm < np.fmax(TOLERANCE * stopping.peak_norm, self.atol)

    def _excess(self, stopping: "Stopping", current: Iterate, wanted: Array) -> Array:
        """Return the factor by which the gradient must still fall, or less if that is over 1 anyway."""
        of_force, of_cost = _shares(current)
        by_force, by_cost = of_force / TOLERANCE, of_cost / (TOLERANCE * _WITHOUT_FORCE)
        if not stopping.iterations:
            self._is_cold = (of_force > _COLD) & (len(current.position.X) == 1)
        # The gradient at a start from afar is of the size of that change, which saves measuring it.
        by_peak = np.where(self._is_cold, np.fmax(by_force, stopping.norm / (TOLERANCE * stopping.peak_norm)), np.inf)
        by_force = np.where(self._is_cold, np.inf, by_force)
        if not (is_close := wanted & (np.fmin(by_force, by_cost) <= 1)).any():
            return np.fmin(by_peak, np.fmin(by_force, by_cost))
        if (is_new := is_close & np.isnan(self._changes).any(0 if np.ndim(self._changes) else None)).any():
            change = _norms(current, nudged(stopping.objective, current).covector - current.covector) * (
                _SIZEABLE / NUDGE
            )
            self._changes = np.where(is_new, np.nan_to_num(change, posinf=0.0), self._changes)
        by_change = np.nan_to_num(_norms(current, current.covector) / (TOLERANCE * self._changes), posinf=np.inf).max(0)
        return np.fmin(by_peak, np.fmin(np.fmax(by_force, by_change), np.fmax(by_cost, by_change / _WITHOUT_FORCE)))


def _norms(current: Iterate, covector: Vector) -> Array:
    """Return its norm in the metric, for each unknown."""
    return read([own.inner(part, own.gradient(part)).sqrt() for own, part in current.position.by_factor(covector)])


class Polished:
    """Once a problem has converged, go on until it is `exact`, or rounding or `max_iter` ends the descent.

    An answer that will be differentiated must be as smooth a function of the data as the minimiser itself.
    """

    def __init__(self, converged: Criterion, exact: Criterion, max_iter: int) -> None:
        self._converged, self._exact, self._max_iter = converged, exact, max_iter

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        converged = self._converged(current, stopping)
        if stopping.iterations == self._max_iter or not converged.any():
            return converged
        return converged & (stopping.at_floor | (stopping.norm == 0) | self._exact(current, stopping))


def is_stationary(current: Iterate, stopping: "Stopping") -> Array:
    return tangential_share(current) <= current.eps**NEGLIGIBLE


def is_settled(objective: Objective, current: Iterate, at_floor: Array, share: float = _AT_FLOOR) -> Array:
    """Whether ∇f is zero but for rounding, or nearly normal where that is all that rounding allows."""
    of_force, of_cost = _shares(current)
    settled = at_floor & (np.fmin(of_force, of_cost / _WITHOUT_FORCE) <= share)
    if not settled.all():
        settled |= _vanishes(objective, current)
    return settled & _is_resolved(objective, current) if settled.any() else settled


def _is_resolved(objective: Objective, current: Iterate) -> Array:
    """Whether the gradient is small beside its change over a step as large as X. At a kink or in noise it is not."""
    covector, length = current.covector, current.position.dual_length
    gradient, change = read([length(covector), length(nudged(objective, current).covector - covector)])
    return gradient <= RESOLUTION * change / NUDGE


def tangential_share(current: Iterate) -> Array:
    return _shares(current)[0]


def _shares(current: Iterate) -> tuple[Array, Array]:
    """Return the gradient's share of the normal part of ∇f, and of the cost. No scaling of rows changes them."""
    if current.shares is not None:
        return current.shares
    slopes, forces = [], [torch.zeros_like(current.cost)]
    for (own, covector), G in zip(current.position.by_factor(current.covector), current.euclidean, strict=True):
        if not isinstance(own, ManifoldPosition):
            slopes.append(own.dual_length(covector).square())
            continue
        point, whiten = own.point, own.point.constraint.whiten
        terms = whiten(point.join_covector(covector)), whiten(point.AX), point.multiplier(G)
        tangential, size, force = (dot(term, term, own.batch_ndim) for term in terms)
        slopes.append(tangential * size / (G.shape[own.batch_ndim : -2].numel() * G.shape[-1]))
        forces.append(force)
    slope, force, cost = read([reduce(torch.add, slopes), reduce(torch.add, forces), current.cost])
    current.shares = np.sqrt(slope / force), np.sqrt(slope) / abs(cost)
    return current.shares


def _vanishes(objective: Objective, current: Iterate) -> Array:
    """Whether ∇f is within what X's last digits change in it: row by row, so that no stiff row hides the others."""
    probes, outside = [perturbed(objective, current, LAST_DIGITS, seed).euclidean for seed in range(3)], []
    for own, G, *others in zip(current.position.factors, current.euclidean, *probes, strict=True):
        rows = G.ndim - 1 if isinstance(own, ManifoldPosition) else own.batch_ndim
        change = sum(dot(other - G, other - G, rows).sqrt() for other in others)
        within = (dot(G, G, rows).sqrt() <= change) & (change < torch.inf)
        outside.append(own.fold((~within).to(current.cost.dtype), torch.amax))
    return read(outside).max(0) == 0
