"""Gradients through `minimize` and `procrustes`, against finite differences and torch's own factorisations."""

import itertools

import pytest
import torch
from torch.autograd import forward_ad

import torch_istiefel as ist
from benchmarks.costs import COSTS

from ..support import METHODS, A, J, both_fields, close, gradcheck, pairwise, randn, rotated, spd, trace_cost
from .support import stiefel

REAL, COMPLEX = torch.float64, torch.complex128
SIGNS = torch.tensor([1.0, 1.0, 1.0, -1.0, -1.0], dtype=torch.float64)


def lowest(M, manifold, x0=None, **options):
    result = ist.minimize(trace_cost((M + M.mH) / 2), manifold, x0, differentiable=True, **options)
    return result.cost, result.point @ result.point.mH


@pytest.mark.parametrize("method, dtype", [*((method, REAL) for method in METHODS), ("auto", COMPLEX)])
def test_a_trace_through_its_projector(method, dtype, device):
    """The minimisers are a family XQ, so the Hessian is singular."""
    manifold = ist.IndefiniteStiefel(SIGNS.to(device), J)
    x0, M = manifold.sample(dtype=dtype), spd(5, device, dtype).requires_grad_()
    assert gradcheck(lambda M: lowest(M, manifold, x0, method=method), M)


@both_fields
def test_repeated_eigenvalues_from_any_start(dtype):
    M = rotated(torch.tensor([1.0, 1.0, 2.0, 2.0, 5.0]).double(), dtype).requires_grad_()
    manifold = ist.IndefiniteStiefel(torch.ones(5), [1, 1])
    assert gradcheck(lambda M: lowest(M, manifold, manifold.sample(dtype=dtype)), M, nondet_tol=1e-9)


@pytest.mark.parametrize(
    "k, metric, dtype",
    [
        *itertools.product((3, 5), ["canonical"], (REAL, COMPLEX)),
        (3, "inverse_canonical", REAL),
        (3, "euclidean", REAL),
    ],
)
def test_an_isolated_minimum_of_a_batch(k, metric, dtype):
    manifold = ist.IndefiniteStiefel(rotated(SIGNS, dtype), SIGNS[-k:], metric=metric)
    x0, weight = manifold.sample(2), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    def solve(target, weight):
        def cost(X):
            squares = ((X - target) * (X - target).conj()).real
            return (squares + weight * squares**2).sum((-2, -1))

        result = ist.minimize(cost, manifold, x0, differentiable=True)
        return result.point, result.cost

    assert gradcheck(solve, ((x0 + 0.2 * torch.randn_like(x0)).requires_grad_(), weight))


@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 1e-3), (torch.float64, 1e-8)])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_any_units_and_precision_agree_with_eigh(preconditioned, unit, dtype, tolerance):
    M, W = rotated(torch.linspace(1, 30, 20).double()).requires_grad_(), randn(20, 20)
    V = torch.linalg.eigh((M + M.T) / 2).eigenvectors[:, :3]
    metric = ist.CanonicalMetric(preconditioner=(unit * M).detach().inverse() if preconditioned else None)
    manifold = ist.IndefiniteStiefel(torch.ones(20, dtype=dtype) / unit, [1, 1, 1], metric=metric)
    projector = lowest((unit * M).to(dtype), manifold)[1] / unit
    close(*(torch.autograd.grad((W * P).sum(), M)[0] for P in (projector, V @ V.T)), tolerance)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"rtol": 0, "method": "lbfgs"}, {"gradient": True}])
def test_the_cost_has_one_gradient_however_it_is_reached(options):
    M, calls = spd(9).requires_grad_(), []

    def cost(X):
        calls.append(X)
        return (trace_cost(M)(X), 2 * M.detach() @ X) if "gradient" in options else trace_cost(M)(X)

    result = ist.minimize(cost, ist.IndefiniteStiefel(A.double(), J), differentiable=True, **options)
    assert result.evaluations == len(calls)
    X = result.point.detach()
    for value in result.cost, trace_cost(M)(result.point):
        close(torch.autograd.grad(value, M, retain_graph=True)[0], X @ X.T, 1e-6)


def test_a_linear_cost_gives_the_polar_factor():
    C, W = randn(6, 3).requires_grad_(), randn(6, 3)
    U, _, Vh = torch.linalg.svd(C, full_matrices=False)
    manifold = ist.IndefiniteStiefel(torch.ones(6).double(), torch.ones(3))
    X = ist.minimize(lambda X: -(C * X).sum(), manifold, differentiable=True).point
    close(*(torch.autograd.grad((W * Y).sum(), C)[0] for Y in (X, U @ Vh)), 1e-9)


@pairwise(
    matrices=[([1, 1, 1], None), ([1, 1, -1], None), ([2, 1, -3, -1], [1, -1])], noise=[0.0, 0.2], dtype=[REAL, COMPLEX]
)
def test_procrustes(matrices, noise, dtype, device):
    A, J = matrices
    X = ist.IndefiniteStiefel(A, J or A).sample(2, dtype=dtype, device=device)
    G = randn(12, len(A), dtype=dtype, device=device)
    B = G @ X + noise * randn(2, 12, X.shape[-1], dtype=dtype, device=device)

    def solve(G, B):
        result = ist.procrustes(G, B, A, J)
        return result.point, result.cost

    assert gradcheck(solve, (G.requires_grad_(), B.requires_grad_()))


def test_procrustes_at_repeated_singular_values_in_float32():
    """There the gradient of an SVD is NaN. The polar factor of I + E is I + skew(E)."""
    B, W = torch.eye(4, requires_grad=True), torch.randn(4, 4)
    (ist.procrustes(torch.eye(4), B, torch.ones(4)).point * W).sum().backward()
    close(B.grad, (W - W.T) / 2, 1e-6)


def test_a_point_that_is_not_unique_has_no_gradient():
    M, sphere = spd(5).requires_grad_(), ist.IndefiniteStiefel(torch.ones(5).double(), [1])
    result = ist.minimize(trace_cost(M), ist.IndefiniteStiefel(SIGNS, [1, 1]), differentiable=True)
    cut = rotated(torch.tensor([1.0, 1.0, 2.0, 3.0, 4.0]).double()).requires_grad_()
    saddle = torch.linalg.eigh(M.detach()).eigenvectors[:, 1:2]
    G = randn(1, 3).requires_grad_()
    for output in (
        result.point,
        lowest(cut, sphere)[1],
        lowest(M, sphere, saddle, method="lbfgs")[1],
        ist.procrustes(G, randn(1, 3), [1, 1, 1]).point,
    ):
        with pytest.raises(RuntimeError, match="does not exist"):
            (output * torch.randn_like(output)).sum().backward()
    assert M.grad is None and cut.grad is None and G.grad is None


def test_only_converged_items_can_be_differentiated():
    M, manifold = spd(5).requires_grad_(), ist.IndefiniteStiefel(SIGNS, J)
    solved = ist.eigenpairs(M.detach(), SIGNS, 2, 1).vectors
    cost, projector = lowest(M, manifold, torch.stack([solved, manifold.sample()]), max_iter=2)
    for output in cost[1], projector[1, 0, 0]:
        with pytest.raises(RuntimeError, match="not converged"):
            output.backward(retain_graph=True)
    X = ist.eigenpairs((M + M.T) / 2, SIGNS, 2, 1).vectors
    close(*(torch.autograd.grad(P[0, 1], M)[0] for P in (projector[0], X @ X.T)), 1e-9)


@pytest.mark.parametrize("output", ["cost", "point"])
@pytest.mark.parametrize("solver", ["minimize", "procrustes"])
def test_other_derivatives_are_refused(solver, output):
    G, B = randn(5, 3), randn(5, 3).requires_grad_()
    manifold = ist.IndefiniteStiefel(torch.ones(3).double(), torch.ones(3))

    def loss(B):
        if solver == "procrustes":
            return getattr(ist.procrustes(G, B, [1, 1, 1]), output).sum()
        return getattr(ist.minimize(lambda X: (G @ X - B).square().sum(), manifold, differentiable=True), output).sum()

    (gradient,) = torch.autograd.grad(loss(B), B, create_graph=True)
    if output == "cost":  # That has one derivative more.
        (gradient,) = torch.autograd.grad(gradient.square().sum(), B, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(gradient.square().sum(), B)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        loss(forward_ad.make_dual(B.detach(), torch.ones_like(B)))


def test_a_cost_outside_autograd_is_refused():
    M, manifold = spd(5).requires_grad_(), ist.IndefiniteStiefel(SIGNS, J)
    with pytest.raises(ValueError, match="written in torch"):
        ist.minimize(lambda X: trace_cost(M)(X).item(), manifold, gradient=lambda X: 2 * M @ X, differentiable=True)


class Outside(torch.autograd.Function):
    """t·ΣXᵖ with gradients that are constants to autograd."""

    @staticmethod
    def forward(ctx, X, t, power):
        ctx.gradients = t * power * X ** (power - 1), (X**power).sum()
        return t * (X**power).sum()

    @staticmethod
    def backward(ctx, incoming):
        return *(incoming * gradient for gradient in ctx.gradients), None


class Traced(torch.autograd.Function):
    """t·ΣX⁴ with a backward pass that can be differentiated."""

    @staticmethod
    def forward(ctx, X, t):
        ctx.save_for_backward(X, t)
        return t * (X**4).sum()

    @staticmethod
    def backward(ctx, incoming):
        X, t = ctx.saved_tensors
        return incoming * 4 * t * X**3, incoming * (X**4).sum()


def with_term(term, t, **options):
    target = torch.linspace(1, 2, 6, dtype=t.dtype)[:, None]
    return ist.minimize(
        lambda X: t * (X - target).square().sum() + term(X, t), stiefel(6, 1, t.dtype), differentiable=True, **options
    )


@pytest.mark.parametrize(
    "term, dtype",
    [
        (lambda X, t: Outside.apply(X, torch.ones_like(t), 4), torch.float32),
        (lambda X, t: 1e-3 * Outside.apply(X, torch.ones_like(t), 4), torch.float64),
        (lambda X, t: Outside.apply(X, t, 1), torch.float64),
        (lambda X, t: (X.detach() ** 4).sum() + (4 * X.detach() ** 3 * (X - X.detach())).sum(), torch.float64),
    ],
    ids=["single", "small", "linear in X", "detached"],
)
def test_a_term_with_no_second_derivative_is_refused(term, dtype):
    t = torch.tensor(2.0, dtype=dtype, requires_grad=True)
    result = with_term(term, t)
    with pytest.raises(RuntimeError, match="second derivatives"):
        result.point[0].backward(retain_graph=True)
    result.cost.backward()  # That needs only first derivatives.
    difference = (with_term(term, t + 0.05).cost - with_term(term, t - 0.05).cost) / 0.1
    close(t.grad, difference, 1e-3)


@pytest.mark.parametrize(
    "term",
    [Traced.apply, lambda X, t: t**2 * torch.nn.functional.huber_loss(X, 0 * X, delta=0.4)],
    ids=["own", "Huber"],
)
def test_a_term_with_second_derivatives_is_accepted(term):
    assert gradcheck(lambda t: with_term(term, t).point, torch.tensor(2.0, dtype=torch.float64, requires_grad=True))


def test_a_noisy_fit_with_no_force_can_be_differentiated():
    problem = COSTS["matrix_completion"]()
    (mask, known), change, weights = problem.data, problem.data[0] * randn(40, 50), randn(40, 40)

    def solve(t):
        result = ist.minimize(
            lambda X: problem.function(X, mask, known + t * change), stiefel(40, 3), problem.start, differentiable=True
        )
        return result.cost, (weights * (result.point @ result.point.T)).sum()

    assert gradcheck(solve, torch.zeros((), dtype=torch.float64, requires_grad=True))


def test_no_graph_is_kept_where_none_is_wanted():
    M, manifold = spd(5).requires_grad_(), ist.IndefiniteStiefel(SIGNS, J)
    results = [ist.minimize(trace_cost(M), manifold), ist.procrustes(M.detach(), M.detach(), SIGNS)]
    with torch.no_grad():
        results += [ist.minimize(trace_cost(M), manifold, differentiable=True), ist.procrustes(M, M, SIGNS)]
    assert not any(result.point.requires_grad or result.cost.requires_grad for result in results)
