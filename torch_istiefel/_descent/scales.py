"""One step size, or *scale*, for each part of a vector, learnt from secant pairs.

The parts of a tangent vector have different units, and their balance decides convergence. With a scale for each, a
method is indifferent to the units of A, of the cost and of the preconditioner. L-BFGS, conjugate gradients and the
trust region all use `Scales`.
"""

import operator
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.vector import Vector
from .iterate import NEGLIGIBLE, Iterate, positive_or
from .line_search import Step

_FIRST_LENGTH = 0.1  # The length of each part of the first step, relative to X.
_DECAY = 0.8  # The factor by which the running sums that balance the parts decay at each step.
_SHIFTED = 30  # A force this many times the curvature is mostly due to a multiple of tr(XᵀAX) in the cost.


class Secant(NamedTuple):
    """A step s and the change y of the covector along it, which together measure the curvature.

    The covectors are compared part by part as they stand at the two points, which is a vector transport.
    """

    s: Vector
    y: Vector
    curvatures: Tensor  # ⟨s, y⟩ of each part.
    curvature: Tensor  # Their sum.

    @staticmethod
    def between(s: Vector, covector: Vector, end: Iterate) -> "Secant":
        """Return the pair of the step s, from a point that has this covector to the iterate `end`."""
        y = end.covector - covector
        curvatures = end.position.dots(s, y)
        return Secant(s, y, curvatures, curvatures.sum(0))

    @staticmethod
    def of(start: Iterate, direction: Vector, step: Step) -> "Secant":
        """Return the pair of the step that a line search took from `start` along `direction`."""
        return Secant.between(direction.scaled(step.t), start.covector, step.iterate)


class Scales(NamedTuple):
    """A guess H₀ at the inverse Hessian: the position's preconditioner P, times one scale for each part.

    A method calls `first` at its start, `apply` to turn a covector into a direction, and `updated` after each step.
    """

    values: Tensor  # The scales: one row for each part, with one entry per problem.
    sums: Tensor  # Running sums of each part's share of |⟨s, y⟩| and of ⟨y, Py⟩.

    @staticmethod
    def first(current: Iterate) -> "Scales":
        """Return the scales that give each part of the first step the length `_FIRST_LENGTH`, at most."""
        position = current.position
        steps = position.precondition(current.covector)
        sizes = positive_or(position.sum_over_ranks(torch.stack(position.first_sizes())), position.sizes)
        values = _FIRST_LENGTH * (sizes / position.dots(steps, steps)).sqrt()
        # A part with no gradient yet borrows the smallest scale of the others.
        values = positive_or(values, positive_or(positive_or(values, torch.inf).amin(0), 1.0))
        return Scales(_bounded(values, current, current.covector, steps), values.new_zeros(2, *values.shape))

    def apply(self, current: Iterate, covector: Vector) -> Vector:
        """Return H₀ times a covector. The result still needs `Position.tangent`."""
        return current.position.precondition(covector).each_scaled(self.values)

    def updated(self, current: Iterate, secant: Secant) -> "Scales":
        """Return the scales after a step with this secant pair, which ended at `current`.

        A part's own estimate ⟨s, y⟩/⟨y, Py⟩ is noisy. So running averages set the balance between the parts, and the
        latest pair sets only their common level.
        """
        position, y, curvature = current.position, secant.y, secant.curvature
        Py = position.precondition(y)
        squares, convex = position.dots(y, Py), curvature > 0
        shares = torch.where(convex, torch.stack([secant.curvatures.abs(), squares]) / curvature, 0.0)
        sums = torch.add(shares, self.sums, alpha=_DECAY)
        values = positive_or(torch.div(*sums.unbind()), self.values)
        level = positive_or(curvature / (values * squares).sum(0), 2.0)  # With no curvature, the step was too short.
        return Scales(_bounded(values * level, current, y, Py), sums)


def _bounded(values: Tensor, current: Iterate, y: Vector, Py: Vector) -> Tensor:
    """Cap the scale of Ω for each tall X, in place, and return the scales. `Py` is the preconditioned covector `y`.

    Many costs are flat along XJΩ, where a secant measures only noise. So the force C bounds that scale, by √k/‖C‖.

    The force is no guide if it is out of all proportion to the curvature along L, and then L's scale is the bound. That
    happens in two ways: a cost of the span alone has no force, and adding a multiple of tr(XᵀAX) to a cost makes the
    force as large as one likes.
    """
    position, sizes, multipliers = current.position, current.position.sizes, current.derivative.multipliers
    if all(C is None for C in multipliers):
        return values
    # `gains` is what P multiplies each part by, in its stiff directions and in its soft ones. It is None if P = I.
    yPy = None if all(map(operator.is_, y, Py)) else position.dots(y, Py)
    gains = None if yPy is None else torch.stack([yPy / position.dots(y, y), position.dots(Py, Py) / yPy])
    for index, C in enumerate(multipliers):
        if C is not None:
            by_force = (sizes[index] / position.inner(Vector(C), Vector(C))).sqrt()
            # The scale of L, which is the next part, converted to the units of Ω.
            low = high = values[index + 1] * sizes[index] / sizes[index + 1]
            if gains is not None:
                low, high = low * gains[:, index + 1] / gains[:, index].nan_to_num(1.0)
            limit = torch.where(by_force * _SHIFTED < low, low, by_force)
            limit = torch.where(by_force * current.eps**NEGLIGIBLE > high, high, limit)
            torch.fmin(values[index], limit, out=values[index])
    return values
