"""The sorting of an optimizer's parameters into buckets.

`Planner` does the sorting. The functions below it cut a long list of parameters into several buckets, and choose each
bucket's class and its `Gather`.
"""

from collections.abc import Callable, Hashable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._geometry import feasible, normalizing
from .._linalg.tensors import complex_if, has_values, is_inexact, real_dtype, working_dtype
from .._weights import registry
from .._weights.parametrization import IndefiniteStiefel
from .._weights.shards import any_sharded, groups_of, is_sharded, ranks_of, shard_dim
from .._weights.weight import DIRECT, Weight
from .bucket import Bucket, ChartBucket, State, WeightBucket
from .free import MANY_ENTRIES, FreeBucket
from .gather import Gather, RoundRobinGather, RowGather, SingleGather, StackGather
from .monitor import WRAPPER_ADVICE, Monitor

# The most entries that a bucket has on each rank, unless one parameter has more. That many keep a GPU busy.
BUCKET_ENTRIES = 2**22
Group = dict[str, Any]


@dataclass(slots=True)
class _Entry:
    """The planner caches here what stays true of one parameter from step to step."""

    parameter: Tensor
    weight: Weight | None  # None if the parameter is free.
    bare: IndefiniteStiefel | None  # The manifold that its group names.
    steps_by_rows: bool  # Whether it is a table whose rows can step by themselves.
    dtype: torch.dtype
    device: torch.device
    kind: int  # Equal for parameters that can share a bucket. Negative once the entry is out of date.
    # Equal for parameters that are sharded alike and, if they are free, all large or all small. Only coupled buckets
    # mix different values.
    sharding: int


class Planner:
    """A planner finds out which of an optimizer's parameters are constrained, and sorts them into buckets.

    The optimizer calls `check` for each new parameter group, `buckets` at each step, and `forget` once it has loaded a
    state dict. For example, `RiemannianAdam` on ten equal constrained `nn.Linear` layers gets a `WeightBucket` of the
    ten weights and a `FreeBucket` of the ten biases.

    `manifold` is that of the groups that name none. With `only_direct`, the buckets leave out free and charted
    parameters. A planner holds only what is derived from the parameters, and is neither saved nor copied.
    """

    def __init__(self, monitor: Monitor, manifold: IndefiniteStiefel | None = None, only_direct: bool = False) -> None:
        self._monitor, self._manifold, self._only_direct = monitor, manifold, only_direct
        self._entries: dict[int, _Entry] = {}  # By the id of the parameter.
        self._kinds: dict[Hashable, int] = {}  # The numbers that stand for each `kind` and `sharding`.
        self._generation = -1  # The value of `registry.generation` at the last step.

    def check(self, group: Group) -> None:
        """Raise if a new group's parameters do not fit their manifolds."""
        bare = group.get("manifold", self._manifold)
        if not (bare is None or isinstance(bare, IndefiniteStiefel)):
            raise TypeError(f"manifold must be an IndefiniteStiefel or None, not {type(bare).__name__}.")
        for parameter in group["params"]:
            if not is_lazy(parameter) and (parameter.numel() or registry.weight_of(parameter)):
                self._register(parameter, bare, None).kind = -1  # Register it again at the step, with its state.

    def _look_for_layers(self) -> None:
        """Mark the entries of constrained parameters as out of date, if any constrained layer has changed."""
        if self._generation != registry.generation:
            self._generation = registry.generation
            for entry in self._entries.values():
                if entry.weight is not None or registry.weight_of(entry.parameter) is not None:
                    entry.kind = -1

    @torch.no_grad()
    def _register(self, parameter: Tensor, bare: IndefiniteStiefel | None, state: State | None) -> _Entry:
        """Make and return the parameter's entry, or raise if it does not fit its manifold.

        `bare` is the manifold that its group names. Its `state` is moved to the parameter's device and precision, or
        cleared if the parameter has gained or lost a constraint. `state` is None outside a step.
        """
        weight = registry.weight_of(parameter)
        if weight is not None and self._only_direct and weight.chart != DIRECT:
            weight = None
        elif weight is not None:
            if bare is not None and bare is not weight.manifold:
                raise ValueError(
                    "A parameter is on two manifolds: its parametrization's, and the optimizer's `manifold=`."
                )
            if tuple(parameter.shape) != weight.layout.shape:
                raise ValueError(f"A wrapper has flattened a constrained parameter. {WRAPPER_ADVICE}")
            weight.validate_if_replaced()
            self._monitor.note_weight(weight)
        else:
            known = self._entries.get(id(parameter))
            self._monitor.note_free_parameter(parameter, is_late=state is not None and known is None)
            if bare is not None:
                is_known = known is not None and known.bare is bare and known.weight and not known.weight.owner()
                weight = known.weight if known and is_known else _bare_weight(parameter, bare)
        kind: Hashable = None
        if weight is not None:
            if groups_of(parameter) and shard_dim(parameter) is None:
                placements = parameter.placements  # type: ignore[attr-defined]
                raise TypeError(f"A constrained weight must be sharded along one axis, not as {placements}.")
            kind = weight.manifold.geometry.key or id(parameter), weight.layout, weight.chart
        keys = (
            (kind, parameter.dtype, parameter.device),
            (is_sharded(parameter), groups_of(parameter), weight is None and parameter.numel() >= MANY_ENTRIES),
        )
        numbers = [self._kinds.setdefault(key, len(self._kinds)) for key in keys]  # Ints are quick to hash.
        before = self._entries.get(id(parameter))
        if state and before is not None and (before.weight is None) != (weight is None):
            state.clear()  # Its constraint has come or gone, and the averages mean something else.
        if state:
            tensors = {key: value for key, value in state.items() if key != "step"}
            state.update(map_tensors(lambda tensor: _cast_state(parameter, tensor), tensors))
        entry = self._entries[id(parameter)] = _Entry(
            parameter,
            weight,
            bare,
            weight is not None and weight.steps_by_rows,
            parameter.dtype,
            parameter.device,
            *numbers,
        )
        return entry

    def forget(self) -> None:
        """Mark all entries as out of date, since newly loaded state may have another dtype."""
        for entry in self._entries.values():
            entry.kind = -1

    def buckets(
        self,
        groups: Sequence[tuple[Hashable, Group]],
        states: MutableMapping[Tensor, State],
        include: Callable[[Tensor, Group], bool],
        *,
        is_bounded: bool = True,
        is_coupled: bool = False,
        by_rows: bool = False,
    ) -> list[Bucket]:
        """Sort the parameters into buckets for one step.

        Args:
            groups: each parameter group, after a key that is equal for groups that may share a bucket.
            states: the state of each parameter. One that has none gets an empty dict there.
            include: says whether a parameter, in its group, takes part in the step.
            is_bounded: limit each bucket to `BUCKET_ENTRIES`, and to parameters that have taken equally many steps.
            is_coupled: the buckets will share one step size, so they need one device and one process group.
            by_rows: give a table with a sparse gradient a bucket of its own, of just the rows that have a gradient.
        """
        self._look_for_layers()
        cohorts: dict[Hashable, tuple[Group, list[_Entry], list[State]]] = {}
        last = None
        for key, group in groups:
            bare = group.get("manifold", self._manifold)
            for P in group["params"]:
                if not include(P, group):
                    continue
                entry, state = self._entries.get(id(P)), states.get(P)
                if (
                    entry is None
                    or entry.kind < 0
                    or (entry.bare, entry.dtype, entry.device) != (bare, P.dtype, P.device)
                ):
                    if not P.numel():
                        continue
                    entry = self._register(P, bare, state or {})
                if self._only_direct and entry.weight is None:
                    continue
                if state is None:
                    state = states[P] = {}
                step = state.get("step")
                cohort = (  # Parameters can share a bucket if they agree in all of this.
                    key,
                    entry.kind,
                    is_coupled or entry.sharding,
                    is_bounded and (step if type(step) is int else None, len(state)),
                    by_rows and entry.steps_by_rows and P.grad.is_sparse and id(P),
                )
                if cohort != last:
                    last = cohort
                    _, entries, cohort_states = cohorts.setdefault(cohort, (group, [], []))
                entries.append(entry)
                cohort_states.append(state)
        shared = (
            _shared_ranks([entry for _, members, _ in cohorts.values() for entry in members]) if is_coupled else None
        )
        buckets: list[Bucket] = []
        for options, entries, cohort_states in cohorts.values():
            ranks = shared if is_coupled else next(iter(groups_of(entries[0].parameter)), None)
            for part in _bounded_slices(entries, ranks) if is_bounded else [slice(None)]:
                buckets.append(
                    _make_bucket(entries[part], cohort_states[part], options, ranks, is_coupled, by_rows, len(buckets))
                )
        return buckets


def _bare_weight(parameter: Tensor, manifold: IndefiniteStiefel) -> Weight:
    """Return a new `Weight` for a parameter of no layer. Raise if the parameter is not nearly feasible."""
    weight = Weight(manifold, manifold._layout_for(parameter))
    if has_values(parameter):
        advice = "Initialise it with manifold.sample() or manifold.normalize(...)."
        normalizing.require(weight.point(parameter), parameter.dtype, "A parameter", advice, feasible.NEARLY_FEASIBLE)
        if not is_sharded(parameter) and weight.is_feasible(parameter):
            weight.note_write(parameter)
    return weight


def _shared_ranks(entries: list[_Entry]) -> dist.ProcessGroup | None:
    """Return the process group that coupled buckets share, or None if nothing is sharded.

    Sums over these buckets are added up. So it raises unless all parameters are on one device, and all sharded
    constrained weights are on the same ranks.
    """
    if len(devices := {entry.device for entry in entries}) > 1:
        raise ValueError(
            f"This optimizer shares one step size, so its parameters must be on one device, not on "
            f"{sorted(map(str, devices))}. Give each device an optimizer, or use RiemannianAdam."
        )
    split = [entry for entry in entries if shard_dim(entry.parameter) is not None]
    weights = [entry for entry in split if entry.weight is not None]
    groups = {ranks_of(group): group for entry in weights or split[:1] for group in groups_of(entry.parameter)}
    if len(groups) > 1:
        raise ValueError(f"This optimizer needs all sharded constrained weights on the same ranks, not {list(groups)}.")
    return next(iter(groups.values()), None)


def _bounded_slices(entries: list[_Entry], ranks: dist.ProcessGroup | None) -> Iterator[slice]:
    """Yield one slice of the entries for each bucket, so that a step's scratch memory does not grow with the model."""
    count = 1 if ranks is None else dist.get_world_size(ranks)
    if entries[0].weight is not None:
        size = max(1, BUCKET_ENTRIES // entries[0].parameter.numel()) * count
        yield from (slice(start, start + size) for start in range(0, len(entries), size))
        return
    start = total = 0
    for index, entry in enumerate(entries):
        total += entry.parameter.numel()
        if total > BUCKET_ENTRIES * count and index > start:
            yield slice(start, index)
            start, total = index, entry.parameter.numel()
    yield slice(start, None)


def _make_bucket(
    entries: list[_Entry], states: list[State], options: Group, ranks: Any, is_coupled: bool, by_rows: bool, number: int
) -> Bucket:
    """Return a bucket of the right class for these entries.

    `ranks` is the process group that shares its work, if any. `number` is its index in the step, which staggers the
    ranks that get the first weight of each bucket.
    """
    first, common = entries[0], ([entry.parameter for entry in entries], states, options, entries[0].kind)
    if first.weight is None:
        return FreeBucket(*common, group=ranks if is_coupled else None)
    P, weights = first.parameter, [entry.weight for entry in entries if entry.weight is not None]
    gather: Gather = SingleGather() if len(entries) == 1 else StackGather(any_sharded(common[0]))
    if ranks is not None:
        gather = RoundRobinGather(ranks, len(entries), number)
    elif by_rows and P.grad is not None and P.grad.is_sparse and P.grad.sparse_dim() == 1 and first.steps_by_rows:
        gather = RowGather(P.grad)
    return (WeightBucket if first.weight.chart == DIRECT else ChartBucket)(*common, weights=weights, gather=gather)


def map_tensors(function: Callable[[Tensor], Any], state: Any) -> Any:
    """Return a copy of an optimizer's nested state, with the function applied to every tensor in it."""
    if isinstance(state, dict):
        return {key: map_tensors(function, value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map_tensors(function, value) for value in state)
    return function(state) if isinstance(state, Tensor) else state


def _cast_state(parameter: Tensor, state: Tensor) -> Tensor:
    """Return a state tensor on its parameter's device and, unless it holds integers, in its working precision."""
    precision = complex_if(state.is_complex(), real_dtype(working_dtype(parameter.dtype)))
    return state.to(parameter.device, precision if is_inexact(state.dtype) else state.dtype)
