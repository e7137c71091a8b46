"""`Position`: the current X of a descent, with the linear algebra of the space that it moves in.

A method sees only this interface, so the same code moves a free tensor (`FreePosition`), a point of the manifold
(`ManifoldPosition`, `TrainingPosition`), or several of these at once (`ProductPosition`). The package's docstring
explains the words for vectors.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry import feasible
from .._geometry.constraint import Point
from .._geometry.geometry import Geometry
from .._geometry.retractions import Curve
from .._geometry.training import TangentSpace
from .._linalg.caching import lazy
from .._linalg.matrix_functions import LARGE_K
from .._linalg.products import dot, gram, norm, times, unsqueeze_like
from .._linalg.tensors import epsilon
from .._linalg.vector import Vector
from .._weights.shards import all_reduce

# Levels of `Trial.drift`: above the first the next step repairs X, and above the second a trial is rejected.
REPAIR_DUE, INFEASIBLE = 1.0, 6.0
_PROBE_FROM = 17  # From this k on, four random columns estimate the residual more cheaply.
_STEPS_AHEAD = 100  # A free tensor is not expected to move further than this many times its last step.


class Derivative(NamedTuple):
    """The cost's first derivative at a position, in the forms that the methods use."""

    euclidean: Vector  # G = ∇f(X), as an ambient vector.
    covector: Vector  # G in the parts of a direction.
    multipliers: Sequence[Tensor | None]  # For each part: C = JXᵀG if it is the k×k part of a tall X, or else None.


class Trial(NamedTuple):
    """The point that a `Path` reaches at one step size.

    Wherever that is not feasible, `position` holds the start instead, so that no cost ever sees an infeasible X.
    `drift` and `size` still describe the point that was reached. Both are zero for a free tensor.
    """

    position: "Position"
    drift: Tensor  # The error in XᵀAX = J, in units of what rounding explains. Not finite beyond a pole of the curve.
    size: Tensor  # The length of the longest column of any constrained X, in the units of A.


# A curve from a position. It takes a step size, and a mask of the problems to repair, or None if there are none.
Path = Callable[[Tensor, Tensor | None], Trial]
# The multiplier of one factor's steps relative to the others of a product, like a learning rate. None means 1.
Rate = Tensor | float | None


class Position:
    """A value of X, with the operations on vectors at that X.

    One step of gradient descent, from the Euclidean gradient G, goes like this::

        covector = position.derivative(G).covector
        direction = position.tangent(position.gradient(covector)).negated()
        slope = position.inner(covector, direction)
        t = position.step_of_length(direction, 0.1)       # A tenth as large as X.
        trial = position.path(direction)(t, None)         # `trial.position` is the new position.

    A method that learns its own scales calls `precondition` in place of `gradient`. The line search calls `path` once,
    and its result once per trial. `join` and `split` convert between directions and ambient vectors.

    `X` and Euclidean gradients are ambient vectors, with one part per tensor. Directions and covectors have
    `part_count` parts, which on the manifold are [Ω, L] and [S, R]. Numbers have one value per problem: the first
    `batch_ndim` dimensions of every tensor index independent problems.
    """

    X: Vector
    part_count: int  # The number of parts of a direction or a covector.
    batch_ndim = 0
    preconditioner: Callable[[Tensor, Tensor], Tensor] | None = None  # The user's function of X and a covector.

    @property
    def factors(self) -> "Sequence[Position]":
        """Return one position for each tensor of X. Only a product has any other than itself."""
        return [self]

    def of_factors(self, factors: "Sequence[Position]") -> "Position":
        """Return a position that is put together like this one, from other factors. It undoes `factors`."""
        return factors[0]

    def by_factor(self, vector: Vector) -> "Iterator[tuple[Position, Vector]]":
        """Yield each factor with its parts of a direction or a covector."""
        start = 0
        for factor in self.factors:
            yield factor, Vector(*vector.parts[start : start + factor.part_count])
            start += factor.part_count

    def with_values(self, values: Sequence[Tensor]) -> "Position":
        """Return the same kind of position at other tensors, one for each factor. They are not checked."""
        raise NotImplementedError

    def lowered(self, direction: Vector) -> Vector:
        """Return the covector whose slope along any direction V is `inner(direction, V)`."""
        return direction

    def derivative(self, G: Vector) -> Derivative:
        """Convert the Euclidean gradient G, an ambient vector, into a covector and its Lagrange multipliers."""
        raise NotImplementedError

    def gradient(self, covector: Vector, balanced: bool = False) -> Vector:
        """Apply the inverse of the metric to a covector. The `tangent` of the result is the Riemannian gradient.

        With `balanced`, the result's parts scale alike with the units of A.
        """
        raise NotImplementedError

    def precondition(self, covector: Vector) -> Vector:
        """Apply a positive-definite map to each part of a covector on its own. The result still needs `tangent`.

        It replaces `gradient` for methods that learn the parts' scales themselves.
        """
        raise NotImplementedError

    def tangent(self, vector: Vector) -> Vector:
        """Project a vector that has the parts of a direction onto the tangent space here.

        This also carries a direction over from another position.
        """
        raise NotImplementedError

    def join(self, vector: Vector) -> Vector:
        """Return a direction as an ambient vector: on the manifold, XJΩ + L."""
        raise NotImplementedError

    def split(self, ambient: Vector) -> Vector:
        """Return the tangent projection of an ambient vector, as a direction."""
        raise NotImplementedError

    def path(self, direction: Vector) -> Path:
        """Return the retraction along a direction, as a function from a step size and a repair mask to a `Trial`."""
        raise NotImplementedError

    def part_sizes(self) -> list[Tensor]:
        """Return for each part the squared length of a step as large as X, before `sum_over_ranks`."""
        raise NotImplementedError

    def first_sizes(self) -> list[Tensor]:
        """Return the `part_sizes` for a first step, which must not overshoot in any units. They may be zero."""
        return self.part_sizes()

    def sum_over_ranks(self, values: Tensor) -> Tensor:
        """Sum values in place over the processes that each hold a shard of X, and return them."""
        return values

    @lazy
    def sizes(self) -> Tensor:
        """Return `part_sizes`, stacked along a new first dimension and summed over the processes."""
        return self.sum_over_ranks(torch.stack(self.part_sizes()))

    def dots(self, U: Vector, V: Vector) -> Tensor:
        """Return the Euclidean inner product of each pair of parts, stacked along a new first dimension."""
        return self.sum_over_ranks(
            torch.stack([dot(u, v, self.batch_ndim) for u, v in zip(U.parts, V.parts, strict=True)])
        )

    def inner(self, U: Vector, V: Vector) -> Tensor:
        """Return the sum of the parts' Euclidean inner products. For a covector and a direction, that is the slope."""
        return self.sum_over_ranks(
            reduce(torch.add, [dot(u, v, self.batch_ndim) for u, v in zip(U.parts, V.parts, strict=True)])
        )

    def relative_inner(self, U: Vector, V: Vector) -> Tensor:
        """Return the inner product of two directions in which a step as large as X has length one."""
        return (self.dots(U, V) / self.sizes).sum(0)

    def dual_length(self, covector: Vector) -> Tensor:
        """Return a covector's norm in the dual of `relative_inner`: its largest slope along a step as large as X."""
        return (self.dots(covector, covector) * self.sizes).sum(0).sqrt()

    def step_of_length(self, direction: Vector, length: Tensor | float) -> Tensor:
        """Return the step size at which `direction` has this length, relative to X."""
        return self.relative_inner(direction, direction).rsqrt() * length

    def per_problem(self, values: Tensor, reduction: Callable[[Tensor, int], Tensor]) -> Tensor:
        """Reduce values to one per problem, by `torch.sum` or `torch.amax`.

        The values must not be negative, since an empty tensor gives zero.
        """
        if values.ndim == self.batch_ndim:
            return values
        return (reduction if values.numel() else torch.sum)(values.flatten(self.batch_ndim), -1)


class FreePosition(Position):
    """An unconstrained tensor, which moves along straight lines.

    Its squared size counts as `extra_size` more than it is, so that a tensor of zeros can move. If `extra_size` is a
    tensor, `measure_free_scales` set it at the start of a solve, and it shrinks once the steps are far shorter. An
    entry that a step would make NaN or inf keeps its value.
    """

    part_count = 1

    def __init__(self, X: Tensor, rate: Rate, extra_size: Tensor | float, batch_ndim: int = 0) -> None:
        self.X, self.rate, self.extra_size, self.batch_ndim = Vector(X), rate, extra_size, batch_ndim

    def with_values(self, values: Sequence[Tensor]) -> "FreePosition":
        position = FreePosition(values[0], self.rate, self.extra_size, self.batch_ndim)
        position.preconditioner = self.preconditioner
        return position

    def derivative(self, G: Vector) -> Derivative:
        return Derivative(G, G, [None])

    def gradient(self, covector: Vector, balanced: bool = False) -> Vector:
        return self.precondition(covector)

    def precondition(self, covector: Vector) -> Vector:
        if self.preconditioner is not None:
            return Vector(self.preconditioner(self.X.small, covector.small))
        return covector if self.rate is None else covector.scaled(self.rate)

    def tangent(self, vector: Vector) -> Vector:
        return vector

    def join(self, vector: Vector) -> Vector:
        return vector

    def split(self, ambient: Vector) -> Vector:
        return ambient

    def path(self, direction: Vector) -> Path:
        def trial(t: Tensor, repair: Tensor | None) -> Trial:
            (X,), (Y,), zero = self.X, self.X.plus(t, direction), torch.zeros_like(t)
            end = self.with_values([torch.where(Y.abs() < torch.inf, Y, X)])
            if isinstance(self.extra_size, Tensor):
                reach = (_STEPS_AHEAD * t).square() * self.inner(direction, direction)
                end.extra_size = torch.where(t != 0, reach.clamp(self.extra_size / 4, self.extra_size), self.extra_size)
            return Trial(end, zero, zero)

        return trial

    def part_sizes(self) -> list[Tensor]:
        return [dot(X, X, self.batch_ndim) + self.extra_size for X in self.X]

    def first_sizes(self) -> list[Tensor]:
        return (
            self.part_sizes() if isinstance(self.extra_size, Tensor) else [dot(X, X, self.batch_ndim) for X in self.X]
        )


class ManifoldPosition(Position):
    """A point of the manifold, or a stack of them, with the metric and the retraction of its `geometry`.

    Directions have the parts [Ω, L], and covectors [S, R]. A square X has only the first of each.
    """

    def __init__(self, geometry: Geometry, point: Point, batch_ndim: int = 0, rate: Rate = None) -> None:
        self.geometry, self.point, self.X = geometry, point, Vector(point.X)
        self.batch_ndim, self.rate = batch_ndim, rate
        self.part_count = self._count_parts()

    def _count_parts(self) -> int:
        return 1 if self.point.constraint.square else 2

    def at(self, point: Point) -> "ManifoldPosition":
        """Return the same kind of position at another point."""
        position = type(self)(self.geometry, point, self.batch_ndim, self.rate)
        position.preconditioner = self.preconditioner
        return position

    def with_values(self, values: Sequence[Tensor]) -> "ManifoldPosition":
        return self.at(Point(self.point.constraint, values[0]))

    def lowered(self, direction: Vector) -> Vector:
        return direction.with_tall(lambda L: self.point.covector(L).parts[1])

    def derivative(self, G: Vector) -> Derivative:
        C = self.point.multiplier(G.parts[0])
        return Derivative(G, self.point.covector(G.parts[0], C), [C, None][-self.part_count :])

    def gradient(self, covector: Vector, balanced: bool = False) -> Vector:
        if self.preconditioner is not None:
            return self.precondition(covector)
        if not balanced:
            return self._rated(self.geometry.metric.gradient(self.point, covector))
        X = self.point.X
        root = unsqueeze_like((dot(X, X) / X.shape[-1]).sqrt(), X)  # The metric's second block is scaled by ‖X‖²/k.
        gradient = self.geometry.metric.gradient(self.point, covector.with_tall(root.mul))
        return self._rated(gradient.with_tall(root.mul))

    def precondition(self, covector: Vector) -> Vector:
        point = self.point
        if self.preconditioner is None:
            return self._rated(covector.with_tall(lambda R: self.geometry.metric.precondition(point, R)))
        if point.constraint.square:
            return point.split(self.preconditioner(point.X, point.join_covector(covector)))
        return Vector(covector.small, self.preconditioner(point.X, covector.parts[1]))

    def _rated(self, vector: Vector) -> Vector:
        """Return the vector multiplied by this factor's `rate`."""
        return vector if self.rate is None else vector.scaled(self.rate)

    def tangent(self, vector: Vector) -> Vector:
        return self.point.tangent(vector)

    def join(self, vector: Vector) -> Vector:
        return Vector(self.point.join(vector))

    def split(self, ambient: Vector) -> Vector:
        return self.point.split(ambient.parts[0])

    def _curve(self, direction: Vector) -> Curve:
        return self.geometry.curve(self.point, direction)

    def path(self, direction: Vector) -> Path:
        start, constraint, curve = self.point, self.point.constraint, self._curve(direction)

        def trial(t: Tensor, repair: Tensor | None) -> Trial:
            Y, same_component = curve.trial(unsqueeze_like(t, start.X))
            end = Point(constraint, Y.contiguous())
            if repair is not None:
                end = feasible.repair(end, torch.where(unsqueeze_like(repair, Y), feasible.defect(end), 0.0))
            sizes = feasible.column_sizes(end)
            drift = _drift(end, sizes)
            if same_component is not None:
                drift = drift / same_component
            # An infeasible trial is overwritten by the start, so that the cost never sees it.
            keep = unsqueeze_like(drift <= INFEASIBLE, Y)
            if end.AX is not end.X:
                torch.where(keep, end.AX, start.AX, out=end.AX)
            torch.where(keep, end.X, start.X, out=end.X)
            return Trial(self.at(end), self.per_problem(drift, torch.amax), self.per_problem(sizes, torch.amax))

        return trial

    def part_sizes(self) -> list[Tensor]:
        X = self.point.X
        size = dot(X, X, self.batch_ndim)
        columns = torch.full_like(size, X.shape[-1] * math.prod(X.shape[self.batch_ndim : -2]))
        return [columns, size][: self.part_count]


def _drift(point: Point, sizes: Tensor) -> Tensor:
    """Return `Trial.drift` for each matrix, from the norm of (XᵀAX − J)ᵢⱼ / sᵢsⱼ, where s is `sizes`.

    A step leaves about eps in each of those k² entries. For a large k a repair is expensive, so the errors of several
    steps may add up first, and the norm is only estimated. No single row may then come near the tolerance.
    """
    constraint, X, k = point.constraint, point.X, point.constraint.k
    tolerance = feasible.tolerance(constraint, X.dtype)
    unit = tolerance / 16 + k * epsilon(X.dtype) * (1 if k <= LARGE_K else 3)
    if k < _PROBE_FROM:
        return norm(feasible.residual(point) / (sizes * sizes.mT)) / unit
    V = constraint.probes.like(X)[:, :4].sgn() / (2 * sizes)  # Rows of unit length measure a lone entry exactly.
    rows = torch.linalg.vector_norm((gram(X, times(point.AX, V)) - constraint.J(V)) / sizes, dim=-1)
    drift = torch.linalg.vector_norm(rows, dim=-1) / unit
    return drift + INFEASIBLE * (rows.amax(-1) > tolerance)


class TrainingPosition(ManifoldPosition):
    """A point of the manifold in the geometry of training, which `TangentSpace` defines.

    Directions and covectors have one part, shaped like X, and the gradient is the projection of the Euclidean one. It
    serves an indefinite A, where the paper's metric stretches some directions as X grows.
    """

    _is_exact = False

    def _count_parts(self) -> int:
        return 1

    @lazy
    def _space(self) -> TangentSpace:
        return TangentSpace(self.geometry, self.point, self._is_exact)

    def derivative(self, G: Vector) -> Derivative:
        return Derivative(G, self.split(G), [None])

    def gradient(self, covector: Vector, balanced: bool = False) -> Vector:
        return self._rated(covector)

    def precondition(self, covector: Vector) -> Vector:
        return self._rated(covector)

    def tangent(self, vector: Vector) -> Vector:
        return self.split(vector)

    def join(self, vector: Vector) -> Vector:
        return vector

    def split(self, ambient: Vector) -> Vector:
        return Vector(self._space.project(ambient.parts[0]))

    def _curve(self, direction: Vector) -> Curve:
        return self._space.along(direction.parts[0])

    def part_sizes(self) -> list[Tensor]:
        return [dot(X, X, self.batch_ndim) for X in self.X]


class ExactTrainingPosition(TrainingPosition):
    """A `TrainingPosition` whose projection is exact for a large k too, as a solver's slopes must be."""

    _is_exact = True


class ProductPosition(Position):
    """Cartesian product of positions, its *factors*: an optimizer's buckets, or the unknowns of `minimize`.

    A vector lists the parts of all factors in turn. With a process `group`, each process holds a shard of each factor.
    """

    def __init__(self, factors: Sequence[Position], group: dist.ProcessGroup | None = None) -> None:
        self._factors, self.group, self.batch_ndim = factors, group, factors[0].batch_ndim
        self.X = _chain(factor.X for factor in factors)
        self.part_count = sum(factor.part_count for factor in factors)

    @property
    def factors(self) -> Sequence[Position]:
        return self._factors

    def of_factors(self, factors: Sequence[Position]) -> "ProductPosition":
        return ProductPosition(factors, self.group)

    def with_values(self, values: Sequence[Tensor]) -> "ProductPosition":
        return self.of_factors([factor.with_values([X]) for factor, X in zip(self.factors, values, strict=True)])

    def lowered(self, direction: Vector) -> Vector:
        return self._map(lambda factor, parts: factor.lowered(parts), direction)

    def derivative(self, G: Vector) -> Derivative:
        derivatives = [factor.derivative(Vector(part)) for factor, part in zip(self.factors, G.parts, strict=True)]
        return Derivative(G, _chain(d.covector for d in derivatives), [C for d in derivatives for C in d.multipliers])

    def gradient(self, covector: Vector, balanced: bool = False) -> Vector:
        return self._map(lambda factor, parts: factor.gradient(parts, balanced), covector)

    def precondition(self, covector: Vector) -> Vector:
        return self._map(lambda factor, parts: factor.precondition(parts), covector)

    def tangent(self, vector: Vector) -> Vector:
        return self._map(lambda factor, parts: factor.tangent(parts), vector)

    def join(self, vector: Vector) -> Vector:
        return self._map(lambda factor, parts: factor.join(parts), vector)

    def split(self, ambient: Vector) -> Vector:
        return _chain(factor.split(Vector(part)) for factor, part in zip(self.factors, ambient.parts, strict=True))

    def path(self, direction: Vector) -> Path:
        paths = [factor.path(parts) for factor, parts in self.by_factor(direction)]

        def trial(t: Tensor, repair: Tensor | None) -> Trial:
            positions, drifts, sizes = zip(*(path(t, repair) for path in paths), strict=True)
            return Trial(ProductPosition(positions, self.group), self.largest(drifts), self.largest(sizes))

        return trial

    def part_sizes(self) -> list[Tensor]:
        return [size for factor in self.factors for size in factor.part_sizes()]

    def first_sizes(self) -> list[Tensor]:
        return [size for factor in self.factors for size in factor.first_sizes()]

    def sum_over_ranks(self, values: Tensor) -> Tensor:
        if self.group is not None:
            all_reduce(values, self.group)
        return values

    def largest(self, values: Sequence[Tensor]) -> Tensor:
        """Return for each problem the largest of the values, over all processes. NaN counts as infinite."""
        largest = torch.stack(list(values)).amax(0).nan_to_num(torch.inf, torch.inf)
        if self.group is not None:
            all_reduce(largest, self.group, dist.ReduceOp.MAX)
        return largest

    def _map(self, function: Callable[[Position, Vector], Vector], vector: Vector) -> Vector:
        """Apply a function to each factor and its parts of a direction or a covector, and chain the results."""
        return _chain(function(factor, parts) for factor, parts in self.by_factor(vector))


def _chain(vectors: Iterable[Vector]) -> Vector:
    """Return one vector with the parts of all these vectors in turn."""
    return Vector(*[part for vector in vectors for part in vector.parts])
