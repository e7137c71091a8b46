"""A second look at a point that seems stationary, but that no descent has led to."""

import numpy as np
import torch

from .._geometry.point import Point
from .._linalg.products import spread
from .auto import Auto
from .convergence import TOLERANCE, SmallGradient
from .descent import Descent
from .host import Array, read, send
from .iterate import Iterate
from .line_search import noise_in_cost
from .probes import NUDGE, nudged, position_of
from .progress import Progress
from .stopping import Stopping


def leave_saddles(descent: Descent, rule: SmallGradient) -> None:
    """Descend once more from beside such a point, and go on from there if that gets lower.

    After a random step, a descent cannot bring the gradient down to the tolerance at a saddle, unless the cost curves
    downwards by as little as that. So only a problem whose gradient never fell that far is in doubt.
    """
    doubtful: Array = np.True_
    while True:
        stopping, progress = descent.stopping, descent.progress
        doubtful = doubtful & (stopping.status == "converged") & ~(stopping.norm < rule.tolerance(stopping))
        if not doubtful.any():
            return
        end, doubtful = _lower_point(descent, doubtful)
        if not doubtful.any() or progress.iterations == progress.max_iter:
            stopping.status = np.where(doubtful, "max_iter", stopping.status)
            descent.report()
            return
        position, (here,), (there,) = position_of(end), descent.current.position.X, end.position.X
        X = torch.where(spread(send(doubtful, end.cost, torch.bool), here), there, here)
        lower = descent.objective(position.at(Point(position.point.constraint, X)))
        descent.start(lower, np.where(doubtful, "running", stopping.status), doubtful * NUDGE)
        descent.run(Auto())


def _lower_point(descent: Descent, doubtful: Array) -> tuple[Iterate, Array]:
    """The end of a trial descent, and where it is lower by more than rounding. Its iterations are not recorded."""
    current, objective = descent.current, descent.objective
    cost, scale = read([current.cost, current.scale])
    level, is_back = cost - noise_in_cost(current, scale), SmallGradient(TOLERANCE, 0.0)

    def has_ended(trial: Iterate, stopping: Stopping) -> Array:
        return (stopping.cost < level) | is_back(trial, stopping)

    # At a point of inflection only one side leads down.
    ahead, behind = read([nudged(objective, current, doubtful * sign).cost for sign in (1.0, -1.0)])
    trial = Descent(objective, has_ended, Progress(descent.progress.max_iter))
    trial.start(
        nudged(objective, current, doubtful * np.where(behind < ahead, -1.0, 1.0)),
        np.where(doubtful, "running", "converged"),
    )
    trial.run(Auto())
    return trial.current, doubtful & (trial.stopping.cost < level) & (trial.stopping.status != "not_finite")
