"""The bucket of free parameters, which have no constraint.

Adam and SGD update it entry by entry, through the `FreeLists` of `finite_gradients`, which let each parameter skip a
step whose gradient is not finite. `RiemannianBBGD` and `RiemannianLBFGS` see it as one long real vector.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._linalg.tensors import as_real, in_working_dtype
from .._torch import concatenated, flatten_dense_tensors, foreach, split_like, unflatten_dense_tensors
from .._weights.shards import (
    all_reduce,
    full_tensor,
    groups_of,
    is_sharded,
    local,
    local_part_of,
    ranks_of,
    shard_dim,
    zeros_beside,
)
from .bucket import Bucket

MANY_ENTRIES = 2**16  # From this many entries on, a kernel's work outweighs its launch.


class FreeLists(NamedTuple):
    """Free parameters as lists for torch's `_foreach` operators, with one real tensor for each parameter."""

    X: list[Tensor]
    G: list[Tensor]  # Scratch copies of the gradients, which are zero for a parameter that skips the step.
    mask: list[Tensor]  # Zero for a parameter that skips the step, and one for the others.
    spread: Callable[[Tensor], list[Tensor]]  # Turns a tensor with one number per parameter into a list like `mask`.


class FreeBucket(Bucket):
    """A bucket of free parameters of any shapes, as one real vector in which a complex entry counts as two.

    With a process `group`, the vector is only this rank's share. Of a parameter that is sharded among just these ranks,
    that is the local shard. Any other parameter is taken whole, and its entries are divided among the ranks.
    """

    def __init__(self, *common: Any, group: dist.ProcessGroup | None) -> None:
        super().__init__(*common)
        self.group = group

    def pieces(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the local shard of each tensor, or all of it if it is not sharded, viewed as a real tensor."""
        return _real(list(map(local, tensors)) if self.is_sharded else tensors)

    def finite_gradients(self) -> tuple[FreeLists, Tensor]:
        """Return the lists for an update entry by entry, and a mask of the parameters whose gradient is finite.

        The lists hold this rank's shards, and all ranks agree on the mask.
        """
        X, grads = self.pieces(self.parameters), self.pieces(self.grads())
        is_separate = torch.compiler.is_compiling() or len(X) == 1
        # On a GPU, a `_foreach` operator is one kernel only if all its lists have equal shapes.
        needs_full_shapes = not is_separate and self.parameters[0].numel() < MANY_ENTRIES

        def spread(values: Tensor) -> list[Tensor]:
            if not needs_full_shapes:
                return list(values.unbind())
            sizes = tuple(piece.numel() for piece in X)
            return self._views(values.repeat_interleave(_on_device(sizes, values.device), output_size=sum(sizes)), X)

        if is_separate:
            scratch = G = [in_working_dtype(grad).clone() for grad in grads]
        else:
            scratch = [in_working_dtype(concatenated(grads) if self.is_sharded else _flattened(grads))]
            G = self._views(scratch[0], X)
        norms = torch.stack(foreach.norm(G))
        for group in groups_of(self.parameters[0]):
            all_reduce(norms, group)
        is_finite = norms < torch.inf
        mask = spread(is_finite.to(norms.dtype))
        for tensor in scratch:
            tensor.nan_to_num_()
        foreach.mul_(G, mask)
        return FreeLists(X, G, mask, spread), is_finite

    def _views(self, flat: Tensor, pieces: Sequence[Tensor]) -> list[Tensor]:
        """Cut a flat tensor into views with the shapes of `pieces`."""
        if self.is_sharded or torch.compiler.is_compiling():  # torch's helper loses the shape of an empty shard.
            return split_like(flat, pieces)
        with torch.inference_mode():
            return list(unflatten_dense_tensors(flat, pieces))

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        if self.group is None and not self.is_sharded:
            return _flattened(_real(tensors))
        return self._read_columns(tensors, lambda piece: piece.reshape(1, piece.numel()))[0]

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        if self.group is None and not self.is_sharded:
            foreach.copy_(pieces := _real(tensors), self._views(value, pieces))
        else:
            self._write_columns(tensors, value[None])

    def read_history(self, tensors: Sequence[Tensor]) -> Tensor:
        return self._read_columns(tensors, lambda piece: piece.unsqueeze(-1).flatten(1))

    def split_history(self, rows: Tensor, part: int | None) -> list[Tensor]:
        def zeros(P: Tensor) -> Tensor:
            shape, dim = (len(rows), *_real_shape(P)), shard_dim(P)
            return (
                zeros_beside(P, shape, self.real_dtype, 1 + (dim or 0)) if self._is_shard(P) else rows.new_zeros(shape)
            )

        self._write_columns(tensors := list(map(zeros, self.parameters)), rows)
        return tensors

    def _is_shard(self, P: Tensor) -> bool:
        """Return whether the parameter is sharded among exactly the ranks of the bucket's group."""
        return self.group is not None and shard_dim(P) is not None and ranks_of(*groups_of(P)) == ranks_of(self.group)

    def _read_columns(self, tensors: Sequence[Tensor], as_rows: Callable[[Tensor], Tensor]) -> Tensor:
        """Return this rank's share of the tensors, side by side as the columns of one matrix.

        `as_rows` reshapes a tensor into a matrix: one row for a vector, or one for each vector of a history.
        """
        pairs = zip(self.parameters, tensors, strict=True)
        return torch.cat(
            [
                as_rows(as_real(local(tensor)))
                if self._is_shard(P)
                else self._share(as_rows(as_real(full_tensor(tensor))))
                for P, tensor in pairs
            ],
            1,
        )

    def _write_columns(self, tensors: Sequence[Tensor], rows: Tensor) -> None:
        """Undo `_read_columns`. The shares of a parameter that is taken whole are collected from all ranks."""
        start = 0
        for P, tensor in zip(self.parameters, tensors, strict=True):
            is_shard = self._is_shard(P)
            values = local(tensor) if is_shard else torch.empty(tensor.shape, dtype=tensor.dtype, device=self.device)
            columns = rows.new_zeros(len(rows), as_real(values).numel() // len(rows))
            share = columns if is_shard else self._share(columns)
            share.copy_(rows[:, start : (start := start + share.shape[1])])
            if share is not columns:
                all_reduce(columns, self.group)
            as_real(values).copy_(columns.view(as_real(values).shape))
            if not is_shard:
                local(tensor).copy_(local_part_of(values, tensor))

    def _share(self, columns: Tensor) -> Tensor:
        """Return a view of this rank's columns, for a parameter that is taken whole."""
        if self.group is None:
            return columns
        return columns.tensor_split(dist.get_world_size(self.group), 1)[dist.get_rank(self.group)]

    def values(self) -> Tensor:
        return in_working_dtype(self.read(self.parameters))

    def gradient(self) -> Tensor:
        return in_working_dtype(self.read(self.grads()))

    def move_to(self, X: Tensor) -> None:
        self.write(self.parameters, X)

    def zeros(self, parameter: Tensor) -> Tensor:
        if is_sharded(parameter) and not parameter.is_complex():
            return torch.zeros_like(parameter, dtype=self.real_dtype)
        return zeros_beside(parameter, _real_shape(parameter), self.real_dtype, shard_dim(parameter) or 0)


def _real(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [as_real(tensor) for tensor in tensors] if tensors[0].is_complex() else list(tensors)


def _real_shape(parameter: Tensor) -> tuple[int, ...]:
    return (*parameter.shape, 2) if parameter.is_complex() else tuple(parameter.shape)


def _flattened(pieces: Sequence[Tensor]) -> Tensor:
    """Return the entries of all the pieces, end to end in one vector."""
    if torch.compiler.is_compiling():
        return concatenated(pieces)
    with torch.inference_mode():  # In this mode it is one operator, however many pieces there are.
        return flatten_dense_tensors(pieces)


@lru_cache(64)
def _on_device(sizes: tuple[int, ...], device: torch.device) -> Tensor:
    """Return the sizes as a tensor on the device. Kernels fill it, since a copy from the host would cause a sync."""
    return torch.stack([torch.full((), size, dtype=torch.int32, device=device) for size in sizes])
