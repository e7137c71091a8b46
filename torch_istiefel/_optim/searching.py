"""The step with a closure, which runs one of the methods of `_descent` on all parameters together.

`SearchingOptimizer` drives the step, and `SearchState` is what it remembers for the next. A method knows nothing of
parameters. `joint_position` presents the buckets to it as one `Position`, and `ClosureObjective` presents the closure
as an `Objective`, which maps a position to an `Iterate`: the position with its loss and gradient.

A method's *memory* is what it has learnt from earlier iterations, such as the history of L-BFGS. A *trial* is one
evaluation in a line search. *Repair* removes *drift*, the rounding error that has carried X off the manifold.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from .._descent.iterate import Iterate, Objective
from .._descent.line_search import Method, Step
from .._descent.positions import FreePosition, ManifoldPosition, Position, ProductPosition, Rate, TrainingPosition
from .._geometry.constraint import Point
from .._geometry.geometry import Search
from .._linalg.precision import full_precision
from .._linalg.tensors import epsilon, real_dtype
from .._linalg.vector import Vector
from .._pickling import copied
from .._torch import version
from .._weights import registry
from .._weights.shards import all_reduce, full_tensor, local, ranks_of
from .base import Closure, RiemannianOptimizer, count_step
from .bucket import Bucket, ChartBucket, WeightBucket
from .plan import Group

# The options in which groups may differ. torch adds the last to the defaults of a loaded optimizer.
_PER_GROUP = {"lr", "manifold", "differentiable"}
_SAME_TOLERANCE = 1e-6  # Two values of one objective differ by less, relatively, even with nondeterministic kernels.
_LEFT_BY_STEP = "_istiefel_left"  # The attribute that marks a gradient left by a step. It holds the tensor's version.
STEPS_UNTIL_FIXED = 10  # After this many iterations on one objective, it counts as fixed, and not as a minibatch.
_FAILURES_TO_WARN = 3  # This many failed searches in a row cause a warning.


class ClosureObjective(Objective):
    """An objective that writes a position to the parameters, and calls the user's closure.

    One is made for each step. The step calls `run` for the first loss, sets `buckets`, and gets the first iterate from
    `iterate`. The line search then calls the objective once for each trial.

    Every call sees fresh gradients and the same random numbers, so dropout cannot upset a line search. The loss is
    averaged over each of the process `groups`. DDP or FSDP has done the same to the gradients, so all ranks take the
    same decisions.
    """

    def __init__(self, closure: Closure, parameters: list[Tensor], groups: Sequence[dist.ProcessGroup]) -> None:
        self._closure, self._parameters, self._groups = closure, parameters, groups
        self._random = torch.get_rng_state()
        devices = {parameter.device for parameter in parameters if parameter.device.type not in ("cpu", "meta")}
        self._device_random = {device: torch.get_device_module(device).get_rng_state(device) for device in devices}
        self.buckets: list[Bucket] = []  # The buckets that move, in the order of a position's factors.
        self.extras: list[Tensor] = []  # Further scalars that the step wants to read; see `extra_scalars`.
        self.evaluations = 0

    def run(self) -> Any:
        """Call the closure at the parameters as they are, and return its loss."""
        torch.set_rng_state(self._random)
        for device, state in self._device_random.items():  # Also before the first call: it reseeds cuDNN's dropout.
            torch.get_device_module(device).set_rng_state(state, device)
        self.evaluations += 1
        for parameter in self._parameters:
            parameter.grad = None
        torch.clear_autocast_cache()  # It holds casts of the previous trial's weights.
        with torch.enable_grad():
            return self._closure()

    def write(self, position: Position) -> None:
        """Move the parameters to the position."""
        for bucket, X in zip(self.buckets, position.X, strict=True):
            bucket.move_to(X)
            bucket.finish()

    def __call__(self, position: Position) -> Iterate:
        self.write(position)
        return self.iterate(position, self.run())

    def iterate(self, position: Position, loss: Any) -> Iterate:
        """Return the iterate at a position, from the loss and gradients that the closure has just computed there."""
        if loss is None or (isinstance(loss, Tensor) and (loss.numel() != 1 or loss.is_complex())):
            raise TypeError("The closure must return the loss, a single real number.")
        dtype = max((real_dtype(X.dtype) for X in position.X), key=lambda real: real.itemsize)
        device, dtypes = position.X.small.device, [bucket.dtype for bucket in self.buckets]
        if isinstance(loss, Tensor):
            cost = full_tensor(loss.detach()).reshape(()).to(device, dtype, copy=True)
            dtypes.append(loss.dtype)
        else:
            cost = torch.full((), loss, dtype=dtype, device=device)
        for group in self._groups:
            all_reduce(cost, group)
            cost /= dist.get_world_size(group)
        # Copies: DDP may reuse the gradients' memory for the next trial.
        G = Vector(*[bucket.gradient().clone(memory_format=torch.contiguous_format) for bucket in self.buckets])
        current = Iterate(position, cost, lambda: G, max(map(epsilon, dtypes)))
        pairs = zip(self.buckets, position.X, strict=True)
        current.X = Vector(*[X.to(b.dtype).to(X.dtype) if b.dtype.itemsize < X.itemsize else X for b, X in pairs])
        # A NaN cost makes the search reject a trial whose gradient is not finite.
        current.cost = torch.where(current.scale < torch.inf, cost, torch.nan)
        return current

    def extra_scalars(self, trial: Iterate) -> list[Tensor]:
        """Return the trial's `scale` and steepness, and then the `extras`, to be read in the same sync as its cost."""
        return [trial.scale, steepness(trial), *self.extras]


def steepness(current: Iterate) -> Tensor:
    """Return the largest absolute entry of the covector, which is the derivative of the loss along the manifold."""
    position = current.position
    assert isinstance(position, ProductPosition)
    return position.largest([position.per_problem(part.abs(), torch.amax) for part in current.covector])


class SearchState(NamedTuple):
    """Line-search state kept between steps, besides the method's memory. Every parameter's state has a copy."""

    iterations: int = 0  # How many have been accepted since the memory was started. Zero means that there is no memory.
    parameters: int = 0  # How many parameters the memory belongs to.
    # The loss and the `Iterate.scale` at the last accepted point. Together they distinguish two objectives, even where
    # a half-precision loss repeats itself.
    loss: float = 0.0
    scale: float = 0.0
    minibatches: int = 0  # For how many more iterations the objective counts as changing.
    drifted: bool = False  # Whether the next iteration should repair X.

    @staticmethod
    def of(states: list[dict[str, Any]]) -> "SearchState":
        """Return the record in these states, or a fresh one unless its memory belongs to just these parameters."""
        counts = {(state.get("iterations", 0), state.get("parameters")) for state in states}
        if counts != {(states[0].get("iterations"), len(states))}:
            return SearchState()
        return SearchState(*[states[0][name] for name in SearchState._fields])


class SearchingOptimizer(RiemannianOptimizer):
    """The base class of the optimizers that run a line search over a closure.

    A subclass's `step` calls `_step_with_closure`. That calls the closure once, sorts the parameters that got a
    gradient into buckets, and then uses the subclass's methods in this order:

    - `_follows_paper` helps to choose the geometry.
    - `_migrate_memory` converts state that was loaded from an earlier format.
    - `_load_method` makes the method of `_descent`, with its memory from the last step.
    - `_has_finished` is asked after each accepted iteration, of which there are at most `max_iter`.
    - `_store_method` keeps the memory for the next step, if any iteration was accepted.
    """

    process_group: Any = None
    _failures = _discards = 0  # Failed searches in a row, and steps that discarded a waiting gradient.
    _steepest = 0.0  # The largest steepness that any step has started from.

    def __init__(self, params: ParamsT, defaults: dict[str, Any], process_group: Any) -> None:
        super().__init__(params, defaults)
        self.process_group = process_group
        registry.watch_modules()  # So that `_loss_groups` can find a DDP wrapper.

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Give the copy the same process group. A pickle has none."""
        twin = copied(self, self.__getstate__(), memo)
        twin.__setstate__({"process_group": self.process_group})
        return twin

    def _check_group(self, group: dict[str, Any]) -> None:
        first = self.param_groups[0]
        if differing := [name for name in self.defaults if name not in _PER_GROUP and group[name] != first[name]]:
            raise ValueError(f"All groups share one line search, so they cannot differ in {differing}.")
        if group["max_iter"] < 1:
            raise ValueError(f"max_iter must be at least 1, not {group['max_iter']}.")
        super()._check_group(group)

    def _load_method(self, buckets: list[Bucket], current: Iterate, lr: float, search: SearchState) -> Method:
        """Return the method for this step, with its stored memory if `search` has any iterations."""
        raise NotImplementedError

    def _store_method(self, buckets: list[Bucket], method: Any) -> None:
        """Keep the method's memory for the next step."""
        raise NotImplementedError

    def _migrate_memory(self, buckets: list[Bucket], current: Iterate, lr: float) -> None:
        """Convert a memory that was loaded from an earlier format, if there is one."""
        raise NotImplementedError

    def _follows_paper(self, buckets: list[Bucket]) -> bool:
        """Return whether this step is one of the paper's Algorithm 1."""
        return False

    @torch.no_grad()
    def _step_with_closure(self, closure: Closure) -> Any:
        """Take one step on all parameters that the closure gives a gradient, and return its first loss."""
        parameters = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        objective = ClosureObjective(closure, parameters, self._loss_groups(parameters))
        discarded = self._foreign_gradient(parameters)
        # Plan with a copy of the state, since only the closure will show which parameters have a gradient and so should
        # get state.
        trainable = self._buckets(lambda p, group: p.requires_grad and not is_lazy(p), dict(self.state))
        with _centred_charts(trainable):
            loss = objective.run()
            objective.buckets = buckets = self._buckets(_moves, is_bounded=False, is_coupled=True)
            for bucket in buckets:
                bucket.start()
            if buckets:
                lr = max(lrs := [float(bucket.options["lr"]) for bucket in buckets])
                rates = [None if bucket_lr == lr else bucket_lr / lr for bucket_lr in lrs]
                Xs = [bucket.values().clone(memory_format=torch.contiguous_format) for bucket in buckets]
                position = joint_position(buckets, Xs, rates, self._follows_paper(buckets))
                self._iterate(objective, objective.iterate(position, loss), lr, discarded)
        if (grad := _first_gradient(parameters)) is not None:
            setattr(grad, _LEFT_BY_STEP, version(grad))
        self._monitor.after_step(self.param_groups, buckets)
        return loss

    def _iterate(self, objective: ClosureObjective, current: Iterate, lr: float, discarded: Tensor | None) -> None:
        """Run up to `max_iter` iterations from `current`, and leave the parameters at the last accepted point.

        `lr` is the largest of the groups' learning rates, and `discarded` is the result of `_foreign_gradient`.
        """
        options, buckets = self.param_groups[0], objective.buckets
        states = [state for bucket in buckets for state in bucket.states]
        self._migrate_memory(buckets, current, lr)
        search = SearchState.of(states)
        method = self._load_method(buckets, current, lr, search)
        current.drifted = np.bool_(search.drifted)

        # A closure that gives other values at the last accepted point is another minibatch.
        changed = _differs(current.cost, search.loss) | _differs(current.scale, search.scale)
        changed = changed & bool(search.iterations)
        # A bucket measures the mean of its parameters' relative changes, but the limit is on their sum of squares.
        longest = torch.where(
            changed, options["max_length"] / len(states) ** 0.5, torch.full_like(current.cost, torch.inf)
        )
        steep = steepness(current)
        objective.extras = [changed.to(steep), steep, steep if discarded is None else discarded.to(steep)]
        if "tolerance_grad" in options:
            longest = torch.where(steep > options["tolerance_grad"], longest, 0.0)

        taken = 0
        try:
            while taken < options["max_iter"]:
                step = method.step(objective, current, np.True_, longest)
                scale, steep_there, has_changed, steep_before, size_discarded = step.extra_scalars.tolist()
                if not np.isfinite(step.start_cost):
                    raise ValueError(
                        "The loss or its gradient is NaN or inf at the current parameters; no step was taken."
                    )
                if not step.accepted:
                    break
                current, taken = step.iterate, taken + 1
                minibatches = STEPS_UNTIL_FIXED if has_changed else max(search.minibatches - 1, 0)
                search = SearchState(
                    search.iterations + 1, len(states), float(step.cost), scale, minibatches, bool(current.drifted)
                )
                for bucket in buckets:
                    count_step(bucket)
                if self._has_finished(step, steep_there, objective.evaluations):
                    break
        finally:  # Whatever happens, the parameters end at the last accepted point.
            objective.write(current.position)
            if taken:
                self._store_method(buckets, method)
                for state in states:
                    state.update(search._asdict())
        if discarded is not None and size_discarded > 0:
            self._note_discard()
        self._steepest = max(self._steepest, steep_before)
        if step.accepted and not step.in_noise:
            self._failures = 0
        elif not step.accepted and step.predicted_decrease != 0:
            self._note_failure(step, buckets, steep_before)

    def _has_finished(self, step: Step, steepness: float, evaluations: int) -> bool:
        """Return whether a tolerance, or a limit on the closure's `evaluations`, ends this step early."""
        return False

    def _note_failure(self, step: Step, buckets: list[Bucket], steepness: float) -> None:
        """Drop the memory after a failed search, and warn if searches keep failing away from a minimum."""
        for bucket in buckets:
            for state in bucket.states:
                if "iterations" in state:
                    state["iterations"] = 0
        eps = step.iterate.eps
        self._failures += bool(not step.in_noise and steepness > eps**0.25 * self._steepest)
        if self._failures >= _FAILURES_TO_WARN:
            cause = (
                f"A constrained weight has grown to a size of {step.size:.3g}, too large for its dtype."
                if step.size > eps**-0.25
                else "The closure's gradient may not belong to its loss, or the loss may be noisy or have a kink."
            )
            self._monitor.warn_once(
                "stall", f"The line search keeps failing although the gradient is not small. {cause}"
            )

    def _foreign_gradient(self, parameters: list[Tensor]) -> Tensor | None:
        """Return the size of the first gradient that is waiting in `.grad`, which the closure's call will discard.

        It is None if there is no gradient, or if the last step left it there.
        """
        grad = _first_gradient(parameters)
        if grad is None or getattr(grad, _LEFT_BY_STEP, -1) == version(grad):
            return None
        return local(grad).abs().sum()

    def _note_discard(self) -> None:
        """Count a step that has discarded a waiting gradient, and warn at the second."""
        self._discards += 1
        if self._discards > 1:  # Once may be a leftover of another optimizer.
            message = (
                "Gradients that were accumulated before step(closure) are discarded: a line search must compute the "
                "whole loss inside its closure. To accumulate gradients, use RiemannianAdam or RiemannianSGD."
            )
            self._monitor.warn_once("accumulation", message)

    def _loss_groups(self, parameters: list[Tensor]) -> list[dist.ProcessGroup]:
        """Return the process groups to average the loss over: the user's, else the device meshes', else DDP's."""
        if self.process_group is not None:
            return [self.process_group]
        meshes = dict.fromkeys(parameter.device_mesh for parameter in parameters if hasattr(parameter, "device_mesh"))
        if meshes:
            return list({ranks_of(group): group for mesh in meshes for group in mesh.get_all_groups()}.values())
        wrapper = registry.wrapper_of(parameters)
        return [] if wrapper is None else [wrapper.process_group]


def _moves(parameter: Tensor, group: Group) -> bool:
    """Return whether the parameter takes part in the search."""
    return parameter.requires_grad and parameter.grad is not None and group["lr"] > 0


def joint_position(
    buckets: list[Bucket], Xs: list[Tensor], rates: Sequence[Rate], follows_paper: bool = False
) -> ProductPosition:
    """Return the buckets, at the values `Xs`, as one position with a factor for each.

    A bucket's rate is its step size relative to the others, or None for 1. A constrained bucket's `Training` record
    chooses its geometry, and may depend on whether the step `follows_paper`.
    """

    def position(bucket: Bucket, X: Tensor, rate: Rate) -> Position:
        if isinstance(bucket, WeightBucket):
            geometry, constraint, search = bucket.geometry, bucket.geometry.constraint, bucket.geometry.training.search
            is_kept = search is Search.NEVER or (follows_paper and search is Search.UNLESS_ALGORITHM_1)
            return (ManifoldPosition if is_kept else TrainingPosition)(geometry, Point(constraint, X), rate=rate)
        return FreePosition(X, rate, 1 if bucket.group is None else 1 / dist.get_world_size(bucket.group))

    return ProductPosition(list(map(position, buckets, Xs, rates)), buckets[0].group)


@contextmanager
def _centred_charts(buckets: list[Bucket]) -> Iterator[None]:
    """Make each parameter equal to its weight, and let charted layers bypass their charts within this context."""
    charts = [weight for bucket in buckets if isinstance(bucket, ChartBucket) for weight in bucket.weights]
    for bucket in buckets:
        bucket.start()
        if isinstance(bucket, ChartBucket):
            with full_precision(bucket.scalar(0)):
                bucket.centre()
        bucket.finish()
    with ExitStack() as stack:
        stack.callback(torch.clear_autocast_cache)
        for weight in charts:
            stack.enter_context(weight.searched())
        yield


def _differs(value: Tensor, last: float) -> Tensor:
    """Return whether a value differs from the last by more than two evaluations of one objective would."""
    return (value - last).abs() > _SAME_TOLERANCE * abs(last)


def _first_gradient(parameters: list[Tensor]) -> Tensor | None:
    return next((p.grad for p in parameters if p.grad is not None), None)
