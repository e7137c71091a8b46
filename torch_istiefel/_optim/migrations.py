"""Converting the state that optimizers saved in earlier formats."""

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

# A line search's memory as format 1 saved it: one entry "method", with a list item for each parameter or part.
#
# It is converted at the first step with a closure, since that needs the model's weights and their gradient.


class Format1Memory(NamedTuple):
    entries: dict[str, Any]
    buckets: list[Bucket]
    order: list[list[int]]  # For each block, its parameters' places among the parameters that moved.

    def by_part(self, items: Any) -> list[tuple[Bucket, list[Any]]]:
        """For each part of each block, its parameters' items."""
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
        return Vector(*[bucket.read(tensors) for bucket, tensors in self.by_part(items)])

    def ambient(self, items: list[Tensor]) -> Vector:
        return Vector(
            *[
                bucket.read([items[place] for place in places])
                for bucket, places in zip(self.buckets, self.order, strict=True)
            ]
        )


def pop_format_1_memory(optimizer: torch.optim.Optimizer, buckets: list[Bucket]) -> Format1Memory | None:
    """Remove the old entry, and leave a `SearchState` in its place if it belongs to just these parameters."""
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
    entries, position = saved.entries, current.position
    gamma = entries["gamma"].to(current.cost)
    if "last" in entries:
        X, grad = saved.ambient(entries["last"]["points"]), saved.ambient(entries["last"]["gradients"])
    else:  # The last secant pair has been used already. One with no step keeps γ, but for the doubling.
        X, grad = position.X, position.X.scaled(0.0)
        gamma = gamma if entries["changing"] else gamma / 2
    if "velocity" in entries:
        grad = position.join(position.tangent(saved.vector(entries["velocity"]))).negated()
    return bb.Previous(entries["count"], X, grad, gamma, float(entries["reference"]), float(entries["weight"]))


def lbfgs_from_format_1(saved: Format1Memory, current: Iterate, size: int) -> Memory:
    """Each parameter had scales of its own. A block gets their median, and the sum of their running sums."""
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


# Optimizer state as formats 1 to 3 saved it: every tangent vector in its parts [Ω, L].
#
# It is converted at the first step, since that needs the model's weights, which may be loaded later than the optimizer.


def pop_legacy_mark(buckets: list[Bucket]) -> bool:
    """Return whether the state of these blocks is of such a format, and note that it is being converted."""
    return sum(state.pop(IS_LEGACY, False) for bucket in buckets for state in bucket.states) > 0


@torch.no_grad()
def join_averages(bucket: Bucket) -> None:
    """Turn the momentum of Adam or SGD into the coordinates of `TangentSpace`."""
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
    """Return the same iterate in the paper's geometry, where vectors have the parts of these formats."""
    position = current.position
    assert isinstance(position, ProductPosition)
    factors = [
        ManifoldPosition(factor.geometry, factor.point, rate=factor.rate)
        if isinstance(factor, TrainingPosition)
        else factor
        for factor in position.factors
    ]
    return Iterate(ProductPosition(factors, position.group), current.cost, lambda: current.euclidean, current.eps)


def lbfgs_from_parts(old: Memory, before: Iterate, current: Iterate) -> Memory:
    """Return the memory with n×k matrices in its history. `before` is `in_parts(current)`."""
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
        if isinstance(factor, TrainingPosition):  # It goes on with the scale of L, if there was one.
            point, value, total = factor.point, value[-1:], total.sum(1, keepdim=True)
            steps = (_history([point.join(s) for s in _vectors(steps, shapes)]),)
            gradients = [Vector(point.join_covector(y)) for y in _vectors(changes, shapes)]
            changes = (_history([factor.split(G).parts[0] for G in gradients]),)
        S, Y, values, sums = [*S, *steps], [*Y, *changes], [*values, value], [*sums, total]
    return Memory(Scales(torch.cat(values), torch.cat(sums, 1)), Vector(*S), Vector(*Y), old.T, old.D, old.pairs)


def _vectors(history: Sequence[Tensor], like: Vector) -> list[Vector]:
    return [Vector(*map(from_row, rows, like)) for rows in zip(*history, strict=True)]


def _history(matrices: list[Tensor]) -> Tensor:
    return as_real(torch.stack(matrices)).flatten(1)
