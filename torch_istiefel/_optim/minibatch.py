"""Barzilai–Borwein step sizes for an objective that changes from step to step.

Algorithm 1 itself would overfit each minibatch with huge steps.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._descent.barzilai_borwein import BarzilaiBorwein, Previous, short_quotient, steepest_descent
from .._descent.iterate import Array, Iterate, Objective, positive_or
from .._descent.line_search import LineSearch, Step
from .._geometry.training import TangentSpace
from .._linalg.precision import full_precision
from .._linalg.tensors import widened
from .._linalg.vector import Vector
from .._torch import foreach
from .._weights.shards import all_reduce, groups_of, local
from .block import Shape
from .free import FreeBlock
from .searching import joint_position
from .stepping import Number, Task, Update
from .weight_blocks import WeightBlock

_MOMENTUM = 0.9
_STEP_SHARE = 0.5  # Of the quotient. With momentum, all of it overshoots, and costs a classifier a point of accuracy.
_KEPT_DESCENT = 0.5  # Momentum may cancel the rest of the descent on this batch.
_SMOOTHING = 0.9  # Of the step size's geometric mean.
_GROWTH = 10.0  # Of a step size that no line search checks.
_LARGEST_ANGLE = 0.25  # Of such a step, as for SGD.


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


class GradientStep(NamedTuple):
    """The rule of a step with no closure. `with_step_size` has left the Riemannian gradient in the state."""

    lr: Number
    points: list[Tensor]  # The state of the block's parameters.
    gradients: list[Tensor]
    gammas: list[Tensor]
    t: Any = None  # The step size of all blocks. It is NaN if any gradient is, and so all skip the step.

    def shapes(self) -> Mapping[str, Shape]:
        return {}

    def constrained(self, block: WeightBlock, space: TangentSpace, state: list[Tensor]) -> Update:
        return Update([], space.coordinates(block.read(self.gradients)), -self.t.to(block.real_dtype), _LARGEST_ANGLE)

    def free(self, block: FreeBlock, state: list[list[Tensor]]) -> Tensor:
        X, is_finite = block.values(), self.t.isfinite()
        block.move_to(torch.where(is_finite, torch.addcmul(X, self.t, block.read(self.gradients), value=-1), X))
        return is_finite


def with_step_size(tasks: list[Task], method: BarzilaiBorwein, max_length: float) -> list[Task]:
    """Go through the blocks once, to replace their last points and gradients, and give their rules the step size.

    W and Y span two batches, and no line search follows. Noise in Y would halve the short quotient at every step. So
    this is the long one, kept between the first step size and a multiple of the last.
    """
    rules: list[Any] = [task[1] for task in tasks]
    last = torch.stack([gamma for rule in rules for gamma in rule.gammas]).amax()
    lrs = [torch.ones_like(last) * rule.lr for rule in rules]
    lr, is_finite = reduce(torch.maximum, lrs), _are_finite(tasks)
    squares, curvature, lengths, sizes = 0, 0, {}, {}  # type: Any, Any, Any, Any
    for (block, _, _), rule, own in zip(tasks, rules, lrs, strict=True):
        with block.fastest_mode(), full_precision(last):
            X, last_X, last_grad = block.values(), block.read(rule.points), block.read(rule.gradients)
            position = joint_position([block], [X], [(own / lr).nan_to_num()])
            covector = position.derivative(Vector(block.gradient())).covector
            Z, grad = steepest_descent(position, position.gradient(covector, method.scale_invariant))
            W, Y = Vector(X - last_X), Vector(grad.small - last_grad)
            squares, curvature = squares + position.inner(W, W), curvature + position.inner(W, Y)
            # Blocks of one kind count as one, however they were cut.
            lengths[block.kind] = lengths.get(block.kind, 0) + position.dots(Z, Z)
            sizes[block.kind] = sizes.get(block.kind, 0) + position.sizes
            block.write(rule.points, torch.where(is_finite, X, last_X))
            block.write(rule.gradients, torch.where(is_finite, grad.small, last_grad))
    unit = reduce(torch.add, [(lengths[kind] / sizes[kind]).sum() for kind in sizes]).rsqrt()  # A step as large as X.
    first = positive_or(unit * lr, lr) if method.scale_invariant else lr
    gamma = torch.minimum(positive_or(squares / curvature.abs(), last), _GROWTH * last)
    gamma = method.clamped(torch.maximum(gamma, first))
    gammas = [own for rule in rules for own in rule.gammas]
    foreach.copy_(gammas, [torch.where(is_finite, gamma, last)] * len(gammas))
    t = torch.where(is_finite, torch.fmin(gamma, unit * max_length), torch.nan)
    rules = [GradientStep(rule.lr, rule.points, rule.gradients, rule.gammas, t) for rule in rules]
    return [(block, rule, state) for (block, _, state), rule in zip(tasks, rules, strict=True)]


def _are_finite(tasks: list[Task]) -> Tensor:
    """Whether all the gradients are, on all ranks."""
    sizes = []
    for block, _, _ in tasks:
        with block.fastest_mode():
            sizes.append(torch.stack(foreach.norm([widened(local(grad)) for grad in block.grads()])).sum())
            for group in dict.fromkeys(sum(map(groups_of, block.parameters), ())) if block.is_sharded else ():
                all_reduce(sizes[-1], group)
    return reduce(torch.add, sizes) < torch.inf
