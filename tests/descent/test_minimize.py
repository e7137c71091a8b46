"""`minimize`: its methods, its record and its batches."""

import pytest
import scipy.linalg
import scipy.sparse
import torch

import torch_istiefel as ist
from examples.paper_problems import procrustes_problem, trace_problem

from ..problems import trace_of_water
from ..support import (
    A,
    J,
    close,
    descend,
    randn,
    same,
    small_problem,
    spd,
    trace_cost,
)
from .support import Counted, every_method


@every_method
@pytest.mark.parametrize(
    "metric, retraction", [("canonical", "quasi_geodesic"), ("inverse_canonical", "cayley"), ("euclidean", "cayley")]
)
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
    problem = trace_problem(60)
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


@pytest.mark.parametrize("method, retraction", [("bb", "cayley"), ("lbfgs", "quasi_geodesic")])
def test_water(method, retraction, problem, device):
    water = problem("water")
    (M,) = water.tensors(device)
    signs = ist.signature(len(M) // 2, len(M) // 2)
    manifold = ist.IndefiniteStiefel(signs, ist.signature(3, 2), retraction=retraction).to(device, torch.float64)
    result = ist.minimize(trace_cost(M), manifold, method=method, rtol=1e-8, max_iter=2000)
    assert abs(result.cost - trace_of_water(water)) < 1e-8 and result.feasibility < 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method, budget", [("bb", 60), ("lbfgs", 100)])
def test_lund_with_a_preconditioner(method, budget, seed, problem, device):
    K, mass = problem("lund").tensors(device)
    manifold = ist.IndefiniteStiefel(mass, torch.ones(4), metric=ist.CanonicalMetric(preconditioner=K.inverse()))
    exact = scipy.linalg.eigh(K.cpu(), mass.cpu(), eigvals_only=True)[:4].sum()
    torch.manual_seed(seed)
    result = ist.minimize(trace_cost(K), manifold, method=method, rtol=1e-7)
    assert abs(result.cost / exact - 1) < 1e-9 and result.evaluations <= budget


@pytest.mark.parametrize("seed", range(3))
def test_the_trust_region_is_superlinear(seed, problem, device, request):
    """Its last three steps have order 1.5, down to the rounding level at which an inner solve stops."""
    (M,) = problem("water").tensors(device)
    signs = ist.signature(len(M) // 2, len(M) // 2)
    manifold = ist.IndefiniteStiefel(signs, ist.signature(3, 2)).to(device, torch.float64)
    torch.manual_seed(seed)
    result = ist.minimize(trace_cost(M), manifold, method="trust_region", rtol=1e-10)
    norms = result.history["gradient_norm"] / result.history["gradient_norm"][0]
    bounds = (2 * norms[-4:-1] ** 1.5).clamp(min=torch.finfo(M.dtype).eps ** 0.75)
    assert result.converged and (norms[-3:] < bounds).all()
    if "real" in request.node.callspec.params.values():  # A stand-in reaches that level, which slows its last step.
        rates = (norms[1:] / norms[:-1])[-3:]
        assert rates[2] < rates[1] < rates[0] < 0.1 and rates[2] < 1e-3


def symplectic_form(n):
    return torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(n)).double()


@every_method
def test_the_symplectic_stiefel_manifold(method):
    """The least trace is twice the sum of the lowest symplectic eigenvalues, which are planted."""
    large, small, K = symplectic_form(5), symplectic_form(2), randn(10, 10)
    S = torch.tensor(scipy.linalg.expm(0.1 * large @ (K + K.T)))
    M = S.T * torch.tensor([1.0, 2, 3, 4, 5]).repeat(2) @ S
    start = torch.eye(10, dtype=torch.complex128)[:, [0, 1, 5, 6]]
    result = ist.minimize(
        lambda X: trace_cost(M)(X.real), ist.IndefiniteStiefel(1j * large, 1j * small), start, method=method
    )
    assert result.converged and not result.point.imag.any()
    close(result.cost, 6.0, 1e-8)
    close(result.point.real.T @ large @ result.point.real, small, 1e-13)


@pytest.mark.parametrize("stretch", [1.0, 10.0])
def test_the_second_look_keeps_a_symplectic_matrix_real(stretch):
    """With an imaginary part, the real one could shrink."""
    form = 1j * symplectic_form(2)
    start = torch.tensor([stretch, 1, 1 / stretch, 1], dtype=torch.float64).diag() + 0j
    result = ist.minimize(lambda X: X.real.square().sum(), ist.IndefiniteStiefel(form, form), start)
    assert result.converged and not result.point.imag.any()
    close(result.cost, 4.0, 1e-9)
