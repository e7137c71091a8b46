"""Reading and writing a tensor as a whole, even if it is sharded. Then every rank must call."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._torch import devices_of, with_shard


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, without the slow import."""
    return hasattr(tensor, "placements")


def local(tensor: Any) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def full_tensor(tensor: Any) -> Tensor:
    """FSDP may have offloaded a shard to the CPU, where its mesh cannot send it from."""
    if not is_sharded(tensor):
        return tensor
    if tensor.is_meta or tensor.device.type == tensor.device_mesh.device_type:
        return tensor.full_tensor()
    return tensor.to(tensor.device_mesh.device_type).full_tensor().to(tensor.device)


def sharded_like(value: Tensor, like: Any) -> Tensor:
    """`value` laid out as `like` is. Where that is sharded, the first rank's values count."""
    if not is_sharded(like):
        return value
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(value.contiguous(), like.device_mesh, like.placements).to(like.device)


def own_shard(value: Tensor, like: Any) -> Tensor:
    """This rank's part of a value that every rank has, if it is laid out as `like` is."""
    if not groups_of(like):
        return value
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(value, like.device_mesh).redistribute(placements=like.placements).to_local()


def placed_like(grad: Any, parameter: Any) -> Tensor:
    """Tensor parallelism may leave a gradient as partial sums."""
    is_placed = not is_sharded(grad) or grad.placements == parameter.placements
    return grad if is_placed else grad.redistribute(placements=parameter.placements)


def groups_of(tensor: Any) -> tuple[dist.ProcessGroup, ...]:
    """For each axis of the mesh along which it is split, the ranks that each hold a share."""
    if not is_sharded(tensor):
        return ()
    axes = [axis for axis, placement in enumerate(tensor.placements) if not placement.is_replicate()]
    return tuple(map(tensor.device_mesh.get_group, axes))


def ranks_of(group: Any) -> tuple[int, ...]:
    return tuple(dist.get_process_group_ranks(group))


def shard_dim(tensor: Any) -> int | None:
    """The tensor's dimension along which it is split, if that is as by `torch.chunk` along one axis of its mesh."""
    split = [placement for placement in getattr(tensor, "placements", ()) if not placement.is_replicate()]
    return split[0].dim if len(split) == 1 and type(split[0]).__name__ == "Shard" else None


def zeros_beside(parameter: Any, shape: Sequence[int], dtype: torch.dtype, dim: int) -> Tensor:
    """State for a parameter. If that is sharded, the state is too, along its dimension `dim`."""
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
    """As from `torch.chunk`: the last ranks get fewer rows, or none."""
    most = -(-size // count)
    return min(most, max(size - rank * most, 0))


def sendable(tensor: Tensor, group: dist.ProcessGroup) -> Tensor:
    """The tensor on a device that the group can send from."""
    devices = devices_of(group)
    return (
        tensor if not devices or any(tensor.device.type == device.type for device in devices) else tensor.to(devices[0])
    )


def all_reduce(tensor: Tensor, group: dist.ProcessGroup, op: Any = None) -> Tensor:
    """In place."""
    sent = sendable(tensor, group)
    dist.all_reduce(sent, dist.ReduceOp.SUM if op is None else op, group)
    return tensor if sent is tensor else tensor.copy_(sent)
