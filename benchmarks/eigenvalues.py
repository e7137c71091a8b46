"""`eigenpairs` beside SciPy's and torch's LOBPCG, with the same preconditioner, start and accuracy.

LOBPCG needs a positive-definite right-hand matrix. For water it gets the reciprocal pencil
Ax = μMx, whose largest eigenvalues are 1/λ.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import torch
from scipy import sparse
from scipy.sparse.linalg import lobpcg

import torch_istiefel as ist

from .timing import Row, clock, interleave, listing, timed

PATIENCE = 15  # Seconds to find an accurate tolerance, for each solver.
ACCURACY = 1e-8  # Of the eigenvalues, relative to the largest.


def _torch(matrix: np.ndarray | sparse.spmatrix, device: str) -> torch.Tensor:
    if not sparse.issparse(matrix):
        return torch.tensor(matrix, device=device)
    matrix = matrix.tocoo()
    indices = np.stack([matrix.row, matrix.col])
    return torch.sparse_coo_tensor(indices, matrix.data, matrix.shape, device=device, check_invariants=True).coalesce()


def _loosest(solve: Callable[[float], np.ndarray], exact: np.ndarray) -> Callable[[], float]:
    """Time `solve` at the loosest tolerance that is accurate enough; tolerances mean different things."""
    deadline = clock() + PATIENCE
    for power in range(-2, 15):
        if clock() > deadline:
            break
        error = np.abs(np.sort(solve(10.0**-power)) - exact).max() / np.abs(exact).max()
        if error <= ACCURACY:
            return timed(lambda power=power: solve(10.0**-power))
    return lambda: math.inf


def _compare(name: str, M: np.ndarray, A: np.ndarray, P: np.ndarray, exact: np.ndarray, device: str) -> Row:
    k, indefinite = len(exact), A.diagonal().min() < 0
    tensors = [_torch(matrix, device) for matrix in (M, A, P)]
    start = ist.IndefiniteStiefel(tensors[1], torch.ones(k)).sample()
    left, right = (1, 0) if indefinite else (0, 1)
    power = -1.0 if indefinite else 1.0

    def ours(tolerance: float) -> np.ndarray:
        pairs = ist.eigenpairs(*tensors[:2], k, preconditioner=tensors[2], x0=start, rtol=min(tolerance, 1e-2))
        return pairs.values.cpu().numpy()

    def by_scipy(tolerance: float) -> np.ndarray:
        X = start.cpu().numpy().copy()
        return lobpcg((M, A)[left], X, (M, A)[right], P, tol=tolerance, maxiter=300, largest=indefinite)[0] ** power

    def by_torch(tolerance: float) -> np.ndarray:
        options = {"X": start.clone(), "iK": tensors[2], "tol": tolerance, "niter": 300, "largest": bool(indefinite)}
        return torch.lobpcg(tensors[left], k, tensors[right], **options)[0].cpu().numpy() ** power

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solvers = {"ours": ours, "SciPy": by_scipy, "torch": by_torch}
        times = interleave({who: _loosest(solve, exact) for who, solve in solvers.items()}, 3)
    peer = min(("SciPy", "torch"), key=times.__getitem__)
    return Row(f"eigenpairs, {name}", f"{peer}'s lobpcg", times["ours"] / times[peer], None, listing(times))


def run(device: str, quick: bool, data: Path) -> Iterator[Row]:
    if data.is_dir():
        water, K, mass = (
            sparse.coo_matrix(scipy.io.mmread(data / f"{name}.mtx")).toarray()
            for name in ("water_rpa", "lund_a", "lund_b")
        )
        signs = np.diag(np.repeat([1.0, -1.0], 45))
        exact = 1 / scipy.linalg.eigh(signs, water, eigvals_only=True)[:-6:-1]
        yield _compare("water, 5 states", water, signs, np.linalg.inv(water), exact, device)
        exact = scipy.linalg.eigh(K, mass, eigvals_only=True)[:4]
        yield _compare("LUND, 4 modes", K, mass, np.linalg.inv(K), exact, device)
    else:
        print(f"No folder {data}: water and LUND are left out.")
    n = 1000 if quick else 20_000
    M = sparse.diags([-0.4, np.arange(1.0, n + 1), -0.4], [-1, 0, 1], (n, n), "csr")
    mass = sparse.diags([0.1, 1.0, 0.1], [-1, 0, 1], (n, n), "csr")
    # The lowest modes are confined to the first rows, so a corner of the pencil gives them to rounding.
    exact = scipy.linalg.eigh(M[:200, :200].toarray(), mass[:200, :200].toarray(), eigvals_only=True)[:8]
    yield _compare(f"sparse, n = {n}, 8 modes", M, mass, sparse.diags(1 / M.diagonal()).tocsr(), exact, device)
