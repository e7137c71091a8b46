"""The check that a converged answer of the default method is no saddle point.

After a random step, a descent cannot bring the gradient down by the tolerance at a saddle, unless the cost curves
downwards by as little as that. So only a problem whose gradient never fell that far is *doubtful*: its point seems
stationary, but no such descent has led to it.
"""

import numpy as np
import torch

from .._linalg.products import unsqueeze_like
from .auto import Auto
from .criteria import TOLERANCE, RelativeCriterion
from .descent import Descent
from .iterate import NUDGE, Array, Iterate, nudged, to_device, to_host
from .line_search import noise_in_cost
from .result import Progress
from .stopping import Stopping


def is_beyond_doubt(rule: RelativeCriterion, current: Iterate, stopping: Stopping) -> Array:
    """Return a mask of the problems for which going on would not spare a trial descent. This is a `Criterion`."""
    return rule.has_fallen(stopping) | (stopping.iterations == 0)


def leave_saddles(descent: Descent, rule: RelativeCriterion, was_nudged: bool, history_size: int | None) -> None:
    """Run a trial descent from beside each doubtful point, and continue `descent` from its end if that is lower.

    `rule` is the test by which the problems converged. Unless the descent `was_nudged`, all of them are doubtful.
    """
    doubtful: Array = np.True_
    while True:
        stopping, progress = descent.stopping, descent.progress
        doubtful = doubtful & (stopping.status == "converged") & ~(was_nudged & rule.has_fallen(stopping))
        if not doubtful.any():
            return
        end, doubtful = _lower_point(descent, doubtful, rule.atol, Auto(history_size=history_size))
        if not doubtful.any() or progress.iterations == progress.max_iter:
            stopping.status = np.where(doubtful, "max_iter", stopping.status)
            descent.report()
            return
        is_lower, was_nudged = to_device(doubtful, end.cost, torch.bool), True
        pairs = zip(end.position.X, descent.current.position.X, strict=True)
        lower = descent.objective(
            end.position.with_values([torch.where(unsqueeze_like(is_lower, X), X, Y) for X, Y in pairs])
        )
        descent.start(lower, np.where(doubtful, "running", stopping.status), doubtful * NUDGE)
        descent.run(Auto(history_size=history_size))


def _lower_point(descent: Descent, doubtful: Array, atol: float, method: Auto) -> tuple[Iterate, Array]:
    """Run the trial descent, and return its last iterate and a mask of where that is clearly lower.

    It starts a small random step away, and a problem ends once it is lower or has converged again. Clearly lower means
    by more than rounding, and than the gradient that is left can explain. These iterations are not recorded in the
    solve's history.
    """
    current, objective = descent.current, descent.objective
    cost, scale, slope = to_host([current.cost, current.scale, current.position.dual_length(current.covector)])
    level, is_back = cost - noise_in_cost(current, scale) - slope, RelativeCriterion(TOLERANCE, atol)

    def has_ended(trial: Iterate, stopping: Stopping) -> Array:
        return (stopping.cost < level) | is_back(trial, stopping)

    # At a point of inflection only one side leads down.
    ahead, behind = to_host([nudged(objective, current, doubtful * sign).cost for sign in (1.0, -1.0)])
    trial, sides = Descent(objective, has_ended, Progress(descent.progress.max_iter)), np.where(behind < ahead, -1, 1.0)
    trial.start(nudged(objective, current, doubtful * sides), np.where(doubtful, "running", "converged"))
    trial.run(method)
    return trial.current, doubtful & (trial.stopping.cost < level) & (trial.stopping.status != "not_finite")
