"""A problem evaluated at a point: its sites, its cost and, on demand, its gradient."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Protocol

import torch
from torch import Tensor

from .._geometry.point import Parts
from .._geometry.products import dot, spread
from .sites import Site


class Objective(Protocol):
    def __call__(self, sites: list[Site]) -> "Iterate": ...


class Iterate:
    """`cost` has one value per independent problem; its shape leads the shape of every tensor.

    A vector is one flat list with the parts of all sites. `eps` is the precision of the cost.
    """

    def __init__(
        self,
        sites: list[Site],
        cost: Tensor,
        differentiate: Callable[[], list[Tensor]],
        eps: float,
        hessian_product: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.sites, self.cost, self.eps = sites, cost, eps
        self.hessian_product = hessian_product
        self.rounding: Tensor | float = 0.0  # Error in the cost that its size and gradient do not show.
        self._differentiate = differentiate

    @cached_property
    def euclidean(self) -> list[Tensor]:
        return self._differentiate()

    @cached_property
    def multipliers(self) -> list[Tensor | None]:
        return [site.multiplier(G) for site, G in zip(self.sites, self.euclidean, strict=True)]

    @cached_property
    def covector(self) -> Parts:
        triples = zip(self.sites, self.euclidean, self.multipliers, strict=True)
        return [part for site, G, C in triples for part in site.covector(G, C)]

    @cached_property
    def gradient(self) -> Parts:
        """The Riemannian gradient, before `tangent`."""
        return self.map(lambda site, parts: site.gradient(parts), self.covector)

    @cached_property
    def gradient_norm(self) -> Tensor:
        return self.inner(self.covector, self.gradient).sqrt()

    @cached_property
    def scale(self) -> Tensor:
        """|f| + Σ|G∘X|: rounding X changes the cost by about eps times this."""
        pairs = zip(self.sites, self.euclidean, strict=True)
        return total([self.cost.abs()] + [self.fold((G * site.X).abs_(), torch.sum) for site, G in pairs])

    @cached_property
    def noise(self) -> Tensor:
        """A generous bound on the cost's rounding error, which cancellation inside it may inflate."""
        return self.eps ** (2 / 3) * self.scale + self.rounding

    @cached_property
    def reaches(self) -> list[Tensor]:
        return [reach for site in self.sites for reach in site.reaches(self.cost.ndim)]

    def by_site(self, parts: Parts) -> Iterator[tuple[Site, Parts]]:
        start = 0
        for site in self.sites:
            yield site, parts[start : start + site.parts]
            start += site.parts

    def map(self, function: Callable[[Site, Parts], Parts], parts: Parts) -> Parts:
        return [part for site, own in self.by_site(parts) for part in function(site, own)]

    def tangent(self, parts: Parts) -> Parts:
        return self.map(lambda site, own: site.tangent(own), parts)

    def precondition(self, parts: Parts) -> Parts:
        return self.map(lambda site, own: site.precondition(own), parts)

    def dots(self, U: Sequence[Tensor], V: Sequence[Tensor]) -> list[Tensor]:
        return [dot(u, v, self.cost.ndim) for u, v in zip(U, V, strict=True)]

    def inner(self, U: Sequence[Tensor], V: Sequence[Tensor]) -> Tensor:
        """The Euclidean inner product, one value per problem."""
        return total(self.dots(U, V))

    def relative_inner(self, U: Parts, V: Parts) -> Tensor:
        """The inner product in which a step as large as X has length one."""
        return total([product / reach for product, reach in zip(self.dots(U, V), self.reaches, strict=True)])

    def step_of_length(self, direction: Parts, length: Tensor | float) -> Tensor:
        """The step size at which `direction` has this length, relative to X."""
        return length * self.relative_inner(direction, direction).rsqrt()

    def fold(self, values: Tensor, reduction: Callable[[Tensor, int], Tensor]) -> Tensor:
        """Reduce to one value per problem."""
        return values if values.ndim == self.cost.ndim else reduction(values.flatten(self.cost.ndim), -1)


def total(values: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, values)


def scaled(factor: Tensor, parts: Parts) -> Parts:
    return [spread(factor, part) * part for part in parts]


def plus(U: Parts, factor: Tensor, V: Parts) -> Parts:
    """U + factor·V."""
    return [torch.addcmul(u, spread(factor, v), v) for u, v in zip(U, V, strict=True)]


def minus(U: Parts, V: Parts) -> Parts:
    return [u - v for u, v in zip(U, V, strict=True)]


def positive_or(values: Tensor, fallback: Tensor | float) -> Tensor:
    """`values` where they are positive and finite."""
    return torch.where(values.nan_to_num(0, 0, 0) > 0, values, fallback)
