"""When a problem counts as converged."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._geometry.point import Point
from .._linalg.products import dot
from .host import Array, read
from .iterate import Iterate, Objective
from .positions import ManifoldPosition

# From an iterate, its gradient's norm, and whether rounding has ended its descent. The first call is at the start.
Criterion = Callable[[Iterate, Array, Array], Array]

PAPERS_RTOL = 1e-5
_STATIONARY_EXPONENT = 0.75  # A tangential share of eps to this power is rounding error, which no step could cut.
# The tangential share at which a gradient counts as normal is eps^(1/3). In float32 that would often pass a saddle.
_AIMED_SHARE, _STALLED_SHARE = 1e-4, 1e-3
_PROBES = 2
_PROBE_ULPS = 32  # How far a probe moves X, in units in the last place.
_RETRY = 100  # After a failed probe, the gradient must fall this much further.


def on_device(test: Callable[[Iterate], Tensor]) -> Criterion:
    """A criterion from a function that returns a mask."""
    return lambda current, norm, stalled: read([test(current).to(current.cost.dtype)])[0] > 0


def point_of(current: Iterate) -> Point:
    assert isinstance(current.position, ManifoldPosition)
    return current.position.point


class SmallGradient:
    """The paper's rule, ‖grad‖ ≤ rtol·‖grad₀‖; or ‖grad‖ ≤ atol; or a start that is already stationary."""

    def __init__(self, rtol: float, atol: float) -> None:
        self.rtol, self.atol = rtol, atol
        self.first_norm: Array = None

    def __call__(self, current: Iterate, norm: Array, stalled: Array) -> Array:
        stationary = np.False_
        if self.first_norm is None:
            self.first_norm, stationary = norm, is_stationary(current, norm, stalled)
        return stationary | (norm <= np.fmax(self.rtol * self.first_norm, self.atol))


class Evidence(SmallGradient):
    """The paper's rule says little after a bad start, so this asks for one of two things besides.

    Either the Euclidean gradient is nearly normal to the manifold. Or, at a minimum where the
    constraint exerts no force, it is no larger than what the last digits of X change in it.
    """

    def __init__(self, objective: Objective, atol: float) -> None:
        super().__init__(PAPERS_RTOL, atol)
        self._objective = objective
        self._probe_below: Array = None

    def holds(self, current: Iterate) -> Array:
        """The evidence alone, for a solve that has ended."""
        is_normal = self._is_normal(current, np.True_)
        return is_normal if is_normal.all() else is_normal | self._vanishes(current)

    def __call__(self, current: Iterate, norm: Array, stalled: Array) -> Array:
        if self.first_norm is None:
            self._probe_below = current.eps**_STATIONARY_EXPONENT * norm
            return super().__call__(current, norm, stalled)
        converged, small = norm <= self.atol, super().__call__(current, norm, stalled) | stalled
        if small.any():
            converged |= small & self._is_normal(current, stalled)
        suspect = ~converged & (stalled | (norm <= self._probe_below))
        if suspect.any():
            converged |= suspect & self._vanishes(current)
            self._probe_below = np.where(suspect, norm / _RETRY, self._probe_below)
        return converged

    def _is_normal(self, current: Iterate, stalled: Array) -> Array:
        limit = np.where(stalled, _STALLED_SHARE, _AIMED_SHARE)
        return tangential_share(current) <= np.fmin(current.eps ** (1 / 3), limit)

    def _vanishes(self, current: Iterate) -> Array:
        """Row by row, so that no stiff row hides the others."""
        position, point, (G,) = current.position, point_of(current), current.euclidean
        assert isinstance(position, ManifoldPosition)
        X, generator = point.X, torch.Generator().manual_seed(0)
        root = point.constraint.magnitude.real_like(X).sqrt()
        ulp = current.eps * torch.linalg.vector_norm(root * X, dim=-2, keepdim=True) / root
        change = torch.zeros_like(G[..., 0].real)
        for _ in range(_PROBES):
            noise = torch.randn(X.shape[-2:], dtype=X.dtype, generator=generator, device="cpu").to(X.device)
            probe = self._objective(position.at(Point(point.constraint, X + _PROBE_ULPS * ulp * noise)))
            change = change + torch.linalg.vector_norm(probe.euclidean.parts[0] - G, dim=-1)
        excess = ~(torch.linalg.vector_norm(G, dim=-1) <= change) | change.isinf()
        return read([position.fold(excess.to(current.cost.dtype), torch.amax)])[0] == 0


class Polished:
    """Once a problem has converged, go on until it is `exact`, or rounding or `max_iter` ends the descent.

    An answer that will be differentiated must be as smooth a function of the data as the minimiser itself.
    """

    def __init__(self, converged: Criterion, exact: Criterion, max_iter: int) -> None:
        self._converged, self._exact, self._left = converged, exact, max_iter

    def __call__(self, current: Iterate, norm: Array, stalled: Array) -> Array:
        converged, is_last = self._converged(current, norm, stalled), self._left == 0
        self._left -= 1
        if is_last or not converged.any():
            return converged
        return converged & (stalled | (norm == 0) | self._exact(current, norm, stalled))


def is_stationary(current: Iterate, norm: Array, stalled: Array) -> Array:
    return tangential_share(current) <= current.eps**_STATIONARY_EXPONENT


def tangential_share(current: Iterate) -> Array:
    """How much of the Euclidean gradient is not normal to the manifold, in norms that no scaling of rows changes."""
    point, batch_ndim, (G,) = point_of(current), current.position.batch_ndim, current.euclidean
    whiten = point.constraint.whiten
    terms = whiten(point.join_covector(current.covector)), whiten(point.AX), point.multiplier(G)
    tangential, size, force = read([dot(term, term, batch_ndim) for term in terms])
    columns = np.prod(G.shape[batch_ndim:-2]) * G.shape[-1]
    return np.sqrt(tangential * size / columns / force)
