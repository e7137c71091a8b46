"""Half-precision weights, autocast and TF32."""

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from ..counters import RoundedProducts, tf32_is_allowed
from ..support import (
    CLOSURE_FREE,
    OPTIMIZERS,
    RETRACTIONS,
    RIEMANNIAN,
    WRAPPED,
    Operators,
    Training,
    boosted,
    both_modes,
    close,
    descend,
    feasible,
    gap,
    manifold_of,
    pairwise,
    parameter_of,
    pull,
    same,
)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_autocast(name, device):
    training = Training(name, device)
    loss = training.loss()
    with torch.autocast(device, torch.bfloat16, cache_enabled=training.with_closure):
        training.run(15)
        training.layer.parametrizations.weight.original.data.add_(0.05)
        weight = training.layer.weight
    same(weight, training.layer.weight)
    assert training.loss() < loss and feasible(training.layer)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("name", [*CLOSURE_FREE, "torch_adamw"])
def test_a_loss_scale_changes_nothing(name, retraction, device):
    plain, scaled = (Training(name, device, retraction=retraction) for _ in range(2))
    scaler = torch.amp.GradScaler(device, init_scale=2.0**16)
    for _ in range(5):
        scaled.optimizer.zero_grad()
        scaler.scale(scaled.loss()).backward()
        scaler.step(scaled.optimizer)
        scaler.update()
    same(scaled.snapshot(), plain.run(5).snapshot())


@pairwise(name=[*RIEMANNIAN, "torch_sgd"], dtype=[torch.bfloat16, torch.float16], direct=[False, True])
def test_half_precision_weights(name, dtype, direct, device):
    training = Training(name, device, dtype, retraction="quasi_geodesic", direct=direct)
    loss, manifold = training.loss(), manifold_of(training.layer)
    weight = training.run(60).layer.weight
    assert weight.dtype is dtype and training.loss() < 0.5 * loss
    assert manifold.in_manifold(weight) and not manifold.in_manifold(1.1 * weight)
    close(manifold.feasibility(weight), 0.0, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("name", [*RIEMANNIAN, "wrapped"])
@both_modes
def test_a_bfloat16_weight_learns_at_a_fine_tuning_rate(name, direct):
    """Each step is far below the weight's rounding. The loss falls by over 90% of what it does in float32."""
    if name == "wrapped" and not direct:
        pytest.skip("riemannian leaves a chart to torch")
    for seed in range(3):
        falls = []
        for dtype in torch.float32, torch.bfloat16:
            torch.manual_seed(seed)
            layer, noise = ist.orthogonal(nn.Linear(16, 16, bias=False), direct=direct), torch.randn(16, 16)
            goal = layer.weight.detach() @ torch.matrix_exp(4e-3 * (noise - noise.T))
            make, with_closure = (RIEMANNIAN | WRAPPED)[name]
            optimizer = make(
                layer.to(dtype).parameters(), **{} if with_closure else {"lr": 2e-3 if name == "sgd" else 1e-4}
            )
            before = gap(layer.weight, goal) ** 2
            for _ in range(5 if with_closure else 1):
                if with_closure:
                    descend(optimizer, lambda layer=layer, goal=goal: (layer.weight.float() - goal).square().sum())
                else:
                    pull(layer, optimizer, goal, 120)
            falls.append(before - gap(layer.weight, goal) ** 2)
        assert falls[1] > 0.9 * falls[0] > 0.4 * before
        assert optimizer.state[parameter_of(layer)]["master"].dtype is torch.float32


@pytest.mark.parametrize("rapidity", [3, 5])
@pytest.mark.parametrize("name", [*CLOSURE_FREE, "wrapped"])
@both_modes
def test_rounding_is_never_repaired_into_a_large_move(rapidity, name, direct):
    layer = boosted(rapidity, direct)
    exact, loaded = layer.weight.detach(), boosted(0, not direct)
    loaded.load_state_dict(layer.bfloat16().state_dict())
    rounded = boosted(0, direct).bfloat16()
    rounded.load_state_dict(layer.state_dict())
    pull(layer, (RIEMANNIAN | WRAPPED)[name][0](layer.parameters(), lr=0.0), 0, 1)
    for weight in layer.weight, loaded.weight, rounded.weight, rounded.float().weight:
        assert gap(weight, exact) < 0.01 and manifold_of(layer).in_manifold(weight)


@pytest.mark.parametrize("name", ["adam", "bb_closure", "wrapped"])
def test_a_master_copy_follows_a_write_to_its_weight(name):
    training = Training(name, dtype=torch.bfloat16, direct=True).run(2)
    X = manifold_of(training.layer).sample()
    parameter_of(training.layer).data.copy_(X)
    training.loss = lambda rows: (training.layer.weight.float() - X.float()).square().sum() * 1e-12
    assert gap(training.run(1).layer.weight, X) < 0.05


@both_modes
@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "torch_lbfgs"])
@pytest.mark.parametrize("options", [{}, {"metric": "euclidean", "retraction": "quasi_geodesic"}])
def test_no_product_sees_tf32_where_x_can_grow(name, options, direct, device, tf32):
    training = Training(name, device, direct=direct, **options)
    training.loss = lambda rows=None: (training.layer.weight - 1).square().mean()
    with RoundedProducts() as products:
        training.run(2)
    assert products.exact and not products.rounded and torch.float64 not in products.dtypes
    assert feasible(training.layer)


@pytest.mark.parametrize("name", ["adam", "sgd", "wrapped"])
@pytest.mark.parametrize("count, n, k", [(1, 400, 330), (1, 64, 64), (3, 48, 16)])
@pytest.mark.parametrize("gradient", ["noise", "normal"])
def test_an_orthogonal_step_has_one_exact_product_under_tf32(name, count, n, k, gradient, tf32):
    """A gradient that is normal to the manifold leaves only rounding error to follow, and Adam follows it."""
    manifold = ist.IndefiniteStiefel(torch.ones(n), torch.ones(k))
    parameters = [nn.Parameter(manifold.sample()) for _ in range(count)]
    optimizer = (RIEMANNIAN | WRAPPED)[name][0](parameters, lr=0.01, manifold=manifold)
    for _ in range(4):
        for X in parameters:
            X.grad = torch.randn(n, k) if gradient == "noise" else X.detach().clone()
        with RoundedProducts() as products:
            optimizer.step()
        assert products.exact == [count * n * k * k] and len(products.rounded) > 2
        for X in parameters:
            close(X.double().T @ X.double(), torch.eye(k), 2e-6)


def test_an_operator_reads_the_older_tf32_flag(tf32):
    def multiply(Y):
        assert not torch.backends.cuda.matmul.allow_tf32 and torch.get_float32_matmul_precision() == "highest"
        return 2 * Y

    manifold = ist.IndefiniteStiefel(ist.Operator(multiply, 5), [1, 1])
    assert manifold.in_manifold(manifold.sample())


def test_the_users_own_products_keep_tf32(tf32):
    training, seen = Training("bb_closure"), []
    training.model.register_forward_hook(lambda *_: seen.append(tf32_is_allowed()))
    assert training.run(2) and len(seen) >= 4 and all(seen)


@both_modes
def test_derivatives_are_the_same_under_tf32(direct, request):
    manifold = manifold_of(Training("adam", direct=direct).layer)
    P = manifold.sample() + 0.05 * torch.randn(9, 3)

    f, leaf, func = lambda P: manifold(P).sin().sum(), P.clone().requires_grad_(), torch.func
    gradient, hessian = torch.autograd.functional.jacobian(f, P), torch.autograd.functional.hessian(f, P)
    request.getfixturevalue("tf32")
    torch.compiler.reset()
    compiled = torch.autograd.grad(torch.compile(f, fullgraph=True, backend="aot_eager")(leaf), leaf)[0]
    same([compiled, func.grad(f)(P), func.jacfwd(f)(P)], [gradient] * 3, 1e-4)
    same([func.hessian(f)(P), func.jacfwd(func.jacfwd(f))(P)], [hessian] * 2, 1e-4)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older releases have one flag for all devices")
def test_the_cuda_flag_changes_nothing_on_a_cpu():
    def operators():
        training = Training("adam").run(1)
        with Operators() as counted:
            training.run(1)
        return counted.names

    expected = operators()
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        assert operators() == expected
    finally:
        torch.set_float32_matmul_precision("highest")
