"""Noticing a copy of a charted layer whose base has stayed behind.

A Riemannian step moves `base` along with P. Whatever copies or averages only the parameters is then left with a P that
means something else. Such a layer starts with the same base as the one that is trained.
"""

from collections.abc import Callable
from typing import Any, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor

ADVICE = (
    "A Riemannian optimizer moves the layer's `base` buffer along with its parameter, so whatever copies or averages "
    "only the parameters gets a wrong weight. Constrain the layer with direct=True, or carry the buffers over too."
)


def checksums(base: Tensor) -> Tensor:
    """Two numbers of about unit size that tell one base from another."""
    entries = base.detach().flatten().real.float()
    return torch.stack([entries.sum(), entries[::3].sum()]) / entries.norm()


class Lineage:
    """What the layers have in common that were copied from one another, or given the same base."""

    _all: "WeakValueDictionary[tuple[Any, ...], Lineage]" = WeakValueDictionary()

    def __init__(self) -> None:
        self.steps = 0  # That Riemannian optimizers have taken on any of them.
        self.warn_once: Callable[[str, str], None] | None = None  # The last such optimizer's.

    @classmethod
    def of(cls, base: Tensor) -> "Lineage":
        return cls._all.setdefault((base.shape, *checksums(base).tolist()), cls())

    def warn(self, finding: str) -> None:
        if self.warn_once is not None:
            self.warn_once("copies", f"{finding} {ADVICE}")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lineage, ()
