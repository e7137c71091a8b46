"""`Iterate`, a position with its cost and gradient, and `Objective`, which makes iterates.

Decisions are taken on the host, in NumPy, with one entry per problem of a batch. `to_host` and `to_device` carry the
numbers back and forth.

`nudged` and `perturbed` take random steps from an iterate, to measure what its cost and gradient alone do not show,
such as the gradient's rounding error. They are seeded, so a solve can be repeated and leaves the global generator
alone. All problems of a batch get the same random numbers, so each behaves as it does alone.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._geometry.constraint import Point
from .._linalg.caching import lazy
from .._linalg.products import dot, unsqueeze_like
from .._linalg.tensors import out_like
from .._linalg.vector import Vector
from .positions import Derivative, ManifoldPosition, Position

Array = Any  # A NumPy array with the cost's shape, or a NumPy scalar for a single problem.

NEGLIGIBLE = 0.75  # A relative size of eps**NEGLIGIBLE shows only in the last quarter of the digits.
NUDGE = 0.03  # The length of a small random step, relative to X.
LAST_DIGITS = 100  # A change of X's last two digits, in units in the last place.


def to_host(values: Sequence[Tensor]) -> np.ndarray:
    """Return tensors of one shape as the rows of a float64 NumPy array, at the price of one sync."""
    rows = torch.stack(list(values))
    return np.array(rows.tolist() if rows.ndim == 1 else rows.cpu().numpy(), dtype=np.float64)


def to_device(values: Array, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return host values as a tensor on the device of `like`, and by default in its dtype.

    A single number is passed as the argument of a kernel, which needs no sync.
    """
    if (array := np.asarray(values)).ndim == 0:
        return like.new_full((), array.item(), dtype=dtype)
    return like.new_tensor(values, dtype=dtype)


def some(mask: Array) -> bool:
    """Return `mask.any()`. For a single problem, NumPy's own method takes as long as an operator of torch."""
    return bool(mask.any() if mask.ndim else mask)


def where(mask: Array, chosen: Array, otherwise: Array) -> Array:
    """Return `np.where(mask, chosen, otherwise)` for numbers, and for a single problem a scalar, which is quicker."""
    return np.where(mask, chosen, otherwise) if mask.ndim else np.float64(chosen if mask else otherwise)


class Iterate:
    """A position with the cost there, and with derivatives that are computed on first use.

    An objective makes it, and a method reads what it needs::

        current = objective(position)   # Evaluates the cost.
        current.euclidean               # G = ∇f(X). Calls `differentiate`, once.
        current.covector                # G in the parts [S, R].
        current.gradient                # The metric applied to those.
        current.slope(direction)        # The cost's derivative along a direction.

    So a trial of which the line search reads only the cost never calls `differentiate`.

    Attributes:
        cost: one value per problem.
        X: the values that the cost has seen: the position's, unless a half-precision parameter has rounded them.
        eps: the machine epsilon of the coarsest dtype that went into the cost.
        hessian_product: the Euclidean Hessian Z ↦ ∇²f[Z] on ambient vectors, if the objective offers it.
        rounding: a bound on any error in the cost that its size and gradient do not show.
        drifted: for each problem, whether the next step should repair X. The line search sets it.
    """

    def __init__(
        self,
        position: Position,
        cost: Tensor,
        differentiate: Callable[[], Vector],
        eps: float,
        hessian_product: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self.position, self.X, self.cost, self.eps = position, position.X, cost, eps
        self.hessian_product = hessian_product
        self.rounding: Tensor | None = None
        self.drifted: Array = np.False_
        self._differentiate = differentiate

    def at(self, position: Position) -> "Iterate":
        """Return the same evaluation at another position with the same X, whose vectors may have other parts."""
        view = Iterate(position, self.cost, lambda: self.euclidean, self.eps, self.hessian_product)
        view.rounding, view.drifted = self.rounding, self.drifted
        return view

    @lazy
    def euclidean(self) -> Vector:
        """Return the Euclidean gradient G = ∇f(X), as an ambient vector."""
        return self._differentiate()

    @lazy
    def derivative(self) -> Derivative:
        return self.position.derivative(self.euclidean)

    @property
    def covector(self) -> Vector:
        return self.derivative.covector

    @lazy
    def gradient(self) -> Vector:
        """Return a vector whose `Position.tangent` is the Riemannian gradient."""
        return self.position.gradient(self.covector)

    @lazy
    def gradient_norm(self) -> Tensor:
        """Return the norm of the Riemannian gradient, in the metric."""
        return self.slope(self.gradient).sqrt()

    def slope(self, direction: Vector) -> Tensor:
        """Return the cost's derivative along a direction."""
        return self.position.inner(self.covector, direction)

    @lazy
    def scale(self) -> Tensor:
        """Return |f| + Σ|G∘X|, where ∘ multiplies entrywise. Rounding X changes the cost by about eps times this.

        It is the size of the cost's terms, and has nothing to do with the step sizes in `Scales`.
        """
        position = self.position
        products = [torch.mul(G, X, out=out_like(G, X)) for G, X in zip(self.euclidean, position.X, strict=True)]
        terms = [position.per_problem(GX.abs() if GX.is_complex() else GX.abs_(), torch.sum) for GX in products]
        return position.sum_over_ranks(reduce(torch.add, terms)) + self.cost.abs()

    @lazy
    def on_host(self) -> np.ndarray:
        """Return `gradient_norm` and `scale`, which one sync reads."""
        return to_host([self.gradient_norm, self.scale])

    @lazy
    def shares(self) -> tuple[Array, Array]:
        """Return the size of the gradient along the manifold as a share of the force, and as a share of the cost.

        No scaling of the rows of A and X changes them.
        """
        slopes, forces = [], [torch.zeros_like(self.cost)]
        for (factor, covector), G in zip(self.position.by_factor(self.covector), self.euclidean, strict=True):
            if not isinstance(factor, ManifoldPosition):
                slopes.append(factor.dual_length(covector).square())
                continue
            point, whiten = factor.point, factor.point.constraint.whiten
            terms = whiten(point.join_covector(covector)), whiten(point.AX), point.multiplier(G)
            tangential, size, force = (dot(term, term, factor.batch_ndim) for term in terms)
            slopes.append(tangential * size / (G.shape[factor.batch_ndim : -2].numel() * G.shape[-1]))
            forces.append(force)
        slope, force, cost = to_host([reduce(torch.add, slopes), reduce(torch.add, forces), self.cost])
        return np.sqrt(slope / force), np.sqrt(slope) / abs(cost)


class Objective:
    """The function to minimize, as a method sees it: a map from a `Position` to an `Iterate`.

    The line search calls it once for each trial, and then calls `extra_scalars` on the result. `FunctionObjective`
    wraps the cost of a solver, and `ClosureObjective` in `_optim` wraps the closure of a training script.
    """

    def __call__(self, position: Position) -> Iterate:
        """Evaluate the cost at a position."""
        raise NotImplementedError

    def extra_scalars(self, trial: Iterate) -> list[Tensor]:
        """Return further numbers that the host should read together with a trial's cost, to save a sync.

        Each has the cost's shape. Those of the last trial come back as `Step.extra_scalars`.
        """
        return []


def positive_or(values: Tensor, fallback: Tensor | float) -> Tensor:
    """Return `values` where they are positive and finite, and `fallback` elsewhere."""
    return torch.where(values.nan_to_num(0.0, 0.0) > 0, values, fallback)


def position_of(current: Iterate) -> ManifoldPosition:
    """Return the position of an iterate whose only unknown is a point of a manifold."""
    assert isinstance(current.position, ManifoldPosition)
    return current.position


def point_of(current: Iterate) -> Point:
    """Return the `Point` of an iterate whose only unknown is a point of a manifold."""
    return position_of(current).point


def points_of(current: Iterate) -> list[Point]:
    """Return the `Point` of each unknown that lies on a manifold."""
    return [factor.point for factor in current.position.factors if isinstance(factor, ManifoldPosition)]


def largest(current: Iterate, measure: Callable[[Point], Tensor]) -> Tensor:
    """Return for each problem the largest value of `measure` over its constrained unknowns, or zero if it has none.

    `measure` must not be negative.
    """
    values = [current.position.per_problem(measure(point), torch.amax) for point in points_of(current)]
    return reduce(torch.maximum, values) if values else torch.zeros_like(current.cost)


# Seeded random steps.


def random_like(position: Position, seed: int = 0) -> Vector:
    """Return an ambient vector of seeded Gaussian entries, the same for each problem.

    They are real where X is real and AX imaginary: such an X is real symplectic, and must stay real.
    """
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
    """Return a seeded random direction, each of whose parts is as large as X.

    It is made from noise as the methods make their steps from a gradient, through the preconditioner.
    """
    position = current.position
    direction = position.tangent(position.precondition(position.derivative(random_like(position)).covector))
    return direction.each_scaled(positive_or((position.sizes / position.dots(direction, direction)).sqrt(), 0.0))


def nudged(objective: Objective, current: Iterate, signs: Array = 1.0) -> Iterate:
    """Return the iterate after a small random step along the manifold.

    `signs` is 1, −1 or 0 for each problem, to step forwards, backwards or not at all.
    """
    length = to_device(signs * NUDGE, current.cost).expand_as(current.cost)
    return objective(current.position.path(random_direction(current))(length, None).position)


def perturbed(objective: Objective, current: Iterate, ulps: Array, seed: int = 0) -> Iterate:
    """Return the iterate after a random change of each entry of X, by about `ulps` units in the last place.

    The unit is that of a typical entry, not of each entry itself.
    """
    position, share = current.position, to_device(ulps * current.eps, current.cost)
    triples = zip(position.factors, position.X, random_like(position, seed), strict=True)
    return objective(
        position.with_values(
            [X + unsqueeze_like(share, X) * _typical_entry(factor) * noise for factor, X, noise in triples]
        )
    )


def _typical_entry(position: Position) -> Tensor:
    """Return the root-mean-square size of a single unknown's entries, in a shape that broadcasts against it.

    On a manifold each column has its own, and the rows are scaled by the units of A.
    """
    X = position.X.parts[0]
    if not isinstance(position, ManifoldPosition):
        return unsqueeze_like((position.sizes[0] / X.shape[position.batch_ndim :].numel()).sqrt(), X)
    root = position.point.constraint.magnitude.real_like(X).sqrt()
    return (root * X).abs().square().mean(-2, keepdim=True).sqrt() / root
