"""When a problem counts as converged."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._geometry.point import Point
from .._linalg.products import dot
from .host import Array, read
from .iterate import NEGLIGIBLE, Iterate, Objective
from .probes import LAST_DIGITS, NUDGE, nudged, perturbed, position_of

if TYPE_CHECKING:
    from .stopping import Stopping

# Which problems have converged at an iterate. It is asked at the start, and after each iteration.
Criterion = Callable[[Iterate, "Stopping"], Array]

TOLERANCE = 1e-5  # The paper's.
_AT_FLOOR = 10 * TOLERANCE  # What is asked in its place once rounding has ended the descent. More would pass saddles.
RESOLUTION = 1e-3  # A point that is known no better than this, relative to X, is no solution.


def on_device(test: Callable[[Iterate], Tensor]) -> Criterion:
    """A criterion from a function that returns a mask."""
    return lambda current, stopping: read([test(current).to(current.cost.dtype)])[0] > 0


def point_of(current: Iterate) -> Point:
    return position_of(current).point


class SmallGradient:
    """The paper's rule, ‖grad‖ ≤ rtol·‖grad₀‖; or ‖grad‖ ≤ atol; or a start that is stationary but for rounding."""

    def __init__(self, rtol: float, atol: float) -> None:
        self.rtol, self.atol = rtol, atol

    def tolerance(self, stopping: "Stopping") -> Array:
        return np.fmax(self.rtol * stopping.first_norm, self.atol)

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        converged = stopping.norm <= self.tolerance(stopping)
        if not stopping.iterations and (suspect := ~converged & is_stationary(current, stopping)).any():
            # Next to a large force any gradient is negligible, unless it is so small that the cost may be constant.
            may_be_constant = tangential_share(current) <= 3 * current.eps
            converged |= suspect & (may_be_constant | _is_resolved(stopping.objective, current))
        return converged


class NormalGradient(SmallGradient):
    """The paper's rule says little after a bad start, so this also asks that ∇f be normal to the manifold, or zero."""

    def __init__(self, atol: float) -> None:
        super().__init__(TOLERANCE, atol)
        self._probed_at: Array = np.inf  # The gradient's norm when ∇f was last found not to vanish.

    def tolerance(self, stopping: "Stopping") -> Array:
        return np.fmax(self.rtol * stopping.peak_norm, self.atol)

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        small, norm = super().__call__(current, stopping), stopping.norm
        if not stopping.iterations:
            return small
        converged = norm <= self.atol
        if small.any():
            converged |= small & (tangential_share(current) <= TOLERANCE)
        negligible = (norm <= current.eps**NEGLIGIBLE * stopping.peak_norm) & (10 * norm < self._probed_at)
        if (suspect := stopping.active & ~converged & (stopping.at_floor | negligible)).any():
            converged |= suspect & is_settled(stopping.objective, current, stopping.at_floor)
            self._probed_at = np.where(suspect, norm, self._probed_at)
        return converged


class Polished:
    """Once a problem has converged, go on until it is `exact`, or rounding or `max_iter` ends the descent.

    An answer that will be differentiated must be as smooth a function of the data as the minimiser itself.
    """

    def __init__(self, converged: Criterion, exact: Criterion, max_iter: int) -> None:
        self._converged, self._exact, self._max_iter = converged, exact, max_iter

    def __call__(self, current: Iterate, stopping: "Stopping") -> Array:
        converged = self._converged(current, stopping)
        if stopping.iterations == self._max_iter or not converged.any():
            return converged
        return converged & (stopping.at_floor | (stopping.norm == 0) | self._exact(current, stopping))


def is_stationary(current: Iterate, stopping: "Stopping") -> Array:
    return tangential_share(current) <= current.eps**NEGLIGIBLE


def is_settled(objective: Objective, current: Iterate, at_floor: Array, share: float = _AT_FLOOR) -> Array:
    """Whether ∇f is zero but for rounding, or nearly normal where that is all that rounding allows."""
    settled = at_floor & (tangential_share(current) <= share)
    if not settled.all():
        settled |= _vanishes(objective, current)
    return settled & _is_resolved(objective, current) if settled.any() else settled


def _is_resolved(objective: Objective, current: Iterate) -> Array:
    """Whether the gradient is small beside its change over a step as large as X. At a kink or in noise it is not."""
    covector, length = current.covector, current.position.dual_length
    gradient, change = read([length(covector), length(nudged(objective, current).covector - covector)])
    return gradient <= RESOLUTION * change / NUDGE


def tangential_share(current: Iterate) -> Array:
    """How much of the Euclidean gradient is not normal to the manifold, in norms that no scaling of rows changes."""
    point, batch_ndim, (G,) = point_of(current), current.position.batch_ndim, current.euclidean
    whiten = point.constraint.whiten
    terms = whiten(point.join_covector(current.covector)), whiten(point.AX), point.multiplier(G)
    tangential, size, force = read([dot(term, term, batch_ndim) for term in terms])
    columns = np.prod(G.shape[batch_ndim:-2]) * G.shape[-1]
    return np.sqrt(tangential * size / columns / force)


def _vanishes(objective: Objective, current: Iterate) -> Array:
    """Whether ∇f is within what X's last digits change in it: row by row, so that no stiff row hides the others."""
    (G,) = current.euclidean
    probes = [perturbed(objective, current, LAST_DIGITS, seed) for seed in range(3)]
    change = sum(torch.linalg.vector_norm(probe.euclidean.parts[0] - G, dim=-1) for probe in probes)
    within = (torch.linalg.vector_norm(G, dim=-1) <= change) & (change < torch.inf)
    return read([current.position.fold((~within).to(current.cost.dtype), torch.amax)])[0] == 0
