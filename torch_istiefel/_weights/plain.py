"""State dicts with *plain* keys, such as "0.weight", which the model would have with no constraints.

`plain_state_dict` sets a flag and calls the model's own `state_dict`. The overrides in `registry.py` and
`layer_class.py` see the flag, and call `save` and `put_in_order`. A constrained layer calls `load` whenever it loads a
state dict.

A `chain` is the list of one tensor's parametrizations, such as `layer.parametrizations.weight`, and the `prefix` that
comes with it is that of its keys, such as "0.parametrizations.weight.".
"""

import threading
from typing import Any

import torch
from torch import Tensor, nn

from .._geometry import feasible, normalizing
from .._linalg.tensors import has_values
from .shards import is_sharded, sharded_like
from .weight import DIRECT, Weight


class _Saving(threading.local):
    """The kind of state dict that each thread is saving."""

    is_plain = False  # Whether this thread is inside `plain_state_dict`.


saving = _Saving()


def plain_state_dict(model: nn.Module) -> dict[str, Any]:
    """Return the state dict that the model would have with no constraints: ordinary keys, which hold the weights.

    Any program can load it, with no need of this library, and so can a constrained model. The model stays as it is.
    Under FSDP every rank must call this function, and the weights are sharded as their parameters are.

    Example:
        >>> layer = ist.orthogonal(torch.nn.Linear(4, 8))
        >>> torch.nn.Linear(4, 8).load_state_dict(ist.plain_state_dict(layer))
        <All keys matched successfully>
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"plain_state_dict needs a torch.nn.Module, not {type(model).__name__}.")
    was_plain, saving.is_plain = saving.is_plain, True
    try:
        return model.state_dict()
    finally:
        saving.is_plain = was_plain


def plain_name(path: str) -> str:
    """Return "0.weight" for the path "0.parametrizations.weight"."""
    *layer, _, name = path.split(".")
    return ".".join([*layer, name])


@torch.no_grad()
def save(chain: Any, state: dict[str, Any], prefix: str) -> None:
    """Put the chain's weight into a state dict under its plain key, in place of the chain's own entries."""
    chain._weight.verify(chain.parameter)
    state[plain_name(prefix[:-1])] = sharded_like(chain().detach(), chain.parameter)


def put_in_order(state: Any, prefix: str, names: list[str]) -> None:
    """Move a layer's parameters, which have these names, ahead of its other entries, as torch saves them.

    `prefix` is the layer's, and its entries must be the last ones in `state`.
    """
    layer_keys = []
    for key in reversed(state):
        if not key.startswith(prefix):
            break
        layer_keys.append(key)
    first = [prefix + name for name in names if prefix + name in state]
    for key in [*first, *(key for key in reversed(layer_keys) if key not in first)]:
        state[key] = state.pop(key)


@torch.no_grad()
def load(chain: Any, weight: Weight, state: dict[str, Any], prefix: str) -> None:
    """Replace the chain's plain entry in `state`, if it has one, by the entries that a direct layer would have saved.

    Raise if the entry is not feasible. For a charted layer, `checkpoint.adapt_state_dict` converts the result further.
    """
    key = plain_name(prefix[:-1])
    if not isinstance(state.get(key), Tensor) or f"{prefix}original" in state:
        return
    value = state.pop(key)
    for later in reversed(list(chain)[1:]):
        if not hasattr(later, "right_inverse"):
            raise TypeError(f"{key} cannot be loaded: its parametrization {type(later).__name__} has no right_inverse.")
        value = later.right_inverse(value)
    if value.shape != weight.layout.shape:
        raise ValueError(f"{key} has shape {tuple(value.shape)}, but the layer's weight has {weight.layout.shape}.")
    if has_values(value) and (value.is_complex() or not weight.manifold.is_complex):
        point = weight.point(value)
        advice = 'Load it into a model with no constraint, and constrain that with init="keep".'
        if not feasible.is_rounded(point, value.dtype).all():
            normalizing.require(point, value.dtype, key, advice, slack=0.0)
    state[f"{prefix}original"] = value if is_sharded(value) else sharded_like(value, chain.parameter)
    state[f"{prefix}0.format"] = record = weight.record.clone()
    record[1] = DIRECT
    for index, later in list(enumerate(chain))[1:]:  # The later parametrizations keep their present state.
        for name, tensor in later.state_dict().items():
            state.setdefault(f"{prefix}{index}.{name}", tensor)
