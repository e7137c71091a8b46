"""One parameter as an optimizer sees it: free, bare, direct, or behind a chart."""

from collections.abc import Hashable
from typing import Any

from torch import Tensor

from .._geometry import feasible
from .._geometry.point import Point
from .._linalg.modes import has_values
from .._linalg.scalars import widened
from .._weights import registry
from .._weights.gather import group_of
from .._weights.parametrization import IndefiniteStiefel
from .._weights.shards import is_sharded, whole


class Member:
    """Parameters with equal `kind` can share a block. `bare` is the manifold that the parameter's group names."""

    def __init__(self, parameter: Tensor, bare: IndefiniteStiefel | None, binding: registry.Binding | None) -> None:
        if binding is not None and not _constrains(binding, parameter):
            binding = None
        if binding is not None and bare is not None and bare is not binding.manifold:
            raise ValueError("A parameter is on two manifolds: its parametrization's, and the optimizer's `manifold=`.")
        self.parameter, self.bare, self.binding = parameter, bare, binding
        self.dtype, self.device = parameter.dtype, parameter.device
        self.is_sharded = is_sharded(parameter)
        manifold: Any = bare if binding is None else binding.manifold
        self.manifold = manifold
        self.has_chart = binding is not None and not self.manifold.direct
        self.state: dict[str, Any] = {}  # For the current step.
        kind: Hashable = None
        if self.manifold is not None:
            self.layout = self.manifold.fit(parameter)
            geometry = self.manifold.geometry.key or id(parameter)
            kind = geometry, self.layout, self.manifold.chart if self.has_chart else None
        self.kind: Hashable = kind, self.dtype, self.device
        self.group = group_of(parameter)  # The ranks that share it.
        if binding is not None:
            self.manifold.inspect()
            self.manifold.twin.is_held = True

    def is_current(self, bare: IndefiniteStiefel | None) -> bool:
        parameter = self.parameter
        if bare is not self.bare or parameter.dtype is not self.dtype or parameter.device != self.device:
            return False
        return self.binding is None or _constrains(self.binding, parameter)

    @property
    def anchor(self) -> Tensor:
        """The point at which `.grad` was taken."""
        return self.manifold.base if self.has_chart else self.parameter

    def check(self) -> None:
        """Raise if a bare parameter is not on its manifold."""
        if self.binding is None and self.bare is not None and has_values(self.parameter):
            point = Point(self.bare.constraint, widened(self.layout.to_matrix(whole(self.parameter.detach()))))
            advice = "Initialise it with manifold.sample() or manifold.normalize(...)."
            feasible.accept(point, self.dtype, feasible.NEARLY_FEASIBLE, "A parameter", advice)


def _constrains(binding: registry.Binding, parameter: Tensor) -> bool:
    # While a module is unsharded, FSDP has put another tensor in the parameter's place.
    return (found := binding.parameter) is parameter or (found is not None and is_sharded(parameter))
