"""This module decides when each problem of a descent stops, and why.

A `Criterion` is a test of convergence. `RelativeCriterion` is the paper's, `DefaultCriterion` is that of `minimize`
without `rtol`, and `Tightened` tightens any other. `Stopping` applies the criterion after each step, and also
detects the other endings: a failed line search, NaN or inf, an unbounded cost, and the *rounding floor*, where the
dtype allows no more progress.

The tests compare the gradient along the manifold with the *force*, which is the normal part of ∇f and need not vanish
at a minimum. docs/solving.md gives them in figures.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._geometry.constraint import Point
from .._geometry.feasible import column_sizes
from .._linalg.products import dot, unsqueeze_like
from .._linalg.tensors import epsilon
from .._linalg.vector import Vector
from .iterate import (
    LAST_DIGITS,
    NEGLIGIBLE,
    NUDGE,
    Array,
    Iterate,
    Objective,
    largest,
    nudged,
    perturbed,
    points_of,
    position_of,
    some,
    to_host,
    where,
)
from .line_search import Step, noise_in_cost
from .objective import FunctionObjective
from .positions import FreePosition, ManifoldPosition

# A test of convergence, which returns a mask of the problems. It is called at the start, and after each iteration.
Criterion = Callable[[Iterate, "Stopping"], Array]

TOLERANCE = 1e-5  # The paper's relative tolerance.
_AT_FLOOR = 10 * TOLERANCE  # It replaces that once rounding has ended the descent. A looser one would pass saddles.
_WITHOUT_FORCE = 0.01  # A constant in the cost makes any gradient look small beside it, so only this share counts.
# The length of a step, relative to X, whose change of the gradient is about a random start's gradient.
_SIZEABLE = 0.25
_COLD = 0.1  # A start is cold, or far from a solution, if its gradient is more than this share of the force.
RESOLUTION = 1e-3  # A point that is known no better than this, relative to X, is no solution.
_PATIENCE = 15  # Iterations and Hessian products with no progress, after which rounding is suspected.
_CLEARLY_LESS = 0.9  # A value has clearly declined if it is below this share of the earlier one.


def criterion_from_mask(test: Callable[[Iterate], Tensor]) -> Criterion:
    """Return a `Criterion` that runs a test on the device, and reads its mask of converged problems to the host."""
    return lambda current, stopping: to_host([test(current).to(current.cost.dtype)])[0] > 0


def point_of(current: Iterate) -> Point:
    """Return the `Point` of an iterate whose only unknown is a point of a manifold."""
    return position_of(current).point


class RelativeCriterion:
    """This is the paper's test of convergence, ‖grad‖ ≤ rtol·‖grad₀‖.

    It also passes ‖grad‖ ≤ atol, and a start that is stationary but for rounding.
    """

    def __init__(self, rtol: float, atol: float) -> None:
        self.rtol, self.atol = rtol, atol

    def tolerance(self, stopping: "Stopping") -> Array:
        """Return for each problem the gradient's norm at which it has converged."""
        return np.fmax(self.rtol * stopping.first_norm, self.atol)

    def has_fallen(self, stopping: "Stopping") -> Array:
        """Return a mask of the problems whose gradient has fallen by as much as this test asks of a cold start.

        `leave_saddles` doubts a problem that has converged without that.
        """
        return stopping.norm < self.rtol * stopping.first_norm

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        converged = stopping.norm <= self.tolerance(stopping)
        if not stopping.iterations and (suspect := ~converged & is_stationary(current, stopping)).any():
            # Next to a large force any gradient is negligible, unless it is so small that the cost may be constant.
            may_be_constant = tangential_share(current) <= 3 * current.eps
            converged |= suspect & (may_be_constant | _is_resolved(stopping.objective, current))
        return converged


class DefaultCriterion(RelativeCriterion):
    """This is the default test of convergence. It judges the point itself, so a good start does not make it harder.

    The gradient must be small beside its own change over a sizeable step. Since stiff directions dominate that change,
    it must also be small beside the force, or far smaller beside the cost. A problem also passes if ‖grad‖ ≤ atol, or
    if it `is_stationary_to_rounding`.

    The full test takes syncs, and perhaps an evaluation of the cost. So each run predicts the gradient's norm at which
    the next is due.
    """

    def __init__(self, atol: float) -> None:
        super().__init__(TOLERANCE, atol)
        self._due: Array = np.inf  # The gradient's norm at which the full test is next worth running.
        self._checked_at: Array = np.inf  # Its norm at the last test.
        self._is_cold: Array = np.False_  # See `_COLD`. Only a problem with a single unknown counts as cold.
        self._changes: Array = np.nan  # For each unknown, the gradient's change over a sizeable step, once measured.
        self._probed_at: Array = np.inf  # The gradient's norm when ∇f was last found not to vanish.

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        norm, active = stopping.norm, stopping.active
        converged = norm <= self.atol
        if not stopping.iterations:
            self._due, self._changes = np.inf, np.nan
            converged = super().__call__(current, stopping)
        has_risen = norm > 10 * self._checked_at  # As on the way down from a stationary start.
        due = where(self._is_cold, np.fmin(self._due, TOLERANCE * stopping.peak_norm), self._due)
        is_due = (norm <= due) | has_risen | stopping.at_floor | (stopping.iterations == 0)
        if some(is_due := active & ~converged & is_due):
            excess = self._excess(stopping, current, is_due)
            converged |= is_due & (excess <= 1)
            self._due = np.where(is_due, norm * np.fmax(3 / excess, 0.01), self._due)
            self._checked_at = np.where(is_due, norm, self._checked_at)
        negligible = (norm <= current.eps**NEGLIGIBLE * stopping.peak_norm) & (10 * norm < self._probed_at)
        if stopping.iterations and some(suspect := active & ~converged & (stopping.at_floor | negligible)):
            converged |= suspect & is_stationary_to_rounding(stopping.objective, current, stopping.at_floor)
            self._probed_at = np.where(suspect, norm, self._probed_at)
        return converged

    def has_fallen(self, stopping: "Stopping") -> Array:
        return stopping.norm < TOLERANCE * stopping.peak_norm

    def _excess(self, stopping: "Stopping", current: Iterate, wanted: Array) -> Array:
        """Return the factor by which the gradient must still fall. A problem has converged if that is at most 1.

        A factor above 1 may be an underestimate. The gradient's change is measured only once a problem in the mask
        `wanted` passes the rest of the test. Each local `by_…` is the factor that one comparison asks for.
        """
        of_force, of_cost = _shares(current)
        by_force, by_cost = of_force / TOLERANCE, of_cost / (TOLERANCE * _WITHOUT_FORCE)
        if not stopping.iterations:
            self._is_cold = (of_force > _COLD) & (len(current.position.X) == 1)
        # After a cold start the largest gradient so far is about as large as the change, which saves measuring it.
        by_peak = np.where(self._is_cold, np.fmax(by_force, stopping.norm / (TOLERANCE * stopping.peak_norm)), np.inf)
        by_force = np.where(self._is_cold, np.inf, by_force)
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
    """This criterion asks for `converged`, and also for `exact` unless rounding or `max_iter` ends the descent.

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
    """Return a mask of the problems whose gradient is negligible beside the force. This is a `Criterion`."""
    return tangential_share(current) <= current.eps**NEGLIGIBLE


def is_stationary_to_rounding(
    objective: Objective, current: Iterate, at_floor: Array, share: float = _AT_FLOOR
) -> Array:
    """Return a mask of the problems that are as stationary as rounding allows.

    Either ∇f is zero but for rounding, or the problem is `at_floor` and its gradient is at most `share` of the force,
    or far less of the cost. In both cases it must also pass `_is_resolved`.
    """
    of_force, of_cost = _shares(current)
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


def tangential_share(current: Iterate) -> Array:
    """Return the size of the gradient along the manifold, as a share of the force."""
    return _shares(current)[0]


def _shares(current: Iterate) -> tuple[Array, Array]:
    """Return the size of the gradient as a share of the force, and as a share of the cost.

    No scaling of the rows of A and X changes them. They are cached on the iterate.
    """
    if current.shares is not None:
        return current.shares
    slopes, forces = [], [torch.zeros_like(current.cost)]
    for (factor, covector), G in zip(current.position.by_factor(current.covector), current.euclidean, strict=True):
        if not isinstance(factor, ManifoldPosition):
            slopes.append(factor.dual_length(covector).square())
            continue
        point, whiten = factor.point, factor.point.constraint.whiten
        terms = whiten(point.join_covector(covector)), whiten(point.AX), point.multiplier(G)
        tangential, size, force = (dot(term, term, factor.batch_ndim) for term in terms)
        slopes.append(tangential * size / (G.shape[factor.batch_ndim : -2].numel() * G.shape[-1]))
        forces.append(force)
    slope, force, cost = to_host([reduce(torch.add, slopes), reduce(torch.add, forces), current.cost])
    current.shares = np.sqrt(slope / force), np.sqrt(slope) / abs(cost)
    return current.shares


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


# The stopping rules that all methods share.


class Stopping:
    """This follows one descent from its start, and keeps the status of each problem.

    `Descent.start` creates it, which already tests the start. `Descent.run` then does, in short::

        while stopping.active.any():
            step = method.step(objective, current, stopping.active)
            current = step.iterate
            stopping.update(step)

    The loop calls `stop` for its own reasons, "max_iter" and "callback". The criterion is passed this object, and reads
    the attributes.

    Attributes:
        status, active: one of `REASONS` for each problem, and a mask of those for which it is "running".
        cost, norm: the cost and the gradient's norm at the latest iterate.
        first_norm, peak_norm: that norm at the start, and at its largest.
        iterations, steps: the iterations of the batch, and those in which each problem was active.
        at_floor: a mask of the problems for which the latest step has shown that rounding ends the descent.
    """

    def __init__(
        self, objective: FunctionObjective, start: Iterate, criterion: Criterion, status: Array = "running"
    ) -> None:
        self.objective, self._criterion = objective, criterion
        size = largest(start, column_sizes)
        self.cost, self.norm, scale, size = to_host([start.cost, start.gradient_norm, start.scale, size])
        self.first_norm = self.peak_norm = start.norm_on_host = self.norm
        self.iterations, self.at_floor = 0, np.False_
        self.steps: Array = 0
        self._floor, self._growth = _FloorDetector(self), _UnboundedDetector(objective, start, size)
        self.status = np.broadcast_to(status, start.cost.shape)
        self.active = self.status == "running"
        self._judge(start, scale)

    def stop(self, reason: str, mask: Array = np.True_) -> None:
        """Give this status to the problems of the mask that are still running."""
        if some(mask := mask & self.active):
            self.status, self.active = np.where(mask, reason, self.status), self.active & ~mask

    def update(self, step: Step) -> None:
        """Take in a step, and stop each problem that has converged or cannot go on."""
        current, active, self.cost = step.iterate, self.active, step.cost
        self.iterations, self.steps = self.iterations + 1, self.steps + active
        self.norm, scale = to_host([current.gradient_norm, current.scale])
        self.peak_norm, current.norm_on_host = np.fmax(self.peak_norm, self.norm), self.norm
        self.at_floor = self._floor.is_reached(self, step, active)
        is_stuck = self.at_floor | ~step.accepted | ~(self.norm < np.inf)
        self.stop("unbounded", self._growth.is_unbounded(step, active & (scale < np.inf), is_stuck))
        self._judge(current, scale)
        self.stop("rounding_floor", self.at_floor)
        self.stop("line_search_failed", is_stuck)

    def _judge(self, current: Iterate, scale: Array) -> None:
        """Stop the problems that are not finite, and then those that meet the criterion."""
        has_converged = self._criterion(current, self)
        self.stop("not_finite", ~(scale + self.norm < np.inf))
        self.stop("converged", has_converged)


class _FloorDetector:
    """This detects the rounding floor, where rounding error keeps a descent from making progress.

    Once the cost's changes are noise, only the gradient shows progress, until that is rounding error too. After
    `_PATIENCE` units of work with no progress, the gradient's rounding error is measured by changing X's last digits.
    Each further such stall doubles that change, so every idle descent ends.
    """

    def __init__(self, stopping: Stopping) -> None:
        self._best_cost, self._best_norm = stopping.cost, stopping.norm
        self._predicted_decrease: Array = np.inf  # `Step.predicted_decrease` of the last step that made progress.
        self._due: Array = stopping.objective.hessian_products + _PATIENCE  # The work at which to measure next.
        self._stalls: Array = 0  # The measurements since the last progress.

    def is_reached(self, stopping: Stopping, step: Step, active: Array) -> Array:
        """Return a mask of the `active` problems that are at the floor. It must be called after every step."""
        current, norm, objective = step.iterate, stopping.norm, stopping.objective
        work = stopping.iterations + objective.hessian_products
        has_progressed = self._has_progressed(step, norm)
        self._due = where(has_progressed | ~step.in_noise, work + _PATIENCE, self._due)
        self._stalls = self._stalls * ~has_progressed
        # A small gradient promises a decrease that a cost with cancellation in it cannot show.
        is_reached = active & ~step.accepted & (step.in_noise | (norm <= current.eps**0.25 * stopping.peak_norm))
        suspect = active & ~is_reached & ((work >= self._due) | ~step.accepted)
        if not some(suspect):
            return is_reached
        self._due, self._stalls = np.where(suspect, work + _PATIENCE, self._due), self._stalls + suspect
        probe = perturbed(objective, current, np.where(step.accepted, 2 * 2.0**self._stalls, LAST_DIGITS))
        change = probe.covector - current.covector
        (error,) = to_host([current.position.inner(change, current.position.gradient(change)).sqrt()])
        return is_reached | suspect & (norm <= error)

    def _has_progressed(self, step: Step, norm: Array) -> Array:
        """Return a mask of the problems that this step has improved, and update their best values.

        A problem has improved if its cost or gradient is at a new low, or if its steps promise more and more, as when
        leaving a saddle.
        """
        is_lower = step.cost < self._best_cost - step.noise
        is_record = is_lower | (norm < _CLEARLY_LESS * self._best_norm)
        has_progressed = is_record | (step.predicted_decrease > 2 * self._predicted_decrease)
        self._best_cost = where(is_lower, step.cost, self._best_cost)
        self._best_norm = where(is_record, norm, self._best_norm)
        self._predicted_decrease = where(has_progressed, step.predicted_decrease, self._predicted_decrease)
        return has_progressed


class _UnboundedDetector:
    """This distinguishes a cost that falls for ever from one whose minimum is only far away.

    `size` is the length of the longest column of any constrained X at the start, in the units of A.
    """

    def __init__(self, objective: FunctionObjective, start: Iterate, size: Array) -> None:
        is_compact = all(point.constraint.compact for point in points_of(start))
        self._objective, self._start = objective, start.position.X
        self._eps = epsilon(start.position.X.small.dtype)
        self._size, self._tenfold = size, size * (np.inf if is_compact else 10)
        factors = enumerate(start.position.factors)
        self._free_sizes = {index: factor.sizes[0] for index, factor in factors if isinstance(factor, FreePosition)}

    def is_unbounded(self, step: Step, active: Array, is_stuck: Array) -> Array:
        """Return a mask of the `active` problems that count as unbounded. It must be called after every step.

        A constrained X is examined once it has grown tenfold, and either `is_stuck` or XᵀAX has lost half its digits.
        With no digits left nothing can be measured, and it counts as unbounded. A free tensor is examined once it is
        stuck.
        """
        self._size = where(step.accepted, step.size, self._size)
        error = self._eps * self._size**2
        suspect = active & (self._size > self._tenfold) & (is_stuck | (error > 10 * self._eps**0.5))
        unbounded = suspect & ((error > 1) | self._falls_outwards(step.iterate)) if some(suspect) else suspect
        if self._free_sizes and some(active & is_stuck):
            unbounded = unbounded | active & is_stuck & self._has_run_off(step.iterate)
        return unbounded

    def _has_run_off(self, current: Iterate) -> Array:
        """Return where a free tensor has outgrown all digits of its first size, and doubling it lowers the cost."""
        position, values = current.position, list(current.position.X)
        grown = {i: position.factors[i].sizes[0] * self._eps**2 > first for i, first in self._free_sizes.items()}
        if not to_host([mask.to(current.cost.dtype) for mask in grown.values()]).any():
            return np.False_
        for index, has_grown in grown.items():
            values[index] = values[index] * unsqueeze_like(1 + has_grown, values[index])
        here, beyond, scale = to_host([current.cost, self._objective(position.with_values(values)).cost, current.scale])
        return beyond < here - noise_in_cost(current, scale)

    def _falls_outwards(self, current: Iterate) -> Array:
        """Return a mask of the problems whose cost falls outwards with no sign of levelling off.

        It compares the costs before, at and beyond X, on the curve that leads from the start through X.
        """
        direction = current.position.split(self._start)
        path, t = current.position.path(direction), current.position.step_of_length(direction, 0.5)
        one, other = path(t, None), path(-t, None)
        here, *ends = to_host([current.cost, self._objective(one.position).cost, self._objective(other.position).cost])
        before, beyond = np.where(to_host([other.size - one.size])[0] > 0, ends, ends[::-1])
        return (beyond < here) & (here - beyond >= _CLEARLY_LESS * (before - here))
