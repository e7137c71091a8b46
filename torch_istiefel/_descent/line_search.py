"""One step of a descent: the line search, and what every method offers."""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.vector import Vector
from .iterate import Array, Iterate, Objective, to_device, to_host
from .positions import INFEASIBLE, REPAIR_DUE

# The one line search: backtracking against a reference cost, as in lines 7 and 8 of Algorithm 1.
#
# Each trial reads the device once. In a batch, a problem that is done keeps its step size, so the last
# trial holds every problem's result.

_NOISE_EXPONENT = 2 / 3  # Cancellation inside a cost may take a third of its digits.
_CLEAR_OF_NOISE = 100  # A decrease must be this many times the noise to be measured.
_MIN_TRIALS = 8  # A search never gives up sooner.
_ROUNDING = 16  # A change of the cost below this many units in the last place means nothing.
_WOLFE = 0.9  # The share of the slope that may be left at the end of a step.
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
    extra_scalars: Array  # See `Objective.extra_scalars`.


def noise_in_cost(current: Iterate, scale: Array) -> Array:
    """A generous bound on the cost's rounding error, from its `Iterate.scale`."""
    return current.eps**_NOISE_EXPONENT * scale


@dataclass(frozen=True)
class LineSearch:
    """Accepts t once f(R(tZ)) ≤ c + β·t·slope: the Armijo condition if the reference c is the cost itself.

    Attributes:
        delta: shrinks a rejected t; None interpolates instead.
        curvature: refine an accepted t until the slope has fallen to this fraction, a few times at most.
        weak_wolfe: lengthen a step at whose end the slope has hardly changed. That lets L-BFGS follow a kink (Lewis
            and Overton, 2013). And where the decrease is too small to measure, let the slope tell if a step
            overshoots (Hager and Zhang, 2005).
    """

    beta: float = 1e-4
    delta: float | None = None
    curvature: float | None = None
    weak_wolfe: bool = False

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
        limit = first
        if longest is not None:
            first = torch.fmin(first, limit := start.position.step_of_length(direction, longest))
        if not active.all():
            first = torch.where(to_device(active, first, torch.bool), first, 0.0)
        path, start_slope = start.position.path(direction), start.slope(direction)
        rounding = start.scale if start.rounding is None else start.rounding
        read_once = [first, limit, start_slope, start.cost, start.scale, rounding]
        device_t, repair, refinable = first, start.drifted & active, active

        for trials in count(1):
            position, device_drift, device_size = path(
                device_t, to_device(repair, first, torch.bool) if repair.any() else None
            )
            trial = objective(position)
            end_slope = trial.slope(direction) if self.curvature or self.weak_wolfe else trial.cost
            values = to_host(
                [*read_once, trial.cost, end_slope, device_drift, device_size, *objective.extra_scalars(trial)]
            )
            if trials == 1:
                t, max_t, slope, start_cost, scale, rounding = values[:6]
                values, read_once = values[6:], []
                first_t, promised = t, -t * slope
                noise = noise_in_cost(start, scale) + (0 if start.rounding is None else rounding)
                in_noise = promised <= _CLEAR_OF_NOISE * noise
                ceiling = np.fmax(reference, start_cost) + in_noise * noise
                active = active & (promised > 0) & (scale < np.inf)
                bracket = _Bracket(max_t)
            cost, slope_there, drift, size = values[:4]

            feasible, steepness = drift <= INFEASIBLE, slope_there / slope
            satisfies_armijo = (cost <= ceiling + self.beta * t * slope) & (cost > -np.inf)
            accepted = active & feasible & satisfies_armijo
            if self.weak_wolfe:
                overshoots = in_noise & (cost > start_cost - noise) & (steepness < -_WOLFE)
                accepted &= ~overshoots | (trials > _REFINEMENTS)  # A kink must be crossed to be learnt.
                refinable = accepted & (steepness > _WOLFE) & (t < max_t) & (trials < _MIN_TRIALS)
            else:
                is_steep = abs(steepness) > (self.curvature or np.inf)
                refinable = refinable & accepted & is_steep & (trials <= _REFINEMENTS)
            pending = active & ~accepted | refinable
            if not pending.any() and (np.ndim(t) == 0 or not (t * ~accepted).any()):
                break

            # A trial that only rounding has pushed off the manifold is taken again, with repair.
            retry = active & ~feasible & (drift < np.inf) & ~repair
            repair = repair | retry
            if trials >= _MIN_TRIALS:
                measurable = (-t * slope > _ROUNDING * start.eps * scale) & (t > first_t * start.eps**2)
                active = active & (accepted | measurable)
                if not active.any():
                    break
            shorter = t * self._shrinkage(cost - start_cost, t * slope, feasible)
            if self.weak_wolfe:
                next_t = bracket.narrowed(t, refinable, ~accepted & ~retry, shorter, is_last=trials >= _MIN_TRIALS)
            else:  # A secant step on the slope.
                next_t = np.where(refinable, t / np.clip(1 - steepness, 0.1, 10), shorter)
            t, repair = np.where(active, np.where(pending & ~retry, next_t, t), 0.0), repair & active
            device_t = to_device(t, first)

        if accepted.any():
            trial.drifted = accepted & (drift > REPAIR_DUE)
        else:
            trial, device_t = start, torch.zeros_like(first)
        t, cost = np.where(accepted, t, 0.0), np.where(accepted, cost, start_cost)
        return Step(trial, device_t, t, accepted, start_cost, cost, scale, noise, promised, in_noise, size, values[4:])

    def _shrinkage(self, change: Array, linear: Array, feasible: Array) -> Array:
        """`delta`, or the minimiser of the interpolating parabola, safeguarded as usual to [0.1, 0.5]."""
        if self.delta is not None:
            return self.delta
        return np.where(feasible, np.fmin(np.fmax(0.5 * linear / (linear - change), 0.1), 0.5), 0.3)


class _Bracket:
    """The step sizes between one that was too short and one that was too long."""

    def __init__(self, max_t: Array) -> None:
        self._max_t = max_t
        self._low: Array = 0.0
        self._high: Array = np.inf

    def narrowed(self, t: Array, too_short: Array, too_long: Array, shorter: Array, is_last: bool) -> Array:
        """The next step size. In the end that is the longest one which was accepted, and if that fails, `shorter`."""
        low: Array = np.where(too_short, t, self._low)
        self._high = np.where(too_long, t, self._high)
        self._low = low * (not is_last)
        between = np.fmin((low + self._high) / 2, np.fmin(3 * low, self._max_t))
        return np.where(low > 0, low if is_last else between, shorter)


# What every method offers.


class Method:
    """A step changes what the method remembers only once its search has ended, so it may be interrupted."""

    needs_hessian = False

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        """One iteration of the `active` problems, no longer than `longest` relative to X."""
        raise NotImplementedError
