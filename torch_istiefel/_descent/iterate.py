"""A problem evaluated at a position: its cost and, on demand, its gradient."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._linalg.caching import lazy
from .._linalg.tensors import room_like
from .._linalg.vector import Vector
from .host import Array
from .positions import Derivative, Position

NEGLIGIBLE = 0.75  # A share of eps to this power lies in the last quarter of the digits.


class Iterate:
    """`cost` has one value per independent problem, and `eps` is its precision."""

    def __init__(
        self,
        position: Position,
        cost: Tensor,
        differentiate: Callable[[], Vector],
        eps: float,
        hessian_product: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self.position, self.cost, self.eps = position, cost, eps
        self.hessian_product = hessian_product
        self.rounding: Tensor | None = None  # Error in the cost that its size and gradient do not show.
        self.drifted: Array = np.False_  # Whether the next step should repair X.
        self.shares: tuple[Array, Array] | None = None  # Once the test of convergence has read them.
        self._differentiate = differentiate

    @lazy
    def euclidean(self) -> Vector:
        return self._differentiate()

    @lazy
    def derivative(self) -> Derivative:
        return self.position.derivative(self.euclidean)

    @property
    def covector(self) -> Vector:
        return self.derivative.covector

    @lazy
    def gradient(self) -> Vector:
        """The Riemannian gradient, before `tangent`."""
        return self.position.gradient(self.covector)

    @lazy
    def gradient_norm(self) -> Tensor:
        return self.slope(self.gradient).sqrt()

    def slope(self, direction: Vector) -> Tensor:
        """The cost's derivative along a direction."""
        return self.position.inner(self.covector, direction)

    @lazy
    def scale(self) -> Tensor:
        """|f| + Σ|G∘X|: rounding X changes the cost by about eps times this."""
        position = self.position
        products = [torch.mul(G, X, out=room_like(G, X)) for G, X in zip(self.euclidean, position.X, strict=True)]
        terms = [position.fold(T.abs() if T.is_complex() else T.abs_(), torch.sum) for T in products]
        return position.total(reduce(torch.add, terms)) + self.cost.abs()


class Objective:
    def __call__(self, position: Position) -> Iterate:
        raise NotImplementedError

    def watch(self, trial: Iterate) -> list[Tensor]:
        """Numbers that the host should read together with a trial's cost, to save a sync."""
        return []


def positive_or(values: Tensor, fallback: Tensor | float) -> Tensor:
    """`values` where they are positive and finite."""
    return torch.where(values.log().abs() < torch.inf, values, fallback)
