"""Extend the class of a constrained layer.

`torch.nn.utils.parametrize` gives each parametrized layer a class of its own, so changing it affects no other layer.
`install` makes three changes:

- The layer reports when it is in its `forward`, where the weight may be the parameter itself. Any other reader gets a
  copy, as from any parametrization: it may keep the tensor, or write to it as `nn.init` does.
- The layer loads plain keys such as "weight", and saves them in torch's order (see `plain.py`).
- Reading `layer.weight` takes a shorter path.

A `chain` is the list of one tensor's parametrizations, such as `layer.parametrizations.weight`.
"""

import functools
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_compiling

from .._torch import may_cache_parametrizations
from . import plain
from .weight import running


def install(layer: nn.Module, name: str) -> None:
    """Prepare the layer's class for a constraint on its tensor of this name."""
    cls = type(layer)
    _shorten_property(cls, name)
    if "_load_from_state_dict" not in vars(cls):
        _use_plain_keys(cls)
        if cls.forward is not nn.Module.forward:
            _report_forward(cls)


def _use_plain_keys(cls: Any) -> None:
    """Make the class accept plain keys when it loads, and put them in order under `plain_state_dict`."""

    def load(self: Any, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name, chain in self._modules.get("parametrizations", {}).items():
            if hasattr(chain, "_weight"):
                plain.load(chain, chain._weight, state, f"{prefix}parametrizations.{name}.")
        super(cls, self)._load_from_state_dict(state, prefix, *arguments)

    @functools.wraps(cls.state_dict)
    def state_dict(self: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        state, chains = super(cls, self).state_dict(*arguments, **keywords), self.parametrizations
        if plain.saving.is_plain:
            plain.put_in_order(state, keywords.get("prefix", ""), getattr(chains, "_order", [*chains]))
        return state

    cls._load_from_state_dict, cls.state_dict = load, state_dict


def _report_forward(cls: Any) -> None:
    """Wrap the class's `forward`, so that `running` names the layer during the call, for `Weight.is_in_forward`."""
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
        is_hooked = chain._forward_pre_hooks or chain._forward_hooks or "forward" in chain.__dict__
        is_hooked = is_hooked or manifold._forward_pre_hooks or manifold._forward_hooks
        if is_hooked or P is None or len(chain._modules) > 1 or may_cache_parametrizations():
            return torch_property.fget(layer)
        return manifold.forward(P)

    setattr(cls, name, property(weight, torch_property.fset))
