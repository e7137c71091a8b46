"""Detection of writes to a tensor.

No way of doing that is both complete and free, so there are two:

- A *stamp* takes microseconds and no host sync. It holds the tensor's address, its version counter and, on the CPU,
  some of its entries. The entries catch what the counter misses: writes through `.data`, by NumPy and by collectives.
- A *checksum* reads every entry, and off the CPU the host must wait to compare two. A `CheckSchedule` says when such a
  wait is worth its cost.
"""

import ctypes
import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from weakref import ref

import numpy as np
import torch
from torch import Tensor

from .._linalg.caching import Constant
from .._linalg.products import times
from .._linalg.tensors import PLAIN_TYPES, as_real
from .._torch import COUNTS_WRITES, shard_of, version
from .shards import is_sharded

SMALL = 2**14  # A stamp holds all of a CPU tensor that has at most this many bytes.
MOST_SAMPLES = 2**15  # Of a larger one it holds an entry of each row and column, unless there are more than this.
_FEW_SAMPLES = 256  # Then it holds about this many entries.
_GATHERED = "_istiefel_gathered"  # The attribute in which `note_gathered` leaves a stamp and a version on a storage.


def stamp(tensor: Tensor) -> Hashable:
    """Return a value that is the same for the tensor and its aliases, until a write to it is noticed.

    Where writes cannot be watched at all, the result is a new object, which equals no other stamp.
    """
    if type(tensor) not in PLAIN_TYPES:  # Any subclass but a DTensor may keep its values anywhere.
        return (version(tensor), stamp(shard_of(tensor))) if is_sharded(tensor) else object()
    storage, count = tensor.untyped_storage(), version(tensor)
    if (gathered := storage.__dict__.get(_GATHERED)) is not None and gathered[1] == count:
        return gathered[0] or object()
    place, entries = (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.itemsize), None
    if tensor.is_cpu:
        size, read = _reader(place)
        if size <= storage.nbytes():  # FSDP and offloaders free a storage under its tensor.
            entries = read()
    return ref(storage), place, count, entries


@lru_cache(2**14)
def _reader(place: tuple[int, tuple[int, ...], tuple[int, ...], int]) -> tuple[int, Callable[[], Hashable]]:
    """Return the bytes that a CPU tensor spans, and a function that reads its samples while it is in this place.

    The samples lie on a diagonal that wraps around the tensor's shorter side. They are read by address: `numpy()` would
    stop offloaders from resizing the storage, and a torch operator takes longer.
    """
    address, shape, strides, itemsize = place
    if not (address and all(shape)):
        return 0, bytes
    dimensions = sorted((stride * itemsize, size) for size, stride in zip(shape, strides, strict=True) if size > 1)
    span = itemsize + sum(stride * (size - 1) for stride, size in dimensions)
    memory = memoryview((ctypes.c_char * span).from_address(address))
    if span <= SMALL:
        return span, memory.tobytes
    row_stride, rows = dimensions[-1]
    columns = (span - row_stride * (rows - 1)) // itemsize
    (short, across), (long, along) = sorted([(rows, row_stride), (columns, itemsize)])

    def diagonals(start: int, count: int, gap: int) -> Callable[[], bytes]:
        """Return a reader of `count` diagonals, the first in line `start` of the longer side, and `gap` lines apart."""
        dtype = f"u{itemsize}" if itemsize <= 8 else "c16"
        return np.ndarray((count, short), dtype, memory, start * along, (gap * along, along + across)).tobytes

    count = long // short if long <= MOST_SAMPLES else min(long // short, -(-_FEW_SAMPLES // short))
    first, last = diagonals(0, count, short * (long // short // count)), diagonals(long - short, 1, 0)
    return span, first if count * short == long else lambda: (first(), last())


def samples_every_line(shape: tuple[int, ...]) -> bool:
    """Return whether the stamp of a CPU tensor of this shape holds an entry of each row and each column."""
    return max(shape[0], math.prod(shape[1:])) <= MOST_SAMPLES


def is_stamped_whole(tensor: Tensor) -> bool:
    """Return whether the tensor's stamp holds all its entries, so that no write can escape it."""
    is_small = type(tensor) in PLAIN_TYPES and tensor.is_cpu and tensor.nbytes <= SMALL
    return is_small and tensor.is_contiguous() and not is_gathered(tensor)


def checksum(*tensors: Tensor) -> Tensor:
    """Return a weighted sum of each row of the tensors. Any write that is larger than its rounding changes it."""
    matrices = [as_real(tensor.detach()).flatten(1) for tensor in tensors]
    return torch.cat([times(matrix, _factors(matrix.shape[1]).like(matrix)) for matrix in matrices])


@lru_cache(64)
def _factors(count: int) -> Constant:
    """Return a column of unequal numbers, so that exchanging two entries of a row changes the sum."""
    noise = torch.arange(1, count + 1, dtype=torch.float64, device="cpu").square().sin()
    return Constant((noise + noise.sign())[:, None])


def note_gathered(gathered: Tensor, shard: Tensor) -> None:
    """Give a tensor that FSDP has gathered the stamp of its shard, since FSDP rewrites it for every pass."""
    has_rows = shard_of(shard).numel() > 0  # An empty shard shows no write.
    gathered.untyped_storage().__dict__[_GATHERED] = stamp(shard) if has_rows else None, version(gathered)


def is_gathered(tensor: Tensor) -> bool:
    """Return whether `note_gathered` has marked the tensor's storage."""
    return type(tensor) in PLAIN_TYPES and _GATHERED in tensor.untyped_storage().__dict__


class CheckSchedule:
    """The times at which a tensor off the CPU is checked, although its stamp is unchanged.

    A check is due at first, after a change between training and evaluation, and after steps of optimizers that have not
    advanced this parameter, since a moving average may have followed them. While the checks find nothing, it takes 1,
    1, 256, 512, … such steps to make the next one due.

    Each `Weight` has one. It asks `is_due` before it trusts a stamp, calls `note_check` after a check, and calls
    `note_step` when a Riemannian step has advanced it.
    """

    steps = 0  # The number of steps that all the optimizers of this process have finished.

    def __init__(self) -> None:
        # The value of `steps` at which a check is due, and the number of due checks in a row that found no write.
        self._due = self._clean_checks = 0
        self._was_training: bool | None = None

    def is_due(self, is_training: bool | None = None) -> bool:
        """Return whether a check is due. With `is_training` None, a change of the layer's mode does not count."""
        has_switched = is_training is not None and is_training != self._was_training
        return CheckSchedule.steps >= self._due or has_switched or not COUNTS_WRITES

    def note_check(self, is_training: bool, has_found_write: bool) -> None:
        """Note that a check was made, and schedule the next: soon if it found a write, and else ever later."""
        if has_found_write or CheckSchedule.steps >= self._due:
            self._clean_checks = 0 if has_found_write else self._clean_checks + 1
            self._due = CheckSchedule.steps + self._wait
        self._was_training = is_training

    def note_step(self) -> None:
        """Postpone the next check, because the step that is running has advanced the parameter itself."""
        self._due = CheckSchedule.steps + 1 + self._wait

    @property
    def _wait(self) -> int:
        """Return the number of optimizer steps from one check to the next."""
        return 1 if self._clean_checks < 3 else 32 << self._clean_checks
