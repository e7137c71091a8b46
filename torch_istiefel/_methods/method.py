"""What every method shares: one iteration is a direction, a line search and an update of the reference."""

import math
from typing import Any

import torch
from torch import Tensor

from .._geometry.point import Parts
from .iterate import Iterate, Objective
from .line_search import LineSearch, Outcome, Watch


class Method:
    """A method keeps all that it remembers in `state`, as tensors and numbers.

    Subclasses `propose` a step, `remember` what they need of it, and `learn` from the point that
    it led to. Learning waits for the next iteration, where that point's gradient is needed anyway.
    """

    search = LineSearch()
    alpha = 0.0  # The memory of the reference cost; zero makes the search monotone.
    longest = math.inf  # The longest first trial, relative to X.
    needs_hessian = False

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}
        self.rates: list[float] | None = None  # The sites' step sizes relative to one another.
        self.changed: Tensor | None = None  # Whether the objective is new since the last step, if it can be.

    def propose(self, current: Iterate, active: Tensor) -> tuple[Parts, Tensor]:
        """A tangent descent direction, and the first step size to try."""
        raise NotImplementedError

    def remember(self, current: Iterate, direction: Parts, outcome: Outcome) -> dict[str, Any]:
        raise NotImplementedError

    def learn(self, current: Iterate, last: dict[str, Any], trusted: Tensor) -> None:
        """`trusted` marks the problems that moved, on an objective that is still the same."""
        raise NotImplementedError

    def catch_up(self, current: Iterate) -> None:
        """Learn from the last step, if that is still to do."""
        last = self.state.pop("last", None)
        if last is not None:
            self.learn(current, last, last["moved"])

    def resume(self, current: Iterate, changed: Tensor) -> None:
        """Go on after a pause. A changed objective voids the reference, and a secant pair that is still open."""
        state, self.changed = self.state, changed
        if "last" in state:
            state["last"]["moved"] = state["last"]["moved"] & ~changed
        if "reference" in state:
            state["reference"] = torch.where(changed, current.cost, state["reference"])
            state["weight"] = torch.where(changed, 1.0, state["weight"])

    def advance(
        self,
        objective: Objective,
        current: Iterate,
        active: Tensor,
        max_length: Tensor | None = None,
        watch: Watch = lambda trial: [],
    ) -> Outcome:
        """One iteration of the `active` problems, with steps no longer than `max_length`."""
        state = self.state
        self.catch_up(current)
        direction, t = self.propose(current, active)
        paths = [site.path(parts) for site, parts in current.by_site(direction)]
        if max_length is not None or self.longest < math.inf:
            limit = self.longest if max_length is None else max_length.clamp(max=self.longest)
            t = torch.fmin(t, current.step_of_length(direction, limit))
        # The paper's c and q. A step accepted within the noise may leave c below the cost.
        reference = torch.maximum(state.get("reference", current.cost), current.cost)
        outcome = self.search(objective, current, direction, paths, t, reference, active, state.get("repair"), watch)
        weight = self.alpha * state["weight"] + 1 if "weight" in state else torch.full_like(reference, self.alpha + 1)
        state["reference"] = torch.lerp(reference, outcome.iterate.cost, 1 / weight)
        state["weight"] = weight
        state["last"] = {**self.remember(current, direction, outcome), "moved": outcome.accepted}
        state.pop("repair", None)
        if outcome.any_drifted:
            state["repair"] = outcome.drifted
        return outcome

    def site_rates(self, current: Iterate, parts: Parts) -> Parts:
        """Apply `rates`."""
        if self.rates is None:
            return parts
        pairs = zip(self.rates, current.by_site(parts), strict=True)
        return [rate * part for rate, (_, own) in pairs for part in own]
