"""Several positions as one: a model's blocks of parameters, or the unknowns of `minimize`."""

from collections.abc import Callable, Iterable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .._linalg.vector import Vector
from .._weights.shards import all_reduce
from .positions import Derivative, Path, Position, Trial


class ProductPosition(Position):
    """A vector lists the parts of all factors in turn. With a `group`, each process holds a share of each factor."""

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
        return self._map(lambda factor, own: factor.lowered(own), direction)

    def derivative(self, G: Vector) -> Derivative:
        each = [factor.derivative(Vector(own)) for factor, own in zip(self.factors, G.parts, strict=True)]
        return Derivative(G, _chain(one.covector for one in each), [C for one in each for C in one.multipliers])

    def gradient(self, covector: Vector, balanced: bool = False) -> Vector:
        return self._map(lambda factor, own: factor.gradient(own, balanced), covector)

    def precondition(self, covector: Vector) -> Vector:
        return self._map(lambda factor, own: factor.precondition(own), covector)

    def tangent(self, vector: Vector) -> Vector:
        return self._map(lambda factor, own: factor.tangent(own), vector)

    def join(self, vector: Vector) -> Vector:
        return self._map(lambda factor, own: factor.join(own), vector)

    def split(self, ambient: Vector) -> Vector:
        return _chain(factor.split(Vector(own)) for factor, own in zip(self.factors, ambient.parts, strict=True))

    def path(self, direction: Vector) -> Path:
        paths = [factor.path(own) for factor, own in self.by_factor(direction)]

        def trial(t: Tensor, repair: Tensor | None) -> Trial:
            positions, drifts, sizes = zip(*(path(t, repair) for path in paths), strict=True)
            return Trial(ProductPosition(positions, self.group), self.largest(drifts), self.largest(sizes))

        return trial

    def part_sizes(self) -> list[Tensor]:
        return [size for factor in self.factors for size in factor.part_sizes()]

    def first_sizes(self) -> list[Tensor]:
        return [size for factor in self.factors for size in factor.first_sizes()]

    def total(self, values: Tensor) -> Tensor:
        if self.group is not None:
            all_reduce(values, self.group)
        return values

    def largest(self, values: Sequence[Tensor]) -> Tensor:
        """Return that of each problem, over all processes. NaN counts as infinite."""
        largest = torch.stack(list(values)).amax(0).nan_to_num(torch.inf, torch.inf)
        if self.group is not None:
            all_reduce(largest, self.group, dist.ReduceOp.MAX)
        return largest

    def _map(self, function: Callable[[Position, Vector], Vector], vector: Vector) -> Vector:
        return _chain(function(factor, own) for factor, own in self.by_factor(vector))


def _chain(vectors: Iterable[Vector]) -> Vector:
    return Vector(*[part for vector in vectors for part in vector.parts])
