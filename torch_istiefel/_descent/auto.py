"""The default method of `minimize`: L-BFGS with a long history, and the trust region where that is slow.

`Auto` chooses between the two. Its L-BFGS is `SafeguardedLBFGS`, which switches to the geometry of training once X is
far out on a hyperboloid. There the same parts [Ω, L] mean quite another direction one step further, so remembered steps
mislead, and Cayley's curve bends outward. Plain n×k matrices and the nearest point have neither fault.
"""

from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._geometry.feasible import column_sizes
from .iterate import NUDGE, Array, Iterate, Objective, random_direction, some, to_device, to_host
from .lbfgs import Memory
from .line_search import LineSearch, Method, Step, noise_in_cost
from .objective import FunctionObjective
from .positions import ExactTrainingPosition, ManifoldPosition, Position
from .scales import Secant
from .trust_region import TrustRegion, with_hessian

_MEMORY_BYTES = 2**22  # A history that outgrows the CPU's cache costs more time than it saves.
_SMALL_BYTES = 2**25 // 100  # An X is small if one secant pair takes at most this.
_MIN_HISTORY, _MAX_HISTORY = 10, 100  # In secant pairs.
# Each pair is (iterations, factor): L-BFGS is slow if a window of that many iterations does not cut the gradient by
# that factor. Where X is small, a Hessian product takes a quarter of an iteration's time, so it pays to switch earlier.
# A short window mistakes a passing plateau for slowness, which does harm unless the cost is quadratic in X, and so
# suits the trust region's model.
_WINDOW, _SMALL_WINDOW, _QUADRATIC_WINDOW = (100, 10), (25, 2), (10, 2)
_WARM_UP = 5  # The iterations that do not count, for a small X and a quadratic cost. Otherwise it is a whole window.
_FAR_OUT = 2  # The size of X's columns, in the units of A, from which training's geometry pays.


class Auto(Method):
    """L-BFGS that switches to the trust region while it is slow.

    It switches only if autograd supplies a correct Hessian. The trust region pays only where the cost is nearly
    quadratic, so L-BFGS takes over again once a step has to be shortened, unless the cost is known to be quadratic. It
    also takes over once a step raises the gradient where the cost's change is lost in rounding.
    `objective.second_order` is true while the trust region runs. All problems of a batch switch together.
    """

    def __init__(self, *, history_size: int | None = None) -> None:
        self._lbfgs = SafeguardedLBFGS(history_size)
        self._trust_region: TrustRegion | None = TrustRegion()  # None once the cost has shown that it has no Hessian.
        self._window = _WINDOW
        # For a small X, the misfit of the first step, until the warm-up ends and reads it.
        self._misfit: Tensor | None = None
        self._iterations = 0  # Counted from the start of the current window.
        self._first_norm: Array = None  # The gradient's norm at the start of the current window.

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        assert isinstance(objective, FunctionObjective)
        if self._trust_region and not objective.second_order and self._is_slow(current, active):
            if (reevaluated := with_hessian(objective, current)) is None:
                self._trust_region = None
            current = reevaluated or current
        if not (self._trust_region and objective.second_order):
            step = self._lbfgs.step(objective, current, active)
            if self._window == _WINDOW and _pair_bytes(current) <= _SMALL_BYTES:  # The first step of a small X.
                self._window, self._misfit = _QUADRATIC_WINDOW, _misfit_of_quadratic(current, step)
            return step
        step = self._trust_region.step(objective, current, active)
        before, after = to_host([current.gradient_norm, step.iterate.gradient_norm])
        is_mispredicted = (step.step_size < 1) & (self._window != _QUADRATIC_WINDOW)
        if (is_mispredicted | step.in_noise & (after > before) | ~active).all():
            objective.second_order, self._first_norm = False, after
        return step

    def _is_slow(self, current: Iterate, active: Array) -> bool:
        """Count an iteration, and return whether it ends a window in which some problem's gradient fell too little.

        A window ends only after a step that the line search did not shorten. The first iterations do not count, since
        a bad start makes them look fast. For a small X, their end also decides whether the cost is quadratic.
        """
        self._iterations += 1
        window, factor = self._window
        is_full = active & (self._lbfgs.step_size >= 1)
        if self._iterations <= (window if self._misfit is None else _WARM_UP) or not some(is_full):
            return False
        misfit, self._misfit = self._misfit, None
        if misfit is not None and (active & ~(to_host([misfit])[0] <= 1)).any():
            self._window = _SMALL_WINDOW
            return False
        self._iterations, before, self._first_norm = 1, self._first_norm, current.on_host[0]
        return before is not None and bool((is_full & (factor * self._first_norm > before)).any())


class SafeguardedLBFGS(Method):
    """L-BFGS for costs that are far from quadratic, or have kinks. No step is longer than X.

    Unlike `LBFGS`, it adds a random part to its first step, searches by the weak Wolfe condition, limits how fast its
    scales shrink, and starts afresh in the geometry of training once X is far out.
    """

    def __init__(self, history_size: int | None) -> None:
        if history_size is not None and history_size < 1:
            raise ValueError(f"history_size must be at least 1, not {history_size}.")
        self._history_size = history_size
        self.memory: Memory | None = None
        self.step_size: Array = 1.0
        self._far: tuple[Iterate, Iterate] | None = None  # Once far out: the last iterate, in both geometries.

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        start, one = current, torch.ones_like(current.cost)
        if self._far is not None:
            start = self._far[1] if current is self._far[0] else _viewed(current, ExactTrainingPosition)
        memory = self.memory = self.memory or Memory.empty(start, self._history_size or _history_size(start))
        direction = memory.direction(start)
        if not memory.pairs and self._far is None:
            # Add a random part: gradients keep any symmetry of the start and the cost, and may lead to a saddle.
            nudge = random_direction(current)
            direction = direction.plus(NUDGE * one.copysign(-current.slope(nudge)), nudge)
        # Near a kink every step must be shortened, so the search begins near the last one.
        first = to_device(np.fmin(np.fmax(1.5 * self.step_size, 0.1), 1), one).expand_as(one)
        step = LineSearch(weak_wolfe=True)(objective, start, direction, first, active, longest=1.0)
        self.step_size, end, before = step.step_size, step.iterate, memory.scales.values
        memory.learn(end, Secant.of(start, direction, step))
        if memory.pairs > 1:  # A step across a kink shows a huge curvature, which the directions along it do not have.
            memory.scales.values.clamp_(min=before / 2)
        if self._far is not None:
            self._far = _viewed(end, ManifoldPosition), end
            return step._replace(iterate=self._far[0])
        if not some(active & ~_is_far_out(step)):
            self.memory, self._far = None, (end, _viewed(end, ExactTrainingPosition))
        return step


def _misfit_of_quadratic(start: Iterate, step: Step) -> Tensor:
    """Return the trapezoidal rule's error over a step, in units of rounding. It is exact for a quadratic cost."""
    end = step.iterate
    twice_change = start.position.inner(start.euclidean.plus(1.0, end.euclidean), end.position.X - start.position.X)
    return (end.cost - start.cost - twice_change / 2).abs() / noise_in_cost(start, start.scale)


def _pair_bytes(current: Iterate) -> int:
    """Return the memory of a secant pair (s, y), with its row of `Memory.T`."""
    return 2 * sum(X.nbytes for X in current.position.X) + _MAX_HISTORY * current.cost.nbytes


def _history_size(current: Iterate) -> int:
    """Return how many secant pairs fit in `_MEMORY_BYTES`, clamped to the allowed range."""
    return min(max(_MEMORY_BYTES // max(_pair_bytes(current), 1), _MIN_HISTORY), _MAX_HISTORY)


def _is_far_out(step: Step) -> Array:
    """Return for each problem whether a step has ended where X is large enough for training's geometry to pay."""
    factors = list(filter(_may_switch, step.iterate.position.factors))
    if not factors or not some(step.size > _FAR_OUT):
        return np.False_
    typical = [f.per_problem(column_sizes(f.point).square().mean((-2, -1)).sqrt(), torch.amax) for f in factors]
    return to_host(typical).max(0) > _FAR_OUT


def _may_switch(position: Position) -> TypeGuard[ManifoldPosition]:
    """Return whether a position is a point that can grow without limit, in the plain canonical metric.

    Another metric, a preconditioner or `follow_metric=True` is the user's choice, and is never set aside.
    """
    if not isinstance(position, ManifoldPosition) or position.point.constraint.compact:
        return False
    return position.geometry.is_canonical and not (position.geometry.follow_metric or position.preconditioner)


def _viewed(current: Iterate, kind: type[ManifoldPosition]) -> Iterate:
    """Return the iterate with each position that `_may_switch` replaced by one of this kind."""
    factors = [kind(f.geometry, f.point, f.batch_ndim) if _may_switch(f) else f for f in current.position.factors]
    return current.at(current.position.of_factors(factors))
