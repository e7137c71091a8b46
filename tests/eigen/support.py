"""Pencils with known eigenvalues, and checks of an answer."""

import numpy as np
import pytest
import torch
from scipy import sparse

ENGINES = ["direct", "lobpcg", "lbfgs"]
BEAM = np.array([1.87510407, 4.69409113, 7.85475744, 10.99554073]) ** 4
each_engine = pytest.mark.parametrize("method", ENGINES)


def relatively_close(got, want, rtol):
    np.testing.assert_allclose(got.cpu(), want, rtol=rtol)


def check_vectors(M, A, pairs, signs):
    V = pairs.vectors
    assert (V.mH @ A @ V - torch.diag(signs).to(V)).abs().max() < 1e-12
    residuals = (M @ V - A @ V * pairs.values[..., None, :]).norm(dim=-2)
    assert (residuals <= 1e-7 * pairs.values.abs().max() * (A @ V).norm(dim=-2)).all()
    assert pairs.result.converged.all()


def cantilever(elements):
    """Stiffness and mass of a clamped beam of unit length; `BEAM` has its exact eigenvalues."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * units / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * units * h / 420
    rows, columns = (index + 2 * np.arange(elements)[:, None, None] for index in np.indices((4, 4)))
    return [sparse.csr_matrix((np.tile(T.ravel(), elements), (rows.ravel(), columns.ravel())))[2:, 2:] for T in (k, m)]


def path(n, ends=1.0, dtype=float):
    """The Laplacian of a path, whose eigenvalues are 2 − 2cos(jπ/n) for j = 0, 1, …"""
    return sparse.diags([-1, np.r_[ends, np.full(n - 2, 2), ends], -1], [-1, 0, 1], (n, n), "csr", dtype)


def grid(side, dimensions):
    """A Dirichlet Laplacian and its eigenvalues."""
    line, modes = path(side, 2.0), 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    M, values = line, modes
    for _ in range(dimensions - 1):
        M, values = sparse.kronsum(M, line, "csr"), np.add.outer(values, modes)
    return M, np.sort(values, axis=None)
