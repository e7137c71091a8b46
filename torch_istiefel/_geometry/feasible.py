"""Measuring how far X is from the manifold, and bringing it back."""

import math

import torch
from geotorch.exceptions import InManifoldError as _GeotorchError
from torch import Tensor

from .._linalg.inverses import inverse
from .._linalg.modes import is_differentiated
from .._linalg.products import add_times, column_squares, gram, identity_like, sym, times
from .._linalg.scalars import doubled, epsilon
from .constraint import Constraint
from .point import Point

NEARLY_FEASIBLE = 1e-2  # The relative residual up to which a weight is only rounded; bfloat16 fits.
_BINOMIAL = (-1 / 2, 3 / 8, -5 / 16, 35 / 128, -63 / 256)  # (1 + x)^(-1/2) = 1 − x/2 + 3x²/8 − …
_CHEAP = 2**21  # Multiplications up to which a product costs little more than the call that starts it.
_NEWTON_STEPS = 8  # They normalize a matrix that is up to 50 times too large or too small.
_PROBE_FROM = 17  # From this k on, four random columns estimate the residual more cheaply.


class InManifoldError(_GeotorchError):
    """A matrix does not satisfy XᵀAX = J, and cannot be made to.

    It is a subclass of geotorch's error, and so of `ValueError`. Its one argument is the message,
    which gives the residual and never the tensor.

    Example:
        >>> try:
        ...     ist.IndefiniteStiefel([1, -1], [1]).normalize(torch.tensor([[0.0], [1.0]]))
        ... except ist.InManifoldError as error:
        ...     print(str(error)[:42])
        No point of the manifold has the span of Y
    """

    def __init__(self, message: str) -> None:
        ValueError.__init__(self, message)


def defect(point: Point) -> Tensor:
    """F = JXᵀAX − I."""
    constraint, X = point.constraint, point.X
    eye = constraint.identity.like(X)
    if constraint.inertia[1] == 0:
        return add_times(eye, X.mH, point.AX, beta=-1)
    return constraint.J(gram(X, point.AX)) - eye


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
        V = point.constraint.probe.like(point.X) / sizes
        error = gram(point.X, times(point.AX, V)) - point.constraint.J(V)
    return torch.linalg.vector_norm(error / sizes, dim=(-2, -1))


def repair(point: Point, F: Tensor) -> Point:
    """X(I + F)^(-1/2) for a small `defect` F, by the binomial series.

    Its first term is Newton's step, which squares the defect. Where k×k products are cheap, five terms
    raise it to the sixth power.
    """
    *coefficients, factor = _BINOMIAL if F.numel() * F.shape[-1] <= _CHEAP else _BINOMIAL[:1]
    D = F
    for coefficient in reversed(coefficients):
        D, factor = add_times(F, F, D, factor, coefficient), 1.0
    AX = add_times(point.AX, point.AX, D, factor) if point.constraint.A.costly else None
    return Point(point.constraint, add_times(point.X, point.X, D, factor), AX)


def repair_where(condition: Tensor, point: Point) -> Point:
    """`condition` broadcasts against X. Elsewhere X keeps its bits."""
    return repair(point, torch.where(condition, defect(point), 0.0))


def is_feasible(point: Point, share: float = 1.0, stored: torch.dtype | None = None) -> Tensor:
    """For each matrix, whether its residual is within this share of the tolerance of X's dtype, or of `stored`."""
    return relative_residual(point) <= share * tolerance(point.constraint, stored or point.X.dtype)


def polar(point: Point) -> Point:
    """The generalized polar factor X(JXᵀAX)^(-1/2), differentiably and with no host sync.

    This is Newton's iteration (Higham, "J-orthogonal matrices: properties and generation", 2003) in
    product form, on k×k matrices alone. It does not converge if JXᵀAX has a negative eigenvalue.
    """
    constraint = point.constraint
    T = eye = constraint.identity.like(point.X)
    S = constraint.J(gram(point.X, point.AX))
    for _ in range(_NEWTON_STEPS):
        reciprocal = inverse(S)
        T = add_times(T, T, reciprocal, 0.5, 0.5)
        S = torch.lerp(torch.lerp(S, reciprocal, 0.5), eye, 0.5)
    point = Point(constraint, times(point.X, T))
    return repair(point, defect(point))


def restore(point: Point, stored: torch.dtype | None = None) -> Tensor:
    """`polar`, or NaN where it finds no point.

    X keeps its bits if it is well inside the tolerance of the dtype `stored`, by default its own: the
    margin leaves room for the next step. The derivative is that of `polar` all the same.
    """
    constraint, X = point.constraint, point.X.detach()
    Y = polar(point).X
    allowed = tolerance(constraint, X.dtype) / 8 + (0 if stored in (None, X.dtype) else 2 * epsilon(stored))
    kept = relative_residual(Point(constraint, X, point.AX.detach())) <= allowed
    found = torch.where(is_feasible(Point(constraint, Y.detach()))[..., None, None], Y.detach(), torch.nan)
    value = torch.where(kept[..., None, None], X, found)
    return value + (Y - Y.detach()) if is_differentiated(Y) or torch.jit.is_tracing() else value


def is_near(point: Point) -> Tensor:
    """For each matrix, whether it is feasible but for rounding, or within the reach of an average of points."""
    is_close = (defect(point).abs().amax((-2, -1)) < 1) | (relative_residual(point) <= NEARLY_FEASIBLE)
    return is_close & restore(point).isfinite().all(-1).all(-1)


def nearest(point: Point, name: str, advice: str) -> Tensor:
    """`restore`, or an error."""
    X = restore(point)
    if not X.isfinite().all():
        error = torch.linalg.matrix_norm(residual(point)).max()
        raise InManifoldError(f"{name} is far from the manifold: the residual ‖XᵀAX − J‖ is {error:.3g}. {advice}")
    return X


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

    With B = YᵀAY this is `polar` wherever sym(JB) is positive definite. Elsewhere some columns have the
    wrong sign, and B's eigenvectors sort them out first.
    """
    J = constraint.J
    point = Point(constraint, Y if Y.is_mps else doubled(Y))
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
        vectors = vectors * vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sgn().conj()
        order = constraint.signs.argsort(stable=True).argsort().to(B.device)
        T = (vectors / sizes * values.abs().rsqrt().unsqueeze(-2))[..., order]
        T = torch.where(far[..., None, None], with_axes(constraint, T), eye)
        point = Point(constraint, times(point.X, T))
    for _ in range(200):  # Newton's iteration halves a large X at each step, then converges quadratically.
        JB = torch.where(exists[..., None, None], J(gram(point.X, point.AX)), eye)
        if not ((JB - eye).detach().abs() > 1e-3).any():
            break
        T = 0.5 * (eye + inverse(JB))
        point = Point(constraint, times(point.X, T), times(point.AX, T))
    point = Point(constraint, point.X)
    for _ in range(4):
        point = repair_where(exists[..., None, None], point)
    exists = exists & is_feasible(point)
    return point.X.to(Y.dtype), exists


def with_axes(constraint: Constraint, X: Tensor) -> Tensor:
    """Turn a point for diag(signs) into one for J."""
    return X if constraint.axes is None else times(X, constraint.axes.to(X).mH)
