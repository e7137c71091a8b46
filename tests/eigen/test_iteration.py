"""Starts, preconditioners, and the record of an iteration."""

import sys

import numpy as np
import pytest
import scipy.fft
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
import torch
from scipy import sparse

import torch_istiefel as ist

from ..support import A, close, spd
from .support import cantilever, each_engine, grid, relatively_close


@each_engine
def test_the_result(method):
    M = spd(9) + torch.arange(2.0)[:, None, None] * torch.eye(9)
    values, vectors, result = ist.eigenpairs(M, A, 2, 1, method=method)
    assert result.point is vectors and result.reasons == ("converged",) * 2 and result.evaluations >= result.iterations
    close(result.cost, (vectors * (M @ vectors)).sum((1, 2)), 1e-13)
    close(result.history["cost"][-1], result.cost, 1e-12)
    assert result.feasibility.max() < 1e-13 and result.gradient_norm.max() < 1e-6
    assert {len(column) for column in result.history.values()} == {result.iterations + 1}


@pytest.mark.parametrize("method", ["auto", "lobpcg", "lbfgs"])
def test_a_start_at_the_wrong_eigenvectors(method):
    M = torch.arange(1.0, 501, dtype=torch.float64)
    close(ist.eigenpairs(M, torch.ones(500), 2, x0=torch.eye(500)[:, 1:3], method=method).values, [1, 2], 1e-12)


def test_starts_off_the_manifold():
    M = spd(9)
    close(ist.eigenpairs(M, A, 2, x0=torch.ones(9, 2), method="lobpcg").values, ist.eigenpairs(M, A, 2).values, 1e-12)
    with pytest.raises(ist.InManifoldError, match="normalize"):
        ist.eigenpairs(M, A, 2, x0=torch.ones(9, 2))


def test_converged_pairs_cost_no_products():
    M, widths = torch.arange(1.0, 1001, dtype=torch.float64)[:, None] ** 2, []
    operator = ist.Operator(lambda Y: widths.append(Y.shape[1]) or M * Y, 1000, dtype=M.dtype)
    close(ist.eigenpairs(operator, torch.ones(1000), 8).values, M[:8, 0], 1e-12)
    assert max(widths) == 10 and widths[-2] < 6


@pytest.mark.parametrize("shift, sign", [(0, 1), (0, -1), (-1, 1), (-1000, 1), (1000, 1)])
def test_the_default_preconditioner_does_no_harm(shift, sign, device):
    M, exact = grid(25, 2)
    M, exact = sign * M + shift * sparse.identity(625), np.sort(sign * exact + shift)
    M = torch.tensor(M.toarray(), device=device).to_sparse()
    default, plain = (ist.eigenpairs(M, np.ones(625), 3, preconditioner=P) for P in (None, np.ones(625)))
    close(default.values, exact[:3], 1e-12)
    assert default.result.iterations < plain.result.iterations / 3


def column(elements, load):
    """Stiffness and geometric stiffness of a clamped column. Its foot is compressed by `load`, the rest stretched."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stress = units / (30 * h) * [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]
    G = np.zeros((2 * elements + 2, 2 * elements + 2))
    for element in range(elements):
        rows = slice(2 * element, 2 * element + 4)
        G[rows, rows] += stress * (load if element < 0.3 * elements else -1)
    return cantilever(elements)[0], sparse.csr_array(G[2:, 2:])


@pytest.mark.parametrize("load, sign, counts", [(1e-2, 1, (2, 0)), (1e-4, -1, (0, 3)), (1e-4, 1, (2, 2))])
def test_buckling_of_a_column_that_is_mostly_in_tension(load, sign, counts):
    """The reversed load has far smaller factors. From the shift zero, none of these converges in 400 iterations."""
    K, G = column(250, load)
    pairs = ist.eigenpairs(K, sign * G, *counts, max_iter=110)
    reciprocals = scipy.linalg.eigvalsh(sign * G.toarray(), K.toarray())
    relatively_close(pairs.values, 1 / np.r_[reciprocals[::-1][: counts[0]], reciprocals[: counts[1]]], 1e-6)


def test_each_type_gets_a_shift_of_its_own():
    """Two clusters face each other across a wide gap. The backward pass uses both factors too."""
    K, exact = grid(16, 2)
    scale, signs = torch.ones((), dtype=torch.float64, requires_grad=True), ist.signature(256, 256)
    M = sparse.block_diag([K, 2 * K]) + 50 * sparse.identity(512)
    values, X, _ = ist.eigenpairs(M, signs.double() * scale, 3, 1, max_iter=40)
    close(values, np.r_[50 + exact[:3], -50 - 2 * exact[0]], 1e-12)
    X.square().sum().backward()
    close(scale.grad, -4.0, 1e-7)  # X is proportional to 1/√scale.


def test_a_factorisation_is_made_only_where_it_pays(monkeypatch):
    sizes, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda N, *a, **k: sizes.append(N.shape[0]) or splu(N, *a, **k))
    for M, exact in grid(100, 2), grid(24, 3):
        close(ist.eigenpairs(M, np.ones(len(exact)), 1, rtol=1e-5).values, exact[:1], 1e-9)
    assert sizes == [100**2]


def test_without_scipy(monkeypatch):
    M, exact = grid(25, 2)
    M = torch.tensor(M.toarray()).to_sparse()
    monkeypatch.setitem(sys.modules, "scipy", None)
    pairs = ist.eigenpairs(M, torch.ones(625), 3)
    close(pairs.values, exact[:3], 1e-12)
    assert pairs.result.iterations < 30


@each_engine
def test_autocast_and_inference_mode_change_nothing(method):
    M = spd(9).float()
    expected = ist.eigenpairs(ist.Operator(M.matmul, 9), A, 2, method=method).values
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(ist.eigenpairs(ist.Operator(M.matmul, 9), A, 2, method=method).values, expected)


@pytest.mark.parametrize("kind", ["lowest", "highest", "scaled rows", "outlier", "both types", "complex"])
def test_the_polynomial_preconditioner_never_costs_iterations(kind, monkeypatch):
    """On a 3-D grid, as if it were too large to factorise."""
    monkeypatch.setattr("torch_istiefel._eigen.preconditioning.factorizer", lambda pencil: None)
    line, n = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (9, 9)), 9**3
    K, rng, ones = sparse.kronsum(sparse.kronsum(line, line), line), np.random.default_rng(0), np.ones(n)
    rows, phases = sparse.diags(10 ** rng.uniform(-2, 2, n)), sparse.diags(np.exp(6j * rng.random(n)))
    M, a, counts = {
        "lowest": (K, ones, (4, 0)),
        "highest": (-K, ones, (4, 0)),
        "scaled rows": (rows @ K @ rows, rows.diagonal() ** 2, (4, 0)),
        "outlier": (K - sparse.diags(50.0 * (np.arange(n) == 7)), ones, (2, 0)),
        "both types": (K, np.where(rng.random(n) < 0.7, 1.0, -1.0), (2, 2)),
        "complex": (phases @ K @ phases.conj(), ones, (4, 0)),
    }[kind]
    found = ist.eigenpairs(M, a, *counts)
    if a.min() > 0:
        expected = scipy.linalg.eigh(M.toarray(), np.diag(a), eigvals_only=True)[: counts[0]]
    else:
        expected = 1 / scipy.linalg.eigh(np.diag(a), M.toarray(), eigvals_only=True)[[-1, -2, 0, 1]]
    close(found.values, expected, 1e-10)
    monkeypatch.setattr("torch_istiefel._eigen.preconditioning._HIGHEST", 0)
    share = 1.1 if kind in ("outlier", "both types") else 0.5
    assert found.result.iterations <= share * ist.eigenpairs(M, a, *counts).result.iterations


@pytest.mark.parametrize("method", ["direct", "lobpcg", "lbfgs"])
def test_the_answer_is_made_of_ordinary_tensors(method):
    """Autograd could not use, nor a program overwrite, tensors that were made in inference mode."""
    values, vectors, result = ist.eigenpairs(spd(9), A, 2, 1, method=method)
    tensors = [values, vectors, *vars(result).values(), *result.history.values()]
    assert not any(T.is_inference() for T in tensors if isinstance(T, torch.Tensor))


@pytest.mark.parametrize("count", [3, 27])
def test_pairs_that_cut_a_tight_cluster(count):
    """24 weakly coupled blades. With two spare columns, 27 pairs take 1,600 iterations."""
    blades, m, sparse = 24, 100, scipy.sparse
    blade = sparse.diags_array([-1.0, [2.0] * (m - 1) + [1.0], -1], offsets=[-1, 0, 1], shape=(m, m))
    ring = sparse.diags_array([-1.0, -1, 2, -1, -1], offsets=[1 - blades, -1, 0, 1, blades - 1], shape=(blades, blades))
    root = sparse.coo_array(([1e-4], ([0], [0])), (m, m))
    K = m * m * (sparse.kron(sparse.eye_array(blades), blade) + sparse.kron(ring, root))
    # The ring's Fourier modes split the pencil into one blade for each.
    springs = torch.linalg.eigvalsh(torch.tensor(ring.toarray()))[:, None, None]
    exact = m * m * torch.linalg.eigvalsh(torch.tensor(blade.toarray()) + springs * torch.tensor(root.toarray()))
    values, _, result = ist.eigenpairs(K, torch.ones(blades * m).double(), count)
    close(values / exact.flatten().sort().values[:count], 1.0, 1e-9)
    assert 0 < result.iterations <= 100


def test_a_linear_operator_whose_matvec_expects_a_vector():
    weights = torch.linspace(1, 9, 50).double().numpy()
    for matvec in (
        lambda v: weights * v,
        lambda v: scipy.fft.idct(weights.reshape(v.shape) * scipy.fft.dct(v, norm="ortho"), norm="ortho"),
    ):
        exact = torch.linalg.eigvalsh(
            torch.stack([torch.tensor(matvec(row.numpy())) for row in torch.eye(50).double()])
        )
        H = scipy.sparse.linalg.LinearOperator((50, 50), matvec=matvec, dtype=float)
        close(ist.eigenpairs(H, torch.ones(50).double(), 3).values, exact[:3], 1e-9)
