"""`minimize`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._linalg.inputs import choose
from .._linalg.modes import refuse_transforms
from .._torch import forward_order
from .._weights.parametrization import IndefiniteStiefel
from .auto import Auto
from .convergence import RESOLUTION, NormalGradient, Polished, SmallGradient, is_settled, is_stationary
from .descent import METHODS, descend, result_at, solver_modes
from .host import Array, send
from .iterate import Iterate
from .objective import Cost, FunctionObjective, Gradient
from .progress import Progress
from .result import Result
from .saddles import leave_saddles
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
            with a long history. It turns to the trust region if progress is slow, and it alone leaves saddles.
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
    rule = NormalGradient(atol) if rtol is None else SmallGradient(rtol, atol)
    criterion = Polished(rule, is_stationary, max_iter) if differentiable and rtol is None and not atol else rule
    finish = partial(leave_saddles, rule=rule) if isinstance(solver, Auto) else None
    record = Progress(max_iter, progress)
    end = descend(objective, manifold, x0, solver, criterion, record, callback, finish)
    if not (differentiable and (torch.is_grad_enabled() or forward_order())):
        return result_at(end, record)
    is_minimum = _is_minimum(objective, end, record.status)
    record.evaluations = objective.evaluations
    return with_derivative("minimize", objective, manifold, result_at(end, record), is_minimum)


@solver_modes()
def _is_minimum(objective: FunctionObjective, end: Iterate, status: Array) -> Tensor:
    """A solve that was asked for more digits than there are has not converged, and may yet be close enough."""
    is_minimum = status == "converged"
    if (at_floor := status == "rounding_floor").any():
        is_minimum |= at_floor & is_settled(objective, end, at_floor, RESOLUTION)
    return send(is_minimum, end.cost, torch.bool)
