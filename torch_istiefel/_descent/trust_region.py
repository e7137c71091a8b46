"""A trust region with truncated conjugate gradients."""

import numpy as np
import torch
from torch import Tensor

from .host import Array, read
from .iterate import NEGLIGIBLE, Iterate, Objective
from .line_search import LineSearch, Step
from .method import Method
from .newton import hessian_at, truncated_cg
from .scales import Scales, Secant

_LOOSEST = 0.01  # The squared residual of an inner solve falls at least to this share.
_POOR, _GOOD = 0.25, 0.75  # Shares of the predicted decrease at which the radius shrinks and grows.


class TrustRegion(Method):
    """The radius bounds the step's length relative to X, so it has no units.

    A poor step is not thrown away: the shared line search backtracks along it (Nocedal and Yuan, 1998).
    """

    needs_hessian = True

    def __init__(self, *, radius: float = 0.25, max_inner: int = 500) -> None:
        if not (radius > 0 and max_inner >= 1):
            raise ValueError(f"Need radius > 0 and max_inner ≥ 1, not {radius} and {max_inner}.")
        self.radius: Array = radius
        self.max_inner = max_inner
        self._scales: Scales | None = None

    @np.errstate(all="ignore")
    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        if self._scales is None:
            self._scales, self._first_norm = Scales.first(current), current.gradient_norm
        scales, radius = self._scales, self.radius
        # The residual must fall by √progress, which makes the convergence superlinear.
        # Below rounding level it would only chase noise along the directions in which the cost is flat.
        noise = current.eps**NEGLIGIBLE * current.scale / current.position.dual_length(current.covector)
        share = torch.fmax(current.gradient_norm / self._first_norm, noise.square()).clamp(max=_LOOSEST)
        hessian, b = hessian_at(current), current.covector.negated()
        direction, predicted, _ = truncated_cg(current, hessian, b, scales, radius, share, active, self.max_inner)
        step = LineSearch()(objective, current, direction, torch.ones_like(current.cost), active, longest)

        length = current.position.relative_inner(direction, direction).sqrt()
        t, (length, end_slope) = step.step_size, read([length, step.iterate.slope(direction)])
        taken = np.where(t * length > 0, t * length, radius)
        # Where the change of the cost is lost in rounding, the trapezoidal rule gives it from the slopes.
        change = np.where(step.in_noise, t * (end_slope - step.promised) / 2, step.cost - step.start_cost)
        ratio = change / predicted
        self.radius = np.select(
            [t < 1, ratio < _POOR, ratio > _GOOD], [taken, taken / 4, np.fmax(radius, 2 * taken)], radius
        )
        self._scales = scales.updated(step.iterate, Secant.of(current, direction, step))
        return step
