"""`minimize`: its methods, its stops and its batches."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_istiefel as ist
from examples.paper_problems import procrustes_problem, trace_problem

from ..support import (
    METHODS,
    RETRACTIONS,
    A,
    J,
    close,
    descend,
    randn,
    same,
    small_problem,
    spd,
    trace_cost,
    trace_minimum,
)

every_method = pytest.mark.parametrize("method", METHODS)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, X):
        self.calls += 1
        return self.function(X)


@every_method
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("metric", ["canonical", "inverse_canonical", "euclidean"])
def test_finds_the_minimum(method, metric, retraction, device):
    cost, manifold, X, minimum = small_problem(device, metric=metric, retraction=retraction)
    result = ist.minimize(cost, manifold, X, method=method, rtol=1e-9)
    assert result.converged and result.reason == "converged" and result.feasibility < 1e-13
    close(result.cost, minimum, 1e-13)
    norms = result.history["gradient_norm"]
    assert norms[-1] <= 1e-9 * norms[0] < norms[:-1].min()
    gradient = manifold.gradient(X, torch.func.grad(cost)(X))
    close(norms[0], manifold.inner(X, gradient, gradient).sqrt(), 1e-13)


@every_method
def test_ways_to_give_the_gradient(method):
    M, manifold = spd(9), ist.IndefiniteStiefel(A.double(), J)
    X, cost = manifold.sample(), trace_cost(M)
    ways = [(cost, None), (cost, lambda X: 2 * M @ X), (lambda X: (cost(X), 2 * M @ X), True)]
    ways.append((cost, lambda X: 2 * M.numpy() @ X.detach().numpy()))
    with torch.no_grad():
        results = [ist.minimize(f, manifold, X, method=method, gradient=g, max_iter=4) for f, g in ways]
    for result in results:
        close(result.point, results[0].point, 1e-10)


@every_method
def test_counts_history_and_callback(method, capsys):
    cost, manifold, X, _ = small_problem()
    counted, seen = Counted(cost), []
    result = ist.minimize(counted, manifold, X, method=method, max_iter=3, callback=seen.append, progress=True)
    assert (result.iterations, result.evaluations, result.reason) == (3, counted.calls, "max_iter")
    assert not result.converged and "3/3" in capsys.readouterr().err and "max_iter" in repr(result)
    assert {name: len(rows) for name, rows in result.history.items()} == dict.fromkeys(
        ["cost", "gradient_norm", "step_size", "seconds"], 4
    )
    same(result.history["cost"], torch.stack([cost(X)] + [cost(partial.point) for partial in seen]))
    stopped = ist.minimize(cost, manifold, X, method=method, callback=lambda partial: partial.iterations == 2)
    assert stopped.reason == "callback" and not stopped.converged
    same(stopped.point, seen[1].point)
    assert ist.minimize(cost, manifold, X, method=method, atol=1e9).iterations == 0


def test_a_rejected_trial_gets_no_backward_pass():
    M, manifold = spd(9), ist.IndefiniteStiefel(A.double(), J)
    gradient = Counted(lambda X: 2 * M @ X)
    result = ist.minimize(trace_cost(M), manifold, method="bb", gradient=gradient, lr=100.0)
    assert result.evaluations > result.iterations + 3 and gradient.calls == result.iterations + 1


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stationary_start(method, dtype):
    M = spd(6)
    manifold, X = ist.IndefiniteStiefel(torch.ones(6), torch.ones(2)), torch.linalg.eigh(M).eigenvectors[:, :2]
    for cost in trace_cost(M.to(dtype)), lambda X: 0 * X.sum():
        result = ist.minimize(cost, manifold, X.to(dtype), method=method)
        assert result.converged and result.iterations == 0
        same(result.point, X.to(dtype))


@every_method
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_bad_trials_are_backtracked(method, bad):
    cost, manifold, X, minimum = small_problem()
    flaky = Counted(lambda X: cost(X) + (bad if flaky.calls in (2, 3, 7) else 0))
    result = ist.minimize(flaky, manifold, X, method=method, rtol=1e-7)
    assert result.converged and result.history["cost"].isfinite().all()
    close(result.cost, minimum, 1e-11)


@every_method
def test_nan_at_the_current_point_raises(method):
    cost, manifold, X, _ = small_problem()
    with pytest.raises(ValueError, match="cost is NaN"):
        ist.minimize(lambda X: cost(X) * torch.nan, manifold, X, method=method)
    late = Counted(lambda X: X * (torch.nan if late.calls > 1 else 1))
    with pytest.raises(ValueError, match="gradient is NaN"):
        ist.minimize(lambda X: X.square().sum() / 2, manifold, X, method=method, gradient=late)


@every_method
def test_a_wrong_gradient_fails_the_line_search(method):
    M, manifold = spd(9), ist.IndefiniteStiefel(A.double(), J)
    X = manifold.sample()
    result = ist.minimize(trace_cost(M), manifold, X, method=method, gradient=lambda X: -2 * M @ X)
    assert result.reason == "line_search_failed" and not result.converged and result.evaluations < 70
    same(result.point, X)


@every_method
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cost", [lambda X: -X.square().sum(), torch.sum], ids=["quadratic", "linear"])
def test_an_unbounded_cost(method, retraction, dtype, cost, device):
    manifold = ist.IndefiniteStiefel(A, J, retraction=retraction).to(device, dtype)
    result = ist.minimize(cost, manifold, method=method)
    assert result.reason == "unbounded" and not result.converged
    assert result.cost.isfinite() and manifold.in_manifold(result.point)


def test_a_large_point_of_a_compact_manifold_is_not_unbounded():
    matrix = torch.tensor([[1 + 1e-5, 1], [1, 1 + 1e-5]], dtype=torch.float64)
    result = ist.minimize(lambda X: X[1, 0] - X[0, 0], ist.IndefiniteStiefel(matrix, [1]), torch.full((2, 1), 0.5))
    assert result.reason != "unbounded"
    close(result.cost, -((2 / 1e-5) ** 0.5), 2e-2)


@every_method
def test_float32_stops_at_its_floor(method, device):
    problem = trace_problem(40, device)
    manifold = ist.IndefiniteStiefel(problem.A, problem.J)
    cost = trace_cost(problem.data[0].float())
    result = ist.minimize(cost, manifold, problem.start.float(), method=method, rtol=1e-12, max_iter=10_000)
    assert result.reason == "rounding_floor" and not result.converged and result.evaluations < 500
    assert problem.error(result.cost) < 1e-5 and manifold.in_manifold(result.point)


@every_method
@pytest.mark.parametrize("metric", ["canonical", "euclidean"])
def test_each_item_of_a_batch_is_alone(method, metric, device):
    manifold = ist.IndefiniteStiefel(A.double(), J, metric=metric)
    M = torch.stack([spd(9, device) * factor for factor in (1, 1000, torch.nan, 0, -1, 0.01)])
    X = manifold.sample(6, device=device)
    batch = ist.minimize(trace_cost(M), manifold, X, method=method)
    assert batch.reasons == ("converged", "converged", "not_finite", "converged", "unbounded", "converged")
    assert batch.reason == "not_finite" and batch.converged.tolist() == [True, True, False, True, False, True]
    assert batch.history["cost"].shape == (batch.iterations + 1, 6)
    same(batch.point[2:4], X[2:4])
    for i in 0, 1, 5:
        alone = ist.minimize(trace_cost(M[i]), manifold, X[i], method=method)
        close(batch.history["step_size"][:6, i], alone.history["step_size"][:6], 1e-8)
        close(batch.cost[i], alone.cost, 1e-8)


def test_a_scalar_cost_couples_a_batch():
    cost, manifold, _, minimum = small_problem()
    result = ist.minimize(lambda X: cost(X).sum(), manifold, manifold.sample(3), rtol=1e-8)
    assert result.converged.shape == ()
    close(result.cost, 3 * minimum, 1e-12)


def test_units_do_not_matter():
    problem = trace_problem(200)
    counts = []
    for of_A, of_cost in (1, 1), (1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6):
        manifold = ist.IndefiniteStiefel(of_A * problem.A, problem.J)
        result = ist.minimize(trace_cost(of_cost * problem.data[0]), manifold, problem.start / of_A**0.5)
        assert result.converged and problem.error(result.cost * of_A / of_cost) < 1e-6
        counts.append(result.evaluations)
    assert max(counts) < 1.5 * min(counts)


@pytest.mark.parametrize("of_A, of_cost", [(1e-6, 1), (1e6, 1), (1, 1e-9), (1, 1e9)])
def test_scale_invariant_bb_takes_the_same_steps_in_any_units(of_A, of_cost):
    problem, ends = trace_problem(40), []
    for a, c in (1, 1), (of_A, of_cost):
        X = torch.nn.Parameter(problem.start / a**0.5)
        manifold = ist.IndefiniteStiefel(a * problem.A, problem.J)
        optimizer = ist.RiemannianBBGD([X], manifold=manifold, scale_invariant=True, max_iter=20)
        descend(optimizer, lambda X=X, c=c: c * problem.cost(X))
        ends.append(X.detach() * a**0.5)
        optimizer.param_groups[0]["max_iter"] = 100
        descend(optimizer, lambda X=X, c=c: c * problem.cost(X))
        assert problem.error(a * problem.cost(X.detach())) < 1e-8
    close(*ends, 1e-7)


@every_method
def test_the_papers_procrustes_problem(method):
    problem = procrustes_problem(40)
    manifold = ist.IndefiniteStiefel(problem.A, problem.J)
    result = ist.minimize(problem.pair, manifold, problem.start, method=method, gradient=True)
    assert result.converged and result.cost < 1e-6


@pytest.mark.parametrize("method", ["bb", "lbfgs"])
@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_water(method, retraction, matrix, device):
    manifold = ist.IndefiniteStiefel(ist.signature(45, 45), ist.signature(3, 2), retraction=retraction)
    cost = trace_cost(matrix("water_rpa"))
    result = ist.minimize(cost, manifold.to(device, torch.float64), method=method, rtol=1e-8, max_iter=2000)
    assert abs(result.cost - 1.644908887) < 1e-8 and result.feasibility < 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method, budget", [("bb", 60), ("lbfgs", 100)])
def test_lund_with_a_preconditioner(method, budget, seed, matrix):
    K, mass = matrix("lund_a"), matrix("lund_b")
    manifold = ist.IndefiniteStiefel(mass, torch.ones(4), metric=ist.CanonicalMetric(preconditioner=K.inverse()))
    exact = scipy.linalg.eigh(K.cpu(), mass.cpu(), eigvals_only=True)[:4].sum()
    torch.manual_seed(seed)
    result = ist.minimize(trace_cost(K), manifold, method=method, rtol=1e-7)
    assert abs(result.cost / exact - 1) < 1e-9 and result.evaluations <= budget


@pytest.mark.parametrize("seed", range(3))
def test_the_trust_region_is_superlinear(seed, matrix, device):
    manifold = ist.IndefiniteStiefel(ist.signature(45, 45), ist.signature(3, 2)).to(device, torch.float64)
    torch.manual_seed(seed)
    result = ist.minimize(trace_cost(matrix("water_rpa")), manifold, method="trust_region", rtol=1e-10)
    norms = result.history["gradient_norm"] / result.history["gradient_norm"][0]
    rates = (norms[1:] / norms[:-1])[-3:]
    assert result.converged and rates[2] < rates[1] < rates[0] < 0.1 and rates[2] < 1e-3


@every_method
def test_how_often_a_is_applied(method):
    values, M = torch.linspace(-1, 3, 30).double() + 0.01, spd(30)
    matmul, products = Counted(lambda Y: values[:, None] * Y), []
    manifold = ist.IndefiniteStiefel(ist.Operator(matmul, 30, dtype=torch.float64), J)

    def gradient(X):
        G = 2 * M @ X
        if G.requires_grad:
            G.register_hook(products.append)
        return G

    X = manifold.sample()
    manifold.in_manifold(X)
    matmul.calls = 0
    result = ist.minimize(trace_cost(M), manifold, X, method=method, gradient=gradient, rtol=1e-8)
    close(result.cost, trace_minimum(M, values, J), 1e-11)
    assert matmul.calls <= result.iterations + result.evaluations + len(products)


@pytest.mark.parametrize("kind", ["diagonal", "sparse", "operator"])
def test_no_square_matrix_is_made(kind):
    n = 3000
    diagonal = np.where(np.arange(n) % 3, 1.0, -1.0)
    band = scipy.sparse.diags([0.3, diagonal, 0.3], [-1, 0, 1], (n, n), "csr")
    given = {"diagonal": diagonal, "sparse": band}.get(kind)
    weights = torch.arange(1, n + 1).double()

    class NothingLarge(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            assert not isinstance(output, torch.Tensor) or output.layout != torch.strided or output.numel() < 50 * n
            return output

    with NothingLarge():
        given = ist.Operator(lambda Y: band @ Y.numpy(), n, dtype=torch.float64) if given is None else given
        pairs = ist.eigenpairs(weights, given, 2, 1)
    corner = np.diag(diagonal[:100]) if kind == "diagonal" else band[:100, :100].toarray()
    reciprocals = scipy.linalg.eigh(corner, np.diag(weights[:100]), eigvals_only=True)
    close(pairs.values, 1 / reciprocals[[-1, -2, 0]], 1e-10)


def test_sparse_samples_find_a_few_hidden_directions():
    """A shifted Laplacian has three negative eigenvalues, and no diagonal entry shows them."""
    n = 200
    shift = 2 - 2 * np.cos(3.5 * np.pi / (n + 1))
    manifold = ist.IndefiniteStiefel(scipy.sparse.diags([-1, 2 - shift, -1], [-1, 0, 1], (n, n)), ist.signature(2, 3))
    assert manifold.feasibility(manifold.sample()) < 1e-10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_check_gradient(dtype, device):
    M, G = spd(9, device).to(dtype), randn(9, 3, device=device).to(dtype)
    manifold, cost = ist.IndefiniteStiefel(A, J).to(device, dtype), trace_cost(M)
    assert ist.check_gradient(cost, manifold, lambda X: 2 * M @ X)
    assert ist.check_gradient(lambda X: ((G * X).sum(), G), manifold, True)
    assert ist.check_gradient(lambda X: (X * A.to(X)[:, None] * X).sum(), manifold, torch.zeros_like)
    slightly = 2.0001 if dtype is torch.float64 else 2.1
    for wrong in (lambda X: M @ X), (lambda X: slightly * M @ X), torch.zeros_like, lambda X: X * torch.nan:
        with pytest.raises(RuntimeError, match="does not match.*slopes"):
            ist.check_gradient(cost, manifold, wrong)


def test_plot_history():
    cost, manifold, X, _ = small_problem()
    results = {method: ist.minimize(cost, manifold, X, method=method) for method in ("bb", "cg")}
    panels = ist.plot_history(results).axes
    for axes, name in zip(panels, ("cost", "gradient_norm", "seconds"), strict=True):
        close(axes.lines[1].get_ydata(), results["cg"].history[name], 0)
    assert [text.get_text() for text in panels[0].get_legend().get_texts()] == ["bb", "cg"]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
def test_the_ways_of_large_problems_take_the_same_steps(method, dtype, monkeypatch):
    """Their results go into NumPy's memory, and their sums run over slices of the rows."""
    manifold, M = ist.IndefiniteStiefel(scipy.sparse.diags(np.r_[np.ones(100), -np.ones(50)]), J), spd(150, dtype=dtype)
    start = manifold.sample(dtype=dtype)
    expected = ist.minimize(trace_cost(M), manifold, start, method=method, max_iter=4).point
    monkeypatch.setattr("torch_istiefel._linalg.memory._LARGE", 1)
    monkeypatch.setattr("torch_istiefel._linalg.products._MANY_ROWS", 100)
    close(ist.minimize(trace_cost(M), manifold, start, method=method, max_iter=4).point, expected, 1e-10)
    Z = manifold.project(start, 0.01 * torch.randn_like(start)).requires_grad_()
    assert torch.autograd.gradcheck(lambda Z: manifold.retract(start, Z), Z, fast_mode=True, check_forward_ad=True)
