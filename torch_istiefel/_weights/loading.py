"""Giving a layer's weight its values: at registration, by assignment, or after a tool has put tensors in place."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry import feasible
from .._geometry.constraint import Point
from .._linalg.inputs import as_tensor
from .._linalg.products import gram, spread
from .._linalg.tensors import has_values, working_dtype
from . import checkpoint
from .chart import ChartedWeight
from .copies import checksums
from .shards import all_reduce, groups_of, is_sharded, sharded_like, whole
from .stamps import stamp
from .weight import DIRECT, Weight

_SEEDS = "If FSDP sharded it, build the model with the same seed on every rank."


class Load(NamedTuple):
    """What is known about a loader that has supplied a layer's parameter."""

    base_stamp: Hashable  # That of `base` before the loader came.
    is_state_dict: bool = False  # Then the values are a checkpoint's, and not uninitialised memory.


def initial(weight: Weight, given: Tensor, init: str) -> Tensor:
    """Return a feasible weight in place of the given one; see `IndefiniteStiefel` for `init`."""
    if not has_values(given):
        return given.clone()
    point = weight.point(given)
    kept = _is_nearly_feasible(point, given.dtype) & (init != "sample")
    X = point.X
    if kept.any():
        is_exact = feasible.is_feasible(point, stored=given.dtype)
        if (kept & ~is_exact).any():
            X = torch.where(spread(is_exact, X), X, feasible.restore(point, given.dtype))
            kept &= X.isfinite().all(-1).all(-1)
    if not kept.all():
        if init == "keep":
            others = feasible.normalize(point.constraint, point.X)
        else:
            others = weight.manifold.sample(*X.shape[:-2], dtype=given.dtype, device=given.device)
        X = torch.where(spread(kept, X), X, others)
        is_left_alone = kept & (2 * kept.sum() > kept.numel())
        X = torch.where(spread(is_left_alone, X), X, _on_one_sheet(weight, X))
    return _as_weight(weight, X, given)


def _on_one_sheet(weight: Weight, X: Tensor) -> Tensor:
    """A row of a table on a hyperboloid, and its negative on the other sheet, have one span. The majority decides."""
    constraint, spectrum = weight.manifold.constraint, weight.manifold.constraint.spectrum
    is_table_of_points = weight.has_rows and constraint.k == 1 and not X.is_complex()
    if not is_table_of_points or spectrum is None or (spectrum.values * constraint.signs > 0).sum() > 1:
        return X
    sides = constraint.J(gram(X[0], constraint.A(X))).sign()
    return X * sides * (sides.sum() + 0.5).sign()


def _is_nearly_feasible(point: Point, stored: torch.dtype) -> Tensor:
    """Return that for each matrix. The diagonal of XᵀAX tells most weights from such a one, without a product."""
    J = point.constraint.J(point.constraint.identity.like(point.X))
    errors = (point.X.conj() * point.AX).sum(-2) - J.diagonal()
    is_near = (errors.abs() <= 2 * feasible.NEARLY_FEASIBLE * feasible.column_sizes(point).squeeze(-1) ** 2).all(-1)
    return is_near & feasible.is_within(point, stored, feasible.NEARLY_FEASIBLE) if is_near.any() else is_near


def assigned(weight: Weight, value: Any, like: Tensor) -> Tensor:
    """A new value in the weight's shape or in that of `sample()`, as a feasible weight."""
    layout, value = weight.layout, whole(as_tensor(value, "The new weight")[0])
    if value.is_complex() and not like.is_complex():
        raise TypeError("The new weight is complex, but the layer is real.")
    if value.shape == layout.shape:
        value = layout.to_matrix(value)
    elif value.shape != layout.matrix_shape:
        shapes = " or ".join(map(str, dict.fromkeys([layout.shape, layout.matrix_shape])))
        raise ValueError(f"The new weight has shape {tuple(value.shape)}, not {shapes}.")
    X = value.to(working_dtype(like.dtype)).to(like.device)
    if has_values(X):
        constraint, advice = weight.manifold.constraint, "Assign manifold.sample() or manifold.normalize(value)."
        X = feasible.accept(Point(constraint, X), like.dtype, feasible.NEARLY_FEASIBLE, "The new weight", advice)
        if not feasible.is_feasible(Point(constraint, X), feasible.MARGIN, like.dtype).all():
            X = feasible.restore(Point(constraint, X), like.dtype)
    return _as_weight(weight, X, like)


def _as_weight(weight: Weight, X: Tensor, like: Tensor) -> Tensor:
    return weight.layout.to_weight(X).to(like.dtype, memory_format=torch.contiguous_format, copy=True)


def initialise(weight: Weight, P: Tensor, init: str) -> None:
    P.copy_(sharded_like(initial(weight, whole(P.detach()), init), P))
    weight.rebase(whole(P.detach()))
    assert weight.record is not None
    weight.manifold.format.copy_(weight.record)


def stamp_of_base(weight: Weight) -> Hashable:
    base = weight.manifold.base
    return stamp(base) if base is not None and has_values(base) else None


def mark_empty(weight: Weight, P: Tensor) -> None:
    """Fill the memory of `to_empty` with NaN, which no checkpoint holds. A freed weight may have left values there."""
    for tensor in P, weight.anchor(P):
        tensor.fill_(torch.nan)


def read(weight: Weight, P: Tensor, load: Load | None) -> bool:
    """Make sense of a new P and the buffers beside it, or raise. Returns whether P had to be given other values.

    With no `load`, the tensors may only be lent, as by `functional_call`, and their rounding is not corrected.
    """
    assert weight.record is not None
    chart = checkpoint.saved_chart(weight.manifold.format, weight.record, "The loaded weight")
    is_direct, init = weight.chart == DIRECT, None
    is_saved = chart is not None or (load is not None and load.is_state_dict)
    if chart is not None and (chart == DIRECT) != is_direct:
        if is_direct and not weight.is_feasible(P):
            raise ValueError("A direct layer got a chart's parameter without its base. Load it with load_state_dict.")
        init = None if is_direct else "keep"
    elif not is_saved and not _is_usable(weight, P):
        init = "auto"
        _warn_of_discarding(weight, P)
    elif not (is_direct or weight.manifold.base.isfinite().all()):
        if not feasible.is_rounded(weight.point(P.detach()), P.dtype).all():
            raise ValueError("A chart's parameter was loaded without its base, into a layer that has none of its own.")
        init = "keep"
    elif chart is not None:
        weight.chart = chart
    if init is not None:
        initialise(weight, P, init)
    elif load is not None and not is_direct and load.base_stamp == stamp_of_base(weight):
        _follow_trained_parameter(weight, P)
    weight.record[1] = weight.chart
    if chart != weight.chart or load is not None:
        weight.manifold.format.copy_(weight.record)
    if is_direct and not is_sharded(P):
        feasible.require(weight.point(P.detach()), P.dtype, "The weight", "")
    if load is not None or init is not None:
        if isinstance(weight, ChartedWeight):
            weight.join_lineage()
        settle(weight, P)
    return init is not None


def _warn_of_discarding(weight: Weight, P: Tensor) -> None:
    """Values that came with no record are mostly uninitialised memory. These are of the size of a weight."""
    point = weight.point(P.detach())
    sizes = feasible.column_sizes(point)
    if ((sizes > 0.5) & (sizes < 1e3)).all() and not _is_nearly_feasible(point, P.dtype).all():
        warnings.warn(
            "A constrained weight got values that are far from its manifold, with no `format` entry beside them, and "
            "is sampled afresh. If they were trained, load them with load_state_dict.",
            stacklevel=2,
        )


def _is_usable(weight: Weight, P: Tensor) -> bool:
    """Whether it could be a weight or an average of weights, unlike uninitialised memory."""
    point = weight.point(weight.anchor(P).detach())
    is_near = feasible.defect(point).abs().amax((-2, -1)) < 1
    is_near |= feasible.relative_residual(point) <= feasible.NEARLY_FEASIBLE
    return bool(is_near.all() and feasible.restore(point).isfinite().all() and whole(P.detach()).isfinite().all())


def _follow_trained_parameter(weight: Weight, P: Tensor) -> None:
    """P came without its base. A Riemannian optimizer leaves the two equal, and only then is P feasible."""
    point = weight.point(P.detach())
    if feasible.is_rounded(point, P.dtype).all():
        weight.rebase(whole(P.detach()))


def check_ranks(weight: Weight, P: Tensor, gathered: Tensor) -> None:
    """FSDP assembles P from every rank's rows, but leaves each rank its own `base`."""
    if weight.chart == DIRECT:
        feasible.require(weight.point(gathered.detach()), gathered.dtype, "The weight", _SEEDS)
    for group in groups_of(P) if weight.chart != DIRECT else ():
        sums = checksums(weight.manifold.base)
        highest, lowest = all_reduce(torch.stack([sums, -sums]), group, dist.ReduceOp.MAX)
        if (highest + lowest).max() > 1e-3:
            raise ValueError(f"The ranks disagree about a constrained weight. {_SEEDS}")


def settle(weight: Weight, P: Tensor) -> None:
    """After a load or a move, clear the weight of the rounding of a coarser dtype."""
    if is_sharded(P):
        return
    weight.refresh(P)
    anchor = weight.anchor(P)
    if not weight.is_cached_feasible(anchor) and feasible.is_rounded(weight.point(anchor), anchor.dtype).all():
        corrected = weight.normalized(anchor)
        P.copy_(corrected + (P - anchor))
        anchor.copy_(corrected)
        weight.refresh(P)


def replicate(weight: Weight, process_group: Any) -> None:
    """DDP copies rank 0's buffers only on request, but P means nothing without its base."""
    if isinstance(weight, ChartedWeight) and has_values(weight.manifold.base):
        base = weight.manifold.base.contiguous()
        dist.broadcast(base, dist.get_global_rank(process_group, 0), process_group)
        weight.rebase(base)
        weight.examine(weight.manifold.base, weight.manifold.base)
        weight.is_replicated = True
