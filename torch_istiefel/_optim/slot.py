"""One parameter as an optimizer sees it: how to read it as a site, and how to write it back."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._geometry import feasible
from .._geometry.inputs import has_values
from .._geometry.point import Parts, Point
from .._geometry.products import widened
from .._manifold.parametrization import NEARLY_FEASIBLE, IndefiniteStiefel
from .._methods.sites import ManifoldSite, Site

POLE_FREE = 1.0  # No step this short reaches a pole of the Cayley curve.
_REPAIR_EVERY = 16  # Steps, for A = I. Elsewhere a step can amplify drift, so each repairs.


class Slot:
    """A free parameter. Half precision is read as float32, and complex numbers as pairs of reals."""

    def __init__(self, parameter: Tensor, group: dict[str, Any]) -> None:
        self.parameter, self.group = parameter, group

    def view(self, tensor: Tensor) -> Tensor:
        return widened(torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor)

    def gradient(self) -> Tensor:
        grad = self.parameter.grad
        if grad is None:
            grad = torch.zeros_like(self.parameter)
        return self.view(grad.to_dense() if grad.is_sparse else grad)

    def site(self, state: dict[str, Any]) -> Site:
        """The point at which `.grad` was taken. It may share memory with the parameter."""
        return Site(self.view(self.parameter.detach()))

    def write(self, X: Tensor) -> None:
        self.parameter.copy_(torch.view_as_complex(X.contiguous()) if self.parameter.is_complex() else X)

    def rebase(self) -> None:
        """Make the parameter equal to the weight that it stands for."""

    def pin(self, pinned: bool) -> None:
        """Let the weight be the parameter itself, with no chart, after `rebase`."""

    def check(self) -> None:
        """Raise if the parameter is far from its manifold."""

    def move(self, site: Site, parts: Parts, t: Tensor, proceed: Tensor, step: int, max_length: float) -> None:
        """Step by t·parts with no line search and no host sync, unless `proceed` is false."""
        self.write(torch.where(proceed, torch.addcmul(site.X, parts[0], t), site.X))


class BareSlot(Slot):
    """A parameter that is itself the point."""

    def __init__(self, parameter: Tensor, group: dict[str, Any], manifold: IndefiniteStiefel) -> None:
        super().__init__(parameter, group)
        if type(parameter) not in (nn.Parameter, Tensor) and hasattr(parameter, "placements"):
            raise TypeError(
                "A constrained parameter is sharded (FSDP), and the Riemannian optimizers need it whole. "
                "Leave its layer out of the sharding, or constrain the layer and use a torch.optim optimizer."
            )
        self.manifold = manifold
        self.layout = manifold._fit(parameter)

    def view(self, tensor: Tensor) -> Tensor:
        return widened(self.layout.to_matrix(tensor))

    def _anchor(self) -> Tensor:
        return self.parameter.detach()

    def site(self, state: dict[str, Any]) -> Site:
        site = ManifoldSite(self.manifold._geometry, self.view(self._anchor()).contiguous())
        size = self.parameter.element_size()
        if size < 4 or size != state.get("element_size"):  # It may have been rounded since the last step.
            site = ManifoldSite(site.geometry, feasible.restore(site))
        return site

    def write(self, X: Tensor) -> None:
        self.parameter.copy_(self.layout.to_weight(X))

    def check(self) -> None:
        if has_values(self.parameter):
            point = Point(self.manifold._constraint, self.view(self._anchor()))
            advice = "Initialise it with manifold.sample() or manifold.normalize(...)."
            feasible.accept(point, self.parameter.dtype, NEARLY_FEASIBLE, "A parameter", advice)

    def move(self, site: Site, parts: Parts, t: Tensor, proceed: Tensor, step: int, max_length: float) -> None:
        """The step's length (see `Curve.speed`) is at most `max_length`."""
        assert isinstance(site, ManifoldSite)
        constraint = site.constraint
        curve = site.geometry.curve(site, parts)
        if max_length < math.inf:
            speed = curve.speed()
            speed = speed[..., None, None] if speed.ndim else speed
            limit = speed.reciprocal().mul_(max_length)
            t, proceed = torch.clamp(t, -limit, limit), proceed & (speed < torch.inf)
        Y = self._land(site, parts, t, curve(t))
        if not constraint.orthonormal or step % _REPAIR_EVERY == 0:
            point = Point(constraint, Y)
            error = feasible.residual(point)
            # An X so large that its residual is all rounding error could not be repaired: it stays.
            proceed = proceed & (error.abs().amax((-2, -1), keepdim=True) < 0.25)
            Y = feasible.repair(point, error=error).X
        self._commit(Y, proceed)

    def _land(self, site: Site, parts: Parts, t: Tensor, Y: Tensor) -> Tensor:
        return Y

    def _commit(self, Y: Tensor, proceed: Tensor) -> None:
        self._overwrite(self.parameter, Y, proceed)

    def _overwrite(self, tensor: Tensor, Y: Tensor, proceed: Tensor) -> None:
        tensor.copy_(self.layout.to_weight(torch.where(proceed, Y, self.view(tensor))))


class ChartSlot(BareSlot):
    """The parameter P of a parametrized weight. A Riemannian step leaves P = base = the weight."""

    def _anchor(self) -> Tensor:
        return self.manifold.base

    def write(self, X: Tensor) -> None:
        super().write(X)
        self.manifold.base.copy_(self.parameter)

    def rebase(self) -> None:
        weight = self.manifold(self.parameter)
        self.parameter.copy_(weight)
        self.manifold.base.copy_(weight)

    def pin(self, pinned: bool) -> None:
        self.manifold._pinned = id(self.parameter) if pinned else 0

    def _land(self, site: Site, parts: Parts, t: Tensor, Y: Tensor) -> Tensor:
        """After another optimizer, P ≠ base and `.grad` belongs to the chart: take this one step in it."""
        displacement = self.view(self.parameter) - self.view(self.manifold.base)
        elsewhere = (displacement != 0).any(-1, keepdim=True).any(-2, keepdim=True)
        return torch.where(elsewhere, self.manifold._chart(site.X, displacement + t * site.join(parts)), Y)

    def _commit(self, Y: Tensor, proceed: Tensor) -> None:
        super()._commit(Y, proceed)
        self._overwrite(self.manifold.base, Y, proceed)


def make_slot(parameter: Tensor, group: dict[str, Any], owners: dict[int, IndefiniteStiefel]) -> Slot:
    """`owners` is `registry.manifolds()`."""
    owner, given = owners.get(id(parameter)), group["manifold"]
    if owner is None:
        return Slot(parameter, group) if given is None else BareSlot(parameter, group, given)
    if given is not None and given is not owner:
        raise ValueError("A parameter is on two manifolds: its parametrization's, and the optimizer's `manifold=`.")
    return ChartSlot(parameter, group, owner)
