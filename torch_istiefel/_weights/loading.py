"""Giving a layer's weight its values: at registration, by assignment, or after a tool has put tensors in place."""

from collections.abc import Hashable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry import feasible, normalizing, restoring
from .._geometry.point import Point
from .._linalg.inputs import as_tensor
from .._linalg.modes import has_values
from .._linalg.products import gram
from .._linalg.scalars import working_dtype
from . import checkpoint
from .chart import ChartedWeight
from .copies import checksums
from .shards import all_reduce, groups_of, is_sharded, sharded_like, whole
from .stamps import is_borrowed, stamp
from .weight import DIRECT, Weight

_SEEDS = "If FSDP sharded it, build the model with the same seed on every rank."


def initial(weight: Weight, given: Tensor, init: str) -> Tensor:
    """A feasible weight in place of the given one; see `IndefiniteStiefel` for `init`."""
    if not has_values(given):
        return given.clone()
    point, X = weight.point(given), None
    if init == "keep" or (init == "auto" and _has_feasible_columns(point)):
        try:
            X = restoring.accept(point, given.dtype, feasible.NEARLY_FEASIBLE, "The weight", "")
        except normalizing.InManifoldError:
            X = _on_one_sheet(weight, normalizing.normalize(point.constraint, point.X)) if init == "keep" else None
    if X is None:
        X = weight.manifold.sample(*point.X.shape[:-2], dtype=given.dtype, device=given.device)
    return _as_weight(weight, X, given)


def _on_one_sheet(weight: Weight, X: Tensor) -> Tensor:
    """A row of a table on a hyperboloid, and its negative on the other sheet, have one span. The majority decides."""
    constraint, spectrum = weight.manifold.constraint, weight.manifold.constraint.spectrum
    if not weight.has_rows or X.is_complex() or spectrum is None or (spectrum.values * constraint.signs > 0).sum() > 1:
        return X
    sides = constraint.J(gram(X[0], constraint.A(X))).sign()
    return X * sides * (sides.sum() + 0.5).sign()


def _has_feasible_columns(point: Point) -> bool:
    """The diagonal of XᵀAX tells most weights from a nearly feasible one, without a product."""
    J = point.constraint.J(point.constraint.identity.like(point.X))
    errors = (point.X.conj() * point.AX).sum(-2) - J.diagonal()
    return bool((errors.abs() <= 2 * feasible.NEARLY_FEASIBLE * feasible.column_sizes(point).squeeze(-1) ** 2).all())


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
        X = restoring.accept(Point(constraint, X), like.dtype, feasible.NEARLY_FEASIBLE, "The new weight", advice)
        if not feasible.is_feasible(Point(constraint, X), feasible.MARGIN, like.dtype).all():
            X = restoring.restore(Point(constraint, X), like.dtype)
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


def read(weight: Weight, P: Tensor, is_blank: bool, is_own: bool, base_stamp: Hashable) -> bool:
    """Make sense of a new P and the buffers beside it, or raise. Returns whether P had to be given other values.

    `is_blank` says that the layer was built without values, and `base_stamp` is that of `base` before the load.
    """
    assert weight.record is not None
    chart = checkpoint.saved_chart(weight.manifold.format, weight.record, "The loaded weight")
    is_direct, init = weight.chart == DIRECT, None
    if chart is not None and (chart == DIRECT) != is_direct:
        if is_direct and not weight.is_feasible(P):
            raise ValueError("A direct layer got a chart's parameter without its base. Load it with load_state_dict.")
        init = None if is_direct else "keep"
    elif (chart is None or is_blank) and not _is_usable(weight, P):
        init = "auto"  # No checkpoint has supplied values.
    elif chart is not None:
        weight.chart = chart
    if init is not None:
        initialise(weight, P, init)
    elif base_stamp is not None and base_stamp == stamp_of_base(weight) and not is_direct:
        _follow_trained_parameter(weight, P)
    weight.record[1] = weight.chart
    weight.manifold.format.copy_(weight.record)
    if is_direct and not is_sharded(P):
        restoring.require(weight.point(P.detach()), P.dtype, "The weight", "")
    if is_own and isinstance(weight, ChartedWeight):
        weight.join_lineage()
    if is_own:
        for tensor in P, weight.anchor(P):
            if is_borrowed(tensor):  # Such memory could not be stamped.
                tensor.data = tensor.data.clone()
        settle(weight, P)
    return init is not None


def _is_usable(weight: Weight, P: Tensor) -> bool:
    """Whether it could be a weight or an average of weights, unlike uninitialised memory."""
    point = weight.point(weight.anchor(P).detach())
    is_near = feasible.defect(point).abs().amax((-2, -1)) < 1
    is_near |= feasible.relative_residual(point) <= feasible.NEARLY_FEASIBLE
    return bool(is_near.all() and restoring.restore(point).isfinite().all() and whole(P.detach()).isfinite().all())


def _follow_trained_parameter(weight: Weight, P: Tensor) -> None:
    """P came without its base. A Riemannian optimizer leaves the two equal, and only then is P feasible."""
    point = weight.point(P.detach())
    if feasible.is_rounded(point, P.dtype).all():
        weight.rebase(whole(P.detach()))


def check_ranks(weight: Weight, P: Tensor, gathered: Tensor) -> None:
    """FSDP assembles P from every rank's rows, but leaves each rank its own `base`."""
    if weight.chart == DIRECT:
        restoring.require(weight.point(gathered.detach()), gathered.dtype, "The weight", _SEEDS)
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
    if not weight.is_current(P, None) and feasible.is_rounded(weight.point(anchor), anchor.dtype).all():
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
