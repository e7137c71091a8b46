"""Turning the saved entries of a constrained weight, of any format and either mode, into those of a layer."""

from typing import Any

import torch
from torch import Tensor

from .._geometry import feasible
from .._geometry.constraint import Point
from .._linalg.tensors import has_values, working_dtype
from . import record
from .chart import default_chart, through_chart
from .shards import is_sharded, sharded_like, whole
from .weight import DIRECT, Weight

_OTHER = "The checkpoint was made with another A or J, or with other blocks."


def saved_chart(saved: Tensor, own: Tensor, name: str) -> int | None:
    """The chart that a record names, or None if it is no record. It raises for another constraint."""
    numbers, expected = record.whole_numbers(saved), record.whole_numbers(own)
    if numbers is None or expected is None:
        return None
    chart = record.chart_of(numbers, name)
    if len(numbers) == len(expected) and not record.has_same_fingerprint(numbers, expected):
        raise feasible.InManifoldError(f"{name} does not match this layer's constraint. {_OTHER}")
    return chart


def adapt(state: dict[str, Any], prefix: str, weight: Weight, like: Tensor) -> None:
    """Rewrite the entries under `prefix` for a layer with this weight and the parameter `like`, or raise."""
    P_key, base_key, record_key, old_key = (
        prefix + key for key in ("original", "0.base", "0.format", "0._extra_state")
    )
    constraint, layout, own = weight.manifold.constraint, weight.layout, weight.record
    P, base, saved = state[P_key], state.get(base_key), state.get(record_key, state.get(old_key))
    if any(T is not None and (T.shape != layout.shape or not has_values(T)) for T in (P, base)):
        return  # torch reports wrong shapes.
    if P.is_complex() and not like.is_complex():
        raise TypeError(f"{P_key} is complex, but the layer's weight is real.")
    assert own is not None
    chart = None if saved is None else saved_chart(saved, own, record_key)
    has_fingerprint, dtype = chart is not None and record_key in state, working_dtype(like.dtype)

    def matrices(tensor: Tensor) -> Tensor:
        return layout.to_matrix(whole(tensor)).to(dtype)

    def point(tensor: Tensor, key: str) -> Point:
        """An average is normalized. With no fingerprint, only its residual tells it from another constraint's point."""
        found = Point(constraint, matrices(tensor))
        if not has_fingerprint:
            rounding = max(feasible.tolerance(constraint, kind) for kind in (tensor.dtype, torch.float32))
            feasible.accept(found, tensor.dtype, rounding, key, _OTHER)
        return Point(constraint, feasible.require(found, tensor.dtype, key, "No point has its span."))

    def stored(X: Tensor) -> Tensor:
        return layout.to_weight(X).to(like.dtype).contiguous()

    if base is not None and weight.chart != DIRECT:
        point(base, base_key)
    elif base is not None:
        centre = point(state.pop(base_key), base_key)
        if not torch.equal(whole(P), base):
            chart = default_chart(constraint) if chart is None else chart
            state[P_key] = sharded_like(stored(through_chart(chart, centre, matrices(P) - matrices(base))), P)
    elif chart != DIRECT:
        return  # Only the parameters were saved.
    elif weight.chart != DIRECT:
        state[base_key] = whole(P).clone() if weight.is_feasible(P) else stored(point(P, P_key).X)
        state[P_key] = sharded_like(state[base_key].clone(), P)
    elif not is_sharded(P):
        point(P, P_key)
    if saved is not None:
        state.pop(old_key, None)
        state[record_key] = own.to(P.device, copy=True)
        if chart is not None and DIRECT not in (chart, weight.chart):
            state[record_key][1] = chart
