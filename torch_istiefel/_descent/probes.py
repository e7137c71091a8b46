"""Random steps from an iterate, which show what its cost and gradient alone do not.

They are seeded, so a solve can be repeated and leaves the global generator alone. All problems of a batch get the same
numbers, so each behaves as it does alone.
"""

import torch
from torch import Tensor

from .._geometry.point import Point
from .._linalg.products import spread
from .._linalg.vector import Vector
from .host import Array, send
from .iterate import Iterate, Objective, positive_or
from .positions import ManifoldPosition

NUDGE = 0.03  # The length of a small step, relative to X.
LAST_DIGITS = 100  # The last two digits of X, in units in the last place.


def position_of(current: Iterate) -> ManifoldPosition:
    assert isinstance(current.position, ManifoldPosition)
    return current.position


def _noise(position: ManifoldPosition, seed: int) -> Tensor:
    """Gaussian entries like X's. A real X with an imaginary A is a real symplectic matrix, and must stay real."""
    X, AX = position.point.X, position.point.AX
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(X.shape[position.batch_ndim :], dtype=X.dtype, generator=generator, device="cpu").to(X.device)
    if X.is_complex():
        is_symplectic = ((X.imag == 0) & (AX.real == 0)).all(-1, keepdim=True).all(-2, keepdim=True)
        noise = torch.where(is_symplectic, noise.real, noise)
    return noise.expand_as(X)


def random_direction(current: Iterate) -> Vector:
    """A tangent in the manner of the methods' own steps, each of whose parts is as large as X."""
    position = position_of(current)
    direction = position.tangent(position.precondition(position.point.covector(_noise(position, 0))))
    return direction.each_scaled(positive_or((position.sizes / position.dots(direction, direction)).sqrt(), 0.0))


def nudged(objective: Objective, current: Iterate, signs: Array = 1.0) -> Iterate:
    """The iterate after a small random step along the manifold: forwards, backwards or none, by `signs`."""
    length = send(signs * NUDGE, current.cost).expand_as(current.cost)
    return objective(current.position.path(random_direction(current))(length, None).position)


def perturbed(objective: Objective, current: Iterate, ulps: Array, seed: int = 0) -> Iterate:
    """The iterate after each entry of X has changed by about `ulps` units in the last place of a typical entry."""
    position = position_of(current)
    constraint, X = position.point.constraint, position.point.X
    root = constraint.magnitude.real_like(X).sqrt()
    typical = (root * X).abs().square().mean(-2, keepdim=True).sqrt() / root
    change = spread(send(ulps * current.eps, current.cost), X) * typical * _noise(position, seed)
    return objective(position.at(Point(constraint, X + change)))
