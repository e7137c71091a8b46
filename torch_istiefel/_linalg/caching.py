"""Three ways to compute a value only once.

`lazy` caches an attribute of one object. `shared` gives one object to all who ask for an equal constant. `Constant`
caches the copies of a tensor in other dtypes and on other devices.
"""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .tensors import is_traced, real_dtype

T = TypeVar("T")
_alive: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()  # The objects of `shared` that are still in use.


class lazy(Generic[T]):
    """A decorator that computes an attribute at its first use, and keeps it.

    It is `functools.cached_property` without the lock, which `torch.compile` cannot trace in Python 3.11.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        setattr(instance, self._name, value)
        return value


def shared(key: Hashable, build: Callable[[], T]) -> T:
    """Return the object that was built under `key` if anything still uses it, or else call `build` for a new one.

    All callers with equal keys get the same object, so it must never change.
    """
    instance = _alive.get(key)
    if instance is None:
        with torch.inference_mode(False):  # A later user may need autograd.
            instance = _alive[key] = build()
    return instance


class Constant:
    """A constant tensor that can follow X to any dtype and device.

    It keeps `source` at its original precision, and caches one converted copy per dtype and device:

        signs = Constant(torch.tensor([[1.0], [-1.0]], dtype=torch.float64))
        signs.like(X) * X  # Only the first call converts the signs to X's dtype and device.

    If `finish` is given, it is applied after each conversion, and its result takes the place of the copy.
    """

    def __init__(self, source: Tensor, finish: Callable[[Tensor], Tensor] | None = None) -> None:
        self.source = source
        self._finish = finish
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, X: Tensor) -> Tensor:
        """Return the tensor in X's dtype and on X's device."""
        return self.to(X.dtype, X.device)

    def real_like(self, X: Tensor) -> Tensor:
        """Return the tensor on X's device and at X's precision, but real even if X is complex."""
        return self.to(real_dtype(X.dtype), X.device)

    def on(self, device: torch.device) -> Tensor:
        """Return the tensor on `device`, in its own dtype."""
        return self.to(self.source.dtype, device)

    def to(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return the tensor in `dtype` on `device`. A copy that is made while tracing is not cached."""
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
