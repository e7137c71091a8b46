"""The one line search: backtracking against a reference cost, as in lines 7 and 8 of Algorithm 1.

Each trial reads the device once. In a batch, a problem that is done keeps its step size, so the last
trial holds every problem's result.
"""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.vector import Vector
from .host import Array, read, send
from .iterate import Iterate, Objective
from .positions import INFEASIBLE, REPAIR_DUE

_NOISE_EXPONENT = 2 / 3  # Cancellation inside a cost may take a third of its digits.
_CLEAR_OF_NOISE = 100  # A decrease must be this many times the noise to be measured.
_SURE_TRIALS = 8  # A search never gives up sooner.
_ROUNDING = 16  # A change of the cost below this many units in the last place means nothing.
_REFINEMENTS = 3  # Of an accepted step, to flatten the slope.


class Step(NamedTuple):
    """What a search found. All but the first two are on the host."""

    iterate: Iterate  # The start, if nothing was accepted.
    t: Tensor  # Zero where no step was taken.
    step_size: Array  # The same.
    accepted: Array
    start_cost: Array
    cost: Array
    scale: Array  # See `Iterate.scale`; at the start.
    noise: Array  # A generous bound on the cost's rounding error.
    promised: Array  # The decrease that the slope promised for the first trial.
    in_noise: Array  # Where that was too small to measure.
    size: Array  # See `Trial.size`.
    watched: Array  # See `Objective.watch`.


@dataclass(frozen=True)
class LineSearch:
    """Accepts t once f(R(tZ)) ≤ c + β·t·slope: the Armijo condition if the reference c is the cost itself.

    `delta` shrinks a rejected t; None interpolates instead. With `curvature`, an accepted t is
    refined until the slope has fallen to that fraction, a few times at most.
    """

    beta: float = 1e-4
    delta: float | None = None
    curvature: float | None = None

    @np.errstate(all="ignore")
    def __call__(
        self,
        objective: Objective,
        start: Iterate,
        direction: Vector,
        first: Tensor,
        active: Array,
        longest: Tensor | float | None = None,
        reference: Array = -np.inf,
    ) -> Step:
        """Search from the step size `first`, for the `active` problems, up to the relative length `longest`."""
        if longest is not None:
            first = torch.fmin(first, start.position.step_of_length(direction, longest))
        if not active.all():
            first = torch.where(send(active, first, torch.bool), first, 0.0)
        path, start_slope = start.position.path(direction), start.slope(direction)
        known = [first, start_slope, start.cost, start.scale, start.scale if start.rounding is None else start.rounding]
        t_sent, repair, refinable = first, start.drifted & active, active

        for trials in count(1):
            position, drift_sent, size_sent = path(t_sent, send(repair, first, torch.bool) if repair.any() else None)
            trial = objective(position)
            end_slope = trial.cost if self.curvature is None else trial.slope(direction)
            values = read([*known, trial.cost, end_slope, drift_sent, size_sent, *objective.watch(trial)])
            if trials == 1:
                t, slope, start_cost, scale, rounding = values[:5]
                values, known, first_t, promised = values[5:], [], t, -t * slope
                noise = start.eps**_NOISE_EXPONENT * scale + (0 if start.rounding is None else rounding)
                in_noise = promised <= _CLEAR_OF_NOISE * noise
                ceiling = np.fmax(reference, start_cost) + in_noise * noise
                active = active & (promised > 0) & (scale < np.inf)
            cost, slope_there, drift, size = values[:4]

            feasible = drift <= INFEASIBLE
            satisfies_armijo = (cost <= ceiling + self.beta * t * slope) & (cost > -np.inf)
            accepted = active & feasible & satisfies_armijo
            pending = active & ~accepted
            if self.curvature is not None:
                refinable = (
                    refinable & accepted & (abs(slope_there / slope) > self.curvature) & (trials <= _REFINEMENTS)
                )
                pending = pending | refinable
            if not pending.any() and (np.ndim(t) == 0 or not (t * ~accepted).any()):
                break

            # A trial that only rounding has pushed off the manifold is taken again, with repair.
            again = active & ~feasible & (drift < np.inf) & ~repair
            repair = repair | again
            shorter = t * self._shrinkage(cost - start_cost, t * slope, feasible)
            if trials >= _SURE_TRIALS:
                measurable = (-t * slope > _ROUNDING * start.eps * scale) & (t > first_t * start.eps**2)
                active = active & (accepted | measurable)
                if not active.any():
                    break
            t = np.where(accepted | again, t, shorter)
            if self.curvature is not None:  # A secant step on the slope.
                t = np.where(refinable, t / np.clip(1 - slope_there / slope, 0.1, 10), t)
            t, repair = np.where(active, t, 0.0), repair & active
            t_sent = send(t, first)

        if accepted.any():
            trial.drifted = accepted & (drift > REPAIR_DUE)
        else:
            trial, t_sent = start, torch.zeros_like(first)
        t, cost = np.where(accepted, t, 0.0), np.where(accepted, cost, start_cost)
        return Step(trial, t_sent, t, accepted, start_cost, cost, scale, noise, promised, in_noise, size, values[4:])

    def _shrinkage(self, change: Array, linear: Array, feasible: Array) -> Array:
        """`delta`, or the minimiser of the interpolating parabola, safeguarded as usual to [0.1, 0.5]."""
        if self.delta is not None:
            return self.delta
        return np.where(feasible, np.fmin(np.fmax(0.5 * linear / (linear - change), 0.1), 0.5), 0.3)
