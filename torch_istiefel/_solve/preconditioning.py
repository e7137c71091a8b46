"""The default preconditioner of `eigenpairs`: about M⁻¹ where that is cheap, else a diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._geometry.matrices import DENSE_LIMIT, Dense, Matrix, Operator, Sparse

_BAND_LIMIT = 2**25  # Entries of a banded factor: 256 MB.
_SINGULAR_SHIFT = 1e-3

# Maps τ to the inverse of M + τD, or to None if that is not positive definite. D holds the rows' sizes.
Inverter = Callable[[float], Matrix | None]


def default_preconditioner(M: Matrix) -> Matrix | Tensor:
    sizes = M.magnitude.source.double().squeeze(-1)
    sizes = torch.where(sizes > 0, sizes, _SINGULAR_SHIFT * sizes.amax(-1, keepdim=True).clamp(min=1e-30))
    invert = None
    if isinstance(M, Dense) and M.n <= DENSE_LIMIT:
        invert = _dense(M, sizes)
    elif isinstance(M, Sparse) and M.device.type == "cpu":
        invert = _banded(M, sizes)
    if invert is not None:
        # A singular M, such as a free body's stiffness, needs a shift that keeps its null space from
        # drowning all else. Any other loses nothing to a tiny one.
        margin = 1e-11 if M.dtype is torch.float64 else 1e-6
        if inverse := invert(100 * margin if invert(-margin) else _SINGULAR_SHIFT):
            return inverse
    return 1 / sizes.reshape(-1, M.n).mean(0)


def _dense(M: Dense, sizes: Tensor) -> Inverter:
    def invert(shift: float) -> Matrix | None:
        factor, failed = torch.linalg.cholesky_ex(M.entries.double() + torch.diag_embed(shift * sizes))
        return None if failed.any() else Dense("The preconditioner", torch.cholesky_inverse(factor), M.dtype)

    return invert


def _banded(M: Sparse, sizes: Tensor) -> Inverter | None:
    """Cholesky solves, if SciPy is there and M reorders into a narrow band."""
    try:
        from scipy import linalg, sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee
    except ImportError:
        return None
    rows, columns = M.entries.indices().numpy()
    values = M.entries.values().double().numpy()
    order = reverse_cuthill_mckee(sparse.csr_matrix((values, (rows, columns)), (M.n, M.n)), symmetric_mode=True)
    place = np.argsort(order)
    offsets = place[rows] - place[columns]
    width, lower = offsets.max(initial=0) + 1, offsets >= 0

    def invert(shift: float) -> Matrix | None:
        band = np.zeros((width, M.n))
        band[offsets[lower], place[columns[lower]]] = values[lower]
        band[0] += shift * sizes.numpy()[order]
        try:
            factor = linalg.cholesky_banded(band, lower=True)
        except linalg.LinAlgError:
            return None

        def solve(Y: Tensor) -> Any:
            return linalg.cho_solve_banded((factor, True), Y.numpy()[order], check_finite=False)[place]

        return Operator(solve, M.n, dtype=torch.float64, device="cpu")

    return invert if width * M.n <= _BAND_LIMIT else None
