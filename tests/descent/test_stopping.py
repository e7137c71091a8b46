"""Every reason to stop other than convergence is the true one."""

import pytest
import torch

import torch_istiefel as ist
from benchmarks.any_cost import run_ours
from benchmarks.costs import COSTS
from examples.paper_problems import trace_problem

from ..support import (
    RETRACTIONS,
    A,
    J,
    close,
    same,
    small_problem,
    spd,
    trace_cost,
)
from .support import Counted, both_precisions, every_method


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


@both_precisions
@pytest.mark.parametrize("cost", [lambda X: -X.square().sum().log(), lambda X: 1e4 + X.sum()], ids=["slow", "raised"])
def test_a_cost_that_falls_little_beside_its_size_is_unbounded(cost, dtype):
    assert ist.minimize(cost, ist.IndefiniteStiefel(A.to(dtype), J)).reason == "unbounded"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("constant", [0, -30])
def test_a_distant_minimum_is_not_unbounded(constant, seed):
    """There X has a size of 100, and float32 has lost half of the digits of XᵀAX.

    That rounding alone moves the cost by a per cent either way, so the answer is judged at its exact length.
    """
    torch.manual_seed(seed)
    problem = COSTS["distant_hyperbolic_mean"]()
    manifold = ist.IndefiniteStiefel(problem.A.float(), problem.J)
    result = ist.minimize(lambda X: problem.cost(X) + constant, manifold, problem.start.float())
    assert result.reason in ("converged", "rounding_floor") and manifold.in_manifold(result.point)
    x = result.point.double()
    close(problem.cost(x / (problem.A @ x.square()).sqrt()), problem.minimum, 1e-4)


@pytest.mark.parametrize("method", ["auto", "trust_region"])
def test_float32_goes_on_where_the_cost_changes_by_a_thousandth(method):
    torch.manual_seed(1)
    result, _ = run_ours(COSTS["packing"](), torch.float32, method=method)
    assert result.converged and result.cost < 0.77  # The snub cube has 0.744.
