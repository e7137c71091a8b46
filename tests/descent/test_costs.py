"""Default calls on costs that are not traces. `python -m benchmarks.any_cost` runs them all, over several seeds."""

import pytest
import torch

import torch_istiefel as ist
from benchmarks.any_cost import is_right, minimum_near, run_ours, work_of_pymanopt
from benchmarks.costs import COSTS, frame

from ..support import randn
from .support import both_precisions, stiefel

QUICK = [
    "discriminant_ratio",
    "wilks_lambda",
    "common_components",
    "joint_diagonalization",
    "phase_retrieval",
    "bogoliubov",
    "lorentz_regression",
    "robust_hyperplane",
    "total_energy",
    "shifted_brockett",
    "varimax",
    "boys_localization",
    "planar_thomson",
    "numpy_term",
]


@both_precisions
@pytest.mark.parametrize("name", QUICK)
def test_it_reaches_the_minimum(name, dtype):
    problem = COSTS[name]()
    result, _ = run_ours(problem, dtype)
    assert is_right(problem, result, minimum_near(problem, result.point)), result


@pytest.mark.parametrize("name", ["trace_ratio", "hyperbolic_mean", "lorentz_regression", "boys_localization"])
def test_its_work_beside_pymanopts(name):
    problem = COSTS[name]()
    assert run_ours(problem, torch.float64)[1].work < 1.5 * work_of_pymanopt(problem).to_stop < torch.inf


@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
def test_a_cost_of_the_span_alone_under_a_named_method(method):
    problem = COSTS["wilks_lambda"]()
    result, _ = run_ours(problem, torch.float64, method=method, rtol=1e-7)
    assert is_right(problem, result, problem.minimum)


def test_a_hessian_that_autograd_gets_wrong_is_not_used():
    """Here the missing term is half of a stiff cost, which autograd sees only through a given gradient."""
    weights = torch.logspace(0, 3, 30, dtype=torch.float64)[:, None]

    def cost(X):
        return (weights * X**2).sum() + (weights * X.detach() ** 2).sum()

    result = ist.minimize(cost, stiefel(30, 1), gradient=lambda X: 4 * weights * X.detach())
    assert result.converged and abs(result.cost - 2) < 1e-8


@pytest.mark.parametrize("seed", range(2))
def test_the_largest_entry_in_float32(seed):
    """The descent must follow the ridges on which ever more entries tie."""
    torch.manual_seed(seed)
    result = ist.minimize(lambda X: X.abs().max(), stiefel(8, 1, torch.float32), frame(8, 1).float())
    assert result.cost < 1.001 / 8**0.5


def test_least_absolute_deviations_with_noise():
    """There the trust region would shrink to nothing, far above the minimum."""
    manifold = ist.IndefiniteStiefel(ist.signature(10, 5, dtype=torch.float64), ist.signature(2, 1))
    G, start = randn(60, 15), manifold.sample()
    B = G @ manifold.sample() + 0.1 * randn(60, 3)
    found, known = (
        ist.minimize(lambda X: (G @ X - B).abs().sum(), manifold, start, method=method, max_iter=200).cost
        for method in ("auto", "lbfgs")
    )
    assert found < 1.01 * known
