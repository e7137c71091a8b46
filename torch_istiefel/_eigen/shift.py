"""The search for a shift σ that makes M − σA positive definite.

A factorisation that fails yields a witness: an x with xᵀ(M − σA)x ≤ 0. The sign of xᵀAx tells on which side of σ
the good shifts lie, and the Rayleigh quotient how far away at least. So the search is a bisection. A semidefinite
pencil has no such shift until M is raised by δ·diag(m), for a δ at the level of rounding.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.products import identity_like, times
from .._linalg.tensors import epsilon
from .columns import column_dots, weighted_squares

_NOT_DEFINITE = (
    "The pencil is not definite: no shift σ makes M − σA positive semidefinite, so tr(XᵀMX) has no minimum. "
    "If M is negative definite, pass −M."
)
FAR = 4.0  # A shift is good enough if it is within this factor of where it should be.
_TRIALS = 120  # Enough to find any exponent, and then to bisect every bit.


class NotDefinite(ValueError):
    """No shift was found."""


class Shift(NamedTuple):
    """M − σA + δ·diag(m) is positive definite. Both have shape (..., 1, 1)."""

    sigma: Tensor
    delta: Tensor


class Definiteness(NamedTuple):
    """Whether a factorisation succeeded and, where it did not, xᵀ(M + δ·diag(m))x and xᵀAx for a witness."""

    definite: Tensor
    stiffness: Tensor
    mass: Tensor


Attempt = Callable[[Shift], Definiteness]


def typical_ratio(m: Tensor, a: Tensor) -> Tensor:
    """The median of mᵢ/aᵢ over the rows that A has."""
    return torch.where(a > 0, m / a, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num(1.0)


def find_shift(attempt: Attempt, m: Tensor, a: Tensor, deltas: Sequence[float]) -> Shift:
    """The shift nearest to zero, within a small factor, for the first δ that has one; or raise."""
    typical, largest = typical_ratio(m, a), torch.where(a > 0, m / a, 0.0).amax(-2, keepdim=True)
    shift = Shift(torch.zeros_like(typical), torch.zeros_like(typical))
    found = torch.zeros_like(typical, dtype=torch.bool)
    for delta in deltas:
        shift = Shift(torch.where(found, shift.sigma, 0.0), torch.where(found, shift.delta, delta))
        sigma, found = _bisect(attempt, shift, typical, largest)
        shift = Shift(sigma, shift.delta)
        if found.all():
            return shift
    raise NotDefinite(_NOT_DEFINITE)


def _bisect(attempt: Attempt, start: Shift, typical: Tensor, largest: Tensor) -> tuple[Tensor, Tensor]:
    """Where `start` fails, narrow near < |σ| ≤ far on the side that its witness shows."""
    eps = epsilon(typical.dtype)
    trial = attempt(start)
    sigma, found, searching = start.sigma, trial.definite, ~trial.definite
    side = -trial.mass.sign()
    near = (side * trial.stiffness / trial.mass).nan_to_num(torch.inf).clamp(min=0)
    far = torch.full_like(near, torch.inf)
    limit = largest / (64 * eps)  # Beyond it, M is lost in the rounding of σA.
    reach = 2.0
    for _ in range(_TRIALS):
        searching = searching & (near < torch.minimum(far * (1 - 2 * eps), limit))
        searching = searching & ~(found & (far <= FAR * near))
        if not searching.any():
            break
        outward = torch.maximum(reach * near, typical).minimum(limit)
        inward = (far * near.maximum(eps * far)).sqrt()
        distance = torch.where(far.isinf(), outward, torch.where(far > FAR * near, inward, (near + far) / 2))
        reach = min(reach**2, 1 / eps)
        trial = attempt(Shift(torch.where(searching, side * distance, sigma), start.delta))
        better = searching & trial.definite
        sigma, found = torch.where(better, side * distance, sigma), found | better
        bound = torch.where(trial.definite, distance, side * trial.stiffness / trial.mass).nan_to_num(0.0)
        too_near = ~trial.definite & (found | (side * trial.mass < 0))
        near = torch.where(searching & too_near, distance.maximum(bound), near)
        far = torch.where(searching & ~too_near, distance.minimum(bound), far)
    return sigma, found


def shifted(M: Tensor, A: Tensor, m: Tensor, shift: Shift) -> Tensor:
    """M − σA + δ·diag(m), for dense matrices."""
    N = torch.addcmul(M, A, shift.sigma, value=-1)
    N.diagonal(dim1=-2, dim2=-1).add_((shift.delta * m)[..., 0])
    return N


def cholesky(M: Tensor, A: Tensor, m: Tensor, a: Tensor, first: Shift, deltas: Sequence[float]) -> tuple[Tensor, Shift]:
    """The factor of a positive-definite `shifted` matrix for each of a stack of pencils, trying `first` first."""
    U, failed = torch.linalg.cholesky_ex(shifted(M, A, m, first), upper=True)  # Which spares LAPACK a transposition.
    L = U.mH
    if not failed.any():
        return L, first
    rest = failed != 0
    M, A, m = M[rest], A[rest], m[rest]
    found = find_shift(lambda shift: _dense_trial(M, A, m, shift), m, a[rest], deltas)
    L[rest], failed = torch.linalg.cholesky_ex(shifted(M, A, m, found))
    if failed.any():
        raise NotDefinite(_NOT_DEFINITE)
    return L, Shift(*(old.index_put((rest,), new) for old, new in zip(first, found, strict=True)))


def _dense_trial(M: Tensor, A: Tensor, m: Tensor, shift: Shift) -> Definiteness:
    """If pivot j fails, the witness is 1 in row j, 0 below it, and minimizes xᵀNx in the rows above."""
    N = shifted(M, A, m, shift)
    L, failed = torch.linalg.cholesky_ex(N)
    definite = (failed == 0)[:, None, None]
    if definite.all():
        return Definiteness(definite, shift.sigma, shift.sigma)
    eye = identity_like(N)
    rows = torch.arange(1, len(eye) + 1, device=N.device)[:, None]
    while True:  # What a failed factorisation leaves behind is undefined, so the leading block is factorised again.
        above, pivot = rows < failed[:, None, None], (rows == failed[:, None, None]).to(N.dtype)
        L, earlier = torch.linalg.cholesky_ex(torch.where(above & above.mT, N, eye))
        if not earlier.any():
            break
        failed = torch.where(earlier != 0, earlier, failed)
    x = pivot - torch.cholesky_solve(times(N, pivot) * above, L)
    stiffness = column_dots(x, times(M, x)) + shift.delta * weighted_squares(x, m)
    return Definiteness(definite, stiffness, column_dots(x, times(A, x)))
