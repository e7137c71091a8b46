"""Values that are computed once: for an object, for all equal constants, or for each dtype and device."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .tensors import is_traced, real_dtype

# `functools.cached_property` without the lock, which `torch.compile` cannot trace in Python 3.11.

T = TypeVar("T")


class lazy(Generic[T]):
    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        setattr(instance, self._name, value)
        return value


# One object for all equal constants, for as long as anything uses it.

_alive: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


def shared(key: Hashable, build: Callable[[], T]) -> T:
    """The object that was built under `key`, or else a new one. It must never change."""
    instance = _alive.get(key)
    if instance is None:
        with torch.inference_mode(False):  # A later user may need autograd.
            instance = _alive[key] = build()
    return instance


# A constant tensor that follows X to any dtype and device.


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
        if (cached := self._copies.get((dtype, device))) is not None:
            return cached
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
