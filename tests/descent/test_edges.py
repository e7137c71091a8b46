"""Solves and derivatives where an unknown is near zero, A has changed, the start is warm, or X is far out."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn

import torch_istiefel as ist

from ..support import METHODS, close, randn, spd, trace_cost, trace_minimum
from .support import every_method, stiefel


@pytest.mark.parametrize("seed", range(8))
def test_the_linear_response_of_a_free_unknown_at_any_field(seed, device):
    torch.manual_seed(seed)
    field, units = 10.0 ** -int(torch.randint(0, 13, ())) * (seed > 0), 10.0 ** int(torch.randint(-3, 4, ()))
    M, K, b = spd(4, device), units * spd(3, device), randn(3, device=device)
    h = torch.tensor(field, dtype=M.dtype, device=device, requires_grad=True)
    unknowns = [ist.IndefiniteStiefel(ist.signature(2, 2).to(M), [1]), None]

    def cost(X, d):
        return trace_cost(M)(X) + d @ K @ d / 2 - h * b @ d

    ist.minimize(cost, unknowns, [None, torch.zeros_like(b)], differentiable=True).point[1].sum().backward()
    close(h.grad * units, np.linalg.solve(K.cpu(), b.cpu()).sum() * units, 1e-6)


def test_an_a_that_has_changed_is_refused():
    a = nn.Parameter(torch.ones(4, dtype=torch.float64))
    manifold = ist.IndefiniteStiefel(a, [1])
    a.data.mul_(2)
    with pytest.raises(ValueError, match="A has changed"):
        ist.minimize(torch.sum, manifold, differentiable=True)


def test_an_operator_that_changes_before_the_backward_pass_is_refused():
    sizes, b = [torch.arange(1.0, 5).double()[:, None]], randn(4, 1).requires_grad_()
    manifold = ist.IndefiniteStiefel(ist.Operator(lambda Y: sizes[0] * Y, 4, dtype=b.dtype), [1])
    point = ist.minimize(lambda X: (b * X).sum(), manifold, differentiable=True).point
    sizes[0] = 2 * sizes[0]
    with pytest.raises(RuntimeError, match="has changed"):
        point.sum().backward()


def test_a_sparse_a_has_a_first_derivative_and_refuses_the_second():
    t, m = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), torch.tensor([[1.0], [3.0]]).double()

    def minimum():  # It is 1/t.
        A = torch.sparse_coo_tensor([[0, 1], [0, 1]], t * t * m.new_ones(2), check_invariants=True)
        return ist.minimize(lambda X: (t * m * X * X).sum(), ist.IndefiniteStiefel(A, [1]), differentiable=True).cost

    close(torch.autograd.grad(minimum(), t)[0], -0.25, 1e-9)
    with pytest.raises(NotImplementedError, match="sparse"):
        torch.autograd.grad(minimum(), t, create_graph=True)


@pytest.mark.parametrize("options", [{}, {"history_size": 7}, {"atol": 1e-7}, {"rtol": 1e-6}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_follows_the_minimum_through_a_level_crossing(seed, options):
    torch.manual_seed(seed)
    blocks, X = [B - torch.linalg.eigvalsh(B)[0] * torch.eye(12) for B in (spd(12), spd(12))], None
    for t in -0.06, -0.02, 0.02, 0.06:
        M = torch.block_diag(blocks[0] + (1 + t) * torch.eye(12), blocks[1] + (1 - t) * torch.eye(12))
        X = (result := ist.minimize(trace_cost(M), stiefel(24, 1), X, **options)).point
        close(result.cost, 1 - abs(t), 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_robust_fit_far_out_on_a_hyperboloid(seed):
    torch.manual_seed(seed)
    manifold, K = ist.IndefiniteStiefel(ist.signature(8, 1).double(), [-1]), torch.zeros(9, 9, dtype=torch.float64)
    K[0, -1] = K[-1, 0] = 4
    T, G = K.matrix_exp() @ manifold.sample(), randn(27, 9)
    result = ist.minimize(lambda X: ((G @ (X - T)).square() + 1).sqrt().sum(), manifold)
    assert (result.point - T).norm() < 1e-5 * T.norm() and result.evaluations < 250


def test_the_solvers_in_inference_mode(device):
    with torch.inference_mode():
        (G, B), M = randn(2, 20, 3, device=device), spd(5, device)
        rotation, values = ist.procrustes(G, B, torch.ones(3)).point, ist.eigenpairs(M, None, 2).values
        cost = ist.minimize(trace_cost(M), stiefel(5, 2).to(device), gradient=lambda X: 2 * M @ X).cost
        with pytest.raises(RuntimeError, match=r"inference_mode\(False\), or pass gradient="):
            ist.minimize(trace_cost(M), stiefel(5, 2).to(device))
    close(rotation, scipy.linalg.orthogonal_procrustes(G.cpu(), B.cpu())[0], 1e-7)
    close([values.sum().item(), cost.item()], np.linalg.eigvalsh(M.cpu())[:2].sum(), 1e-8)


def test_all_functions_of_the_user_may_use_autograd_and_keep_their_arguments():
    M, seen = spd(6), []

    def tracked(X):
        seen.append(X)
        with torch.enable_grad():
            Y = X.detach().requires_grad_()
            return torch.autograd.grad(Y.square().sum() / 2, Y)[0]

    metric = ist.TractableMetric(lambda X: 1 + 0 * tracked(X)[:, 0])
    manifold = ist.IndefiniteStiefel(ist.Operator(tracked, 6, dtype=M.dtype), [1], metric=metric)
    options = {"gradient": lambda X: 2 * M @ tracked(X), "callback": lambda result: tracked(result.point) is None}
    results = [
        ist.minimize(trace_cost(M), manifold, preconditioner=P, **options) for P in (None, lambda X, Z: tracked(Z))
    ]
    close([result.cost.item() for result in results], np.linalg.eigvalsh(M)[0], 1e-8)
    assert not any(X.is_inference() for X in [*seen, results[0].point, *results[0].history.values()])


@every_method
def test_a_preconditioner_solves_a_stiff_problem(method, device):
    d, A, J = torch.logspace(0, 6, 60).double().to(device), ist.signature(40, 20).double(), ist.signature(2, 0)
    M, manifold = d.diag() + 0.1, ist.IndefiniteStiefel(A.to(device), J)
    result = ist.minimize(trace_cost(M), manifold, method=method, preconditioner=lambda X, Z: Z / d[:, None], rtol=1e-9)
    close(result.cost, trace_minimum(M, A, J), 1e-7)
    assert result.iterations < (400 if method in METHODS[1:] else 80)


def test_preconditioners_from_the_right_and_for_several_unknowns():
    weights, T, goal = torch.logspace(0, 5, 4).double(), stiefel(30, 4).sample(), randn(4)

    def cost(X, v):
        return (weights * (X - T).square()).sum() + (weights * (v - goal).square()).sum()

    arguments = cost, [stiefel(30, 4), None], [None, torch.zeros_like(goal)]
    X, v = ist.minimize(*arguments, preconditioner=[lambda X, Z: Z / weights] * 2, rtol=1e-10).point
    close(X, T, 1e-5), close(v, goal, 1e-5)
    for wrong in lambda X, Z: Z, [weights, None]:
        with pytest.raises(TypeError, match="preconditioner must be a"):
            ist.minimize(*arguments, preconditioner=wrong)


def test_a_callback_sees_the_history_so_far_and_no_copy_of_it():
    seen = []
    cost = trace_cost(torch.logspace(0, 5, 50).double().diag())
    result = ist.minimize(cost, stiefel(50, 2), method="bb", max_iter=100, callback=seen.append)
    for early in seen:
        assert all(
            torch.equal(rows, result.history[name][: early.iterations + 1]) for name, rows in early.history.items()
        )
    seen[-1].history["cost"].zero_()
    assert result.history["cost"].all()
    assert len(seen) == 100 and len({early.history["cost"].data_ptr() for early in seen}) <= 8
