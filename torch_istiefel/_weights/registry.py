"""Find out which `Weight` a parameter belongs to, and report to that `Weight` what torch and other tools do to it.

A parametrization is never told its layer, and attributes of a parameter do not survive `deepcopy` or
`load_state_dict(assign=True)`. So this module uses torch's global hooks. They are installed when they are first needed,
and keep only weak references.

- The hooks on modules (`watch_modules`) see a constraint being registered, and turn torch's list of parametrizations
  into a `Parametrizations`, which follows loads, moves and copies. They also see DDP wrap a model.
- The hooks on optimizers (`_watch_optimizers`) see every step, and make a weight forget its last check if the optimizer
  may have written to it.

The optimizers in `_optim` call `weight_of` for each parameter, and may keep the answer until `generation` changes.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Self
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary, ref

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import (
    register_module_module_registration_hook,
    register_module_parameter_registration_hook,
)
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils.parametrize import ParametrizationList
from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from .._linalg.tensors import has_values, one_time_work
from .._pickling import copied
from .._torch import eagerly, is_replica
from . import checkpoint, layer_class, plain
from .chart import ChartedWeight
from .record import decode_record
from .shards import full_tensor, is_sharded
from .stamps import CheckSchedule, is_gathered, note_gathered
from .weight import DIRECT, LayerManifold, Weight

# Each `Weight`, by the id of a parameter that it has or had.
_weights_by_parameter: WeakValueDictionary[int, Weight] = WeakValueDictionary()
_layers: WeakKeyDictionary[nn.Module, ref[nn.Module]] = WeakKeyDictionary()  # By their `parametrizations`.
_ddp_wrappers: WeakSet[DistributedDataParallel] = WeakSet()
# `_optim/riemannian.py` sets this to a function that gives a plain optimizer the step of `riemannian`.
adopt: Any = None
generation = 0  # Grows whenever a weight may have got another parameter or chart.


class Parametrizations(ParametrizationList):
    """torch's `layer.parametrizations.weight`, which holds P, extended to notice what tools do to P.

    It is never constructed: `_on_registration` changes the class of the list that torch has built, and calls `attach`.
    It is the `owner` of its `Weight`. A load goes like this:

    1. `_load_from_state_dict` converts the saved entries, or `__setattr__` sees a loader put in another parameter.
    2. Either calls `_expect_load`, and no more, because the buffers may not have arrived yet.
    3. `validate_if_replaced` checks P and the buffers together, after `load_state_dict` or at the weight's next use.

    `.to()` and `to_empty` come through `_apply`, a deep copy through `__deepcopy__`, and an assignment to the weight
    through `right_inverse`.
    """

    _version = 2  # It distinguishes this class from torch's in the metadata of a state dict.
    layer: Any = None  # A weak reference to `layer.parametrizations`.
    _shard: Tensor | None = None  # P, while FSDP has put the gathered tensor in its place.
    # The id of P, once it has been validated. A weak reference would stop torch from swapping the tensor.
    _validated: int | None = None
    _ranks_agree = False  # Whether `checkpoint.check_ranks` has passed, for a sharded P.
    _load: checkpoint.Load | None = None  # Set from when a loader supplies P until P is validated.

    def attach(self, layer: nn.Module) -> None:
        """Connect this list to its `Weight`, and to `layer`, which is the dict `parametrizations` that holds it."""
        _watch_optimizers()
        self.layer, self._weight.owner = ref(layer), ref(self)
        self._link()

    def _link(self) -> None:
        """Let `weight_of` find this weight, unless another layer has only lent it the parameter."""
        if (P := self._original if self._shard is None else self._shard) is not None and weight_of(P) is None:
            _weights_by_parameter[id(P)] = self._weight
        changed()

    def note_assigned(self) -> None:
        """Note that torch has put the result of the manifold's `right_inverse` in P."""
        if (P := self._original) is not None and has_values(P):
            self._validated = id(P)
            self._weight.note_write(P)

    def right_inverse(self, value: Tensor) -> None:
        super().right_inverse(value)
        self.note_assigned()

    @property
    def _weight(self) -> Weight:
        manifold: Any = self._modules["0"]
        return manifold._weight

    @property
    def _original(self) -> Tensor | None:
        """Return the tensor that is in torch's `original`. During a pass of FSDP it is the gathered P."""
        return self._parameters.get("original", self._buffers.get("original"))

    @property
    def is_registered(self) -> bool:
        """Return False once the parametrization has been removed from its layer."""
        layer = self.layer()
        return layer is None or any(module is self for module in layer._modules.values())

    @property
    def parameter(self) -> Tensor | None:
        """Return P as an optimizer holds it, or None if the parametrization is removed or a wrapper has hidden P."""
        if not self.is_registered:
            return None
        return self._original if self._shard is None else self._shard

    def __setattr__(self, name: str, value: Any) -> None:
        """Notice a new P. Loaders set it like this, and so does FSDP for any module that has this method.

        FSDP only exchanges the shard and the gathered tensor, which is not a load.
        """
        if name != "original" or not isinstance(value, nn.Parameter):
            return super().__setattr__(name, value)
        P = self.parameter
        is_unsharding = P is not None and is_sharded(P) and not is_sharded(value)
        vars(self).update(_shard=P if is_unsharding else None)  # An assignment would register it as a parameter.
        if P is not None and is_unsharding:
            note_gathered(value, P)
        elif value is not P:
            super().__setattr__(name, value)
            return self._expect_load(is_state_dict=False)
        self._parameters[name] = value

    def _expect_load(self, is_state_dict: bool) -> None:
        """Note that a loader is supplying P, which must be validated before its next use."""
        load = self._load or checkpoint.Load(checkpoint.stamp_of_base(self._weight))
        self._load, self._validated = load._replace(is_state_dict=load.is_state_dict or is_state_dict), None
        self._link()

    def validate_if_replaced(self) -> None:
        """Validate P and the buffers if P is new or newly loaded, as soon as they all have values.

        After FSDP's first gather, also check that the ranks agree about the weight.
        """
        weight, given = self._weight, self._original
        if given is None:
            return
        P = given if self._shard is None else self._shard
        if self._validated != id(P) and all(map(has_values, (P, *weight.manifold.buffers()))):
            with one_time_work(writes_to=P):
                if checkpoint.validate_loaded(weight, P, self._load) and is_gathered(given):
                    given.data.copy_(full_tensor(P))
                    note_gathered(given, P)
            self._validated, self._load, self._ranks_agree = id(P), None, False
            self._link()
        if self._shard is not None and not self._ranks_agree:  # Not before a pass: a checkpoint may yet be loaded.
            with one_time_work():
                checkpoint.check_ranks(weight, P, given)
            self._ranks_agree = True

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        if not plain.saving.is_plain:
            return super().state_dict(*arguments, **keywords)
        plain.save(self, keywords["destination"], keywords["prefix"])
        return keywords["destination"]

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.validate_if_replaced()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *arguments: Any) -> None:
        """Convert a checkpoint's entries and load them. A wrong one is refused before the weight is overwritten."""
        if (P := self._original) is not None and f"{prefix}original" in state:
            checkpoint.refuse_foreign(state, prefix, self._weight, metadata.get("version") == 1)
            checkpoint.adapt_state_dict(state, prefix, self._weight, P)
            # Some loaders pass each tensor by itself, with no prefix, even one that is only empty memory.
            self._expect_load(is_state_dict=bool(prefix))
        super()._load_from_state_dict(state, prefix, metadata, *arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` and `to_empty`: correct the weight's rounding after a cast, or mark its memory as empty."""
        weight, was_validated = self._weight, self._validated == id(self._original)
        was_filled = weight.manifold.format.is_meta or self._has_record()
        super()._apply(fn, recurse)
        self._link()
        if (P := self._original) is None:
            return self
        can_read = has_values(P) and has_values(weight.manifold.format)
        self._validated = id(P) if was_validated and (not can_read or self._has_record()) else None
        if can_read:
            with one_time_work(writes_to=P):
                if self._validated is not None:
                    checkpoint.correct_rounding(weight, P)
                elif was_filled and not self._has_record():
                    checkpoint.mark_empty(weight, P)
        return self

    def _has_record(self) -> bool:
        """Return whether the buffer `format` holds a record, which it does not after `to_empty`."""
        saved = self._weight.manifold.format
        return has_values(saved) and decode_record(saved) is not None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        was_validated, load = self._validated == id(self._original), self._load and self._load._replace(base_stamp=None)
        twin = copied(self, {**super().__getstate__(), "layer": self.layer(), "_load": load}, memo)
        twin.attach(nn.Module() if twin.layer is None else twin.layer)
        P = twin._original
        twin._validated = id(P) if was_validated and P is not None and not P.is_meta else None
        if P is not None and twin._validated is not None and has_values(P) and not is_sharded(P):
            with one_time_work():
                twin._weight.refresh(P)
        return twin

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Pickle as torch's own class. torch refuses to pickle the layer, so there will be none to follow."""
        return object.__new__, (ParametrizationList,), self.plain_attributes(super().__getstate__())

    @staticmethod
    def plain_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
        """Return those of the attributes that torch's own class has, without the hook of this one."""
        hooks = attributes["_load_state_dict_post_hooks"]
        names = {*vars(nn.Module()), "unsafe", "is_tensor", "ntensors"}
        plain = {name: value for name, value in attributes.items() if name in names}
        return plain | {"_load_state_dict_post_hooks": type(hooks)(p for p in hooks.items() if p[1] is not _after_load)}


def changed() -> None:
    """Advance `generation`, so that the optimizers look up the weights of their parameters again."""
    global generation
    generation += 1


def weight_of(parameter: Tensor) -> Weight | None:
    """Return the weight of the layer that holds this parameter now, or None if it is free."""
    weight = _weights_by_parameter.get(id(parameter))
    return weight if weight is not None and weight.parameter is parameter else None


def note_layer(layer: nn.Module, parametrizations: nn.Module) -> None:
    """Remember which layer holds this dict of parametrizations, since a module does not know its parent."""
    _layers[parametrizations] = ref(layer)


def has_hidden_weights() -> bool:
    """Return whether a wrapper has taken a constrained layer's parameter away, as FSDP1 does."""
    owners = [weight.owner() for weight in list(_weights_by_parameter.values())]
    return any(owner is not None and owner.is_registered and owner._original is None for owner in owners)


def wrapper_of(parameters: list[Tensor]) -> DistributedDataParallel | None:
    """Return the DDP wrapper that holds any of these parameters, or None."""
    for wrapper in list(_ddp_wrappers):
        if not {id(parameter) for parameter in wrapper.parameters()}.isdisjoint(map(id, parameters)):
            return wrapper
    return None


def _after_load(owner: Parametrizations, _: Any) -> None:
    owner.validate_if_replaced()


def _on_registration(parent: nn.Module, name: str, child: Any) -> None:
    """React to a new submodule, if it is part of a constraint or a model that DDP wraps. torch calls this for all.

    The four cases are: a manifold joins a list of parametrizations; that list joins a layer's dict of them; that dict
    joins the layer; and a model joins DDP.
    """
    if child is None or is_replica(child):
        return
    if isinstance(child, LayerManifold) and isinstance(parent, ParametrizationList):
        if name != "0":
            raise ValueError(
                "IndefiniteStiefel must be the first parametrization of its weight: one cannot lie on two manifolds."
            )
        child._forget_weight()  # type: ignore[operator]
    elif type(child) is ParametrizationList and isinstance(child._modules.get("0"), LayerManifold):
        child.__class__ = Parametrizations
        child.register_load_state_dict_post_hook(_after_load)
        Parametrizations.attach(child, parent)  # type: ignore[arg-type]
        Parametrizations.note_assigned(child)  # type: ignore[arg-type]
        if parent in _layers and (layer := _layers[parent]()) is not None:
            layer_class.install(layer, name)
            child._weight.name = f"{type(layer).__bases__[0].__name__}.{name}"  # type: ignore[union-attr]
    elif name == "parametrizations" and isinstance(child, nn.ModuleDict):
        note_layer(parent, child)
    elif isinstance(parent, DistributedDataParallel) and name == "module":
        _ddp_wrappers.add(parent)
        for path, owner in child.named_modules():
            if isinstance(owner, Parametrizations) and f"{path}.original" not in parent.parameters_to_ignore:
                owner.validate_if_replaced()
                if isinstance(owner._weight, ChartedWeight):
                    owner._weight.replicate(parent.process_group)


def _on_parameter(module: nn.Module, name: str, parameter: Any) -> None:
    """Advance `generation` if a parameter that is or was constrained is registered on any module."""
    if id(parameter) in _weights_by_parameter:  # As `remove_parametrizations` gives it back to its layer.
        changed()


@cache
def watch_modules() -> None:
    """Install the hooks on modules, once."""
    register_module_module_registration_hook(_on_registration)
    register_module_parameter_registration_hook(_on_parameter)
    if dist.is_available() and dist.is_initialized():  # A model may have been wrapped already.
        _ddp_wrappers.update(
            candidate for candidate in gc.get_objects() if issubclass(type(candidate), DistributedDataParallel)
        )


@cache
def _watch_optimizers() -> None:
    """Install the hooks on optimizers, once. A fused or compiled step shows in no version counter."""
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


def _silently_written_weights(optimizer: Optimizer) -> Iterator[Weight]:
    """Yield the weights to which the optimizer's step may write without calling their `note_step`."""
    # The weights to which the optimizer reports its steps: "all", "direct" or "none", once that is known.
    reports = vars(optimizer).get("_riemannian_weights")
    for group in getattr(optimizer, "param_groups", ()) if reports != "all" else ():
        for P in group["params"]:
            weight = _weights_by_parameter.get(id(P))
            if weight is None or (reports == "direct" and weight.chart == DIRECT):
                continue
            if (P.requires_grad or P.grad is not None) and weight.parameter is P:
                yield weight


@eagerly
def _before_step(optimizer: Optimizer, *_: Any) -> None:
    """Mark the weights that this step may write to silently. First `adopt` a plain optimizer of direct weights."""
    if "_riemannian_weights" not in vars(optimizer) and any(
        weight.chart == DIRECT for weight in _silently_written_weights(optimizer)
    ):
        adopt(optimizer)
    for weight in _silently_written_weights(optimizer):  # Its closure and its own hooks may read the weight.
        weight.note_silent_step(is_running=True)


@eagerly
def _after_step(optimizer: Optimizer, *_: Any) -> None:
    """Count the step, and make the weights that it may have written to silently forget their last checks."""
    CheckSchedule.steps += 1
    for weight in _silently_written_weights(optimizer):
        weight.note_silent_step(is_running=False)
