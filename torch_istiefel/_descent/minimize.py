"""`minimize`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg.inputs import choose
from .._linalg.modes import forward_order, refuse_transforms
from .._weights.parametrization import IndefiniteStiefel
from .convergence import Criterion, Evidence, Polished, SmallGradient, is_stationary
from .descent import METHODS, descend, result_at, starting_position
from .host import send
from .objective import Cost, FunctionObjective, Gradient
from .progress import Progress
from .result import Result
from .sensitivity import with_derivative


def minimize(
    cost: Cost,
    manifold: IndefiniteStiefel,
    x0: Any = None,
    *,
    method: str = "auto",
    gradient: Gradient = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int = 1000,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Minimize `cost(X)` subject to XᵀAX = J.

    Args:
        cost: returns a real scalar. With a batched `x0` it may return one value per item; then each item
            is its own problem, with its own step size and stop.
        manifold: holds A, J, the metric and the retraction.
        x0: the start; by default `manifold.sample()`.
        method: "auto", "lbfgs", "bb" (the paper's Algorithm 1), "cg" or "trust_region". "auto" is L-BFGS
            with a long history, and turns to the trust region if progress is slow.
        gradient: None for autograd, a function X ↦ ∇f(X), or True if `cost` returns the pair.
        rtol, atol: converged once ‖grad‖ ≤ max(rtol·‖grad at x0‖, atol). With no `rtol`, it asks for
            evidence that does not depend on how bad the start was.
        max_iter: the most iterations.
        callback: sees the `Result` so far after each iteration, and returns true to stop.
        progress: show a progress bar.
        differentiable: let the result's `point` and `cost` carry gradients to the tensors that `cost` closes
            over. With no `rtol`, it then solves to rounding level. The solution is differentiated, not the steps.
        options: the method's own. "bb": `lr` and the other constants of `RiemannianBBGD`;
            "lbfgs": `history_size`; "trust_region": `radius` and `max_inner`.

    Returns:
        A `Result`. Stopping is not converging: read its `converged` and `reason`.

    Example:
        >>> M = torch.tensor([[2.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
        >>> hyperbola = ist.IndefiniteStiefel(ist.signature(1, 1, dtype=torch.float64), [1])
        >>> result = ist.minimize(lambda X: (X * (M @ X)).sum(), hyperbola)
        >>> result.reason, round(float(result.cost) ** 2, 6)
        ('converged', 3.0)
    """
    refuse_transforms("minimize")
    if not ((rtol is None or rtol >= 0) and atol >= 0):
        raise ValueError(f"rtol and atol must not be negative, not {rtol} and {atol}.")
    objective = FunctionObjective(cost, gradient)
    solver = choose(METHODS, "lbfgs" if method == "auto" and options else method, "method")(**options)
    criterion: Criterion = Evidence(objective, atol) if rtol is None else SmallGradient(rtol, atol)
    if differentiable and rtol is None and not atol:
        criterion = Polished(criterion, is_stationary, max_iter)
    record = Progress(max_iter, progress)
    result = result_at(descend(objective, manifold, x0, solver, criterion, record, callback), record)
    if not (differentiable and (torch.is_grad_enabled() or forward_order())):
        return result
    is_minimum = _is_minimum(objective, manifold, result)
    result = replace(result, evaluations=objective.evaluations)
    return with_derivative(
        "minimize", (lambda X: cost(X)[0]) if gradient is True else cost, manifold, result, is_minimum
    )


@torch.no_grad()
@np.errstate(all="ignore")
def _is_minimum(objective: FunctionObjective, manifold: IndefiniteStiefel, result: Result) -> Tensor:
    """A solve that was asked for more digits than there are has not converged, and may yet be exact."""
    at_floor = np.array([reason == "rounding_floor" for reason in result.reasons]).reshape(result.cost.shape)
    if not at_floor.any():
        return result.converged
    holds = Evidence(objective, 0.0).holds(objective(starting_position(manifold, result.point)))
    return result.converged | send(at_floor & holds, result.cost, torch.bool)
