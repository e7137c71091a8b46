"""Telling a layer's own use of its weight from anyone else's.

In the layer's `forward`, the weight may be the parameter itself. Any other reader gets a copy, as from any
parametrization: it may keep the tensor, or write to it as `nn.init` does.
"""

import functools
import threading
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_compiling

from .._torch import may_cache_parametrizations


class _Running(threading.local):
    parametrizations: nn.Module | None = None  # Those of the innermost constrained layer that is in its `forward`.


running = _Running()


def install(layer: nn.Module, name: str) -> None:
    """Let the class that `torch.nn.utils.parametrize` has made for this one layer report its `forward`."""
    kind = type(layer)
    _shorten_property(kind, name)
    if "forward" in vars(kind) or kind.forward is nn.Module.forward:
        return
    plain = kind.forward

    def forward(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if is_compiling():
            return plain(self, *arguments, **keywords)
        outer, running.parametrizations = running.parametrizations, self._modules.get("parametrizations")
        try:
            return plain(self, *arguments, **keywords)
        finally:
            running.parametrizations = outer

    forward.__code__ = forward.__code__.replace()  # The compiler limits how many graphs one code object may have.
    kind.forward = functools.wraps(plain)(forward)


def _shorten_property(kind: type, name: str) -> None:
    """Skip torch's two module calls from `layer.weight` to the manifold. Their microseconds tell on one token."""
    general = getattr(kind, name)

    def weight(layer: Any) -> Tensor:
        chain = layer._modules["parametrizations"]._modules[name]
        manifold, P = chain._modules["0"], chain._parameters.get("original")
        is_hooked = chain._forward_pre_hooks or chain._forward_hooks or "forward" in chain.__dict__
        is_hooked = is_hooked or manifold._forward_pre_hooks or manifold._forward_hooks
        if is_hooked or P is None or len(chain._modules) > 1 or may_cache_parametrizations():
            return general.fget(layer)
        return manifold.forward(P)

    setattr(kind, name, property(weight, general.fset))
