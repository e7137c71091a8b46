"""Measuring how far X is from the manifold, and repairing a drift that is small."""

import math

import torch
from torch import Tensor

from .._linalg.matrix_functions import LARGE
from .._linalg.products import LONG, add_times, column_squares, gram, symmetric_gram, times
from .._linalg.tensors import as_real, epsilon
from .constraint import Constraint
from .point import Point

NEARLY_FEASIBLE = 1e-2  # The relative residual up to which a weight is only rounded; bfloat16 fits.
MARGIN = 0.5  # The share of the tolerance within which X is left alone. The rest is room for the next step.
CHEAP = 2**21  # Multiplications up to which a product costs little more than the call that starts it.
_PROBE_FROM = 17  # From this k on, four random columns estimate the residual more cheaply.


def defect(point: Point) -> Tensor:
    """F = JXᵀAX − I."""
    constraint, X = point.constraint, point.X
    eye = constraint.identity.like(X)
    if constraint.J.is_identity and constraint.k <= LARGE and constraint.n < LONG:
        return add_times(eye, X.mH, point.AX, beta=-1)
    return constraint.J(symmetric_gram(X, point.AX)) - eye


def residual(point: Point) -> Tensor:
    """XᵀAX − J."""
    return point.constraint.J(defect(point))


def column_sizes(point: Point) -> Tensor:
    """A column s (k×1) such that rounding alone changes (XᵀAX)ᵢⱼ by about eps·sᵢsⱼ."""
    X = point.X
    return column_squares(X, point.constraint.magnitude.real_like(X)).sqrt()


def relative_residual(point: Point) -> Tensor:
    """max |XᵀAX − J|ᵢⱼ / sᵢsⱼ, one value per matrix."""
    sizes = column_sizes(point)
    return (residual(point).abs() / sizes / sizes.mT).amax((-2, -1))


def tolerance(constraint: Constraint, dtype: torch.dtype) -> float:
    """The relative residual that counts as rounding, for a matrix stored in `dtype`."""
    stored = max(epsilon(dtype), constraint.A.rounding)
    return (128 + 2 * math.sqrt(constraint.n)) * min(stored, epsilon(torch.float32)) + 2 * stored


def drift(point: Point, sizes: Tensor) -> Tensor:
    """The Frobenius norm of the relative residual; for large k, an O(nk) estimate of it."""
    if point.constraint.k < _PROBE_FROM:
        error = residual(point) / sizes.mT
    else:
        V = point.constraint.probes.like(point.X)[:, :4] / sizes
        error = gram(point.X, times(point.AX, V)) - point.constraint.J(V)
    return torch.linalg.vector_norm(error / sizes, dim=(-2, -1))


def repair(point: Point, F: Tensor, is_cubic: bool = False) -> Point:
    """X(I + F)^(-1/2) = X(I − F/2 + 3F²/8 − …) for a small `defect` F.

    The first term is Newton's step, which squares the defect. The second cubes it, and is taken if `is_cubic`
    or k×k products are cheap.
    """
    is_cubic = is_cubic or F.numel() * F.shape[-1] <= CHEAP
    D, factor = (add_times(F, F, F, 3 / 8, -1 / 2), 1.0) if is_cubic else (F, -1 / 2)
    AX = add_times(point.AX, point.AX, D, factor) if point.constraint.A.costly else None
    return Point(point.constraint, add_times(point.X, point.X, D, factor), AX)


def is_feasible(point: Point, share: float = 1.0, stored: torch.dtype | None = None) -> Tensor:
    """For each matrix, whether its residual is within this share of the tolerance of X's dtype, or of `stored`."""
    return relative_residual(point) <= share * tolerance(point.constraint, stored or point.X.dtype)


def is_rounded(point: Point, stored: torch.dtype) -> Tensor:
    """For each matrix, whether it is a point that was rounded to `stored`, or to any dtype that holds it exactly."""
    entries, error = as_real(point.X).flatten(point.X.ndim - 2), relative_residual(point)
    rounded = error <= tolerance(point.constraint, stored)
    for dtype in torch.bfloat16, torch.float16, torch.float32:
        rounded |= (entries.to(dtype) == entries).all(-1) & (error <= tolerance(point.constraint, dtype))
    return rounded
