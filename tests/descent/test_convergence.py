"""With default arguments, "converged" means right."""

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.datasets import load_breast_cancer, load_wine

import torch_istiefel as ist
from benchmarks.costs import frame, laplacian

from ..support import METHODS, close, randn, trace_cost
from .support import both_precisions, stiefel


def planted(seed, dtype):
    """M, A and J of a trace problem in random units, its minimum, and the eigenvalues' condition number."""
    rng = np.random.default_rng(seed)
    n, decades = int(rng.integers(4, 13)), rng.choice([1, 3, 6, 9] if dtype is torch.float64 else [1, 2, 4])
    signs = np.r_[1.0, 1.0, rng.choice([1.0, rng.choice([1.0, -1.0])], n - 2)]
    levels = 10 ** (decades * rng.random(n) + rng.uniform(-3, 3))
    K = 0.2 * rng.normal(size=(n, n))
    V = torch.linalg.matrix_exp(torch.tensor(signs[:, None] * (K - K.T))).numpy()  # It keeps diag(signs).
    rows = 10 ** rng.uniform(-1, 1, n) if seed % 2 else np.ones(n)
    M, A = (V * rows).T * levels @ (V * rows), signs * rows**2
    p, q = int(rng.integers(1, 3)), int((signs < 0).any())
    minimum = np.sort(levels[signs > 0])[:p].sum() + np.sort(levels[signs < 0])[:q].sum()
    return torch.tensor(M).to(dtype), torch.tensor(A).to(dtype), ist.signature(p, q), minimum, levels.max() / minimum


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-5), (torch.float32, 1e-2)])
@pytest.mark.parametrize("method", METHODS)
def test_converged_implies_right(method, dtype, tolerance):
    is_newton, converged = method in ("auto", "trust_region"), 0
    for seed in range(0 if is_newton else 6, 12):  # The others use up their iterations on about half of these.
        M, A, J, minimum, condition = planted(seed, dtype)
        result = ist.minimize(trace_cost(M), ist.IndefiniteStiefel(A, J), method=method, max_iter=300)
        if result.converged:
            converged += 1
            assert abs(result.cost / minimum - 1) <= tolerance + 10 * condition * torch.finfo(dtype).eps, seed
    assert converged >= (8 if is_newton else 2)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "trust_region"])
def test_a_minimum_where_the_gradient_vanishes(method):
    """The constraint exerts no force there, so the gradient is never nearly normal."""
    manifold = ist.IndefiniteStiefel(ist.signature(5, 3, dtype=torch.float64), ist.signature(2, 1))
    target, weights = manifold.sample(), 10 ** (randn(8, 1) / 2)
    result = ist.minimize(lambda X: (weights * (X - target).square()).sum(), manifold, method=method)
    assert result.converged and (result.point - target).abs().max() < 1e-8


@pytest.mark.parametrize("load, seed", [(load_wine, 0), (load_wine, 1), (load_breast_cancer, 0)])
def test_minor_components(load, seed):
    """A random start has a huge gradient, so a small share of it is no sign of a minimum."""
    torch.manual_seed(seed)
    C = torch.tensor(np.cov(load().data.T))
    result = ist.minimize(trace_cost(C), ist.IndefiniteStiefel(torch.ones(len(C)).double(), [1, 1]))
    assert result.converged and abs(result.cost / torch.linalg.eigvalsh(C)[:2].sum() - 1) < 1e-4


def test_lund_with_no_preconditioner(problem, device):
    lund = problem("lund")
    K, mass = lund.tensors(device)
    result = ist.minimize(trace_cost(K), ist.IndefiniteStiefel(mass, [1] * 4))
    assert result.converged and abs(result.cost / sum(lund.answer) - 1) < 1e-6


@both_precisions
def test_a_long_vector_whose_gradient_vanishes(dtype):
    target, weights = frame(5000, 1).to(dtype), torch.linspace(1, 5, 5000, dtype=dtype)[:, None]
    result = ist.minimize(lambda X: (weights * (X - target).square()).sum(), stiefel(5000, 1, dtype))
    assert result.converged and (result.point - target).norm() < 1000 * torch.finfo(dtype).eps


@pytest.mark.parametrize("method", ["auto", "trust_region"])
@pytest.mark.parametrize("dtype, shift", [(torch.float32, 3e4), (torch.float32, 1e6), (torch.float64, 1e13)])
def test_a_large_force_does_not_make_a_random_start_converged(dtype, shift, method):
    L = laplacian(30)
    result = ist.minimize(trace_cost((L + shift * torch.eye(30)).to(dtype)), stiefel(30, 3, dtype), method=method)
    excess = trace_cost(L)(result.point.double()) - torch.linalg.eigvalsh(L)[:3].sum()
    assert result.iterations and (excess < 1e-3 if result.converged else result.reason == "rounding_floor")


@pytest.mark.parametrize("seed", range(3))
def test_a_fine_sweep_ends_where_cold_starts_do(seed):
    torch.manual_seed(seed)
    H, manifold = torch.linspace(0, 8, 60).diag() + laplacian(60), stiefel(60, 3)

    def solve(strength, start=None):
        return ist.minimize(lambda X: trace_cost(H)(X) + strength * X.square().sum(1).square().sum(), manifold, start)

    last = solve(1.0)
    assert solve(1.0, last.point).iterations == 0
    for strength in torch.linspace(1.001, 1.005, 5).tolist():
        last, afresh = solve(strength, last.point), solve(strength)
        assert last.converged and abs(last.cost - afresh.cost) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_at_a_marked_saddle_is_left(seed):
    """At half filling the restricted solution stays stationary as the repulsion grows, but ceases to be the minimum."""
    torch.manual_seed(seed)
    L, spins = laplacian(10), [stiefel(10, 5)] * 2

    def solve(repulsion, starts=None):
        def energy(up, down):
            return trace_cost(L)(up) + trace_cost(L)(down) + repulsion * up.square().sum(1) @ down.square().sum(1)

        return ist.minimize(energy, spins, starts)

    free = solve(0.0).point
    assert solve(3.0, free).cost < 2 * torch.linalg.eigvalsh(L)[:5].sum() + 7.5 - 0.5  # That is the saddle's energy.


def test_a_cost_of_the_span_beside_constant_features():
    labels = torch.arange(600) % 6
    D = 4 * randn(600, 40) + 3 * randn(6, 40)[labels]
    D[:, :3] = 0
    within = D - torch.stack([D[labels == label].mean(0) for label in range(6)])[labels]
    T, W = (part.T.cov() + 0.1 * torch.eye(40) for part in (D, within))
    result = ist.minimize(lambda X: (X.T @ W @ X).logdet() - (X.T @ T @ X).logdet(), stiefel(40, 2))
    assert result.converged and abs(result.cost + np.log(scipy.linalg.eigvalsh(T, W)[-2:]).sum()) < 1e-8


@pytest.mark.parametrize("side, k", [(316, 1), (200, 1), (316, 2)])
def test_long_float32_columns_whose_entries_vary_widely(side, k):
    x = torch.linspace(-8, 8, side, dtype=torch.float64)
    V, odd = (x[:, None] ** 2 + x**2).view(-1, 1) / 2, torch.stack([x**0, x], 1).repeat(side, 1)[:, :k]
    target, start = (torch.nn.functional.normalize(odd * (-V / width).exp(), dim=0).float() for width in (1, 3))
    result = ist.minimize(lambda X: -(X * target).sum(), stiefel(len(V), k, torch.float32), start)
    assert result.converged
    close(result.point.double().T @ result.point.double(), torch.eye(k), 2e-6)


def test_a_cost_that_changes_from_call_to_call_is_named():
    B = randn(12, 12)
    with pytest.warns(UserWarning, match="same value twice"):
        ist.minimize(lambda X: (B[torch.randint(12, (6,))] @ X).square().sum(), stiefel(12, 3))


def test_an_unknown_option_is_named_with_the_known_ones():
    with pytest.raises(TypeError, match=r"max_time.*history_size.*max_inner"):
        ist.minimize(torch.sum, stiefel(5, 2), max_time=3)
