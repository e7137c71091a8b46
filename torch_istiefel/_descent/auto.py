"""This module is the default method of `minimize`: L-BFGS with a long history, and the trust region where that is slow.

`Auto` chooses between the two. Its L-BFGS is `SafeguardedLBFGS`, which switches to the *ambient view* once X is far out
on a hyperboloid. There the parts Ω and L are far from orthogonal, and the same parts mean quite another direction one
step further, so remembered steps mislead. As plain n×k matrices they keep their meaning, at the price of two Lyapunov
equations per step.
"""

from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from .._geometry.feasible import column_sizes
from .._geometry.metrics import TractableMetric
from .._linalg.products import dot
from .._linalg.vector import Vector
from .iterate import NUDGE, Array, Iterate, Objective, random_direction, to_device, to_host
from .lbfgs import Memory
from .line_search import LineSearch, Method, Step, noise_in_cost
from .objective import FunctionObjective
from .positions import Derivative, ManifoldPosition, Position
from .scales import Secant
from .trust_region import TrustRegion, with_hessian

_MEMORY_BYTES = 2**25  # A history that outgrows the CPU's cache costs more time than it saves.
_MIN_HISTORY, _MAX_HISTORY = 10, 100  # In secant pairs.
# Each pair is (iterations, factor): L-BFGS is slow if a window of that many iterations does not cut the gradient by
# that factor. Where X is small, a Hessian product takes a quarter of an iteration's time, so it pays to switch earlier.
# A short window mistakes a passing plateau for slowness, which does harm unless the cost is quadratic in X, and so
# suits the trust region's model.
_WINDOW, _SMALL_WINDOW, _QUADRATIC_WINDOW = (100, 10), (25, 2), (10, 2)
_WARM_UP = 5  # The iterations that do not count, for a small X and a quadratic cost. Otherwise it is a whole window.
_FAR_OUT = 2  # The size of X's columns, in the units of A, from which the ambient view pays.


class Auto(Method):
    """This method runs L-BFGS, and switches to the trust region while L-BFGS is slow.

    It switches only if autograd supplies a correct Hessian. The trust region pays only where the cost is nearly
    quadratic, so L-BFGS takes over again once a step has to be shortened, unless the cost is known to be quadratic. It
    also takes over once a step raises the gradient where the cost's change is lost in rounding.
    `objective.second_order` is true while the trust region runs. All problems of a batch switch together.
    """

    def __init__(self) -> None:
        self._lbfgs = SafeguardedLBFGS()
        self._trust_region: TrustRegion | None = TrustRegion()  # None once the cost has shown that it has no Hessian.
        self._window = _WINDOW
        self._misfit: Tensor | None = (
            None  # For a small X, that of the first step, until the warm-up ends and reads it.
        )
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
            if self._window == _WINDOW and _history_size(current) == _MAX_HISTORY:  # The first step of a small X.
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
        if self._iterations <= (window if self._misfit is None else _WARM_UP) or not is_full.any():
            return False
        misfit, self._misfit = self._misfit, None
        if misfit is not None and (active & ~(to_host([misfit])[0] <= 1)).any():
            self._window = _SMALL_WINDOW
            return False
        self._iterations, before, self._first_norm = 1, self._first_norm, current.norm_on_host
        return before is not None and bool((is_full & (factor * self._first_norm > before)).any())


class SafeguardedLBFGS(Method):
    """This is L-BFGS for costs that are far from quadratic, or have kinks. No step is longer than X.

    Unlike `LBFGS`, it adds a random part to its first step, searches by the weak Wolfe condition, limits how fast its
    scales shrink, and starts afresh in the ambient view once X is far out.
    """

    def __init__(self) -> None:
        self.memory: Memory | None = None
        self.step_size: Array = 1.0
        self._is_ambient = False

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        start, one = self._view(current), torch.ones_like(current.cost)
        memory = self.memory = self.memory or Memory.empty(start, _history_size(start))
        proposal = memory.direction(start)
        if not (memory.pairs or self._is_ambient):
            # Add a random part: gradients keep any symmetry of the start and the cost, and may lead to a saddle.
            nudge = random_direction(current)
            proposal = proposal.plus(NUDGE * one.copysign(-current.slope(nudge)), nudge)
        direction = in_parts(current, start, proposal) if self._is_ambient else proposal
        # Near a kink every step must be shortened, so the search begins near the last one.
        first = to_device(np.clip(1.5 * self.step_size, 0.1, 1), one) * one
        step = LineSearch(weak_wolfe=True)(objective, current, direction, first, active, longest=1.0)
        self.step_size = step.step_size
        end, before = self._view(step.iterate), memory.scales.values
        memory.learn(end, Secant.between(proposal.scaled(step.t), start.covector, end))
        if memory.pairs > 1:  # A step across a kink shows a huge curvature, which the directions along it do not have.
            memory.scales.values.clamp_(min=before / 2)
        if not self._is_ambient and (is_far_out(step) | ~active).all():
            self.memory, self._is_ambient = None, True
        return step

    def _view(self, at: Iterate) -> Iterate:
        """Return the iterate in the representation that the memory uses."""
        return ambient(at) if self._is_ambient else at


def _misfit_of_quadratic(start: Iterate, step: Step) -> Tensor:
    """Return the trapezoidal rule's error over a step, in units of rounding. It is exact for a quadratic cost."""
    end = step.iterate
    twice_change = start.position.inner(start.euclidean.plus(1.0, end.euclidean), end.position.X - start.position.X)
    return (end.cost - start.cost - twice_change / 2).abs() / noise_in_cost(start, start.scale)


def _history_size(current: Iterate) -> int:
    """Return how many secant pairs fit in `_MEMORY_BYTES`, clamped to the allowed range."""
    # A pair (s, y), with its row of `Memory.T`.
    pair_bytes = 2 * sum(X.nbytes for X in current.position.X) + _MAX_HISTORY * current.cost.nbytes
    return min(max(_MEMORY_BYTES // max(pair_bytes, 1), _MIN_HISTORY), _MAX_HISTORY)


# The ambient view, for L-BFGS far out on a hyperboloid.


class AmbientPosition(Position):
    """This is a point of the manifold whose directions and covectors are n×k matrices, in the Euclidean metric.

    It has only what L-BFGS needs to propose a direction. The line search runs on the original position: see `in_parts`.
    """

    part_count = 1

    def __init__(self, position: ManifoldPosition) -> None:
        self.X, self.batch_ndim, self._point = position.X, position.batch_ndim, position.point

    def derivative(self, G: Vector) -> Derivative:
        return Derivative(G, self.tangent(G), [None])

    def precondition(self, covector: Vector) -> Vector:
        return covector

    def tangent(self, vector: Vector) -> Vector:
        return Vector(*[Y - TractableMetric().project_normal(self._point, Y) for Y in vector])

    def part_sizes(self) -> list[Tensor]:
        return [dot(X, X, self.batch_ndim) for X in self.X]


def is_far_out(step: Step) -> Array:
    """Return for each problem whether a step has ended where X is large enough for the ambient view to pay."""
    factors = list(filter(_wants_ambient_view, step.iterate.position.factors))
    if not factors or not (step.size > _FAR_OUT).any():
        return np.False_
    typical = [f.per_problem(column_sizes(f.point).square().mean((-2, -1)).sqrt(), torch.amax) for f in factors]
    return to_host(typical).max(0) > _FAR_OUT


def _wants_ambient_view(position: Position) -> TypeGuard[ManifoldPosition]:
    """Return whether a position is a point that can grow without limit, in the plain canonical metric.

    Another metric, or a preconditioner, is the user's choice and is never set aside.
    """
    return (
        isinstance(position, ManifoldPosition)
        and position.geometry.is_canonical
        and not position.geometry.follow_metric
        and not position.point.constraint.compact
    )


def ambient(current: Iterate) -> Iterate:
    """Return the ambient view of an iterate: the same cost and gradient, at an `AmbientPosition` where one applies."""
    factors = [AmbientPosition(f) if _wants_ambient_view(f) else f for f in current.position.factors]
    return Iterate(current.position.of_factors(factors), current.cost, lambda: current.euclidean, current.eps)


def in_parts(current: Iterate, view: Iterate, direction: Vector) -> Vector:
    """Convert a direction at the `ambient` view of an iterate into one at the iterate itself."""
    pairs = zip(current.position.factors, view.position.by_factor(direction), strict=True)
    return Vector(*[part for f, (viewed, vector) in pairs for part in (vector if f is viewed else f.split(vector))])
