"""Optimizer state as formats 1 to 3 saved it: every tangent vector in its parts [Ω, L].

It is converted at the first step, since that needs the model's weights, which may be loaded later than the optimizer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._descent.iterate import Iterate
from .._descent.lbfgs import Memory, from_row
from .._descent.positions import ManifoldPosition, ProductPosition, TrainingPosition
from .._descent.scales import Scales
from .._geometry.training import TangentSpace
from .._linalg.precision import full_precision
from .._linalg.tensors import as_real
from .._linalg.vector import Vector
from .base import IN_PARTS
from .block import PART_SUFFIXES, Block
from .weight_blocks import WeightBlock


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
    """Return the memory with n×k matrices in its history. `before` is `in_parts(current)`."""
    position, paper = current.position, before.position
    assert isinstance(position, ProductPosition) and isinstance(paper, ProductPosition)
    S: list[Tensor] = []
    Y: list[Tensor] = []
    values: list[Tensor] = []
    sums: list[Tensor] = []
    start = 0
    for factor, (parts, shapes) in zip(position.factors, paper.by_factor(before.covector), strict=True):
        own = slice(start, start := start + parts.part_count)
        steps, changes, value, total = (
            old.S.parts[own],
            old.Y.parts[own],
            old.scales.values[own],
            old.scales.sums[:, own],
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
