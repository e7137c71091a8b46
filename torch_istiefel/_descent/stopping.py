"""The end of a descent: when each problem stops, and why.

`Stopping` applies a `Criterion` of convergence, from `criteria.py`, after each step. It also detects the other endings:
a failed line search, NaN or inf, an unbounded cost, and the *rounding floor*, where the dtype allows no more progress.
"""

from collections.abc import Callable

import numpy as np

from .._geometry.feasible import column_sizes
from .._linalg.products import unsqueeze_like
from .._linalg.tensors import epsilon
from .iterate import (
    LAST_DIGITS,
    Array,
    Iterate,
    largest,
    perturbed,
    points_of,
    some,
    to_host,
    where,
)
from .line_search import Step, noise_in_cost
from .objective import FunctionObjective
from .positions import FreePosition

# A test of convergence, which returns a mask of the problems. It is called at the start, and after each iteration.
Criterion = Callable[[Iterate, "Stopping"], Array]

_PATIENCE = 15  # Iterations and Hessian products with no progress, after which rounding is suspected.
_CLEARLY_LESS = 0.9  # A value has clearly declined if it is below this share of the earlier one.


class Stopping:
    """The status of each problem of one descent.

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
        iterations: the iterations of the batch.
        at_floor: a mask of the problems for which the latest step has shown that rounding ends the descent.
    """

    def __init__(
        self, objective: FunctionObjective, start: Iterate, criterion: Criterion, status: Array = "running"
    ) -> None:
        self.objective, self._criterion = objective, criterion
        size = largest(start, column_sizes)
        self.cost, self.norm, scale, size = to_host([start.cost, start.gradient_norm, start.scale, size])
        self.first_norm = self.peak_norm = self.norm
        self.iterations, self.at_floor = 0, np.False_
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
        self.iterations += 1
        self.norm, scale = current.on_host
        self.peak_norm = np.fmax(self.peak_norm, self.norm)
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
    """A detector of the rounding floor, where rounding error keeps a descent from making progress.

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
    """A detector of a cost that falls for ever, as opposed to one whose minimum is only far away.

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
