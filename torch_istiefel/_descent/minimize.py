"""`minimize`, which chooses a method and a test of convergence, and runs `descend` with them.

After the descent, `saddles.py` checks the default method's answer, and `sensitivity.py` attaches derivatives if they
are wanted.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg.implicit import A_IS_CONSTANT
from .._linalg.tensors import refuse_transforms
from .._torch import forward_order
from .._weights.parametrization import IndefiniteStiefel
from .auto import Auto
from .criteria import (
    RESOLUTION,
    DefaultCriterion,
    RelativeCriterion,
    Tightened,
    is_stationary,
    is_stationary_to_rounding,
)
from .descent import descend, method_named, result_at, solver_modes
from .iterate import Array, Iterate, to_device, to_host
from .line_search import noise_in_cost
from .objective import Cost, FunctionObjective, Gradient
from .result import Progress, Result
from .saddles import is_beyond_doubt, leave_saddles
from .sensitivity import with_derivative
from .stopping import Criterion
from .unknowns import Unknowns, as_list


def minimize(
    cost: Cost,
    manifold: Unknowns,
    x0: Any = None,
    *,
    method: str = "auto",
    gradient: Gradient = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int = 1000,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Minimize `cost(X)` subject to XᵀAX = J, and return the local minimum that is found.

    Args:
        cost: a function that returns a real scalar. With a batched `x0` it may return one value per item; then each
            item is its own problem, with its own step size and its own reason to stop.
        manifold: the `IndefiniteStiefel` that holds A, J, the metric and the retraction. For several unknowns give a
            list, with None for an unconstrained tensor. The cost then takes one argument for each, `gradient` returns a
            sequence, and the result's `point` is a tuple.
        x0: the start, or a list of them; by default `manifold.sample()`. An unconstrained tensor needs one.
        method: "auto", "lbfgs", "bb" (the paper's Algorithm 1), "cg" or "trust_region". "auto" is L-BFGS with a long
            history. It switches to the trust region if progress is slow, and it alone tries to leave saddle points.
        gradient: None for autograd, a function X ↦ ∇f(X), or True if `cost` returns the pair (value, gradient).
        preconditioner: a function (X, Z), linear and positive definite in Z, that approximates the inverse Hessian at
            X. It may multiply Z from either side. For several unknowns give a list, with None where there is none.
        rtol: if given, a problem has converged once ‖grad‖ ≤ rtol·‖grad at x0‖. The default test does not depend on the
            start.
        atol: a problem has also converged once ‖grad‖ ≤ atol.
        max_iter: the largest number of iterations.
        callback: a function that receives the `Result` so far after each iteration, and returns true to stop.
        progress: whether to show a progress bar.
        differentiable: whether the result's `point` and `cost` carry gradients to the tensors that `cost` closes over,
            and to A. The result's `cost` has second derivatives too. The solution is differentiated, not the steps, so
            without `rtol` and `atol` the solve goes on until only rounding error is left.
        options: settings of the method. "bb" takes `lr` and the other constants of Algorithm 1, as in `RiemannianBBGD`;
            "lbfgs" and "auto" take `history_size`; "trust_region" takes `radius` and `max_inner`.

    Returns:
        A `Result`, even if the solve has not converged: read its `converged` and `reason`.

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
    manifolds = [item for item in as_list(manifold) if isinstance(item, IndefiniteStiefel)]
    if not differentiable and torch.is_grad_enabled() and any(item._a_requires_grad() for item in manifolds):
        raise ValueError(A_IS_CONSTANT)
    for item in manifolds:
        item._require_unchanged_a()
    objective = FunctionObjective(cost, gradient)
    solver = method_named("lbfgs" if method == "auto" and options.keys() - {"history_size"} else method, **options)
    rule = DefaultCriterion(atol) if rtol is None else RelativeCriterion(rtol, atol)
    criterion: Criterion = rule
    if rtol is None and not atol and (differentiable or isinstance(solver, Auto)):
        criterion = Tightened(rule, is_stationary if differentiable else partial(is_beyond_doubt, rule), max_iter)
    finish = None
    if method == "auto":
        size, was_nudged = options.get("history_size"), isinstance(solver, Auto)
        finish = partial(leave_saddles, rule=rule, was_nudged=was_nudged, history_size=size)
    record = Progress(max_iter, progress)
    end = descend(objective, manifold, x0, solver, criterion, record, callback, finish, preconditioner)
    if np.isin(record.status, ("rounding_floor", "line_search_failed", "unbounded")).any():
        _warn_if_random(objective, end, record)
    if not (differentiable and (torch.is_grad_enabled() or forward_order())):
        return result_at(end, record)
    is_minimum = _is_minimum(objective, end, record.status)
    record.evaluations = objective.evaluations
    return with_derivative("minimize", objective, manifold, end.position, result_at(end, record), is_minimum)


@solver_modes()
def _warn_if_random(objective: FunctionObjective, end: Iterate, record: Progress) -> None:
    """Evaluate the cost twice more at the last iterate, and warn if it differs by more than rounding.

    A cost that changes from call to call ends a descent just as rounding does, so the status does not reveal it.
    """
    first, scale, *others = to_host([end.cost, end.scale, *[objective(end.position).cost for _ in range(2)]])
    record.evaluations = objective.evaluations
    if (abs(others - first) > noise_in_cost(end, scale)).any():
        warnings.warn(
            "The cost does not give the same value twice at the same point, so minimize has stopped early. Draw its "
            "random numbers once, outside it; or train with RiemannianAdam.",
            stacklevel=4,
        )


@solver_modes()
def _is_minimum(objective: FunctionObjective, end: Iterate, status: Array) -> Tensor:
    """Return a mask of the problems whose answer is close enough to a minimum to be differentiated.

    A solve that was asked for more digits than the dtype has ends at "rounding_floor", and may yet be close enough.
    """
    is_minimum = status == "converged"
    if (at_floor := status == "rounding_floor").any():
        is_minimum |= at_floor & is_stationary_to_rounding(objective, end, at_floor, RESOLUTION)
    return to_device(is_minimum, end.cost, torch.bool)
