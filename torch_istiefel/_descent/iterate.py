"""A problem evaluated at a position, and the ways in which the host learns about it."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._geometry.constraint import Point
from .._linalg.caching import lazy
from .._linalg.products import unsqueeze_like
from .._linalg.tensors import out_like
from .._linalg.vector import Vector
from .positions import Derivative, ManifoldPosition, Position

# Decisions are taken on the host, in NumPy, with one entry per problem of a batch.

Array = Any  # A NumPy array with the cost's shape, or a NumPy scalar for a single problem.


def to_host(values: Sequence[Tensor]) -> np.ndarray:
    """Tensors of one shape as the rows of a float64 array, at the price of one host sync."""
    rows = torch.stack(list(values))
    return np.array(rows.tolist() if rows.ndim == 1 else rows.cpu().numpy(), dtype=np.float64)


def to_device(values: Array, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The way back. A single number travels with the kernel's launch, and needs no sync."""
    if np.ndim(values) == 0:
        return like.new_full((), np.asarray(values).item(), dtype=dtype)
    return like.new_tensor(values, dtype=dtype)


# A problem evaluated at a position: its cost and, on demand, its gradient.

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
        products = [torch.mul(G, X, out=out_like(G, X)) for G, X in zip(self.euclidean, position.X, strict=True)]
        terms = [position.per_problem(GX.abs() if GX.is_complex() else GX.abs_(), torch.sum) for GX in products]
        return position.sum_over_ranks(reduce(torch.add, terms)) + self.cost.abs()


class Objective:
    def __call__(self, position: Position) -> Iterate:
        raise NotImplementedError

    def extra_scalars(self, trial: Iterate) -> list[Tensor]:
        """Numbers that the host should read together with a trial's cost, to save a sync."""
        return []


def positive_or(values: Tensor, fallback: Tensor | float) -> Tensor:
    """`values` where they are positive and finite."""
    return torch.where(values.log().abs() < torch.inf, values, fallback)


# Random steps from an iterate, which show what its cost and gradient alone do not.
#
# They are seeded, so a solve can be repeated and leaves the global generator alone. All problems of a batch get the
# same numbers, so each behaves as it does alone.

NUDGE = 0.03  # The length of a small step, relative to X.
LAST_DIGITS = 100  # The last two digits of X, in units in the last place.


def position_of(current: Iterate) -> ManifoldPosition:
    assert isinstance(current.position, ManifoldPosition)
    return current.position


def points_of(current: Iterate) -> list[Point]:
    """Return those unknowns that lie on a manifold."""
    return [factor.point for factor in current.position.factors if isinstance(factor, ManifoldPosition)]


def largest(current: Iterate, measure: Callable[[Point], Tensor]) -> Tensor:
    """Return for each problem the largest value that a function, which is never negative, has at those unknowns."""
    values = [current.position.per_problem(measure(point), torch.amax) for point in points_of(current)]
    return reduce(torch.maximum, values) if values else torch.zeros_like(current.cost)


def _noise(position: Position, seed: int) -> Vector:
    """Return Gaussian entries like X's. A real X with an imaginary A is real symplectic, and must stay real."""
    generator, parts = torch.Generator().manual_seed(seed), []
    for factor, X in zip(position.factors, position.X, strict=True):
        noise = torch.randn(X.shape[position.batch_ndim :], dtype=X.dtype, generator=generator, device="cpu").to(
            X.device
        )
        if X.is_complex() and isinstance(factor, ManifoldPosition):
            is_symplectic = ((X.imag == 0) & (factor.point.AX.real == 0)).all(-1, keepdim=True).all(-2, keepdim=True)
            noise = torch.where(is_symplectic, noise.real, noise)
        parts.append(noise.expand_as(X))
    return Vector(*parts)


def random_direction(current: Iterate) -> Vector:
    """Return a tangent in the manner of the methods' own steps, each of whose parts is as large as X."""
    position = current.position
    direction = position.tangent(position.precondition(position.derivative(_noise(position, 0)).covector))
    return direction.each_scaled(positive_or((position.sizes / position.dots(direction, direction)).sqrt(), 0.0))


def nudged(objective: Objective, current: Iterate, signs: Array = 1.0) -> Iterate:
    """The iterate after a small random step along the manifold: forwards, backwards or none, by `signs`."""
    length = to_device(signs * NUDGE, current.cost).expand_as(current.cost)
    return objective(current.position.path(random_direction(current))(length, None).position)


def perturbed(objective: Objective, current: Iterate, ulps: Array, seed: int = 0) -> Iterate:
    """The iterate after each entry of X has changed by about `ulps` units in the last place of a typical entry."""
    position, share = current.position, to_device(ulps * current.eps, current.cost)
    triples = zip(position.factors, position.X, _noise(position, seed), strict=True)
    return objective(
        position.with_values(
            [X + unsqueeze_like(share, X) * _typical_entry(factor) * noise for factor, X, noise in triples]
        )
    )


def _typical_entry(position: Position) -> Tensor:
    X = position.X.parts[0]
    if not isinstance(position, ManifoldPosition):
        return unsqueeze_like((position.sizes[0] / X.shape[position.batch_ndim :].numel()).sqrt(), X)
    root = position.point.constraint.magnitude.real_like(X).sqrt()
    return (root * X).abs().square().mean(-2, keepdim=True).sqrt() / root
