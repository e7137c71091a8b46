"""Reads and writes of tensors that may be sharded over several ranks, as the DTensors of FSDP are.

The functions that take a tensor accept an ordinary one too, so that callers need no second code path. Those that
communicate, such as `full_tensor` and `sharded_like`, must be called by every rank.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._torch import devices_of, with_shard


def is_sharded(tensor: Tensor) -> bool:
    """Return whether the tensor is a DTensor, without the slow import of that class."""
    return hasattr(tensor, "placements")


def any_sharded(tensors: Sequence[Tensor]) -> bool:
    return any(hasattr(kind, "placements") for kind in set(map(type, tensors)))


def local(tensor: Any) -> Tensor:
    """Return this rank's shard of a DTensor, and any other tensor as it is."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def full_tensor(tensor: Any) -> Tensor:
    """Gather a DTensor from all ranks, and return any other tensor as it is.

    FSDP may have offloaded a shard to the CPU, where its mesh cannot send it from. It then goes through the mesh's
    device.
    """
    if not is_sharded(tensor):
        return tensor
    if tensor.is_meta or tensor.device.type == tensor.device_mesh.device_type:
        return tensor.full_tensor()
    return tensor.to(tensor.device_mesh.device_type).full_tensor().to(tensor.device)


def sharded_like(value: Tensor, like: Any) -> Tensor:
    """Return `value` sharded as `like` is. For a DTensor, every rank gets its part of the first rank's value."""
    if not is_sharded(like):
        return value
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(value.contiguous(), like.device_mesh, like.placements).to(like.device)


def local_part_of(value: Tensor, like: Any) -> Tensor:
    """Return this rank's part of a value that every rank has whole, cut as `like` is sharded."""
    if not groups_of(like):
        return value
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(value, like.device_mesh).redistribute(placements=like.placements).to_local()


def placed_like(grad: Any, parameter: Any) -> Tensor:
    """Return the gradient with its parameter's placements. Tensor parallelism may have left it as partial sums."""
    is_placed = not is_sharded(grad) or grad.placements == parameter.placements
    return grad if is_placed else grad.redistribute(placements=parameter.placements)


def groups_of(tensor: Any) -> tuple[dist.ProcessGroup, ...]:
    """Return a process group for each axis of the mesh along which the tensor is not replicated."""
    if not is_sharded(tensor):
        return ()
    axes = [axis for axis, placement in enumerate(tensor.placements) if not placement.is_replicate()]
    return tuple(map(tensor.device_mesh.get_group, axes))


def ranks_of(group: Any) -> tuple[int, ...]:
    return tuple(dist.get_process_group_ranks(group))


def shard_dim(tensor: Any) -> int | None:
    """Return the dimension along which the tensor is split, as by `torch.chunk`, over one axis of its mesh, or None."""
    split = [placement for placement in getattr(tensor, "placements", ()) if not placement.is_replicate()]
    return split[0].dim if len(split) == 1 and type(split[0]).__name__ == "Shard" else None


def zeros_beside(parameter: Any, shape: Sequence[int], dtype: torch.dtype, dim: int) -> Tensor:
    """Return zeros on the parameter's device, as optimizer state. If it is sharded, so are they, along their `dim`."""
    if not is_sharded(parameter) or not shape:
        return torch.zeros(tuple(shape), dtype=dtype, device=parameter.device)
    from torch.distributed.tensor import DTensor, Shard

    placements = [Shard(dim) if placement.is_shard() else placement for placement in parameter.placements]
    mesh, layout = parameter.device_mesh, torch.empty(tuple(shape), device="meta")
    for axis in (axis for axis, placement in enumerate(placements) if placement.is_shard()):
        count, rank, size = mesh.size(axis), mesh.get_local_rank(axis), shape[dim]
        shape = (*shape[:dim], chunk_size(size, count, rank), *shape[dim + 1 :])
    # On the meta device `from_local` moves nothing, and so an offloaded shard's state stays on the CPU with it.
    shard = torch.empty(tuple(shape), dtype=dtype, device="meta")
    template = DTensor.from_local(shard, mesh, placements, shape=layout.shape, stride=layout.stride())
    return with_shard(template, torch.zeros_like(shard, device=parameter.device))


def chunk_size(size: int, count: int, rank: int) -> int:
    """Return how many of `size` rows `torch.chunk` gives to one of `count` ranks. The last get fewer rows, or none."""
    most = -(-size // count)
    return min(most, max(size - rank * most, 0))


def sendable(tensor: Tensor, group: dist.ProcessGroup) -> Tensor:
    """Return the tensor on a device that the group can send from."""
    devices = devices_of(group)
    return (
        tensor if not devices or any(tensor.device.type == device.type for device in devices) else tensor.to(devices[0])
    )


def all_reduce(tensor: Tensor, group: dist.ProcessGroup, op: Any = None) -> Tensor:
    """Reduce the tensor over the group in place, by default to its sum, and return it. It may be on any device."""
    sent = sendable(tensor, group)
    dist.all_reduce(sent, dist.ReduceOp.SUM if op is None else op, group)
    return tensor if sent is tensor else tensor.copy_(sent)
