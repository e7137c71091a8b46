"""Barzilai–Borwein step sizes for an objective that changes from step to step.

Algorithm 1 itself would overfit each minibatch with huge steps.
"""

import torch
from torch import Tensor

from .._descent.barzilai_borwein import BarzilaiBorwein, Previous, long_quotient, short_quotient, steepest_descent
from .._descent.host import Array
from .._descent.iterate import Iterate, Objective, positive_or
from .._descent.line_search import LineSearch, Step
from .._descent.positions import Position
from .._linalg.vector import Vector

_MOMENTUM = 0.9
_STEP_SHARE = 0.5  # Of the quotient. With momentum, all of it overshoots, and costs a classifier a point of accuracy.
_KEPT_DESCENT = 0.5  # Momentum may cancel the rest of the descent on this batch.
_SMOOTHING = 0.9  # Of the step size's geometric mean.
_GROWTH = 10.0  # Of a step size that no line search checks.


class MinibatchBarzilaiBorwein(BarzilaiBorwein):
    """With a closure: the step size averages short quotients, each taken on one batch, and momentum the direction.

    The memory's `grad` holds the velocity.
    """

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        position, last = current.position, self.memory
        assert last is not None
        steepest, grad = steepest_descent(position, self.gradient(current))
        velocity = position.split(last.grad)
        limit = (1 - _KEPT_DESCENT) * current.slope(steepest) / current.slope(velocity)
        direction = steepest.plus(-positive_or(limit, _MOMENTUM).clamp(max=_MOMENTUM), velocity)
        step = LineSearch(self.beta, self.delta)(
            objective, current, direction, _STEP_SHARE * last.gamma, active, longest
        )
        end = step.iterate
        W, Y = end.position.X - position.X, steepest_descent(end.position, self.gradient(end))[1] - grad
        quotient = positive_or(short_quotient(position, W, Y), last.gamma)
        gamma = self.clamped(last.gamma**_SMOOTHING * quotient ** (1 - _SMOOTHING))
        self.memory = Previous(0, position.X, position.join(direction).negated(), gamma, step.cost, 1.0)
        return step


def unchecked_step_size(position: Position, W: Vector, Y: Vector, last: Tensor, first: Tensor) -> Tensor:
    """Without a closure, W and Y span two batches, and no line search follows.

    Noise in Y would halve the short quotient at every step. So this is the long one, kept between
    the `first` step size and a multiple of the `last`.
    """
    return torch.maximum(torch.minimum(positive_or(long_quotient(position, W, Y), last), _GROWTH * last), first)
