"""Awkward input gives the result of clean input, or an error that names the cause."""

import itertools
import pickle

import geotorch.exceptions
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import nn

import torch_istiefel as ist

from .support import (
    METHODS,
    RETRACTIONS,
    A,
    J,
    Training,
    close,
    descend,
    randn,
    rotated,
    same,
    small_problem,
    spd,
    trace_cost,
    trace_minimum,
)

ENTRIES = np.array([[2, 1, 0, 0], [1, 3, 0, 1], [0, 0, -2, 1], [0, 1, 1, -4]])
SWAP = [[0, 1], [1, 0]]


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


FORMS = {
    "array": lambda M: M.astype(float),
    "list": lambda M: M.tolist(),
    "integers": torch.tensor,
    "read-only": read_only,
    "reversed": lambda M: M[::-1, ::-1].astype(float).copy()[::-1, ::-1],
    "big-endian": lambda M: M.astype(">f8"),
    "bfloat16": lambda M: torch.tensor(M).bfloat16(),
    "long double": lambda M: M.astype(np.longdouble),
    "linear operator": scipy.sparse.linalg.aslinearoperator,
    "torch coo": lambda M: torch.tensor(M).double().to_sparse(),
    "torch csr": lambda M: torch.tensor(M).double().to_sparse_csr(),
} | {
    f"{layout}_{kind}": getattr(scipy.sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("matrix", "array")
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_matrix(form, device):
    clean = ist.IndefiniteStiefel(torch.tensor(ENTRIES).double(), torch.tensor(SWAP).double())
    other = ist.IndefiniteStiefel(FORMS[form](ENTRIES), FORMS[form](np.array(SWAP)))
    X, G = clean.sample(device=device), randn(4, 2, device=device)
    close(other.retract(X, other.gradient(X, G), 0.1), clean.retract(X, clean.gradient(X, G), 0.1), 1e-14)
    assert clean.in_manifold(other.sample()) and clean.in_manifold(pickle.loads(pickle.dumps(other)).sample())


def test_python_floats_keep_their_precision():
    manifold = ist.IndefiniteStiefel([0.1, 0.3, -0.7], [1, -1])
    X = manifold.sample(dtype=torch.float64)
    close(X.T @ torch.diag(torch.tensor([0.1, 0.3, -0.7], dtype=torch.float64)) @ X, [[1, 0], [0, -1]], 1e-15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sparse", [False, True])
def test_rounded_symmetry_is_accepted(dtype, sparse):
    Q = torch.linalg.qr(torch.randn(40, 40, dtype=dtype)).Q
    M = (Q * torch.linspace(-2, 3, 40) @ Q.T).double()
    assert not torch.equal(M, M.T)
    X = ist.IndefiniteStiefel(M.to_sparse() if sparse else M, rotated(J.double()).float().double()).sample()
    B = X.T @ (M + M.T) @ X / 2
    close(B @ B, torch.eye(3), 1e-13)


@pytest.mark.parametrize(
    "A, J, error, message",
    [
        (np.triu(ENTRIES), [1], ValueError, "not symmetric.*one triangle"),
        (scipy.sparse.tril(ENTRIES), [1], ValueError, "not symmetric.*one triangle"),
        ([[0, 1], [-1, 0]], [1, -1], ValueError, "skew-symmetric. A manifold takes that if both A and J are"),
        (scipy.sparse.csr_array(np.triu(ENTRIES, 1) - np.tril(ENTRIES, -1)), [1], ValueError, "A is not sym.*skew"),
        ([[1, 2], [3, 4]], [1], ValueError, "not symmetric"),
        ([[1e8, 0, 0], [0, 1e-8, 2e-9], [0, 1e-9, 1e-8]], [1], ValueError, "not symmetric"),
        ([1, 0, -1], [1], ValueError, "singular"),
        ([[1, 2], [2, 4]], [1], ValueError, "singular"),
        (rotated(torch.tensor([1.0, 2, 0, -1]).double()).float(), [1], ValueError, "singular"),
        ([1, np.nan], [1], ValueError, "A contains NaN or inf"),
        (scipy.sparse.diags([1, np.inf]), [1], ValueError, "A contains NaN or inf"),
        ([1, 1], [2], ValueError, "involution"),
        ([1, 1], [[1, 1], [1, 1]], ValueError, "involution"),
        ([1, 1], [[1, 1], [0, -1]], ValueError, "J is not symmetric"),
        ([1, 1], [1, 1, 1], ValueError, "k > n"),
        ([1, 1, -1], [-1, -1], ValueError, r"inertia \(0, 2\).*inertia \(2, 1\)"),
        (ENTRIES, [1, 1, 1], ValueError, r"inertia \(3, 0\).*inertia \(2, 2\)"),
        (np.ones((2, 3)), [1], ValueError, "square"),
        ([[1, 0], [1]], [1], ValueError, "different lengths"),
        ([], [1], ValueError, "empty"),
        ("A", [1], TypeError, "must be a tensor"),
        ([1, 1], torch.ones(1, requires_grad=True), ValueError, "requires grad.*constant"),
        ([[1, 1j], [1j, 3]], [1], ValueError, "A is not Hermitian"),
        (1j * scipy.sparse.eye(2), [1], ValueError, "A is not Hermitian"),
        ([1, 1], [1j], ValueError, "J is not Hermitian"),
    ],
)
def test_bad_matrices(A, J, error, message):
    with pytest.raises(error, match=message):
        ist.IndefiniteStiefel(A, J)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: ist.IndefiniteStiefel(A, J, metric="flat"), "Unknown metric.*canonical"),
        (lambda: ist.IndefiniteStiefel(A, J, retraction="qr"), "Unknown retraction.*cayley"),
        (lambda: ist.IndefiniteStiefel(A, J, init="zeros"), "Unknown init"),
        (lambda: ist.CanonicalMetric(0), "rho"),
        (lambda: ist.CanonicalMetric(preconditioner=[1, -1]), "not positive definite"),
        (lambda: ist.TractableMetric([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: ist.IndefiniteStiefel(A, J, metric=ist.TractableMetric([1, 1])), "2×2, but A is 9×9"),
        (lambda: ist.IndefiniteStiefel(A, J).feasibility(torch.ones(3, 9)), r"\(3, 9\).*9, 3"),
        (lambda: ist.signature(-1, 2), "p ≥ 0"),
        (lambda: ist.RiemannianBBGD(nn.Linear(2, 2).parameters(), delta=1), "delta"),
        (lambda: ist.RiemannianAdam(nn.Linear(2, 2).parameters(), lr=-1), "lr"),
        (lambda: ist.RiemannianAdam(nn.Linear(2, 2).parameters(), betas=(1, 0.9)), "betas"),
        (lambda: ist.RiemannianSGD(nn.Linear(2, 2).parameters(), nesterov=True), "Nesterov"),
        (lambda: ist.RiemannianSGD([nn.Parameter(randn(9, 3))], manifold=ist.IndefiniteStiefel(A, J)), "residual"),
        (lambda: ist.minimize(torch.sum, ist.IndefiniteStiefel(A, J), method="newton"), "Unknown method"),
        (lambda: ist.minimize(lambda X: X.sum(0), ist.IndefiniteStiefel(A, J)), "must be a scalar"),
        (lambda: ist.minimize(lambda X: X.detach().sum(), ist.IndefiniteStiefel(A, J)), "Autograd cannot trace"),
        (lambda: ist.minimize(torch.sum, ist.IndefiniteStiefel(A, J), gradient=lambda X: X[0]), "gradient has shape"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def unfactorised(kind, diagonal):
    if kind == "sparse":
        return scipy.sparse.diags(diagonal.numpy())
    return ist.Operator(lambda Y: diagonal[:, None] * Y, len(diagonal), dtype=diagonal.dtype)


@pytest.mark.parametrize("kind", ["sparse", "operator"])
@pytest.mark.parametrize("first, message", [(1.0, r"inertia \(1, 1\).*found only \(1, 0\)"), (0.0, "singular")])
def test_large_matrices_fail_when_a_point_is_needed(kind, first, message):
    diagonal = torch.linspace(1, 2, 5000).double()
    diagonal[0] = first
    manifold = ist.IndefiniteStiefel(unfactorised(kind, diagonal), [1, -1])
    with pytest.raises(ValueError, match=message):
        manifold.sample()


@pytest.mark.parametrize(
    "matmul, error, message",
    [
        (lambda Y: Y.roll(1, 0), ValueError, "not symmetric"),
        (lambda Y: Y.roll(1, 0) - Y.roll(-1, 0), ValueError, "not symmetric.*skew"),
        (lambda Y: Y * torch.nan, ValueError, "NaN"),
        (lambda Y: Y[1:], ValueError, "shape"),
        (lambda Y: Y * 1j, TypeError, "complex"),
    ],
)
def test_bad_operators(matmul, error, message):
    with pytest.raises(error, match=message):
        ist.IndefiniteStiefel(ist.Operator(matmul, 50), [1]).sample()


@pytest.mark.parametrize("kind", ["sparse", "operator"])
def test_dense_routes_refuse_large_matrices(kind):
    large = unfactorised(kind, torch.ones(100_000))
    with pytest.raises(ValueError, match="limit.*4096"):
        ist.IndefiniteStiefel(large, [1], metric="inverse_canonical")
    with pytest.raises(ValueError, match="limit.*4096"):
        ist.IndefiniteStiefel(large, [1], metric=ist.TractableMetric(large))


def test_inner_cannot_invert_a_function():
    P = spd(9)
    _, by_function, X, _ = small_problem(metric=ist.CanonicalMetric(preconditioner=lambda Y: P @ Y))
    _, by_matrix, _, _ = small_problem(metric=ist.CanonicalMetric(preconditioner=P))
    G = randn(2, 9, 3)
    close(by_function.gradient(X, G), by_matrix.gradient(X, G), 1e-14)
    with pytest.raises(ValueError, match="invert"):
        by_function.inner(X, G, G)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["diagonal", "dense", "sparse"])
@pytest.mark.parametrize("signs", [(2, 2), (9, 8)])
def test_bad_scaling(dtype, kind, signs):
    root = torch.logspace(-4, 4, 17, dtype=torch.float64)
    values = torch.tensor([1.0, -1.0]).repeat(9)[:17].double()
    M = root**2 * values if kind == "diagonal" else root[:, None] * rotated(values) * root
    manifold = ist.IndefiniteStiefel(M.to_sparse() if kind == "sparse" else M, ist.signature(*signs))
    X = manifold.sample(3, dtype=dtype)
    assert manifold.in_manifold(X) and manifold.feasibility(X).max() < 1000 * torch.finfo(dtype).eps
    assert not manifold.in_manifold(X * 1.01)


@pytest.mark.parametrize("method, retraction", list(zip(METHODS, itertools.cycle(RETRACTIONS))))
@pytest.mark.parametrize(
    "A, J",
    [
        ([1, 1, -1], [-1]),
        ([1, 1, -1], [1, 1, -1]),
        ([1, -1, -2, -3], [-1, -1]),
        ([1, 1, 1, 1], [1, 1]),
        ([1, -1, 2, -2, 3], [-1, 1, -1]),
        ([1, -1, 2], SWAP),
        ([2], [1]),
    ],
)
def test_edge_shapes(A, J, method, retraction, device):
    manifold = ist.IndefiniteStiefel(A, J, retraction=retraction).to(device, torch.float64)
    M, signs = spd(len(A), device), torch.tensor([1, -1] if J is SWAP else J)
    result = ist.minimize(trace_cost(M), manifold, method=method, rtol=1e-8)
    assert result.converged and manifold.in_manifold(result.point)
    close(result.cost, trace_minimum(M, torch.tensor(A), signs), 1e-12)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("metric", ["canonical", "euclidean"])
def test_an_empty_batch(metric, retraction):
    cost, manifold, _, _ = small_problem(metric=metric, retraction=retraction)
    X = manifold.sample(0)
    assert manifold.retract(X, manifold.gradient(X, X)).shape == manifold.normalize(X).shape == (0, 9, 3)
    assert manifold.inner(X, X, X).shape == manifold.feasibility(X).shape == (0,) and manifold.in_manifold(X)
    assert ist.minimize(cost, manifold, X).cost.shape == (0,)
    X, free = nn.Parameter(X), nn.Parameter(torch.ones(1))
    optimizer = ist.RiemannianLBFGS([{"params": [X], "manifold": manifold}, {"params": [free]}])
    descend(optimizer, lambda: X.sum() + free.square().sum())
    close(free, 0.0, 1e-4)


def test_in_manifold_judges_each_item():
    _, manifold, X, _ = small_problem()
    verdicts = manifold.in_manifold(torch.stack([X, X + 1e-9, X.float().double()]))
    assert verdicts.tolist() == [True, False, False] and not verdicts and manifold.in_manifold(X.float())


def test_an_operator_may_reuse_its_output():
    buffers = {}

    def matmul(Y):
        return torch.mul(A[:, None], Y, out=buffers.setdefault(Y.shape, torch.empty_like(Y)))

    cost, _, X, minimum = small_problem()
    result = ist.minimize(cost, ist.IndefiniteStiefel(ist.Operator(matmul, 9, dtype=X.dtype), J), X, rtol=1e-8)
    close(result.cost, minimum, 1e-12)


def test_a_batch_of_matrices():
    As = torch.stack([rotated(A.double() * scale) for scale in (1, 2, 5)])
    X = ist.IndefiniteStiefel(As, J).sample(2)
    close(X.mT @ As @ X, torch.diag(J).expand(2, 3, 3, 3), 1e-14)


@pytest.mark.parametrize("cost", [trace_cost(spd(9)), lambda X: (X * torch.ones(9, 3).double()).square().sum()])
def test_a_float64_cost_with_a_float32_default_start(cost):
    with pytest.raises(TypeError, match="float64 start"):
        ist.minimize(cost, ist.IndefiniteStiefel(A, J))
    assert ist.minimize(cost, ist.IndefiniteStiefel(A, J).double(), max_iter=1).point.dtype is torch.float64
    assert ist.eigenpairs(spd(9), A, 1).values.dtype is torch.float64
    assert ist.procrustes(randn(5, 3), randn(5, 3).float(), J).point.dtype is torch.float64


def test_starts_off_the_manifold():
    cost, manifold, X, _ = small_problem()
    for rounded in X.round(decimals=6), X.float().double(), X.numpy().round(6):
        start = ist.minimize(cost, manifold, rounded, max_iter=0).point
        assert manifold.in_manifold(start) and (start - X).abs().max() < 1e-5
    assert manifold.in_manifold(ist.minimize(torch.sum, manifold, X.bfloat16(), max_iter=0).point)
    for wrong in 1.01 * X, 0 * X, X * torch.nan:
        with pytest.raises(geotorch.exceptions.InManifoldError, match="residual.*normalize") as caught:
            ist.minimize(cost, manifold, wrong)
        assert len(str(caught.value)) < 300 and str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_normalize():
    manifold = ist.IndefiniteStiefel([1.0, 1.0, -1.0], [1, -1]).double()
    X = manifold.sample()
    close(manifold.normalize(X * torch.tensor([1e6, 1e-6])), X, 1e-9)
    assert manifold.in_manifold(manifold.normalize(X.flip(-1)))
    for impossible in torch.eye(3, 2), torch.ones(3, 2), torch.zeros(3, 2), torch.tensor([[1.0, 0], [0, 1], [0, 1]]):
        with pytest.raises(ist.InManifoldError, match="span"):
            manifold.normalize(impossible)


def test_an_imaginary_part_is_never_dropped():
    cost, manifold, X, _ = small_problem()
    hermitian, layer = ist.IndefiniteStiefel([[2, 1j], [-1j, 2]], [1]), Training("adam").layer
    for call in (
        lambda: hermitian.sample(dtype=torch.float64),
        lambda: ist.minimize(lambda X: cost(X) + 0j, manifold),
        lambda: ist.minimize(lambda X: (X.mH @ (spd(9) + 0j) @ X).real.sum(), manifold),
        lambda: ist.minimize(cost, manifold, gradient=lambda X: X + 0j),
        lambda: ist.indefinite_stiefel(nn.Linear(1, 2), "weight", [[2, 1j], [-1j, 2]], [1]),
        lambda: setattr(layer, "weight", 1j * X),
        lambda: layer.load_state_dict({key: 1j * value for key, value in layer.state_dict().items()}),
    ):
        with pytest.raises(TypeError, match="complex"):
            call()


def test_an_operator_in_the_default_dtype():
    """Its products are rounded to float32, even while a sample is made in float64."""
    manifold = ist.IndefiniteStiefel(ist.Operator(lambda Y: (A * torch.linspace(1, 2, 9))[:, None] * Y, 9), J)
    assert manifold.in_manifold(manifold.sample())


def test_a_batch_as_long_as_the_matrix():
    manifold = ist.IndefiniteStiefel(ist.signature(3, 1), ist.signature(3, 1))
    X = manifold.sample()
    Z = 0.1 * manifold.project(X, torch.randn(4, 4, 4))
    same(manifold.retract(X, Z), torch.stack([manifold.retract(X, z) for z in Z]), 1e-6)


def test_calls_leave_the_callers_things_alone():
    M, matrix, signs = spd(9), rotated(A.double()), J.clone()
    manifold = ist.IndefiniteStiefel(matrix, signs)
    X, G = manifold.sample(), randn(9, 3)
    tensors = [M, matrix, signs, X, G]
    copies, random = [tensor.clone() for tensor in tensors], torch.get_rng_state()
    for kind in matrix, matrix.to_sparse(), ist.Operator(matrix.matmul, 9, dtype=torch.float64):
        other = ist.IndefiniteStiefel(kind, signs)
        same(*(other.sample(generator=torch.Generator().manual_seed(3)) for _ in range(2)))
        other.retract(other.normalize(X), other.gradient(X, G))
        ist.eigenpairs(M, kind, 2, 1)
    for method in METHODS:
        ist.minimize(lambda X: (G * X).sum(), manifold, X, method=method, gradient=lambda X: G, max_iter=3)
    ist.procrustes(M, G, matrix, signs)
    ist.check_gradient(trace_cost(M), manifold, lambda X: 2 * M @ X)
    same(tensors, copies)
    assert torch.equal(torch.get_rng_state(), random) and torch.get_default_dtype() is torch.float32
    assert not X.requires_grad
    matrix.zero_()
    assert manifold.in_manifold(X)


def test_first_use_in_inference_mode():
    training = Training("adam")
    training.model.double()
    with torch.inference_mode():
        training.model(training.x.double())
        _, manifold, X, _ = small_problem()
    training.model(training.x.double()).sum().backward()
    assert manifold.feasibility(X.clone().requires_grad_()).requires_grad


def test_the_undocumented_methods_of_earlier_releases_work_but_are_not_listed():
    manifold = ist.IndefiniteStiefel(torch.ones(5), torch.ones(2))
    X = manifold.sample()
    assert not {"fit", "read", "release"} & {*dir(manifold), *dir(ist.IndefiniteStiefel)}
    assert manifold.fit(X.T).transposed and torch.equal(manifold.read(X)[0].X, X)
    manifold.release()
    layer = nn.utils.parametrize.register_parametrization(nn.Linear(2, 5), "weight", manifold)
    with pytest.raises(ValueError, match="already constrains"):
        manifold.release()
    assert manifold.in_manifold(layer.weight)
