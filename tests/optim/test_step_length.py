"""`max_length`, and steps at real sizes."""

import itertools
import math
from contextlib import nullcontext

import pytest
import torch
from torch import nn

import torch_istiefel as ist
from torch_istiefel._geometry import feasible

from ..counters import PeakMemory
from ..support import (
    CLOSURE_FREE,
    RIEMANNIAN,
    Operators,
    Training,
    boosted,
    both_fields,
    close,
    gap,
    manifold_of,
    pull,
    randn,
)


def one_step(manifold, G, lr, **options):
    start = manifold.sample()
    X = nn.Parameter(start.clone())
    X.grad = G(start) if callable(G) else G
    ist.RiemannianSGD([X], lr, manifold=manifold, **options).step()
    return start, X.detach(), X.grad


GRADIENTS = {
    "one plane": lambda X: torch.randn_like(X[:, :1]) * torch.randn_like(X[0]),
    "noise": torch.randn_like,
    "all planes alike": lambda X: X @ torch.block_diag(*[X.new_tensor([[0, 1], [-1, 0]])] * (X.shape[1] // 2)),
}


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("n, k", [(2, 2), (25, 16), (40, 40), (209, 200), (330, 330)])
@pytest.mark.parametrize("max_length", [0.1, 1.0, 5.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_cut_step_turns_by_between_half_of_max_length_and_all_of_it(gradient, n, k, max_length, dtype):
    manifold = ist.IndefiniteStiefel(torch.ones(n, dtype=dtype), torch.ones(k))
    start, X, G = one_step(manifold, GRADIENTS[gradient], 1e4, max_length=max_length)
    start, end, G = start.double(), X.double(), G.double()
    direction = start @ (start.T @ G + G.T @ start) / 2 - G
    if n == k:  # No step turns by more than 2.5. Each of the gradient's planes turns by the angle of (1 − θ²/2, θ).
        angle, longest = torch.linalg.eigvals(start.T @ end).angle().max(), min(max_length, 2.5)
        rates, planes = torch.linalg.eigh(1j * (start.T @ direction))
        theta = rates / rates.max() * 2 * angle.sin() / (angle.cos() + (1 + angle.sin() ** 2).sqrt())
        rotation = planes * torch.complex(1 - theta**2 / 2, -theta).sgn() @ planes.mH
        close(start.T @ end, rotation.real, 10 * torch.finfo(dtype).eps ** 0.5)
    else:  # The chord of the largest angle. No step of the polar factor is longer than 0.65.
        Z, longest = end - start, min(max_length, 0.65)
        angle = 2 * (torch.linalg.matrix_norm(Z, 2) / 2).asin()
        assert (Z * direction).sum() > 0.95 * Z.norm() * direction.norm()
    assert 0.45 * longest < angle <= 1.001 * longest
    assert manifold.in_manifold(X)


@pytest.mark.parametrize("max_length", [0.3, 1.0, math.inf])
def test_a_boost_is_bounded_by_its_rapidity_and_never_meets_a_pole(max_length):
    signs = ist.signature(2, 1).double()
    start, X, _ = one_step(ist.IndefiniteStiefel(signs, [-1]), torch.randn_like, 1e6, max_length=max_length)
    rapidity = float((-(start.T * signs) @ X).acosh())
    assert 0.7 * min(max_length, 0.5) < rapidity <= min(max_length, math.log(2))


@pytest.mark.parametrize("A", [torch.ones(512), ist.signature(384, 128)], ids=["orthogonal", "indefinite"])
def test_the_learning_rate_controls_the_step_of_a_large_weight(A):
    """Adam's first step is lr for each entry, which at this size is over 1 in the Frobenius norm."""
    G = torch.randn(512, 512)
    for lr in 2e-3, 6e-3:
        X = nn.Parameter(torch.eye(512))
        X.grad = G
        ist.RiemannianAdam([X], lr, manifold=ist.IndefiniteStiefel(A, A)).step()
        close((X - torch.eye(512)).norm() / 512 / lr, 1.0, 0.02)


@pytest.mark.parametrize("n, k, negative", [(330, 330, 0), (330, 330, 80), (400, 160, 0), (400, 160, 40)])
def test_a_large_weight_takes_the_same_steps_with_a_fixed_count_of_products(n, k, negative):
    """On the CPU a step stops repairing early. Under a dispatch mode it runs the count of other devices."""
    manifold, ends = (
        ist.IndefiniteStiefel(ist.signature(n - negative, negative), ist.signature(k - negative, negative)),
        [],
    )
    start, goal = manifold.sample(dtype=torch.float64), torch.randn(n, k)
    for dtype, mode in itertools.product([torch.float32, torch.float64], [nullcontext, Operators]):
        X = nn.Parameter(start.to(dtype, copy=True))
        optimizer = ist.RiemannianAdam([X], 0.01, manifold=manifold)
        for _ in range(9):
            X.grad = X.detach() - goal
            with mode():
                optimizer.step()
            assert manifold.in_manifold(X)
        ends.append(X)
    close(*ends[2:], 1e-12)
    close(*ends[:2], 1e-4)


@pytest.mark.parametrize("n", [8, 140])
def test_adam_reaches_a_strong_boost_in_float32(n):
    signs, generator = ist.signature(n - 1, 1), torch.zeros(n, n)
    generator[0, -1] = generator[-1, 0] = 3
    layer = ist.indefinite_stiefel(nn.ParameterDict({"weight": torch.eye(n)}), "weight", signs, signs, direct=True)
    for lr in 1.6 / n, 0.2 / n:
        pull(layer, ist.RiemannianAdam(layer.parameters(), lr), generator.matrix_exp(), 70)
    assert gap(layer.weight, generator.matrix_exp()) < 0.05 and manifold_of(layer).in_manifold(layer.weight)


@pytest.mark.parametrize("name", ["adam", "sgd"])
def test_one_warning_if_most_steps_are_cut(name):
    training = Training(name, direct=True)
    training.optimizer = RIEMANNIAN[name][0](training.model.parameters(), max_length=1e-5)
    with pytest.warns(UserWarning, match="max_length has cut") as said:
        training.run(200)
    assert len(said) == 1


@pytest.mark.parametrize("name, kind", [("adam", "orthogonal"), ("adam", "free"), ("bb", "indefinite")])
def test_scratch_memory_does_not_grow_with_the_model(name, kind):
    """Weights of 64 MiB, on the meta device."""
    signs = ist.signature(3072, 1024) if kind == "indefinite" else torch.ones(4096)
    manifold = None if kind == "free" else ist.IndefiniteStiefel(signs, signs)

    def peak(count):
        parameters = [nn.Parameter(torch.empty(4096, 4096, device="meta")) for _ in range(count)]
        for parameter in parameters:
            parameter.grad = parameter.detach()
        optimizer = RIEMANNIAN[name][0](parameters, manifold=manifold)
        optimizer.step()
        with PeakMemory() as memory:
            optimizer.step()
        return memory.peak

    assert peak(8) - 2**16 <= peak(4) <= 2**30


@pytest.mark.parametrize("name", CLOSURE_FREE)
def test_cutting_the_blocks_changes_no_step(name, monkeypatch):
    ends = []
    for limit in 2**22, 2 * 64:
        monkeypatch.setattr("torch_istiefel._optim.plan.BUCKET_ENTRIES", limit)
        model = nn.Sequential(*[boosted(index / 5, True).double() for index in range(5)])
        optimizer = RIEMANNIAN[name][0](model.parameters())
        for _ in range(4):
            optimizer.zero_grad()
            model(torch.eye(8).double()).sin().sum().backward()
            optimizer.step()
        ends.append(torch.stack(list(model.parameters())))
    close(*ends, 1e-10)


@both_fields
@pytest.mark.parametrize("n", [248, 300], ids=["square", "tall"])
def test_a_large_indefinite_weight_follows_the_manuals_direction(n, dtype, device):
    """The projection, with one term of Smith's series in place of the Lyapunov solve, here from eigenvectors."""
    A, J = ist.signature(n - 60, 60)[torch.randperm(n)].double(), ist.signature(188, 60).double()
    manifold = ist.IndefiniteStiefel(A, J)
    X, G = manifold.sample(dtype=dtype), randn(n, 248, dtype=dtype)
    P = nn.Parameter(X.to(device, copy=True))
    P.grad = G.to(device)
    ist.RiemannianSGD([P], 1e-8, manifold=manifold).step()
    AX = A[:, None] * X
    x, V = torch.linalg.eigh(K := AX.mH @ AX)
    p = x.log().mean().exp()

    def project(Y):
        B = AX.mH @ Y
        Omega = V @ (V.mH @ (B @ K - K @ B.mH) @ V * 2 * p / (x + p) / (x[:, None] + p)) @ V.mH
        return Y - AX @ torch.linalg.solve(K, B - Omega)

    close((X - P.cpu()) / 1e-8, project(project(G)), 1e-5)


@pytest.mark.parametrize("A", [torch.ones(6), ist.signature(4, 2)], ids=["definite", "indefinite"])
def test_an_end_that_the_repairs_miss_is_not_accepted(A, monkeypatch):
    layer = ist.indefinite_stiefel(nn.Linear(6, 6, bias=False), "weight", A, A, direct=True)
    optimizer, before = ist.RiemannianSGD(layer.parameters(), 1.0, max_length=1), layer.weight.detach()
    monkeypatch.setattr(feasible, "repair", lambda point, F, terms: type(point)(point.constraint, 1.01 * point.X))
    (layer.weight * torch.randn(6, 6)).sum().backward()
    optimizer.step()
    assert torch.equal(layer.weight, before) and ist.diagnostics(layer)["weight"].skipped == 1
