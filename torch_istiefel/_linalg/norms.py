"""An upper bound on the spectral norm, with no factorisation and no host sync."""

import torch
from torch import Tensor

from .constant import Constant
from .inverses import LARGE
from .products import gram, norm, spread, times

_PROBES, _SAFETY = 16, 2.0  # So many random vectors fall short of a norm by this factor once in a thousand times.


def spectral_bound(K: Tensor, probes: Constant, is_squared: bool = False) -> Tensor:
    """At least ‖K‖₂, and at most about twice that, for each symmetric or skew matrix.

    It is ‖Kᵐ‖_F^(1/m), which falls to ‖K‖₂ as m grows. For a large K, random vectors stand in for the columns of I.
    If K `is_squared`, the factor of two need only hold for the bound's root, which takes half the power.
    """
    k = K.shape[-1]
    power = 1 if k <= 4 else 2 if k <= 16 else 4 if k <= LARGE else 8  # So that k^(1/2m) ≤ 2.
    if (power := power // (1 + is_squared)) <= 1:
        return norm(K)
    size = norm(K).clamp_(min=torch.finfo(K.dtype).tiny)
    if k <= LARGE:
        image = K / spread(size, K)
        for _ in range(power // 2):
            image = times(image, image)
    else:
        image = probes.like(K)
        for _ in range(power):
            image = times(K, image).div_(spread(size, K))
    return norm(image).pow_(1 / power).mul_(size)


def tall_spectral_bound(D: Tensor, probes: Constant) -> Tensor:
    """Return the same for an n×k matrix."""
    if D.shape[-1] <= LARGE:
        return spectral_bound(gram(D, D), probes, is_squared=True).sqrt_()
    size, image = norm(D).clamp_(min=torch.finfo(D.dtype).tiny), probes.like(D)
    for _ in range(4):
        image = gram(D, times(D, image).div_(spread(size, D))).div_(spread(size, D))
    return norm(image).pow_(1 / 8).mul_(size)


def random_probes(k: int) -> Constant:
    """Fixed random columns that stand in for a large identity. Any four keep a Frobenius norm; all double it."""
    with torch.inference_mode(False):
        noise = torch.randn(k, _PROBES, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
        return Constant(noise * (_SAFETY / _PROBES**0.5))
