"""Gathers, which read one tensor for each weight of a bucket as a single batch, and write the batch back.

The planner chooses one for each bucket of constrained weights: `SingleGather` for a lone weight, `StackGather` for
several, `RowGather` for a table with a sparse gradient, and `RoundRobinGather` for weights that ranks share.
"""

from collections.abc import Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .._linalg.products import unsqueeze_like
from .._linalg.tensors import has_values, is_recording
from .._torch import foreach
from .._weights.shards import chunk_size, local, sendable, shard_dim


class Gather:
    """The interface by which a `WeightBucket` batches its parameters, their gradients and their state.

    For example, with three weights of shape (8, 4) and a `StackGather`:

        stack = gather.read(parameters)  # It has the shape (3, 8, 4).
        gather.write(parameters, 2 * stack)

    A rule's state first goes through `pack_state`, while the step is planned. It is then read, and after the step it is
    written by `write_where`.
    """

    group: dist.ProcessGroup | None = None  # The ranks among which the batch is shared.

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the tensors as one batch, which may share memory with them."""
        raise NotImplementedError

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        """Undo `read`: copy the batch into the tensors."""
        raise NotImplementedError

    def write_where(self, mask: Tensor, tensors: Sequence[Tensor], new: Tensor, old: Tensor) -> None:
        """Write the batch `new` to the tensors, but only for the matrices where `mask` is true.

        `old` is what `read` has returned for the tensors, and may be overwritten.
        """
        if torch.compiler.is_compiling():
            self.write(tensors, torch.where(unsqueeze_like(mask, old), new, old))
        elif torch.where(unsqueeze_like(mask, old), new, old, out=old) is not tensors[0]:
            self.write(tensors, old)

    def pack_state(self, tensors: Sequence[Tensor]) -> tuple["Gather", Sequence[Tensor]]:
        """Return the gather and the tensors through which this state is cheapest to read and write.

        Unlike the parameters, the state belongs to the optimizer, so a subclass may rearrange its memory.
        """
        return self, tensors


class SingleGather(Gather):
    """The gather of a lone weight. Reading copies nothing, and adds no dimension."""

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        return local(tensors[0])

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        # Not `copy_`: torch.compile silently drops that for a 0-d float64 tensor.
        foreach.copy_([local(tensors[0])], [stack])


class StackGather(Gather):
    """A gather that stacks tensors of one shape along a new first dimension."""

    def __init__(self, is_replicated: bool) -> None:
        self._is_replicated = is_replicated  # Whether they may be DTensors, replicated on a device mesh.

    def _local(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return list(map(local, tensors) if self._is_replicated else tensors)

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        pieces = self._local(tensors)
        # `stack` and `unbind` would make a view of each tensor, which takes longer than copying it.
        return torch.cat(pieces).unflatten(0, (len(pieces), -1)) if pieces[0].ndim else torch.stack(pieces)

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        pieces, stack = self._local(tensors), stack.to(tensors[0].dtype).contiguous()
        # CUDA's kernel ignores its outputs' strides, and a CUDA graph outlives its table of their addresses.
        if pieces[0].ndim and not is_recording(stack) and all(map(Tensor.is_contiguous, pieces)):
            torch.split_with_sizes_copy(stack.flatten(0, 1), [pieces[0].shape[0]] * len(pieces), out=pieces)
        else:
            foreach.copy_(pieces, stack.unbind())

    def pack_state(self, tensors: Sequence[Tensor]) -> tuple[Gather, Sequence[Tensor]]:
        """Return the state as one stacked tensor that shares its memory, if possible, with a `SingleGather`.

        Tensors that lie side by side in memory are a stack already. Those that each have a storage of their own are
        moved into one.
        """
        first, size = tensors[0], tensors[0].nbytes
        if self._is_replicated or not has_values(first) or not first.is_contiguous():
            return self, tensors
        start, room = first.data_ptr(), first.untyped_storage().nbytes()
        if room == size * len(tensors) and list(map(Tensor.data_ptr, tensors)) == [*range(start, start + room, size)]:
            return SingleGather(), [first.as_strided((len(tensors), *first.shape), (first.numel(), *first.stride()))]
        if all(tensor.untyped_storage().nbytes() == size for tensor in tensors):
            for tensor, view in zip(tensors, stack := torch.stack(list(tensors)), strict=True):
                tensor.data = view
            return SingleGather(), [stack]
        return self, tensors


class RowGather(Gather):
    """A gather of only those rows of one table that its sparse gradient `grad` lists."""

    def __init__(self, grad: Tensor) -> None:
        grad = grad.coalesce()
        self.indices, self.grad = grad.indices()[0], grad.values()

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        return tensors[0].index_select(0, self.indices)

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        tensors[0].index_copy_(0, self.indices, stack.to(tensors[0].dtype))


class RoundRobinGather(Gather):
    """A gather that deals `count` tensors of one shape to the ranks of a group in turn, from rank `first` on.

    A step needs the whole of a constrained weight that FSDP has sharded. So each rank gathers only the weights that
    were dealt to it, updates them, and sends the shards back. Every rank must call `read` and `write`.
    """

    group: dist.ProcessGroup

    def __init__(self, group: dist.ProcessGroup, count: int, first: int) -> None:
        self.group, self.rank, ranks = group, dist.get_rank(group), dist.get_world_size(group)
        # For each rank, the indices of the tensors that are dealt to it.
        self.shares = [range((rank - first) % ranks, count, ranks) for rank in range(ranks)]

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the tensors that were dealt to this rank, whole and stacked."""
        whole: dict[int, Tensor] = {}
        for dim, shares in self._by_sharding(tensors):
            if dim is None:
                whole |= {index: local(tensors[index]) for index in shares[self.rank]}
                continue
            sent = torch.stack([local(tensors[index]) for share in shares for index in share])
            shapes = [(len(shares[self.rank]), *shape) for shape in self._shard_shapes(tensors[0], dim)]
            received = torch.cat(self._all_to_all(sent.split([len(share) for share in shares]), shapes), dim + 1)
            whole |= dict(zip(shares[self.rank], received, strict=True))
        if not whole:
            return local(tensors[0]).new_empty(0, *tensors[0].shape)
        return torch.stack([whole[index] for index in self.shares[self.rank]])

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        stack = stack.to(tensors[0].dtype)
        for dim, shares in self._by_sharding(tensors):
            targets = [local(tensors[index]) for share in shares for index in share]
            updated = stack[:0]
            if shares[self.rank]:
                updated = torch.stack([stack[self.shares[self.rank].index(index)] for index in shares[self.rank]])
            if dim is None:
                sent = [updated] * len(shares)
            else:
                sent = updated.split([shape[dim] for shape in self._shard_shapes(tensors[0], dim)], dim + 1)
            received = self._all_to_all(sent, [(len(share), *targets[0].shape) for share in shares])
            foreach.copy_(targets, torch.cat(received).unbind())

    def _by_sharding(self, tensors: Sequence[Tensor]) -> Iterator[tuple[int | None, list[list[int]]]]:
        """Yield each dimension along which some tensors are sharded, with their indices in each rank's share.

        The dimension is None for the tensors that every rank holds whole.
        """
        dims = list(map(shard_dim, tensors))
        for dim in dict.fromkeys(dims):
            yield dim, [[index for index in share if dims[index] == dim] for share in self.shares]

    def _shard_shapes(self, tensor: Tensor, dim: int) -> list[tuple[int, ...]]:
        """Return the shape of each rank's shard, if the tensor is sharded along `dim`."""
        shape, ranks = tensor.shape, len(self.shares)
        return [(*shape[:dim], chunk_size(shape[dim], ranks, rank), *shape[dim + 1 :]) for rank in range(ranks)]

    def _all_to_all(self, sent: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
        """Send one tensor to each rank, and receive one of the given shape from each."""
        sizes = [torch.Size(shape).numel() for shape in shapes]
        flat = sendable(torch.cat([piece.flatten() for piece in sent]), self.group)
        received = flat.new_empty(sum(sizes))
        dist.all_to_all_single(received, flat, sizes, [piece.numel() for piece in sent], self.group)
        return [
            piece.view(shape) for piece, shape in zip(received.to(sent[0].device).split(sizes), shapes, strict=True)
        ]
