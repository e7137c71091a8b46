"""`procrustes`, which solves the Procrustes problem in every connected component of the manifold.

A descent cannot leave its component. So `_starts` makes a start in each, `descend` solves them all as one batch along a
new first dimension, and `_best_result` keeps the lowest.
"""

import itertools
import operator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._geometry.constraint import REAL_ONLY, Constraint, Point
from .._geometry.metrics import CanonicalMetric
from .._geometry.normalizing import try_normalize, with_axes
from .._linalg import portable
from .._linalg.implicit import DifferentiableMatrix
from .._linalg.inputs import as_data, as_matrix, is_integer
from .._linalg.matrices import Matrix
from .._linalg.products import dot, gram, sym, times
from .._linalg.tensors import complex_if, double_dtype, epsilon, is_differentiated, real_dtype, refuse_transforms
from .._weights.parametrization import IndefiniteStiefel
from .criteria import Tightened, criterion_from_mask
from .descent import descend, method_named, solver_modes
from .iterate import Iterate, point_of, to_host
from .line_search import Method
from .objective import FunctionObjective
from .positions import ManifoldPosition
from .result import Progress, Result
from .sensitivity import with_derivative

# By default a solve has converged at the tolerance eps**_ENOUGH, and goes on to eps**_EXACT if it can.
_ENOUGH, _EXACT = 0.6, 0.85


def procrustes(
    G: Any,
    B: Any,
    A: Any,
    J: Any = None,
    *,
    proper: bool = False,
    method: str = "trust_region",
    rtol: float | None = None,
    max_iter: int = 5000,
    progress: bool = False,
) -> Result:
    """Minimize ‖GX − B‖² subject to XᵀAX = J, to find the X that best maps the rows of G onto those of B.

    The manifold has up to four connected components. The solver starts in each, near the least-squares solution, and
    returns the best; within a component the minimum is a local one. The result's `point` and `cost` are differentiable
    in G, B and A.

    Args:
        G: the rows to map, real or complex, of shape (..., m, n). Leading dimensions are a batch of problems.
        B: their targets, of shape (..., m, k).
        A: as for `IndefiniteStiefel`.
        J: as for `IndefiniteStiefel`. It defaults to `A`, unless that requires grad.
        proper: whether to search only the identity's component: the rotations, or the proper orthochronous Lorentz
            matrices. The complex and the symplectic manifolds have no other component.
        method: one of the methods of `minimize`.
        rtol: a problem has converged once the gradient is this share of the size of its terms. By default the solve
            goes on until only rounding error is left.
        max_iter: the largest number of iterations.
        progress: whether to show a progress bar.

    Returns:
        A `Result`, computed in double precision (except on MPS) and returned in the dtype of the data. Integers give
        float64.

    Example:
        >>> boost = torch.tensor([[1.25, 0.75], [0.75, 1.25]])
        >>> G = torch.tensor([[1.0, 2.0], [0.0, 1.0], [3.0, -1.0]])
        >>> ist.procrustes(G, G @ boost, ist.signature(1, 1)).point
        tensor([[1.2500, 0.7500],
                [0.7500, 1.2500]])
    """
    if torch.compiler.is_compiling():
        options = {"proper": proper, "method": method, "rtol": rtol, "max_iter": max_iter, "progress": progress}
        return torch.compiler.disable(procrustes)(G, B, A, J, **options)
    refuse_transforms("procrustes")
    if not (rtol is None or rtol >= 0):
        raise ValueError(f"rtol must not be negative, not {rtol}.")
    given = G, B, A
    (G, G_dtype), (B, B_dtype) = as_data(G, "G"), as_data(B, "B")
    differentiable_a = DifferentiableMatrix.of(A)
    if differentiable_a is not None and J is None and torch.is_grad_enabled():
        raise ValueError("A requires grad, and so would J, which defaults to A but is a constant. Give J too.")
    A = as_matrix(A.detach() if isinstance(A, Tensor) else A, "A", sign=None)
    # With this preconditioner the steps do not depend on the units of the rows.
    metric = "canonical" if A.batch else CanonicalMetric(preconditioner=partial(_divide_by_row_sizes, A))
    with torch.no_grad():
        manifold = IndefiniteStiefel(A if differentiable_a is None else given[2], A if J is None else J, metric=metric)
    if min(G.ndim, B.ndim) < 2 or (G.shape[-1], *B.shape[-2:]) != (manifold.n, G.shape[-2], manifold.k):
        raise ValueError(
            f"G and B need shapes (..., m, {manifold.n}) and (..., m, {manifold.k}), "
            f"not {tuple(G.shape)} and {tuple(B.shape)}."
        )
    if A.sign < 0 and (G.is_complex() or B.is_complex()):
        raise TypeError(REAL_ONLY)
    dtype = complex_if(manifold.is_complex, reduce(torch.promote_types, (G_dtype, B_dtype, A.dtype)))
    working = dtype if G.is_mps else double_dtype(dtype)  # A strong boost has ‖X‖² beyond the reach of float32.
    G, B = G.to_dense().to(working), B.to_dense().to(G.device, working)
    solver = method_named(method)
    with solver_modes():  # Autograd can use the copies even if the data were made in inference mode.
        result = _solve(
            manifold, G.detach().clone(), B.detach().clone(), proper, solver, rtol, Progress(max_iter, progress)
        )
    if is_differentiated(G, B) or (differentiable_a is not None and torch.is_grad_enabled()):

        def cost(X: Tensor) -> Tensor:
            E = times(G, X) - B
            return dot(E, E)

        end = ManifoldPosition(manifold.geometry, Point(manifold.constraint, result.point), result.cost.ndim)
        result = with_derivative("procrustes", FunctionObjective(cost, None), manifold, end, result, result.converged)
    return result if dtype == working or all(map(is_integer, given)) else _rounded(result, manifold, dtype)


def _divide_by_row_sizes(A: Matrix, R: Tensor) -> Tensor:
    return R / A.magnitude.real_like(R)


def _solve(
    manifold: IndefiniteStiefel,
    G: Tensor,
    B: Tensor,
    proper: bool,
    method: Method,
    rtol: float | None,
    progress: Progress,
) -> Result:
    """Descend from the starts in all components at once, and return each problem's best result, with no derivatives."""
    constraint = manifold.constraint
    batch = np.broadcast_shapes(G.shape[:-2], B.shape[:-2], constraint.A.batch)
    G, B, fixed_cost = _compress(G.expand(*batch, -1, -1), B.expand(*batch, -1, -1))
    eps, root = max(epsilon(G.dtype), constraint.A.rounding), constraint.magnitude.real_like(G).sqrt()
    G_square, B_square = dot(G / root.mT, G / root.mT), dot(B, B)

    def cost(X: Tensor) -> tuple[Tensor, Tensor]:
        E = times(G, X) - B
        return dot(E, E), 2 * gram(G, E)

    def is_within(tolerance: float, current: Iterate) -> Tensor:
        """Return a mask of the starts that may stop: their gradient meets the tolerance, or an exact fit beats them.

        The rows of X are measured in the units of A.
        """
        X, (S, *R) = root * point_of(current).X, current.covector
        length = (dot(X, X) / constraint.n).sqrt()
        size = (G_square * (B_square + current.cost) / constraint.k).sqrt()
        gradient = dot(S, S) + sum(length**2 * dot(part / root, part / root) for part in R)
        done = gradient.sqrt() <= tolerance * size * length
        # An exact fit cannot be beaten, so the other starts may stop. They are not returned.
        exact = done & (current.cost <= tolerance * B_square)
        return done | (current.cost > torch.where(exact, current.cost, torch.inf).amin(0))

    criterion = criterion_from_mask(partial(is_within, eps**_ENOUGH if rtol is None else rtol))
    if rtol is None:
        criterion = Tightened(criterion, criterion_from_mask(partial(is_within, eps**_EXACT)), progress.max_iter)
    starts = _starts(manifold, G, B)
    starts = _proper_start(manifold, starts) if proper and not G.is_complex() and constraint.sign > 0 else starts
    ends = descend(FunctionObjective(cost, True), manifold, starts, method, criterion, progress)
    return _best_result(manifold, ends, progress, fixed_cost)


def _rounded(result: Result, manifold: IndefiniteStiefel, dtype: torch.dtype) -> Result:
    """Return the result cast to `dtype`, with the feasibility of the rounded point."""
    point, real = result.point.to(dtype), real_dtype(dtype)
    with torch.no_grad():
        feasibility = manifold.feasibility(point.to(result.point.dtype)).to(real)
    return replace(
        result,
        point=point,
        cost=result.cost.to(real),
        gradient_norm=result.gradient_norm.to(real),
        feasibility=feasibility,
        history={name: rows if name == "seconds" else rows.to(real) for name, rows in result.history.items()},
    )


def _compress(G: Tensor, B: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return G and B of an equivalent problem with at most n rows, and the part of the cost that no X changes."""
    if G.shape[-2] <= G.shape[-1]:
        return G, B, G.real.new_zeros(G.shape[:-2])
    Q, R = torch.linalg.qr(G)
    inside = gram(Q, B)
    outside = B - times(Q, inside)
    return R, inside, dot(outside, outside)


def _starts(manifold: IndefiniteStiefel, G: Tensor, B: Tensor) -> Tensor:
    """Return a start in every component, along a new first dimension.

    All come from one point: the normalized least-squares solution, or a seeded sample if that fits better.
    """
    constraint = manifold.constraint
    generator = torch.Generator().manual_seed(0)
    sample = manifold.sample(generator=generator, dtype=G.dtype, device=G.device).expand(*G.shape[:-2], -1, -1)
    sample = _in_each_component(constraint, G, B, sample)[0]
    # The least-squares solution nearest to that point, since G may lack full rank.
    root = constraint.magnitude.real_like(G).sqrt()
    fit, exists = try_normalize(constraint, sample + times(portable.pinv(G / root.mT), B - times(G, sample)) / root)
    errors = [torch.linalg.matrix_norm(times(G, X) - B) for X in (fit, sample)]
    better = torch.where((exists & (errors[0] < errors[1]))[..., None, None], fit, sample)
    return _in_each_component(constraint, G, B, better)


def _in_each_component(constraint: Constraint, G: Tensor, B: Tensor, X: Tensor) -> Tensor:
    """Return X·diag(U, V) for the best orthogonal U and V of each determinant, along a new first dimension.

    U acts on the columns of J's positive sign, and V on the others. The best of all comes first. Such factors keep
    ‖GX‖, so each solves a classical Procrustes problem. Their determinants distinguish the components wherever J takes
    up all of A's positive or negative directions.
    """
    if constraint.sign < 0:  # The symplectic manifold is connected.
        return X[None]
    axes = None if constraint.axes is None else constraint.axes.to(X)
    if axes is not None:
        X, B = times(X, axes), times(B, axes)
    pieces, columns = [], []
    for sign in (1, -1):
        indices = (constraint.signs == sign).nonzero().squeeze(-1).to(X.device)
        if len(indices):
            U, _, Vh = portable.svd(gram(times(G, X[..., indices]), B[..., indices]))
            reflected = torch.cat([U[..., :-1], -U[..., -1:]], -1)
            pieces.append([times(X[..., indices], times(left, Vh)) for left in (U, reflected)])
            columns.append(indices)
    order = torch.cat(columns).argsort()
    return with_axes(
        constraint, torch.stack([torch.cat(choice, -1)[..., order] for choice in itertools.product(*pieces)])
    )


def _proper_start(manifold: IndefiniteStiefel, starts: Tensor) -> Tensor:
    """Return each problem's first start that lies in the identity's component, with a first dimension of size 1.

    Where J takes up all of A's directions of one sign, the determinant of the columns of that sign, against those of a
    fixed point, never passes through zero. For a square X that point is near the identity. For a tall X it is a sample:
    on a hyperboloid, a point of the upper sheet.
    """
    constraint, like = manifold.constraint, starts[0]
    if constraint.square:
        eye = constraint.identity.like(like)
        if portable.cholesky_ex(sym(constraint.J(constraint.A(eye)))).info.any():
            raise ValueError("proper=True needs a manifold with a point near the identity, as that of A = J is.")
        origin, fills = try_normalize(constraint, eye.expand_as(like))[0], (True, True)
    else:
        origin = manifold.sample(generator=torch.Generator().manual_seed(0), dtype=like.dtype, device=like.device)
        fills = tuple(map(operator.eq, constraint.inertia, constraint.inertia_of_a or constraint.inertia))
        if any(fills) and not (constraint.A.is_diagonal or constraint.compact):
            raise ValueError(
                "For a tall X, proper=True needs a diagonal A: nothing else tells which component is meant."
            )
    overlaps = constraint.J(gram(origin, constraint.A(starts)))
    if constraint.axes is not None:
        overlaps = gram(constraint.axes.to(like), times(overlaps, constraint.axes.to(like)))
    is_proper = torch.ones(starts.shape[:-2], dtype=torch.bool, device=like.device)
    for sign, is_filled in zip((1, -1), fills, strict=True):
        has_sign = (constraint.signs == sign).to(like.device)
        if is_filled and has_sign.any():
            is_proper &= torch.linalg.det(overlaps[..., has_sign, :][..., has_sign]) > 0
    return starts.take_along_dim(is_proper.int().argmax(0, keepdim=True)[..., None, None], 0)


@torch.inference_mode(False)
@torch.no_grad()
def _best_result(manifold: IndefiniteStiefel, ends: Iterate, progress: Progress, fixed_cost: Tensor) -> Result:
    """Return the result of each problem's start that ended lowest. Among ties, prefer one that converged.

    `progress` is cut down to those starts, and `fixed_cost`, which `_compress` took out, is added back to the costs.
    """
    handicap = 1 + (progress.status != "converged") * ends.eps**0.5
    best = np.nan_to_num(progress.rows[-1][0] * handicap, nan=np.inf).argmin(0, keepdims=True)
    (constant,) = to_host([fixed_cost])

    def pick(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, best, 0)[0]

    progress.status = pick(progress.status)
    progress.rows = [(pick(cost) + constant, pick(norm), pick(size)) for cost, norm, size in progress.rows]
    index = torch.as_tensor(best, device=fixed_cost.device)
    X = point_of(ends).X.take_along_dim(index[..., None, None], 0)[0]
    return progress.result(X, ends.cost.take_along_dim(index, 0)[0] + fixed_cost, manifold.feasibility(X))
