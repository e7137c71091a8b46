"""Decisions are taken on the host, in NumPy, with one entry per problem of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # A NumPy array with the cost's shape, or a NumPy scalar for a single problem.


def read(values: Sequence[Tensor]) -> np.ndarray:
    """Tensors of one shape as the rows of a float64 array, at the price of one host sync."""
    rows = torch.stack(list(values))
    return np.array(rows.tolist() if rows.ndim == 1 else rows.cpu().numpy(), dtype=np.float64)


def send(values: Array, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The way back. A single number travels with the kernel's launch, and needs no sync."""
    if np.ndim(values) == 0:
        return like.new_full((), np.asarray(values).item(), dtype=dtype)
    return like.new_tensor(values, dtype=dtype)
