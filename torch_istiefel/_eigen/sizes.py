"""The sizes of a pencil's rows, by which every norm and tolerance is weighted.

The sizes of M are a column m such that M/√(mmᵀ) has rows of about unit length. Then Σ mᵢ|xᵢ|² is the size of the
terms of xᵀMx, and so of its rounding error. Scaling row and column i by s scales mᵢ by s², so nothing that is
measured in these weights depends on the units of a row.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.matrices import Dense, Diagonal, Matrix, Sparse
from .._linalg.products import times
from .._linalg.scalars import complex_if
from .columns import gaussian, squares

_ROUNDS = 12  # Each halves the logarithm of the error, so these undo any scaling.
_SETTLED = 4.0  # Sizes need only be right to this factor.
_PROBES = 4  # Random columns per round, for a matrix whose entries are unknown.
_EVEN = 100.0  # An operator's rows are taken as they are if their lengths differ by less than this.


def row_sizes(M: Matrix, A: Matrix, like: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of M, which are positive, and of A, in the real dtype and on the device of `like`."""
    first, second = diagonal(M, like).abs(), diagonal(A, like).abs()
    m, a = _sizes(M, first, second), _sizes(A, second, first)
    if m.all():
        return m, a
    if not (m + a).all():
        row = int((m + a == 0).nonzero()[0, -2])
        raise ValueError(f"The pencil is singular: row {row} is zero in both M and A. Remove that row and column.")
    # A zero row of M has no scale of its own, so it gets the least of the others, in the units of A.
    least = torch.where(m > 0, m / a, torch.inf).amin(-2, keepdim=True).nan_to_num(posinf=1.0)
    return torch.where(m > 0, m, least * a), a


def diagonal(matrix: Matrix, like: Tensor) -> Tensor:
    """The diagonal as a real column; for an operator, the lengths of its rows."""
    if isinstance(matrix, Diagonal):
        return matrix.entries[:, None].to(like)
    if isinstance(matrix, Dense):
        return matrix.entries.diagonal(dim1=-2, dim2=-1).real[..., None].to(like)
    if isinstance(matrix, Sparse):
        (rows, columns), values = matrix.entries.indices(), matrix.entries.values().real
        return values.new_zeros(matrix.n).index_add_(0, rows, values * (rows == columns))[:, None].to(like)
    return matrix.magnitude.source.to(like)


def _sizes(matrix: Matrix, own: Tensor, other: Tensor) -> Tensor:
    """Ruiz's iteration. It starts from the diagonal, or where that is zero from the other matrix's."""
    if isinstance(matrix, Diagonal):
        return own
    known = isinstance(matrix, Dense | Sparse)
    if not known and own.max() <= _EVEN * own.min():
        return own
    sizes = own if own.all() else torch.where(own > 0, own, torch.where(other > 0, other, 1.0))
    sum_of_squares = _sum_of_squares(matrix, sizes)
    for _ in range(_ROUNDS):
        factors = sum_of_squares(sizes.rsqrt().nan_to_num_(posinf=0.0)).sqrt_()
        sizes = sizes * factors
        change = factors.log_().nan_to_num_(neginf=0.0).abs_()
        # Among many rows, a few random estimates are always far off.
        if not ((change if known else change.mean()) > math.log(_SETTLED)).any():
            break
    return sizes


def _sum_of_squares(matrix: Matrix, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Maps a column s to Σⱼ |sᵢMᵢⱼsⱼ|². Scaling comes first, lest a square overflow."""
    if isinstance(matrix, Dense):
        entries = matrix.entries.to(like.device, complex_if(matrix.entries.is_complex(), like.dtype))
        unit = like.rsqrt()
        scaled = squares((entries * unit).mul_(unit.mT))
        return lambda s: (s / unit).square_() * times(scaled, (s / unit).square_())
    if isinstance(matrix, Sparse):
        (rows, columns), values = matrix.entries.indices().to(like.device), matrix.entries.values().abs().to(like)

        def by_entries(s: Tensor) -> Tensor:
            s = s[..., 0]
            terms = (values * s.index_select(-1, rows)).mul_(s.index_select(-1, columns)).square_()
            return torch.zeros_like(s).index_add_(-1, rows, terms)[..., None]

        return by_entries
    signs = gaussian(matrix.n, _PROBES, like)
    probe = (signs.sign() + signs / 8).to(complex_if(matrix.dtype.is_complex, like.dtype))  # So that no row cancels.
    return lambda s: squares(s * matrix(s * probe)).mean(-1, keepdim=True)
