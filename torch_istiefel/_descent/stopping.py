"""The stopping rules that all methods share, applied to each problem of a batch."""

import numpy as np
import torch

from .._geometry.feasible import column_sizes
from .._linalg.scalars import epsilon
from .convergence import Criterion, point_of
from .host import Array, read
from .iterate import Iterate
from .line_search import Step

_FLATTER = 0.9  # A gradient is progress if it is this share of the smallest so far.
_PATIENCE = 15  # Iterations with no progress that end a run,
_PATIENCE_PER_ITERATION = 1 / 16  # and more in a long one, whose plateaus are longer.
_PLATEAU = 0.15  # What an idle iteration counts for if its step was more than rounding error itself.
_GROWTH = 10  # An X that has grown this much may be running away.


class Stopping:
    """`status` holds one of `REASONS` for each problem, and `norm` the gradient's norm."""

    def __init__(self, start: Iterate, criterion: Criterion) -> None:
        point = point_of(start)
        self._criterion = criterion
        size = start.position.fold(column_sizes(point), torch.amax)
        self.cost, self.norm, scale, self._size = read([start.cost, start.gradient_norm, start.scale, size])
        self._first_norm, self._best_norm, self._best_cost = self.norm, self.norm, self.cost
        self._idle: Array = 0.0
        self._grown = self._size * (np.inf if point.constraint.compact else _GROWTH)
        # Beyond this size, half of the digits of XᵀAX are gone.
        self._largest = np.fmax(self._grown, 3 * epsilon(point.X.dtype) ** -0.25)
        self.status = self._judge(start, np.full(start.cost.shape, "running"), scale, np.False_)

    @property
    def active(self) -> Array:
        return self.status == "running"

    def update(self, step: Step, iteration: int) -> None:
        current, active, self.cost = step.iterate, self.active, step.cost
        self.norm, scale = read([current.gradient_norm, current.scale])
        stalled = active & (self._has_stalled(step, iteration) | ~step.accepted)
        status = self.status
        if stalled.any():
            near_minimum = step.accepted | step.in_noise | (self.norm <= current.eps**0.25 * self._first_norm)
            status = np.where(stalled, np.where(near_minimum, "rounding_floor", "line_search_failed"), status)
        status = self._judge(current, status, scale, stalled)
        self._size = np.where(step.accepted, step.size, self._size)
        if (self._size > self._grown).any():
            # Rounding may end a run before X has reached its limit, with the gradient larger than ever.
            lost = (
                (status != "running") & (status != "converged") & ~(self.norm < self._first_norm) & np.isfinite(scale)
            )
            status = np.where(self._size > np.where(lost, self._grown, self._largest), "unbounded", status)
        self.status = np.where(active, status, self.status)

    def _has_stalled(self, step: Step, iteration: int) -> Array:
        """Once the cost's changes are noise, only the gradient shows progress."""
        lower, flatter = step.cost < self._best_cost - step.noise, self.norm < _FLATTER * self._best_norm
        self._best_cost = np.where(lower, step.cost, self._best_cost)
        self._best_norm = np.where(flatter, self.norm, self._best_norm)
        weight = np.where(step.promised <= step.iterate.eps**1.25 * step.scale, 1.0, _PLATEAU)
        self._idle = (self._idle + weight * step.in_noise) * ~(lower | flatter)
        return self._idle > _PATIENCE + _PATIENCE_PER_ITERATION * iteration

    def _judge(self, current: Iterate, status: Array, scale: Array, stalled: Array) -> Array:
        status = np.where(self._criterion(current, self.norm, stalled), "converged", status)
        return np.where(scale + self.norm < np.inf, status, "not_finite")

    def stop(self, reason: str) -> None:
        self.status = np.where(self.active, reason, self.status)
