"""Extensions to the class of a constrained layer.

`torch.nn.utils.parametrize` gives each parametrized layer a class of its own, so changing it affects no other layer.
`install` makes four changes:

- The layer reports when it is in its `forward`, where the weight may be the parameter itself. Any other reader gets a
  copy, as from any parametrization: it may keep the tensor, or write to it as `nn.init` does.
- The layer loads plain keys such as "weight", and saves them in torch's order (see `plain.py`).
- Reading `layer.weight` takes a shorter path.
- Deep copies share the class, and so their compiled graphs. A layer leaves it when it gains or loses a constraint.

A `chain` is the list of one tensor's parametrizations, such as `layer.parametrizations.weight`.
"""

import functools
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_compiling

from .._torch import has_forward_hooks, may_cache_parametrizations
from . import plain
from .weight import running


def install(layer: nn.Module, name: str) -> None:
    """Prepare the layer's class for a constraint on its tensor of this name."""
    cls: Any = type(layer)
    if "_constrained" in vars(cls):  # torch has just given the new property to all copies.
        _leave_class(layer)
        delattr(cls, name)
        cls = type(layer)
    else:
        cls._constrained = {}
        _use_plain_keys(cls)
        _support_copies(cls)
        if cls.forward is not nn.Module.forward:
            _report_forward(cls)
    _shorten_property(cls, name)
    cls._constrained = {**cls._constrained, name: vars(cls)[name]}


def _leave_class(layer: nn.Module) -> None:
    """Give the layer a copy of its class."""
    cls = type(layer)
    layer.__class__ = type(cls.__name__, cls.__bases__, dict(vars(cls)))


def _use_plain_keys(cls: Any) -> None:
    """Make the class accept plain keys when it loads, and put them in order under `plain_state_dict`."""
    parent = cls.__bases__[0]

    def load(self: Any, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name, chain in self._modules.get("parametrizations", {}).items():
            if hasattr(chain, "_weight"):
                plain.load(chain, chain._weight, state, f"{prefix}parametrizations.{name}.")
        parent._load_from_state_dict(self, state, prefix, *arguments)

    @functools.wraps(cls.state_dict)
    def state_dict(self: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        state, chains = parent.state_dict(self, *arguments, **keywords), self.parametrizations
        if plain.saving.is_plain:
            plain.put_in_order(state, keywords.get("prefix", ""), getattr(chains, "_order", [*chains]))
        return state

    cls._load_from_state_dict, cls.state_dict = load, state_dict


def _support_copies(cls: Any) -> None:
    """Let a recurrent layer be copied, and keep the removal of one layer's constraint from reaching its copies."""
    parent, original = cls.__bases__[0], cls.__deepcopy__

    def deepcopy(self: Any, memo: dict[int, Any]) -> Any:
        for values in vars(self).values():  # A recurrent layer keeps its last weights in a list.
            for tensor in values if isinstance(values, list) else ():
                if isinstance(tensor, Tensor) and not tensor.is_leaf:  # torch refuses to copy those.
                    memo.setdefault(id(tensor), tensor.detach().clone())
        return original(self, memo)

    def register(self: Any, method: str, name: str, *arguments: Any, **keywords: Any) -> None:
        shared = type(self)
        if name in shared._constrained and name not in vars(shared):  # `remove_parametrizations` has deleted it.
            _leave_class(self)
            type(self)._constrained = {key: own for key, own in shared._constrained.items() if key != name}
            setattr(shared, name, shared._constrained[name])
        getattr(parent, method)(self, name, *arguments, **keywords)

    cls.__deepcopy__ = deepcopy
    for method in "register_parameter", "register_buffer":
        setattr(cls, method, functools.partialmethod(register, method))


def _report_forward(cls: Any) -> None:
    """Wrap the class's `forward`, so that `running` names the layer during the call, for `Weight.value`."""
    original = cls.forward

    def forward(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if is_compiling():
            return original(self, *arguments, **keywords)
        outer, running.parametrizations = running.parametrizations, self._modules.get("parametrizations")
        try:
            return original(self, *arguments, **keywords)
        finally:
            running.parametrizations = outer

    forward.__code__ = forward.__code__.replace()  # The compiler limits how many graphs one code object may have.
    cls.forward = functools.wraps(original)(forward)


def _shorten_property(cls: type, name: str) -> None:
    """Replace the property `layer.<name>` by one that skips torch's two module calls on the way to the manifold.

    Their microseconds matter in a pass over a single token. torch's own property still serves wherever those calls
    could do more: with hooks, with further parametrizations, or under `parametrize.cached()`.
    """
    torch_property = getattr(cls, name)

    def weight(layer: Any) -> Tensor:
        chain = layer._modules["parametrizations"]._modules[name]
        manifold, P = chain._modules["0"], chain._parameters.get("original")
        is_hooked = has_forward_hooks(chain) or has_forward_hooks(manifold) or "forward" in chain.__dict__
        if is_hooked or P is None or len(chain._modules) > 1 or may_cache_parametrizations():
            return torch_property.fget(layer)
        return manifold.forward(P)

    setattr(cls, name, property(weight, torch_property.fset))
