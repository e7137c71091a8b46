"""The default preconditioner of `eigenpairs`: M⁻¹ where that is cheap, else a diagonal."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._geometry.matrices import DENSE_LIMIT, Dense, Matrix, Operator, Sparse

_SHIFT = 1e-6  # Relative to M's rows, so that a singular M, such as a free body's stiffness, has an inverse.
_BAND_LIMIT = 2**25  # Entries of a banded factor: 256 MB.


def default_preconditioner(M: Matrix) -> Matrix | Tensor:
    sizes = M.magnitude.source.double()
    sizes = torch.where(sizes > 0, sizes, sizes.amax(-2, keepdim=True).clamp(min=1e-300) * _SHIFT)
    shift = _SHIFT if M.dtype is torch.float64 else 100 * _SHIFT
    if isinstance(M, Dense) and M.n <= DENSE_LIMIT:
        diagonal = torch.diag_embed(sizes.squeeze(-1))
        factor, failed = torch.linalg.cholesky_ex(M.entries.double() + shift * diagonal)
        factor = torch.where(failed[..., None, None] != 0, diagonal.sqrt(), factor)
        return Dense("The preconditioner", torch.cholesky_inverse(factor), M.dtype)
    if isinstance(M, Sparse) and M.device.type == "cpu" and (inverse := _banded_inverse(M, shift * sizes)):
        return inverse
    return 1 / sizes.reshape(-1, M.n).mean(0)


def _banded_inverse(M: Sparse, shift: Tensor) -> Operator | None:
    """A Cholesky solve, if SciPy is there and M reorders into a narrow positive-definite band."""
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
    width = offsets.max(initial=0) + 1
    if width * M.n > _BAND_LIMIT:
        return None
    band, lower = np.zeros((width, M.n)), offsets >= 0
    band[offsets[lower], place[columns[lower]]] = values[lower]
    band[0] += shift.numpy()[order, 0]
    try:
        factor = linalg.cholesky_banded(band, lower=True)
    except linalg.LinAlgError:
        return None

    def solve(Y: Tensor) -> Any:
        return linalg.cho_solve_banded((factor, True), Y.numpy()[order], check_finite=False)[place]

    return Operator(solve, M.n, dtype=torch.float64, device="cpu")
