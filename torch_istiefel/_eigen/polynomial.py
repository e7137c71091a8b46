"""A polynomial preconditioner, for a sparse pencil that is too costly to factorise.

A sparse product is much cheaper than an iteration of LOBPCG. So a few steps of Chebyshev's iteration for
(M − σA)w = r, with the rows scaled, take the place of about as many iterations (Saad, "Iterative methods for sparse
linear systems", 2003, chapter 12).
"""

import torch
from torch import Tensor

from .._linalg.matrices import Diagonal, Matrix, Sparse, compress
from .factors import Linear
from .pencil import Pencil

_HIGHEST = 12  # A higher degree saves little more, and magnifies what lies below σ.
_WORK = 30  # The products may take this many multiplications per entry of the block and column: an iteration's time.


def degree_for(pencil: Pencil, columns: int) -> int:
    """The products that one application can afford; zero if they would not pay."""
    if not pencil.has_entries or pencil.is_dense:
        return 0
    entries = max(len(M.entries.values()) if isinstance(M, Sparse) else 0 for M in (pencil.M, pencil.A))
    degree = min(_HIGHEST, _WORK * columns * pencil.n // entries) if entries else 0
    return degree if degree > 1 else 0


def chebyshev(pencil: Pencil, sigma: float, degree: int) -> Linear:
    """p(D⁻¹N)D⁻¹ for N = M − σA, where p(t) is near 1/t.

    D holds the sums of N's scaled rows, so no eigenvalue t exceeds 1. Since p is positive for every t ≤ 1, the result
    is positive definite even if N is not.
    """
    N = (_as_sparse(pencil.M, pencil) - sigma * _as_sparse(pencil.A, pencil)).coalesce()
    (rows, columns), root = N.indices(), (pencil.m + abs(sigma) * pencil.a)[:, 0].sqrt()
    D = torch.zeros_like(root).index_add_(0, rows, N.values().abs() / root[columns]) * root
    D = torch.where(D > 0, D, root.square())
    lowest = 1 / degree**2  # Of the interval on which p is fitted.
    centre, rho = (1 + lowest) / 2, (1 - lowest) / (1 + lowest)
    scaled = _sparse(N.indices(), N.values() / (centre * D[rows]), pencil.n)
    B, inverse = compress((_diagonal(torch.ones_like(D).to(N.dtype)) - scaled).coalesce()), 1 / (centre * D[:, None])

    def apply(R: Tensor) -> Tensor:
        C = R.contiguous() * inverse
        W, previous, omega = C.clone(), torch.zeros_like(C), 2.0
        for _ in range(degree):
            omega = 1 / (1 - rho**2 * omega / 4)
            W, previous = previous.lerp_(C, omega).addmm_(B, W, alpha=omega), W
        return W

    return apply


def _as_sparse(matrix: Matrix, pencil: Pencil) -> Tensor:
    assert isinstance(matrix, Diagonal | Sparse)
    entries = matrix.entries.to(pencil.prototype)
    return entries if entries.is_sparse else _diagonal(entries)


def _diagonal(entries: Tensor) -> Tensor:
    return _sparse(torch.arange(len(entries), device=entries.device).expand(2, -1), entries, len(entries))


def _sparse(indices: Tensor, values: Tensor, n: int) -> Tensor:
    return torch.sparse_coo_tensor(indices, values, (n, n), is_coalesced=True, check_invariants=False)
