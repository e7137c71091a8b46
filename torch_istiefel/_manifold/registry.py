"""Which parameter each manifold constrains, and which parameters DDP keeps in step.

A parametrization is never told its owner, and attributes of a parameter do not survive `deepcopy`,
`.to()` or `load_state_dict(assign=True)`. So one global torch hook watches modules being put
together, and keeps weak references to the few that matter here.
"""

from typing import Any
from weakref import WeakSet, ref

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils.parametrize import ParametrizationList

from .._geometry.inputs import has_values

_bindings: "WeakSet[_Binding]" = WeakSet()
_replicas: WeakSet[DistributedDataParallel] = WeakSet()


class Constrains:
    """What the registry asks of a manifold."""

    base: Tensor

    def _release(self) -> None:
        """Forget the weight."""
        raise NotImplementedError

    def _check_checkpoint(self, state: dict[str, Any], prefix: str) -> None:
        """Raise if the entries under `prefix` do not belong to this manifold."""
        raise NotImplementedError


class _Binding:
    """One constrained weight. It is a load hook of its layer's `parametrizations`, so it lives and is
    copied with the layer, and can refuse a checkpoint before any of the weight is overwritten."""

    def __init__(self, container: nn.Module, name: str) -> None:
        self.__setstate__((container, name))

    def __getstate__(self) -> tuple[nn.Module | None, str]:
        return self._container(), self._name

    def __setstate__(self, state: tuple[nn.Module, str]) -> None:
        self._container, self._name = ref(state[0]), state[1]
        _bindings.add(self)

    def find(self) -> tuple[Tensor, Any] | None:
        """The parameter and its manifold, unless the parametrization has been removed."""
        container = self._container()
        chain: Any = None if container is None else container._modules.get(self._name)
        manifold = None if chain is None else chain._modules["0"]
        return (chain.original, manifold) if isinstance(manifold, Constrains) else None

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
        if found := self.find():
            found[1]._check_checkpoint(state, f"{prefix}{self._name}.0.")


def manifolds() -> dict[int, Any]:
    """The manifold of every constrained parameter, by the parameter's id."""
    return {id(found[0]): found[1] for binding in list(_bindings) if (found := binding.find())}


def check_unconstrained(parameter: Tensor) -> None:
    if id(parameter) in manifolds():
        raise ValueError(
            "This parameter is already constrained through another layer, and cannot lie on two manifolds. "
            "To tie weights, constrain one layer and let the other read its `.weight`."
        )


def process_group(parameters: list[Tensor]) -> Any:
    """The process group of the DDP wrapper that holds these parameters, if there is one."""
    for replica in list(_replicas):
        if not {id(parameter) for parameter in replica.parameters()}.isdisjoint(map(id, parameters)):
            return replica.process_group
    return None


def _on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(child, Constrains) and isinstance(parent, ParametrizationList):
        if name != "0":
            raise ValueError("IndefiniteStiefel must be the first parametrization of its weight.")
        if any(child is manifold for manifold in manifolds().values()):
            raise ValueError("This IndefiniteStiefel already constrains a weight. Create one for each weight.")
        child._release()
    elif isinstance(child, ParametrizationList) and isinstance(child[0], Constrains):
        parent.register_load_state_dict_pre_hook(_Binding(parent, name))
    elif isinstance(parent, DistributedDataParallel) and child is not None and name == "module":
        _replicas.add(parent)
        # DDP copies rank 0's parameters, but its buffers only on request; P means nothing without its base.
        for module in child.modules():
            if isinstance(module, Constrains) and module.base is not None and has_values(module.base):
                with torch.no_grad():
                    base = module.base.contiguous()
                    dist.broadcast(base, dist.get_global_rank(parent.process_group, 0), parent.process_group)
                    module.base.copy_(base)


register_module_module_registration_hook(_on_registration)
