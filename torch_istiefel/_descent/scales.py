"""One step size for each part of a vector, learnt from secant pairs.

The parts of a tangent vector have different units, and their balance decides convergence. With a
scale for each, a method is indifferent to the units of A, of the cost and of the preconditioner.
"""

import operator
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.vector import Vector
from .iterate import NEGLIGIBLE, Iterate, positive_or
from .line_search import Step

_FIRST_LENGTH = 0.1  # Of each part of the first step, relative to X.
_DECAY = 0.8  # Of the running sums that balance the parts.
_SHIFTED = 30  # A force this many times the curvature is mostly a shift of the cost.


class Secant(NamedTuple):
    """A step s and the change y of the covector along it.

    The covectors are compared part by part as they stand at the two points, which is a vector transport.
    """

    s: Vector
    y: Vector
    curvatures: Tensor  # ⟨s, y⟩ of each part.
    curvature: Tensor  # Their sum.

    @staticmethod
    def between(s: Vector, covector: Vector, end: Iterate) -> "Secant":
        y = end.covector - covector
        curvatures = end.position.dots(s, y)
        return Secant(s, y, curvatures, curvatures.sum(0))

    @staticmethod
    def of(start: Iterate, direction: Vector, step: Step) -> "Secant":
        return Secant.between(direction.scaled(step.t), start.covector, step.iterate)


class Scales(NamedTuple):
    """The guess H₀ at the inverse Hessian is the position's preconditioner P times one of `values` per part."""

    values: Tensor
    sums: Tensor  # Running sums of each part's share of |⟨s, y⟩| and of ⟨y, Py⟩.

    @staticmethod
    def first(current: Iterate) -> "Scales":
        position = current.position
        steps = position.precondition(current.covector)
        sizes = positive_or(position.sum_over_ranks(torch.stack(position.first_sizes())), position.sizes)
        values = _FIRST_LENGTH * (sizes / position.dots(steps, steps)).sqrt()
        # A part with no gradient yet borrows the smallest scale of the others.
        values = positive_or(values, positive_or(positive_or(values, torch.inf).amin(0), 1.0))
        return Scales(_bounded(values, current, current.covector, steps), values.new_zeros(2, *values.shape))

    def apply(self, current: Iterate, covector: Vector) -> Vector:
        """H₀ times a covector; the result still needs `tangent`."""
        return current.position.precondition(covector).each_scaled(self.values)

    def updated(self, current: Iterate, secant: Secant) -> "Scales":
        """Each part's ⟨s, y⟩/⟨y, Py⟩ is noisy, so averages set the balance, and this pair only the level."""
        position, y, curvature = current.position, secant.y, secant.curvature
        Py = position.precondition(y)
        squares, convex = position.dots(y, Py), curvature > 0
        shares = torch.where(convex, torch.stack([secant.curvatures.abs(), squares]) / curvature, 0.0)
        sums = torch.add(shares, self.sums, alpha=_DECAY)
        values = positive_or(torch.div(*sums.unbind()), self.values)
        level = positive_or(curvature / (values * squares).sum(0), 2.0)  # With no curvature, the step was too short.
        return Scales(_bounded(values * level, current, y, Py), sums)


def _bounded(values: Tensor, current: Iterate, y: Vector, Py: Vector) -> Tensor:
    """Many costs are flat along XJΩ, where a secant measures noise. So the force bounds that scale, by √k/‖C‖.

    The force is no guide if it is out of all proportion to the curvature along L, and then L's scale is the bound. A
    cost of the span alone has no force, and adding a multiple of tr(XᵀAX) to a cost makes it as large as one likes.
    """
    position, sizes, multipliers = current.position, current.position.sizes, current.derivative.multipliers
    if all(C is None for C in multipliers):
        return values
    # What P multiplies each part by, in its stiff directions and in its soft ones.
    yPy = None if all(map(operator.is_, y, Py)) else position.dots(y, Py)
    gains = None if yPy is None else torch.stack([yPy / position.dots(y, y), position.dots(Py, Py) / yPy])
    for index, C in enumerate(multipliers):
        if C is not None:
            by_force = (sizes[index] / position.inner(Vector(C), Vector(C))).sqrt()
            low = high = values[index + 1] * sizes[index] / sizes[index + 1]
            if gains is not None:
                low, high = low * gains[:, index + 1] / gains[:, index].nan_to_num(1.0)
            limit = torch.where(by_force * _SHIFTED < low, low, by_force)
            limit = torch.where(by_force * current.eps**NEGLIGIBLE > high, high, limit)
            torch.fmin(values[index], limit, out=values[index])
    return values
