"""The stopping rules that all methods share, applied to each problem of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._geometry.feasible import column_sizes
from .._methods.iterate import Iterate
from .._methods.line_search import Outcome
from .._methods.sites import ManifoldSite
from .result import REASONS

Test = Callable[[Iterate], Tensor]
CODE = {reason: code for code, reason in enumerate(REASONS)}


def gradient_test(start: Iterate, rtol: float, atol: float) -> Test:
    """The paper's rule, ‖grad‖ ≤ rtol·‖grad₀‖, or ‖grad‖ ≤ atol."""
    limit = (rtol * start.gradient_norm).clamp(min=atol)
    # A stationary start has a gradient of pure rounding error, which no step could cut by rtol.
    limit = torch.where(stationarity(start) <= start.eps**0.75, torch.inf, limit)
    return lambda current: current.gradient_norm <= limit


def stationarity(current: Iterate) -> Tensor:
    """The share of the Euclidean gradient that is not normal to the manifold."""
    (site,), G = current.sites, current.euclidean
    assert isinstance(site, ManifoldSite)
    tangential = [site.join_covector(current.covector)]
    return (current.inner(tangential, tangential) / current.inner(G, G)).sqrt()


class Stopping:
    """`status` holds an index into `REASONS` for each problem."""

    def __init__(self, start: Iterate, converged: Test) -> None:
        (site,) = start.sites
        assert isinstance(site, ManifoldSite)
        self._converged = converged
        self._first_norm = self._best_norm = start.gradient_norm
        self._best_cost = start.cost
        self._idle = torch.zeros_like(start.cost)
        self._size = start.fold(column_sizes(site), torch.amax)
        self._grown = self._size * (torch.inf if site.constraint.compact else 10)
        # Beyond this size, half of the digits of XᵀAX are gone.
        self._largest = self._grown.clamp(min=3 * torch.finfo(site.X.dtype).eps ** -0.25)
        self.status = self._judge(start, torch.full_like(start.cost, CODE["running"], dtype=torch.int64))

    @property
    def active(self) -> Tensor:
        return self.status == CODE["running"]

    def update(self, outcome: Outcome, iteration: int) -> None:
        current, active = outcome.iterate, self.active
        norm = current.gradient_norm
        # Once the cost's changes are noise, only the gradient shows progress.
        lower, flatter = current.cost < self._best_cost - current.noise, norm < 0.9 * self._best_norm
        self._best_cost = torch.where(lower, current.cost, self._best_cost)
        self._best_norm = torch.where(flatter, norm, self._best_norm)
        # Steps that are themselves rounding error exhaust the patience soon; a plateau of real ones, slowly.
        wear = torch.where(outcome.decrease <= current.eps**1.25 * current.scale, 1.0, 0.15)
        self._idle = torch.where(lower | flatter, 0.0, torch.addcmul(self._idle, wear, outcome.blind))
        status = torch.where(self._idle > 15 + iteration / 16, CODE["rounding_floor"], self.status)
        floor = outcome.blind | (norm <= current.eps**0.25 * self._first_norm)
        failure = torch.where(floor, CODE["rounding_floor"], CODE["line_search_failed"])
        status = torch.where(outcome.accepted, status, failure)
        status = self._judge(current, status)
        # Rounding may end a run before X has reached its limit, with the gradient larger than ever.
        self._size = torch.where(outcome.accepted, outcome.size, self._size)
        lost = (status > CODE["running"]) & ~(norm < self._first_norm) & current.scale.isfinite()
        status = torch.where(self._size > torch.where(lost, self._grown, self._largest), CODE["unbounded"], status)
        self.status = torch.where(active, status, self.status)

    def _judge(self, current: Iterate, status: Tensor) -> Tensor:
        status = torch.where(self._converged(current), CODE["converged"], status)
        return torch.where((current.scale + current.gradient_norm) < torch.inf, status, CODE["not_finite"])

    def stop(self, reason: str) -> None:
        self.status = torch.where(self.active, CODE[reason], self.status)
