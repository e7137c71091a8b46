"""Scales and precisions that could fool the check of an answer."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
import torch
from scipy import sparse

import torch_istiefel as ist

from ..support import A, close, spd
from .support import BEAM, cantilever, each_engine, path, relatively_close


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_an_integer_laplacian(method):
    n = 5000
    values = ist.eigenpairs(path(n, dtype=int), np.ones(n, int), 2, method=method).values
    assert values.dtype is torch.float64
    relatively_close(values[1], 2 - 2 * np.cos(np.pi / n), 1e-7)


@each_engine
def test_a_float32_beam(method):
    """LAPACK gets these values from the same float32 entries."""
    K, M = (matrix.astype(np.float32) for matrix in cantilever(100))
    pairs = ist.eigenpairs(K, M, 4, method=method)
    assert pairs.values.dtype is pairs.vectors.dtype is pairs.result.cost.dtype is torch.float32
    relatively_close(pairs.values, BEAM, 2e-2)


def test_a_float32_operator_says_what_it_cannot_resolve():
    L = path(3000, dtype=np.float32)
    inverse = scipy.sparse.linalg.splu((path(3000) + 1e-6 * sparse.identity(3000)).tocsc()).solve
    options = {"method": "lobpcg", "preconditioner": lambda R: inverse(R.numpy())}
    with pytest.raises(RuntimeError, match="float32 cannot resolve.*float64"):
        ist.eigenpairs(scipy.sparse.linalg.aslinearoperator(L), np.ones(3000, np.float32), 2, **options)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_fine_mesh(method):
    relatively_close(ist.eigenpairs(*cantilever(1000), 4, method=method, max_iter=500).values, BEAM, 1e-3)


def test_a_mesh_that_is_too_fine_for_float64():
    with pytest.raises(RuntimeError, match="float64 cannot resolve"):
        ist.eigenpairs(*cantilever(10_000), 4)


@each_engine
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_ends_fixed_by_a_penalty(penalty, method):
    values = ist.eigenpairs(path(200, penalty), np.ones(200), 3, method=method).values
    relatively_close(values, 2 - 2 * np.cos(np.pi * np.arange(1, 4) / 199), 1e-6)


@each_engine
@pytest.mark.parametrize("shift", [1e7, -1e7])
def test_a_huge_multiple_of_a_hides_no_error(shift, method):
    """Any vector at all has a residual below 1e-6·|λ|."""
    pairs = ist.eigenpairs(path(50) + shift * sparse.identity(50), np.ones(50), 2, method=method, rtol=1e-6)
    close(pairs.values - shift, [0, 2 - 2 * np.cos(np.pi / 50)], 1e-7)
    close(pairs.vectors[:, 0], 50**-0.5, 1e-3)


@each_engine
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_extreme_units(unit, method):
    M = spd(9)
    exact = 1 / scipy.linalg.eigh(np.diag(A), M, eigvals_only=True)[:-3:-1]
    relatively_close(ist.eigenpairs(M * unit, A, 2, method=method).values / unit, exact, 1e-10)
    relatively_close(ist.eigenpairs(M, A.double() * unit, 2, method=method).values * unit, exact, 1e-10)
