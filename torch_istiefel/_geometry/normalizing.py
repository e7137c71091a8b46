"""Normalizing: from any Y to a point of the manifold with the same span."""

import torch
from geotorch.exceptions import InManifoldError as _GeotorchError
from torch import Tensor

from .._linalg import portable
from .._linalg.matrix_functions import inverse
from .._linalg.products import gram, identity_like, norm, spread, sym, times
from .._linalg.tensors import doubled, epsilon, has_values
from .constraint import Constraint
from .feasible import (
    column_sizes,
    defect,
    is_feasible,
    repair,
)
from .point import Point

NEWTON_STEPS = 8  # Enough for any condition number that single precision can tell.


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


def try_normalize(constraint: Constraint, Y: Tensor, far: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A point with the span of Y, and for each matrix whether there is one.

    It is `polar`, except for the matrices that are `far`: by default those for which sym(JB), with B = YᵀAY, is not
    positive definite. Some of their columns have the wrong sign, and B's eigenvectors sort them out first.
    """
    J, X = constraint.J, Y if Y.is_mps else doubled(Y)
    point = Point(constraint, X / X.detach().abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(X.dtype).tiny))
    B = sym(gram(point.X, point.AX))
    eye = identity_like(B)
    sizes = column_sizes(point).clamp(min=torch.finfo(B.dtype).tiny ** 0.5)
    balanced = B / sizes / sizes.mT
    values = portable.eigvalsh(balanced.detach().nan_to_num(0, 0, 0))
    exists = (values > 0).sum(-1) == constraint.inertia[0]
    exists &= values.abs().amin(-1) > 16 * constraint.k * epsilon(B.dtype)
    far = (torch.linalg.cholesky_ex(sym(J(B.detach()))).info != 0 if far is None else far) & exists
    if far.any():
        distinct = torch.diag(eye.diagonal().cumsum(0))  # Keeps eigh's gradient finite for the others.
        values, vectors = portable.eigh(torch.where(spread(far, B), balanced, distinct))
        vectors = vectors * vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sgn().conj()
        order = constraint.signs.argsort(stable=True).argsort().to(B.device)
        T = (vectors / sizes * values.abs().rsqrt().unsqueeze(-2))[..., order]
        point = Point(constraint, times(point.X, torch.where(spread(far, B), with_axes(constraint, T), eye)))
    point = polar(point)[0]
    return point.X.to(Y.dtype), exists & is_feasible(point)


def polar(point: Point) -> tuple[Point, Tensor]:
    """The generalized polar factor X(JXᵀAX)^(-1/2), and for each matrix the share of it that may be error.

    This is Newton's iteration with norm scaling (Higham, "J-orthogonal matrices: properties and generation", 2003).
    It is differentiable, and does not converge if JXᵀAX has a negative eigenvalue. Where the host cannot read X, it
    takes a fixed number of steps.
    """
    constraint, eps, can_read = point.constraint, epsilon(point.X.dtype), has_values(point.X)
    eye, error = constraint.identity.like(point.X), point.X.real.new_zeros(())
    point = Point(constraint, point.X / point.X.detach().abs().amax((-2, -1), keepdim=True))
    for _ in range(NEWTON_STEPS * (3 if can_read else 1)):
        S = constraint.J(gram(point.X, point.AX))
        if can_read and not (norm(S - eye) > eps**0.5 * column_sizes(point).amax((-2, -1))).any():
            break
        reciprocal = inverse(S)
        large, small = norm(S.detach()), norm(reciprocal.detach())
        error = torch.maximum(error, large * small * (eps / constraint.k))
        scale = spread(small**0.25 / large**0.25, S)
        point = Point(constraint, times(point.X, (scale * eye + reciprocal / scale) / 2))
    for _ in range(2):
        point = repair(point, F := defect(point))
    is_found = is_feasible(point) & (F.detach().abs().amax((-2, -1)) < 0.5)
    return point, torch.where(is_found, error, torch.inf)


def any_point(point: Point) -> Tensor:
    """`polar` where it exists, else another point with X's span, else NaN. A second try is in double precision."""
    found, error = polar(point)
    X, exists = found.X, error < torch.inf
    if has_values(X) and not (error < 1e3 * epsilon(X.dtype)).all():
        wide = Point(point.constraint, point.X if X.is_mps else doubled(point.X))
        found, error = polar(wide)
        X, exists = found.X, error < torch.inf
        if not exists.all():
            X, is_sorted = try_normalize(point.constraint, wide.X, far=~exists)
            exists = exists | is_sorted
    return torch.where(spread(exists, X), X, torch.nan).to(point.X.dtype)


def with_axes(constraint: Constraint, X: Tensor) -> Tensor:
    """Turn a point for diag(signs) into one for J."""
    return X if constraint.axes is None else times(X, constraint.axes.to(X).mH)
