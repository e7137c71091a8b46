"""The loop around a method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._geometry import feasible
from .._geometry.point import Point
from .._weights.parametrization import IndefiniteStiefel
from .auto import Auto
from .barzilai_borwein import BarzilaiBorwein
from .conjugate_gradients import ConjugateGradients
from .convergence import Criterion, point_of
from .host import Array
from .iterate import Iterate
from .lbfgs import LBFGS
from .method import Method
from .objective import FunctionObjective
from .positions import ManifoldPosition
from .progress import Progress
from .result import Result
from .stopping import Stopping
from .trust_region import TrustRegion

METHODS: dict[str, Callable[..., Method]] = {
    "auto": Auto,
    "lbfgs": LBFGS,
    "bb": BarzilaiBorwein,
    "cg": ConjugateGradients,
    "trust_region": TrustRegion,
}
_ROUNDED = 1e-3  # The relative residual up to which a start counts as a rounded point.


@torch.inference_mode(False)
@torch.no_grad()
@np.errstate(all="ignore")
def descend(
    objective: FunctionObjective,
    manifold: IndefiniteStiefel,
    x0: Any,
    method: Method,
    criterion: Criterion,
    progress: Progress,
    callback: Callable[[Result], Any] | None = None,
) -> Iterate:
    """Step until every problem has stopped. It returns the last iterate, and writes the rest to `progress`."""
    objective.second_order = method.needs_hessian
    current = objective.first(starting_position(manifold, x0), default_start=x0 is None)
    stopping = Stopping(current, criterion)

    def record(step_size: Array) -> None:
        if stopping.status.size and (stopping.status == "not_finite").all():
            raise ValueError(_why_not_finite(current, len(progress.rows)))
        progress.record(stopping.cost, stopping.norm, step_size)
        progress.status, progress.evaluations = stopping.status, objective.evaluations

    with progress:
        record(np.zeros_like(stopping.cost))
        while stopping.active.any() and progress.iterations < progress.max_iter:
            step = method.step(objective, current, stopping.active)
            current = step.iterate
            stopping.update(step, len(progress.rows))
            if not step.accepted.any():
                break
            record(step.step_size)
            if callback is not None and callback(result_at(current, progress)):
                stopping.stop("callback")
    stopping.stop("max_iter")
    progress.status, progress.evaluations = stopping.status, objective.evaluations
    return current


@torch.inference_mode(False)
@torch.no_grad()
def result_at(current: Iterate, progress: Progress) -> Result:
    point = point_of(current)
    feasibility = current.position.fold(torch.linalg.matrix_norm(feasible.residual(point)), torch.amax)
    return progress.result(point.X.clone(), current.cost.clone(), feasibility)


def solve(*problem: Any, max_iter: int, progress: bool = False, callback: Any = None) -> Result:
    """`descend`, for a caller that wants only the `Result`."""
    record = Progress(max_iter, progress)
    objective, manifold, x0, method, criterion = problem
    return result_at(descend(objective, manifold, x0, method, criterion, record, callback), record)


def starting_position(manifold: IndefiniteStiefel, x0: Any) -> ManifoldPosition:
    """A private, feasible copy of `x0`, or a sample."""
    if not isinstance(manifold, IndefiniteStiefel):
        raise TypeError(f"manifold must be an IndefiniteStiefel, not {type(manifold).__name__}.")
    point, given = manifold.read(manifold.sample() if x0 is None else x0, "x0")
    constraint = point.constraint
    batch = torch.broadcast_shapes(point.X.shape[:-2], constraint.A.batch)
    X = point.X.detach().expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format).resolve_conj()
    point, advice = Point(constraint, X), "Start from manifold.normalize(x0) or manifold.sample()."
    X = feasible.accept(point, X.dtype, max(_ROUNDED, feasible.tolerance(constraint, given)), "x0", advice)
    return ManifoldPosition(manifold.geometry, point if X is point.X else Point(constraint, X.contiguous()))


def _why_not_finite(current: Iterate, iteration: int) -> str:
    where = f"after {iteration} iterations" if iteration else "at the start"
    if not current.cost.isfinite().all():
        return f"The cost is NaN or inf {where}."
    if not current.euclidean.parts[0].isfinite().all():
        return f"The gradient is NaN or inf {where}."
    return f"The gradient's norm is NaN or inf {where}: it overflows, or the preconditioner is not positive definite."
