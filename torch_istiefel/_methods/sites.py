"""One tensor of a problem at its current value: free, or on a manifold.

Methods see only this interface, so each gets its Euclidean form for free. A vector at a site is a
list of parts with units of their own: one for a free tensor, and those of `Point` on a manifold.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .._geometry import feasible
from .._geometry.geometry import Geometry
from .._geometry.point import Parts, Point
from .._geometry.products import add_times, dot, spread, sym


class Path(Protocol):
    def trial(self, t: Tensor) -> tuple[Tensor, Tensor | None]: ...


class Line:
    """The curve of a free tensor."""

    def __init__(self, X: Tensor, Z: Tensor) -> None:
        self.X, self.Z = X, Z

    def trial(self, t: Tensor) -> tuple[Tensor, None]:
        return torch.addcmul(self.X, self.Z, t), None


class Site:
    """A free tensor, where every operation is the identity."""

    X: Tensor
    parts = 1

    def __init__(self, X: Tensor) -> None:
        self.X = X

    def multiplier(self, G: Tensor) -> Tensor | None:
        return None

    def covector(self, G: Tensor, C: Tensor | None = None) -> Parts:
        return [G]

    def gradient(self, covector: Parts, steady: bool = False) -> Parts:
        """Parts whose `tangent` is the Riemannian gradient, or else `Metric.steady_gradient`."""
        return covector

    def precondition(self, covector: Parts) -> Parts:
        """A positive map of each part on its own, for methods that choose the parts' scales themselves."""
        return covector

    def tangent(self, parts: Parts) -> Parts:
        return parts

    def join(self, parts: Parts) -> Tensor:
        return parts[0]

    def path(self, parts: Parts) -> Path:
        return Line(self.X, parts[0])

    def reaches(self, batch_ndim: int) -> list[Tensor]:
        """For each part, the squared length of a step as large as X."""
        return [dot(self.X, self.X, batch_ndim).clamp(min=1)]

    def hessian(self, parts: Parts, C: Tensor | None, euclidean: Callable[[Tensor], Tensor]) -> Parts:
        return [euclidean(parts[0])]

    def moved(self, Y: Tensor, repair: Tensor | None = None) -> "Site":
        return Site(Y)

    def health(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Whether X is usable; on a manifold also whether it is due for repair, and how large it is."""
        return self.X.isfinite().all(), None, None

    def keep_where(self, condition: Tensor, other: "Site") -> None:
        """Overwrite X with `other`'s wherever `condition` fails."""
        torch.where(spread(condition, self.X), self.X, other.X, out=self.X)


class ManifoldSite(Point, Site):
    def __init__(self, geometry: Geometry, X: Tensor, AX: Tensor | None = None) -> None:
        Point.__init__(self, geometry.constraint, X, AX)
        self.geometry = geometry
        self.parts = 1 if geometry.constraint.square else 2

    def gradient(self, covector: Parts, steady: bool = False) -> Parts:
        metric = self.geometry.metric
        return metric.steady_gradient(self, covector) if steady else metric.gradient(self, covector)

    def precondition(self, covector: Parts) -> Parts:
        return covector[:1] + [self.geometry.metric.precondition(self, R) for R in covector[1:]]

    def path(self, parts: Parts) -> Path:
        return self.geometry.curve(self, parts)

    def reaches(self, batch_ndim: int) -> list[Tensor]:
        size = dot(self.X, self.X, batch_ndim)
        columns = self.constraint.k * math.prod(self.X.shape[batch_ndim:-2])
        return [torch.full_like(size, columns), size][: self.parts]

    def hessian(self, parts: Parts, C: Tensor | None, euclidean: Callable[[Tensor], Tensor]) -> Parts:
        """∇²f[Z] − AZ·sym(C): the Hessian along the quasi-geodesic, as a covector."""
        assert C is not None
        Z = self.join(parts)
        return self.covector(add_times(euclidean(Z), self.constraint.A(Z), sym(C), -1))

    def moved(self, Y: Tensor, repair: Tensor | None = None) -> "ManifoldSite":
        site = ManifoldSite(self.geometry, Y.contiguous())
        if repair is None:
            return site
        point = feasible.repair(site, spread(repair, Y))
        return ManifoldSite(self.geometry, point.X, point._AX)

    def health(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        sizes = feasible.column_sizes(self)
        drift = feasible.drift(self, sizes)
        allowed = feasible.tolerance(self.constraint, self.X.dtype)
        # Rounding alone leaves about eps in each of the k² entries.
        due = allowed / 16 + self.constraint.k * torch.finfo(self.X.dtype).eps
        return drift <= allowed / 4 + 2 * due, drift > due, sizes.amax((-2, -1))

    def keep_where(self, condition: Tensor, other: Site) -> None:
        assert isinstance(other, ManifoldSite)
        if self.AX is not self.X:
            torch.where(spread(condition, self.X), self.AX, other.AX, out=self.AX)
        super().keep_where(condition, other)
