"""The line search that all methods share, its result `Step`, and the base class `Method`.

The search backtracks against a reference cost, as in lines 7 and 8 of the paper's Algorithm 1. A *trial* evaluates the
cost at one step size, and takes one sync. In a batch, a problem that is done keeps its step size while the others go
on, so the last trial holds every problem's result.
"""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.vector import Vector
from .iterate import Array, Iterate, Objective, some, to_device, to_host, where
from .positions import INFEASIBLE, REPAIR_DUE

_NOISE_EXPONENT = 2 / 3  # Cancellation inside a cost may take a third of its digits.
_CLEAR_OF_NOISE = 100  # A decrease must be this many times the noise to be measured.
_MIN_TRIALS = 8  # A search never gives up after fewer trials.
_ROUNDING = 16  # A change of the cost below this many units in the last place means nothing.
_WOLFE = 0.9  # The share of the slope that may be left at the end of a step.
_REFINEMENTS = 3  # The trials in which `curvature` may refine a step, or `weak_wolfe` reject one that overshoots.


class Step(NamedTuple):
    """The outcome of a line search, for each problem. All but the first two fields are on the host."""

    iterate: Iterate  # Where the step ends: the start, if nothing was accepted.
    t: Tensor  # The step size, which is zero where no step was taken.
    step_size: Array  # `t` on the host.
    accepted: Array  # Whether a step was taken.
    start_cost: Array
    cost: Array  # The cost where the step ends.
    scale: Array  # `Iterate.scale` at the start.
    noise: Array  # A generous bound on the cost's rounding error.
    predicted_decrease: Array  # The decrease that the slope predicted for the first trial.
    in_noise: Array  # Whether that decrease was too small to measure.
    size: Array  # `Trial.size` of the last trial.
    extra_scalars: Array  # `Objective.extra_scalars` of the last trial, one row for each.


def noise_in_cost(current: Iterate, scale: Array) -> Array:
    """Return a generous bound on the cost's rounding error, given the iterate's `scale`."""
    return current.eps**_NOISE_EXPONENT * scale


@dataclass(frozen=True)
class LineSearch:
    """A search for a step size t with f(R(tZ)) ≤ c + β·t·slope, along the retraction R of a direction Z.

    If the reference cost c is the cost at the start, that is the Armijo condition. Where the predicted decrease is too
    small to measure, c is raised by the cost's rounding error. The search keeps no state: see `Method` for an example
    of its use.

    Attributes:
        beta: β, the share of the predicted decrease that a step must achieve.
        delta: the factor that shrinks a rejected t. With None, a parabola is interpolated instead.
        curvature: if given, refine an accepted t until the slope has fallen to this fraction, a few times at most.
        weak_wolfe: lengthen a step at whose end the slope has hardly changed. That lets L-BFGS follow a kink (Lewis and
            Overton, 2013). And where the decrease is too small to measure, detect from the slope whether a step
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
        """Search from `start` along `direction`, and return the step that each problem takes.

        A problem takes none if its direction does not descend, or if t has shrunk until no decrease could be measured.

        Args:
            first: the step size of the first trial.
            active: a mask of the problems that may move.
            longest: a limit on the length of the first trial, relative to X. `weak_wolfe` lengthens a step up to this
                limit, or without one up to `first`.
            reference: the reference cost c. The cost at the start replaces it where that is higher.
        """
        limit = first
        if longest is not None:
            first = torch.fmin(first, limit := start.position.step_of_length(direction, longest))
        if some(~active):
            first = torch.where(to_device(active, first, torch.bool), first, 0.0)
        path, start_slope = start.position.path(direction), start.slope(direction)
        rounding = start.scale if start.rounding is None else start.rounding
        # These do not depend on t, and are read in the first trial's sync.
        read_once = [first, limit, start_slope, start.cost, start.scale, rounding]
        device_t, repair, refinable = first, start.drifted & active, active

        for trials in count(1):
            position, device_drift, device_size = path(
                device_t, to_device(repair, first, torch.bool) if some(repair) else None
            )
            trial = objective(position)
            end_slope = trial.slope(direction) if self.curvature or self.weak_wolfe else trial.cost
            values = to_host(
                [*read_once, trial.cost, end_slope, device_drift, device_size, *objective.extra_scalars(trial)]
            )
            if trials == 1:
                t, max_t, slope, start_cost, scale, rounding = values[:6]
                values, read_once = values[6:], []
                first_t, predicted_decrease = t, -t * slope
                noise = noise_in_cost(start, scale) + (0 if start.rounding is None else rounding)
                in_noise = predicted_decrease <= _CLEAR_OF_NOISE * noise
                ceiling = np.fmax(reference, start_cost) + in_noise * noise
                active = active & (predicted_decrease > 0) & (scale < np.inf)
                bracket = _Bracket(max_t)
            cost, slope_there, drift, size = values[:4]

            # `steepness` is the share of the slope that is left. It is meaningful only if `end_slope` is a slope.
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
            # A problem of a batch that takes no step must be back at t = 0 in the last trial.
            if not some(pending) and (t.ndim == 0 or not (t * ~accepted).any()):
                break

            # A finite drift may be only rounding, so such a trial is repeated at the same t, with a repair.
            retry = active & ~feasible & (drift < np.inf) & ~repair
            repair = repair | retry
            if trials >= _MIN_TRIALS:
                measurable = (-t * slope > _ROUNDING * start.eps * scale) & (t > first_t * start.eps**2)
                active = active & (accepted | measurable)
                if not some(active):
                    break
            shorter = t * self._shrinkage(cost - start_cost, t * slope, feasible)
            if self.weak_wolfe:
                next_t = bracket.narrowed(t, refinable, ~accepted & ~retry, shorter, is_last=trials >= _MIN_TRIALS)
            else:  # A secant step on the slope.
                next_t = where(refinable, t / np.clip(1 - steepness, 0.1, 10), shorter)
            t, repair = where(active, where(pending & ~retry, next_t, t), 0.0), repair & active
            device_t = to_device(t, first)

        if some(accepted):
            trial.drifted = accepted & (drift > REPAIR_DUE)
        else:
            trial, device_t = start, torch.zeros_like(first)
        t, cost = where(accepted, t, 0.0), where(accepted, cost, start_cost)
        return Step(
            trial, device_t, t, accepted, start_cost, cost, scale, noise, predicted_decrease, in_noise, size, values[4:]
        )

    def _shrinkage(self, change: Array, linear: Array, feasible: Array) -> Array:
        """Return the factor for a rejected t, from the cost's actual `change` and the `linear` one of its slope.

        It is `delta` if that is given. Otherwise it leads to the minimiser of the interpolating parabola, safeguarded
        as usual to [0.1, 0.5]. An infeasible trial has no cost to interpolate, and gets a fixed factor.
        """
        if self.delta is not None:
            return self.delta
        return where(feasible, np.fmin(np.fmax(0.5 * linear / (linear - change), 0.1), 0.5), 0.3)


class _Bracket:
    """The weak Wolfe search's interval, between a step that was too short and one that was too long."""

    def __init__(self, max_t: Array) -> None:
        self._max_t = max_t
        self._low: Array = 0.0
        self._high: Array = np.inf

    def narrowed(self, t: Array, too_short: Array, too_long: Array, shorter: Array, is_last: bool) -> Array:
        """Narrow the interval by the trial at `t`, and return the next step size.

        Until a step has been too short, that is `shorter`, the backtracked one. Afterwards it bisects the interval, but
        at most triples the lower end. With `is_last` it returns to the longest step that was acceptable, and if that
        fails, to `shorter`.
        """
        low: Array = where(too_short, t, self._low)
        self._high = where(too_long, t, self._high)
        self._low = low * (not is_last)
        between = np.fmin((low + self._high) / 2, np.fmin(3 * low, self._max_t))
        return where(low > 0, low if is_last else between, shorter)


class Method:
    """The choice of each iteration's direction and first step size. `LineSearch` does the rest.

    Plain gradient descent would be::

        class GradientDescent(Method):
            def step(self, objective, current, active, longest=None):
                direction = current.position.tangent(current.gradient).negated()
                return LineSearch()(objective, current, direction, torch.ones_like(current.cost), active, longest)

    `Descent.run`, or an optimizer's step with a closure, calls `step` once per iteration, and passes the `Step.iterate`
    of one call as the `current` of the next. An instance serves one descent, and keeps what it learns in between. It
    learns from a step only once the search has ended, so a step may be interrupted.

    Attributes:
        needs_hessian: whether the objective must be ready for Hessian products from the start.
    """

    needs_hessian = False

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        """Take one iteration from `current`, for the problems in the mask `active`.

        `longest` limits the step's length relative to X. Only the optimizers pass it, and the methods of `auto.py`
        ignore it.
        """
        raise NotImplementedError
