"""Real problems under every engine, against published values and LAPACK."""

import itertools
import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
import torch
from sklearn.datasets import load_breast_cancer

import torch_istiefel as ist
from examples.paper_problems import trace_problem

from ..support import METHODS, WATER, close
from .support import check_vectors, each_engine, relatively_close


@each_engine
@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_water(form, method, matrix, device):
    M, signs = matrix("water_rpa"), ist.signature(45, 45)
    given = {"dense": M, "sparse": M.to_sparse(), "operator": ist.Operator(M.matmul, 90, dtype=M.dtype, device=device)}
    pairs = ist.eigenpairs(given[form], signs, 5, 5, method=method)
    close(pairs.values, WATER + [-value for value in WATER], 1e-9)
    check_vectors(M, torch.diag(signs).to(M), pairs, ist.signature(5, 5))


@pytest.mark.parametrize("method", ["auto", "direct", "lobpcg", *METHODS])
def test_bethe_salpeter(method, matrix):
    M, signs = matrix("bethe_salpeter"), ist.signature(90, 90)
    pairs = ist.eigenpairs(M, signs, 5, method=method)
    close(pairs.values, [2.15223, 2.15790, 2.16728, 2.18032, 2.19690], 3e-6)
    check_vectors(M, torch.diag(signs).to(M), pairs, torch.ones(5))


@pytest.mark.parametrize(
    "form, method",
    [*itertools.product([torch.clone, torch.Tensor.to_sparse], ["direct", "lobpcg"]), (torch.clone, "lbfgs")],
)
def test_lund_and_the_cube(form, method, matrix):
    K, mass = matrix("lund_a"), matrix("lund_b")
    pairs = ist.eigenpairs(form(K), form(mass), 4, method=method)
    close(pairs.values, [208.236649516, 574.256137708, 1399.127921942, 1790.688200905], 1e-10)
    check_vectors(K, mass, pairs, torch.ones(4))
    K, mass = matrix("cube_stiffness"), matrix("cube_mass")
    exact = [(2 * math.pi * f) ** 2 for f in [0] * 6 + [0.2895884706] * 2 + [0.4031553614] * 3]
    for count in 3, 6, 7, 11:
        pairs = ist.eigenpairs(form(K), form(mass), count, method=method)
        close(pairs.values, exact[:count], 1e-9)
    check_vectors(K, mass, pairs, torch.ones(11))


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_singular_mass_matrix(method, data):
    K, M = (scipy.io.mmread(data / f"{name}.mtx") for name in ("bcsstk13", "bcsstm13"))
    relatively_close(ist.eigenpairs(K, M, 3, method=method).values, [1475.340746, 2233.317755, 2481.522853], 1e-7)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize("sign", [1, -1])
def test_both_ends_of_a_power_network(sign, method, data):
    K = sign * scipy.io.mmread(data / "1138_bus.mtx")
    values = ist.eigenpairs(K, np.ones(1138), 4, method=method, max_iter=500).values
    relatively_close(values, np.linalg.eigvalsh(K.toarray())[:4], 1e-7)


@each_engine
def test_principal_components(method):
    C = np.cov(load_breast_cancer().data.T)
    values = ist.eigenpairs(-C, np.ones(30), 3, method=method, max_iter=300).values
    relatively_close(values, np.linalg.eigvalsh(-C)[:3], 1e-7)


@each_engine
def test_canonical_correlations_as_one_pencil(method, data):
    """M's diagonal is zero, and the two views have very different units."""
    x, y = (np.loadtxt(data / f"mfeat-{view}.csv", delimiter=",", skiprows=1)[:, :-1] for view in ("fou", "kar"))
    C, width = np.cov(np.c_[x * 1e-5, y * 1e5].T), x.shape[1]
    within = scipy.linalg.block_diag(C[:width, :width], C[width:, width:])
    values = ist.eigenpairs(within - C, within, 5, method=method).values
    close(-values, [0.922764132, 0.890655137, 0.840670787, 0.801698448, 0.718145400], 1e-9)


@each_engine
def test_the_papers_trace_problem(method):
    """M is only semidefinite, and its null space has directions of both types."""
    problem = trace_problem(40)
    assert problem.error(ist.eigenpairs(*problem.data, problem.A, 16, 4, method=method).result.cost) < 1e-10
