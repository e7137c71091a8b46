"""The step from the parameters' `.grad`, with no closure and no line search.

`SteppingOptimizer` drives the step, and a `Rule`, such as those of `adam.py` and `sgd.py`, supplies the formulas.

Nothing here needs a host sync. A free parameter, or a constrained matrix, whose gradient is NaN or inf keeps its value
and its averages, though the step is counted.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._geometry.training import TangentSpace
from .._linalg.precision import step_precision
from .._linalg.tensors import working_dtype
from .._torch import eagerly, foreach, mark_static_address
from . import migrations
from .base import Closure, RiemannianOptimizer, count_step, has_gradient
from .bucket import Bucket, Outcome, Shape, WeightBucket
from .free import FreeBucket
from .gather import Gather
from .plan import map_tensors

Number = Tensor | float  # A tensor where it must not be frozen into a compiled or captured graph.


class Update(NamedTuple):
    """A rule's result for a bucket of constrained weights: its new state, and the step t·direction to take.

    All fields but `state` are the arguments of `WeightBucket.advance`, which explains them.
    """

    state: list[Tensor]
    direction: Tensor
    t: Tensor
    max_length: float
    known_length: float = torch.inf
    where: Tensor | None = None


class Rule(Protocol):
    """An optimizer's formula for updating one bucket. A new one is made for each bucket at each step.

    `shapes` is called first, while the step is planned. Then `constrained` or `free` is called, by the kind of the
    bucket, with the state tensors that `shapes` has declared, in that order. Plain gradient descent would have:

        def shapes(self):
            return {}

        def constrained(self, bucket, space, state):
            return Update([], space.gradient(bucket.gradient()), bucket.scalar(-self.lr), self.max_length)

        def free(self, bucket, state):
            lists, is_finite = bucket.finite_gradients()
            foreach.sub_(lists.X, lists.G, alpha=self.lr)
            return is_finite
    """

    def shapes(self) -> Mapping[str, Shape]:
        """Return the keys of the state that the rule keeps for each parameter, with the shape of each."""
        ...

    def constrained(self, bucket: WeightBucket, space: TangentSpace, state: list[Tensor]) -> Update:
        """Return the step and the new state for a bucket of constrained weights, whose tangent space is `space`.

        Each tensor of `state` is batched like X, and must be left as it is: a matrix that skips the step keeps it.
        """
        ...

    def free(self, bucket: FreeBucket, state: list[list[Tensor]]) -> Tensor:
        """Update free parameters and their state in place, and return a mask of those that took the step.

        Each list of `state` has one tensor for each parameter.
        """


Task = tuple[Bucket, Rule, list[Any]]  # A bucket, its rule, and what `Bucket.state` has returned for that rule.


class SteppingOptimizer(RiemannianOptimizer):
    """The base class of the optimizers that step from `.grad`. A subclass supplies `_rule`.

    A step has three phases:

    - `_plan` sorts the parameters into buckets and calls `_check_step`. For each bucket it then counts the step, and
      asks `_rule` for the rule.
    - `_run` applies each rule. For constrained weights, it builds the tangent space, gets an `Update` from the rule,
      and advances along the manifold.
    - `_finish` notes that the weights are feasible, and reports to the monitor.

    Only `_run` is traced by `torch.compile`. The other two are bookkeeping, and run eagerly.
    """

    _planning_options: Mapping[str, bool] = {"by_rows": True}  # Keywords of `Planner.buckets`.

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step from the parameters' `.grad`.

        If a `closure` is given, it is called once before the step, and its loss is returned.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._step_from_gradients()
        return loss

    def _step_from_gradients(self) -> None:
        if torch.compiler.is_compiling():
            tasks = _call_eagerly(self._plan, True)
            _call_eagerly(self._finish, tasks, self._run(tasks), True)
        else:
            tasks = self._plan(False)
            self._finish(tasks, self._run(tasks), False)

    def _rule(self, bucket: Bucket, lr: Number, is_compiled: bool) -> Rule:
        """Return the rule that updates this bucket in this step.

        The state's `step` already includes this step. If `is_compiled`, then `lr` is a tensor, and any other number
        that changes at every step should be made one too, or it would be frozen into the graph.
        """
        raise NotImplementedError

    def _check_step(self, buckets: list[Bucket]) -> None:
        """Raise, before anything has changed, if the step cannot be taken."""

    def _plan(self, is_compiled: bool) -> list[Task]:
        """Start and count the step of each bucket, and return the bucket with its rule and its state."""
        buckets, tasks = self._buckets(has_gradient, **self._planning_options), []
        self._check_step(buckets)
        for bucket in buckets:
            bucket.start()
        for bucket in buckets:
            migrations.join_averages(bucket)
            _increment_step(bucket)
            lr = bucket.options["lr"]
            lr = lr.reshape(()) if isinstance(lr, Tensor) else bucket.scalar(lr) if is_compiled else lr
            rule = self._rule(bucket, lr, is_compiled)
            tasks.append((bucket, rule, state := bucket.state(rule.shapes())))
            if is_compiled:
                _prepare_for_graph(bucket, state)
        return tasks

    def _run(self, tasks: list[Task]) -> list[Outcome]:
        """Apply each bucket's rule, and return the outcomes. This is the only phase that a compiler sees."""
        outcomes = []
        for bucket, rule, state in tasks:
            with bucket.fastest_mode():
                if isinstance(bucket, WeightBucket):
                    outcomes.append(_advance(bucket, rule, state))
                elif isinstance(bucket, FreeBucket):
                    outcomes.append(Outcome(rule.free(bucket, state)))
        return outcomes

    def _finish(self, tasks: list[Task], outcomes: list[Outcome], is_compiled: bool) -> None:
        buckets = [task[0] for task in tasks]
        if is_compiled:  # The next replay of a CUDA graph overwrites its outputs, which the monitor keeps.
            outcomes = [Outcome(*map_tensors(torch.clone, tuple(outcome))) for outcome in outcomes]
        with torch.no_grad():
            for bucket in buckets:
                bucket.finish()
        self._monitor.after_step(self.param_groups, buckets, outcomes)


def _advance(bucket: WeightBucket, rule: Rule, entries: list[tuple[Gather, list[Tensor]]]) -> Outcome:
    """Move a bucket of constrained weights by its rule, and store the new state of the matrices that moved.

    `entries` is what `WeightBucket.state` has returned.
    """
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


def _prepare_for_graph(bucket: Bucket, state: list[Any]) -> None:
    """Put a compiled step's constants on the device, and mark all that it writes to as static, as CUDA graphs need."""
    written: list[Any] = [bucket.states, state]
    if isinstance(bucket, WeightBucket):
        bucket.geometry.constraint.send_constants(working_dtype(bucket.dtype), bucket.device)
        written.append(bucket.copies)
    map_tensors(mark_static_address, written)


def _increment_step(bucket: Bucket) -> None:
    """Add one to each parameter's `step`, which is a tensor on the device if `capturable`, and else an int."""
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
    """Call the function outside any compiled graph, which should hold no bookkeeping."""
    return function(*arguments)
