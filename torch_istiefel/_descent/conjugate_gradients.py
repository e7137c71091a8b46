"""Nonlinear conjugate gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from .host import Array
from .iterate import Iterate, Objective, positive_or
from .line_search import LineSearch, Step
from .method import Method
from .scales import Scales, Secant

_KEPT_DESCENT = 0.1  # The share of the steepest slope that a direction must keep, or else it restarts.
_SEARCH = LineSearch(curvature=0.2)  # Conjugacy needs a nearly exact search.


class Memory(NamedTuple):
    scales: Scales
    secant: Secant


class ConjugateGradients(Method):
    """Hestenes and Stiefel's rule, which stays conjugate while the scales change, with restarts."""

    memory: Memory | None = None

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        position = current.position
        scales = Scales.first(current) if self.memory is None else self.memory.scales
        steepest = scales.apply(current, current.covector).negated()
        if self.memory is None:
            direction, t = position.tangent(steepest), torch.ones_like(current.cost)
        else:
            s, y, _, curvature = self.memory.secant
            beta = positive_or(-position.inner(steepest, y) / curvature, 0.0)
            descends = (curvature > 0) & (beta * current.slope(s) < (_KEPT_DESCENT - 1) * current.slope(steepest))
            direction = position.tangent(steepest.plus(torch.where(descends, beta, 0.0), s))
            # Expect as much decrease as the last step gave, within a factor of ten of the scales' own guess.
            t = positive_or(-curvature / current.slope(direction), 1.0).clamp(0.1, 10)
        step = _SEARCH(objective, current, direction, t, active, longest)
        secant = Secant.of(current, direction, step)
        self.memory = Memory(scales.updated(step.iterate, secant), secant)
        return step
