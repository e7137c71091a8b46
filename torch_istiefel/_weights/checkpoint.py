"""Turning the saved entries of a constrained weight, of any format and either mode, into those of a layer."""

from typing import Any

import torch
from torch import Tensor

from .._geometry import feasible
from .._geometry.constraint import Constraint
from .._geometry.point import Point
from .._linalg.modes import has_values
from .._linalg.scalars import real_dtype, working_dtype
from . import record
from .chart import DIRECT, default_chart, through_chart
from .layout import Layout
from .shards import is_sharded, sharded_like, whole

_OTHER = "The checkpoint was made with another A or J."


def saved_chart(saved: Tensor, own: Tensor, name: str) -> int | None:
    """The chart that a record names, or None if it is no record. It raises for another constraint."""
    numbers, expected = record.whole_numbers(saved), record.whole_numbers(own)
    if numbers is None or expected is None:
        return None
    chart = record.chart_of(numbers, name)
    if len(numbers) == len(expected) and not record.has_same_fingerprint(numbers, expected):
        raise feasible.InManifoldError(f"{name} does not match this layer's constraint. {_OTHER}")
    return chart


def adapt(
    state: dict[str, Any], prefix: str, constraint: Constraint, layout: Layout, own: Tensor, like: Tensor
) -> None:
    """Rewrite the entries under `prefix` for a layer with the record `own` and the parameter `like`, or raise."""
    P_key, base_key, record_key, old_key = (
        prefix + key for key in ("original", "0.base", "0.format", "0._extra_state")
    )
    P, base, saved = state.get(P_key), state.get(base_key), state.get(record_key, state.get(old_key))
    if P is None or any(T is not None and (T.shape != layout.shape or not has_values(T)) for T in (P, base)):
        return  # torch reports missing keys and wrong shapes.
    if P.is_complex() and not like.is_complex():
        raise TypeError(f"{P_key} is complex, but the layer's weight is real.")
    chart = None if saved is None else saved_chart(saved, own, record_key)
    is_vouched_for = chart is not None and record_key in state
    dtype, own_chart = working_dtype(like.dtype), int(own[1])

    def point(weight: Tensor, key: str) -> Point:
        """An average is normalized. With no fingerprint, only its residual tells it from another constraint's point."""
        found = Point(constraint, layout.to_matrix(whole(weight)).to(dtype))
        rounding = feasible.tolerance(
            constraint, min(weight.dtype, torch.float32, key=lambda kind: real_dtype(kind).itemsize)
        )
        if is_vouched_for and not (feasible.relative_residual(found) <= rounding).all():
            return Point(constraint, feasible.nearest(found, key, "It is too far from any point to be an average."))
        return Point(constraint, feasible.accept(found, like.dtype, rounding, key, _OTHER))

    def weight(X: Tensor) -> Tensor:
        return layout.to_weight(X).to(like.dtype).contiguous()

    if base is None and chart != DIRECT:
        return  # Only the parameters were saved.
    if base is not None and own_chart != DIRECT:
        X = point(base, base_key).X
        if not torch.equal(X, layout.to_matrix(base).to(dtype)):
            state[base_key] = weight(X)
    elif base is not None:
        centre = point(state.pop(base_key), base_key)
        if not torch.equal(whole(P), base):
            displacement = layout.to_matrix(whole(P)).to(dtype) - centre.X
            X = through_chart(default_chart(constraint) if chart is None else chart, centre, displacement)
            state[P_key] = sharded_like(weight(X), P)
    elif own_chart != DIRECT:
        state[base_key] = weight(point(P, P_key).X)
        state[P_key] = sharded_like(state[base_key].clone(), P)
    elif not is_sharded(P):
        point(P, P_key)
    if saved is not None:
        state.pop(old_key, None)
        state[record_key] = own.to(P.device, copy=True)
        if chart is not None and DIRECT not in (chart, own_chart):
            state[record_key][1] = chart
