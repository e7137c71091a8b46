"""One object for all equal constants, for as long as anything uses it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch

T = TypeVar("T")

_alive: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


def shared(key: Hashable, build: Callable[[], T]) -> T:
    """The object that was built under `key`, or else a new one. It must never change."""
    found = _alive.get(key)
    if found is None:
        with torch.inference_mode(False):  # A later user may need autograd.
            found = _alive[key] = build()
    return found
