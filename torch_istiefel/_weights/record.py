"""The `format` buffer of a constrained weight: the format version, the chart, and a fingerprint of the constraint.

It holds only whole numbers below 16, as floats. They survive a cast to half precision, an average of
checkpoints, and every loader that knows buffers.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._geometry.constraint import Constraint
from .._linalg.matrices import Matrix
from .._linalg.tensors import as_real, call_with_plain_tensors, double_dtype
from .weight import DIRECT

VERSION = 3
_BASE, _DIGITS = 16, 8  # Of each number of the fingerprint,
_RESOLUTION, _RANGE = 2**-20, 2**11  # in fixed point.
_TOLERANCE = 1e-4  # A may have passed through float32.


class _Guarded(Tensor):
    """A record whose `empty_like` is zeros.

    `to_empty` and transformers fill a model with `empty_like`. Such memory often holds a freed record of another
    layer, which would pass for a checkpoint's.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return call_with_plain_tensors(torch.zeros_like if func is torch.empty_like else func, args, kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return guarded(self.clone())


def guarded(record: Tensor) -> Tensor:
    return record.as_subclass(_Guarded) if type(record) is Tensor else record


def as_buffer(record: Tensor) -> Tensor:
    """Guarded while it waits on the meta device, and a plain tensor elsewhere."""
    return guarded(record) if record.is_meta else record


def encode(constraint: Constraint, chart: int, blocks: tuple[int, int]) -> Tensor:
    fixed = [round((number + _RANGE) / _RESOLUTION) for number in _fingerprint(constraint, blocks)]
    digits = [number // _BASE**place % _BASE for number in fixed for place in range(_DIGITS)]
    return torch.tensor([VERSION, chart, *digits], dtype=torch.float32, device="cpu")


def whole_numbers(record: Tensor) -> list[int] | None:
    """The entries, or None if this is no record at all but, say, uninitialised memory."""
    values = record.real.tolist()
    if not all(math.isfinite(value) and abs(value - round(value)) < 0.25 and -1 < value < 256 for value in values):
        return None
    return [round(value) for value in values] if values and values[0] > 0.5 else None


def chart_of(numbers: list[int], name: str) -> int:
    """Of a record, or of format 1's `_extra_state`, which held the first two entries alone."""
    if numbers[0] > VERSION or numbers[1] > DIRECT:
        raise ValueError(f"{name} has format version {numbers[0]}; this release reads versions up to {VERSION}.")
    return numbers[1]


def has_same_fingerprint(numbers: list[int], others: list[int]) -> bool:
    gaps = [first - second for first, second in zip(numbers[2:], others[2:], strict=True)]
    return all(
        abs(sum(gaps[start + place] * _BASE**place for place in range(_DIGITS))) * _RESOLUTION <= _TOLERANCE
        for start in range(0, len(gaps), _DIGITS)
    )


def _fingerprint(constraint: Constraint, blocks: tuple[int, int]) -> list[float]:
    """A weight of one block adds nothing to J's numbers, so they are those of format 2."""
    cuts = [*map(math.log, blocks), 0.0]
    return [*_probed(constraint.A), *[number + cut for number, cut in zip(_probed(constraint.J), cuts, strict=True)]]


def _probed(matrix: Matrix) -> list[float]:
    """log ‖Au‖, and vᵀAu/‖Au‖ for two v. The vectors are chirps: like noise, but alike on every machine."""

    def chirp(length: int, rate: float) -> Tensor:
        index = torch.arange(1, length + 1, dtype=torch.float64, device="cpu")
        return (index * (index * rate).frac() * math.pi).cos()

    dtype = matrix.dtype if matrix.device.type == "mps" else double_dtype(matrix.dtype)
    image = matrix(chirp(matrix.n, 2**0.5)[:, None].to(dtype).to(matrix.device)).cpu().to(torch.complex128)
    image = as_real(image.flatten()).flatten()
    size = image.norm()
    numbers = torch.stack([size.log(), *(chirp(len(image), rate) @ image / size for rate in (3**0.5, 5**0.5))])
    return numbers.nan_to_num(0, 0, 0).clamp(1 - _RANGE, _RANGE - 1).tolist()
