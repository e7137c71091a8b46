"""Singular pencils, whose M and A share a null vector z, as covariances of dependent columns do.

Such a z has no eigenvalue: rounding gives it an arbitrary one, or makes the pencil look indefinite. Adding z to an
eigenvector changes nothing, so one entry of every eigenvector may be set to zero, in a row j where z is not. Adding a
positive "penalty" to Mⱼⱼ does just that. It gives z an infinite eigenvalue, leaves all the others as they are, and
keeps M sparse. Every solve goes through `solve_regular_part`, which adds the penalty where one is needed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._linalg import portable
from .._linalg.matrices import DENSE_LIMIT, Dense, Matrix, Sparse, coalesced
from .._linalg.products import add_times, squares, times
from .check import ZERO, Unconverged, checked, is_shared_null, null_level, resolution, row_weights, value_noise
from .factors import CHEAP_ITERATIONS, NotDefinite, Shift, cost_in_iterations, factorizer
from .pencil import FLOAT32_EPS, Pencil, Solution, gaussian, weighted_squares

_GENERIC = -(0.5**0.5)  # This multiple of the typical eigenvalue is unlikely to be an eigenvalue itself.


def solve_regular_part(pencil: Pencil, engine: Callable[[Pencil], Solution], max_iter: int) -> Solution:
    """Return the checked answer of `engine`, which solves again with a penalty if M and A share null vectors.

    The search for those takes a factorisation, so it runs only if the first answer fails or `_is_doubtful`. If the
    second solve fails, or the first answer `_is_better`, one that passed the check is returned after all.
    """
    if pencil.is_plainly_regular:
        return engine(pencil)
    first_solution = None
    try:
        first_solution = engine(pencil)
    except (ValueError, Unconverged) as error:
        penalty = _diagonal_penalty(pencil, max(CHEAP_ITERATIONS, max_iter))
        if penalty is None and isinstance(error, NotDefinite):
            raise NotDefinite(f"{error} Or it is singular: M and A share a null vector.") from None
        if penalty is None or not penalty.any():
            raise
    else:
        penalty = (
            _diagonal_penalty(pencil, max(CHEAP_ITERATIONS, first_solution.progress.iterations))
            if _is_doubtful(pencil, first_solution)
            else None
        )
        if penalty is None or not penalty.any():
            return first_solution
    try:
        regular = pencil.with_matrices(_penalized(pencil, penalty), pencil.A)
        solution = engine(regular)
        # Against M itself, a direction that is only nearly null leaves a residual.
        perturbation = solution.perturbation + pencil.origin_eps
        solution = checked(pencil, replace(solution, MX=pencil.M(solution.X), perturbation=perturbation))
    except (ValueError, Unconverged) as error:
        if first_solution is not None:
            return first_solution
        count = int(penalty.count_nonzero(-2).max())
        finding = f"The pencil is singular, to rounding: M and A share a null space of dimension {count}."
        error.args = (f"{finding} On the rest of the space: {error}",)
        raise error from None
    return first_solution if first_solution and _is_better(pencil, first_solution, solution) else solution


def _is_better(pencil: Pencil, whole: Solution, regular: Solution) -> bool:
    """Return whether the directions that the `regular` answer left out lower the trace beyond doubt.

    Then they are only nearly null, as in a nearly dependent basis. No vector of `whole` may consist mostly of them.
    """
    gain = (pencil.signs * (regular.values - whole.values)).sum(-1)
    noise = value_noise(pencil, replace(whole, perturbation=ZERO * pencil.origin_eps + whole.perturbation))
    null_share = null_level(pencil) * weighted_squares(whole.X, pencil.a)
    doubt = (noise + pencil.rtol * whole.values.abs()).sum(-1)
    return bool((gain > doubt).any() and (null_share < resolution(pencil)).all())


def _is_doubtful(pencil: Pencil, solution: Solution) -> bool:
    """Return whether a pivot or an xᵀAx lost half of the data's digits to cancellation, as a null vector makes it."""
    lengths = weighted_squares(solution.X, pencil.a)
    kept = float(lengths.reciprocal().clamp(max=solution.least_pivot).min()) if lengths.numel() else 1.0
    return kept**2 < FLOAT32_EPS and kept**2 < pencil.origin_eps


def _diagonal_penalty(pencil: Pencil, budget: float) -> Tensor | None:
    """Return a column to add to M's diagonal, with one positive entry for each null vector that M and A share.

    Return None if the search is impossible, or would take longer than `budget` iterations of an engine.
    """
    pencil = replace(pencil, batch=np.broadcast_shapes(pencil.M.batch, pencil.A.batch))
    if not pencil.has_entries and pencil.can_be_dense and pencil.n <= budget * pencil.k:
        pencil = pencil.densified()
    factors = factorizer(pencil)
    if factors is None or cost_in_iterations(pencil, factors, pencil.k) > budget:
        return None
    # M − σA is singular at every σ, so inverse iteration at any σ finds the null vectors.
    sigma = _GENERIC * pencil.typical
    weights = pencil.m + sigma.abs() * pencil.a
    root, width = weights.sqrt(), 2
    inverse = factors.pivoted(Shift(sigma, torch.full_like(sigma, ZERO * pencil.eps)))
    while width * pencil.n <= DENSE_LIMIT**2:
        Z = gaussian(pencil.n, width := min(4 * width, pencil.n), pencil.prototype).expand(*pencil.batch, -1, -1)
        for _ in range(2):
            Z = torch.linalg.qr((root * inverse(root * Z)).nan_to_num_(0.0, 0.0, 0.0)).Q
        Z, is_null = _null_first(pencil, Z / root)
        if width == pencil.n or not is_null.all(-1).any():
            return weights * _pivot_rows(torch.linalg.qr(root * Z).Q * is_null, is_null.sum(-1, keepdim=True))
    return None


def _null_first(pencil: Pencil, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Return a basis of Z's span that begins with the shared null vectors, and a row of flags for them."""
    m, a = row_weights(pencil)
    images = [pencil.M(Z) * m.rsqrt(), pencil.A(Z) * a.rsqrt() * pencil.typical.sqrt()]
    Z = times(Z, portable.svd(torch.cat(images, -2), full_matrices=False).Vh.mH)
    is_null = is_shared_null(pencil, Z, pencil.M(Z), pencil.A(Z))
    order = is_null.argsort(dim=-1, descending=True, stable=True)
    return Z.take_along_dim(order, -1), is_null.take_along_dim(order, -1)


def _pivot_rows(Z: Tensor, counts: Tensor) -> Tensor:
    """Return a column of flags for the `counts` most independent rows of Z, whose nonzero columns are orthonormal.

    The choice depends only on the span of Z. Ties go to the last row.
    """
    rows = torch.arange(Z.shape[-2], device=Z.device)[:, None]
    chosen = torch.zeros_like(Z[..., :1], dtype=torch.bool)
    for step in range(int(counts.max())):
        lengths = squares(Z).sum(-1, keepdim=True)
        row = (lengths * (1 + rows / len(rows) / 8)).argmax(-2, keepdim=True)
        chosen |= (rows == row) & (step < counts)
        unit = (Z.take_along_dim(row, -2) * lengths.take_along_dim(row, -2).rsqrt()).nan_to_num_(0.0)
        Z = add_times(Z, times(Z, unit.mH), unit, -1)
    return chosen


def _penalized(pencil: Pencil, penalty: Tensor) -> Matrix:
    """Return M + diag(penalty), which is sparse unless the pencil has a dense matrix or an `Operator`."""
    M = pencil.M
    if pencil.is_dense or not pencil.has_entries:
        return Dense(M.name, pencil.dense(M).entries.to(pencil.prototype) + penalty[..., 0].diag_embed(), M.dtype)
    rows = penalty[:, 0].nonzero().mT
    added = coalesced(rows.expand(2, -1), penalty[rows[0], 0].to(pencil.prototype), pencil.n)
    return Sparse(M.name, (M.sparse_entries().to(pencil.prototype) + added).coalesce(), M.dtype)
