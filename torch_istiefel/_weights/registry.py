"""Which parameter each manifold constrains, and which models DDP keeps in step.

A parametrization is never told its owner, and attributes of a parameter do not survive `deepcopy`
or `load_state_dict(assign=True)`. So one global torch hook watches modules being put together. It
keeps weak references, and does nothing unless one of the modules is ours.
"""

import copy
from typing import Any
from weakref import WeakSet, WeakValueDictionary, ref

from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils.parametrize import ParametrizationList

from .stamps import is_new, is_sealed, seal, unseal

_bindings: "WeakValueDictionary[int, Binding]" = WeakValueDictionary()  # By the manifold's id.
_wrappers: WeakSet[DistributedDataParallel] = WeakSet()
generation = 0  # Grows whenever a manifold may have got another parameter or chart.


class Constrains:
    """What the registry tells a manifold."""

    def release(self) -> None:
        """It is about to be given a weight."""
        raise NotImplementedError

    def attach(self, parameter: Tensor) -> None:
        """It has been given one."""
        raise NotImplementedError

    def before_load(self, state: dict[str, Any], prefix: str) -> None:
        raise NotImplementedError

    def after_load(self) -> None:
        raise NotImplementedError

    def inspect(self) -> None:
        """Its tensors are about to be saved or shared."""
        raise NotImplementedError

    def replicate(self, process_group: Any) -> None:
        """DDP is about to copy the first rank's parameter."""
        raise NotImplementedError


class Binding:
    """One constrained weight. It hooks into its layer's `parametrizations`, so it lives and is copied
    with the layer, and can refuse a checkpoint before any of the weight is overwritten."""

    def __init__(self, container: nn.Module, name: str, manifold: Any) -> None:
        self._container, self._name, self.manifold = ref(container), name, manifold
        _bindings[id(manifold)] = self
        changed()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Binding":
        twin = memo[id(self)] = Binding.__new__(Binding)
        container: Any = copy.deepcopy(self._container(), memo)
        Binding.__init__(twin, container, self._name, copy.deepcopy(self.manifold, memo))
        if (parameter := self.parameter) is not None:
            for tensor in parameter, self.manifold.base:
                if tensor is not None and not is_new(tensor):
                    (seal if is_sealed(tensor) else unseal)(copy.deepcopy(tensor, memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (Binding,), (self._container(), self._name, self.manifold)

    def __setstate__(self, state: tuple[nn.Module, str, Any]) -> None:
        Binding.__init__(self, *state)

    @property
    def parameter(self) -> Tensor | None:
        """None once the parametrization has been removed."""
        container = self._container()
        chain = None if container is None else container._modules.get(self._name)
        if chain is None or chain._modules.get("0") is not self.manifold:
            return None
        return chain._parameters["original"] if chain._parameters else chain._buffers["original"]

    def before_load(self, module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
        if self.parameter is not None:
            self.manifold.before_load(state, f"{prefix}{self._name}.")

    def after_load(self, *_: Any) -> None:
        if self.parameter is not None:
            self.manifold.after_load()

    def before_save(self, *_: Any) -> None:
        if self.parameter is not None:
            self.manifold.inspect()


def changed() -> None:
    global generation
    generation += 1


def bindings() -> dict[int, Binding]:
    """By the id of the constrained parameter."""
    return {id(found): binding for binding in list(_bindings.values()) if (found := binding.parameter) is not None}


def parameter_of(manifold: Constrains) -> Tensor | None:
    binding = _bindings.get(id(manifold))
    return None if binding is None else binding.parameter


def wrapper_of(parameters: list[Tensor]) -> DistributedDataParallel | None:
    """The DDP wrapper that holds any of these parameters."""
    for wrapper in list(_wrappers):
        if not {id(parameter) for parameter in wrapper.parameters()}.isdisjoint(map(id, parameters)):
            return wrapper
    return None


def _on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if child is None or getattr(child, "_is_replica", False):  # DataParallel builds those from pieces.
        return
    if isinstance(child, Constrains) and isinstance(parent, ParametrizationList):
        if name != "0":
            raise ValueError(
                "IndefiniteStiefel must be the first parametrization of its weight: one cannot lie on two manifolds."
            )
        if parameter_of(child) is not None:
            raise ValueError("This IndefiniteStiefel already constrains a weight. Create one for each weight.")
        child.release()
    elif isinstance(child, ParametrizationList) and isinstance(manifold := child._modules.get("0"), Constrains):
        binding = Binding(parent, name, manifold)
        parent.register_load_state_dict_pre_hook(binding.before_load)
        parent.register_load_state_dict_post_hook(binding.after_load)
        parent.register_state_dict_pre_hook(binding.before_save)
        manifold.attach(child.original)
    elif isinstance(parent, DistributedDataParallel) and name == "module":
        _wrappers.add(parent)
        for path, module in child.named_modules():
            if isinstance(module, Constrains) and f"{path[:-1]}original" not in parent.parameters_to_ignore:
                module.replicate(parent.process_group)


register_module_module_registration_hook(_on_registration)
