"""The loop around a method, with its history."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from .._geometry import feasible
from .._geometry.point import Point
from .._weights.parametrization import IndefiniteStiefel
from .auto import Auto
from .barzilai_borwein import BarzilaiBorwein
from .conjugate_gradients import ConjugateGradients
from .convergence import Criterion, point_of
from .host import Array, send
from .iterate import Iterate
from .lbfgs import LBFGS
from .method import Method
from .objective import FunctionObjective
from .positions import ManifoldPosition
from .result import REASONS, Result
from .stopping import CODE, Stopping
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
def solve(
    objective: FunctionObjective,
    manifold: IndefiniteStiefel,
    x0: Any,
    method: Method,
    criterion: Criterion,
    *,
    max_iter: int,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """`minimize` with any criterion of convergence."""
    if max_iter < 0:
        raise ValueError(f"max_iter must not be negative, not {max_iter}.")
    began = time.perf_counter()
    objective.second_order = method.needs_hessian
    current = objective.first(starting_position(manifold, x0), default_start=x0 is None)
    stopping = Stopping(current, criterion)
    rows: list[tuple[Array, Array, Array]] = []
    seconds: list[float] = []

    def record(step_size: Array) -> None:
        if stopping.status.size and (stopping.status == CODE["not_finite"]).all():
            raise ValueError(_why_not_finite(current, len(rows)))
        rows.append((stopping.cost, stopping.norm, step_size))
        seconds.append(time.perf_counter() - began)

    def report() -> Result:
        point, codes = point_of(current), stopping.status.flatten().tolist()
        columns = send(np.array(rows).swapaxes(0, 1).copy(), current.cost)
        history = dict(zip(("cost", "gradient_norm", "step_size"), columns, strict=True))
        return Result(
            point=point.X.clone(),
            cost=current.cost.clone(),
            gradient_norm=current.gradient_norm.clone(),
            feasibility=current.position.fold(torch.linalg.matrix_norm(feasible.residual(point)), torch.amax),
            converged=send(stopping.status == CODE["converged"], current.cost, torch.bool),
            iterations=len(rows) - 1,
            evaluations=objective.evaluations,
            seconds=time.perf_counter() - began,
            reason=REASONS[max(codes, default=0)],
            reasons=tuple(REASONS[code] for code in codes),
            history={**history, "seconds": torch.tensor(seconds, dtype=torch.float64, device="cpu")},
        )

    record(np.zeros_like(stopping.cost))
    with tqdm(total=max_iter, disable=not progress) as bar:
        while stopping.active.any() and len(rows) <= max_iter:
            step = method.step(objective, current, stopping.active)
            current = step.iterate
            stopping.update(step, len(rows))
            if not step.accepted.any():
                break
            record(step.step_size)
            if progress:
                bar.set_postfix(cost=stopping.cost.mean(), grad=stopping.norm.max(), refresh=False)
                bar.update()
            if callback is not None and callback(report()):
                stopping.stop("callback")
    stopping.stop("max_iter")
    return report()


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
