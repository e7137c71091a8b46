"""This module checks whether a converged answer of the default method is a saddle point, and leaves it if so.

After a random step, a descent cannot bring the gradient down by the tolerance at a saddle, unless the cost curves
downwards by as little as that. So only a problem whose gradient never fell that far is *doubtful*: its point seems
stationary, but no descent has led to it.
"""

import numpy as np
import torch

from .._linalg.products import unsqueeze_like
from .auto import Auto
from .descent import Descent
from .iterate import NUDGE, Array, Iterate, nudged, to_device, to_host
from .line_search import noise_in_cost
from .result import Progress
from .stopping import TOLERANCE, RelativeCriterion, Stopping

_EXACT = 0.03  # A start whose gradient is under this share of the tolerance counts as exactly stationary.
_BRIEF = 7  # After any other start, the trial descent tops the solve's own iterations up to this many.


def leave_saddles(descent: Descent, rule: RelativeCriterion) -> None:
    """Run a trial descent from beside each doubtful point, and continue `descent` from its end if that is lower.

    A start that is stationary far beyond the tolerance comes from a formula or a symmetry, and gets a whole trial
    descent. Any other is taken for a warm start, and gets only a few iterations, which find a pronounced saddle. `rule`
    is the test by which the problems converged.
    """
    doubtful: Array = np.True_
    while True:
        stopping, progress = descent.stopping, descent.progress
        doubtful = doubtful & (stopping.status == "converged") & ~rule.has_fallen(stopping)
        budget = np.where(rule.first_excess < _EXACT, progress.max_iter, _BRIEF - stopping.steps)
        doubtful = doubtful & ((budget > 0) | (rule.first_excess < _EXACT))
        if not doubtful.any():
            return
        end, doubtful = _lower_point(descent, doubtful, budget)
        if not doubtful.any() or progress.iterations == progress.max_iter:
            stopping.status = np.where(doubtful, "max_iter", stopping.status)
            descent.report()
            return
        is_lower = to_device(doubtful, end.cost, torch.bool)
        pairs = zip(end.position.X, descent.current.position.X, strict=True)
        lower = descent.objective(
            end.position.with_values([torch.where(unsqueeze_like(is_lower, X), X, Y) for X, Y in pairs])
        )
        descent.start(lower, np.where(doubtful, "running", stopping.status), doubtful * NUDGE)
        descent.run(Auto())


def _lower_point(descent: Descent, doubtful: Array, budget: Array) -> tuple[Iterate, Array]:
    """Run the trial descent, and return its last iterate and a mask of where that is lower by more than rounding.

    It starts a small random step away, and a problem ends once it is lower, has converged again, or has used its
    `budget` of iterations. These iterations are not recorded in the solve's history.
    """
    current, objective = descent.current, descent.objective
    cost, scale = to_host([current.cost, current.scale])
    level, is_back = cost - noise_in_cost(current, scale), RelativeCriterion(TOLERANCE, 0.0)

    def has_ended(trial: Iterate, stopping: Stopping) -> Array:
        return (stopping.cost < level) | (stopping.iterations >= budget) | is_back(trial, stopping)

    # At a point of inflection only one side leads down.
    sides: Array = 1.0
    if (is_thorough := budget > _BRIEF).any():
        ahead, behind = to_host([nudged(objective, current, doubtful * sign).cost for sign in (1.0, -1.0)])
        sides = np.where(is_thorough & (behind < ahead), -1.0, 1.0)
    trial = Descent(objective, has_ended, Progress(descent.progress.max_iter))
    trial.start(nudged(objective, current, doubtful * sides), np.where(doubtful, "running", "converged"))
    trial.run(Auto())
    return trial.current, doubtful & (trial.stopping.cost < level) & (trial.stopping.status != "not_finite")
