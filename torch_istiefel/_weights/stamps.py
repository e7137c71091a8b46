"""A mark on a tensor that is known to be feasible, which the next write to it breaks.

It holds the tensor's version counter and address, so checking it costs no host sync. A write in place
through `.data` changes neither, and goes unseen.
"""

import torch
from torch import Tensor, nn

_MARK = "_feasible_at"


def seal(tensor: Tensor, once_set_to: Tensor | None = None) -> None:
    """`once_set_to` is a value whose memory the tensor is about to take over."""
    if not tensor.is_inference():  # Those have no counter.
        writes, memory = (0, tensor) if once_set_to is None else (1, once_set_to)
        tensor.__dict__[_MARK] = (id(tensor), tensor._version + writes, _address(memory))


def is_sealed(tensor: Tensor) -> bool:
    mark = tensor.__dict__.get(_MARK)
    return mark is not None and mark == (id(tensor), tensor._version, _address(tensor))


def _address(tensor: Tensor) -> tuple[int, torch.dtype]:
    return tensor.data_ptr() if type(tensor) in (nn.Parameter, Tensor) else 0, tensor.dtype


def unseal(tensor: Tensor) -> None:
    """Mark it as seen, but not as feasible."""
    tensor.__dict__[_MARK] = None


def is_new(tensor: Tensor) -> bool:
    """Whether it has never been marked, as when a loader has put it in a parameter's place."""
    return _MARK not in tensor.__dict__


def forget(tensor: Tensor) -> None:
    tensor.__dict__.pop(_MARK, None)
