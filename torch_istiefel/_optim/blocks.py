"""Gather and scatter: many parameters as a few tensors, so that a step costs the same few operators for any model."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._descent.positions import FreePosition, ManifoldPosition, Position, Rate
from .._geometry import feasible
from .._geometry.point import Point
from .._linalg.products import spread
from .._linalg.scalars import as_real, real_dtype, widened, working_dtype
from .._weights.chart import through_chart
from .._weights.gather import Deal, local, placed_like, sharding_of, zeros_beside
from .._weights.shards import whole
from .._weights.stamps import is_sealed, seal
from .plan import Member

Shape = Sequence[int]
PART_SUFFIXES = ("", "_outside")  # State keys end in these, for Ω (or a free tensor) and for L.


class Block:
    """Parameters of one kind, with equal options. `read` and `write` take one tensor for each of them."""

    part_count = 1  # Of a tangent vector.

    def __init__(self, members: list[Member], options: dict[str, Any], group: dist.ProcessGroup | None) -> None:
        self.members, self.options, self.group = members, options, group
        self.parameters = [member.parameter for member in members]
        self.states = [member.state for member in members]
        self.is_sharded = any(member.is_sharded for member in members)

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        raise NotImplementedError

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        raise NotImplementedError

    def read_rows(self, tensors: Sequence[Tensor]) -> Tensor:
        """A matrix with a flattened part of one of the block's vectors in each row, from its members' shares."""
        raise NotImplementedError

    def split_rows(self, rows: Tensor, part: int) -> list[Tensor]:
        """The way back, into new state."""
        raise NotImplementedError

    def point(self) -> Tensor:
        """X in its working dtype. It may share memory with a parameter."""
        raise NotImplementedError

    def gradient(self) -> Tensor:
        raise NotImplementedError

    def move_to(self, X: Tensor) -> None:
        raise NotImplementedError

    def position(self, X: Tensor, rate: Rate, steady: bool) -> Position:
        raise NotImplementedError

    def zeros(self, member: Member, shape: Shape | None = None) -> Tensor:
        """New state for a member, by default in the shape of its X."""
        raise NotImplementedError

    def restore(self, always: bool = False) -> None:
        """Bring back weights that something else has written to, such as an average or another optimizer."""

    def seal(self) -> None:
        """Note that a step has left the weights feasible."""

    @property
    def real_dtype(self) -> torch.dtype:
        return real_dtype(working_dtype(self.members[0].dtype))

    def scalar(self, value: float, shape: tuple[int, ...] = ()) -> Tensor:
        return torch.full(shape, value, dtype=self.real_dtype, device=self.members[0].device)

    def entries(self, key: str, new: Callable[[Member], Tensor] | None = None) -> list[Tensor]:
        """Every member's state under a key; `new` makes what is missing."""
        try:
            return [state[key] for state in self.states]
        except KeyError:
            if new is None:
                raise
            for member in self.members:
                if key not in member.state:
                    member.state[key] = new(member)
            return self.entries(key)

    def momentum(self, key: str) -> list[list[Tensor]]:
        """The state for each part of a tangent vector."""
        return [self.entries(key, self.zeros)]

    def second_moment(self, key: str) -> list[Tensor]:
        """The state for a mean square: of each entry, or of each constrained matrix."""
        return self.entries(key, self.zeros)

    def grads(self) -> list[Tensor]:
        grads = [p.grad if p.grad is not None else torch.zeros_like(p) for p in self.parameters]
        if self.is_sharded:
            grads = [placed_like(grad, parameter) for grad, parameter in zip(grads, self.parameters, strict=True)]
        return [grad.to_dense() if grad.is_sparse else grad for grad in grads]


class Flat(Block):
    """Free parameters as one real vector. With a `group`, it holds only this rank's share of it."""

    def pieces(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The real tensors that this rank holds."""
        if self.is_sharded:
            tensors = [local(tensor) for tensor in tensors]
        return [as_real(tensor) for tensor in tensors] if tensors[0].is_complex() else list(tensors)

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        if self.group is not None:
            return self.read_rows([piece[None] for piece in self.pieces(tensors)])[0]
        with fastest_mode(False):
            return torch._utils._flatten_dense_tensors(self.pieces(tensors))

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        pieces = self.pieces(tensors)
        if self.group is not None:
            self._write_rows([piece[None] for piece in pieces], value[None])
        else:
            torch._foreach_copy_(pieces, self.views(value, pieces))

    def views(self, flat: Tensor, pieces: Sequence[Tensor]) -> list[Tensor]:
        if self.group is not None:  # torch's helper loses the shape of an empty shard.
            return [
                part.view_as(piece) for part, piece in zip(flat.split([P.numel() for P in pieces]), pieces, strict=True)
            ]
        with fastest_mode(False):
            return list(torch._utils._unflatten_dense_tensors(flat, pieces))

    def read_rows(self, tensors: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.parameters, self.pieces(tensors), strict=True)
        return torch.cat([self._share(parameter, piece.unsqueeze(-1).flatten(1)) for parameter, piece in pairs], 1)

    def split_rows(self, rows: Tensor, part: int) -> list[Tensor]:
        tensors = [self.zeros(member, (len(rows), *_real_shape(member.parameter))) for member in self.members]
        self._write_rows(self.pieces(tensors), rows)
        return tensors

    def _write_rows(self, pieces: Sequence[Tensor], rows: Tensor) -> None:
        start = 0
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            columns = rows.new_zeros(len(rows), piece.shape[1:].numel())
            share = self._share(parameter, columns)
            share.copy_(rows[:, start : (start := start + share.shape[1])])
            if share is not columns:
                dist.all_reduce(columns, group=self.group)
            piece.copy_(columns.view(piece.shape))

    def _share(self, parameter: Tensor, columns: Tensor) -> Tensor:
        """This rank's columns, of a parameter that every rank holds whole."""
        if self.group is None or sharding_of(parameter) is not None:
            return columns
        return columns.tensor_split(dist.get_world_size(self.group), 1)[dist.get_rank(self.group)]

    def point(self) -> Tensor:
        return widened(self.read(self.parameters))

    def gradient(self) -> Tensor:
        return widened(self.read(self.grads()))

    def move_to(self, X: Tensor) -> None:
        self.write(self.parameters, X)

    def position(self, X: Tensor, rate: Rate, steady: bool) -> Position:
        return FreePosition(X, rate, 1 if self.group is None else 1 / dist.get_world_size(self.group))

    def zeros(self, member: Member, shape: Shape | None = None) -> Tensor:
        """A given shape ends in that of X."""
        parameter = member.parameter
        own = _real_shape(parameter)
        shape, sharding = own if shape is None else shape, sharding_of(parameter)
        dim = len(shape) - len(own) + (sharding[1] if sharding else 0)
        return zeros_beside(parameter, shape, real_dtype(working_dtype(parameter.dtype)), dim)


class Stack(Block):
    """Constrained weights as one batch of matrices. With a `deal`, it holds only this rank's weights."""

    def __init__(self, members: list[Member], options: dict[str, Any], deal: Deal | None) -> None:
        super().__init__(members, options, None if deal is None else deal.group)
        first = members[0]
        self.deal, self.layout, self.geometry = deal, first.layout, first.manifold.geometry
        self.chart: int | None = first.manifold.chart if first.has_chart else None
        self.anchors = [member.anchor for member in members] if first.has_chart else self.parameters
        self.is_single = len(members) == 1 and deal is None  # Then nothing is copied, and no dimension is added.
        self.part_count = 1 if self.geometry.constraint.square else 2

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        if self.deal is not None:
            return self.deal.read(tensors)
        if self.is_sharded:  # Replicated on a mesh.
            tensors = [local(tensor) for tensor in tensors]
        return tensors[0] if self.is_single else torch.stack(list(tensors))

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        if self.deal is not None:
            self.deal.write(tensors, value)
        else:  # Not `copy_`, even for one: torch.compile silently drops that for a 0-d float64 tensor.
            targets = [local(tensor) for tensor in tensors] if self.is_sharded else list(tensors)
            torch._foreach_copy_(targets, [value] if self.is_single else value.contiguous().unbind())

    def read_rows(self, tensors: Sequence[Tensor]) -> Tensor:
        return tensors[0].clone() if self.is_single else self.read(tensors).transpose(0, 1).flatten(1)

    def split_rows(self, rows: Tensor, part: int) -> list[Tensor]:
        width = math.prod(self._part_shape(part)) * (2 if self.members[0].dtype.is_complex else 1)
        tensors = [self.zeros(member, (len(rows), width), is_real=True) for member in self.members]
        self.write(
            tensors, rows if self.is_single else rows.unflatten(1, (rows.shape[1] // width, width)).transpose(0, 1)
        )
        return tensors

    def write_where(self, mask: Tensor, tensors: Sequence[Tensor], new: Tensor, old: Tensor) -> None:
        """`old` is what was read from the tensors, and `mask` has one entry per matrix."""
        if old is tensors[0] and not torch.compiler.is_compiling():
            torch.where(spread(mask, old), new, old, out=old)
        else:
            self.write(tensors, torch.where(spread(mask, old), new, old))

    def matrices(self, weights: Sequence[Tensor]) -> Tensor:
        return widened(self.layout.to_matrix(self.read(weights)))

    def write_matrices(self, weights: Sequence[Tensor], X: Tensor) -> None:
        self.write(weights, self.layout.to_weight(X))

    def point(self) -> Tensor:
        return self.matrices(self.anchors)

    def gradient(self) -> Tensor:
        return self.matrices(self.grads())

    def move_to(self, X: Tensor) -> None:
        """Behind a chart, this leaves P = base = the weight."""
        self.write_matrices(self.parameters, X)
        if self.chart is not None:
            self.write_matrices(self.anchors, X)

    def position(self, X: Tensor, rate: Rate, steady: bool) -> Position:
        return ManifoldPosition(self.geometry, Point(self.geometry.constraint, X), rate=rate, steady=steady)

    def zeros(self, member: Member, shape: Shape | None = None, is_real: bool = False) -> Tensor:
        dtype, shape = working_dtype(member.dtype), self.layout.matrix_shape if shape is None else shape
        return zeros_beside(member.parameter, shape, real_dtype(dtype) if is_real else dtype, 0)

    def momentum(self, key: str) -> list[list[Tensor]]:
        shapes = map(self._part_shape, range(self.part_count))
        return [
            self.entries(key + suffix, partial(self.zeros, shape=shape))
            for suffix, shape in zip(PART_SUFFIXES, shapes, strict=False)
        ]

    def second_moment(self, key: str) -> list[Tensor]:
        return self.entries(key, lambda member: self.zeros(member, self.layout.matrix_shape[:-2], is_real=True))

    def _part_shape(self, part: int) -> Shape:
        *batch, n, k = self.layout.matrix_shape
        return (*batch, n if part else k, k)

    def restore(self, always: bool = False) -> None:
        if always or not all(map(is_sealed, self.anchors)):
            with torch.no_grad():
                X = self.point()
                Y = feasible.restore(Point(self.geometry.constraint, X), self.anchors[0].dtype)
                self.write_matrices(self.anchors, torch.where(Y.isfinite(), Y, X))

    def seal(self) -> None:
        for anchor in self.anchors:
            seal(anchor)
        if self.chart is not None:
            for family in {member.manifold.twin.family for member in self.members}:
                family.steps += 1

    def rescue(self) -> None:
        """After a write through `.data`: normalize weights that are near the manifold, and raise for others."""
        for member in self.members:
            point = Point(self.geometry.constraint, widened(self.layout.to_matrix(whole(member.anchor))))
            if not feasible.is_near(point).all():
                feasible.accept(point, member.dtype, 0.0, "A parameter", "Something has overwritten it.")
        self.restore(always=True)

    def displacement(self) -> Tensor:
        """P − base."""
        return self.matrices(self.parameters) - self.point()

    def through_chart(self, base: Point, displacement: Tensor) -> Tensor:
        assert self.chart is not None
        return through_chart(self.chart, base, displacement)


def _real_shape(parameter: Tensor) -> Shape:
    return (*parameter.shape, 2) if parameter.is_complex() else parameter.shape


def fastest_mode(is_sharded: bool) -> AbstractContextManager[Any]:
    """Inference mode skips autograd's bookkeeping, which tells on small tensors. It suits no collective or compiler."""
    return torch.no_grad() if is_sharded or torch.compiler.is_compiling() else torch.inference_mode()
