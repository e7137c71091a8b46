"""Barzilai–Borwein steps on an objective that changes from step to step."""

import torch
from torch import Tensor

from .._geometry.point import Parts
from .barzilai_borwein import BarzilaiBorwein, quotient
from .iterate import Iterate, plus, positive_or

_MOMENTUM = 0.9
_CAUTION = 0.3  # The share of the quotient's step that is taken.
_SMOOTHING = 0.9  # Of the step size's geometric mean.
_GROWTH = 10.0  # Of a step size that no line search checks.


class MinibatchBarzilaiBorwein(BarzilaiBorwein):
    """Algorithm 1 until `state["changing"]` says that the last step met a new objective.

    Algorithm 1 would overfit each minibatch. Here the step size is a cautious average of the short
    quotient, each taken on one batch, and momentum averages the direction.
    """

    def resume(self, current: Iterate, changed: Tensor) -> None:
        super().resume(current, changed)
        self.steady = self.state.get("changing", False) and len(current.sites) > 1

    def propose(self, current: Iterate, active: Tensor) -> tuple[Parts, Tensor]:
        direction, t = super().propose(current, active)
        velocity = self.state.pop("velocity", None)
        if not self.state.get("changing") or self.changed is None:
            return direction, t
        if velocity is not None:
            velocity = current.tangent(velocity)
            slope, extra = current.inner(current.covector, direction), current.inner(current.covector, velocity)
            # Momentum may cancel at most half of the descent on this batch.
            weight = positive_or(-0.5 * slope / extra, _MOMENTUM).clamp(max=_MOMENTUM)
            direction = plus(direction, weight * self.changed, velocity)
        self.state["velocity"] = direction
        return direction, torch.where(self.changed, _CAUTION * t, t)

    def next_step(self, current: Iterate, W: list[Tensor], Y: list[Tensor]) -> Tensor:
        if not self.state.get("changing"):
            return super().next_step(current, W, Y)
        return self.state["gamma"] ** _SMOOTHING * quotient(current, W, Y, long=False) ** (1 - _SMOOTHING)

    def unchecked_step(self, current: Iterate, W: list[Tensor], Y: list[Tensor], last: Tensor, first: Tensor) -> Tensor:
        """The step size where W and Y may span two batches, and no line search follows.

        Noise in Y would halve the short quotient at every step, so this is the long one, kept
        between the `first` step size and ten times the `last`.
        """
        gamma = positive_or(quotient(current, W, Y, long=True), last).clamp(max=_GROWTH * last)
        return gamma.clamp(min=first).clamp(*self.limits)
