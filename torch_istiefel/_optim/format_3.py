"""Optimizer state as formats 1 to 3 saved it: every tangent vector in its parts [Ω, L].

It is converted at the first step, since that needs the model's weights, which may be loaded later than the optimizer.
"""

import torch

from .._descent.iterate import Iterate
from .._descent.lbfgs import Memory
from .._descent.positions import ManifoldPosition, TrainingPosition
from .._descent.product import ProductPosition
from .._descent.scales import Secant
from .._geometry.tangent_space import TangentSpace
from .._linalg.precision import full_precision
from .._linalg.vector import Vector
from .._weights.block import PART_SUFFIXES, Block
from .._weights.weight_blocks import WeightBlock
from .base import IN_PARTS


def take_mark(blocks: list[Block]) -> bool:
    """Return whether the state of these blocks is of such a format, and note that it is being converted."""
    return sum(state.pop(IN_PARTS, False) for block in blocks for state in block.states) > 0


@torch.no_grad()
def join_averages(block: Block) -> None:
    """Turn the momentum of Adam or SGD into the coordinates of `TangentSpace`."""
    if IN_PARTS not in block.states[0] or not take_mark([block]) or not isinstance(block, WeightBlock):
        return
    for key in {"exp_avg", "momentum_buffer"} & block.states[0].keys():
        keys = [key + suffix for suffix in PART_SUFFIXES[: block.part_count]]
        with block.all_rows(), full_precision(block.scalar(0)):
            point, parts = block.point(), Vector(*[block.read(block.entries(own)) for own in keys])
            joined = TangentSpace(block.geometry, point).coordinates(point.join(parts))
            for state, own in ((state, own) for state in block.states for own in keys):
                del state[own]
            block.write(block.entries(key, block.zeros), joined)


def in_parts(current: Iterate) -> Iterate:
    """Return the same iterate in the paper's geometry, where vectors have the parts of these formats."""
    position = current.position
    assert isinstance(position, ProductPosition)
    factors = [
        ManifoldPosition(own.geometry, own.point, rate=own.rate) if isinstance(own, TrainingPosition) else own
        for own in position.factors
    ]
    return Iterate(ProductPosition(factors, position.group), current.cost, lambda: current.euclidean, current.eps)


def lbfgs(old: Memory, before: Iterate, current: Iterate) -> Memory:
    """Learn the pairs of a memory again, as n×k matrices. `before` is `in_parts(current)`."""
    memory, position, paper = Memory.empty(current, old.size), current.position, before.position
    assert isinstance(position, ProductPosition) and isinstance(paper, ProductPosition)
    for s, y in old.oldest_first(before):
        steps, changes = [], []
        for factor, (parts, own_s), (_, own_y) in zip(position.factors, *map(paper.by_factor, (s, y)), strict=True):
            if isinstance(factor, TrainingPosition):
                own_s, own_y = parts.join(own_s), factor.split(Vector(factor.point.join_covector(own_y)))
            steps += own_s
            changes += own_y
        curvatures = position.dots(s := Vector(*steps), y := Vector(*changes))
        memory.learn(current, Secant(s, y, curvatures, curvatures.sum(0)))
    return memory
