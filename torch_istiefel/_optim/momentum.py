"""Adam and SGD. On free parameters they are torch's; on a manifold, momentum is a tangent vector.

Momentum is kept as parts (see `_geometry.point`), and `tangent` carries it to the current point at
each step. Neither optimizer reads the host: a step with a NaN or inf gradient changes no parameter
and no average, though it is counted.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._geometry.point import Parts
from .._manifold.parametrization import IndefiniteStiefel
from .._methods.sites import ManifoldSite, Site
from .base import Closure, RiemannianOptimizer, beside
from .slot import Slot


class _Momentum(RiemannianOptimizer):
    def step(self, closure: Closure | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.inference_mode():  # Faster than no_grad, which tells on small matrices.
            slots, gradients, finite = self._gradients()
            for slot, G in zip(slots, gradients, strict=True):
                self._update(slot, G, beside(finite, G), alone=len(slots) == 1)
        return loss

    def _update(self, slot: Slot, G: Tensor, finite: Tensor, alone: bool) -> None:
        group, site = slot.group, slot.site(self._state_of(slot))
        on = finite.type_as(G)
        if group["maximize"]:
            G = -G
        if group["weight_decay"] and not isinstance(site, ManifoldSite):  # A manifold has no zero to decay towards.
            if group.get("decoupled_weight_decay"):
                site = Site(site.X * (1 - on * (group["lr"] * group["weight_decay"])))
            else:
                G = G.add(site.X, alpha=group["weight_decay"])
        state = self._count_step(slot)
        direction, t = self._direction(site, site.gradient(site.covector(G), steady=not alone), state, group, on)
        slot.move(site, direction, t, finite, state["step"], self._max_length(site, group))

    def _max_length(self, site: Site, group: dict[str, Any]) -> float:
        return group["max_length"]

    def _direction(
        self, site: Site, gradient: Parts, state: dict[str, Any], group: dict[str, Any], on: Tensor
    ) -> tuple[Parts, Tensor]:
        """Update the averages if `on` is 1, and return a tangent vector and its factor."""
        raise NotImplementedError


_PARTS = ("", "_outside")  # State keys end in these, for Ω (or a free tensor) and for L.


def _buffers(state: dict[str, Any], name: str, like: Parts) -> Parts:
    if name not in state:
        with torch.inference_mode(False):  # State must be ordinary tensors.
            state.update(
                {name + suffix: part.new_zeros(part.shape) for suffix, part in zip(_PARTS, like, strict=False)}
            )
    return [state[name + suffix] for suffix in _PARTS[: len(like)]]


def _carried(site: Site, buffers: Parts) -> Parts:
    """Carry momentum to the site's tangent space, in place."""
    return [old if new is old else old.copy_(new) for old, new in zip(buffers, site.tangent(buffers), strict=True)]


class RiemannianAdam(_Momentum):
    """`torch.optim.Adam` for free and constrained parameters together.

    A constrained matrix has one second moment, the mean square of its Riemannian gradient's
    entries (after Bécigneul and Ganea, 2019), so `lr` is the typical step per entry, as it is in
    Adam. Its step is no longer than `max_length`, and it gets no weight decay.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        manifold: IndefiniteStiefel | None = None,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        max_length: float = 1.0,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "amsgrad": amsgrad}
        options |= {"maximize": maximize, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, {**options, "manifold": manifold, "max_length": max_length})

    def _check_group(self, group: dict[str, Any]) -> None:
        if not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must lie in [0, 1), not {group['betas']}.")
        super()._check_group(group)

    def _max_length(self, site: Site, group: dict[str, Any]) -> float:
        """With A = I there are no poles, and Adam's steps have a known size: small ones need no measuring."""
        if isinstance(site, ManifoldSite) and site.constraint.orthonormal:
            typical = group["lr"] * math.sqrt(site.constraint.n * site.constraint.k)
            if 10 * typical <= group["max_length"]:
                return math.inf
        return group["max_length"]

    def _direction(
        self, site: Site, gradient: Parts, state: dict[str, Any], group: dict[str, Any], on: Tensor
    ) -> tuple[Parts, Tensor]:
        (beta1, beta2), step = group["betas"], state["step"]
        if isinstance(site, ManifoldSite):
            square = site.euclidean_square(gradient) / (site.constraint.n * site.constraint.k)
            square = square[..., None, None] if square.ndim else square
        else:
            square = gradient[0].square()
        weight = on * (1 - beta1)
        mean = [old.lerp_(new, weight) for old, new in zip(_buffers(state, "exp_avg", gradient), gradient, strict=True)]
        variance = _buffers(state, "exp_avg_sq", [square])[0].lerp_(square, on * (1 - beta2))
        if group["amsgrad"]:
            variance = _buffers(state, "max_exp_avg_sq", [square])[0].clamp_(min=variance)
        root = (1 - beta2**step) ** 0.5
        t = variance.sqrt().add_(group["eps"] * root).reciprocal_().mul_(-group["lr"] * root / (1 - beta1**step))
        return _carried(site, mean), t


class RiemannianSGD(_Momentum):
    """`torch.optim.SGD` for free and constrained parameters together.

    A constrained matrix follows its Riemannian gradient. Its step is no longer than `max_length`,
    and it gets no weight decay.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        manifold: IndefiniteStiefel | None = None,
        maximize: bool = False,
        max_length: float = 0.25,
    ) -> None:
        options = {"lr": lr, "momentum": momentum, "dampening": dampening, "weight_decay": weight_decay}
        options |= {"nesterov": nesterov, "maximize": maximize}
        super().__init__(params, {**options, "manifold": manifold, "max_length": max_length})

    def _check_group(self, group: dict[str, Any]) -> None:
        if group["nesterov"] and (group["momentum"] <= 0 or group["dampening"] != 0):
            raise ValueError("Nesterov momentum needs a positive momentum and zero dampening.")
        super()._check_group(group)

    def _direction(
        self, site: Site, gradient: Parts, state: dict[str, Any], group: dict[str, Any], on: Tensor
    ) -> tuple[Parts, Tensor]:
        momentum, t = group["momentum"], on * -group["lr"]
        if not momentum:
            return site.tangent(gradient), t
        share = 1 - group["dampening"] if "momentum_buffer" in state else 1
        pairs = zip(_buffers(state, "momentum_buffer", gradient), gradient, strict=True)
        velocity = [old.lerp_(new.mul(share).add_(old, alpha=momentum), on) for old, new in pairs]
        velocity = _carried(site, velocity)
        if group["nesterov"]:
            return site.tangent([new.add(old, alpha=momentum) for new, old in zip(gradient, velocity, strict=True)]), t
        return velocity, t
