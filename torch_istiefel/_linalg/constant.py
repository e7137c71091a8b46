"""A constant tensor that follows X to any dtype and device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .modes import is_traced
from .scalars import real_dtype


class Constant:
    """Keeps a tensor at its original precision, and one converted copy per dtype and device."""

    def __init__(self, source: Tensor, finish: Callable[[Tensor], Tensor] | None = None) -> None:
        self.source = source
        self._finish = finish
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, X: Tensor) -> Tensor:
        return self.to(X.dtype, X.device)

    def real_like(self, X: Tensor) -> Tensor:
        """A real constant at X's precision, even for a complex X."""
        return self.to(real_dtype(X.dtype), X.device)

    def on(self, device: torch.device) -> Tensor:
        """In its own dtype."""
        return self.to(self.source.dtype, device)

    def to(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if (known := self._copies.get((dtype, device))) is not None:
            return known
        if torch.compiler.is_compiling():
            return self._convert(dtype, device)
        copy = self.source
        if self._finish or copy.dtype != dtype or copy.device != device or copy.is_inference():
            with torch.inference_mode(False):  # Autograd could never use an inference tensor.
                copy = self._convert(dtype, device)
        # Fake tensors and torch.func's wrappers must not outlive the call that made them.
        if type(copy) is Tensor and not is_traced():
            self._copies[dtype, device] = copy
        return copy

    def _convert(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if self.source.is_complex() and not dtype.is_complex:
            raise TypeError(f"A complex matrix cannot act on a real X of {dtype}. Make X complex.")
        copy = self.source.to(device, dtype, copy=not torch.compiler.is_compiling() and self.source.is_inference())
        return copy if self._finish is None else self._finish(copy)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_copies": {}}
