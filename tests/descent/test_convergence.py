"""With default arguments, "converged" means right."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer, load_wine

import torch_istiefel as ist
from benchmarks.costs import frame, laplacian

from ..support import METHODS, randn, trace_cost
from .support import both_precisions, stiefel

LUND = [208.236649516, 574.256137708, 1399.127921942, 1790.688200905]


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


def test_lund_with_no_preconditioner(matrix):
    result = ist.minimize(trace_cost(matrix("lund_a")), ist.IndefiniteStiefel(matrix("lund_b"), [1] * 4))
    assert result.converged and abs(result.cost / sum(LUND) - 1) < 1e-6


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
