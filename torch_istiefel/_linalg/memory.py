"""Memory for large results on the CPU.

glibc fetches every block above 32 MB from the kernel afresh, and touching its small pages takes ten times as long as
filling them. NumPy asks for huge pages, which torch does only if an environment variable says so.
"""

import numpy as np
import torch
from torch import Tensor

from .modes import has_values, is_differentiated

_LARGE = 2**25  # Bytes.


def room_like(Y: Tensor, *others: Tensor) -> Tensor | None:
    """An `out` for a result like Y that is computed from Y and `others`; None to let torch allocate."""
    if Y.numel() * Y.element_size() < _LARGE or type(Y) is not Tensor or not (Y.is_cpu and has_values(Y)):
        return None
    if any(T.ndim > 2 for T in (Y, *others)):  # A batch might broadcast Y to another shape.
        return None
    if is_differentiated(Y, *others):
        return None
    return torch.from_numpy(np.empty(Y.nbytes, np.uint8)).view(Y.dtype).view(Y.shape)
