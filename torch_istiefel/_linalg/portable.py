"""The functions of `torch.linalg` that MPS lacks, wrapped so that they run on the CPU for its tensors."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor


def _portable(name: str, tries_mps: bool = False) -> Callable[..., Any]:
    """Return a version of `torch.linalg.<name>` that takes MPS tensors to the CPU and back, and ignores their `out`.

    With `tries_mps`, it does so only in a release of torch whose MPS lacks the function.
    """

    def call(first: Tensor, *others: Any, **options: Any) -> Any:
        function = getattr(torch.linalg, name)
        if not first.is_mps:
            return function(first, *others, **options)
        if tries_mps:
            with suppress(NotImplementedError):
                return function(first, *others, **options)
        options.pop("out", None)
        result = function(*[arg.cpu() if isinstance(arg, Tensor) else arg for arg in (first, *others)], **options)
        if isinstance(result, Tensor):
            return result.to(first.device)
        return type(result)([part.to(first.device) for part in result])

    return call


eigh, eigvalsh, lu_solve = _portable("eigh"), _portable("eigvalsh"), _portable("lu_solve")
matrix_exp, pinv, svd = _portable("matrix_exp"), _portable("pinv"), _portable("svd")
cholesky_ex = _portable("cholesky_ex", tries_mps=True)
