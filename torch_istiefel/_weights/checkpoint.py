"""Loading a constrained weight from a checkpoint, in two stages.

- `adapt_state_dict` converts saved entries, of any version and from a direct or a charted layer, before torch loads
  them.
- `validate_loaded` checks the tensors that are in the layer after a load, since some loaders put them there without
  `load_state_dict`.
"""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry import feasible, normalizing
from .._geometry.constraint import Point
from .._linalg.tensors import has_values, working_dtype
from .chart import ChartedWeight, default_chart, through_chart
from .initial import initialise, is_trained
from .lineage import identify_base
from .record import OTHER_CONSTRAINT, saved_chart
from .shards import all_reduce, full_tensor, groups_of, is_sharded, sharded_like
from .stamps import stamp
from .weight import DIRECT, Weight

_SEED_ADVICE = "If FSDP sharded it, build the model with the same seed on every rank."


@torch.no_grad()
def refuse_foreign(state: dict[str, Any], prefix: str, weight: Weight, is_marked: bool) -> None:
    """Raise if the entries under `prefix` come from torch's or geotorch's `orthogonal`, which use the same keys.

    They have no record. Unlike a file of our parameters alone, they are `is_marked` as torch's by the state dict's
    metadata, or have a triangular parameter, or a `base` of another shape.
    """
    P, base = state[f"{prefix}original"], state.get(f"{prefix}0.base")
    if f"{prefix}0.format" in state or f"{prefix}0._extra_state" in state or is_sharded(P) or not has_values(P):
        return
    is_comparable = P.shape == weight.layout.shape and P.is_complex() == weight.manifold._dtype.is_complex
    if is_comparable and (base is None or torch.equal(P, base)) and feasible.is_rounded(weight.point(P), P.dtype).all():
        return
    if is_comparable and base is None and (own := weight.manifold.base) is not None and has_values(own):
        is_marked &= bool((P.to(own) - own).norm() > own.norm())  # Our chart's parameter stays near its base.
    halves = [P.triu(1), P.tril(-1)] if P.ndim > 1 and min(P.shape[-2:]) > 1 else []
    empty_halves = sum(float(half.abs().max()) < 1e-5 for half in halves)  # Empty memory may have two, or no prefix.
    if is_marked or (prefix and empty_halves == 1) or (base is not None and (empty_halves or base.shape != P.shape)):
        raise ValueError(
            f"{prefix}original is the parameter of another parametrization, such as torch's or geotorch's orthogonal. "
            "To convert it, load it into the model that saved it, call torch.nn.utils.parametrize."
            "remove_parametrizations on each such layer, and load that model's state_dict here."
        )


def adapt_state_dict(state: dict[str, Any], prefix: str, weight: Weight, like: Tensor) -> None:
    """Rewrite the entries of `state` under `prefix` to suit this weight, whose parameter is `like`, or raise."""
    P_key, base_key, record_key = (prefix + key for key in ("original", "0.base", "0.format"))
    P, base, saved = state[P_key], state.get(base_key), state.get(record_key, state.get(f"{prefix}0._extra_state"))
    if any(T is not None and (T.shape != weight.layout.shape or not has_values(T)) for T in (P, base)):
        return  # torch reports wrong shapes.
    if P.is_complex() and not like.is_complex():
        raise TypeError(f"{P_key} is complex, but the layer's weight is real.")
    chart = None if saved is None else saved_chart(saved, weight.record, record_key)
    if base is None and chart != DIRECT:
        return  # Only the parameters were saved.
    reader = _Reader(weight, like.dtype, has_fingerprint=chart is not None and record_key in state)
    match "direct" if base is None else "chart", "direct" if weight.chart == DIRECT else "chart":  # Saved, and here.
        case "chart", "chart":
            reader.point(state[base_key], base_key)
        case "chart", "direct":
            state[P_key] = reader.evaluated(chart, P, state.pop(base_key), base_key)
        case "direct", "chart":
            state[base_key] = reader.feasible_copy(P, P_key)
            state[P_key] = sharded_like(state[base_key].clone(), P)
        case "direct", "direct" if not is_sharded(P):
            reader.point(P, P_key)
    if saved is not None:
        state.pop(f"{prefix}0._extra_state", None)
        state[record_key] = weight.record.to(P.device, copy=True)
        if chart is not None and DIRECT not in (chart, weight.chart):
            state[record_key][1] = chart


class _Reader(NamedTuple):
    """A reader of saved tensors, for a weight whose parameter has this `dtype`. A `key` names one in an error."""

    weight: Weight
    dtype: torch.dtype
    has_fingerprint: bool

    def point(self, tensor: Tensor, key: str) -> Point:
        """Return a saved tensor as a point, normalized if it is an average of several, or raise.

        With no fingerprint it must be feasible already, since only its residual can show that it has the same
        constraint.
        """
        constraint = self.weight.manifold.constraint
        rounding = max(feasible.tolerance(constraint, precision) for precision in (tensor.dtype, torch.float32))
        advice, slack = ("No point has its span.", None) if self.has_fingerprint else (OTHER_CONSTRAINT, rounding)
        saved = Point(constraint, self._matrices(tensor))
        return Point(constraint, normalizing.require(saved, tensor.dtype, key, advice, slack))

    def feasible_copy(self, P: Tensor, key: str) -> Tensor:
        """Return the weight of a direct layer that saved P."""
        return full_tensor(P).clone() if self.weight.is_feasible(P) else self._as_weight(self.point(P, key).X)

    def evaluated(self, chart: int | None, P: Tensor, base: Tensor, key: str) -> Tensor:
        """Return the weight of a charted layer that saved P and `base`."""
        centre = self.point(base, key)
        if torch.equal(full_tensor(P), base):
            return P
        chart = default_chart(centre.constraint) if chart is None else chart
        return sharded_like(self._as_weight(through_chart(chart, centre, self._matrices(P) - self._matrices(base))), P)

    def _matrices(self, tensor: Tensor) -> Tensor:
        return self.weight.layout.to_matrix(full_tensor(tensor)).to(working_dtype(self.dtype))

    def _as_weight(self, X: Tensor) -> Tensor:
        return self.weight.layout.to_weight(X).to(self.dtype).contiguous()


class Load(NamedTuple):
    """What is known about a load that has supplied a layer's parameter, until that is validated."""

    base_stamp: Hashable  # The stamp of `base` before the load, which shows whether `base` was loaded too.
    is_state_dict: bool = False  # Whether the values are surely a checkpoint's, and not uninitialised memory.


def stamp_of_base(weight: Weight) -> Hashable:
    """Return the stamp of the chart's `base`, or None if there is none or it has no values."""
    base = weight.manifold.base
    return stamp(base) if base is not None and has_values(base) else None


def mark_empty(weight: Weight, P: Tensor) -> None:
    """Fill the memory of `to_empty` with NaN, which no checkpoint holds. A freed weight may have left values there."""
    for tensor in P, weight.point_tensor(P):
        tensor.fill_(torch.nan)


def validate_loaded(weight: Weight, P: Tensor, load: Load | None) -> bool:
    """Make a new P and the buffers beside it consistent, or raise. Return whether P had to be initialised.

    With no `load`, the tensors may only be lent, as by `functional_call`, and their rounding is not corrected.
    """
    chart = saved_chart(weight.manifold.format, weight.record, "The loaded weight")
    init = _init_needed(weight, P, chart, is_saved=chart is not None or (load is not None and load.is_state_dict))
    if init is not None:
        initialise(weight, P, init)
    elif isinstance(weight, ChartedWeight):
        weight.use_chart(weight.chart if chart is None else chart)
        is_alone = load is not None and load.base_stamp == stamp_of_base(weight)
        if is_alone and feasible.is_rounded(weight.point(P.detach()), P.dtype).all():
            weight.rebase(
                full_tensor(P.detach())
            )  # Only a Riemannian optimizer leaves P feasible, and equal to `base`.
    if chart != weight.chart or load is not None:
        weight.manifold.format.copy_(weight.record)
    if weight.chart == DIRECT and not is_sharded(P):
        normalizing.require(weight.point(P.detach()), P.dtype, "The weight", "")
    if load is not None or init is not None:
        if isinstance(weight, ChartedWeight):
            weight.watch.join(weight.manifold.base)
        correct_rounding(weight, P)
    return init is not None


def _init_needed(weight: Weight, P: Tensor, chart: int | None, is_saved: bool) -> str | None:
    """Return the `init` with which to initialise a loaded P, or None if it serves as it is. Raise if neither can do.

    `chart` is that of the loaded record, and `is_saved` says that the values are surely a checkpoint's.
    """
    if not is_saved and not _looks_like_weight(weight, P):  # Uninitialised memory.
        _warn_of_discarding(weight, P)
        return "auto"
    if weight.chart == DIRECT:
        if chart not in (None, DIRECT) and not weight.is_feasible(P):
            raise ValueError("A direct layer got a chart's parameter without its base. Load it with load_state_dict.")
        return None
    if chart == DIRECT:
        return "keep"
    if weight.manifold.base.isfinite().all():
        return None
    if not feasible.is_rounded(weight.point(P.detach()), P.dtype).all():
        raise ValueError("A chart's parameter was loaded without its base, into a layer that has none of its own.")
    return "keep"


def _warn_of_discarding(weight: Weight, P: Tensor) -> None:
    """Warn that P is about to be sampled afresh, if its columns are of the size of a real weight's.

    Other values that came with no record are mostly uninitialised memory, and need no warning.
    """
    point = weight.point(P.detach())
    sizes = feasible.column_sizes(point)
    if ((sizes > 0.5) & (sizes < 1e3)).all() and not is_trained(point, P.dtype).all():
        warnings.warn(
            "A constrained weight got values that are far from its manifold, with no `format` entry beside them, and "
            "is sampled afresh. If they were trained, load them with load_state_dict.",
            stacklevel=2,
        )


def _looks_like_weight(weight: Weight, P: Tensor) -> bool:
    """Return whether the layer's tensors could be a weight or an average of weights, unlike uninitialised memory."""
    point = weight.point(weight.point_tensor(P).detach())
    is_near = feasible.defect(point).abs().amax((-2, -1)) < 1
    is_near |= feasible.relative_residual(point) <= feasible.NEARLY_FEASIBLE
    return bool(
        is_near.all() and normalizing.restore(point).isfinite().all() and full_tensor(P.detach()).isfinite().all()
    )


def check_ranks(weight: Weight, P: Tensor, gathered: Tensor) -> None:
    """Raise if the ranks of FSDP were given different weights. `gathered` is the whole of the sharded P.

    FSDP assembles P from every rank's rows, but leaves each rank its own `base`. So a direct weight is tested for
    whether it can be normalized, and a charted one by comparing the bases.
    """
    if weight.chart == DIRECT:
        normalizing.require(weight.point(gathered.detach()), gathered.dtype, "The weight", _SEED_ADVICE)
    for group in groups_of(P) if weight.chart != DIRECT else ():
        sums = identify_base(weight.manifold.base)
        highest, lowest = all_reduce(torch.stack([sums, -sums]), group, dist.ReduceOp.MAX)
        if (highest + lowest).max() > 1e-3:
            raise ValueError(f"The ranks disagree about a constrained weight. {_SEED_ADVICE}")


def correct_rounding(weight: Weight, P: Tensor) -> None:
    """Make a weight that was rounded to a coarser dtype feasible in its present one, after a load or a move."""
    if is_sharded(P):
        return
    weight.refresh(P)
    point_tensor = weight.point_tensor(P)
    if (
        not weight.is_cached_feasible(point_tensor)
        and feasible.is_rounded(weight.point(point_tensor), point_tensor.dtype).all()
    ):
        corrected = weight.normalized(point_tensor)
        P.copy_(corrected + (P - point_tensor))
        point_tensor.copy_(corrected)
        weight.refresh(P)
