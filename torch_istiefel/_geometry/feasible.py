"""Measuring how far X is from the manifold, and bringing it back."""

import math

import torch
from geotorch.exceptions import InManifoldError as _GeotorchError
from torch import Tensor

from .constraint import Constraint
from .point import Point
from .products import add_times, column_squares, epsilon, gram, identity_like, sym, times


class InManifoldError(_GeotorchError):
    """A matrix is not on the manifold. The message gives the residual, never the tensor."""

    def __init__(self, message: str) -> None:
        ValueError.__init__(self, message)


def residual(point: Point) -> Tensor:
    """XᵀAX − J."""
    B = gram(point.X, point.AX)
    return B - point.constraint.J(identity_like(B))


def column_sizes(point: Point) -> Tensor:
    """A column s (k×1) such that rounding alone changes (XᵀAX)ᵢⱼ by about eps·sᵢsⱼ."""
    X = point.X
    return column_squares(X, point.constraint.magnitude.like(X)).sqrt()


def relative_residual(point: Point) -> Tensor:
    """max |XᵀAX − J|ᵢⱼ / sᵢsⱼ, one value per matrix."""
    sizes = column_sizes(point)
    return (residual(point) / sizes / sizes.mT).abs().amax((-2, -1))


def tolerance(constraint: Constraint, dtype: torch.dtype) -> float:
    """The relative residual that counts as rounding, for a matrix stored in `dtype`."""
    arithmetic = min(epsilon(dtype), epsilon(torch.float32))
    return (128 + 2 * math.sqrt(constraint.n)) * arithmetic + 2 * epsilon(dtype)


def drift(point: Point, sizes: Tensor) -> Tensor:
    """The Frobenius norm of the relative residual; for large k, an O(nk) estimate of it."""
    if point.constraint.k <= 16:
        error = residual(point) / sizes.mT
    else:
        V = point.constraint.probe.like(sizes) / sizes
        error = gram(point.X, times(point.AX, V)) - point.constraint.J(V)
    return torch.linalg.vector_norm(error / sizes, dim=(-2, -1))


def repair(point: Point, where: Tensor | None = None, error: Tensor | None = None) -> Point:
    """One Newton step, X ← X − ½X(JXᵀAX − I), which squares the residual `error`."""
    constraint = point.constraint
    E = constraint.J(residual(point) if error is None else error)
    if where is not None:
        E = torch.where(where, E, 0.0)
    AX = add_times(point.AX, point.AX, E, -0.5) if constraint.A.costly else None
    return Point(constraint, add_times(point.X, point.X, E, -0.5), AX)


def is_feasible(point: Point, share: float = 1.0) -> Tensor:
    """For each matrix, whether its residual is within this share of the tolerance."""
    return relative_residual(point) <= share * tolerance(point.constraint, point.X.dtype)


def restore(point: Point) -> Tensor:
    """A nearly feasible X at rounding level, with no host sync.

    X keeps its bits if it is well inside the tolerance: the margin leaves room for the next step.
    """
    feasible = is_feasible(point, 1 / 8)
    for _ in range(4):
        point = repair(point, ~feasible[..., None, None])
    return point.X


def settle(start: Point, Y: Tensor) -> Tensor:
    """The end Y of a step from a feasible start, cleared of the error of a long step; or raise."""
    end = Point(start.constraint, Y.detach())
    drifted = ~is_feasible(end, 1 / 2)
    if drifted.any():
        drifted = drifted & is_feasible(start)
        restored = Point(start.constraint, torch.where(drifted[..., None, None], restore(end), end.X))
        if (drifted & ~is_feasible(restored)).any():
            raise InManifoldError(
                f"The step does not end on the manifold: it is not finite, meets a pole, or is too long for {Y.dtype}."
            )
        Y = Y + (restored.X - end.X)
    return Y


def accept(point: Point, stored: torch.dtype, slack: float, name: str, advice: str) -> Tensor:
    """X if it is feasible at the precision `stored`; X normalized if it is within `slack`; else raise."""
    error = relative_residual(point)
    feasible = error <= tolerance(point.constraint, stored)
    if feasible.all():
        return point.X
    E = residual(point)
    # A large X has a small relative residual even where it is far from any point.
    if not (feasible | (error <= slack) & (E.abs().amax((-2, -1)) < 0.5)).all():
        raise InManifoldError(
            f"{name} is not on the manifold: the residual ‖XᵀAX − J‖ is {torch.linalg.matrix_norm(E).max():.3g}, "
            f"or {error.max():.3g} relative to X's columns, where the tolerance is {slack:.3g}. {advice}"
        )
    return torch.where(feasible[..., None, None], point.X, normalize(point.constraint, point.X))


def normalize(constraint: Constraint, Y: Tensor) -> Tensor:
    """A point with the span of Y, or an error."""
    if not Y.isfinite().all():
        raise InManifoldError("Cannot normalize a matrix that contains NaN or inf.")
    X, exists = try_normalize(constraint, Y)
    if not exists.all():
        raise InManifoldError(
            f"No point of the manifold has the span of Y: YᵀAY must be nonsingular with J's inertia "
            f"{constraint.inertia}. Use sample() for a fresh point."
        )
    return X


def try_normalize(constraint: Constraint, Y: Tensor) -> tuple[Tensor, Tensor]:
    """A point with the span of Y, and for each matrix whether there is one.

    With B = YᵀAY this is the generalized polar factor Y(JB)^(-1/2) (Higham, "J-orthogonal
    matrices: properties and generation", 2003) wherever sym(JB) is positive definite. Elsewhere
    some columns have the wrong sign, and B's eigenvectors sort them out first.
    """
    J = constraint.J
    point = Point(constraint, Y if Y.is_mps else Y.double())
    B = sym(gram(point.X, point.AX))
    eye = identity_like(B)
    sizes = column_sizes(point).clamp(min=torch.finfo(B.dtype).tiny ** 0.5)
    balanced = B / sizes / sizes.mT
    values = torch.linalg.eigvalsh(balanced.detach().nan_to_num(0, 0, 0))
    exists = (values > 0).sum(-1) == constraint.inertia[0]
    exists &= values.abs().amin(-1) > 16 * constraint.k * epsilon(B.dtype)
    far = (torch.linalg.cholesky_ex(sym(J(B.detach()))).info != 0) & exists
    if far.any():
        distinct = torch.diag(eye.diagonal().cumsum(0))  # Keeps eigh's gradient finite for the others.
        values, vectors = torch.linalg.eigh(torch.where(far[..., None, None], balanced, distinct))
        vectors = vectors * vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()
        order = constraint.signs.argsort(stable=True).argsort().to(B.device)
        T = (vectors / sizes * values.abs().rsqrt().unsqueeze(-2))[..., order]
        T = torch.where(far[..., None, None], with_axes(constraint, T), eye)
        point = Point(constraint, times(point.X, T))
    for _ in range(200):  # Newton's iteration halves a large X at each step, then converges quadratically.
        JB = torch.where(exists[..., None, None], J(gram(point.X, point.AX)), eye)
        error = (JB - eye).detach().abs()
        if not (error > 1e-3).any():
            break
        T = 0.5 * (eye + torch.linalg.inv_ex(JB).inverse)
        point = Point(constraint, times(point.X, T), times(point.AX, T))
    point = Point(constraint, point.X)
    for _ in range(4):
        point = repair(point, exists[..., None, None])
    exists = exists & is_feasible(point)
    return point.X.to(Y.dtype), exists


def with_axes(constraint: Constraint, X: Tensor) -> Tensor:
    """Turn a point for diag(signs) into one for J."""
    return X if constraint.axes is None else times(X, constraint.axes.to(X).mT)
