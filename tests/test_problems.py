"""`eigenpairs` and `procrustes`, against published values and LAPACK."""

import itertools
import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import torch

import torch_istiefel as ist
from examples.canonical_correlation import by_optimization

from .support import WATER, A, close, randn, rotated, spd


def check_vectors(M, A, pairs, signs):
    V = pairs.vectors
    close(V.mT @ A @ V, torch.diag(signs).expand_as(V.mT @ V), 1e-12)
    residuals = (M @ V - A @ V * pairs.values[..., None, :]).norm(dim=-2)
    assert (residuals <= 1e-7 * pairs.values.abs().max() * (A @ V).norm(dim=-2)).all()
    assert pairs.result.converged.all()


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_water(form, matrix, device):
    M, signs = matrix("water_rpa"), ist.signature(45, 45)
    given = {"dense": M, "sparse": M.to_sparse(), "operator": ist.Operator(M.matmul, 90, dtype=M.dtype, device=device)}
    pairs = ist.eigenpairs(given[form], signs, 5, 5)
    close(pairs.values, WATER + [-value for value in WATER], 1e-9)
    check_vectors(M, torch.diag(signs).to(M), pairs, ist.signature(5, 5))


@pytest.mark.parametrize("sparse", [False, True])
def test_lund_and_the_cube(sparse, matrix):
    form = torch.Tensor.to_sparse if sparse else torch.Tensor.clone
    K, mass = matrix("lund_a"), matrix("lund_b")
    pairs = ist.eigenpairs(form(K), form(mass), 4)
    close(pairs.values, [208.236649516, 574.256137708, 1399.127921942, 1790.688200905], 1e-10)
    check_vectors(K, mass, pairs, torch.ones(4))
    K, mass = matrix("cube_stiffness"), matrix("cube_mass")
    exact = [(2 * math.pi * f) ** 2 for f in [0] * 6 + [0.2895884706] * 2 + [0.4031553614] * 3]
    for count in 3, 6, 7, 11:
        pairs = ist.eigenpairs(form(K), form(mass), count)
        close(pairs.values, exact[:count], 1e-9)
    check_vectors(K, mass, pairs, torch.ones(11))


@pytest.mark.parametrize("shift", [0, 3, -40])
@pytest.mark.parametrize("positive, negative", [(2, 0), (0, 2), (3, 2), (6, 3)])
def test_order_of_eigenvalues(shift, positive, negative, device):
    M, B = spd(9, device), rotated(A.double().to(device) * torch.linspace(1, 2, 9, device=device))
    values = 1 / scipy.linalg.eigh(B.cpu(), M.cpu(), eigvals_only=True)
    pairs = ist.eigenpairs(M + shift * B, B, positive, negative)
    close(pairs.values, np.r_[values[::-1][:positive], values[:negative]] + shift, 1e-11)
    check_vectors(M + shift * B, B, pairs, ist.signature(positive, negative))


def test_a_definite_a_takes_any_m_and_batches():
    M, B = torch.stack([rotated(randn(12)) for _ in range(3)]), spd(12)
    exact = np.stack([scipy.linalg.eigh(item, B, eigvals_only=True) for item in M])
    close(ist.eigenpairs(M, B, 3).values, exact[:, :3], 1e-12)
    close(ist.eigenpairs(-M, -B, 0, 3).values, exact[:, :-4:-1], 1e-12)
    close(ist.eigenpairs(M.float(), B.float(), 3).values, exact[:, :3], 1e-5)


@pytest.mark.parametrize("counts", [(1, 0), (0, 1), (2, 1)])
@pytest.mark.parametrize("M", [rotated(torch.linspace(-3, 4, 9).double()), -spd(9), torch.arange(-4.0, 5.0)])
def test_a_pencil_that_is_not_definite(M, counts):
    with pytest.raises(ValueError, match="not definite"):
        ist.eigenpairs(M, A, *counts)


def test_unconverged_eigenpairs_are_never_returned():
    with pytest.raises(RuntimeError, match="max_iter.*residual"):
        ist.eigenpairs(spd(9), A, 2, max_iter=2)


def test_canonical_correlations(data):
    x, y = (
        torch.tensor(np.loadtxt(data / f"mfeat-{view}.csv", delimiter=",", skiprows=1)[:, :-1])
        for view in ("fou", "kar")
    )
    close(by_optimization(x, y, 5), [0.922764132, 0.890655137, 0.840670787, 0.801698448, 0.718145400], 1e-9)


def test_polblogs(data, device):
    def hyperboloid(name):
        b = torch.tensor(scipy.io.loadmat(data / name)["B"], device=device)
        square = b.square().sum(1, keepdim=True)
        return torch.cat([2 * b, 1 + square], 1) / (1 - square)

    G, B = hyperboloid("polblogs_1.mat"), hyperboloid("polblogs_2.mat")
    result = ist.procrustes(G, B, ist.signature(2, 1))
    assert result.converged and abs(result.cost / B.square().sum() / 0.0093127172 - 1) < 1e-8
    close(result.cost, (G @ result.point - B).square().sum(), 1e-11)


def planted(p, q, device):
    """One J-orthogonal matrix from each component."""
    J, K = ist.signature(p, q).double(), 0.4 * randn(4, p + q, p + q)
    X = torch.linalg.matrix_exp(J[:, None] * (K - K.mT))
    flips = torch.tensor([[a, *[1] * (p + q - 2), b] for a, b in itertools.product((1, -1), repeat=2)])
    return J, (X * flips[:, None]).to(device)


@pytest.mark.parametrize("p, q", [(1, 1), (3, 1), (4, 3)])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_planted_matrices_in_all_four_components(p, q, noise, device):
    J, X = planted(p, q, device)
    G = randn(4, 30, p + q, device=device)
    B = G @ X + noise * randn(4, 30, p + q, device=device)
    result = ist.procrustes(G, B, J)
    assert result.converged.all() and result.feasibility.max() < 1e-11
    close(result.point, X, noise + 1e-10)
    assert (result.cost <= (G @ X - B).square().sum((1, 2)) + 1e-15).all()
    close(result.history["cost"][-1], result.cost, 1e-12)
    for i in range(4):
        close(ist.procrustes(G[i], B[i], J).point, result.point[i], 1e-7)


def test_a_target_of_zero():
    result = ist.procrustes(torch.eye(3).double(), torch.zeros(3, 3), [1, 1, -1])
    assert result.converged
    close(result.cost, 3.0, 1e-12)


def test_a_fit_with_too_few_rows():
    J, X = planted(7, 3, "cpu")
    G = randn(4, 8, 10)
    result = ist.procrustes(G, G @ X, J)
    assert result.converged.all() and result.cost.max() < 1e-10


def test_procrustes_beats_a_search_of_every_component():
    """O(1, 1) is four curves, so a scalar minimiser covers it. B is pure noise."""
    G, B = randn(40, 3, 2), 3 * randn(40, 3, 2)
    costs = ist.procrustes(G, B, [1, -1]).cost
    for g, b, cost in zip(G.numpy(), B.numpy(), costs, strict=True):
        r = np.linspace(-6, 6, 4001)[:, None, None]
        boosts = np.cosh(r) * np.eye(2) + np.sinh(r) * np.eye(2)[::-1]
        grid = min(((g @ boosts * s - b) ** 2).sum((1, 2)).min() for s in itertools.product((1, -1), repeat=2))
        assert grid - 1e-2 <= cost <= grid + 1e-9


def test_orthogonal_and_tall_procrustes():
    G, B = randn(20, 5), randn(20, 5)
    close(ist.procrustes(G, B, torch.ones(5)).point, scipy.linalg.orthogonal_procrustes(G, B)[0], 1e-9)
    matrix, J = rotated(A.double()), [[0, 1], [1, 0]]
    X, G = ist.IndefiniteStiefel(matrix, J).sample(), randn(20, 9)
    close(ist.procrustes(G, G @ X, matrix, J).point, X, 1e-9)
    with pytest.raises(ValueError, match="shapes"):
        ist.procrustes(G, G, matrix, J)
