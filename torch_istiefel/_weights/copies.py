"""Noticing a layer whose base point has stayed behind.

A Riemannian step moves `base` along with P. Whatever copies or averages only the parameters is then
left with a P that means something else. Such a layer starts as a twin of the one that is trained.
"""

import gc
import warnings
from collections.abc import Iterable
from typing import Any
from weakref import WeakSet, WeakValueDictionary

import torch
from torch import Tensor

_RECHECK = 100  # Steps after which a copy is read again.
_ADVICE = (
    "A Riemannian optimizer moves the layer's `base` buffer along with its parameter, so whatever copies or averages "
    "only the parameters gets a wrong weight. Constrain the layer with direct=True, or carry the buffers over too."
)


class Voice:
    """Gives one warning for all layers of an optimizer."""

    spoken = False

    def warn(self, finding: str) -> None:
        if not self.spoken:
            self.spoken = True
            warnings.warn(f"{finding} {_ADVICE}", stacklevel=2)


class Family:
    """The layers that were given the same base point."""

    _all: "WeakValueDictionary[tuple[Any, ...], Family]" = WeakValueDictionary()

    def __init__(self) -> None:
        self.members: WeakSet[Twin] = WeakSet()
        self.steps = 0  # That Riemannian optimizers have taken on any of them.
        self.has_moved = False  # Whether there were any. Compiled graphs read this, and never the count.
        self.voice = Voice()

    @classmethod
    def of(cls, base: Tensor) -> "Family":
        entries = base.detach().flatten().real.float().cpu()
        key = (base.shape, float(entries.sum()), float(entries.cumsum(0).sum()))
        return cls._all.setdefault(key, cls())


class Twin:
    """One layer's place in its family."""

    def __init__(self, family: Family | None = None) -> None:
        self.is_held = False  # By a Riemannian optimizer.
        self._due: int | None = None  # For a copy made during training, the step from which to read it.
        self.family = family or Family()
        self.family.members.add(self)

    def join(self, base: Tensor) -> None:
        self.family.members.discard(self)
        self.family = Family.of(base)
        self.family.members.add(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Twin":
        copy = Twin(self.family)
        if self.family.has_moved:
            copy._due = self.family.steps + 1
        return copy

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Twin, ()

    def check_copy(self, P: Tensor, base: Tensor) -> None:
        """A snapshot is sound. A copy whose P has gone on without its base is not."""
        if self._due is not None and not self.is_held and self.family.steps >= self._due:
            self._due = self.family.steps + _RECHECK
            if not torch.equal(P, base):
                self.family.voice.warn("The parameter of a copy of a constrained layer has changed, but not its base.")


def check_first_step(twins: Iterable[Twin], voice: Voice) -> None:
    families = {twin.family for twin in twins}

    def any_left_behind() -> bool:
        return any(not member.is_held for family in families for member in family.members)

    for family in families:
        family.voice, family.has_moved = voice, True
    if not voice.spoken and any_left_behind():
        gc.collect()  # A parametrized layer is part of a reference cycle, and so outlives its last use.
        if any_left_behind():
            voice.warn("A constrained layer has a twin that no Riemannian optimizer holds, such as a moving average.")


def check_replicas(others: Iterable[Twin], voice: Voice) -> None:
    """`others` are trainable layers of a model that runs on several ranks, beside those of this optimizer."""
    if any(not twin.is_held for twin in others):
        voice.warn("This rank's optimizer holds only some of the model's constrained layers, as under ZeRO.")
