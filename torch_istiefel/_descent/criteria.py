"""Tests of convergence.

`RelativeCriterion` is the paper's, `DefaultCriterion` is that of `minimize` without `rtol`, and `Tightened` adds a
second test to either. They compare the gradient along the manifold with the *force*, which is the normal part of ∇f and
need not vanish at a minimum. docs/solver-reference.md gives them in figures.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._linalg.products import dot
from .._linalg.vector import Vector
from .iterate import (
    LAST_DIGITS,
    NEGLIGIBLE,
    NUDGE,
    Array,
    Iterate,
    Objective,
    nudged,
    perturbed,
    some,
    to_host,
    where,
)
from .positions import ManifoldPosition
from .stopping import Criterion, Stopping

TOLERANCE = 1e-5  # The paper's relative tolerance.
_AT_FLOOR = 10 * TOLERANCE  # It replaces that once rounding has ended the descent. A looser one would pass saddles.
_WITHOUT_FORCE = 0.01  # A constant in the cost makes any gradient look small beside it, so only this share counts.
# The length of a step, relative to X, whose change of the gradient is about a random start's gradient.
_SIZEABLE = 0.25
_COLD = 0.1  # A start is cold, or far from a solution, if its gradient is more than this share of the force.
RESOLUTION = 1e-3  # A point that is known no better than this, relative to X, is no solution.


def criterion_from_mask(test: Callable[[Iterate], Tensor]) -> Criterion:
    """Return a `Criterion` that runs a test on the device, and reads its mask of converged problems to the host."""
    return lambda current, stopping: to_host([test(current).to(current.cost.dtype)])[0] > 0


class RelativeCriterion:
    """The paper's test of convergence, ‖grad‖ ≤ rtol·‖grad₀‖.

    It also passes ‖grad‖ ≤ atol, and a start that is stationary but for rounding.
    """

    def __init__(self, rtol: float, atol: float) -> None:
        self.rtol, self.atol = rtol, atol

    def tolerance(self, stopping: Stopping) -> Array:
        """Return for each problem the gradient's norm at which it has converged."""
        return np.fmax(self.rtol * stopping.first_norm, self.atol)

    def has_fallen(self, stopping: Stopping) -> Array:
        """Return a mask of the problems whose gradient has fallen by as much as this test asks of a cold start.

        `leave_saddles` doubts a problem that has converged without that.
        """
        return stopping.norm < self.rtol * stopping.first_norm

    def __call__(self, current: Iterate, stopping: Stopping) -> Array:
        converged = stopping.norm <= self.tolerance(stopping)
        if not stopping.iterations and (suspect := ~converged & is_stationary(current, stopping)).any():
            # Next to a large force any gradient is negligible, unless it is so small that the cost may be constant.
            may_be_constant = current.shares[0] <= 3 * current.eps
            converged |= suspect & (may_be_constant | _is_resolved(stopping.objective, current))
        return converged


class DefaultCriterion(RelativeCriterion):
    """The default test of convergence. It judges the point itself, so a good start does not make it harder.

    The gradient must be small beside its own change over a sizeable step. Since stiff directions dominate that change,
    it must also be small beside the force, or far smaller beside the cost. A problem also passes if ‖grad‖ ≤ atol, or
    if it `is_stationary_to_rounding`.

    `_Excess` is that test. It takes syncs, and perhaps an evaluation of the cost, so each run of it predicts the
    gradient's norm at which the next is due.
    """

    def __init__(self, atol: float) -> None:
        super().__init__(TOLERANCE, atol)
        self._due: Array = np.inf  # The gradient's norm at which the full test is next worth running.
        self._checked_at: Array = np.inf  # Its norm at the last test.
        self._probed_at: Array = np.inf  # Its norm when ∇f was last found not to vanish.

    def __call__(self, current: Iterate, stopping: Stopping) -> Array:
        if stopping.iterations:
            converged = stopping.norm <= self.atol
            converged |= self._passes(current, stopping, stopping.active & ~converged & self._is_due(stopping))
            return converged | self._is_only_rounding(current, stopping, stopping.active & ~converged)
        self._excess, self._due = _Excess(current), np.inf
        converged = super().__call__(current, stopping)
        return converged | self._passes(current, stopping, stopping.active & ~converged)

    def has_fallen(self, stopping: Stopping) -> Array:
        return stopping.norm < TOLERANCE * stopping.peak_norm

    def _is_due(self, stopping: Stopping) -> Array:
        due = where(self._excess.is_cold, np.fmin(self._due, TOLERANCE * stopping.peak_norm), self._due)
        has_risen = stopping.norm > 10 * self._checked_at  # As on the way down from a stationary start.
        return (stopping.norm <= due) | has_risen | stopping.at_floor

    def _passes(self, current: Iterate, stopping: Stopping, wanted: Array) -> Array:
        """Run the full test on the problems of the mask `wanted`, and set when it is due again."""
        if not some(wanted):
            return wanted
        excess = self._excess(stopping, current, wanted)
        self._due = np.where(wanted, stopping.norm * np.fmax(3 / excess, 0.01), self._due)
        self._checked_at = np.where(wanted, stopping.norm, self._checked_at)
        return wanted & (excess <= 1)

    def _is_only_rounding(self, current: Iterate, stopping: Stopping, wanted: Array) -> Array:
        """Return which `wanted` problems are stationary to rounding. That is probed at each tenfold fall."""
        norm = stopping.norm
        negligible = (norm <= current.eps**NEGLIGIBLE * stopping.peak_norm) & (10 * norm < self._probed_at)
        if not some(suspect := wanted & (stopping.at_floor | negligible)):
            return suspect
        self._probed_at = np.where(suspect, norm, self._probed_at)
        return suspect & is_stationary_to_rounding(stopping.objective, current, stopping.at_floor)


class _Excess:
    """The factor by which the gradient of one descent must still fall. A problem has converged if that is at most 1."""

    def __init__(self, start: Iterate) -> None:
        self.is_cold = (start.shares[0] > _COLD) & (len(start.position.X) == 1)
        self._changes: Array = np.nan  # For each unknown, the gradient's change over a sizeable step, once measured.

    def __call__(self, stopping: Stopping, current: Iterate, wanted: Array) -> Array:
        """Return the factor, or an underestimate that is above 1.

        The gradient's change is measured only once a problem in the mask `wanted` passes the rest of the test. Each
        local `by_…` is the factor that one comparison asks for.
        """
        of_force, of_cost = current.shares
        by_force, by_cost = of_force / TOLERANCE, of_cost / (TOLERANCE * _WITHOUT_FORCE)
        # After a cold start the largest gradient so far is about as large as the change, which saves measuring it.
        by_peak = np.where(self.is_cold, np.fmax(by_force, stopping.norm / (TOLERANCE * stopping.peak_norm)), np.inf)
        by_force = np.where(self.is_cold, np.inf, by_force)
        if not (is_close := wanted & (np.fmin(by_force, by_cost) <= 1)).any():
            return np.fmin(by_peak, np.fmin(by_force, by_cost))
        if (is_new := is_close & np.isnan(self._changes).any(0 if np.ndim(self._changes) else None)).any():
            difference = nudged(stopping.objective, current).covector - current.covector
            change = _norms(current, difference) * (_SIZEABLE / NUDGE)
            self._changes = np.where(is_new, np.nan_to_num(change, posinf=0.0), self._changes)
        by_change = np.nan_to_num(_norms(current, current.covector) / (TOLERANCE * self._changes), posinf=np.inf).max(0)
        return np.fmin(by_peak, np.fmin(np.fmax(by_force, by_change), np.fmax(by_cost, by_change / _WITHOUT_FORCE)))


def _norms(current: Iterate, covector: Vector) -> Array:
    """Return the norm of a covector in the metric, with one row for each unknown."""
    pairs = current.position.by_factor(covector)
    return to_host([factor.inner(parts, factor.gradient(parts)).sqrt() for factor, parts in pairs])


class Tightened:
    """A criterion that asks for `converged`, and also for `exact` unless rounding or `max_iter` ends the descent.

    An answer that will be differentiated must be as smooth a function of the data as the minimiser itself. And
    the default method goes on until it has ruled out a saddle.
    """

    def __init__(self, converged: Criterion, exact: Criterion, max_iter: int) -> None:
        self._converged, self._exact, self._max_iter = converged, exact, max_iter

    def __call__(self, current: Iterate, stopping: Stopping) -> Array:
        converged = self._converged(current, stopping)
        if stopping.iterations == self._max_iter or not converged.any():
            return converged
        return converged & (stopping.at_floor | (stopping.norm == 0) | self._exact(current, stopping))


def is_stationary(current: Iterate, stopping: Stopping) -> Array:
    """Return a mask of the problems whose gradient is negligible beside the force. This is a `Criterion`."""
    return current.shares[0] <= current.eps**NEGLIGIBLE


def is_stationary_to_rounding(
    objective: Objective, current: Iterate, at_floor: Array, share: float = _AT_FLOOR
) -> Array:
    """Return a mask of the problems that are as stationary as rounding allows.

    Either ∇f is zero but for rounding, or the problem is `at_floor` and its gradient is at most `share` of the force,
    or far less of the cost. In both cases it must also pass `_is_resolved`.
    """
    of_force, of_cost = current.shares
    is_stationary_there = at_floor & (np.fmin(of_force, of_cost / _WITHOUT_FORCE) <= share)
    if not is_stationary_there.all():
        is_stationary_there |= _vanishes(objective, current)
    return is_stationary_there & _is_resolved(objective, current) if is_stationary_there.any() else is_stationary_there


def _is_resolved(objective: Objective, current: Iterate) -> Array:
    """Return a mask of the problems whose gradient is small beside its change over a step as large as X.

    At a kink, or in noise, it is not. This evaluates the cost once.
    """
    covector, length = current.covector, current.position.dual_length
    gradient, change = to_host([length(covector), length(nudged(objective, current).covector - covector)])
    return gradient <= RESOLUTION * change / NUDGE


def _vanishes(objective: Objective, current: Iterate) -> Array:
    """Return a mask of the problems whose ∇f is no larger than the change that X's last digits make in it.

    A point of the manifold is compared row by row, so that no stiff row hides the others. This evaluates the cost three
    times.
    """
    probes, outside = [perturbed(objective, current, LAST_DIGITS, seed).euclidean for seed in range(3)], []
    for factor, G, *others in zip(current.position.factors, current.euclidean, *probes, strict=True):
        rows = G.ndim - 1 if isinstance(factor, ManifoldPosition) else factor.batch_ndim
        change = sum(dot(other - G, other - G, rows).sqrt() for other in others)
        within = (dot(G, G, rows).sqrt() <= change) & (change < torch.inf)
        outside.append(factor.per_problem((~within).to(current.cost.dtype), torch.amax))
    return to_host(outside).max(0) == 0
