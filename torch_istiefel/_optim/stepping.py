"""The step of Adam and SGD: gather, apply a rule to each block, scatter.

Nothing here reads the device. A free parameter, or a constrained matrix, whose gradient is NaN or inf
keeps its value and its averages, though the step is counted. No other is affected.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry.geometry import Geometry
from .._geometry.point import Point
from .._linalg.precision import exact_step
from .._linalg.scalars import widened
from .._linalg.vector import Vector
from .base import Closure, RiemannianOptimizer, form_blocks
from .blocks import Block, Flat, Stack, fastest_mode
from .plan import Member
from .short_step import commit, descend

Number = Tensor | float  # A tensor where it must not be frozen into a compiled or captured graph.
_LARGE = 2**16  # From this many entries on, a kernel's work outweighs its launch.


class Free(NamedTuple):
    """Free parameters, as lists for torch's `_foreach` operators."""

    X: list[Tensor]
    G: list[Tensor]  # Scratch copies, which are zero where the step is skipped.
    on: list[Tensor]  # Zero there, and one elsewhere.
    each: Callable[[Tensor], list[Tensor]]  # Turns one number per parameter into such a list.


class Rule(Protocol):
    """The update of one block. `state` holds the tensors of `Job.state`."""

    def constrained(self, geometry: Geometry, point: Point, G: Tensor, state: list[Tensor]) -> Update: ...

    def free(self, free: Free, state: list[list[Tensor]]) -> None: ...


class Update(NamedTuple):
    """The step is t·direction, with t ≤ 0 and at most `max_length` long."""

    direction: Vector
    t: Tensor
    state: list[Tensor]
    max_length: float
    is_short: bool = False  # Whether that is known without measuring.


class Job(NamedTuple):
    block: Block
    rule: Rule
    state: list[list[Tensor]]  # For each of the rule's tensors, those of all members.


class MomentumOptimizer(RiemannianOptimizer):
    def step(self, closure: Closure | None = None) -> Any:
        """One step from the parameters' `.grad`. Returns the loss of a `closure`, which is called once."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        jobs = eagerly(self._gather, True) if torch.compiler.is_compiling() else self._gather(False)
        taken = _run(jobs)
        eagerly(self._finish, jobs, taken) if torch.compiler.is_compiling() else self._finish(jobs, taken)
        return loss

    def _job(self, block: Block, is_compiled: bool) -> Job:
        """Count the step, and supply any state that is missing."""
        raise NotImplementedError

    def _before_step(self, blocks: list[Block]) -> None:
        """Raise, before anything has changed, if the step cannot be taken."""

    def _cohort(self, member: Member) -> Hashable:
        """What else the members of a block must have in common."""
        raise NotImplementedError

    def _gather(self, is_compiled: bool) -> list[Job]:
        selected = self._select(lambda parameter, group: parameter.grad is not None)
        blocks = form_blocks(
            selected, lambda m: (self._cohort(m), m.manifold is None and m.parameter.numel() >= _LARGE)
        )
        self._before_step(blocks)
        jobs = [self._job(block, is_compiled) for block in blocks]
        for block in blocks:
            block.restore()
        return jobs

    def _finish(self, jobs: list[Job], taken: list[Tensor]) -> None:
        for job in jobs:
            job.block.seal()
        self._monitor.after_step([job.block for job in jobs], taken)


@torch._disable_dynamo
def eagerly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Keep bookkeeping out of a compiled graph."""
    return function(*arguments)


def learning_rate(block: Block, is_compiled: bool) -> Number:
    lr = block.options["lr"]
    if isinstance(lr, Tensor):
        return lr.reshape(())
    return block.scalar(lr) if is_compiled else lr


def _run(jobs: list[Job]) -> list[Tensor]:
    """All that a compiler sees. Returns the masks of the steps taken."""
    taken = []
    for block, rule, state in jobs:
        with fastest_mode(block.is_sharded):
            taken.append(
                _step_stack(block, rule, state) if isinstance(block, Stack) else _step_flat(block, rule, state)
            )
    return taken


def _step_stack(stack: Stack, rule: Rule, entries: list[list[Tensor]]) -> Tensor:
    X, G, state = stack.point(), stack.gradient(), [stack.read(tensors) for tensors in entries]
    with exact_step(X):
        point = Point(stack.geometry.constraint, X)
        update = rule.constrained(stack.geometry, point, G, state)
        Y, taken = descend(stack, point, update.direction, update.t, update.max_length, update.is_short)
    commit(stack, X, Y, taken)
    for tensors, old, new in zip(entries, state, update.state, strict=True):
        stack.write_where(taken, tensors, new, old)
    return taken


def _step_flat(block: Block, rule: Rule, entries: list[list[Tensor]]) -> Tensor:
    assert isinstance(block, Flat)
    X, grads = block.pieces(block.parameters), block.grads()
    is_compiled = torch.compiler.is_compiling()
    # On a GPU, a `_foreach` operator is one kernel only if all its lists have equal shapes.
    spell_out = not is_compiled and len(X) > 1 and block.parameters[0].numel() < _LARGE

    def each(values: Tensor) -> list[Tensor]:
        if not spell_out:
            return list(values.unbind())
        sizes = tuple(piece.numel() for piece in X)
        return block.views(values.repeat_interleave(_on_device(sizes, values.device), output_size=sum(sizes)), X)

    if is_compiled or len(X) == 1:
        scratch = G = [widened(grad).clone() for grad in block.pieces(grads)]
    else:
        scratch = [widened(block.read(grads))]
        G = block.views(scratch[0], X)
    sizes = torch.stack(torch._foreach_norm(G))
    if block.group is not None:
        dist.all_reduce(sizes, group=block.group)
    taken = sizes < torch.inf
    on = each(taken.to(sizes.dtype))
    for tensor in scratch:
        tensor.nan_to_num_()
    torch._foreach_mul_(G, on)
    rule.free(Free(X, G, on, each), [block.pieces(tensors) for tensors in entries])
    return taken


@lru_cache(64)
def _on_device(sizes: tuple[int, ...], device: torch.device) -> Tensor:
    """Made by kernels, since a copy from the host would wait for the device."""
    return torch.stack([torch.full((), size, dtype=torch.int32, device=device) for size in sizes])
