"""How far X is from the manifold, and the `repair` of the small error, or *drift*, that a step leaves.

The *residual* is XᵀAX − J, and the *defect* is J times that. The *relative residual* divides each entry by the scale of
its rounding error, and X is *feasible* if that is within `tolerance`. `normalizing.py` brings back any other X.

An argument `stored` is the dtype in which X was kept, which may be coarser than the one it has here. Functions that
return a tensor of booleans or of errors give one value per matrix of a batch.
"""

import math

import torch
from torch import Tensor

from .._linalg.matrix_functions import LARGE_K
from .._linalg.products import (
    LARGE_N,
    add_times,
    column_squares,
    symmetric_gram,
)
from .._linalg.tensors import as_real, epsilon
from .constraint import Constraint, Point

NEARLY_FEASIBLE = 1e-2  # The relative residual up to which a weight is only rounded; bfloat16 fits.
MARGIN = 0.5  # The share of the tolerance within which X is left alone. The rest is room for the next step.
CHEAP_PRODUCT = 2**21  # Multiplications up to which a product costs little more than the call that starts it.
SERIES = (-1 / 2, 3 / 8, -5 / 16, 35 / 128)  # The coefficients of F, F², … in (I + F)^(-1/2).


def defect(point: Point) -> Tensor:
    """Return F = JXᵀAX − I."""
    constraint, X = point.constraint, point.X
    eye = constraint.identity.like(X)
    if constraint.J.is_identity and constraint.k <= LARGE_K and constraint.n < LARGE_N:
        return add_times(eye, X.mH, point.AX, beta=-1)
    return constraint.J(symmetric_gram(point.AX, X, constraint.sign)) - eye


def residual(point: Point) -> Tensor:
    """Return XᵀAX − J, transposed."""
    return point.constraint.J_transposed(defect(point))


def column_sizes(point: Point) -> Tensor:
    """Return a column s (k×1) such that rounding alone changes (XᵀAX)ᵢⱼ by about eps·sᵢsⱼ."""
    X = point.X
    return column_squares(X, point.constraint.magnitude.real_like(X)).sqrt()


def relative_residual(point: Point) -> Tensor:
    """Return the largest of the ratios |XᵀAX − J|ᵢⱼ / sᵢsⱼ, where s is `column_sizes`."""
    sizes = column_sizes(point)
    return (residual(point).abs() / sizes / sizes.mT).amax((-2, -1))


def tolerance(constraint: Constraint, dtype: torch.dtype) -> float:
    """Return the relative residual that counts as rounding, for a matrix stored in `dtype`."""
    stored = max(epsilon(dtype), constraint.A.rounding)
    return (128 + 2 * math.sqrt(constraint.n)) * min(stored, epsilon(torch.float32)) + 2 * stored


def is_feasible(point: Point, share: float = 1.0, stored: torch.dtype | None = None) -> Tensor:
    """Return whether the relative residual is within `share` times the tolerance of `stored`, or else of X's dtype."""
    return relative_residual(point) <= share * tolerance(point.constraint, stored or point.X.dtype)


def is_rounded(point: Point, stored: torch.dtype) -> Tensor:
    """Return whether X is feasible at the precision of `stored`, or of any dtype that holds its entries exactly.

    The second case recognises a point that was rounded to a coarse dtype and then cast back.
    """
    entries, error = as_real(point.X).flatten(point.X.ndim - 2), relative_residual(point)
    rounded = error <= tolerance(point.constraint, stored)
    for dtype in torch.bfloat16, torch.float16, torch.float32:
        rounded |= (entries.to(dtype) == entries).all(-1) & (error <= tolerance(point.constraint, dtype))
    return rounded


def is_near(point: Point, stored: torch.dtype, slack: float) -> Tensor:
    """Return whether X is feasible at the precision `stored`, or near a point: its relative residual is ≤ `slack`."""
    error = relative_residual(point)
    # A large X has a small relative residual even where it is far from any point.
    is_close = (error <= slack) & (residual(point).abs().amax((-2, -1)) < 0.5)
    return is_close | (error <= tolerance(point.constraint, stored))


def repair(point: Point, F: Tensor, terms: int | None = None) -> Point:
    """Return the point X(I + F)^(-1/2) = X(I − F/2 + 3F²/8 − …), for a small `defect` F.

    With m `terms` after the I, a defect of the order m + 1 is left. One term is Newton's step. By default there are two
    if k×k products are cheap.
    """
    J, k = point.constraint.J, point.constraint.k
    terms = terms or (2 if F.numel() * k <= CHEAP_PRODUCT else 1)
    D, factor = F, SERIES[terms - 1]
    for coefficient in SERIES[: terms - 1][::-1]:  # Horner's rule.
        if k <= LARGE_K:
            D = add_times(F, F, D, factor, coefficient)
        else:  # J times any power of F is symmetric.
            D = J(symmetric_gram(J(F), D, J.sign)).mul_(factor).add_(F, alpha=coefficient)
        factor = 1.0
    AX = add_times(point.AX, point.AX, D, factor) if point.constraint.A.costly else None
    return Point(point.constraint, add_times(point.X, point.X, D, factor), AX)
