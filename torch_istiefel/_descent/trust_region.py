"""A trust region with truncated conjugate gradients."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .host import Array, read
from .iterate import Iterate, Objective
from .line_search import LineSearch, Step
from .method import Method
from .newton import hessian_at, truncated_cg
from .scales import Scales, Secant

_LOOSEST = 0.01  # The squared residual of an inner solve falls at least to this share.
_POOR, _GOOD = 0.25, 0.75  # Shares of the predicted decrease at which the radius shrinks and grows.


class Memory(NamedTuple):
    scales: Scales
    radius: Array
    first_norm: Tensor


class TrustRegion(Method):
    """The radius bounds the step's length relative to X, so it has no units.

    A poor step is not thrown away: the shared line search backtracks along it (Nocedal and Yuan, 1998).
    """

    needs_hessian = True

    def __init__(self, *, radius: float = 0.25, max_inner: int = 500) -> None:
        if not (radius > 0 and max_inner >= 1):
            raise ValueError(f"Need radius > 0 and max_inner ≥ 1, not {radius} and {max_inner}.")
        self.radius, self.max_inner = radius, max_inner
        self.memory: Memory | None = None

    @np.errstate(all="ignore")
    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        scales, radius, first_norm = self.memory or Memory(Scales.first(current), self.radius, current.gradient_norm)
        # The residual must fall by √progress, which makes the convergence superlinear.
        share = (current.gradient_norm / first_norm).clamp(max=_LOOSEST)
        hessian, b = hessian_at(current), current.covector.negated()
        direction, predicted, _ = truncated_cg(current, hessian, b, scales, radius, share, active, self.max_inner)
        step = LineSearch()(objective, current, direction, torch.ones_like(current.cost), active, longest)

        length = current.position.relative_inner(direction, direction).sqrt()
        t, (length, before, after) = step.step_size, read([length, current.gradient_norm, step.iterate.gradient_norm])
        taken = np.where(t * length > 0, t * length, radius)
        # Where the cost cannot judge a step, the gradient does.
        ratio = np.where(step.in_noise, after < before, (step.cost - step.start_cost) / predicted)
        radius = np.select(
            [t < 1, ratio < _POOR, ratio > _GOOD], [taken, taken / 4, np.fmax(radius, 2 * taken)], radius
        )
        self.memory = Memory(scales.updated(step.iterate, Secant.of(current, direction, step)), radius, first_norm)
        return step
