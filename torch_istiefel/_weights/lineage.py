"""The warning for a charted layer whose parameter was copied or averaged without its `base`.

A Riemannian step moves `base` along with P. Whatever copies or averages only the parameters is then left with a P that
means another weight. Such a copy starts with the same base as the layer that is trained, so a `Lineage` can link the
two, and the copy's `BaseWatch` can warn. Nothing here affects a value.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .._linalg.tensors import has_values, in_working_dtype, one_time_work

ADVICE = (
    "A Riemannian optimizer moves the layer's `base` buffer along with its parameter, so whatever copies or averages "
    "only the parameters gets a wrong weight. Constrain the layer with direct=True, or carry the buffers over too."
)


def identify_base(base: Tensor) -> Tensor:
    """Return two numbers of about unit size that distinguish one base from another."""
    entries = base.detach().flatten().real.float()
    return torch.stack([entries.sum(), entries[::3].sum()]) / entries.norm()


class Lineage:
    """The link between layers that were copied from one another, or were given the same base.

    It counts the Riemannian steps on any of them, from which the others learn that their base may have stayed behind. A
    deep copy of a layer keeps its lineage.
    """

    _all: WeakValueDictionary[tuple[Any, ...], Lineage] = WeakValueDictionary()

    def __init__(self) -> None:
        self.steps = 0  # The number of steps that Riemannian optimizers have taken on any of these layers.
        self.warn_once: Callable[[str, str], None] | None = None  # How the last such optimizer gives a warning.

    @classmethod
    def of(cls, base: Tensor) -> Lineage:
        """Return the lineage of the layers that were given this base, or a new one if there are none."""
        return cls._all.setdefault((base.shape, *identify_base(base).tolist()), cls())

    def warn(self, finding: str) -> None:
        """Warn of the finding, with `ADVICE`, if a Riemannian optimizer has stepped any of these layers."""
        if self.warn_once is not None:
            self.warn_once("copies", f"{finding} {ADVICE}")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class BaseWatch:
    """One layer's knowledge of whether its P and its `base` still belong together."""

    def __init__(self, lineage: Lineage) -> None:
        self.lineage = lineage
        self._is_trained = False  # Whether a training pass has differentiated P, which a moving average's is not.
        self._has_moved_base = False  # Whether the last known write to P was a Riemannian step.
        self._consistent = 0, 0.0  # The lineage's steps, and ‖P − base‖, when the two last belonged together.

    def join(self, base: Tensor) -> None:
        """Join the `Lineage` of the layers that were given this base."""
        if has_values(base):
            self.lineage = Lineage.of(base)
            self._consistent = self.lineage.steps, 0.0

    def note_training(self) -> None:
        self._is_trained = True

    def note_step(self, is_riemannian: bool) -> None:
        self._has_moved_base = is_riemannian

    def note_consistent(self, gap: float) -> None:
        """Note that P and `base` belong together, and are this far apart."""
        self._consistent = self.lineage.steps, gap
        self._has_moved_base &= gap == 0

    def check(self, P: Tensor, base: Tensor, is_centred: Callable[[Tensor], bool]) -> None:
        """Warn if P was copied or averaged without `base`, which a Riemannian optimizer has moved meanwhile."""
        steps, gap = self._consistent
        if self._has_moved_base and not is_centred(P):
            self._has_moved_base, gap, whose = False, 0.0, "a constrained layer"
        elif self.lineage.steps > steps and not (self._is_trained or self._has_moved_base):
            whose = "a copy of a constrained layer"
        else:
            return
        with one_time_work():  # A snapshot keeps its gap, and so does an average of P and `base` alike.
            if abs(distance(P, base) - gap) > 1e-6 * gap + torch.finfo(P.dtype).eps * float(in_working_dtype(P).norm()):
                self.lineage.warn(f"The parameter of {whose} has changed, but not its base.")


def distance(P: Tensor, base: Tensor) -> float:
    return float(torch.linalg.vector_norm(in_working_dtype(P.detach() - base)))
