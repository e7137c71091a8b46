"""Nonlinear conjugate gradients, which is `method="cg"`."""

import torch
from torch import Tensor

from .iterate import Array, Iterate, Objective, positive_or
from .line_search import LineSearch, Method, Step
from .scales import Scales, Secant

_KEPT_DESCENT = 0.1  # The share of the steepest slope that a direction must keep, or else it restarts.
_SEARCH = LineSearch(curvature=0.2)  # Conjugacy needs a nearly exact search.


class ConjugateGradients(Method):
    """Steps along −H₀g + βs, with Hestenes and Stiefel's β = ⟨H₀g, y⟩/⟨s, y⟩.

    Here g is the covector, H₀ is given by `Scales`, and (s, y) is the last `Secant`. This β keeps the directions
    conjugate while the scales change. The method restarts, with β = 0, where β or the curvature ⟨s, y⟩ is not positive,
    or the direction would hardly descend.
    """

    _scales: Scales | None = None
    _secant: Secant | None = None

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        position = current.position
        scales = self._scales or Scales.first(current)
        steepest = scales.apply(current, current.covector).negated()
        if self._secant is None:
            direction, t = position.tangent(steepest), torch.ones_like(current.cost)
        else:
            s, y, _, curvature = self._secant
            beta = positive_or(-position.inner(steepest, y) / curvature, 0.0)
            descends = (curvature > 0) & (beta * current.slope(s) < (_KEPT_DESCENT - 1) * current.slope(steepest))
            direction = position.tangent(steepest.plus(torch.where(descends, beta, 0.0), s))
            # Expect as much decrease as the last step gave, within a factor of ten of the scales' own guess.
            t = positive_or(-curvature / current.slope(direction), 1.0).clamp(0.1, 10)
        step = _SEARCH(objective, current, direction, t, active, longest)
        self._secant = Secant.of(current, direction, step)
        self._scales = scales.updated(step.iterate, self._secant)
        return step
