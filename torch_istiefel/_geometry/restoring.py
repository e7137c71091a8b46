"""Restoring a matrix that should be a point: it is kept, corrected for its rounding, or normalized."""

import torch
from torch import Tensor

from .._linalg.products import spread, sym
from .._linalg.tensors import doubled, has_values, is_differentiated
from .feasible import (
    MARGIN,
    is_feasible,
    is_rounded,
    relative_residual,
    residual,
    tolerance,
)
from .normalizing import NEWTON_STEPS, InManifoldError, any_point
from .normals import Normals
from .point import Point


def restore(point: Point, stored: torch.dtype | None = None) -> Tensor:
    """A point for any X that something has written to, or NaN where no point has its span.

    A feasible X keeps its bits, one that `is_rounded` moves as little as it can, and any other is normalized.
    The derivative is that of normalizing.
    """
    fixed = Point(point.constraint, point.X.detach())
    kept = is_feasible(fixed, MARGIN)
    if has_values(fixed.X) and not fixed.constraint.orthonormal:  # For A = I, `polar` is the shortest way.
        rounded = ~kept & is_rounded(fixed, stored or fixed.X.dtype)
        if rounded.any():
            corrected = Point(fixed.constraint, _least_norm(fixed))
            rounded &= is_feasible(corrected)
            fixed = Point(fixed.constraint, torch.where(spread(rounded, fixed.X), corrected.X, fixed.X))
            kept |= rounded
    if not (is_differentiated(point.X) or torch.jit.is_tracing()):
        return (
            fixed.X
            if has_values(kept) and kept.all()
            else torch.where(spread(kept, fixed.X), fixed.X, any_point(fixed))
        )
    Y = any_point(Point(fixed.constraint, fixed.X + (point.X - point.X.detach())))
    return torch.where(spread(kept, Y), fixed.X + (Y - Y.detach()), Y)


def require(point: Point, stored: torch.dtype, name: str, advice: str) -> Tensor:
    """`restore`, or an error."""
    X = restore(point, stored)
    if not X.isfinite().all():
        error = torch.linalg.matrix_norm(residual(point)).max()
        raise InManifoldError(f"{name} is far from the manifold: the residual ‖XᵀAX − J‖ is {error:.3g}. {advice}")
    return X


def is_within(point: Point, stored: torch.dtype, slack: float) -> Tensor:
    """Return for each matrix whether it is feasible at the precision `stored`, or within `slack` of a point."""
    error = relative_residual(point)
    # A large X has a small relative residual even where it is far from any point.
    is_near = (error <= slack) & (residual(point).abs().amax((-2, -1)) < 0.5)
    return is_near | (error <= tolerance(point.constraint, stored))


def accept(point: Point, stored: torch.dtype, slack: float, name: str, advice: str) -> Tensor:
    """X if it is feasible at the precision `stored`; X normalized if it is within `slack`; else raise."""
    feasible = is_feasible(point, stored=stored)
    if feasible.all():
        return point.X
    if not is_within(point, stored, slack).all():
        E, error = residual(point), relative_residual(point)
        raise InManifoldError(
            f"{name} is not on the manifold: the residual ‖XᵀAX − J‖ is {torch.linalg.matrix_norm(E).max():.3g}, "
            f"or {error.max():.3g} relative to X's columns, where the tolerance is {slack:.3g}. {advice}"
        )
    return torch.where(spread(feasible, point.X), point.X, require(point, stored, name, advice))


def _least_norm(point: Point) -> Tensor:
    """Return X − N(XᵀAX − J), repeated: the shortest way to the manifold.

    `polar` moves a large X by ‖X‖ times its residual, which is 13% for a boost of rapidity 3 in bfloat16.
    """
    end = Point(point.constraint, point.X if point.X.is_mps else doubled(point.X))
    for _ in range(3 * NEWTON_STEPS):
        is_last = not (relative_residual(end) > tolerance(end.constraint, end.X.dtype)).any()
        end = Point(end.constraint, Normals(end, is_feasible=False).subtract(end.X, sym(residual(end))))
        if is_last:
            break
    return end.X.to(point.X.dtype)
