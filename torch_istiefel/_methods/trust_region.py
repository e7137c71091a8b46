"""A trust region with truncated conjugate gradients (Steihaug and Toint)."""

import math
from typing import Any

import torch
from torch import Tensor

from .._geometry.point import Parts
from .._geometry.products import spread
from .iterate import Iterate, plus, positive_or
from .line_search import Outcome
from .scales import ScaledMethod


class TrustRegion(ScaledMethod):
    """The radius bounds the step's length relative to X, so it has no units.

    A poor step is not thrown away: the shared line search backtracks along it (Nocedal and Yuan, 1998).
    """

    longest = math.inf
    needs_hessian = True

    def __init__(self, *, radius: float = 0.25, max_inner: int = 500) -> None:
        super().__init__()
        if not (radius > 0 and max_inner >= 1):
            raise ValueError(f"Need radius > 0 and max_inner ≥ 1, not {radius} and {max_inner}.")
        self.radius, self.max_inner = radius, max_inner

    def learn(self, current: Iterate, last: dict[str, Any], trusted: Tensor) -> None:
        self.secant(current, last, trusted)

    def propose(self, current: Iterate, active: Tensor) -> tuple[Parts, Tensor]:
        state, g = self.state, current.covector
        radius = state.setdefault("radius", torch.full_like(current.cost, self.radius))
        progress = current.gradient_norm / state.setdefault("first_norm", current.gradient_norm)
        (site,), (C,), product = current.sites, current.multipliers, current.hessian_product
        assert product is not None

        step, residual = [torch.zeros_like(part) for part in g], g
        search = current.tangent([part.neg_() for part in self.guess(current, g)])
        square = -current.inner(residual, search)
        # The residual must fall by √progress, which makes the convergence superlinear.
        target = square * progress.clamp(max=0.01)
        running = active & (square > 0)
        for _ in range(self.max_inner):
            image = site.hessian(search, C, product)
            curvature = current.inner(search, image)
            a, b, c = (current.relative_inner(U, V) for U, V in ((search, search), (step, search), (step, step)))
            boundary = ((b * b + a * (radius**2 - c).clamp(min=0)).sqrt() - b) / a
            inside = (curvature > 0) & (square < boundary * curvature)
            length = torch.where(running, torch.where(inside, square / curvature, boundary), 0.0)
            step = plus(step, length, search)
            residual = plus(residual, length, [torch.where(spread(running, part), part, 0.0) for part in image])
            steepest = current.tangent([part.neg_() for part in self.guess(current, residual)])
            previous, square = square, -current.inner(residual, steepest)
            running = running & inside & (square > target)
            if not running.any():
                break
            search = plus(steepest, torch.where(running, square / previous, 0.0), search)
        self._predicted = 0.5 * (current.inner(g, step) + current.inner(residual, step))
        return current.tangent(step), torch.ones_like(current.cost)

    def remember(self, current: Iterate, direction: Parts, outcome: Outcome) -> dict[str, Any]:
        radius, t = self.state["radius"], outcome.step_size
        taken = positive_or(t * current.relative_inner(direction, direction).sqrt(), radius)
        ratio = torch.where(outcome.blind, 1.0, (outcome.iterate.cost - current.cost) / self._predicted)
        radius = torch.where(ratio > 0.75, torch.maximum(radius, 2 * taken), radius)
        self.state["radius"] = torch.where(t < 1, taken, torch.where(ratio < 0.25, taken / 4, radius))
        return super().remember(current, direction, outcome)
