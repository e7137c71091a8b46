"""Algorithm 1 of the paper: steepest descent with alternating Barzilai–Borwein step sizes."""

import math
from typing import Any

import torch
from torch import Tensor

from .._geometry.point import Parts
from .._geometry.products import spread
from .iterate import Iterate, minus, positive_or, scaled
from .line_search import LineSearch, Outcome
from .method import Method
from .sites import ManifoldSite, Site


class BarzilaiBorwein(Method):
    """The arguments are the paper's constants, with `lr` for γ₀.

    `scale_invariant` frees the iterates from the units of A and of the cost: the metric's second
    block is scaled by ‖X‖²/k, `lr` is the first step's length relative to X, and γ has no limits.
    """

    def __init__(
        self,
        lr: float = 1e-3,
        *,
        beta: float = 1e-4,
        delta: float = 0.5,
        alpha: float = 0.85,
        gamma_min: float = 1e-15,
        gamma_max: float = 1e5,
        scale_invariant: bool = False,
    ) -> None:
        super().__init__()
        if not 0 <= lr < math.inf:
            raise ValueError(f"lr must be finite and not negative, not {lr}.")
        if not (0 < beta < 1 and 0 < delta < 1 and 0 <= alpha <= 1):
            raise ValueError(f"beta and delta must lie in (0, 1) and alpha in [0, 1], not {beta}, {delta}, {alpha}.")
        if not 0 < gamma_min <= gamma_max:
            raise ValueError(f"Need 0 < gamma_min ≤ gamma_max, not {gamma_min} and {gamma_max}.")
        self.lr, self.alpha, self.scale_invariant = lr, alpha, scale_invariant
        self.limits = (0.0, math.inf) if scale_invariant else (gamma_min, gamma_max)
        self.search = LineSearch(beta, delta)
        self.steady = False  # Whether to follow `Metric.steady_gradient` instead of the paper's.
        self.weights: list[Tensor] | None = None
        self._cache: tuple[Iterate, Parts, list[Tensor]] | None = None

    def steepest(self, current: Iterate) -> tuple[Parts, list[Tensor]]:
        """The Riemannian gradient, as parts and as one tensor per site."""
        if self._cache is None or self._cache[0] is not current:
            if self.steady:
                parts = current.map(lambda site, own: site.gradient(own, steady=True), current.covector)
            elif self.scale_invariant:
                parts = current.map(lambda site, own: _balanced(site, own, current.cost.ndim), current.covector)
            else:
                parts = current.gradient
            parts = current.tangent(parts)
            self._cache = current, parts, [site.join(own) for site, own in current.by_site(parts)]
        return self._cache[1:]

    def _site_weights(self, current: Iterate) -> list[Tensor] | None:
        """A factor on each site's gradient, if several sites share the step size.

        The metric stretches a step by up to ‖X‖⁴, which would starve the other sites. The factor
        ⟨G, grad⟩/⟨grad, grad⟩ undoes that.
        """
        if len(current.sites) == 1:
            return None
        parts, gradients = self.steepest(current)
        weights = []
        for index, ((site, covector), (_, own)) in enumerate(
            zip(current.by_site(current.covector), current.by_site(parts), strict=True)
        ):
            weight = current.cost.new_full((), self.rates[index] if self.rates else 1.0)
            if isinstance(site, ManifoldSite):
                gradient = gradients[index : index + 1]
                weight = weight * positive_or(current.inner(covector, own) / current.inner(gradient, gradient), 1.0)
            weights.append(weight)
        return weights

    def propose(self, current: Iterate, active: Tensor) -> tuple[Parts, Tensor]:
        parts, _ = self.steepest(current)
        self.weights = weights = self._site_weights(current)
        if weights is None:
            direction = [-part for part in parts]
        else:
            pairs = zip(weights, current.by_site(parts), strict=True)
            direction = [part for weight, (_, own) in pairs for part in scaled(-weight, own)]
        if "gamma" not in self.state:
            self.state["gamma"], self.state["count"] = self.first_step(current, direction), 0
        return direction, self.state["gamma"].clamp(*self.limits)

    def first_step(self, current: Iterate, direction: Parts) -> Tensor:
        gamma = torch.full_like(current.cost, self.lr)
        if not self.scale_invariant:
            return gamma
        return positive_or(current.step_of_length(direction, gamma), gamma)

    def remember(self, current: Iterate, direction: Parts, outcome: Outcome) -> dict[str, Any]:
        self.state["count"] += 1
        last = {"points": [site.X for site in current.sites], "gradients": self.steepest(current)[1]}
        return last if self.weights is None else {**last, "weights": self.weights}

    def learn(self, current: Iterate, last: dict[str, Any], trusted: Tensor) -> None:
        W = minus([site.X for site in current.sites], last["points"])
        Y = minus(self.steepest(current)[1], last["gradients"])
        if "weights" in last:
            Y = [weight * y for weight, y in zip(last["weights"], Y, strict=True)]
        previous = self.state["gamma"]
        # Both quotients are 0/0 at a stationary point. With no curvature at all, the step grows.
        gamma = positive_or(self.next_step(current, W, Y), 2 * previous)
        self.state["gamma"] = torch.where(trusted, gamma, previous)

    def next_step(self, current: Iterate, W: list[Tensor], Y: list[Tensor]) -> Tensor:
        return quotient(current, W, Y, long=self.state["count"] % 2 == 1)


def quotient(current: Iterate, W: list[Tensor], Y: list[Tensor], long: bool) -> Tensor:
    """⟨W, W⟩/|⟨W, Y⟩| or |⟨W, Y⟩|/⟨Y, Y⟩, for the changes W of X and Y of the gradient."""
    mixed = current.inner(W, Y).abs()
    return current.inner(W, W) / mixed if long else mixed / current.inner(Y, Y)


def _balanced(site: Site, covector: Parts, batch_ndim: int) -> Parts:
    """The gradient with the metric's second block scaled by ‖X‖²/k."""
    if site.parts == 1:
        return site.gradient(covector)
    columns, size = site.reaches(batch_ndim)
    root = spread((size / columns).sqrt(), site.X)
    Omega, H = site.gradient([covector[0], root * covector[1]])
    return [Omega, root * H]
