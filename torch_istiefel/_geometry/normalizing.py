"""The way back to the manifold from any matrix.

- `normalize` replaces a matrix by a point with the same span, which is usually its `polar` factor.
- `restore` is for a matrix that should be a point, but that something else has written to. It keeps the matrix,
  corrects it for its rounding, or normalizes it. `require` does the same for a user's input, and raises on failure.
"""

import torch
from geotorch.exceptions import InManifoldError as _GeotorchError
from torch import Tensor

from .._linalg import portable
from .._linalg.matrix_functions import inverse
from .._linalg.products import (
    gram,
    identity_like,
    norm,
    sym,
    times,
    unsqueeze_like,
)
from .._linalg.tensors import epsilon, has_values, in_double, is_differentiated
from .constraint import Constraint, Point
from .feasible import (
    MARGIN,
    column_sizes,
    defect,
    is_feasible,
    is_near,
    is_rounded,
    relative_residual,
    repair,
    residual,
    tolerance,
)
from .normals import Normals

NEWTON_STEPS = 8  # Enough for any condition number that single precision can resolve.


class InManifoldError(_GeotorchError):
    """Raised for a matrix that does not satisfy XᵀAX = J, and cannot be made to.

    It is a subclass of geotorch's error, and so of `ValueError`. Its one argument is the message,
    which may give the residual, but never holds the tensor.

    Example:
        >>> try:
        ...     ist.IndefiniteStiefel([1, -1], [1]).normalize(torch.tensor([[0.0], [1.0]]))
        ... except ist.InManifoldError as error:
        ...     print(str(error)[:42])
        No point of the manifold has the span of Y
    """

    def __init__(self, message: str) -> None:
        ValueError.__init__(self, message)


def normalize(constraint: Constraint, Y: Tensor) -> Tensor:
    """Return a point with the span of Y, or raise `InManifoldError` if there is none."""
    if not (is_finite := Y.isfinite().all(-1).all(-1)).all():
        raise InManifoldError(f"Cannot normalize a matrix that contains NaN or inf{_named(~is_finite)}.")
    X, exists = try_normalize(constraint, Y)
    if not exists.all():
        inertia = f" with J's inertia {constraint.inertia}" if constraint.sign > 0 else ""
        raise InManifoldError(
            f"No point of the manifold has the span of Y{_named(~exists)}: YᵀAY must be nonsingular{inertia}. "
            "Use sample() for a fresh point."
        )
    return X


def _named(failed: Tensor) -> str:
    """Return the words that name the first few matrices of a batch in the mask `failed`, for a message."""
    if not failed.ndim:
        return ""
    indices = [", ".join(map(str, index)) for index in failed.nonzero().tolist()]
    listing = ", ".join(f"Y[{index}]" for index in indices[:5]) + ", …" * (len(indices) > 5)
    return f" ({len(indices)} of {failed.numel()} matrices: {listing})"


def try_normalize(constraint: Constraint, Y: Tensor, far: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return a point with the span of Y, and for each matrix whether one was found.

    The point is Y's `polar` factor, except for the matrices that the mask `far` selects. By default those are the ones
    for which sym(JB), with B = YᵀAY, is not positive definite. Their columns x may have the wrong sign of xᵀAx, so they
    are first recombined by the eigenvectors of B, after scaling it by the columns' sizes.
    """
    J, X = constraint.J, Y if Y.is_mps else in_double(Y)
    point = Point(constraint, X / X.detach().abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(X.dtype).tiny))
    B = sym(gram(point.X, point.AX), J.sign)
    eye = identity_like(B)
    sizes = column_sizes(point).clamp(min=torch.finfo(B.dtype).tiny ** 0.5)
    balanced = B / sizes / sizes.mT * (1 if J.sign > 0 else 1j)
    values = portable.eigvalsh(torch.where(balanced.isfinite(), balanced.detach(), 0))
    exists = (values > 0).sum(-1) == constraint.inertia[0]
    exists &= values.abs().amin(-1) > 16 * constraint.k * epsilon(B.dtype)
    far = (portable.cholesky_ex(sym(constraint.J_transposed(B.detach()))).info != 0 if far is None else far) & exists
    if far.any():
        distinct = torch.diag(eye.diagonal().cumsum(0))  # Keeps eigh's gradient finite for the others.
        values, vectors = portable.eigh(torch.where(unsqueeze_like(far, B), balanced, distinct))
        vectors = vectors * vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sgn().conj()
        order = constraint.signs.argsort(stable=True).argsort().to(B.device)
        recombination = (vectors / sizes * values.abs().rsqrt().unsqueeze(-2))[..., order]
        point = Point(
            constraint, times(point.X, torch.where(unsqueeze_like(far, B), with_axes(constraint, recombination), eye))
        )
    point = polar(point)[0]
    return point.X.to(Y.dtype), exists & is_feasible(point)


def polar(point: Point) -> tuple[Point, Tensor]:
    """Return the generalized polar factor X(JXᵀAX)^(-1/2), and an estimate of its relative error.

    The error is inf for a matrix whose factor was not found. This is Newton's iteration with norm scaling (Higham,
    "J-orthogonal matrices: properties and generation", 2003). It is differentiable, and does not converge if JXᵀAX has
    a negative eigenvalue. If Python cannot read X, as while tracing, it takes a fixed number of steps.
    """
    constraint, eps, can_read = point.constraint, epsilon(point.X.dtype), has_values(point.X)
    eye, error = constraint.identity.like(point.X), point.X.real.new_zeros(())
    point = Point(constraint, point.X / point.X.detach().abs().amax((-2, -1), keepdim=True))
    for _ in range(NEWTON_STEPS * (3 if can_read else 1)):
        S = constraint.J(gram(point.AX, point.X))
        if can_read and not (norm(S - eye) > eps**0.5 * column_sizes(point).amax((-2, -1))).any():
            break
        reciprocal = inverse(S)
        size, inverse_size = norm(S.detach()), norm(reciprocal.detach())
        error = torch.maximum(error, size * inverse_size * (eps / constraint.k))
        scale = unsqueeze_like(inverse_size**0.25 / size**0.25, S)
        point = Point(constraint, times(point.X, (scale * eye + reciprocal / scale) / 2))
    for _ in range(2):
        point = repair(point, F := defect(point))
    is_found = is_feasible(point) & (F.detach().abs().amax((-2, -1)) < 0.5)
    return point, torch.where(is_found, error, torch.inf)


def _with_span(point: Point) -> Tensor:
    """Return the `polar` factor where it exists, else another point with X's span, else NaN.

    If the factor is missing or inaccurate, a second try is made in double precision. That and the search for another
    point happen only if Python can read X.
    """
    factor, error = polar(point)
    X, exists = factor.X, error < torch.inf
    if has_values(X) and not (error < 1e3 * epsilon(X.dtype)).all():
        precise = Point(point.constraint, point.X if X.is_mps else in_double(point.X))
        factor, error = polar(precise)
        X, exists = factor.X, error < torch.inf
        if not exists.all():
            X, is_normalized = try_normalize(point.constraint, precise.X, far=~exists)
            exists = exists | is_normalized
    return torch.where(unsqueeze_like(exists, X), X, torch.nan).to(point.X.dtype)


def with_axes(constraint: Constraint, X: Tensor) -> Tensor:
    """Turn a point for diag(signs) into one for J, by multiplying it with the transpose of J's eigenvectors.

    For a skew J, the conjugates of the positive columns replace the negative ones, which makes the result real.
    """
    if constraint.sign < 0 and constraint.axes is not None:
        half = constraint.k // 2
        return 2 * times(X[..., half:], constraint.axes[:, half:].to(X).mH).real
    return X if constraint.axes is None else times(X, constraint.axes.to(X).mH)


def restore(point: Point, stored: torch.dtype | None = None) -> Tensor:
    """Return a point for any X that something has written to, or NaN where no point has its span.

    An X that is well within the tolerance keeps its bits, one that `is_rounded` moves as little as it can, and any
    other is normalized. The derivative is always that of normalizing.
    """
    detached = Point(point.constraint, point.X.detach())
    kept = is_feasible(detached, MARGIN)
    if has_values(detached.X) and not detached.constraint.orthonormal:  # For A = I, `polar` is the shortest way.
        rounded = ~kept & is_rounded(detached, stored or detached.X.dtype)
        if rounded.any():
            corrected = Point(detached.constraint, _least_norm_correction(detached))
            rounded &= is_feasible(corrected)
            detached = Point(
                detached.constraint, torch.where(unsqueeze_like(rounded, detached.X), corrected.X, detached.X)
            )
            kept |= rounded
    if not (is_differentiated(point.X) or torch.jit.is_tracing()):
        return (
            detached.X
            if has_values(kept) and kept.all()
            else torch.where(unsqueeze_like(kept, detached.X), detached.X, _with_span(detached))
        )
    Y = _with_span(Point(detached.constraint, detached.X + (point.X - point.X.detach())))
    return torch.where(unsqueeze_like(kept, Y), detached.X + (Y - Y.detach()), Y)


def require(point: Point, stored: torch.dtype, name: str, advice: str, slack: float | None = None) -> Tensor:
    """Return what `restore` does, but raise where that fails, or where X is not near by the `slack`, if one is given.

    The error calls X `name`, and ends with `advice`.
    """
    if is_feasible(point, MARGIN).all():
        return point.X
    if slack is not None and not is_near(point, stored, slack).all():
        E, error, allowed = residual(point), relative_residual(point), max(slack, tolerance(point.constraint, stored))
        raise InManifoldError(
            f"{name} is not on the manifold: the residual ‖XᵀAX − J‖ is {norm(E).max():.3g}, "
            f"or {error.max():.3g} relative to X's columns, where the tolerance is {allowed:.3g}. {advice}"
        )
    X = restore(point, stored)
    if not X.isfinite().all():
        error = norm(residual(point)).max()
        raise InManifoldError(f"{name} is far from the manifold: the residual ‖XᵀAX − J‖ is {error:.3g}. {advice}")
    return X


def nearest(point: Point) -> Tensor:
    """Return a point near an X that is near the manifold, or NaN.

    It is one with the span of X, unless that is over twice as far away as the nearest, as it is for a large X.
    """
    X = _with_span(point)
    if point.constraint.orthonormal:
        return X
    corrected = _least_norm_correction(point)
    is_better = is_feasible(Point(point.constraint, corrected)) & ~(norm(X - point.X) <= 2 * norm(corrected - point.X))
    return torch.where(unsqueeze_like(is_better, X), corrected, X)


def _least_norm_correction(point: Point) -> Tensor:
    """Return the point that X ← X − N(XᵀAX − J) converges to, with the map N of `normals.py`.

    That is the shortest way to the manifold. `polar` moves a large X by ‖X‖ times its residual, which is 13% for a
    boost of rapidity 3 in bfloat16.
    """
    end = Point(point.constraint, point.X if point.X.is_mps else in_double(point.X))
    for _ in range(3 * NEWTON_STEPS):
        is_last = not (relative_residual(end) > tolerance(end.constraint, end.X.dtype)).any()
        end = Point(
            end.constraint, Normals(end, is_feasible=False).subtract(end.X, sym(residual(end), end.constraint.sign))
        )
        if is_last:
            break
    return end.X.to(point.X.dtype)
