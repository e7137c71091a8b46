"""`eigenpairs` under every engine, against published values, closed forms and LAPACK."""

import math
import sys

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer

import torch_istiefel as ist
from examples.paper_problems import trace_problem

from .support import METHODS, WATER, A, close, randn, rotated, spd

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


# Real problems.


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


@each_engine
@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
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


# Scales that could fool a check.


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


# Kinds of pencil.


@each_engine
@pytest.mark.parametrize("shift", [0, 3, -40])
@pytest.mark.parametrize("positive, negative", [(2, 0), (0, 2), (3, 2), (6, 3)])
def test_order_of_eigenvalues(shift, positive, negative, method, device):
    M, B = spd(9, device), rotated(A.double().to(device) * torch.linspace(1, 2, 9, device=device))
    values = 1 / scipy.linalg.eigh(B.cpu(), M.cpu(), eigvals_only=True)
    pairs = ist.eigenpairs(M + shift * B, B, positive, negative, method=method)
    close(pairs.values, np.r_[values[::-1][:positive], values[:negative]] + shift, 1e-11)
    check_vectors(M + shift * B, B, pairs, ist.signature(positive, negative))


@each_engine
def test_a_definite_a_takes_any_m_and_batches(method):
    M, B = torch.stack([rotated(randn(12)) for _ in range(3)]), spd(12)
    exact = np.stack([scipy.linalg.eigh(item, B, eigvals_only=True) for item in M])
    close(ist.eigenpairs(M, B, 3, method=method).values, exact[:, :3], 1e-12)
    close(ist.eigenpairs(-M, -B, 0, 3, method=method).values, exact[:, :-4:-1], 1e-12)
    close(ist.eigenpairs(M.float(), B.float(), 3, method=method).values, exact[:, :3], 1e-5)
    crossed = ist.eigenpairs(M, torch.stack([B, 2 * B])[:, None], 3, method=method)
    close(crossed.values, np.stack([exact[:, :3], exact[:, :3] / 2]), 1e-12)
    assert ist.eigenpairs(M[:0], B, 3, method=method).vectors.shape == (0, 12, 3)


def test_a_batch_of_unlike_pencils_gives_each_its_own_answer():
    root, signs = randn(9, 7), torch.diag(A).double()
    items = [spd(9), spd(9) + 50 * signs, root @ root.T, torch.diag(torch.logspace(-12, 0, 9).double())]
    together = ist.eigenpairs(torch.stack(items), A, 3, 2).values
    for M, values in zip(items, together, strict=True):
        close(values, ist.eigenpairs(M, A, 3, 2, method="lobpcg").values, 1e-11)


@each_engine
@pytest.mark.parametrize("form", [sparse.csr_matrix, np.array])
def test_buckling_with_a_singular_a(form, method):
    K = sparse.diags([1, -4, 6, -4, 1.0], range(-2, 3), (30, 30)).toarray()
    D = np.diff(np.eye(30), axis=0)
    B = D.T @ np.diag(np.linspace(-1, 2, 29)) @ D
    values = ist.eigenpairs(form(K), form(B), 2, method=method).values
    relatively_close(values, 1 / scipy.linalg.eigh(B, K)[0][:-3:-1], 1e-7)


@each_engine
def test_a_complex_a_gives_symplectic_eigenvalues(method):
    M, form = spd(8), torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(4)).double()
    exact = np.sort(np.linalg.eigvals(form @ M).imag)[4:]
    close(ist.eigenpairs(M, 1j * form, 4, method=method).values, exact, 1e-12)


@each_engine
@pytest.mark.parametrize("M", [np.zeros(12), np.arange(12.0), np.arange(12.0) - 1, np.ones(12), np.r_[1e-20, 1:12]])
def test_zeros_and_ties_on_a_diagonal(M, method):
    close(ist.eigenpairs(M, np.ones(12), 3, method=method).values, M[:3], 1e-14)


@each_engine
@pytest.mark.parametrize(
    "form", [scipy.sparse.linalg.aslinearoperator, np.longdouble, lambda M: sparse.coo_array(M.diagonal())]
)
def test_scipy_and_numpy_forms(form, method):
    close(ist.eigenpairs(form(np.diag(np.arange(1.0, 13))), np.ones(12), 2, method=method).values, [1, 2], 1e-12)


# Refusals.


@each_engine
@pytest.mark.parametrize("counts", [(1, 0), (0, 1), (2, 1)])
@pytest.mark.parametrize("M", [rotated(torch.linspace(-3, 4, 9).double()), -spd(9), torch.arange(-4.0, 5.0)])
def test_a_pencil_that_is_not_definite(M, counts, method):
    for given in M, ist.Operator((M.diag() if M.ndim == 1 else M).matmul, 9, dtype=M.dtype):
        with pytest.raises(ValueError, match="not definite"):
            ist.eigenpairs(given, A, *counts, method=method)


@each_engine
def test_a_goldstone_mode(method):
    with pytest.raises(ValueError, match="zero mode"):
        ist.eigenpairs(np.ones((2, 2)), [1.0, -1.0], 1, method=method)


@pytest.mark.parametrize("method", ["lobpcg", "lbfgs"])
def test_unconverged_eigenpairs_are_never_returned(method):
    with pytest.raises(RuntimeError, match="max_iter.*residual"):
        ist.eigenpairs(spd(60), torch.ones(60), 2, method=method, max_iter=2)


@each_engine
@pytest.mark.parametrize(
    "M, B, counts, cause",
    [
        (spd(9), A, (7, 0), r"inertia \(6, 3\)"),
        (spd(9), rotated(A.double()), (1, 4), r"inertia \(6, 3\)"),
        (spd(9), rotated(A.double()).to_sparse(), (1, 4), "J has inertia"),
        (spd(9), A, (9, 1), "k > n"),
        (spd(9), A, (0, 0), "at least one"),
        (spd(8), A, (1, 0), "M is 8×8"),
        (spd(9).triu(), A, (1, 0), "triangle"),
        (sparse.triu(path(500)), np.ones(500), (1, 0), "triangle"),
        (spd(9) * torch.inf, A, (1, 0), "NaN or inf"),
        (path(500) * np.inf, np.ones(500), (1, 0), "NaN or inf"),
        ([1.0, 0, 2], [1.0, 0, 1], (1, 0), "row 1 is zero in both"),
        (spd(9).expand(2, 9, 9), spd(9).expand(3, 9, 9), (1, 0), "do not broadcast"),
    ],
)
def test_bad_input(M, B, counts, cause, method):
    with pytest.raises(ValueError, match=cause):
        ist.eigenpairs(M, B, *counts, method=method)


def test_direct_refuses_a_large_sparse_pencil():
    with pytest.raises(ValueError, match="limit.*4096"):
        ist.eigenpairs(path(5000), np.ones(5000), 1, method="direct")


# The iteration.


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
def test_the_default_preconditioner_does_no_harm(shift, sign):
    M, exact = grid(25, 2)
    M, exact = sign * M + shift * sparse.identity(625), np.sort(sign * exact + shift)
    default, plain = (ist.eigenpairs(M, np.ones(625), 3, preconditioner=P) for P in (None, np.ones(625)))
    close(default.values, exact[:3], 1e-12)
    assert default.result.iterations < plain.result.iterations / 3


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
    monkeypatch.setattr("torch_istiefel._eigen.polynomial._HIGHEST", 0)
    share = 1.1 if kind in ("outlier", "both types") else 0.5
    assert found.result.iterations <= share * ist.eigenpairs(M, a, *counts).result.iterations


@pytest.mark.parametrize("method", ["direct", "lobpcg", "lbfgs"])
def test_the_answer_is_made_of_ordinary_tensors(method):
    """Autograd could not use, nor a program overwrite, tensors that were made in inference mode."""
    values, vectors, result = ist.eigenpairs(spd(9), A, 2, 1, method=method)
    tensors = [values, vectors, *vars(result).values(), *result.history.values()]
    assert not any(T.is_inference() for T in tensors if isinstance(T, torch.Tensor))
