"""The step with no closure: plan the blocks; for each, tangent space → rule → advance; finish.

Nothing here reads the device. A free parameter, or a constrained matrix, whose gradient is NaN or inf keeps its value
and its averages, though the step is counted.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._geometry.training import TangentSpace
from .._linalg.precision import step_precision
from .._linalg.tensors import is_capturing, working_dtype
from .._torch import eagerly, foreach
from . import migrations
from .base import Closure, RiemannianOptimizer, count_step, has_gradient
from .bucket import Bucket, Outcome, Shape, WeightBucket
from .free import FreeBucket
from .gather import Gather

Number = Tensor | float  # A tensor where it must not be frozen into a compiled or captured graph.


class Update(NamedTuple):
    """The arguments of `WeightBucket.advance`, and the rule's new state."""

    state: list[Tensor]
    direction: Tensor
    t: Tensor
    max_length: float
    known_length: float = torch.inf
    where: Tensor | None = None


class Rule(Protocol):
    """The update of one block. `state` has the tensors that `shapes` declares."""

    def shapes(self) -> Mapping[str, Shape]: ...

    def constrained(self, bucket: WeightBucket, space: TangentSpace, state: list[Tensor]) -> Update: ...

    def free(self, bucket: FreeBucket, state: list[list[Tensor]]) -> Tensor:
        """Move the parameters, and return which of them did."""


Task = tuple[Bucket, Rule, list[Any]]  # With the block's `state` for the rule.


class SteppingOptimizer(RiemannianOptimizer):
    _planning_options: Mapping[str, bool] = {"by_rows": True}  # Its blocks are planned.

    def step(self, closure: Closure | None = None) -> Any:
        """One step from the parameters' `.grad`. Returns the loss of a `closure`, which is called once."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._step_from_gradients()
        return loss

    def _step_from_gradients(self) -> None:
        tasks = _call_eagerly(self._plan, True) if torch.compiler.is_compiling() else self._plan(False)
        outcomes = self._run(tasks)
        _call_eagerly(self._finish, tasks, outcomes) if torch.compiler.is_compiling() else self._finish(tasks, outcomes)

    def _rule(self, bucket: Bucket, lr: Number, is_compiled: bool) -> Rule:
        """The step has been counted."""
        raise NotImplementedError

    def _check_step(self, buckets: list[Bucket]) -> None:
        """Raise, before anything has changed, if the step cannot be taken."""

    def _plan(self, is_compiled: bool) -> list[Task]:
        buckets, tasks = self._buckets(has_gradient, **self._planning_options), []
        self._check_step(buckets)
        is_captured = is_capturing()
        for bucket in buckets:
            bucket.start()
        for bucket in buckets:
            migrations.join_averages(bucket)
            _increment_step(bucket)
            if type(count := bucket.states[0]["step"]) is int and not (is_compiled or is_captured):
                bucket.count = count
            if is_compiled and isinstance(bucket, WeightBucket):
                bucket.geometry.constraint.send_constants(working_dtype(bucket.dtype), bucket.device)
            lr = bucket.options["lr"]
            lr = lr.reshape(()) if isinstance(lr, Tensor) else bucket.scalar(lr) if is_compiled else lr
            rule = self._rule(bucket, lr, is_compiled)
            tasks.append((bucket, rule, bucket.state(rule.shapes())))
        return tasks

    def _run(self, tasks: list[Task]) -> list[Outcome]:
        """All that a compiler sees."""
        outcomes = []
        for bucket, rule, state in tasks:
            with bucket.fastest_mode():
                if isinstance(bucket, WeightBucket):
                    outcomes.append(_advance(bucket, rule, state))
                elif isinstance(bucket, FreeBucket):
                    outcomes.append(Outcome(rule.free(bucket, state)))
        return outcomes

    def _finish(self, tasks: list[Task], outcomes: list[Outcome]) -> None:
        buckets = [task[0] for task in tasks]
        with torch.no_grad():
            for bucket in buckets:
                bucket.finish()
        self._monitor.after_step(self.param_groups, buckets, outcomes)


def _advance(bucket: WeightBucket, rule: Rule, entries: list[tuple[Gather, list[Tensor]]]) -> Outcome:
    point, state = bucket.point(), [gather.read(tensors) for gather, tensors in entries]
    with step_precision(point.X, bucket.geometry.tolerates_tf32):
        space = TangentSpace(bucket.geometry, point)
        update = rule.constrained(bucket, space, state)
        outcome = bucket.advance(
            space, update.direction, update.t, update.max_length, update.known_length, update.where
        )
    moved = outcome.is_sound if update.where is None else outcome.is_sound & update.where
    for (gather, tensors), old, new in zip(entries, state, update.state, strict=True):
        gather.write_where(moved, tensors, new, old)
    return outcome


def _increment_step(bucket: Bucket) -> None:
    """With `capturable`, on the device."""
    is_on_device = isinstance(bucket.states[0].get("step"), Tensor)
    belongs_there = bucket.options.get("capturable", False)
    if is_on_device != belongs_there:
        for state in bucket.states:
            state["step"] = int(state["step"]) if is_on_device else bucket.scalar(state.get("step", 0))
    if belongs_there:
        foreach.add_(bucket.entries("step"), 1)
    else:
        count_step(bucket)


@eagerly
def _call_eagerly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Keep bookkeeping out of a compiled graph."""
    return function(*arguments)
