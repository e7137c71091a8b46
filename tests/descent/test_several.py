"""`minimize` over several unknowns."""

import pytest
import torch

import torch_istiefel as ist
from benchmarks.several import PROBLEMS, SCALES, level_to_reach

from ..support import METHODS, A, J, close, gradcheck, randn, spd, trace_cost, trace_minimum
from .support import stiefel


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_reaches_the_minimum_in_any_units(name):
    works = []
    for scale in SCALES:
        level = level_to_reach(name, 0, scale)
        torch.manual_seed(0)
        problem = PROBLEMS[name](scale)
        result = ist.minimize(problem.cost, problem.manifolds(), problem.starts)
        assert result.converged and result.cost <= level and result.feasibility < 1e-13
        works.append(result.evaluations)
    assert max(works) < 2 * min(works)


def coupled(device="cpu", dtype=torch.float64):
    """An indefinite trace, a complex unit vector and a free vector that follows the first, with the minimum."""
    M, N = spd(9, device), spd(4, device, torch.complex128)
    manifolds = [ist.IndefiniteStiefel(A.to(device, dtype), J), stiefel(4, 1, dtype).to(device), None]
    starts = [None, manifolds[1].sample(dtype=dtype.to_complex()), torch.zeros(9, device=device, dtype=dtype)]

    def cost(X, z, w):
        return trace_cost(M.to(X))(X) + trace_cost(N.to(z))(z) + (w - X.square().sum(-1)).square().sum(-1)

    return cost, manifolds, starts, trace_minimum(M, A, J) + torch.linalg.eigvalsh(N)[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_every_method(method, dtype, tolerance, device):
    (cost, manifolds, starts, minimum), seen = coupled(device, dtype), []
    result = ist.minimize(
        cost, manifolds, starts, method=method, max_iter=3000, callback=lambda now: seen.append(now.point)
    )
    close(result.cost, minimum, tolerance)
    assert result.converged or dtype is torch.float32
    assert type(result.point) is tuple and len(seen[0]) == 3 and not starts[2].any()
    assert manifolds[0].in_manifold(result.point[0]) and manifolds[1].in_manifold(result.point[1])


def test_a_batch_gives_the_results_of_its_items():
    cost, manifolds, _, _ = coupled()
    starts = [manifolds[0].sample(3), manifolds[1].sample(3, dtype=torch.complex128), randn(3, 9)]
    batch = ist.minimize(cost, manifolds, starts)
    assert batch.converged.all()
    for index in range(3):
        alone = ist.minimize(cost, manifolds, [start[index] for start in starts])
        close(batch.point[2][index], alone.point[2], 1e-4)


def test_a_weak_unknown_is_not_hidden_by_a_strong_one():
    M, N = spd(9), spd(30)
    result = ist.minimize(lambda X, Y: trace_cost(M)(X) + 1e-6 * trace_cost(N)(Y), [stiefel(9, 2), stiefel(30, 2)])
    assert result.converged
    close(trace_cost(N)(result.point[1]), torch.linalg.eigvalsh(N)[:2].sum(), 1e-7)


def test_it_leaves_a_saddle_and_reaches_far_out():
    values, hyperboloid = torch.arange(1.0, 7).double(), ist.IndefiniteStiefel(ist.signature(2, 1).double(), [-1])
    result = ist.minimize(
        lambda X, w: values @ X.square().sum(1) + w.square(), [stiefel(6, 1), None], [torch.eye(6).double()[:, 1:2], 0]
    )
    assert result.converged and abs(result.cost - 1) < 1e-8
    result = ist.minimize(
        lambda x, w: (x[:2, 0] - w).square().sum() + (w - 30).square().sum(), [hyperboloid, None], [None, [0, 0]]
    )
    assert result.converged
    close(result.point[0][:2, 0], [30, 30], 1e-6)


def test_hand_written_gradients_and_their_check():
    M, manifolds, starts = 1e3 * spd(9), [stiefel(9, 2), None], [None, randn(3)]

    def cost(X, w):
        return trace_cost(M)(X) + 1e-3 * (w - 1).square().sum()

    def gradient(X, w):
        return 2 * M @ X, 2e-3 * (w - 1)

    assert ist.check_gradient(cost, manifolds, gradient, starts)
    with pytest.raises(RuntimeError, match="unknown 1 does not match"):
        ist.check_gradient(cost, manifolds, lambda X, w: (2 * M @ X, 1e-3 * (w - 1)), starts)
    for own, given in (cost, gradient), (lambda X, w: (cost(X, w), gradient(X, w)), True):
        close(ist.minimize(own, manifolds, starts, gradient=given).point[1], [1, 1, 1], 1e-4)
    with pytest.raises(TypeError, match="one entry for each of the 2"):
        ist.minimize(cost, manifolds, starts, gradient=lambda X, w: 2 * M @ X)


def test_its_derivatives():
    M, starts = randn(6, 4).requires_grad_(), [stiefel(6, 2).sample(), torch.zeros(2, 4).double()]

    def fit(M):
        result = ist.minimize(
            lambda U, W: (U @ W - M).square().sum(), [stiefel(6, 2), None], starts, differentiable=True
        )
        return result.cost, result.point[0] @ result.point[1]

    assert gradcheck(fit, M) and gradcheck(lambda M: fit(M)[0], M, torch.autograd.gradgradcheck)


@pytest.mark.parametrize(
    "starts, error, words",
    [
        (None, ValueError, r"x0\[1\] is missing"),
        ([None], ValueError, "each of the 2"),
        ([None, torch.zeros(2)], TypeError, "one precision"),
        ([None, [torch.nan]], ValueError, "NaN"),
        ([torch.ones(3, 1).double(), 0], ist.InManifoldError, r"x0\[0\] is not on the manifold"),
    ],
)
def test_bad_starts(starts, error, words):
    with pytest.raises(error, match=words):
        ist.minimize(lambda X, w: X.sum() + w.square().sum(), [stiefel(3, 1), None], starts)


def test_lbfgs_as_an_optimizer_moves_a_small_free_parameter():
    U, M = torch.nn.Parameter(stiefel(12, 3).sample()), 1e-5 * randn(12, 3) @ randn(3, 8)
    W = torch.nn.Parameter(U.detach().T @ M)  # Its gradient is only rounding error.
    groups = [{"params": [U], "manifold": stiefel(12, 3)}, {"params": [W]}]
    optimizer = ist.RiemannianLBFGS(groups, max_iter=150, tolerance_grad=0, tolerance_change=0)
    optimizer.step(lambda: ((loss := (U @ W - M).square().sum()).backward(), loss)[1])
    assert (U @ W - M).norm() < 1e-6 * M.norm()


@pytest.mark.parametrize("fall", [torch.sum, lambda w: -(w - 1).square().sum()], ids=["linear", "quadratic"])
@pytest.mark.parametrize("method", ["auto", "trust_region"])
def test_a_free_tensor_that_runs_off_is_unbounded(method, fall):
    unknowns, starts = [stiefel(3, 1, torch.float32), None], [None, torch.zeros(2, dtype=torch.float32)]
    assert ist.minimize(lambda X, w: X.sum() + fall(w), unknowns, starts, method=method).reason == "unbounded"
