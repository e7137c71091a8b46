"""Riemannian Adam, with one second moment per matrix. `stepping.py` drives the step."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._geometry.training import TangentSpace
from .._linalg.products import norm, unsqueeze_like
from .._linalg.tensors import is_capturing
from .._torch import foreach
from .._weights.parametrization import IndefiniteStiefel
from .bucket import Bucket, Shape, WeightBucket
from .free import FreeBucket
from .stepping import Number, SteppingOptimizer, Update


class Adam(NamedTuple):
    """Adam's `Rule` for one bucket and one step. The fields from `beta1` on are the group's options."""

    lr: Number
    step: Number  # The number of this step. A tensor may have one count for each parameter.
    beta1: float
    beta2: float
    eps: float
    weight_decay: float
    decoupled_weight_decay: bool
    amsgrad: bool
    maximize: bool
    max_length: float

    def shapes(self) -> Mapping[str, Shape]:
        peak = {"max_exp_avg_sq": Shape.SQUARE} if self.amsgrad else {}
        return {"exp_avg": Shape.TANGENT, "exp_avg_sq": Shape.SQUARE, **peak}

    def corrections(self, step: Number) -> tuple[Number, Number]:
        """Return t and ε for the step t·m/(√v + ε): they are −lr and `eps`, with the bias corrections folded in."""
        root = (1 - self.beta2**step) ** 0.5
        return -self.lr * root / (1 - self.beta1**step), self.eps * root

    def constrained(self, bucket: WeightBucket, space: TangentSpace, state: list[Tensor]) -> Update:
        constraint, G, (mean, variance, *peak) = space.constraint, bucket.gradient(), state
        gradient, entries = space.gradient(-G if self.maximize else G), constraint.n * constraint.k
        length = norm(gradient)
        mean = gradient.lerp_(mean, self.beta1)
        variance = torch.addcmul(variance * self.beta2, length, length, value=(1 - self.beta2) / entries)
        moments = [variance, torch.maximum(peak[0], variance)] if peak else [variance]
        factor, eps = self.corrections(
            unsqueeze_like(self.step, variance) if isinstance(self.step, Tensor) else self.step
        )
        t = (moments[-1].sqrt() + eps).reciprocal_().mul_(factor)
        t = t.lerp(variance, 0.0)  # NaN if the moment has overflowed, so that the step is skipped.
        longest = self._longest_step(factor, entries) if constraint.orthonormal else math.inf
        return Update([mean, *moments], mean, t, self.max_length, longest, bucket.rows_with_gradient(G))

    def _longest_step(self, factor: Number, entries: int) -> float:
        """Return a bound on the length of the step for A = I, or infinity if none is known on the host.

        By the Cauchy–Schwarz inequality, the betas alone bound ‖m‖/√v. `factor` is the t of `corrections`, and
        `entries` is nk.
        """
        if isinstance(factor, Tensor) or self.beta1**2 >= self.beta2:
            return math.inf
        ratio = (1 - self.beta1) / math.sqrt((1 - self.beta2) * (1 - self.beta1**2 / self.beta2))
        return -factor * ratio * math.sqrt(entries)

    def free(self, bucket: FreeBucket, state: list[list[Tensor]]) -> Tensor:
        """Take the step of `torch.optim.Adam`, with every change multiplied by the `mask` of finite gradients."""
        (X, G, mask, spread), is_finite = bucket.finite_gradients()
        mean, variance, *peak = state = [bucket.pieces(tensors) for tensors in state]
        if self.maximize:
            foreach.neg_(G)
        if self.weight_decay and self.decoupled_weight_decay:
            foreach.addcmul_(X, X, foreach.mul(mask, -self.lr * self.weight_decay))
        elif self.weight_decay:
            foreach.addcmul_(G, X, mask, value=self.weight_decay)
        foreach.addcmul_(mean, mean, mask, value=self.beta1 - 1)
        foreach.add_(mean, G, alpha=1 - self.beta1)
        foreach.addcmul_(variance, variance, mask, value=self.beta2 - 1)
        foreach.addcmul_(variance, G, G, value=1 - self.beta2)
        if peak:
            foreach.maximum_(peak[0], variance)
        denominator = G  # G is a scratch copy that is not needed again, so its memory is reused.
        foreach.copy_(denominator, state[-1])
        foreach.sqrt_(denominator)
        factor, eps = self.corrections(self.step)
        foreach.add_(denominator, spread(eps) if isinstance(eps, Tensor) else eps)
        foreach.div_(denominator, mask)  # An infinite denominator makes a skipped step zero.
        if isinstance(factor, Tensor):
            foreach.div_(denominator, spread(factor) if factor.ndim else factor)
        foreach.addcdiv_(X, mean, denominator, value=1 if isinstance(factor, Tensor) else factor)
        return is_finite


class RiemannianAdam(SteppingOptimizer):
    """Optimize free and constrained parameters together with Adam. On free ones it is `torch.optim.Adam`.

    A constrained n×k matrix X has one second moment (after Bécigneul and Ganea, 2019). With the usual bias
    corrections, the orthogonal projection Π onto the tangent space, and the return R to the manifold:

        g = Π(G),   m ← β₁m + (1 − β₁)g,   v ← β₂v + (1 − β₂)‖g‖²/nk,   X ← R(Π(−lr·m̂/(√v̂ + eps)))

    Args:
        params: parameters or groups, as in torch. Constrained layers are recognised by themselves.
        lr: the typical step per entry, as in torch's Adam. It may be a tensor.
        betas, eps, amsgrad, maximize: as in torch.
        weight_decay, decoupled_weight_decay: as in torch, for free parameters only.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        max_length: the largest angle by which one step may turn a constrained matrix.
        capturable: keep the step counts on the device, so that a step can be recorded in a CUDA graph.
        foreach, fused: torch's hints for speed. They are accepted and change nothing: every step is batched.

    Example:
        >>> A, J = ist.signature(6, 2), ist.signature(3, 1)
        >>> layer = ist.indefinite_stiefel(torch.nn.Linear(4, 8), "weight", A, J, direct=True)
        >>> optimizer = ist.RiemannianAdam(layer.parameters(), lr=1e-2)
        >>> layer(torch.randn(5, 4)).square().mean().backward()
        >>> optimizer.step()
        >>> torch.allclose(layer.weight.T * A @ layer.weight, J.diag(), atol=1e-5)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        manifold: IndefiniteStiefel | None = None,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        max_length: float = 1.0,
        capturable: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "amsgrad": amsgrad}
        options |= {"maximize": maximize, "decoupled_weight_decay": decoupled_weight_decay, "capturable": capturable}
        super().__init__(params, {**options, "manifold": manifold, "max_length": max_length})

    def _check_group(self, group: dict[str, Any]) -> None:
        if not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must lie in [0, 1), not {group['betas']}.")
        super()._check_group(group)

    def _check_step(self, buckets: list[Bucket]) -> None:
        if is_capturing() and not all(
            isinstance(state.get("step"), Tensor) for bucket in buckets for state in bucket.states
        ):
            raise RuntimeError(
                "A CUDA graph would freeze Adam's bias correction. Pass capturable=True, and take a step first."
            )

    def _rule(self, bucket: Bucket, lr: Number, is_compiled: bool) -> Adam:
        step, options = bucket.states[0]["step"], bucket.options
        if isinstance(step, Tensor):
            step = bucket.stack_scalars(bucket.entries("step"))
        elif is_compiled:
            step = bucket.scalar(step, (len(bucket.states),) if isinstance(bucket, FreeBucket) else ())
        beta1, beta2 = map(float, options["betas"])
        return Adam(lr, step, beta1, beta2, *[options[name] for name in Adam._fields[4:]])
