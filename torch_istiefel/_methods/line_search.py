"""The one line search: backtracking with Zhang and Hager's nonmonotone test, as in Algorithm 1.

All decisions are masks with one entry per problem, and each trial reads the host once. In a batch,
a problem that is done keeps its step size, so the last trial holds every problem's result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry.point import Parts
from .._geometry.products import spread
from .iterate import Iterate, Objective
from .sites import Path

Watch = Callable[[Iterate], list[Tensor]]


class Outcome(NamedTuple):
    iterate: Iterate
    step_size: Tensor  # Zero where no step was taken.
    accepted: Tensor
    decrease: Tensor  # What the slope promised for the first trial.
    blind: Tensor  # Where the expected decrease was lost in the cost's rounding error.
    drifted: Tensor
    size: Tensor  # The largest column of any constrained X, in units of A.
    any_accepted: bool
    any_drifted: bool
    watched: list[bool]


@dataclass(frozen=True)
class LineSearch:
    """Accepts t once f(R(tZ)) ≤ c + β·t·slope.

    `delta` shrinks a rejected t; None interpolates instead. With `curvature`, an accepted t is
    refined until the slope has fallen to that fraction, a few times at most.
    """

    beta: float = 1e-4
    delta: float | None = None
    curvature: float | None = None

    def __call__(
        self,
        objective: Objective,
        start: Iterate,
        direction: Parts,
        paths: list[Path],
        t: Tensor,
        reference: Tensor,
        active: Tensor,
        repair: Tensor | None,
        watch: Watch,
    ) -> Outcome:
        """`repair` marks problems whose trials get a Newton step; `watch` adds flags to the host's read."""
        slope = start.inner(start.covector, direction)
        promised = -t * slope
        blind = promised <= 100 * start.noise
        ceiling = torch.addcmul(reference, blind, start.noise)
        active = active & (slope < 0)
        first, trials = t, 0
        refinable: Tensor | None = None if self.curvature is None else active
        while True:
            trials += 1
            trial, regular, feasible, drifted, size = _evaluate(objective, start, paths, t, active, repair)
            decrease = t * slope
            usable = regular & feasible
            accepted = usable & trial.cost.isfinite() & (trial.cost <= torch.add(ceiling, decrease, alpha=self.beta))
            pending, refined = active ^ accepted, None
            if refinable is not None and trials <= 4:
                refined, rough = self._refine(trial, direction, t, slope)
                refinable = rough & accepted & (refinable | (trials == 2))
                pending = pending | refinable
            if trials >= 8:  # Give up once a decrease could no longer be told from rounding.
                hopeful = (decrease < -16 * start.eps * start.scale) & (t > first * start.eps**2)
                active = active & (accepted | hopeful)
            drifted = drifted & accepted
            # A trial that only rounding has pushed off the manifold is taken again, with repair.
            again = regular & ~feasible if repair is None else regular & ~feasible & ~repair
            flags = [pending, accepted, drifted, again, active]
            if t.ndim:
                flags = [flag.any() for flag in flags]
            any_pending, any_accepted, any_drifted, any_again, alive, *watched = torch.stack(
                flags + watch(trial)
            ).tolist()
            if not (any_pending and alive):
                iterate, t = trial if any_accepted else start, torch.where(accepted, t, 0.0)
                return Outcome(iterate, t, accepted, promised, blind, drifted, size, any_accepted, any_drifted, watched)
            if any_again:
                repair = again if repair is None else repair | again
            shorter = self._shrink(t, trial.cost - start.cost, decrease, usable)
            t = torch.where(accepted | again, t, shorter)
            if refined is not None and refinable is not None:
                t = torch.where(refinable, refined, t)

    def _shrink(self, t: Tensor, change: Tensor, decrease: Tensor, usable: Tensor) -> Tensor:
        if self.delta is not None:
            return t * self.delta
        ratio = 0.5 * decrease / (decrease - change)  # The minimiser of the interpolating parabola.
        return t * torch.where(usable, ratio, 0.3).nan_to_num(0.1).clamp(0.1, 0.5)

    def _refine(self, trial: Iterate, direction: Parts, t: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """A secant step on the slope, and where it is needed."""
        assert self.curvature is not None
        remaining = trial.inner(trial.covector, direction) / slope
        return t / (1 - remaining).clamp(0.1, 10), remaining.abs() > self.curvature


def _evaluate(
    objective: Objective, start: Iterate, paths: list[Path], t: Tensor, active: Tensor, repair: Tensor | None
) -> tuple[Iterate, Tensor, Tensor, Tensor, Tensor]:
    """The trial, and for each problem: active and no pole crossed, feasible, due for repair, and its size.

    The cost never sees an unusable point: the start stands in for it.
    """
    sites, regular, usable, drifted, sizes = [], [active], [], [], []
    for site, path in zip(start.sites, paths, strict=True):
        Y, same_component = path.trial(spread(t, site.X))
        sites.append(site.moved(Y, repair))
        sound, due, size = sites[-1].health()
        usable.append(start.fold(sound, torch.all))
        if same_component is not None:
            regular.append(start.fold(same_component, torch.all))
        if due is not None and size is not None:
            drifted.append(start.fold(due, torch.any))
            sizes.append(start.fold(size, torch.amax))
    is_regular, feasible = reduce(torch.logical_and, regular), reduce(torch.logical_and, usable)
    keep = is_regular & feasible
    for site, old in zip(sites, start.sites, strict=True):
        site.keep_where(keep, old)
    is_drifted = reduce(torch.logical_or, drifted) if drifted else torch.zeros_like(active)
    largest = reduce(torch.maximum, sizes) if sizes else torch.zeros_like(t)
    return objective(sites), is_regular, feasible, is_drifted, largest
