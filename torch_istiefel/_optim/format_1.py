"""A line search's memory as format 1 saved it: one entry "method", with a list item for each parameter or part.

It is converted at the first step with a closure, since that needs the model's weights and their gradient.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._descent import barzilai_borwein as bb
from .._descent.iterate import Iterate
from .._descent.lbfgs import Memory
from .._descent.scales import Scales, Secant
from .._linalg.vector import Vector
from .block import Block
from .searching import SETTLED, Tally


class Saved(NamedTuple):
    entries: dict[str, Any]
    blocks: list[Block]
    order: list[list[int]]  # For each block, its parameters' places among the parameters that moved.

    def by_part(self, items: Any) -> list[tuple[Block, list[Any]]]:
        """For each part of each block, its parameters' items."""
        counts = sorted(
            (place, block.part_count) for block, own in zip(self.blocks, self.order, strict=True) for place in own
        )
        starts = [sum(count for _, count in counts[:place]) for place in range(len(counts))]
        pairs = zip(self.blocks, self.order, strict=True)
        return [
            (block, [items[starts[place] + part] for place in own])
            for block, own in pairs
            for part in range(block.part_count)
        ]

    def vector(self, items: list[Tensor]) -> Vector:
        return Vector(*[block.read(own) for block, own in self.by_part(items)])

    def ambient(self, items: list[Tensor]) -> Vector:
        return Vector(
            *[block.read([items[place] for place in own]) for block, own in zip(self.blocks, self.order, strict=True)]
        )


def take_memory(optimizer: torch.optim.Optimizer, blocks: list[Block]) -> Saved | None:
    """Remove the old entry, and leave a `Tally` in its place if it belongs to just these parameters."""
    everything = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    entries = optimizer.state.get(everything[0], {}).pop("method", None)
    if entries is None:
        return None
    places = {
        id(p): place
        for place, p in enumerate(p for p, size in zip(everything, entries["layout"], strict=False) if size)
    }
    if set(places) != {id(parameter) for block in blocks for parameter in block.parameters}:
        return None
    loss, scale = entries["values"].tolist()
    tally = Tally(1, len(places), loss, scale, SETTLED * entries["changing"], "repair" in entries)
    for block in blocks:
        for state in block.states:
            state.update(tally._asdict())
    return Saved(entries, blocks, [[places[id(parameter)] for parameter in block.parameters] for block in blocks])


def barzilai_borwein(saved: Saved, current: Iterate) -> bb.Previous:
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


def lbfgs(saved: Saved, current: Iterate, size: int) -> Memory:
    """Each parameter had scales of its own. A block gets their median, and the sum of their running sums."""
    entries, memory = saved.entries, Memory.empty(current, size)
    values = torch.stack([torch.stack(own).median() for _, own in saved.by_part(entries["scales"])])
    memory.scales = Scales(values.to(current.cost), memory.scales.sums)
    if "pairs" in entries:
        sums = torch.stack([torch.stack(own).sum(0) for _, own in saved.by_part(entries["sums"].unbind(1))], 1)
        memory.scales, memory.pairs = memory.scales._replace(sums=sums.to(current.cost)), entries["pairs"]
        memory.T.copy_(entries["T"])
        memory.D.copy_(entries["D"].mT)
        for name, history in ("S", memory.S), ("Y", memory.Y):
            for rows, (block, own) in zip(history, saved.by_part(entries[name]), strict=True):
                rows.copy_(block.read_history(own))
    if (last := entries.get("last")) is not None and last["moved"]:
        s = saved.vector(last["direction"]).scaled(last["step_size"])
        memory.learn(current, Secant.between(s, saved.vector(last["covector"]), current))
    return memory
