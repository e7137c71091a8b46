"""Stationary starts, and starts that share a symmetry with the cost."""

import pytest
import torch

import torch_istiefel as ist
from benchmarks.any_cost import run_ours
from benchmarks.costs import COSTS, frame, laplacian

from ..support import (
    close,
    randn,
    same,
    small_problem,
    spd,
    trace_cost,
)
from .support import Counted, both_precisions, every_method, stiefel


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stationary_start(method, dtype):
    M = spd(6)
    manifold, X = ist.IndefiniteStiefel(torch.ones(6), torch.ones(2)), torch.linalg.eigh(M).eigenvectors[:, :2]
    for cost in trace_cost(M.to(dtype)), lambda X: 0 * X.sum():
        result = ist.minimize(cost, manifold, X.to(dtype), method=method)
        assert result.converged and result.iterations == 0
        same(result.point, X.to(dtype))


@both_precisions
def test_a_cost_that_is_constant_on_the_manifold(dtype):
    result = ist.minimize(lambda X: X.square().sum(), stiefel(9, 3, dtype))
    assert result.converged and result.iterations == 0


@both_precisions
def test_the_default_method_leaves_saddles_and_keeps_minima(dtype, device):
    """The last start is not stationary, but it is even, as all its gradients are. The minimum has an odd column."""
    L, even = laplacian(16).to(device), randn(16, 2, device=device)
    values, V = torch.linalg.eigh(L)
    X = torch.stack([V[:, :2], V[:, [0, 2]], V[:, -2:], torch.linalg.qr(even + even.flip(0)).Q]).to(dtype)
    cost, seen = Counted(trace_cost(L.to(dtype))), []
    result = ist.minimize(cost, stiefel(16, 2, dtype), X, callback=seen.append)
    assert result.converged.all() and result.evaluations == cost.calls and len(seen) == result.iterations
    close(result.cost, values[:2].sum(), 1e-6)
    same(result.point[0], X[0])


def test_a_saddle_with_no_iterations_left_is_not_converged():
    L = laplacian(6)
    X = torch.stack([torch.linalg.eigh(L).eigenvectors[:, -1:], frame(6, 1)])
    assert ist.minimize(trace_cost(L), stiefel(6, 1), X, max_iter=2).reasons == ("max_iter", "max_iter")


@pytest.mark.parametrize(
    "cost, start, minimum",
    [
        (lambda X: X[1, 0] ** 3, torch.eye(2, 1), -1.0),
        (lambda X: -X[1:].abs().sum(), torch.eye(2, 1), -1.0),
        (lambda X: (X * X).sum().abs() ** 2, torch.eye(4, 1) + 0j, 0.0),
        (lambda X: X.sum(0).square().sum(), torch.eye(3, 1).repeat(4, 1, 1), 0.0),
    ],
    ids=["no curvature", "kink", "real start", "equal items"],
)
def test_other_points_that_only_seem_minimal(cost, start, minimum):
    result = ist.minimize(cost, stiefel(*start.shape[-2:], torch.float32), start)
    assert result.converged
    close(result.cost, minimum, 1e-5)


def test_a_named_method_keeps_the_symmetry():
    problem = COSTS["planar_thomson"]()
    result, _ = run_ours(problem, torch.float64, method="lbfgs", rtol=1e-5)
    assert result.converged and not result.point[:, 2].any()


def test_a_warm_start_is_never_made_worse():
    cost, manifold, X, _ = small_problem()
    near = ist.minimize(cost, manifold, X, rtol=1e-3)
    assert ist.minimize(cost, manifold, near.point, max_iter=1).cost < near.cost
