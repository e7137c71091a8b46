"""Parameters that FSDP has sharded.

A free parameter is updated shard by shard. A constrained one is needed whole, so the weights of a
stack are dealt out: each rank gathers only its own, updates them, and sends the shards back.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .shards import is_sharded


def sharding_of(tensor: Any) -> tuple[int, int] | None:
    """The dimension of the mesh, and that of the tensor, along which it is split."""
    if not is_sharded(tensor):
        return None
    split = [(axis, placement) for axis, placement in enumerate(tensor.placements) if not placement.is_replicate()]
    if len(split) > 1 or any(type(placement).__name__ != "Shard" for _, placement in split):
        raise TypeError(f"The Riemannian optimizers need a parameter sharded along one axis, not {tensor.placements}.")
    return (split[0][0], split[0][1].dim) if split else None


def group_of(tensor: Any) -> dist.ProcessGroup | None:
    """The ranks that each hold a share of it."""
    sharding = sharding_of(tensor)
    return None if sharding is None else tensor.device_mesh.get_group(sharding[0])


def local(tensor: Any) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def placed_like(grad: Any, parameter: Any) -> Tensor:
    """Tensor parallelism may leave a gradient as partial sums."""
    return grad.redistribute(placements=parameter.placements) if is_sharded(grad) else grad


def zeros_beside(parameter: Any, shape: Sequence[int], dtype: torch.dtype, dim: int) -> Tensor:
    """State for a parameter. If that is sharded, the state is too, along its dimension `dim`."""
    if not is_sharded(parameter) or not shape:
        return torch.zeros(tuple(shape), dtype=dtype, device=parameter.device)
    from torch.distributed import tensor as distributed

    placements = [distributed.Shard(dim) if placement.is_shard() else placement for placement in parameter.placements]
    return distributed.zeros(*shape, dtype=dtype, device_mesh=parameter.device_mesh, placements=placements)


class Deal:
    """`count` tensors of one shape, dealt to the ranks of a group in turn, beginning with rank `first`."""

    def __init__(self, group: dist.ProcessGroup, count: int, first: int) -> None:
        self.group, self.rank, ranks = group, dist.get_rank(group), dist.get_world_size(group)
        self.hands = [range((rank - first) % ranks, count, ranks) for rank in range(ranks)]

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """This rank's tensors, whole and stacked."""
        own: dict[int, Tensor] = {}
        for dim, hands in self._by_sharding(tensors):
            if dim is None:
                own |= {index: local(tensors[index]) for index in hands[self.rank]}
                continue
            sent = torch.stack([local(tensors[index]) for hand in hands for index in hand])
            shapes = [(len(hands[self.rank]), *shape) for shape in self._shard_shapes(tensors[0], dim)]
            received = torch.cat(self._trade(sent.split([len(hand) for hand in hands]), shapes), dim + 1)
            own |= dict(zip(hands[self.rank], received, strict=True))
        if not own:
            return local(tensors[0]).new_empty(0, *tensors[0].shape)
        return torch.stack([own[index] for index in self.hands[self.rank]])

    def write(self, tensors: Sequence[Tensor], stack: Tensor) -> None:
        stack = stack.to(tensors[0].dtype)
        for dim, hands in self._by_sharding(tensors):
            targets = [local(tensors[index]) for hand in hands for index in hand]
            own = stack[:0]
            if hands[self.rank]:
                own = torch.stack([stack[self.hands[self.rank].index(index)] for index in hands[self.rank]])
            if dim is None:
                sent = [own] * len(hands)
            else:
                sent = own.split([shape[dim] for shape in self._shard_shapes(tensors[0], dim)], dim + 1)
            received = self._trade(sent, [(len(hand), *targets[0].shape) for hand in hands])
            torch._foreach_copy_(targets, torch.cat(received).unbind())

    def _by_sharding(self, tensors: Sequence[Tensor]) -> Iterator[tuple[int | None, list[list[int]]]]:
        """Each dimension along which some are sharded, or None, with those tensors in each rank's hand."""
        dims = [sharding and sharding[1] for sharding in map(sharding_of, tensors)]
        for dim in dict.fromkeys(dims):
            yield dim, [[index for index in hand if dims[index] == dim] for hand in self.hands]

    def _shard_shapes(self, tensor: Tensor, dim: int) -> list[tuple[int, ...]]:
        """As from `torch.chunk`: the last ranks get fewer rows, or none."""
        shape, ranks = tensor.shape, len(self.hands)
        most = -(-shape[dim] // ranks)
        return [(*shape[:dim], min(most, max(shape[dim] - rank * most, 0)), *shape[dim + 1 :]) for rank in range(ranks)]

    def _trade(self, sent: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
        """Send one tensor to each rank, and receive one of the given shape from each."""
        sizes = [torch.Size(shape).numel() for shape in shapes]
        received, flat = sent[0].new_empty(sum(sizes)), torch.cat([piece.flatten() for piece in sent])
        dist.all_to_all_single(received, flat, sizes, [piece.numel() for piece in sent], self.group)
        return [piece.view(shape) for piece, shape in zip(received.split(sizes), shapes, strict=True)]
