"""Real problems and their stand-ins under every engine, against published values, planted ones and LAPACK."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.datasets import load_breast_cancer

import torch_istiefel as ist
from examples.paper_problems import trace_problem

from ..support import METHODS, close
from .support import check_vectors, each_engine, relatively_close


@each_engine
@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_water(form, method, problem, device):
    water = problem("water")
    (M,) = water.tensors(device)
    n, signs = len(M), ist.signature(len(M) // 2, len(M) // 2)
    given = {"dense": M, "sparse": M.to_sparse(), "operator": ist.Operator(M.matmul, n, dtype=M.dtype, device=device)}
    pairs = ist.eigenpairs(given[form], signs, 5, 5, method=method)
    close(pairs.values, water.answer + [-value for value in water.answer], 1e-9)
    check_vectors(M, torch.diag(signs).to(M), pairs, ist.signature(5, 5))


@pytest.mark.parametrize("method", ["direct", "lobpcg", *METHODS])
def test_bethe_salpeter(method, problem, device):
    excitons = problem("bethe_salpeter")
    (M,) = excitons.tensors(device)
    signs = ist.signature(len(M) // 2, len(M) // 2)
    pairs = ist.eigenpairs(M, signs, 5, method=method)
    close(pairs.values, excitons.answer, 3e-6)
    check_vectors(M, torch.diag(signs).to(M), pairs, torch.ones(5))


@pytest.mark.parametrize(
    "form, method",
    [*itertools.product([torch.clone, torch.Tensor.to_sparse], ["direct", "lobpcg"]), (torch.clone, "lbfgs")],
)
def test_lund_and_the_cube(form, method, problem, device):
    lund, cube = problem("lund"), problem("cube")
    K, mass = lund.tensors(device)
    pairs = ist.eigenpairs(form(K), form(mass), 4, method=method)
    close(pairs.values, lund.answer, 1e-10)
    check_vectors(K, mass, pairs, torch.ones(4))
    K, mass = cube.tensors(device)
    for count in 3, 6, 7, 11:
        pairs = ist.eigenpairs(form(K), form(mass), count, method=method)
        close(pairs.values, cube.answer[:count], 1e-9)
    check_vectors(K, mass, pairs, torch.ones(11))


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_singular_mass_matrix(method, problem):
    structure = problem("singular_mass")
    relatively_close(ist.eigenpairs(*structure.matrices(), 3, method=method).values, structure.answer, 1e-7)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize("sign", [1, -1])
def test_both_ends_of_a_power_network(sign, method, problem):
    K = sign * problem("power_network").matrices()[0]
    values = ist.eigenpairs(K, np.ones(K.shape[0]), 4, method=method, max_iter=500).values
    relatively_close(values, np.linalg.eigvalsh(K.toarray())[:4], 1e-7)


@each_engine
def test_principal_components(method):
    C = np.cov(load_breast_cancer().data.T)
    values = ist.eigenpairs(-C, np.ones(30), 3, method=method, max_iter=300).values
    relatively_close(values, np.linalg.eigvalsh(-C)[:3], 1e-7)


@each_engine
def test_canonical_correlations_as_one_pencil(method, problem):
    """M's diagonal is zero, and the two views have very different units."""
    pair = problem("two_views")
    x, y = pair.views()
    C, width = np.cov(np.c_[x * 1e-5, y * 1e5].T), x.shape[1]
    within = scipy.linalg.block_diag(C[:width, :width], C[width:, width:])
    values = ist.eigenpairs(within - C, within, 5, method=method).values
    close(-values, pair.answer, 1e-9)


@each_engine
def test_the_papers_trace_problem(method):
    """M is only semidefinite, and its null space has directions of both types."""
    problem = trace_problem(40)
    assert problem.error(ist.eigenpairs(*problem.data, problem.A, 16, 4, method=method).result.cost) < 1e-10
