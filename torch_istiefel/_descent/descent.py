"""The loop around a method."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from .._geometry import feasible, restoring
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


Callback = Callable[[Result], Any] | None


@contextmanager
def solver_modes() -> Iterator[None]:
    """No graph is recorded, the cost may use autograd, and the host computes with NaN and inf in silence."""
    with torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
        yield


class Descent:
    """The state of a solve: its `current` iterate, and `stopping`. It writes its course to `progress`."""

    def __init__(
        self, objective: FunctionObjective, criterion: Criterion, progress: Progress, callback: Callback = None
    ) -> None:
        self.objective, self.criterion, self.progress, self._callback = objective, criterion, progress, callback

    def start(self, current: Iterate, status: Array = "running", step_size: Array = 0.0) -> None:
        """Begin at `current`, or begin again after a jump to it."""
        self.current, self.stopping = current, Stopping(self.objective, current, self.criterion, status)
        self._record(np.broadcast_to(step_size, current.cost.shape))

    def run(self, method: Method) -> None:
        """Step until every problem has stopped."""
        stopping, progress = self.stopping, self.progress
        while stopping.active.any() and progress.iterations < progress.max_iter:
            step = method.step(self.objective, self.current, stopping.active)
            self.current = step.iterate
            stopping.update(step)
            if step.accepted.any():
                self._record(step.step_size)
        self.objective.second_order = False
        stopping.stop("max_iter")
        self.report()

    def report(self) -> None:
        self.progress.status, self.progress.evaluations = self.stopping.status, self.objective.evaluations

    def _record(self, step_size: Array) -> None:
        self.progress.record(self.stopping.cost, self.stopping.norm, step_size)
        self.report()
        if self._callback and self.progress.iterations and self._callback(result_at(self.current, self.progress)):
            self.stopping.stop("callback")


@solver_modes()
def descend(
    objective: FunctionObjective,
    manifold: IndefiniteStiefel,
    x0: Any,
    method: Method,
    criterion: Criterion,
    progress: Progress,
    callback: Callback = None,
    finish: Callable[[Descent], None] | None = None,
) -> Iterate:
    """Step until every problem has stopped. It returns the last iterate, and writes the rest to `progress`."""
    objective.second_order = method.needs_hessian
    descent = Descent(objective, criterion, progress, callback)
    with progress:
        descent.start(objective.first(starting_position(manifold, x0), default_start=x0 is None))
        descent.run(method)
        if finish is not None:
            finish(descent)
    if np.size(progress.status) and (progress.status == "not_finite").all():
        raise ValueError(_why_not_finite(descent.current, progress.iterations))
    return descent.current


@solver_modes()
def result_at(current: Iterate, progress: Progress) -> Result:
    point = point_of(current)
    feasibility = current.position.fold(torch.linalg.matrix_norm(feasible.residual(point)), torch.amax)
    return progress.result(point.X.clone(), current.cost.clone(), feasibility)


def starting_position(manifold: IndefiniteStiefel, x0: Any) -> ManifoldPosition:
    """A private, feasible copy of `x0`, or a sample."""
    if not isinstance(manifold, IndefiniteStiefel):
        raise TypeError(f"manifold must be an IndefiniteStiefel, not {type(manifold).__name__}.")
    point, given = manifold.read(manifold.sample() if x0 is None else x0, "x0")
    constraint = point.constraint
    batch = torch.broadcast_shapes(point.X.shape[:-2], constraint.A.batch)
    X = point.X.detach().expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format).resolve_conj()
    point, advice = Point(constraint, X), "Start from manifold.normalize(x0) or manifold.sample()."
    X = restoring.accept(point, X.dtype, max(_ROUNDED, feasible.tolerance(constraint, given)), "x0", advice)
    return ManifoldPosition(manifold.geometry, point if X is point.X else Point(constraint, X.contiguous()))


def _why_not_finite(current: Iterate, iteration: int) -> str:
    where = f"after {iteration} iterations" if iteration else "at the start"
    if not current.cost.isfinite().all():
        return f"The cost is NaN or inf {where}."
    if not current.euclidean.parts[0].isfinite().all():
        return f"The gradient is NaN or inf {where}."
    return f"The gradient's norm is NaN or inf {where}: it overflows, or the preconditioner is not positive definite."
