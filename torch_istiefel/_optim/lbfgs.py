"""`RiemannianLBFGS`, and the conversion of its memory to and from the state of each parameter.

The method itself is in `_descent/lbfgs.py`, and `searching.py` drives the step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._descent.iterate import Iterate
from .._descent.lbfgs import LBFGS, Memory
from .._descent.line_search import Step
from .._descent.positions import ProductPosition, TrainingPosition
from .._descent.scales import Scales
from .._linalg.vector import Vector
from .._weights.parametrization import IndefiniteStiefel
from . import migrations
from .base import Closure, count_step, has_gradient
from .bucket import PART_SUFFIXES, Bucket
from .searching import SearchingOptimizer, SearchState, joint_position

_WOLFE_CURVATURE = 0.9  # Under "strong_wolfe", the share of the slope that may be left at the end of a step.
# The entries that `_write_memory` puts in a parameter's state.
_MEMORY_KEYS = ("S", "Y", "S_outside", "Y_outside", "scales", "sums", "T", "D", "pairs")


class _BucketedMemory(NamedTuple):
    """The method's `Memory` between steps, with what is needed to divide it among the parameters."""

    buckets: list[Bucket]
    parts: list[Sequence[int | None]]  # See `_parts_of`.
    memory: Memory

    @staticmethod
    def at(buckets: list[Bucket], current: Iterate, memory: Memory) -> "_BucketedMemory":
        """Return the record for a memory whose vectors have the same parts as those at `current`."""
        return _BucketedMemory(buckets, _parts_of(current), memory)


class RiemannianLBFGS(SearchingOptimizer):
    """Optimize free and constrained parameters together with L-BFGS, for a loss that is the same at every step.

    It follows X ← R(−t·H·grad), where R is the retraction, H imitates the inverse Hessian from the last
    steps, and a line search finds t. `step` needs a closure, as described for `RiemannianBBGD`.

    Args:
        params: parameters or groups, as in torch. Groups may differ only in `lr` and `manifold`.
        lr: the first t to try.
        max_iter, max_eval: the most iterations, and calls of the closure, per step. The latter is
            checked between iterations, and None sets no limit.
        tolerance_grad, tolerance_change: a step ends once no entry of the gradient exceeds the first,
            or the loss changes by less than the second.
        history_size: how many steps H remembers.
        line_search_fn: None backtracks, and "strong_wolfe" also asks for a flatter slope.
        manifold, max_length, process_group: see `RiemannianBBGD`.

    Example:
        >>> sphere = ist.IndefiniteStiefel(torch.ones(3), [1])
        >>> x = torch.nn.Parameter(sphere.sample())
        >>> def closure():
        ...     loss = torch.tensor([1.0, 2.0, 2.0]) @ x
        ...     loss.backward()
        ...     return loss
        >>> _ = ist.RiemannianLBFGS([x], manifold=sphere).step(closure)
        >>> round(closure().item(), 4)
        -3.0
    """

    # The history is too large to gather at every step. It stays laid out by bucket until the state is asked for.
    _bucketed: _BucketedMemory | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        manifold: IndefiniteStiefel | None = None,
        max_length: float = 0.1,
        process_group: Any = None,
    ) -> None:
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(f"line_search_fn must be None or 'strong_wolfe', not {line_search_fn!r}.")
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": torch.inf if max_eval is None else max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "strong_wolfe": line_search_fn is not None,
            "manifold": manifold,
            "max_length": max_length,
        }
        super().__init__(params, defaults, process_group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._method(0.0)  # Its constructor checks the options.

    def step(self, closure: Closure | None = None) -> Any:
        """Take up to `max_iter` iterations, and return the loss of the closure's first call.

        The closure is required, unless every group has `lr=0`, as in the step by which checkpoint tools create the
        state.
        """
        if closure is not None:
            return self._step_with_closure(closure)
        if any(group["lr"] != 0 for group in self.param_groups):
            raise TypeError("RiemannianLBFGS.step needs a closure that computes the loss and its gradient.")
        return self._create_state()

    @torch.no_grad()
    def _create_state(self) -> None:
        """Fill an empty state with an empty memory.

        Checkpoint tools learn the state's entries from a step with lr = 0 and no closure.
        """
        if not any(self.state.values()) and (buckets := self._buckets(has_gradient, is_bounded=False, is_coupled=True)):
            for bucket in buckets:
                bucket.start()
            position = joint_position(buckets, [bucket.values() for bucket in buckets], [None] * len(buckets))
            current = Iterate(position, position.sizes[0], lambda: position.X, 0.0)
            self._bucketed = _BucketedMemory.at(
                buckets, current, Memory.empty(current, self.param_groups[0]["history_size"])
            )
            for bucket in buckets:
                count_step(bucket)
                for state in bucket.states:
                    state.update(SearchState()._asdict())
            self._write_to_state()

    def _method(self, lr: float) -> LBFGS:
        """Return the method, with this optimizer's options and no memory."""
        options = self.param_groups[0]
        return LBFGS(
            lr, history_size=options["history_size"], curvature=_WOLFE_CURVATURE if options["strong_wolfe"] else None
        )

    def _has_finished(self, step: Step, steepness: float, evaluations: int) -> bool:
        options = self.param_groups[0]
        is_flat = (
            steepness <= options["tolerance_grad"] or abs(step.cost - step.start_cost) < options["tolerance_change"]
        )
        return is_flat or evaluations >= options["max_eval"]

    def _load_method(self, buckets: list[Bucket], current: Iterate, lr: float, search: SearchState) -> LBFGS:
        method = self._method(lr)
        self._parts = _parts_of(current)
        if search.iterations:
            if self._bucketed is None or _bucket_keys(self._bucketed.buckets) != _bucket_keys(buckets):
                self._write_to_state()
                self._bucketed = _BucketedMemory.at(buckets, current, _read_memory(buckets, current))
            method.memory = self._bucketed.memory
        return method

    def _store_method(self, buckets: list[Bucket], method: LBFGS) -> None:
        """Keep the memory in `_bucketed`, and drop the outdated copy of it from the parameters' state."""
        assert method.memory is not None
        self._bucketed = _BucketedMemory(buckets, self._parts, method.memory)
        for bucket in buckets:
            if "pairs" in bucket.states[0]:
                for state, key in ((state, key) for state in bucket.states for key in _MEMORY_KEYS):
                    state.pop(key, None)

    def _migrate_memory(self, buckets: list[Bucket], current: Iterate, lr: float) -> None:
        if not migrations.pop_legacy_mark(buckets):
            return
        before, memory = migrations.in_parts(current), None
        if (old := migrations.pop_format_1_memory(self, buckets)) is not None:
            memory = migrations.lbfgs_from_format_1(old, before, self.param_groups[0]["history_size"])
        elif SearchState.of([state for bucket in buckets for state in bucket.states]).iterations:
            memory = _read_memory(buckets, before)
        if memory is not None:
            is_same = _parts_of(before) == _parts_of(current)
            self._bucketed = _BucketedMemory.at(
                buckets, current, memory if is_same else migrations.lbfgs_from_parts(memory, before, current)
            )

    @torch.no_grad()
    def _write_to_state(self) -> None:
        """Copy the memory from `_bucketed` into the parameters' state."""
        if self._bucketed is not None:
            _write_memory(*self._bucketed)

    def _clear_caches(self) -> None:
        super()._clear_caches()
        self._bucketed = None

    def state_dict(self) -> dict[str, Any]:
        self._write_to_state()
        return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._write_to_state()
        return super().__getstate__()


def _bucket_keys(buckets: list[Bucket]) -> list[Any]:
    """Return a value that is equal for two lists of buckets if a memory laid out for one also fits the other."""
    return [(list(map(id, bucket.states)), bucket.dtype, bucket.device) for bucket in buckets]


def _parts_of(current: Iterate) -> list[Sequence[int | None]]:
    """Return the parts of each bucket's vectors: 0 for Ω or a free tensor, 1 for L, and None for an n×k matrix."""
    assert isinstance(current.position, ProductPosition)
    return [
        [None] if isinstance(factor, TrainingPosition) else range(factor.part_count)
        for factor in current.position.factors
    ]


def _write_memory(buckets: list[Bucket], parts: list[Sequence[int | None]], memory: Memory) -> None:
    """Give each parameter's state its columns of the history, its bucket's scales, and a copy of what all share."""
    start = 0
    for bucket, bucket_parts in zip(buckets, parts, strict=True):
        span = slice(start, start := start + len(bucket_parts))
        shared = {"scales": memory.scales.values[span].clone(), "sums": memory.scales.sums[:, span].clone()}
        for state in bucket.states:
            state.update({key: value.clone() for key, value in {**shared, "T": memory.T, "D": memory.D}.items()})
            state["pairs"] = memory.pairs
        for name, history in ("S", memory.S), ("Y", memory.Y):
            for part, rows in zip(bucket_parts, history.parts[span], strict=True):
                for state, tensor in zip(bucket.states, bucket.split_history(rows, part), strict=True):
                    state[name + PART_SUFFIXES[part or 0]] = tensor


def _read_memory(buckets: list[Bucket], current: Iterate) -> Memory:
    """Undo `_write_memory`: put the memory together from the parameters' state."""

    def history(name: str) -> Vector:
        pairs = zip(buckets, _parts_of(current), strict=True)
        keys = [(bucket, name + PART_SUFFIXES[part or 0]) for bucket, parts in pairs for part in parts]
        return Vector(
            *[
                bucket.read_history(bucket.entries(key)).to(bucket.device, bucket.real_dtype).contiguous()
                for bucket, key in keys
            ]
        )

    def joined(key: str, states: list[dict[str, Any]]) -> Tensor:
        return torch.cat([state[key].to(current.cost) for state in states], -1)

    firsts = [bucket.states[0] for bucket in buckets]
    scales = Scales(joined("scales", firsts), joined("sums", firsts))
    return Memory(
        scales, history("S"), history("Y"), joined("T", firsts[:1]), joined("D", firsts[:1]), firsts[0]["pairs"]
    )
