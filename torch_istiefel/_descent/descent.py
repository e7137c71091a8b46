"""The loop of a solve: a method takes steps until every problem has stopped.

`descend` is the whole solve, which `minimize`, `procrustes` and the descent methods of `eigenpairs` share. `Descent` is
its loop, which can be restarted from another point. `METHODS` lists the methods by name.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from .._geometry import feasible
from .._linalg.inputs import choose
from .auto import Auto
from .barzilai_borwein import BarzilaiBorwein
from .conjugate_gradients import ConjugateGradients
from .iterate import Array, Iterate, largest, some
from .lbfgs import LBFGS
from .line_search import Method
from .objective import FunctionObjective
from .result import Progress, Result
from .stopping import Criterion, Stopping
from .trust_region import TrustRegion
from .unknowns import Unknowns, is_several, measure_free_scales, set_preconditioners, starting_position, starts_of

_COPIED_BYTES = 2**20  # Up to this size, a copy of X takes less time than inference mode saves.
METHODS: dict[str, Callable[..., Method]] = {
    "auto": Auto,
    "lbfgs": LBFGS,
    "bb": BarzilaiBorwein,
    "cg": ConjugateGradients,
    "trust_region": TrustRegion,
}


def method_named(name: str, **options: Any) -> Method:
    """Return a new method of this name, built with these options. Raise if it does not take one of them."""
    constructor = choose(METHODS, name, "method")
    if unknown := options.keys() - inspect.signature(constructor).parameters.keys():
        known = {method: ", ".join(inspect.signature(cls).parameters) for method, cls in METHODS.items()}
        listing = "; ".join(f"{method!r} takes {names}" for method, names in known.items() if names)
        raise TypeError(
            f"minimize has no option {', '.join(sorted(unknown))} for method={name!r}. Of the methods, {listing}."
        )
    return constructor(**options)


# The user's function, which sees the result so far and returns true to stop.
Callback = Callable[[Result], Any] | None


@contextmanager
def solver_modes() -> Iterator[None]:
    """Set the modes that a solver runs in.

    No graph is recorded, the cost may still use autograd, and NumPy does not warn about NaN and inf.
    """
    with torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
        try:
            yield
        except RuntimeError as error:
            if not str(error).startswith("Inference tensors cannot be saved"):
                raise
            raise RuntimeError(
                "The cost uses a tensor that was made under torch.inference_mode, which autograd cannot differentiate "
                "through. Clone that tensor under torch.inference_mode(False), or pass gradient= with a method other "
                'than "trust_region".'
            ) from error


class Descent:
    """A solve in progress. It holds the `current` iterate and its `stopping`, and writes to `progress`.

    It is used like this::

        descent = Descent(objective, criterion, progress)
        descent.start(objective(position))
        descent.run(method)

    Afterwards `descent.current` is the last iterate, and `progress.status` says why each problem stopped. To go on from
    another point, call `start` and `run` again, as `leave_saddles` does.
    """

    def __init__(
        self, objective: FunctionObjective, criterion: Criterion, progress: Progress, callback: Callback = None
    ) -> None:
        self.objective, self.criterion, self.progress, self._callback = objective, criterion, progress, callback

    def start(self, current: Iterate, status: Array = "running", step_size: Array = 0.0) -> None:
        """Begin at `current`, or begin again after a jump to it, and record it as a row of the history.

        Only the problems whose `status` is "running" will move. `step_size` is recorded as that of the jump.
        """
        self.current, self.stopping = current, Stopping(self.objective, current, self.criterion, status)
        self._record(np.broadcast_to(step_size, current.cost.shape))

    def run(self, method: Method) -> None:
        """Take steps until every problem has stopped, or the iterations have run out."""
        stopping, progress = self.stopping, self.progress
        # Inference mode shortens each operator, but the cost then needs a copy of X.
        with torch.inference_mode(sum(X.nbytes for X in self.current.X) <= _COPIED_BYTES), torch.no_grad():
            while some(stopping.active) and progress.iterations < progress.max_iter:
                step = method.step(self.objective, self.current, stopping.active)
                self.current = step.iterate
                stopping.update(step)
                if some(step.accepted):
                    self._record(step.step_size)
        self.objective.second_order = False
        stopping.stop("max_iter")
        self.report()

    def report(self) -> None:
        """Copy each problem's status, and the count of evaluations, to `progress`."""
        self.progress.status, self.progress.evaluations = self.stopping.status, self.objective.evaluations

    def _record(self, step_size: Array) -> None:
        """Add the current iterate to the history. After an iteration, call the callback, which may stop the solve."""
        self.progress.record(self.stopping.cost, self.stopping.norm, step_size)
        self.report()
        if self._callback and self.progress.iterations:
            with solver_modes():
                if self._callback(result_at(self.current, self.progress)):
                    self.stopping.stop("callback")


@solver_modes()
def descend(
    objective: FunctionObjective,
    manifold: Unknowns,
    x0: Any,
    method: Method,
    criterion: Criterion,
    progress: Progress,
    callback: Callback = None,
    finish: Callable[[Descent], None] | None = None,
    preconditioner: Any = None,
) -> Iterate:
    """Solve from `x0` until every problem has stopped. Return the last iterate, and write the rest to `progress`.

    `finish` is called with the `Descent` once it has stopped, and may continue it. Raise if all problems end at NaN or
    inf.
    """
    objective.second_order = method.needs_hessian
    descent = Descent(objective, criterion, progress, callback)
    with progress:
        is_sampled = any(start is None for start in starts_of(manifold, x0))
        position = starting_position(manifold, x0)
        set_preconditioners(position, preconditioner, is_several(manifold))
        first = objective.first(position, default_start=is_sampled)
        measure_free_scales(objective, first)
        descent.start(first)
        descent.run(method)
        if finish is not None:
            finish(descent)
    if np.size(progress.status) and (progress.status == "not_finite").all():
        raise ValueError(_why_not_finite(descent.current, progress.iterations))
    return descent.current


@solver_modes()
def result_at(current: Iterate, progress: Progress) -> Result:
    """Return the `Result` for an iterate, with copies of its point and cost, and the history in `progress`."""
    position, points = current.position, tuple(X.clone() for X in current.position.X)
    feasibility = largest(current, lambda point: torch.linalg.matrix_norm(feasible.residual(point)))
    return progress.result(points[0] if position.factors[0] is position else points, current.cost.clone(), feasibility)


def _why_not_finite(current: Iterate, iteration: int) -> str:
    """Return the error message that says whether the cost, the gradient or its norm is NaN or inf."""
    where = f"after {iteration} iterations" if iteration else "at the start"
    if not current.cost.isfinite().all():
        return f"The cost is NaN or inf {where}."
    if not all(G.isfinite().all() for G in current.euclidean):
        return f"The gradient is NaN or inf {where}."
    return f"The gradient's norm is NaN or inf {where}: it overflows, or the preconditioner is not positive definite."
