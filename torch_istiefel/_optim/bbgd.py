"""`RiemannianBBGD`."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._descent.barzilai_borwein import BarzilaiBorwein, Previous
from .._descent.iterate import Iterate
from .._linalg.vector import Vector
from .._torch import foreach
from .._weights.parametrization import IndefiniteStiefel
from . import format_1, format_3
from .base import Closure
from .block import Block, Outcome
from .minibatch import GradientStep, MinibatchBarzilaiBorwein, with_step_size
from .searching import SearchingOptimizer, Tally
from .stepping import Number, SteppingOptimizer, Task

_CONSTANTS = ("beta", "delta", "alpha", "gamma_min", "gamma_max", "scale_invariant")
_NUMBERS = {"count": 0, "reference": 0.0, "weight": 1.0}  # The paper's j, c and q.


class RiemannianBBGD(SearchingOptimizer, SteppingOptimizer):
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

    _how = {"is_coupled": True}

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
        return self._step_from_gradients()

    def _method(self, kind: type[BarzilaiBorwein], lr: float) -> BarzilaiBorwein:
        return kind(lr, **{name: self.param_groups[0][name] for name in _CONSTANTS})

    def _follows_paper(self, blocks: list[Block]) -> bool:
        """A lone parameter on a fixed loss keeps the iterates of Algorithm 1."""
        return len(blocks) == 1 == len(blocks[0].parameters) and not Tally.of(blocks[0].states).minibatches

    @torch.no_grad()
    def _supply_state(self, block: Block) -> None:
        """Both kinds of step keep the same entries, since checkpoint tools learn them from a step with no closure."""
        if not all("count" in state for state in block.states):
            is_new = not any("point" in state for state in block.states)
            for P, state in zip(block.parameters, block.states, strict=True):
                fresh = {"point": block.zeros(P), "gradient": block.zeros(P), "gamma": block.scalar(0)}
                state.update(fresh | _NUMBERS | Tally()._asdict() | state)
            if is_new:
                block.write(block.entries("point"), block.values())

    def _recall(self, blocks: list[Block], current: Iterate, lr: float, tally: Tally) -> BarzilaiBorwein:
        method = self._method(
            MinibatchBarzilaiBorwein if tally.iterations and tally.minibatches else BarzilaiBorwein, lr
        )
        state = blocks[0].states[0]
        if tally.iterations and (tally.minibatches or state["count"]):
            X, grad = (Vector(*[block.read(block.entries(key)) for block in blocks]) for key in ("point", "gradient"))
            gamma = state["gamma"].to(current.cost)
            method.memory = Previous(state["count"], X, grad, gamma, state["reference"], state["weight"])
        return method

    def _remember(self, blocks: list[Block], method: BarzilaiBorwein) -> None:
        assert method.memory is not None
        j, X, grad, gamma, c, q = method.memory
        for block, point, gradient in zip(blocks, X.parts, grad.parts, strict=True):
            self._supply_state(block)
            block.write(block.entries("point"), point)
            block.write(block.entries("gradient"), gradient)
            foreach.copy_(block.entries("gamma"), [gamma] * len(block.parameters))
            for state in block.states:
                state.update(count=j, reference=float(c), weight=q)

    def _upgrade(self, blocks: list[Block], current: Iterate, lr: float) -> None:
        format_3.take_mark(blocks)  # This memory is shaped like the parameters in every format since.
        if (old := format_1.take_memory(self, blocks)) is not None:
            method = self._method(BarzilaiBorwein, lr)
            method.memory = format_1.barzilai_borwein(old, format_3.in_parts(current))
            self._remember(blocks, method)

    def _rule(self, block: Block, lr: Number, is_compiled: bool) -> GradientStep:
        self._supply_state(block)
        for state in block.states:
            state["iterations"] = 0
        return GradientStep(lr, block.entries("point"), block.entries("gradient"), block.entries("gamma"))

    def _run(self, tasks: list[Task]) -> list[Outcome]:
        if tasks:
            blocks, method = [task[0] for task in tasks], self._method(BarzilaiBorwein, 0.0)
            tasks = with_step_size(tasks, method, blocks[0].options["max_length"])
        return [Outcome(outcome.is_sound) for outcome in super()._run(tasks)]  # A cut is no surprise here.
