"""A constant tensor that follows X to any dtype and device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Constant:
    """Keeps a tensor at its original precision, and one converted copy per dtype and device."""

    def __init__(self, source: Tensor, finish: Callable[[Tensor], Tensor] | None = None) -> None:
        self.source = source
        self._finish = finish
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, X: Tensor) -> Tensor:
        key = (X.dtype, X.device)
        if key in self._copies:
            return self._copies[key]
        if torch.compiler.is_compiling():
            return self._convert(X)
        with torch.inference_mode(False):  # Autograd could never use an inference tensor.
            copy = self._convert(X)
        # Fake tensors and torch.func's wrappers must not outlive the call that made them.
        if type(copy) is Tensor and not torch._C._are_functorch_transforms_active():
            self._copies[key] = copy
        return copy

    def _convert(self, X: Tensor) -> Tensor:
        copy = self.source.to(X.device, X.dtype)
        return copy if self._finish is None else self._finish(copy)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_copies": {}}
