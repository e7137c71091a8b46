"""The stopping rules that all methods share, applied to each problem of a batch."""

import numpy as np

from .._geometry.feasible import column_sizes
from .._linalg.products import spread
from .._linalg.tensors import epsilon
from .convergence import Criterion
from .host import Array, read
from .iterate import Iterate
from .line_search import Step, noise_in_cost
from .objective import FunctionObjective
from .positions import FreePosition
from .probes import LAST_DIGITS, largest, perturbed, points_of

_PATIENCE = 15  # Iterations and Hessian products with no progress, after which rounding is suspected.
_CLEARLY_LESS = 0.9  # A share below this counts as a decline.


class Stopping:
    """It follows one descent from its start.

    Attributes:
        status: one of `REASONS` for each problem.
        cost, norm: the cost and the gradient's norm.
        first_norm, peak_norm: that norm at the start, and at its largest.
        iterations, steps: the iterations of the batch, and of each problem.
        at_floor: where rounding has ended the descent.
    """

    def __init__(
        self, objective: FunctionObjective, start: Iterate, criterion: Criterion, status: Array = "running"
    ) -> None:
        self.objective, self._criterion = objective, criterion
        size = largest(start, column_sizes)
        self.cost, self.norm, scale, size = read([start.cost, start.gradient_norm, start.scale, size])
        self.first_norm = self.peak_norm = self.norm
        self.iterations, self.at_floor = 0, np.False_
        self.steps: Array = 0
        self._floor, self._growth = _Floor(self), _Growth(objective, start, size)
        self.status = np.broadcast_to(status, start.cost.shape)
        self.stop(self._verdict(start, scale, "running"))

    @property
    def active(self) -> Array:
        return self.status == "running"

    def stop(self, reason: Array) -> None:
        """Give the problems that are still running this status."""
        self.status = np.where(self.active, reason, self.status)

    def update(self, step: Step) -> None:
        current, active, self.cost = step.iterate, self.active, step.cost
        self.iterations, self.steps = self.iterations + 1, self.steps + active
        self.norm, scale = read([current.gradient_norm, current.scale])
        self.peak_norm = np.fmax(self.peak_norm, self.norm)
        self.at_floor = self._floor.is_reached(self, step, active)
        is_stuck = self.at_floor | ~step.accepted | ~np.isfinite(self.norm)
        if (is_unbounded := self._growth.is_endless(step, active & np.isfinite(scale), is_stuck)).any():
            self.stop(np.where(is_unbounded, "unbounded", "running"))
        status: Array = "running"
        if is_stuck.any():
            status = np.select([self.at_floor, is_stuck], ["rounding_floor", "line_search_failed"], status)
        self.stop(self._verdict(current, scale, status))

    def _verdict(self, current: Iterate, scale: Array, otherwise: Array) -> Array:
        status = np.where(self._criterion(current, self), "converged", otherwise)
        return np.where(scale + self.norm < np.inf, status, "not_finite")


class _Floor:
    """Once the cost's changes are noise, only the gradient shows progress, until that is rounding error too.

    Its rounding error is measured, by changing X's last digits. Each further spell with no progress doubles that
    change, so every idle descent ends.
    """

    def __init__(self, stopping: Stopping) -> None:
        self._best_cost, self._best_norm = stopping.cost, stopping.norm
        self._promised: Array = np.inf
        self._due: Array = stopping.objective.hessian_products + _PATIENCE
        self._spells: Array = 0

    def is_reached(self, stopping: Stopping, step: Step, active: Array) -> Array:
        current, norm, objective = step.iterate, stopping.norm, stopping.objective
        work, has_progressed = stopping.iterations + objective.hessian_products, self._has_progressed(step, norm)
        self._due = np.where(has_progressed | ~step.in_noise, work + _PATIENCE, self._due)
        self._spells = self._spells * ~has_progressed
        # A small gradient promises a decrease that a cost with cancellation in it cannot show.
        is_reached = active & ~step.accepted & (step.in_noise | (norm <= current.eps**0.25 * stopping.peak_norm))
        suspect = active & ~is_reached & ((work >= self._due) | ~step.accepted)
        if not suspect.any():
            return is_reached
        self._due, self._spells = np.where(suspect, work + _PATIENCE, self._due), self._spells + suspect
        probe = perturbed(objective, current, np.where(step.accepted, 2 * 2.0**self._spells, LAST_DIGITS))
        change = probe.covector - current.covector
        (error,) = read([current.position.inner(change, current.position.gradient(change)).sqrt()])
        return is_reached | suspect & (norm <= error)

    def _has_progressed(self, step: Step, norm: Array) -> Array:
        """The cost or the gradient is at a new low, or the steps promise more and more, as when leaving a saddle."""
        is_lower = step.cost < self._best_cost - step.noise
        is_record = is_lower | (norm < _CLEARLY_LESS * self._best_norm)
        has_progressed = is_record | (step.promised > 2 * self._promised)
        self._best_cost = np.where(is_lower, step.cost, self._best_cost)
        self._best_norm = np.where(is_record, norm, self._best_norm)
        self._promised = np.where(has_progressed, step.promised, self._promised)
        return has_progressed


class _Growth:
    """Tells a cost that falls for ever from one whose minimum is only far away."""

    def __init__(self, objective: FunctionObjective, start: Iterate, size: Array) -> None:
        is_compact = all(point.constraint.compact for point in points_of(start))
        self._objective, self._start, self._eps = objective, start.position.X, epsilon(start.position.X.small.dtype)
        self._size, self._tenfold = size, size * (np.inf if is_compact else 10)
        factors = enumerate(start.position.factors)
        self._free_sizes = {index: own.sizes[0] for index, own in factors if isinstance(own, FreePosition)}

    def is_endless(self, step: Step, active: Array, is_stuck: Array) -> Array:
        """It looks once X is stuck far out, or XᵀAX has lost half its digits. With none left, nothing can be seen."""
        self._size = np.where(step.accepted, step.size, self._size)
        error = self._eps * self._size**2
        suspect = active & (self._size > self._tenfold) & (is_stuck | (error > 10 * self._eps**0.5))
        is_endless = suspect & ((error > 1) | self._falls_outwards(step.iterate)) if suspect.any() else suspect
        if self._free_sizes and (active & is_stuck).any():
            is_endless = is_endless | active & is_stuck & self._has_run_off(step.iterate)
        return is_endless

    def _has_run_off(self, current: Iterate) -> Array:
        """Return where a free tensor has outgrown all digits of its first size, and doubling it lowers the cost."""
        position, values = current.position, list(current.position.X)
        for index, first_size in self._free_sizes.items():
            has_grown = position.factors[index].sizes[0] * self._eps**2 > first_size
            values[index] = values[index] * spread(1 + has_grown, values[index])
        here, beyond, scale = read([current.cost, self._objective(position.with_values(values)).cost, current.scale])
        return beyond < here - noise_in_cost(current, scale)

    def _falls_outwards(self, current: Iterate) -> Array:
        """Whether the cost falls with no sign of levelling off, along the curve from the start through X and beyond."""
        direction = current.position.split(self._start)
        path, t = current.position.path(direction), current.position.step_of_length(direction, 0.5)
        one, other = path(t, None), path(-t, None)
        here, *ends = read([current.cost, self._objective(one.position).cost, self._objective(other.position).cost])
        before, beyond = np.where(read([other.size - one.size])[0] > 0, ends, ends[::-1])
        return (beyond < here) & (here - beyond >= _CLEARLY_LESS * (before - here))
