"""Indefinite weights that really boost: the geometry of training, its limits, and its price."""

import math
import warnings

import pytest
import torch
from scipy.linalg import solve_continuous_lyapunov
from torch import nn

import torch_istiefel as ist
from benchmarks.boosts import OPTIMIZERS as STEPPING
from benchmarks.boosts import boost, fit, manifold_for, start
from benchmarks.counts import price
from benchmarks.timing import signs

from ..support import both_fields, close, descend, gap, manifold_of, parameter_of, randn, rotated

S = ist.signature
SHAPES = [(8, 8, 1), (12, 12, 3), (24, 8, 2)]  # n, k and the number of negative signs.


@pytest.mark.filterwarnings("ignore:max_length")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", STEPPING)
def test_boosts_of_rapidity_three_are_learnt(name, shape):
    targets = torch.stack([boost(*shape, 3) for _ in range(3)]).float()
    assert fit(STEPPING[name], manifold_for(*shape), start(*shape), targets) < 1e-3


@pytest.mark.filterwarnings("ignore:max_length")
@pytest.mark.parametrize("kind", ["dense", "complex", "bfloat16", "one column", "large Lorentz"])
@pytest.mark.parametrize("name", ["riemannian(Adam)", "RiemannianSGD"])
def test_other_kinds_of_boost_are_learnt(name, kind):
    shape = {"one column": (6, 1, 1), "large Lorentz": (130, 130, 1)}.get(kind, (12, 6, 2))
    manifold, first, dtype = (
        manifold_for(*shape),
        start(*shape),
        torch.complex128 if kind == "complex" else torch.float64,
    )
    targets = torch.stack([boost(*shape, 3, dtype) for _ in range(1 if "large" in kind else 3)])
    targets, make = targets.to(torch.complex64 if kind == "complex" else torch.float32), STEPPING[name]
    if kind == "dense":
        B = rotated(torch.linspace(0.5, 2, 12).double())
        manifold = ist.IndefiniteStiefel(B.T * S(10, 2) @ B, S(4, 2))
        first, targets = ((B.inverse() @ X.double()).float() for X in (first, targets))
    if "large" in kind and "SGD" in name:
        make = lambda P, manifold: ist.RiemannianSGD([P], 5.0, 0.9, manifold=manifold)  # noqa: E731
    first = first.to(torch.bfloat16 if kind == "bfloat16" else targets.dtype)
    assert fit(make, manifold, first, targets) < (4e-3 if kind == "bfloat16" else 1e-3)  # That is its rounding.


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", ["L-BFGS", "BB with a closure", "BB without"])
def test_optimizers_with_no_rate_learn_them_too(name, shape):
    for _ in range(2):
        T, P, manifold = boost(*shape, 3).float(), nn.Parameter(start(*shape)), manifold_for(*shape)
        if name == "L-BFGS":
            optimizer, x = ist.RiemannianLBFGS([P], max_iter=300, manifold=manifold), torch.randn(shape[1], 64)
            descend(optimizer, lambda P=P, T=T, x=x: ((P - T) @ x).square().mean())
        else:
            optimizer = ist.RiemannianBBGD([P], 1.0, manifold=manifold)
            for x in torch.randn(250, shape[1], 64):
                loss = lambda P=P, T=T, x=x: ((P - T) @ x).square().mean()  # noqa: E731
                optimizer.zero_grad()
                descend(optimizer, loss) if "closure" in name else (loss().backward(), optimizer.step())
        assert gap(P, T) < 1e-3 and manifold.in_manifold(P)


@both_fields
@pytest.mark.parametrize("shape", [*SHAPES, (5, 1, 1), (140, 128, 30)])
@pytest.mark.parametrize("rapidity", [1, 4])
@pytest.mark.parametrize("name", ["riemannian", "RiemannianSGD"])
def test_sgd_follows_the_orthogonal_projection(name, rapidity, shape, dtype):
    """Against SciPy's solution of the Lyapunov equation."""
    (n, k, q), X, manifold = shape, boost(*shape, rapidity, dtype), manifold_for(*shape)
    P, G, AX = nn.Parameter(X.clone()), randn(n, k, dtype=dtype), S(n - q, q)[:, None] * X
    U = torch.tensor(solve_continuous_lyapunov((AX.mH @ AX).numpy(), (AX.mH @ G + G.mH @ AX).numpy()))
    P.grad = G.clone()
    if name == "riemannian":
        ist.riemannian(torch.optim.SGD([P], 1e-6), manifold).step()
        close(P.grad, G - AX @ U, 1e-6)
    else:
        ist.RiemannianSGD([P], 1e-6, manifold=manifold).step()
    close((X - P) / 1e-6, G - AX @ U, 2e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_step_ends_at_the_nearest_point(shape):
    """Then the way back to X + Z is normal there, up to the third order. Cayley's curve misses that by ‖X‖‖Z‖²."""
    X, manifold, (n, k, q) = boost(*shape, 3), manifold_for(*shape), shape
    P, euclidean = nn.Parameter(X.clone()), ist.IndefiniteStiefel(S(n - q, q), S(k - q, q), metric="euclidean")
    Z = euclidean.project(X, torch.randn_like(X))
    P.grad = -(Z := 1e-4 * Z / Z.norm())
    ist.RiemannianSGD([P], 1.0, manifold=manifold).step()
    miss, cayleys = (euclidean.project(Y, X + Z - Y).norm() for Y in (P.detach(), manifold.retract(X, Z)))
    assert miss < 0.01 * cayleys


@pytest.mark.parametrize("shape", [(24, 8, 2), (150, 130, 30)])
@pytest.mark.parametrize("retraction", ["cayley", "quasi_geodesic"])
def test_a_step_stays_near_its_tangent(shape, retraction):
    (n, k, q), X = shape, boost(*shape, 3)
    manifold, ends = ist.IndefiniteStiefel(S(n - q, q), S(k - q, q), retraction=retraction), []
    for lr in 1e-7, 1e6:
        P = nn.Parameter(X.clone())
        P.grad = torch.linspace(0, 1e4, n * k).sin().view(n, k).double()
        ist.RiemannianSGD([P], lr, manifold=manifold, max_length=math.inf).step()
        ends.append((P.detach() - X) / (P.detach() - X).norm())
    assert (ends[0] - ends[1]).norm() < 0.35 and manifold.in_manifold(P)


@pytest.mark.parametrize("shape", [(3, 2, 1), (5, 3, 1), (4, 4, 1), (4, 4, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_longest_step_in_any_direction_is_taken_and_is_feasible(shape, dtype):
    X, manifold = torch.stack([boost(*shape, 1 + index % 4) for index in range(400)]).to(dtype), manifold_for(*shape)
    P = nn.Parameter(X.clone())
    P.grad = torch.randn_like(X) + torch.randn(400, 1, 1) * X
    ist.RiemannianSGD([P], 1e4, manifold=manifold, max_length=math.inf).step()
    assert manifold.in_manifold(P) and (P != X).any(-1).any(-1).all()


@pytest.mark.filterwarnings("ignore:max_length")
@pytest.mark.parametrize("decades", [1.9, 6])
@pytest.mark.parametrize("negative", [0, 1])
def test_a_badly_conditioned_a_skips_no_step(decades, negative):
    A = rotated(torch.logspace(0, decades, 12)[torch.randperm(12)].double() * S(12 - 3 * negative, 3 * negative))
    manifold = ist.IndefiniteStiefel(A, S(4 - negative, negative))
    P, T = nn.Parameter(manifold.sample(24).float()), manifold.sample(24).float()
    optimizer = ist.RiemannianSGD([P], 0.1, 0.9, manifold=manifold, max_length=math.inf)
    for _ in range(100):
        before, P.grad = P.detach().clone(), P.detach() - T + 0.1 * T.std() * torch.randn_like(T)
        optimizer.step()
        assert manifold.in_manifold(P) and (before != P).any(-1).any(-1).all()


def readme_losses(make, steps, classes=10):
    layer = ist.indefinite_stiefel(nn.Linear(16, 64), "weight", S(48, 16), S(12, 4), direct=True)
    optimizer, teacher, losses = make(layer.parameters()), torch.randn(16, classes), []
    for x in torch.randn(steps, 128, 16):
        optimizer.zero_grad()
        losses.append(nn.functional.cross_entropy(layer(x)[:, :classes], (x @ teacher).argmax(1)))
        losses[-1].backward()
        optimizer.step()
    assert manifold_of(layer).in_manifold(parameter_of(layer))
    return torch.stack(losses).detach()


@pytest.mark.filterwarnings("ignore:max_length")
@pytest.mark.parametrize("lr", [0.03, 0.1])
def test_a_long_run_does_not_explode(lr):
    """With no constraint the loss ends at 0.12."""
    assert readme_losses(lambda parameters: ist.riemannian(torch.optim.AdamW(parameters, lr)), 3000)[-200:].mean() < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_an_optimizer_that_nobody_wrapped_takes_the_same_steps(seed):
    runs = []
    for wrap in ist.riemannian, lambda optimizer: optimizer:
        torch.manual_seed(seed)
        runs.append(readme_losses(lambda parameters, wrap=wrap: wrap(torch.optim.AdamW(parameters, 3e-3)), 200, 64))
    assert torch.equal(*runs) and runs[1][-30:].mean() < 0.8 * runs[1][:10].mean()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["riemannian(Adam)", "RiemannianAdam"])
@pytest.mark.parametrize("n, rapidity", [(8, 7), (64, 5.5)])
def test_one_warning_if_the_dtype_can_give_no_direction(n, rapidity, name, dtype):
    optimizer = STEPPING[name](P := nn.Parameter(boost(n, n, 1, rapidity).to(dtype)), manifold := manifold_for(n, n, 1))
    optimizer.param_groups[0]["lr"] = 1e-6
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(200):
            P.grad = torch.randn_like(P)
            optimizer.step()
    assert manifold.in_manifold(P)
    assert ["float64" in str(warning.message) for warning in said] == ([True] if dtype is torch.float32 else [])


@pytest.mark.parametrize("n", [768, 3072])
@pytest.mark.parametrize("is_indefinite, most", [(False, 12), (True, 18)])
def test_the_products_of_a_large_step_off_the_cpu(n, is_indefinite, most):
    flops = price(signs(n, is_indefinite), signs(768, is_indefinite))
    assert 3 < flops.multiplications / (n * 768**2) <= most
    assert flops.solves == ["cholesky_ex", "solve_triangular"] * is_indefinite * (1 if n == 768 else 2)


@pytest.mark.parametrize("is_indefinite", [False, True])
@pytest.mark.parametrize("k", [1, 16, 128, 129, 768, 4096])
def test_the_operators_of_a_step_off_the_cpu(k, is_indefinite):
    assert all(20 < price(signs(n, is_indefinite), signs(k, is_indefinite)).operators <= 280 for n in (k, 4 * k))


@pytest.mark.parametrize("n, k", [(8, 8), (40, 16), (140, 140), (200, 130)])
@pytest.mark.parametrize("kind", ["identity", "negative", "diagonal", "dense"])
def test_a_definite_step_off_the_cpu_has_no_factorisation(kind, n, k):
    values = torch.linspace(0.2, 5, n).double()
    A = {"identity": torch.ones(n), "negative": -torch.ones(n), "diagonal": values, "dense": rotated(values)}[kind]
    assert price(A, torch.ones(k) * (-1 if kind == "negative" else 1)).solves == []


@pytest.mark.filterwarnings("ignore:max_length")
@pytest.mark.parametrize("shape", [(8, 8, 1), (32, 32, 8)])
def test_a_wrapped_adamw_learns_a_rapidity_of_four(shape):
    targets = torch.stack([boost(*shape, 4) for _ in range(6)]).float()
    make = lambda P, manifold: ist.riemannian(torch.optim.AdamW([P], 0.9, weight_decay=0), manifold)  # noqa: E731
    assert fit(make, manifold_for(*shape), start(*shape), targets, 500) < 2e-3


@pytest.mark.parametrize("shape", [(3, 2, 1), (4, 3, 2), (4, 4, 2)])
def test_the_repairs_never_move_a_weight_further_than_its_step(shape):
    X, manifold = torch.stack([boost(*shape, 4) for _ in range(500)]), manifold_for(*shape)
    ends, G = [], torch.randn_like(X)
    for lr in 1e-7, 1e3:
        P = nn.Parameter(X.clone())
        P.grad = G
        ist.RiemannianSGD([P], lr, manifold=manifold, max_length=1.0).step()
        ends.append(nn.functional.normalize((P.detach() - X).flatten(1)))
    assert (ends[0] - ends[1]).norm(dim=1).max() < 1


@pytest.mark.parametrize("scale", [1e-12, 1e6, 1e15])
@pytest.mark.parametrize("n, k, q", [(64, 16, 4), (16, 16, 0), (130, 130, 30)])
def test_a_step_does_not_depend_on_the_gradients_scale(n, k, q, scale):
    manifold, ends = manifold_for(n, k, q), []
    X, G = manifold.sample(), torch.randn(n, k)
    for factor in 1, scale:
        P = nn.Parameter(X.clone())
        P.grad = factor * G
        ist.RiemannianSGD([P], 1e-3 / factor, manifold=manifold).step()
        ends.append(P.detach() - X)
    assert gap(*ends) < 1e-3


@pytest.mark.parametrize("make", [ist.RiemannianAdam, lambda own, lr: ist.RiemannianSGD(own, lr, 0.9), "wrapped"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("size", [8, 16])
def test_a_constraint_may_come_and_go_during_training(make, dtype, size):
    layer = nn.Linear(8, size).to(dtype)
    make = (lambda own, lr: ist.riemannian(torch.optim.Adam(own, lr))) if make == "wrapped" else make
    optimizer, x = make(layer.parameters(), 0.01), torch.randn(16, 8).to(dtype)

    def largest_change():
        before = layer.weight.detach().clone()
        for _ in range(3):
            optimizer.zero_grad()
            descend(optimizer, lambda: layer(x).sin().mean())
        return (layer.weight - before).abs().max()

    largest_change()
    ist.orthogonal(layer, direct=True, init="keep")
    assert largest_change() > 0 and manifold_of(layer).in_manifold(parameter_of(layer))
    nn.utils.parametrize.remove_parametrizations(layer, "weight")
    assert 0 < largest_change() < 0.1
