"""Real symplectic matrices in layers, optimizers and solvers. The geometry is in `geometry/test_contract.py`."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torch_istiefel as ist

from .support import (
    METHODS,
    OPTIMIZERS,
    WRAPPED,
    both_modes,
    close,
    descend,
    gradcheck,
    pairwise,
    randn,
    spd,
    trace_cost,
)


def form(n, device="cpu"):
    return torch.tensor(np.kron([[0.0, 1], [-1, 0]], np.eye(n // 2)), device=device)


def manifold(n, k, device="cpu", **options):
    return ist.IndefiniteStiefel(form(n, device), form(k), **options)


def is_symplectic(X, tolerance):
    X = X.detach().cpu().double()
    return (X.mT @ form(X.shape[-2]) @ X - form(X.shape[-1])).abs().max() < tolerance


def symplectic_eigenvalues(M):
    return np.sort(abs(scipy.linalg.eigvals(form(len(M)) @ M.cpu())))[::2]


def test_the_form():
    assert torch.equal(ist.symplectic_form(3, dtype=torch.float64), form(6))
    with torch.device("meta"):
        assert not ist.symplectic_form(2).is_meta


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse, scipy.sparse.csr_array, torch.Tensor.tolist])
def test_a_product_with_the_form_takes_no_matrix_product(convert):
    space, X = ist.IndefiniteStiefel(convert(form(200)), form(2)), randn(200, 2)
    with FlopCounterMode(display=False) as counter:
        residual = space.feasibility(X)
    close(residual, (X.T @ form(200) @ X - form(2)).norm(), 1e-12)
    assert counter.get_total_flops() < 200 * 200 and space.dim == 399


@pytest.mark.parametrize(
    "A, J, error, words",
    [
        (torch.ones(4), form(2), ValueError, "A is symmetric, but J is skew"),
        (spd(4), form(2), ValueError, "A is symmetric, but J is skew"),
        (ist.Operator(torch.clone, 4), form(2), ValueError, "A is symmetric, but J is skew"),
        (form(4), torch.eye(2), ValueError, "skew-symmetric. A manifold takes that if both"),
        (form(4) + torch.eye(4), form(2), ValueError, "A is not skew-symmetric"),
        (torch.tensor([[0.0, 1, 2], [-1, 0, 3], [-2, -3, 0]]), form(2), ValueError, "odd size"),
        (torch.block_diag(form(2), 0 * form(2)), form(2), ValueError, "singular"),
        (torch.ones(2, 2).kron(form(2)), form(2), ValueError, "singular"),
        (torch.ones(2, 2).kron(form(2)).to_sparse(), form(4), ValueError, "singular"),
        (form(4), 2 * form(2), ValueError, "J is not orthogonal"),
        (form(4).cdouble(), form(2), TypeError, "everything is real"),
    ],
)
def test_refusals(A, J, error, words):
    with pytest.raises(error, match=words):
        ist.IndefiniteStiefel(A, J).sample()


def test_other_refusals():
    with pytest.raises(ValueError, match="odd"):
        ist.symplectic(nn.Linear(3, 4))
    with pytest.raises(ValueError, match=r"eigenpairs takes 1j\*A"):
        ist.eigenpairs(spd(4), form(4), 1)
    for call in (
        lambda: ist.symplectic(nn.Linear(2, 4, dtype=torch.cfloat)),
        lambda: manifold(4, 2).sample(dtype=torch.cdouble),
        lambda: manifold(4, 2).normalize(randn(4, 2).cdouble()),
        lambda: ist.procrustes(randn(5, 2).cdouble(), randn(5, 2), form(2)),
    ):
        with pytest.raises(TypeError, match="everything is real"):
            call()


@pytest.mark.parametrize("n, k", [(2, 2), (6, 2), (6, 4), (40, 38), (40, 40), (300, 260)])
def test_samples_and_normalizing(n, k, device):
    space = manifold(n, k, device)
    X, Y = space.sample(3), randn(3, n, k, device=device)
    assert is_symplectic(X, 1e-12) and torch.linalg.matrix_norm(X.cpu(), 2).max() < 2
    X = space.normalize(Y)
    assert space.in_manifold(X) and X.dtype is Y.dtype
    close(X.cpu() @ torch.linalg.lstsq(X.cpu(), Y.cpu()).solution, Y, 1e-8)


@pytest.mark.parametrize("retraction", ["cayley", "quasi_geodesic"])
def test_the_flow_of_an_oscillator(retraction):
    turn, eye = 0.6, torch.eye(2).double()
    angle = turn if retraction == "quasi_geodesic" else 2 * np.arctan(turn / 2)
    end = manifold(2, 2, retraction=retraction).retract(eye, form(2), turn)
    close(end, [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], 1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n, k", [(10, 4), (6, 6)])
def test_the_least_trace_is_twice_the_lowest_symplectic_eigenvalues(n, k, method, device):
    M = spd(n, device)
    result = ist.minimize(trace_cost(M), manifold(n, k, device), method=method)
    assert result.converged and is_symplectic(result.point, 1e-12)
    close(result.cost, 2 * symplectic_eigenvalues(M)[: k // 2].sum(), 1e-7)


@pytest.mark.parametrize("kind", ["dense", "operator", "sparse"])
def test_derivatives_of_a_solve(kind):
    T, K, goal = manifold(6, 2).sample(), 0.1 * randn(6, 6), 0.1 * randn(6, 2)

    def solve(K, goal):
        A = form(6) + K - K.T
        A = {"operator": ist.Operator(A.matmul, 6, dtype=A.dtype), "sparse": A.to_sparse()}.get(kind, A)
        space = ist.IndefiniteStiefel(A, form(2))
        start = torch.no_grad()(space.normalize)(T)
        result = ist.minimize(lambda X: (X - T - goal).square().sum(), space, start, differentiable=True)
        return result.point, result.cost

    assert gradcheck(solve, (K.requires_grad_(), goal.requires_grad_()), eps=1e-5)


def test_a_skew_operator_differentiates_as_its_matrix():
    assert gradcheck(ist.Operator(form(4).matmul, 4, dtype=torch.float64), randn(4, 2).requires_grad_())


@pytest.mark.parametrize("n, k", [(4, 4), (8, 2)])
def test_procrustes_finds_a_known_flow(n, k, device):
    S, G = randn(5, n, n), randn(5, 20, n, device=device)
    flow = torch.tensor(scipy.linalg.expm(form(n) @ (S + S.mT) / 3))[
        ..., [*range(k // 2), *range(n // 2, (n + k) // 2)]
    ]
    B = G @ flow.to(device)
    close(ist.procrustes(G, B, form(n, device), form(k), proper=True).point, flow, 1e-8)
    assert gradcheck(lambda B: ist.procrustes(G[0], B, form(n), form(k)).point, (B[0] + 0.01).requires_grad_())


@pairwise(name=[*OPTIMIZERS, *WRAPPED], shape=[(4, 4), (4, 8), (8, 4)], direct=[False, True])
def test_every_optimizer_learns(name, shape, direct, device):
    layer = ist.symplectic(nn.Linear(*shape, bias=False), direct=direct or name in WRAPPED).to(device)
    S = torch.randn(len(layer.weight), len(layer.weight))
    goal = (0.3 * form(len(S)).float() @ (S + S.T) / len(S) ** 0.5).matrix_exp().to(device) @ layer.weight.detach()
    optimizer, first = (OPTIMIZERS | WRAPPED)[name][0](layer.parameters()), (layer.weight - goal).norm().item()
    for _ in range(60):
        descend(optimizer, lambda: optimizer.zero_grad() or (layer.weight - goal).square().sum())
    W = layer.weight if shape[0] <= shape[1] else layer.weight.T
    assert (layer.weight - goal).norm() < 0.35 * first and is_symplectic(W, 1e-4)


@both_modes
def test_checkpoints_copies_and_diagnostics(direct):
    layer, other = ist.symplectic(nn.Linear(4, 4), direct=direct), ist.symplectic(nn.Linear(4, 4), direct=not direct)
    layer.weight = torch.tensor([1.5, 0, -1.5, 0]).exp().diag()
    close(ist.diagnostics(layer)["weight"].rapidity, 1.5, 1e-6)
    for state in layer.state_dict(), ist.plain_state_dict(layer):
        other.parametrizations.weight[0].reset_parameters()
        other.load_state_dict(state)
        close(copy.deepcopy(other).weight, layer.weight, 1e-6)
    with pytest.raises(ist.InManifoldError):
        ist.orthogonal(nn.Linear(4, 4), direct=direct).load_state_dict(layer.state_dict())
    assert pickle.loads(pickle.dumps(layer.parametrizations.weight[0])).in_manifold(layer.weight)


def test_the_rapidity_does_not_depend_on_the_basis():
    Q, X = torch.linalg.qr(randn(4, 4)).Q, torch.tensor([2.0, 0, -2, 0]).double().exp().diag()
    layer = ist.indefinite_stiefel(nn.Linear(4, 4).double(), "weight", Q @ form(4) @ Q.T, form(4))
    layer.weight = Q @ X
    close(ist.diagnostics(layer)["weight"].rapidity, 2.0, 1e-9)


def test_a_fresh_tall_layer_is_sampled():
    for _ in range(30):
        assert ist.symplectic(nn.Linear(4, 2000)).weight.norm() < 3


@pytest.mark.parametrize("n, k", [(132, 132), (260, 244)])
def test_a_large_step_follows_the_gradient(n, k, device):
    """At an orthogonal point, the projection for many columns is the exact one."""
    space = manifold(n, k, device, metric="euclidean")
    X, G = nn.Parameter(start := space.sample(scale=0)), randn(n, k, device=device)
    X.grad, start = G, start.clone()
    ist.RiemannianSGD([X], 1e-6, manifold=manifold(n, k)).step()
    close((start - X) / 1e-6, space.project(start, G), 1e-4)
