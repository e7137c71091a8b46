"""The engine that finds eigenpairs as the paper does, by a descent on tr(XᵀMX) subject to XᵀAX = J.

The descent is any method of `minimize`. LOBPCG finds its start if the user gave none, and finishes where a descent
alone is not enough.
"""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from .._descent.criteria import criterion_from_mask
from .._descent.descent import METHODS, descend
from .._descent.iterate import Iterate, point_of
from .._descent.objective import FunctionObjective
from .._descent.result import Progress
from .._geometry.metrics import CanonicalMetric
from .._geometry.sampling import SEARCH_STEPS
from .._linalg import portable
from .._linalg.linear_maps import Linear
from .._linalg.matrices import Matrix
from .._linalg.products import dot, gram, sym, times
from .._weights.parametrization import IndefiniteStiefel
from .check import AIM, Residuals
from .lobpcg import lobpcg
from .pencil import Pencil, Solution
from .preconditioning import descent_preconditioner


def manifold_of(pencil: Pencil, preconditioner: Linear | None = None) -> IndefiniteStiefel:
    """Return the manifold XᵀAX = J of the wanted pairs, with the canonical metric for this preconditioner."""
    m, a = pencil.m, pencil.a
    A = _Opaque("A", pencil.A, torch.where(a > 0, a, m * (a / m).mean(-2, keepdim=True)), pencil)
    P = preconditioner and _Opaque("The preconditioner", preconditioner, 1 / m, pencil)
    return IndefiniteStiefel(A, pencil.signs[0].cpu(), metric=CanonicalMetric(preconditioner=P))


def trace_descent(
    pencil: Pencil,
    method: str,
    preconditioner: Matrix | None,
    x0: Tensor | None,
    max_iter: int,
    show: bool,
    needs_others: bool,
) -> Solution:
    """Minimize the trace by the descent `method`, and return the unchecked solution.

    LOBPCG finishes the descent if rounding ended it, or if it began at a given `x0`, which may be a saddle point. It
    also does if the caller `needs_others`: a backward pass needs `Solution.others` and `Solution.solve`, which a
    descent does not provide. A descent that `max_iter` ended is returned as it is.
    """
    start, steps = x0, max(max_iter, 2 * SEARCH_STEPS)  # For LOBPCG, however few the descent was given.
    if start is None or start.shape[-1] != pencil.k:
        search = lobpcg(pencil, preconditioner, start, steps, until_typed=True)
        if not np.all(search.progress.status == "callback"):
            return search  # There is no start, and the check will say why.
        start = manifold_of(pencil).normalize(search.X)
    no_others = partial(pencil.m.new_empty, (*pencil.batch, 1, 0))

    def cost(X: Tensor) -> tuple[Tensor, Tensor]:
        MX = pencil.M(X)
        return dot(X, MX), 2 * MX

    def has_converged(current: Iterate) -> Tensor:
        point, (G,) = point_of(current), current.euclidean
        residuals = Residuals(pencil, *_rotated(pencil, point.X, G / 2, point.AX), no_others)
        return residuals.passed(AIM).flatten(-2).all(-1)

    objective = FunctionObjective(cost, True, rounding=lambda X: 16 * pencil.eps * dot(X, pencil.m * X))
    manifold = manifold_of(pencil, preconditioner or descent_preconditioner(pencil, start))
    progress = Progress(max_iter, show)
    end = point_of(
        descend(objective, manifold, start, METHODS[method](), criterion_from_mask(has_converged), progress)
    ).X
    X = _rotated(pencil, end, pencil.M(end), pencil.A(end))[0]
    is_trusted = progress.reason == "converged" and x0 is None and not needs_others
    if is_cut_short := "max_iter" in np.ravel(progress.status):
        progress.status = "max_iter"
    if is_trusted or is_cut_short:
        unperturbed = torch.zeros_like(pencil.m[..., :1, :])
        return Solution(X, pencil.M(X), pencil.A(X), no_others, unperturbed, _unavailable, progress)
    finish = lobpcg(pencil, preconditioner, X if X.isfinite().all() else None, steps)
    progress.status = finish.progress.status
    return replace(finish, progress=progress)


def _rotated(pencil: Pencil, X: Tensor, MX: Tensor, AX: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Rotate the columns of each type into Ritz vectors, and return X, MX, AX and the row of Ritz values.

    The types need no mixing, since at a minimum XᵀMX is block diagonal, with one block for each type.
    """
    B, p = sym(gram(X, MX)).nan_to_num(0.0, 0.0, 0.0), pencil.positive
    U = torch.zeros_like(B)
    above, U[..., :p, :p] = portable.eigh(B[..., :p, :p])
    below, U[..., p:, p:] = portable.eigh(B[..., p:, p:])
    return times(X, U), times(MX, U), times(AX, U), torch.cat([above, -below], -1).unsqueeze(-2)


def _unavailable(B: Tensor, values: Tensor) -> NoReturn:
    """Raise, in place of the `Solution.solve` that a descent does not provide."""
    raise AssertionError("A solve that will be differentiated is finished by LOBPCG.")


class _Opaque(Matrix):
    """A `Matrix` that gives the manifold only a batched product and the row sizes, and hides the entries.

    The manifold then cannot find that A is singular and refuse it. Minimizing the trace works for a singular A too.
    """

    def __init__(self, name: str, apply: Linear, sizes: Tensor, pencil: Pencil) -> None:
        super().__init__(name, pencil.n, pencil.prototype.dtype, pencil.prototype.device, pencil.batch)
        self._apply, self._sizes, self.rounding = apply, sizes, pencil.eps

    def __call__(self, Y: Tensor) -> Tensor:
        return self._apply(Y)

    def _magnitude(self) -> Tensor:
        return self._sizes
