"""A polynomial preconditioner, for a sparse pencil that is too costly to factorise.

A sparse product is much cheaper than an iteration of LOBPCG. So a few steps of Chebyshev's iteration for
(M − σA)w = r, with the rows scaled, take the place of about as many iterations (Saad, "Iterative methods for sparse
linear systems", 2003, chapter 12).
"""

import torch
from torch import Tensor

from .._linalg.linear_maps import Linear
from .._linalg.matrices import Diagonal, coalesced, compress
from .pencil import Pencil

_HIGHEST = 12  # A higher degree saves little more, and magnifies what lies below σ.
_WORK = 30  # The products may take this many multiplications per entry of the block and column: an iteration's time.


def degree_for(pencil: Pencil, columns: int) -> int:
    """The products that one application can afford; zero if they would not pay."""
    if not pencil.has_entries or pencil.is_dense:
        return 0
    entries = max(pencil.M.nonzeros, pencil.A.nonzeros)
    degree = min(_HIGHEST, _WORK * columns * pencil.n // entries) if entries else 0
    return degree if degree > 1 else 0


def chebyshev(pencil: Pencil, sigma: float, degree: int) -> Linear:
    """p(D⁻¹N)D⁻¹ for N = M − σA, where p(t) is near 1/t.

    D holds the sums of N's scaled rows, so no eigenvalue t exceeds 1. Since p is positive for every t ≤ 1, the result
    is positive definite even if N is not.
    """
    M, A = (matrix.sparse_entries().to(pencil.prototype) for matrix in (pencil.M, pencil.A))
    N = (M - sigma * A).coalesce()
    (rows, columns), root = N.indices(), (pencil.m + abs(sigma) * pencil.a)[:, 0].sqrt()
    D = torch.zeros_like(root).index_add_(0, rows, N.values().abs() / root[columns]) * root
    D = torch.where(D > 0, D, root.square())
    lowest = 1 / degree**2  # Of the interval on which p is fitted.
    centre, rho = (1 + lowest) / 2, (1 - lowest) / (1 + lowest)
    scaled = coalesced(N.indices(), N.values() / (centre * D[rows]), pencil.n)
    identity = Diagonal("I", torch.ones_like(D), D.dtype).sparse_entries().to(N.dtype)
    B, inverse = compress((identity - scaled).coalesce()), 1 / (centre * D[:, None])

    def apply(R: Tensor) -> Tensor:
        C = R.contiguous() * inverse
        W, previous, omega = C.clone(), torch.zeros_like(C), 2.0
        for _ in range(degree):
            omega = 1 / (1 - rho**2 * omega / 4)
            W, previous = previous.lerp_(C, omega).addmm_(B, W, alpha=omega), W
        return W

    return apply
