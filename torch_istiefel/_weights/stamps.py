"""Knowing that a tensor is unchanged, with no arithmetic and no host sync.

torch's version counter misses writes through `.data`, and those of fused optimizers. Copy-on-write storage sees them
all: a lazy clone marks the storage, and the first request to write there clears the mark. So do `data_ptr()` and
`torch.save`, which costs a needless check and is never wrong. A *stamp* is an object that is noted on the storage when
it is marked. Memory that cannot be marked is compared with a copy instead.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.scalars import as_real

_STAMP, _GATHERED, _COPIES = "_istiefel_stamp", "_istiefel_gathered", "_istiefel_copies"
_is_marked = torch._C._is_cow_tensor  # type: ignore[attr-defined]
_use_count = getattr(torch._C, "_storage_Use_Count", None)  # Older CPU builds lack it.
_PLAIN = (nn.Parameter, Tensor)


def last_stamp(tensor: Tensor) -> Hashable | None:
    """`stamp`, if that needs no work and no new mark."""
    if type(tensor) not in _PLAIN:
        return None
    notes = tensor.untyped_storage().__dict__
    if _is_marked(tensor):
        return (notes[_STAMP], tensor.storage_offset(), tensor.stride()) if _STAMP in notes else None
    shard_stamp, version = notes.get(_GATHERED, (None, None))
    return shard_stamp if shard_stamp is not None and version == _version(tensor) else None


def stamp(tensor: Tensor) -> Hashable:
    """A value that stays the same until something writes to the tensor, or to this rank's shard of it."""
    return last_stamp(tensor) or new_stamp(tensor)


def new_stamp(tensor: Tensor) -> Hashable:
    """`stamp`, of a tensor that has probably just been written to."""
    if type(tensor) not in _PLAIN:  # A subclass may keep its values anywhere.
        return stamp(tensor._local_tensor) if hasattr(tensor, "_local_tensor") else object()
    if _is_marked(tensor) and (known := last_stamp(tensor)):  # Another view of its storage was stamped first.
        return known
    with torch._C._DisableTorchDispatch():
        return _mark(tensor) or _compare_with_copy(tensor)


def _mark(tensor: Tensor) -> Hashable | None:
    storage = tensor.untyped_storage()
    # FSDP frees and refills such memory, and torch cannot resize a marked storage.
    if _GATHERED in storage.__dict__ or "_fsdp_flattened" in tensor.__dict__:
        return None
    # `numpy()` fixes the storage's size, and an array that still lives can write to it unseen.
    if not storage.resizable() and (_use_count is None or _use_count(storage._cdata) > 2):
        return None
    try:
        torch._lazy_clone(tensor.detach() if torch.is_grad_enabled() else tensor)
    except RuntimeError:  # Shared memory, a mapped file, or NumPy's own.
        return None
    mark = storage.__dict__[_STAMP] = object()
    return mark, tensor.storage_offset(), tensor.stride()


def _compare_with_copy(tensor: Tensor) -> Hashable:
    copies: dict[Any, tuple[Tensor, object]] = tensor.untyped_storage().__dict__.setdefault(_COPIES, {})
    place = tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
    if place not in copies or not torch.equal(copies[place][0], tensor.detach()):
        copies[place] = tensor.detach().clone(), object()
    return copies[place][1]


def note_gathered(gathered: Tensor, shard: Tensor) -> None:
    """FSDP writes the whole tensor anew for every pass, but it changes only if the shards do."""
    has_rows = getattr(shard, "_local_tensor", shard).numel() > 0  # A write to nothing clears no mark.
    gathered.untyped_storage().__dict__[_GATHERED] = stamp(shard) if has_rows else None, _version(gathered)


def is_gathered(tensor: Tensor) -> bool:
    return type(tensor) in _PLAIN and _GATHERED in tensor.untyped_storage().__dict__


def is_borrowed(tensor: Tensor) -> bool:
    """Whether its memory is a mapped file's or an array's, and no other process shares it."""
    return type(tensor) in _PLAIN and tensor.is_cpu and not (tensor.untyped_storage().resizable() or tensor.is_shared())


def lazy_copy(tensor: Tensor, is_temporary: bool = False) -> Tensor:
    """A differentiable copy. If the tensor has a stamp, or needs none, they share their memory until either changes."""
    if type(tensor) not in _PLAIN or not (is_temporary or _is_marked(tensor)):
        return tensor.clone()
    if tensor.is_complex():  # torch differentiates only a real lazy clone.
        return torch.view_as_complex(torch._lazy_clone(as_real(tensor)))
    return torch._lazy_clone(tensor)


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
