"""Reading and writing a tensor as a whole, even if FSDP has sharded it. Then every rank must call."""

from typing import Any

from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, without the slow import."""
    return hasattr(tensor, "placements")


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def sharded_like(value: Tensor, like: Any) -> Tensor:
    """`value` laid out as `like` is. Where that is sharded, the first rank's values count."""
    if not is_sharded(like):
        return value
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(value.contiguous(), like.device_mesh, like.placements)
