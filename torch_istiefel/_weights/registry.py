"""Which parameter each `Weight` owns, and which models DDP keeps in step.

A parametrization is never told its owner, and attributes of a parameter do not survive `deepcopy` or
`load_state_dict(assign=True)`. So two global torch hooks watch modules being put together. They keep weak references,
and do nothing unless one of the modules is ours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakSet, ref

import torch
from torch import Tensor, nn
from torch.nn.modules.module import (
    register_module_module_registration_hook,
    register_module_parameter_registration_hook,
)
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils.parametrize import ParametrizationList

from .._linalg.modes import has_values, outside_the_pass
from . import checkpoint, loading, record
from .operations import Operations
from .shards import is_sharded, whole
from .stamps import is_gathered, note_gathered

if TYPE_CHECKING:
    from .weight import Weight

_owners: WeakSet[Parametrizations] = WeakSet()
_wrappers: WeakSet[DistributedDataParallel] = WeakSet()
_known: set[int] = set()  # The ids of the parameters that `weights` last gave.
generation = 0  # Grows whenever a weight may have got another parameter or chart.


class Parametrizations(ParametrizationList):
    """torch's `layer.parametrizations.weight`, which holds P. This one tells the `Weight` what tools do to it."""

    _layer: Any = None  # A weak reference to `layer.parametrizations`.
    _shard: Tensor | None = None  # P, while FSDP has put the gathered tensor in its place.
    _read: int | None = None  # The id of P, once it has been read.
    _ranks_agree = False  # Whether that has been checked, for a sharded P.
    _is_blank = False  # Whether P has been on the meta device, and not been read since.
    _is_loaded = False  # Whether a loader has supplied P, which is then the layer's own to correct.
    _base_stamp: Any = None  # That of `base` before the loader came.

    def attach(self, layer: nn.Module) -> None:
        self._layer = ref(layer)
        self._weight.owner = ref(self)
        _owners.add(self)
        changed()
        if (P := self._held) is not None:
            self._is_blank, self._read = P.is_meta, None if P.is_meta else id(P)

    @property
    def _weight(self) -> Weight:
        manifold: Any = self._modules["0"]
        return manifold._weight

    @property
    def _held(self) -> Tensor | None:
        return self._parameters.get("original", self._buffers.get("original"))

    @property
    def is_registered(self) -> bool:
        layer = self._layer()
        return layer is None or any(module is self for module in layer._modules.values())

    @property
    def parameter(self) -> Tensor | None:
        """None once the parametrization has been removed, or if a wrapper has hidden P."""
        if not self.is_registered:
            return None
        return self._held if self._shard is None else self._shard

    def __setattr__(self, name: str, value: Any) -> None:
        """Loaders set P like this, and so does FSDP for any module that has this method."""
        if name != "original" or not isinstance(value, nn.Parameter):
            return super().__setattr__(name, value)
        P = self.parameter
        is_unsharding = P is not None and is_sharded(P) and not is_sharded(value)
        vars(self).update(_shard=P if is_unsharding else None)  # An assignment would register it as a parameter.
        if P is not None and is_unsharding:
            note_gathered(value, P)
            self._weight.was_gathered = True
        elif value is not P:
            self._expect_load()
            return super().__setattr__(name, value)
        self._parameters[name] = value

    def _expect_load(self) -> None:
        if not self._is_loaded:
            self._is_loaded, self._base_stamp = True, loading.stamp_of_base(self._weight)
        self._read = None
        changed()

    def receive(self) -> None:
        """Read P if it is new."""
        weight, given = self._weight, self._held
        if given is None:
            return
        P = given if self._shard is None else self._shard
        if self._read != id(P) and all(map(has_values, (P, *weight.manifold.buffers()))):
            with outside_the_pass(writes_to=P):
                is_own = self._is_loaded or self._is_blank
                if loading.read(weight, P, self._is_blank, is_own, self._base_stamp) and is_gathered(given):
                    given.data.copy_(whole(P))
                    note_gathered(given, P)
            self._read, self._is_blank, self._is_loaded, self._base_stamp = id(P), False, False, None
            self._ranks_agree = False
            changed()
        if self._shard is not None and not self._ranks_agree:  # Not before a pass: a checkpoint may yet be loaded.
            with outside_the_pass():
                loading.check_ranks(weight, P, given)
            self._ranks_agree = True

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.receive()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """It refuses a checkpoint before any of the weight is overwritten."""
        if (P := self._held) is not None and f"{prefix}original" in state:
            checkpoint.adapt(state, prefix, self._weight, P)
            self._expect_load()
        super()._load_from_state_dict(state, prefix, *arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` and `to_empty`."""
        was_read = self._read == id(self._held)
        super()._apply(fn, recurse)
        saved, P = self._weight.manifold.format, self._held
        can_read = P is not None and has_values(P) and has_values(saved)
        self._read = id(P) if was_read and (not can_read or record.whole_numbers(saved) is not None) else None
        if P is not None and can_read and self._read is not None:
            with outside_the_pass(writes_to=P):
                loading.settle(self._weight, P)
        return self

    def __getstate__(self) -> dict[str, Any]:
        was_read = self._read == id(self._held)
        return {**super().__getstate__(), "_layer": self._layer(), "_base_stamp": None, "_read": was_read}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.attach(nn.Module() if state["_layer"] is None else state["_layer"])
        if not state["_read"]:
            self._read, self._is_blank = None, state["_is_blank"]
        elif (P := self._held) is not None and has_values(P) and not is_sharded(P):
            with outside_the_pass():
                self._weight.refresh(P)


def changed() -> None:
    global generation
    generation += 1


def weights() -> dict[int, Weight]:
    """By the id of the parameter."""
    found = {id(P): owner._weight for owner in list(_owners) if (P := owner.parameter) is not None}
    _known.clear()
    _known.update(found)
    return found


def has_hidden_weights() -> bool:
    """Whether a wrapper has taken a constrained layer's parameter away, as FSDP1 does."""
    return any(owner.is_registered and owner._held is None for owner in list(_owners))


def wrapper_of(parameters: list[Tensor]) -> DistributedDataParallel | None:
    """The DDP wrapper that holds any of these parameters."""
    for wrapper in list(_wrappers):
        if not {id(parameter) for parameter in wrapper.parameters()}.isdisjoint(map(id, parameters)):
            return wrapper
    return None


def _after_load(owner: Parametrizations, _: Any) -> None:
    owner.receive()


def _on_registration(parent: nn.Module, name: str, child: Any) -> None:
    if child is None or getattr(child, "_is_replica", False):  # DataParallel builds those from pieces.
        return
    if isinstance(child, Operations) and isinstance(parent, ParametrizationList):
        if name != "0":
            raise ValueError(
                "IndefiniteStiefel must be the first parametrization of its weight: one cannot lie on two manifolds."
            )
        child.release()  # type: ignore[operator]
    elif type(child) is ParametrizationList and isinstance(child._modules.get("0"), Operations):
        child.__class__ = Parametrizations
        child.register_load_state_dict_post_hook(_after_load)
        Parametrizations.attach(child, parent)  # type: ignore[arg-type]
    elif isinstance(parent, DistributedDataParallel) and name == "module":
        _wrappers.add(parent)
        for path, owner in child.named_modules():
            if isinstance(owner, Parametrizations) and f"{path}.original" not in parent.parameters_to_ignore:
                owner.receive()
                with torch.no_grad():
                    loading.replicate(owner._weight, parent.process_group)


def _on_parameter(module: nn.Module, name: str, parameter: Any) -> None:
    if id(parameter) in _known:  # As `remove_parametrizations` gives it back to its layer.
        changed()


register_module_module_registration_hook(_on_registration)
register_module_parameter_registration_hook(_on_parameter)
