"""The *record* that a layer saves in its buffer `format`, beside its parameter P and a chart's `base`.

It holds the format version, the chart's index or `DIRECT`, and a *fingerprint* of six numbers that identify A, J and
the blocks. A record has only whole numbers below 16, as floats. They survive a cast to half precision, an average of
checkpoints, and every loader that knows buffers.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._geometry import normalizing
from .._geometry.constraint import Constraint
from .._linalg.matrices import Matrix
from .._linalg.tensors import as_real, call_with_plain_tensors, double_dtype
from .weight import DIRECT

VERSION = 3
_RADIX, _DIGITS = 16, 8  # Each number of the fingerprint is stored as this many digits.
_RESOLUTION, _RANGE = 2**-20, 2**11  # They are a fixed-point number with this spacing, between −_RANGE and _RANGE.
_TOLERANCE = 1e-4  # Fingerprints may differ by this much, since A may have passed through float32.
OTHER_CONSTRAINT = "The checkpoint was made with another A or J, or with other blocks."


class _Guarded(Tensor):
    """A tensor that holds a record, and whose `empty_like` is zeros.

    `to_empty` and transformers fill a model with `empty_like`. Such memory often holds a freed record of another layer,
    which would pass for a checkpoint's.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return call_with_plain_tensors(torch.zeros_like if func is torch.empty_like else func, args, kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return guarded(self.clone())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


def guarded(record: Tensor) -> Tensor:
    """Return a plain tensor as a `_Guarded` one, and any subclass as it is."""
    return record.as_subclass(_Guarded) if type(record) is Tensor else record


def as_buffer(record: Tensor) -> Tensor:
    """Return the record as the buffer `format` holds it: guarded on the meta device, and as it is elsewhere."""
    return guarded(record) if record.is_meta else record


def encode_record(constraint: Constraint, chart: int, blocks: tuple[int, int]) -> Tensor:
    """Return the record [version, chart, digits of the fingerprint], as a float32 tensor on the CPU."""
    fixed = [round((number + _RANGE) / _RESOLUTION) for number in _fingerprint(constraint, blocks)]
    digits = [number // _RADIX**place % _RADIX for number in fixed for place in range(_DIGITS)]
    return torch.tensor([VERSION, chart, *digits], dtype=torch.float32, device="cpu")


def decode_record(record: Tensor) -> list[int] | None:
    """Return a record's entries as integers, or None if the tensor is no record but, say, uninitialised memory."""
    values = record.real.tolist()
    if not all(math.isfinite(value) and abs(value - round(value)) < 0.25 and -1 < value < 256 for value in values):
        return None
    return [round(value) for value in values] if values and values[0] > 0.5 else None


def chart_of(numbers: list[int], name: str) -> int:
    """Return the chart that a decoded record names, or raise if it comes from a later release.

    It also reads format 1's `_extra_state`, which held the first two entries alone.
    """
    if numbers[0] > VERSION or numbers[1] > DIRECT:
        raise ValueError(f"{name} has format version {numbers[0]}; this release reads versions up to {VERSION}.")
    return numbers[1]


def has_same_fingerprint(numbers: list[int], others: list[int]) -> bool:
    """Return whether the fingerprints of two decoded records agree within `_TOLERANCE`."""
    gaps = [first - second for first, second in zip(numbers[2:], others[2:], strict=True)]
    return all(
        abs(sum(gaps[start + place] * _RADIX**place for place in range(_DIGITS))) * _RESOLUTION <= _TOLERANCE
        for start in range(0, len(gaps), _DIGITS)
    )


def _fingerprint(constraint: Constraint, blocks: tuple[int, int]) -> list[float]:
    """Return three numbers for A and three for J, with the logarithms of the numbers of blocks added to J's.

    A weight of one block adds nothing, so its fingerprint is that of format 2, which had no blocks.
    """
    cuts = [*map(math.log, blocks), 0.0]
    return [*_probe(constraint.A), *[number + cut for number, cut in zip(_probe(constraint.J), cuts, strict=True)]]


def _probe(matrix: Matrix) -> list[float]:
    """Return three numbers that identify a matrix A: log ‖Au‖, and vᵀAu/‖Au‖ for two vectors v.

    The vectors are chirps, which look like noise but are alike on every machine.
    """

    def chirp(length: int, rate: float) -> Tensor:
        index = torch.arange(1, length + 1, dtype=torch.float64, device="cpu")
        return (index * (index * rate).frac() * math.pi).cos()

    dtype = matrix.dtype if matrix.device.type == "mps" else double_dtype(matrix.dtype)
    image = matrix(chirp(matrix.n, 2**0.5)[:, None].to(dtype).to(matrix.device)).cpu().to(torch.complex128)
    image = as_real(image.flatten()).flatten()
    size = image.norm()
    numbers = torch.stack([size.log(), *(chirp(len(image), rate) @ image / size for rate in (3**0.5, 5**0.5))])
    return numbers.nan_to_num(0, 0, 0).clamp(1 - _RANGE, _RANGE - 1).tolist()


def saved_chart(saved: Tensor, layer_record: Tensor, name: str) -> int | None:
    """Return the chart that a saved record names, or None if it is no record. Raise if it is another constraint's."""
    numbers, expected = decode_record(saved), decode_record(layer_record)
    if numbers is None or expected is None:
        return None
    chart = chart_of(numbers, name)
    if len(numbers) == len(expected) and not has_same_fingerprint(numbers, expected):
        raise normalizing.InManifoldError(f"{name} does not match this layer's constraint. {OTHER_CONSTRAINT}")
    return chart
