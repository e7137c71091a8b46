"""Nonlinear conjugate gradients."""

from typing import Any

import torch
from torch import Tensor

from .._geometry.point import Parts
from .iterate import Iterate, plus, positive_or
from .line_search import LineSearch
from .scales import ScaledMethod


class ConjugateGradients(ScaledMethod):
    """Hestenes and Stiefel's rule, which stays conjugate while the scales change, with restarts."""

    search = LineSearch(curvature=0.2)

    def learn(self, current: Iterate, last: dict[str, Any], trusted: Tensor) -> None:
        self.state["secant"] = self.secant(current, last, trusted)

    def propose(self, current: Iterate, active: Tensor) -> tuple[Parts, Tensor]:
        g = current.covector
        steepest = [part.neg_() for part in self.guess(current, g)]
        if "secant" not in self.state:
            return current.tangent(steepest), torch.ones_like(current.cost)
        s, y, curvature = self.state.pop("secant")
        weight = positive_or(-current.inner(steepest, y) / curvature, 0.0)
        slope, extra = current.inner(g, steepest), weight * current.inner(g, s)
        descends = (curvature > 0) & (extra < -0.9 * slope)
        direction = current.tangent(plus(steepest, torch.where(descends, weight, 0.0), s))
        # Expect as much decrease as the last step gave.
        return direction, positive_or(-curvature / current.inner(g, direction), 1.0).clamp(0.1, 10)
