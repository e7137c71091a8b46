"""`procrustes`, against published values, planted matrices and searches."""

import itertools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

import torch_istiefel as ist

from ..support import A, close, randn, rotated


def test_polblogs(problem, device):
    def hyperboloid(file):
        b = torch.tensor(scipy.io.loadmat(file)["B"], device=device)
        square = b.square().sum(1, keepdim=True)
        return torch.cat([2 * b, 1 + square], 1) / (1 - square)

    files, least = problem("polblogs")
    G, B = map(hyperboloid, files)
    result = ist.procrustes(G, B, ist.signature(2, 1))
    assert result.converged and abs(result.cost / B.square().sum() / least - 1) < 1e-8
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


@pytest.mark.parametrize("rapidity", [6, 7, 7.5])
def test_a_strong_boost_in_float32(rapidity):
    """The normal equations would lose every digit in the data's own precision."""
    points, boost = randn(20, 4), torch.eye(4).double()
    points[:, 3] = (1 + points[:, :3].square().sum(1)).sqrt()
    boost[2:, 2:] = torch.tensor(np.cosh(rapidity) * np.eye(2) + np.sinh(rapidity) * np.eye(2)[::-1])
    G, B = (points @ boost.inverse()).float(), (points + 0.01 * randn(20, 4)).float()
    result = ist.procrustes(G, B, ist.signature(3, 1))
    found, known = ((G.double() @ X.double() - B).square().sum() for X in (result.point, boost.float()))
    assert result.converged and result.point.dtype is torch.float32 and found <= 1.2 * known


def test_integers_are_solved_in_float64():
    G, X = torch.randint(-5, 6, (9, 3)), torch.tensor([[1, 2, 2], [2, 1, 2], [2, 2, 3]])  # A Lorentz matrix.
    result = ist.procrustes(G, G @ X, [1, 1, -1])
    assert result.point.dtype is torch.float64
    close(result.point, X, 1e-12)


def test_proper_rotations_are_those_of_kabsch():
    G, B = randn(20, 7, 3), randn(20, 7, 3)
    U, _, Vh = torch.linalg.svd(G.mT @ B)
    U[..., -1] *= (U @ Vh).det()[:, None]
    close(ist.procrustes(G, B, [1, 1, 1], proper=True).point, U @ Vh, 1e-9)


@pytest.mark.parametrize("is_dense", [False, True])
def test_proper_lorentz_matrices_keep_orientation_and_time(is_dense):
    signs, Q = ist.signature(3, 1).double(), torch.linalg.qr(randn(4, 4)).Q if is_dense else torch.eye(4).double()
    flips = torch.tensor([[1, 1, 1, 1], [-1, 1, 1, 1], [1, 1, 1, -1], [-1, 1, 1, -1]])[:, None]
    planted, G = ist.IndefiniteStiefel(signs, signs).sample(3, 4) * flips, randn(3, 4, 30, 4)
    X = Q.T @ ist.procrustes(G @ Q.T, G @ planted @ Q.T, Q * signs @ Q.T, proper=True).point @ Q
    assert (X.det() > 0).all() and (X[..., 3, 3] > 0.999).all()
    close(X[:, 0], planted[:, 0], 1e-8)


def test_proper_points_lie_on_the_upper_sheet():
    signs, G = ist.signature(3, 1).double(), randn(9, 4)
    lower = -ist.IndefiniteStiefel(signs, [-1]).sample()
    assert (
        ist.procrustes(G, G @ lower, signs, [-1]).point[3]
        < 0
        < ist.procrustes(G, G @ lower, signs, [-1], proper=True).point[3]
    )
