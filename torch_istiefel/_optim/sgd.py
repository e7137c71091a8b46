"""Riemannian SGD with momentum. `stepping.py` drives the step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._geometry.training import TangentSpace
from .._torch import foreach
from .._weights.parametrization import IndefiniteStiefel
from .bucket import Bucket, Shape, WeightBucket
from .free import FreeBucket
from .stepping import Number, SteppingOptimizer, Update


class SGD(NamedTuple):
    """SGD's `Rule` for one bucket and one step. The fields from `momentum` on are the group's options."""

    lr: Number
    share: float  # The gradient's weight in the velocity: 1 − dampening, but 1 at the first step.
    momentum: float
    weight_decay: float
    nesterov: bool
    maximize: bool
    max_length: float

    def shapes(self) -> Mapping[str, Shape]:
        return {"momentum_buffer": Shape.TANGENT} if self.momentum else {}

    def constrained(self, bucket: WeightBucket, space: TangentSpace, state: list[Tensor]) -> Update:
        G = bucket.gradient()
        direction = gradient = space.gradient(-G if self.maximize else G)
        if state:
            old = space.cleaned(state[0])  # It may have been loaded from a run with no constraint.
            state = [torch.add(self.momentum * old, gradient, alpha=self.share)]
            direction = gradient.add_(state[0], alpha=self.momentum) if self.nesterov else state[0]
        t = -self.lr if isinstance(self.lr, Tensor) else G.real.new_full((), -self.lr)
        return Update(state, direction, t, self.max_length, where=bucket.rows_with_gradient(G))

    def free(self, bucket: FreeBucket, state: list[list[Tensor]]) -> Tensor:
        """Take the step of `torch.optim.SGD`, with every change multiplied by the `mask` of finite gradients."""
        (X, G, mask, _), is_finite = bucket.finite_gradients()
        if self.maximize:
            foreach.neg_(G)
        if self.weight_decay:
            foreach.addcmul_(G, X, mask, value=self.weight_decay)
        for velocity in map(bucket.pieces, state):
            foreach.addcmul_(velocity, velocity, mask, value=self.momentum - 1)
            foreach.add_(velocity, G, alpha=self.share)
            if not self.nesterov:
                foreach.zero_(G)
            foreach.addcmul_(G, velocity, mask, value=self.momentum if self.nesterov else 1)
        if isinstance(self.lr, Tensor):
            foreach.mul_(G, self.lr)
        foreach.sub_(X, G, alpha=1 if isinstance(self.lr, Tensor) else self.lr)
        return is_finite


class RiemannianSGD(SteppingOptimizer):
    """Optimize free and constrained parameters together with SGD. On free ones it is `torch.optim.SGD`.

    For a constrained matrix X, the orthogonal projection Π onto the tangent space, and the return R to the manifold:

        v ← momentum·v + (1 − dampening)·Π(G),   X ← R(Π(−lr·v))

    Args:
        params: parameters or groups, as in torch. Constrained layers are recognised by themselves.
        lr, momentum, dampening, nesterov, maximize: as in torch. `lr` may be a tensor.
        weight_decay: as in torch, for free parameters only.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        max_length: the largest angle by which one step may turn a constrained matrix.
        foreach, fused: torch's hints for speed. They are accepted and change nothing: every step is batched.

    Example:
        >>> sphere = ist.IndefiniteStiefel(torch.ones(3), [1])
        >>> x = torch.nn.Parameter(torch.tensor([[1.0], [0.0], [0.0]]))
        >>> optimizer = ist.RiemannianSGD([x], lr=0.1, momentum=0.5, manifold=sphere)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     x[2].sum().backward()
        ...     optimizer.step()
        >>> round(x[2].item(), 4)
        -1.0
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        manifold: IndefiniteStiefel | None = None,
        maximize: bool = False,
        max_length: float = 0.25,
        foreach: bool | None = None,
        fused: bool | None = None,
    ) -> None:
        options = {"lr": lr, "momentum": momentum, "dampening": dampening, "weight_decay": weight_decay}
        options |= {"nesterov": nesterov, "maximize": maximize}
        super().__init__(params, {**options, "manifold": manifold, "max_length": max_length})

    def _check_group(self, group: dict[str, Any]) -> None:
        if group["nesterov"] and (group["momentum"] <= 0 or group["dampening"] != 0):
            raise ValueError("Nesterov momentum needs a positive momentum and zero dampening.")
        super()._check_group(group)

    def _rule(self, bucket: Bucket, lr: Number, is_compiled: bool) -> SGD:
        options = bucket.options
        share = 1.0 - options["dampening"] if "momentum_buffer" in bucket.states[0] else 1.0
        return SGD(lr, share, *[options[name] for name in SGD._fields[2:]])
