"""Refusing at once a problem that cannot fit in memory."""

import math
import os
from functools import cache
from pathlib import Path

import torch

from .lobpcg import block_size
from .pencil import Pencil

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(pencil: Pencil, is_direct: bool) -> None:
    """It counts only arrays that are sure to exist at one time, so it never refuses what would fit."""
    n, k, count = pencil.n, pencil.k, math.prod(pencil.batch)
    if is_direct:  # The factor, two reduced matrices, their eigenvectors, and the workspace of `eigh`.
        entries = count * max(4 * n * n, 7 * n * k) + 2 * n * n
    else:  # Two copies each of the search space S and of MS, the residuals, and the Rayleigh–Ritz step.
        width = sum(block_size(pencil))
        entries = max(16 * n * width + 8 * min(3 * width, n) ** 2, 7 * count * n * k)
    needed, device = entries * pencil.prototype.element_size(), pencil.prototype.device
    if needed > (limit := _capacity(device)):
        problems = f" for each of {count:,} pencils" if pencil.batch else ""
        raise ValueError(
            f"{k:,} eigenpairs at n = {n:,}{problems} need at least {needed / 1e9:,.1f} GB of memory, and the limit on "
            f"{device} is {limit / 1e9:,.1f} GB. Ask for fewer{' pencils or pairs' if pencil.batch else ''}."
        )


@cache
def _capacity(device: torch.device) -> float:
    """All the bytes that the device has, free or not; inf if that is unknown."""
    if device.type in ("cuda", "xpu"):
        return getattr(torch, device.type).get_device_properties(device).total_memory
    if device.type not in ("cpu", "mps") or not hasattr(os, "sysconf"):
        return math.inf
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if os.access(path, os.R_OK)]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *map(int, filter(str.isdigit, texts))])
