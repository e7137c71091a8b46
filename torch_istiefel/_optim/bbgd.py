"""`RiemannianBBGD`."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._descent.barzilai_borwein import BarzilaiBorwein, Previous, steepest_descent
from .._descent.iterate import Iterate
from .._descent.positions import ManifoldPosition
from .._geometry.retractions import POLE_FREE
from .._linalg.precision import full_precision
from .._linalg.vector import Vector
from .._weights.parametrization import IndefiniteStiefel
from . import format_1
from .base import Closure
from .blocks import Block, Stack, fastest_mode
from .minibatch import MinibatchBarzilaiBorwein, unchecked_step_size
from .searching import Progress, SearchingOptimizer, position_of
from .short_step import commit, descend
from .stepping import Number, eagerly, learning_rate

_CONSTANTS = ("beta", "delta", "alpha", "gamma_min", "gamma_max", "scale_invariant")
_NUMBERS = {"count": 0, "reference": 0.0, "weight": 1.0}  # The paper's j, c and q.


class RiemannianBBGD(SearchingOptimizer):
    """Gradient descent that chooses its own step sizes: the paper's Algorithm 1.

    With W the last change of the parameters and Y that of their gradient, the step size γ is ⟨W, W⟩/|⟨W, Y⟩|
    and |⟨W, Y⟩|/⟨Y, Y⟩ in turn (Barzilai and Borwein), and X ← R(−γ·grad) with the retraction R.

    `step(closure)` also searches: it shrinks γ until the loss has fallen enough. The closure computes the
    loss, calls `backward` and returns the loss. It is called at least twice a step, with the gradients
    cleared. If its value changes between steps, as on minibatches, γ is averaged and momentum is added.
    `step()` takes one step from `.grad`, with no search and no host sync.

    Args:
        params: parameters or groups, as in torch. Constrained layers are recognised by themselves.
            Groups may differ only in `lr` and `manifold`.
        lr: the first step size. Without a closure it is also the smallest, so set it as for plain SGD.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        max_iter: iterations per `step(closure)`.
        beta: the share of the predicted decrease that a step must achieve.
        delta: the factor by which a rejected step size shrinks.
        alpha: how long earlier losses are remembered. A step may raise the loss up to their average.
        gamma_min, gamma_max: the limits of γ.
        scale_invariant: make the iterates independent of the units of A and of the loss. `lr` is then
            the first step's length relative to the parameters.
        max_length: the longest step relative to the parameters, on minibatches or without a closure.
        process_group: the ranks to average the closure's loss over. Under DDP or FSDP it is found by itself.

    Example:
        >>> J = ist.signature(2, 1)
        >>> layer = ist.indefinite_stiefel(torch.nn.Linear(3, 3), "weight", J, J, direct=True)
        >>> optimizer, x = ist.RiemannianBBGD(layer.parameters()), torch.randn(20, 3)
        >>> def closure():
        ...     loss = (layer(x) - x - 1).square().mean()
        ...     loss.backward()
        ...     return loss
        >>> losses = [optimizer.step(closure).item() for _ in range(100)]
        >>> losses[-1] < 1e-6
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        manifold: IndefiniteStiefel | None = None,
        max_iter: int = 1,
        beta: float = 1e-4,
        delta: float = 0.5,
        alpha: float = 0.85,
        gamma_min: float = 1e-15,
        gamma_max: float = 1e5,
        scale_invariant: bool = False,
        max_length: float = 0.1,
        process_group: Any = None,
    ) -> None:
        constants = dict(zip(_CONSTANTS, (beta, delta, alpha, gamma_min, gamma_max, scale_invariant), strict=True))
        defaults = {"lr": lr, "manifold": manifold, "max_iter": max_iter, "max_length": max_length, **constants}
        super().__init__(params, defaults, process_group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._method(BarzilaiBorwein, 0.0)

    def step(self, closure: Closure | None = None) -> Any:
        """Returns the closure's first loss, as `torch.optim.LBFGS` does."""
        if closure is not None:
            return self._step_with_closure(closure)
        job = eagerly(self._gather, torch.compiler.is_compiling())
        if job is not None:
            eagerly(self._finish, job, _step_unchecked(job))
        return None

    def _method(self, kind: type[BarzilaiBorwein], lr: float) -> BarzilaiBorwein:
        return kind(lr, **{name: self.param_groups[0][name] for name in _CONSTANTS})

    def _is_steady(self, blocks: list[Block]) -> bool:
        return len(blocks) > 1 or len(blocks[0].members) > 1  # A lone parameter keeps the paper's iterates.

    def _supply_state(self, blocks: list[Block]) -> None:
        """Both kinds of step keep the same entries, since checkpoint tools learn them from a step with no closure."""
        for block in blocks:
            if not all("count" in state for state in block.states):
                is_new = not any("point" in state for state in block.states)
                for member in block.members:
                    fresh = {"point": block.zeros(member), "gradient": block.zeros(member), "gamma": block.scalar(0)}
                    member.state.update(fresh | _NUMBERS | Progress()._asdict() | member.state)
                if is_new:
                    block.write(block.entries("point"), block.point())

    def _recall(self, blocks: list[Block], current: Iterate, lr: float, progress: Progress) -> BarzilaiBorwein:
        method = self._method(
            MinibatchBarzilaiBorwein if progress.iterations and progress.minibatches else BarzilaiBorwein, lr
        )
        state = blocks[0].states[0]
        if progress.iterations and (progress.minibatches or state["count"]):
            X, grad = (Vector(*[block.read(block.entries(key)) for block in blocks]) for key in ("point", "gradient"))
            gamma = state["gamma"].to(current.cost)
            method.memory = Previous(state["count"], X, grad, gamma, state["reference"], state["weight"])
        return method

    def _remember(self, blocks: list[Block], method: BarzilaiBorwein) -> None:
        assert method.memory is not None
        j, X, grad, gamma, c, q = method.memory
        self._supply_state(blocks)
        for block, point, gradient in zip(blocks, X.parts, grad.parts, strict=True):
            block.write(block.entries("point"), point)
            block.write(block.entries("gradient"), gradient)
            torch._foreach_copy_(block.entries("gamma"), [gamma] * len(block.members))
            for state in block.states:
                state.update(count=j, reference=float(c), weight=q)

    def _upgrade(self, blocks: list[Block], current: Iterate, lr: float) -> None:
        if (old := format_1.take_memory(self, blocks)) is not None:
            method = self._method(BarzilaiBorwein, lr)
            method.memory = format_1.barzilai_borwein(old, current)
            self._remember(blocks, method)

    @torch.no_grad()
    def _gather(self, is_compiled: bool) -> "_Job | None":
        blocks = self._coupled_blocks(self._select(lambda parameter, group: parameter.grad is not None))
        for block in blocks:
            block.restore()
        self._supply_state(blocks)
        for block in blocks:
            self._count_step(block)
            for state in block.states:
                state["iterations"] = 0
        if not blocks:
            return None
        memory = [[block.entries(key) for block in blocks] for key in ("point", "gradient", "gamma")]
        lrs = [learning_rate(block, is_compiled) for block in blocks]
        steady = self._is_steady(blocks)
        return _Job(
            blocks, lrs, self._method(BarzilaiBorwein, 0.0), steady, self.param_groups[0]["max_length"], *memory
        )

    def _finish(self, job: "_Job", taken: list[Tensor]) -> None:
        for block in job.blocks:
            block.seal()
        self._monitor.after_step(job.blocks, taken)


class _Job(NamedTuple):
    blocks: list[Block]
    lrs: list[Number]
    method: BarzilaiBorwein
    steady: bool
    max_length: float
    points: list[list[Tensor]]  # The state, by block and member.
    gradients: list[list[Tensor]]
    gammas: list[list[Tensor]]


def _step_unchecked(job: _Job) -> list[Tensor]:
    """The step with no closure. All parameters share γ, so a NaN in any gradient skips it for all."""
    blocks, method = job.blocks, job.method
    with fastest_mode(blocks[0].group is not None):
        Xs, G = [block.point() for block in blocks], Vector(*[block.gradient() for block in blocks])
        points = Vector(*[block.read(own) for block, own in zip(blocks, job.points, strict=True)])
        gradients = Vector(*[block.read(own) for block, own in zip(blocks, job.gradients, strict=True)])
        last = torch.stack([gamma for own in job.gammas for gamma in own]).amax()
        lrs = [torch.ones_like(last) * lr for lr in job.lrs]
        lr = reduce(torch.maximum, lrs)
        with full_precision(Xs[0]):
            position = position_of(blocks, Xs, [(own / lr).nan_to_num() for own in lrs], job.steady)
            covector = position.derivative(G).covector
            Z, grad = steepest_descent(position, position.gradient(covector, method.scale_invariant))
            first = method.first_step(position, Z, lr)
            gamma = method.clamped(unchecked_step_size(position, position.X - points, grad - gradients, last, first))
            t = torch.fmin(gamma, position.step_of_length(Z, job.max_length))
            is_finite = position.inner(G, G) < torch.inf

            for index, block in enumerate(blocks):
                block.write(job.points[index], torch.where(is_finite, Xs[index], points.parts[index]))
                block.write(job.gradients[index], torch.where(is_finite, grad.parts[index], gradients.parts[index]))
                torch._foreach_copy_(job.gammas[index], [torch.where(is_finite, gamma, last)] * len(block.members))
            taken = [is_finite]
            for block, X, (factor, direction) in zip(blocks, Xs, position.by_factor(Z), strict=True):
                if isinstance(block, Stack) and isinstance(factor, ManifoldPosition):
                    Y, is_sound = descend(block, factor.point, direction.negated(), -t.to(X.real.dtype), POLE_FREE)
                    taken.append(is_sound & is_finite)
                    commit(block, X, Y, taken[-1])
                else:
                    block.move_to(torch.where(is_finite, torch.addcmul(X, t, direction.small), X))
    return taken
