"""`RiemannianAdam`."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._geometry.geometry import Geometry
from .._geometry.point import Point
from .._linalg.products import norm, spread
from .._linalg.vector import Vector
from .._weights.parametrization import IndefiniteStiefel
from .blocks import Block, Stack
from .monitor import is_capturing
from .plan import Member
from .stepping import Free, Job, MomentumOptimizer, Number, Update, learning_rate


class Adam(NamedTuple):
    """The rule. Its state is the mean's parts, the second moment and, with `amsgrad`, that moment's peak."""

    lr: Number
    step: Number  # A tensor has one count per member.
    beta1: float
    beta2: float
    eps: float
    weight_decay: float
    decoupled_weight_decay: bool
    amsgrad: bool
    maximize: bool
    max_length: float

    def corrections(self, step: Number) -> tuple[Number, Number]:
        """The step is t·m/(√v + ε), and these are t and ε with the bias corrections folded in."""
        root = (1 - self.beta2**step) ** 0.5
        return -self.lr * root / (1 - self.beta1**step), self.eps * root

    def constrained(self, geometry: Geometry, point: Point, G: Tensor, state: list[Tensor]) -> Update:
        constraint = point.constraint
        gradient = geometry.training_gradient(point, -G if self.maximize else G)
        if constraint.orthonormal:  # The parts are orthogonal, and X keeps lengths.
            length = norm(gradient.small) if gradient.tall is None else norm(gradient.small).hypot(norm(gradient.tall))
        else:
            length = norm(point.join(point.tangent(gradient)))
        mean, (variance, *peak) = Vector(*state[: len(gradient)]), state[len(gradient) :]
        mean = point.tangent(mean.lerp(gradient, 1 - self.beta1))
        entries = constraint.n * constraint.k
        variance = torch.addcmul(variance * self.beta2, length, length, value=(1 - self.beta2) / entries)
        moments = [variance, torch.maximum(peak[0], variance)] if peak else [variance]
        factor, eps = self.corrections(spread(self.step, variance) if isinstance(self.step, Tensor) else self.step)
        t = (moments[-1].sqrt() + eps).reciprocal_().mul_(factor)
        t = t.lerp(variance, 0.0)  # NaN if the moment has overflowed, so that the step is skipped.
        longest = self._longest_step(factor, entries) if constraint.orthonormal else math.inf
        return Update(mean, t, [*mean.parts, *moments], min(longest, self.max_length), longest <= self.max_length)

    def _longest_step(self, factor: Number, entries: int) -> float:
        """A bound on the step's speed for A = I, since Cauchy–Schwarz bounds ‖m‖/√v by the betas alone."""
        if isinstance(factor, Tensor) or self.beta1**2 >= self.beta2:
            return math.inf
        ratio = (1 - self.beta1) / math.sqrt((1 - self.beta2) * (1 - self.beta1**2 / self.beta2))
        return -factor * ratio * math.sqrt(2 * entries)  # The speed counts L twice.

    def free(self, free: Free, state: list[list[Tensor]]) -> None:
        """`torch.optim.Adam`, with every change multiplied by `on`."""
        (X, G, on, each), (mean, variance, *peak) = free, state
        if self.maximize:
            torch._foreach_neg_(G)
        if self.weight_decay and self.decoupled_weight_decay:
            torch._foreach_addcmul_(X, X, torch._foreach_mul(on, -self.lr * self.weight_decay))
        elif self.weight_decay:
            torch._foreach_addcmul_(G, X, on, self.weight_decay)
        torch._foreach_addcmul_(mean, mean, on, self.beta1 - 1)
        torch._foreach_add_(mean, G, alpha=1 - self.beta1)
        torch._foreach_addcmul_(variance, variance, on, self.beta2 - 1)
        torch._foreach_addcmul_(variance, G, G, 1 - self.beta2)
        if peak:
            torch._foreach_maximum_(peak[0], variance)
        denominator = G  # Its memory is free again.
        torch._foreach_copy_(denominator, state[-1])
        torch._foreach_sqrt_(denominator)
        factor, eps = self.corrections(self.step)
        torch._foreach_add_(denominator, each(eps) if isinstance(eps, Tensor) else eps)
        torch._foreach_div_(denominator, on)
        if isinstance(factor, Tensor):
            torch._foreach_div_(denominator, each(factor) if factor.ndim else factor)
        torch._foreach_addcdiv_(X, mean, denominator, 1 if isinstance(factor, Tensor) else factor)


class RiemannianAdam(MomentumOptimizer):
    """Adam for free and constrained parameters together. On free ones it is `torch.optim.Adam`.

    A constrained n×k matrix X with Riemannian gradient g has one second moment (after Bécigneul and
    Ganea, 2019). With the usual bias corrections, the retraction R and the tangent projection Π:

        m ← Π(β₁m + (1 − β₁)g),   v ← β₂v + (1 − β₂)‖g‖²/nk,   X ← R(−lr·m̂/(√v̂ + eps))

    Args:
        params: parameters or groups, as in torch. Constrained layers are recognised by themselves.
        lr: the typical step per entry, as in torch's Adam. It may be a tensor.
        betas, eps, amsgrad, maximize: as in torch.
        weight_decay, decoupled_weight_decay: as in torch, for free parameters only.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        max_length: the longest step of a constrained matrix, roughly in radians.
        capturable: keep the step counts on the device, so that a step can be recorded in a CUDA graph.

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
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "amsgrad": amsgrad}
        options |= {"maximize": maximize, "decoupled_weight_decay": decoupled_weight_decay, "capturable": capturable}
        super().__init__(params, {**options, "manifold": manifold, "max_length": max_length})

    def _check_group(self, group: dict[str, Any]) -> None:
        if not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must lie in [0, 1), not {group['betas']}.")
        super()._check_group(group)

    def _cohort(self, member: Member) -> Hashable:
        step = member.state.get("step", 0)
        return None if isinstance(step, Tensor) else step

    def _before_step(self, blocks: list[Block]) -> None:
        if is_capturing() and not all(
            isinstance(state.get("step"), Tensor) for block in blocks for state in block.states
        ):
            raise RuntimeError(
                "A CUDA graph would freeze Adam's bias correction. Pass capturable=True, and take a step first."
            )

    def _job(self, block: Block, is_compiled: bool) -> Job:
        options = block.options
        moments = ["exp_avg_sq", "max_exp_avg_sq"][: 1 + options["amsgrad"]]
        state = block.momentum("exp_avg") + [block.second_moment(key) for key in moments]
        beta1, beta2 = options["betas"]
        rule = Adam(
            learning_rate(block, is_compiled),
            self._next_step(block, is_compiled),
            float(beta1),
            float(beta2),
            *[options[name] for name in Adam._fields[4:]],
        )
        return Job(block, rule, state)

    def _next_step(self, block: Block, is_compiled: bool) -> Number:
        first = block.members[0]
        is_on_device = isinstance(first.state.get("step"), Tensor)
        if is_on_device != block.options["capturable"]:
            for member in block.members:
                count = member.state.get("step", 0)
                member.state["step"] = int(count) if is_on_device else block.scalar(count)
                self.state[member.parameter] = member.state
        if not block.options["capturable"]:
            self._count_step(block)
            shape = () if isinstance(block, Stack) else (len(block.members),)
            return block.scalar(first.state["step"], shape) if is_compiled else first.state["step"]
        counts = block.entries("step")
        torch._foreach_add_(counts, 1)
        return block.read(counts) if isinstance(block, Stack) else torch.stack(counts)
