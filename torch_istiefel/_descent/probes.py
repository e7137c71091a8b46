"""Random steps from an iterate, which show what its cost and gradient alone do not.

They are seeded, so a solve can be repeated and leaves the global generator alone. All problems of a batch get the same
numbers, so each behaves as it does alone.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .._geometry.constraint import Point
from .._linalg.products import spread
from .._linalg.vector import Vector
from .host import Array, send
from .iterate import Iterate, Objective, positive_or
from .positions import ManifoldPosition, Position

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
    values = [current.position.fold(measure(point), torch.amax) for point in points_of(current)]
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
    length = send(signs * NUDGE, current.cost).expand_as(current.cost)
    return objective(current.position.path(random_direction(current))(length, None).position)


def perturbed(objective: Objective, current: Iterate, ulps: Array, seed: int = 0) -> Iterate:
    """The iterate after each entry of X has changed by about `ulps` units in the last place of a typical entry."""
    position, share = current.position, send(ulps * current.eps, current.cost)
    triples = zip(position.factors, position.X, _noise(position, seed), strict=True)
    return objective(position.with_values([X + spread(share, X) * _typical(own) * noise for own, X, noise in triples]))


def _typical(position: Position) -> Tensor:
    X = position.X.parts[0]
    if not isinstance(position, ManifoldPosition):
        return spread((position.sizes[0] / X.shape[position.batch_ndim :].numel()).sqrt(), X)
    root = position.point.constraint.magnitude.real_like(X).sqrt()
    return (root * X).abs().square().mean(-2, keepdim=True).sqrt() / root
