"""Canonical correlation analysis of the left and right halves of the digits.

Maximize tr(UᵀCxy·V) subject to UᵀCxx·U = I and VᵀCyy·V = I: two unknowns in one call of
`minimize`. The SVD of the whitened cross-covariance checks the result.
"""

import torch
from torch import Tensor

import torch_istiefel as ist


def covariances(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    x, y = x - x.mean(0), y - y.mean(0)
    return x.T @ x / len(x), y.T @ y / len(x), x.T @ y / len(x)


def by_optimization(x: Tensor, y: Tensor, k: int) -> Tensor:
    Cxx, Cyy, Cxy = covariances(x, y)
    manifolds = [
        ist.IndefiniteStiefel(C, torch.ones(k), metric=ist.CanonicalMetric(preconditioner=C.inverse()))
        for C in (Cxx, Cyy)
    ]
    U, V = ist.minimize(lambda U, V: -(U * (Cxy @ V)).sum(), manifolds, rtol=1e-7).point
    return torch.linalg.svdvals(U.T @ Cxy @ V)


def by_svd(x: Tensor, y: Tensor, k: int) -> Tensor:
    Cxx, Cyy, Cxy = covariances(x, y)
    whitened = torch.linalg.cholesky(Cxx).inverse() @ Cxy @ torch.linalg.cholesky(Cyy).inverse().T
    return torch.linalg.svdvals(whitened)[:k]


if __name__ == "__main__":
    from common import digits, options

    torch.manual_seed(0)
    images = digits(options(__doc__).parse_args().device)[0].double().view(-1, 8, 2, 4)
    left, right = (half.flatten(1)[:, half.flatten(1).std(0) > 0] for half in images.unbind(2))
    found, exact = by_optimization(left, right, 5), by_svd(left, right, 5)
    for name, values in ("optimized", found), ("SVD", exact):
        print(f"{name:10}", *(f"{value:.9f}" for value in values))
    print(f"largest difference: {(found - exact).abs().max():.1e}")
