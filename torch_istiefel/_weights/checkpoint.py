"""Give a constrained weight its values: at registration, by assignment, and from a checkpoint.

A layer saves its parameter P, a chart's `base`, and the buffer `format`. That holds the *record*: the format version,
the chart's index or `DIRECT`, and a *fingerprint* of six numbers that identify A, J and the blocks. A record has only
whole numbers below 16, as floats. They survive a cast to half precision, an average of checkpoints, and every loader
that knows buffers.

The module has three parts:

- `encode_record` and `decode_record` write and read the record.
- `adapt_state_dict` converts saved entries, of any version and from a direct or a charted layer, before torch loads
  them.
- `initial_weight` and `assigned_weight` make a given tensor feasible. `validate_loaded` checks the tensors that are in
  the layer after a load, since some loaders put them there without `load_state_dict`.
"""

import math
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry import feasible
from .._geometry.constraint import Constraint, Point
from .._linalg.inputs import as_tensor
from .._linalg.matrices import Matrix
from .._linalg.products import gram, norm, unsqueeze_like
from .._linalg.tensors import as_real, call_with_plain_tensors, double_dtype, has_values, working_dtype
from .chart import ChartedWeight, default_chart, identify_base, through_chart
from .shards import all_reduce, full_tensor, groups_of, is_sharded, sharded_like
from .stamps import stamp
from .weight import DIRECT, Weight

VERSION = 3
_RADIX, _DIGITS = 16, 8  # Each number of the fingerprint is stored as this many digits.
_RESOLUTION, _RANGE = 2**-20, 2**11  # They are a fixed-point number with this spacing, between −_RANGE and _RANGE.
_TOLERANCE = 1e-4  # Fingerprints may differ by this much, since A may have passed through float32.
_NEAR = 0.2  # See `_is_trained`. Noise of a tenth of a point's size stays within this.

_OTHER_CONSTRAINT = "The checkpoint was made with another A or J, or with other blocks."
_SEED_ADVICE = "If FSDP sharded it, build the model with the same seed on every rank."


# The record.


class _Guarded(Tensor):
    """This tensor subclass holds a record, and makes `empty_like` of it return zeros.

    `to_empty` and transformers fill a model with `empty_like`. Such memory often holds a freed record of another layer,
    which would pass for a checkpoint's.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return call_with_plain_tensors(torch.zeros_like if func is torch.empty_like else func, args, kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return guarded(self.clone())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


def guarded(record: Tensor) -> Tensor:
    """Return a plain tensor as a `_Guarded` one, and any subclass as it is."""
    return record.as_subclass(_Guarded) if type(record) is Tensor else record


def as_buffer(record: Tensor) -> Tensor:
    """Return the record as the buffer `format` holds it: guarded on the meta device, and as it is elsewhere."""
    return guarded(record) if record.is_meta else record


def encode_record(constraint: Constraint, chart: int, blocks: tuple[int, int]) -> Tensor:
    """Return the record [version, chart, digits of the fingerprint], as a float32 tensor on the CPU."""
    fixed = [round((number + _RANGE) / _RESOLUTION) for number in _fingerprint(constraint, blocks)]
    digits = [number // _RADIX**place % _RADIX for number in fixed for place in range(_DIGITS)]
    return torch.tensor([VERSION, chart, *digits], dtype=torch.float32, device="cpu")


def decode_record(record: Tensor) -> list[int] | None:
    """Return a record's entries as integers, or None if the tensor is no record but, say, uninitialised memory."""
    values = record.real.tolist()
    if not all(math.isfinite(value) and abs(value - round(value)) < 0.25 and -1 < value < 256 for value in values):
        return None
    return [round(value) for value in values] if values and values[0] > 0.5 else None


def chart_of(numbers: list[int], name: str) -> int:
    """Return the chart that a decoded record names, or raise if it comes from a later release.

    It also reads format 1's `_extra_state`, which held the first two entries alone.
    """
    if numbers[0] > VERSION or numbers[1] > DIRECT:
        raise ValueError(f"{name} has format version {numbers[0]}; this release reads versions up to {VERSION}.")
    return numbers[1]


def has_same_fingerprint(numbers: list[int], others: list[int]) -> bool:
    """Return whether the fingerprints of two decoded records agree within `_TOLERANCE`."""
    gaps = [first - second for first, second in zip(numbers[2:], others[2:], strict=True)]
    return all(
        abs(sum(gaps[start + place] * _RADIX**place for place in range(_DIGITS))) * _RESOLUTION <= _TOLERANCE
        for start in range(0, len(gaps), _DIGITS)
    )


def _fingerprint(constraint: Constraint, blocks: tuple[int, int]) -> list[float]:
    """Return three numbers for A and three for J, with the logarithms of the numbers of blocks added to J's.

    A weight of one block adds nothing, so its fingerprint is that of format 2, which had no blocks.
    """
    cuts = [*map(math.log, blocks), 0.0]
    return [*_probe(constraint.A), *[number + cut for number, cut in zip(_probe(constraint.J), cuts, strict=True)]]


def _probe(matrix: Matrix) -> list[float]:
    """Return three numbers that identify a matrix A: log ‖Au‖, and vᵀAu/‖Au‖ for two vectors v.

    The vectors are chirps, which look like noise but are alike on every machine.
    """

    def chirp(length: int, rate: float) -> Tensor:
        index = torch.arange(1, length + 1, dtype=torch.float64, device="cpu")
        return (index * (index * rate).frac() * math.pi).cos()

    dtype = matrix.dtype if matrix.device.type == "mps" else double_dtype(matrix.dtype)
    image = matrix(chirp(matrix.n, 2**0.5)[:, None].to(dtype).to(matrix.device)).cpu().to(torch.complex128)
    image = as_real(image.flatten()).flatten()
    size = image.norm()
    numbers = torch.stack([size.log(), *(chirp(len(image), rate) @ image / size for rate in (3**0.5, 5**0.5))])
    return numbers.nan_to_num(0, 0, 0).clamp(1 - _RANGE, _RANGE - 1).tolist()


# Converting a state dict.


def saved_chart(saved: Tensor, layer_record: Tensor, name: str) -> int | None:
    """Return the chart that a saved record names, or None if it is no record. Raise if it is another constraint's."""
    numbers, expected = decode_record(saved), decode_record(layer_record)
    if numbers is None or expected is None:
        return None
    chart = chart_of(numbers, name)
    if len(numbers) == len(expected) and not has_same_fingerprint(numbers, expected):
        raise feasible.InManifoldError(f"{name} does not match this layer's constraint. {_OTHER_CONSTRAINT}")
    return chart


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
    """Rewrite the entries of `state` under `prefix` to suit this weight, whose parameter is `like`, or raise.

    A chart's checkpoint has a `base`, and a direct layer's has none. For a direct layer, a saved chart is evaluated.
    For a charted layer, a saved direct weight becomes both P and `base`. Where the two are of one kind, the saved point
    is only checked.
    """
    P_key, base_key, record_key, old_key = (
        prefix + key for key in ("original", "0.base", "0.format", "0._extra_state")
    )
    constraint, layout, layer_record = weight.manifold.constraint, weight.layout, weight.record
    P, base, saved = state[P_key], state.get(base_key), state.get(record_key, state.get(old_key))
    if any(tensor is not None and (tensor.shape != layout.shape or not has_values(tensor)) for tensor in (P, base)):
        return  # torch reports wrong shapes.
    if P.is_complex() and not like.is_complex():
        raise TypeError(f"{P_key} is complex, but the layer's weight is real.")
    assert layer_record is not None
    chart = None if saved is None else saved_chart(saved, layer_record, record_key)
    has_fingerprint, dtype = chart is not None and record_key in state, working_dtype(like.dtype)

    def matrices(tensor: Tensor) -> Tensor:
        return layout.to_matrix(full_tensor(tensor)).to(dtype)

    def point(tensor: Tensor, key: str) -> Point:
        """Return a saved tensor as a point, normalized if it is an average of several, or raise.

        With no fingerprint it must be feasible already, since only its residual can show that it has the same
        constraint.
        """
        candidate = Point(constraint, matrices(tensor))
        if not has_fingerprint:
            rounding = max(feasible.tolerance(constraint, precision) for precision in (tensor.dtype, torch.float32))
            feasible.require_near(candidate, tensor.dtype, rounding, key, _OTHER_CONSTRAINT)
        return Point(constraint, feasible.restore_or_raise(candidate, tensor.dtype, key, "No point has its span."))

    def stored(X: Tensor) -> Tensor:
        return layout.to_weight(X).to(like.dtype).contiguous()

    if base is not None and weight.chart != DIRECT:
        point(base, base_key)
    elif base is not None:
        centre = point(state.pop(base_key), base_key)
        if not torch.equal(full_tensor(P), base):
            chart = default_chart(constraint) if chart is None else chart
            state[P_key] = sharded_like(stored(through_chart(chart, centre, matrices(P) - matrices(base))), P)
    elif chart != DIRECT:
        return  # Only the parameters were saved.
    elif weight.chart != DIRECT:
        state[base_key] = full_tensor(P).clone() if weight.is_feasible(P) else stored(point(P, P_key).X)
        state[P_key] = sharded_like(state[base_key].clone(), P)
    elif not is_sharded(P):
        point(P, P_key)
    if saved is not None:
        state.pop(old_key, None)
        state[record_key] = layer_record.to(P.device, copy=True)
        if chart is not None and DIRECT not in (chart, weight.chart):
            state[record_key][1] = chart


# Giving a layer's weight its values.


class Load(NamedTuple):
    """A `Load` holds what is known about a load that has supplied a layer's parameter, until that is validated."""

    base_stamp: Hashable  # The stamp of `base` before the load, which shows whether `base` was loaded too.
    is_state_dict: bool = False  # Whether the values are surely a checkpoint's, and not uninitialised memory.


def initial_weight(weight: Weight, given: Tensor, init: str) -> Tensor:
    """Return a feasible weight in place of the given one; see `IndefiniteStiefel` for `init`."""
    if not has_values(given):
        return given.clone()
    point = weight.point(given)
    kept, X = _is_trained(point, given.dtype) & (init != "sample"), point.X
    if kept.any():
        is_exact = feasible.is_feasible(point, stored=given.dtype)
        if (kept & ~is_exact).any():
            X = torch.where(unsqueeze_like(is_exact, X), X, feasible.project(point))
            kept &= X.isfinite().all(-1).all(-1)
    if not kept.all():
        if init == "keep":
            others = feasible.normalize(point.constraint, point.X)
        else:
            others = weight.manifold.sample(*X.shape[:-2], dtype=given.dtype, device=given.device)
        X = torch.where(unsqueeze_like(kept, X), X, others)
        is_left_alone = kept & (2 * kept.sum() > kept.numel())
        X = torch.where(unsqueeze_like(is_left_alone, X), X, _on_one_sheet(weight, X))
    return _as_weight(weight, X, given)


def _on_one_sheet(weight: Weight, X: Tensor) -> Tensor:
    """Flip rows of a table of points on a hyperboloid, so that all lie on the sheet where most of them are.

    A row and its negative, on the other sheet, have the same span. Any other X is returned as it is.
    """
    constraint, spectrum = weight.manifold.constraint, weight.manifold.constraint.spectrum
    is_table_of_points = weight.steps_by_rows and constraint.k == 1 and not X.is_complex()
    if not is_table_of_points or spectrum is None or (spectrum.values * constraint.signs > 0).sum() > 1:
        return X
    sides = constraint.J(gram(X[0], constraint.A(X))).sign()
    return X * sides * (sides.sum() + 0.5).sign()


def _is_trained(point: Point, stored: torch.dtype) -> Tensor:
    """Return for each matrix whether it is the rounding of a point, or too near to one for chance to explain.

    It is near if each column of its defect is small, or if its relative residual is small beside the 1/√n of random
    columns. One block of many may pass that by chance, so most must. The diagonal of XᵀAX is tested first, since that
    rules out most fresh weights without a matrix product.
    """
    constraint, sizes = point.constraint, feasible.column_sizes(point)
    errors = (point.X.conj() * point.AX).sum(-2) - constraint.J(constraint.identity.like(point.X)).diagonal()
    if not (is_possible := (errors.abs() <= _NEAR * sizes[..., 0].square().clamp(min=1)).all(-1)).any():
        return is_possible
    E = feasible.residual(point)
    is_near = torch.linalg.vector_norm(E, dim=-2).amax(-1) <= _NEAR
    if E.numel() >= 16:  # Fewer entries may all be small by chance.
        is_near |= norm(E / sizes / sizes.mT) * (constraint.n**0.5 / constraint.k) <= _NEAR
    is_kept = feasible.is_within(point, stored, feasible.NEARLY_FEASIBLE)
    is_near |= feasible.is_rounded(point, stored)
    return is_kept | is_near & (2 * is_near.sum() > is_near.numel())


def assigned_weight(weight: Weight, value: Any, like: Tensor) -> Tensor:
    """Return an assigned value as a feasible weight with the dtype and device of `like`, or raise if it is far off.

    The value may have the weight's shape, or that of the matrices which `sample()` returns.
    """
    layout, value = weight.layout, full_tensor(as_tensor(value, "The new weight")[0])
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
        if not feasible.is_rounded(point := Point(constraint, X), like.dtype).all():
            X = feasible.require_near(point, like.dtype, feasible.NEARLY_FEASIBLE, "The new weight", advice)
        if not feasible.is_feasible(Point(constraint, X), feasible.MARGIN, like.dtype).all():
            X = feasible.restore(Point(constraint, X), like.dtype)
    return _as_weight(weight, X, like)


def _as_weight(weight: Weight, X: Tensor, like: Tensor) -> Tensor:
    """Return the matrices X as a new contiguous tensor in the weight's shape, with the dtype of `like`."""
    return weight.layout.to_weight(X).to(like.dtype, memory_format=torch.contiguous_format, copy=True)


def initialise(weight: Weight, P: Tensor, init: str) -> None:
    """Overwrite P with its `initial_weight`, and reset the buffers `base` and `format` to match."""
    P.copy_(sharded_like(initial_weight(weight, full_tensor(P.detach()), init), P))
    weight.rebase(full_tensor(P.detach()))
    assert weight.record is not None
    weight.manifold.format.copy_(weight.record)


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

    A loader may have left uninitialised memory, the tensors of a direct layer in a charted one or the reverse, or a
    chart's P without its `base`. With no `load`, the tensors may only be lent, as by `functional_call`, and their
    rounding is not corrected.
    """
    assert weight.record is not None
    chart = saved_chart(weight.manifold.format, weight.record, "The loaded weight")
    is_direct, init = weight.chart == DIRECT, None
    is_saved = chart is not None or (load is not None and load.is_state_dict)
    if chart is not None and (chart == DIRECT) != is_direct:
        if is_direct and not weight.is_feasible(P):
            raise ValueError("A direct layer got a chart's parameter without its base. Load it with load_state_dict.")
        init = None if is_direct else "keep"
    elif not is_saved and not _looks_like_weight(weight, P):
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
        feasible.restore_or_raise(weight.point(P.detach()), P.dtype, "The weight", "")
    if load is not None or init is not None:
        if isinstance(weight, ChartedWeight):
            weight.join_lineage()
        correct_rounding(weight, P)
    return init is not None


def _warn_of_discarding(weight: Weight, P: Tensor) -> None:
    """Warn that P is about to be sampled afresh, if its columns are of the size of a real weight's.

    Other values that came with no record are mostly uninitialised memory, and need no warning.
    """
    point = weight.point(P.detach())
    sizes = feasible.column_sizes(point)
    if ((sizes > 0.5) & (sizes < 1e3)).all() and not _is_trained(point, P.dtype).all():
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
    return bool(is_near.all() and feasible.restore(point).isfinite().all() and full_tensor(P.detach()).isfinite().all())


def _follow_trained_parameter(weight: Weight, P: Tensor) -> None:
    """Move `base` to a P that was loaded without it, if P is feasible.

    A Riemannian optimizer leaves the two equal, and only then is P feasible.
    """
    point = weight.point(P.detach())
    if feasible.is_rounded(point, P.dtype).all():
        weight.rebase(full_tensor(P.detach()))


def check_ranks(weight: Weight, P: Tensor, gathered: Tensor) -> None:
    """Raise if the ranks of FSDP were given different weights. `gathered` is the whole of the sharded P.

    FSDP assembles P from every rank's rows, but leaves each rank its own `base`. So a direct weight is tested for
    whether it can be normalized, and a charted one by comparing the bases.
    """
    if weight.chart == DIRECT:
        feasible.restore_or_raise(weight.point(gathered.detach()), gathered.dtype, "The weight", _SEED_ADVICE)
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


def replicate(weight: Weight, process_group: Any) -> None:
    """Give every rank the chart's `base` of rank 0, when DDP wraps the model.

    DDP copies rank 0's buffers only on request, but P means nothing without its base.
    """
    if isinstance(weight, ChartedWeight) and has_values(weight.manifold.base):
        base = weight.manifold.base.contiguous()
        dist.broadcast(base, dist.get_global_rank(process_group, 0), process_group)
        weight.rebase(base)
        weight.examine(weight.manifold.base, weight.manifold.base)
        weight.is_replicated = True
