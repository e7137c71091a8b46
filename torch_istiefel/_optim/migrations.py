"""Conversions of optimizer state that was saved in an earlier format.

- Format 1 kept a line search's whole memory in the first parameter's entry "method", with a list item for each
  parameter or part. `pop_format_1_memory` takes it out, and `barzilai_borwein` or `lbfgs_from_format_1` converts it.
  That happens at the first step with a closure, since it needs the model's weights and their gradient.
- Formats 1 to 3 kept every tangent vector in its parts [Ω, L] (see `bucket.py`). `join_averages` converts those of Adam
  and SGD, and `lbfgs_from_parts` those of L-BFGS. That happens at the first step, since it needs the model's weights,
  which may be loaded later than the optimizer. Until then the state has the mark `IS_LEGACY`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._descent import barzilai_borwein as bb
from .._descent.iterate import Iterate
from .._descent.lbfgs import Memory, from_row
from .._descent.positions import ManifoldPosition, ProductPosition, TrainingPosition
from .._descent.scales import Scales, Secant
from .._geometry.training import TangentSpace
from .._linalg.precision import full_precision
from .._linalg.tensors import as_real
from .._linalg.vector import Vector
from .base import IS_LEGACY
from .bucket import PART_SUFFIXES, Bucket, WeightBucket
from .searching import STEPS_UNTIL_FIXED, SearchState

# Format 1: a line search's memory in one entry.


class Format1Memory(NamedTuple):
    """The `entries` of a memory of format 1, with their lists regrouped by bucket."""

    entries: dict[str, Any]
    buckets: list[Bucket]
    order: list[list[int]]  # For each bucket, its parameters' places among the parameters that moved.

    def by_part(self, items: Any) -> list[tuple[Bucket, list[Any]]]:
        """Regroup a list that has an item for each part of each parameter.

        The result has a pair for each part of each bucket: the bucket, and its parameters' items for that part.
        """
        counts = sorted(
            (place, bucket.part_count)
            for bucket, places in zip(self.buckets, self.order, strict=True)
            for place in places
        )
        starts = [sum(count for _, count in counts[:place]) for place in range(len(counts))]
        pairs = zip(self.buckets, self.order, strict=True)
        return [
            (bucket, [items[starts[place] + part] for place in places])
            for bucket, places in pairs
            for part in range(bucket.part_count)
        ]

    def vector(self, items: list[Tensor]) -> Vector:
        """Return the vector in parts, from a saved tensor for each part of each parameter."""
        return Vector(*[bucket.read(tensors) for bucket, tensors in self.by_part(items)])

    def ambient(self, items: list[Tensor]) -> Vector:
        """Return the vector in the shape of X, from a saved tensor for each parameter."""
        return Vector(
            *[
                bucket.read([items[place] for place in places])
                for bucket, places in zip(self.buckets, self.order, strict=True)
            ]
        )


def pop_format_1_memory(optimizer: torch.optim.Optimizer, buckets: list[Bucket]) -> Format1Memory | None:
    """Remove a memory of format 1 from the state and return it, leaving a `SearchState` in its place.

    It returns None, and leaves nothing, unless there is such a memory and it belongs to just these parameters.
    """
    everything = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    entries = optimizer.state.get(everything[0], {}).pop("method", None)
    if entries is None:
        return None
    places = {
        id(p): place
        for place, p in enumerate(p for p, size in zip(everything, entries["layout"], strict=False) if size)
    }
    if set(places) != {id(parameter) for bucket in buckets for parameter in bucket.parameters}:
        return None
    loss, scale = entries["values"].tolist()
    search = SearchState(1, len(places), loss, scale, STEPS_UNTIL_FIXED * entries["changing"], "repair" in entries)
    for bucket in buckets:
        for state in bucket.states:
            state.update(search._asdict())
    return Format1Memory(
        entries, buckets, [[places[id(parameter)] for parameter in bucket.parameters] for bucket in buckets]
    )


def barzilai_borwein(saved: Format1Memory, current: Iterate) -> bb.Previous:
    """Return the memory of the Barzilai–Borwein method from that of format 1."""
    entries, position = saved.entries, current.position
    gamma = entries["gamma"].to(current.cost)
    if "last" in entries:
        X, grad = saved.ambient(entries["last"]["points"]), saved.ambient(entries["last"]["gradients"])
    # The last secant pair has been used already. A pair with no step makes the method double γ, so halve it here. On
    # minibatches γ is not doubled.
    else:
        X, grad = position.X, position.X.scaled(0.0)
        gamma = gamma if entries["changing"] else gamma / 2
    if "velocity" in entries:
        grad = position.join(position.tangent(saved.vector(entries["velocity"]))).negated()
    return bb.Previous(entries["count"], X, grad, gamma, float(entries["reference"]), float(entries["weight"]))


def lbfgs_from_format_1(saved: Format1Memory, current: Iterate, size: int) -> Memory:
    """Return the memory of L-BFGS, with room for `size` pairs, from that of format 1.

    In that format each parameter had scales of its own. A bucket gets their median, and the sum of their running sums.
    """
    entries, memory = saved.entries, Memory.empty(current, size)
    values = torch.stack([torch.stack(items).median() for _, items in saved.by_part(entries["scales"])])
    memory.scales = Scales(values.to(current.cost), memory.scales.sums)
    if "pairs" in entries:
        sums = torch.stack([torch.stack(items).sum(0) for _, items in saved.by_part(entries["sums"].unbind(1))], 1)
        memory.scales, memory.pairs = memory.scales._replace(sums=sums.to(current.cost)), entries["pairs"]
        memory.T.copy_(entries["T"])
        memory.D.copy_(entries["D"].mT)
        for name, history in ("S", memory.S), ("Y", memory.Y):
            for rows, (bucket, items) in zip(history, saved.by_part(entries[name]), strict=True):
                rows.copy_(bucket.read_history(items))
    if (last := entries.get("last")) is not None and last["moved"]:
        s = saved.vector(last["direction"]).scaled(last["step_size"])
        memory.learn(current, Secant.between(s, saved.vector(last["covector"]), current))
    return memory


# Formats 1 to 3: tangent vectors in parts.


def pop_legacy_mark(buckets: list[Bucket]) -> bool:
    """Remove the mark `IS_LEGACY` from the state of these buckets, and return whether any had it."""
    return sum(state.pop(IS_LEGACY, False) for bucket in buckets for state in bucket.states) > 0


@torch.no_grad()
def join_averages(bucket: Bucket) -> None:
    """Convert the momentum of Adam or SGD from parts to the coordinates of `TangentSpace`, if it is legacy state."""
    if IS_LEGACY not in bucket.states[0] or not pop_legacy_mark([bucket]) or not isinstance(bucket, WeightBucket):
        return
    for key in {"exp_avg", "momentum_buffer"} & bucket.states[0].keys():
        keys = [key + suffix for suffix in PART_SUFFIXES[: bucket.part_count]]
        with bucket.all_rows(), full_precision(bucket.scalar(0)):
            point, parts = bucket.point(), Vector(*[bucket.read(bucket.entries(part_key)) for part_key in keys])
            joined = TangentSpace(bucket.geometry, point).coordinates(point.join(parts))
            for state, part_key in ((state, part_key) for state in bucket.states for part_key in keys):
                del state[part_key]
            bucket.write(bucket.entries(key, bucket.zeros), joined)


def in_parts(current: Iterate) -> Iterate:
    """Return the same iterate in the paper's geometry, where vectors have the parts that formats 1 to 3 saved."""
    position = current.position
    assert isinstance(position, ProductPosition)
    factors = [
        ManifoldPosition(factor.geometry, factor.point, rate=factor.rate)
        if isinstance(factor, TrainingPosition)
        else factor
        for factor in position.factors
    ]
    return current.at(position.of_factors(factors))


def lbfgs_from_parts(old: Memory, before: Iterate, current: Iterate) -> Memory:
    """Return the memory with the parts of its history joined into n×k matrices, where `current` needs those.

    `before` is `in_parts(current)`, to which the `old` memory belongs.
    """
    position, paper = current.position, before.position
    assert isinstance(position, ProductPosition) and isinstance(paper, ProductPosition)
    S: list[Tensor] = []
    Y: list[Tensor] = []
    values: list[Tensor] = []
    sums: list[Tensor] = []
    start = 0
    for factor, (parts, shapes) in zip(position.factors, paper.by_factor(before.covector), strict=True):
        span = slice(start, start := start + parts.part_count)
        steps, changes, value, total = (
            old.S.parts[span],
            old.Y.parts[span],
            old.scales.values[span],
            old.scales.sums[:, span],
        )
        if isinstance(factor, TrainingPosition):  # The joined vector takes the scale of L, or of Ω if there is no L.
            point, value, total = factor.point, value[-1:], total.sum(1, keepdim=True)
            steps = (_history([point.join(s) for s in _vectors(steps, shapes)]),)
            gradients = [Vector(point.join_covector(y)) for y in _vectors(changes, shapes)]
            changes = (_history([factor.split(G).parts[0] for G in gradients]),)
        S, Y, values, sums = [*S, *steps], [*Y, *changes], [*values, value], [*sums, total]
    return Memory(Scales(torch.cat(values), torch.cat(sums, 1)), Vector(*S), Vector(*Y), old.T, old.D, old.pairs)


def _vectors(history: Sequence[Tensor], like: Vector) -> list[Vector]:
    """Return each row of a history as a vector with the shapes of `like`."""
    return [Vector(*map(from_row, rows, like)) for rows in zip(*history, strict=True)]


def _history(matrices: list[Tensor]) -> Tensor:
    """Return the matrices as a history, with one real row for each."""
    return as_real(torch.stack(matrices)).flatten(1)
