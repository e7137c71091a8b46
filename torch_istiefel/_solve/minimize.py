"""`minimize`: the loop around a method, with its history."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._geometry import feasible
from .._manifold.operations import choose
from .._manifold.parametrization import IndefiniteStiefel
from .._methods.barzilai_borwein import BarzilaiBorwein
from .._methods.conjugate_gradients import ConjugateGradients
from .._methods.iterate import Iterate
from .._methods.lbfgs import LBFGS
from .._methods.method import Method
from .._methods.sites import ManifoldSite
from .._methods.trust_region import TrustRegion
from .history import History
from .objective import Cost, FunctionObjective, Gradient
from .result import REASONS, Result
from .stopping import CODE, Stopping, Test, gradient_test

METHODS: dict[str, Callable[..., Method]] = {
    "lbfgs": LBFGS,
    "bb": BarzilaiBorwein,
    "cg": ConjugateGradients,
    "trust_region": TrustRegion,
}
ROUNDED = 1e-3  # The relative residual up to which a start counts as a rounded point.


def minimize(
    cost: Cost,
    manifold: IndefiniteStiefel,
    x0: Any = None,
    *,
    method: str = "lbfgs",
    gradient: Gradient = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    max_iter: int = 1000,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimize `cost(X)` subject to XᵀAX = J.

    Args:
        cost: returns a scalar. With a batched `x0` it may return one value per item; then each item
            is its own problem, with its own step size and stop.
        x0: the start; by default `manifold.sample()`.
        method: "lbfgs", "bb" (the paper's Algorithm 1), "cg" or "trust_region".
        gradient: None for autograd, a function X ↦ ∇f(X), or True if `cost` returns the pair.
        rtol, atol: converged once ‖grad‖ ≤ max(rtol·‖grad at x0‖, atol), in the metric.
        callback: sees the `Result` so far after each iteration, and returns true to stop.
        progress: show a progress bar.
        options: the method's own. "bb": `lr` and the other constants of `RiemannianBBGD`;
            "lbfgs": `history_size`; "trust_region": `radius` and `max_inner`.
    """
    if not (rtol >= 0 and atol >= 0):
        raise ValueError(f"rtol and atol must not be negative, not {rtol} and {atol}.")
    return solve(
        FunctionObjective(cost, gradient),
        manifold,
        x0,
        choose(METHODS, method, "method")(**options),
        lambda start: gradient_test(start, rtol, atol),
        max_iter=max_iter,
        callback=callback,
        progress=progress,
    )


@torch.inference_mode(False)
@torch.no_grad()
def solve(
    objective: FunctionObjective,
    manifold: IndefiniteStiefel,
    x0: Any,
    method: Method,
    make_test: Callable[[Iterate], Test],
    *,
    max_iter: int,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """`minimize` with any test of convergence, which `make_test` builds from the start."""
    if max_iter < 0:
        raise ValueError(f"max_iter must not be negative, not {max_iter}.")
    began = time.perf_counter()
    objective.second_order = method.needs_hessian
    current = objective.first(starting_site(manifold, x0), default_start=x0 is None)
    stopping = Stopping(current, make_test(current))
    history = History(current.cost)

    def record(step_size: Tensor) -> bool:
        """Add a row to the history, and say whether any problem is still running."""
        running = bool(stopping.active.any())
        if not running and current.cost.numel() and (stopping.status == CODE["not_finite"]).all():
            raise ValueError(_why_not_finite(current, len(history)))
        history.append(current.cost, current.gradient_norm, step_size, time.perf_counter() - began)
        return running

    def report() -> Result:
        (site,) = current.sites
        assert isinstance(site, ManifoldSite)
        codes = stopping.status.flatten().tolist()
        return Result(
            point=site.X.clone(),
            cost=current.cost.clone(),
            gradient_norm=current.gradient_norm.clone(),
            feasibility=current.fold(torch.linalg.matrix_norm(feasible.residual(site)), torch.amax),
            converged=stopping.status == CODE["converged"],
            iterations=len(history) - 1,
            evaluations=objective.evaluations,
            seconds=time.perf_counter() - began,
            reason=REASONS[max(codes, default=0)],
            reasons=tuple(REASONS[code] for code in codes),
            history=history.columns(),
        )

    running = record(torch.zeros_like(current.cost))
    with tqdm(total=max_iter, disable=not progress) as bar:
        while running and len(history) <= max_iter:
            outcome = method.advance(objective, current, stopping.active)
            current = outcome.iterate
            stopping.update(outcome, len(history))
            if not outcome.any_accepted:
                break
            running = record(outcome.step_size)
            if progress:
                bar.set_postfix(cost=float(current.cost.mean()), grad=float(current.gradient_norm.max()), refresh=False)
                bar.update()
            if callback is not None and callback(report()):
                stopping.stop("callback")
                break
    stopping.stop("max_iter")
    return report()


def starting_site(manifold: IndefiniteStiefel, x0: Any) -> ManifoldSite:
    """A private, feasible copy of `x0`, or a sample."""
    if not isinstance(manifold, IndefiniteStiefel):
        raise TypeError(f"manifold must be an IndefiniteStiefel, not {type(manifold).__name__}.")
    point, given = manifold._read(manifold.sample() if x0 is None else x0, "x0")
    batch = torch.broadcast_shapes(point.X.shape[:-2], manifold._constraint.A.batch)
    X = point.X.detach().expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format)
    site = ManifoldSite(manifold._geometry, X)
    advice = "Start from manifold.normalize(x0) or manifold.sample()."
    X = feasible.accept(site, X.dtype, max(ROUNDED, feasible.tolerance(site.constraint, given)), "x0", advice)
    return site if X is site.X else ManifoldSite(manifold._geometry, X.contiguous())


def _why_not_finite(current: Iterate, iteration: int) -> str:
    where = f"after {iteration} iterations" if iteration else "at the start"
    if not current.cost.isfinite().all():
        return f"The cost is NaN or inf {where}."
    if not current.euclidean[0].isfinite().all():
        return f"The gradient is NaN or inf {where}."
    return f"The gradient's norm is NaN or inf {where}: it overflows, or the preconditioner is not positive definite."
