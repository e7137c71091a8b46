"""The feasible values that a weight gets at registration and by assignment."""

from typing import Any

import torch
from torch import Tensor

from .._geometry import feasible, normalizing
from .._geometry.constraint import Point
from .._linalg.inputs import as_tensor
from .._linalg.products import gram, norm, unsqueeze_like
from .._linalg.tensors import has_values, working_dtype
from .shards import full_tensor, sharded_like
from .weight import Weight

_NEAR = 0.2  # See `_is_trained`. Noise of a tenth of a point's size stays within this.


def initial_weight(weight: Weight, given: Tensor, init: str) -> Tensor:
    """Return a feasible weight in place of the given one; see `IndefiniteStiefel` for `init`."""
    if not has_values(given):
        return given.clone()
    point = weight.point(given)
    kept, X = is_trained(point, given.dtype) & (init != "sample"), point.X
    if kept.any():
        is_exact = feasible.is_feasible(point, stored=given.dtype)
        if (kept & ~is_exact).any():
            X = torch.where(unsqueeze_like(is_exact, X), X, normalizing.nearest(point))
            kept &= X.isfinite().all(-1).all(-1)
    if not kept.all():
        if init == "keep":
            others = normalizing.normalize(point.constraint, point.X)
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


def is_trained(point: Point, stored: torch.dtype) -> Tensor:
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
    is_kept = feasible.is_near(point, stored, feasible.NEARLY_FEASIBLE)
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
        is_rounded = feasible.is_rounded(point := Point(constraint, X), like.dtype).all()
        if not feasible.is_feasible(point, feasible.MARGIN, like.dtype).all():
            slack = None if is_rounded else feasible.NEARLY_FEASIBLE
            X = normalizing.require(point, like.dtype, "The new weight", advice, slack)
    return _as_weight(weight, X, like)


def _as_weight(weight: Weight, X: Tensor, like: Tensor) -> Tensor:
    """Return the matrices X as a new contiguous tensor in the weight's shape, with the dtype of `like`."""
    return weight.layout.to_weight(X).to(like.dtype, memory_format=torch.contiguous_format, copy=True)


def initialise(weight: Weight, P: Tensor, init: str) -> None:
    """Overwrite P with its `initial_weight`, and reset the buffers `base` and `format` to match."""
    P.copy_(sharded_like(initial_weight(weight, full_tensor(P.detach()), init), P))
    weight.rebase(full_tensor(P.detach()))
    weight.manifold.format.copy_(weight.record)
