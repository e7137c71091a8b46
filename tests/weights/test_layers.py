"""The parametrization, in the layers and tools of a training script."""

import copy
import io
import math
import pickle

import geotorch
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import torch_istiefel as ist

from ..devices import skip_if_emulated
from ..support import (
    OPTIMIZERS,
    RIEMANNIAN,
    A,
    J,
    Training,
    both_modes,
    close,
    descend,
    feasible,
    manifold_of,
    randn,
    same,
)


def constrained(**options):
    return ist.indefinite_stiefel(nn.Linear(3, 9), "weight", A, J, **options)


def images():
    return torch.randn(2, 1, 5, 5)


# name: the module, the tensor, its input, and how the weight reads as X
LAYERS = {
    "tall": (lambda: nn.Linear(3, 9), "weight", lambda: torch.randn(4, 3), lambda W: W),
    "wide": (lambda: nn.Linear(9, 3), "weight", lambda: torch.randn(4, 9), lambda W: W.T),
    "wide conv": (lambda: nn.Conv2d(1, 3, 3), "weight", images, lambda W: W.flatten(1).T),
    "tall conv": (lambda: nn.Conv2d(1, 9, (1, 3)), "weight", images, lambda W: W.flatten(1)),
    "embedding": (lambda: nn.Embedding(9, 3), "weight", lambda: torch.arange(5), lambda W: W),
    "gru": (lambda: nn.GRU(2, 3), "weight_hh_l0", lambda: torch.randn(5, 2), lambda W: W),
    "lstm": (lambda: nn.LSTM(2, 9, proj_size=3), "weight_hr_l0", lambda: torch.randn(5, 2), lambda W: W.T),
    "batched": (lambda: nn.Conv1d(9, 4, 3), "weight", lambda: torch.randn(2, 9, 5), lambda W: W),
}


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("optimizer", ["torch_adamw", "adam", "bb_closure"])
@pytest.mark.parametrize("kind", LAYERS)
@both_modes
def test_layers_train_and_stay_feasible(kind, optimizer, direct, device):
    skip_if_emulated(kind in ("gru", "lstm"), "torch's fused recurrent cells have no CPU kernel")
    make, name, make_input, as_matrix = LAYERS[kind]
    layer, x = ist.indefinite_stiefel(make(), name, A, J, direct=direct).to(device), make_input().to(device)
    optimizer, start = OPTIMIZERS[optimizer][0](layer.parameters()), getattr(layer, name).detach()

    def loss():
        layer.zero_grad()
        output = layer(x)
        return ((output[0] if isinstance(output, tuple) else output) - 0.5).square().mean()

    losses = [descend(optimizer, loss) for _ in range(10)]
    X = as_matrix(getattr(layer, name))
    assert losses[-1] < losses[0] and not torch.equal(getattr(layer, name), start)
    assert manifold_of(layer, name).in_manifold(getattr(layer, name))
    close(X.mT @ (A.to(X)[:, None] * X), torch.diag(J).expand(*X.shape[:-2], 3, 3), 1e-5)


@pytest.mark.parametrize("transpose", [None, True])
def test_a_square_weight(transpose):
    layer = ist.indefinite_stiefel(nn.Linear(3, 3), "weight", [2, 3, -4], J, transpose=transpose)
    X = layer.weight.T if transpose else layer.weight
    close(X.T @ torch.diag(torch.tensor([2.0, 3, -4])) @ X, torch.diag(J), 1e-6)


def test_a_shape_that_does_not_fit():
    layer = nn.Linear(4, 9)
    weight = layer.weight.clone()
    with pytest.raises(ValueError, match=r"\(9, 4\).*9, 3\).*3, 9\)"):
        ist.indefinite_stiefel(layer, "weight", A, J)
    assert not parametrize.is_parametrized(layer) and torch.equal(layer.weight, weight)


def test_a_sparse_embedding_is_refused():
    with pytest.raises(ValueError, match="sparse=False"):
        ist.indefinite_stiefel(nn.Embedding(9, 3, sparse=True), "weight", A, J)


def test_initialisation():
    manifold = ist.IndefiniteStiefel(A, J)
    X = manifold.sample()

    def registered(value, init):
        return ist.indefinite_stiefel(nn.ParameterDict({"w": value.clone()}), "w", A, J, init=init).w

    same(registered(X, "auto"), X)
    close(registered(1.001 * X, "auto"), X, 1e-6)
    close(registered(3 * X, "keep"), X, 1e-6)
    for value, init in (3 * X, "auto"), (0 * X, "auto"), (X, "sample"):
        assert manifold.in_manifold(weight := registered(value, init)) and (weight - X).norm() > 0.1
    with pytest.raises(ist.InManifoldError):
        registered(torch.eye(9, 3), "keep")


def test_default_lorentz_layers_keep_the_upper_sheet():
    X = ist.IndefiniteStiefel(J, J).sample(50)
    assert (X[:, 2, 2] >= 1).all() and (torch.det(X) > 0).all()


def test_assignment():
    layer = constrained()
    X = manifold_of(layer).sample()
    layer.weight = X
    same(layer.weight, X)
    P, base = layer.parametrizations.weight.original, manifold_of(layer).base
    assert len({X.data_ptr(), P.data_ptr(), base.data_ptr()}) == 3
    layer.weight = X.double() + 1e-4 * randn(9, 3)
    assert feasible(layer) and (layer.weight - X).abs().max() < 1e-3
    before = copy.deepcopy(layer.state_dict())
    for wrong, error in (2 * X, ist.InManifoldError), (X * torch.nan, ist.InManifoldError), (X[:5], ValueError):
        with pytest.raises(error):
            layer.weight = wrong
    nn.init.zeros_(layer.weight)
    same(layer.state_dict(), before)


@pytest.mark.parametrize("A, J", [(A, J), (J, J), (A.abs(), J.abs())], ids=["tall", "square", "definite"])
def test_the_chart(A, J, device):
    """It is (a power of) the Cayley transform of the n×n generator, whatever the metric and retraction."""
    layer = nn.Linear(len(J), len(A), dtype=torch.float64, device=device)
    ist.indefinite_stiefel(layer, "weight", A, J, metric="euclidean", retraction="quasi_geodesic")
    chart, X = manifold_of(layer), layer.weight.detach()
    D, A, J, eye = torch.randn_like(X), A.diag().to(X), J.diag().to(X), torch.eye(len(A)).to(X)
    Z = D - X @ J @ (X.T @ A @ D + D.T @ A @ X) / 2
    S = (eye - X @ J @ X.T @ A / 2) @ Z @ J @ X.T
    power = 1 if (A >= 0).all() else 8
    half = (S - S.T) @ A / (2 * power)
    close(chart(X + D), torch.linalg.matrix_power(torch.linalg.solve(eye - half, eye + half), power) @ X, 1e-12)
    assert torch.autograd.gradcheck(chart, (X + 0.3 * D).requires_grad_())
    G = torch.randn_like(X)
    (layer.weight * G).sum().backward()
    close((layer.parametrizations.weight.original.grad * Z).sum(), (G * Z).sum(), 1e-13)


@pytest.mark.parametrize("lr", [0.05, 0.2])
def test_a_plain_optimizer_reaches_a_strong_boost(lr, device):
    layer = ist.indefinite_stiefel(nn.Linear(2, 2), "weight", [1, -1], [1, -1]).to(device)
    layer.weight = torch.eye(2)
    target = torch.tensor([[math.cosh(4), math.sinh(4)], [math.sinh(4), math.cosh(4)]], device=device)
    optimizer = torch.optim.Adam(layer.parameters(), lr)
    for _ in range(500):
        descend(optimizer, lambda: optimizer.zero_grad() or (layer.weight - target).square().sum())
        assert layer.weight[0, 0] >= 1 and manifold_of(layer).in_manifold(layer.weight)
    close(layer.weight, target, 1e-3)


def test_update_base_does_not_drift():
    training = Training("torch_adamw")
    for _ in range(1000):
        weight = training.run(1, minibatches=True).layer.weight.detach()
        geotorch.update_base(training.layer, "weight")
        close(training.layer.weight, weight, 1e-5)
        assert feasible(training.layer)


@pytest.mark.parametrize("name", RIEMANNIAN)
@both_modes
def test_moves_after_registration(name, direct, device):
    training = Training(name, direct=direct).run(2)
    for dtype in torch.float64, torch.float32, torch.float64:
        training.model.to(device, dtype)
        training.x, training.y = training.x.to(device, dtype), training.y.to(device, dtype)
        assert training.layer.weight.dtype is manifold_of(training.layer).sample().dtype is dtype
        assert feasible(training.layer) and feasible(training.run(2).layer)


def test_float_does_not_round_a():
    values = A.double() * (1 + torch.rand(9).double())
    W = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", values, J).float().double().weight
    close(W.T * values @ W, J.diag(), 1e-14)


def test_one_manifold_one_weight():
    layer, other = constrained(), nn.Linear(3, 9)
    manifold, weight = manifold_of(layer), layer.weight.detach()
    with pytest.raises(ValueError, match="already constrains"):
        parametrize.register_parametrization(other, "weight", manifold)
    with pytest.raises(ValueError, match="two manifolds"):
        ist.indefinite_stiefel(layer, "weight", A, J)
    with pytest.raises(ValueError, match="two manifolds"):
        ist.RiemannianSGD([layer.parametrizations.weight.original], manifold=ist.IndefiniteStiefel(A, J))
    for twin in copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold)):
        same(twin(weight + 0.1), manifold(weight + 0.1))
        assert feasible(parametrize.register_parametrization(nn.Linear(3, 9), "weight", twin))
    other.weight = layer.parametrizations.weight.original
    with pytest.raises(ValueError, match="two manifolds"):
        ist.indefinite_stiefel(other, "weight", A, J)
    same(layer.weight, weight)


def test_beside_geotorch(device):
    training = Training("adam")
    geotorch.orthogonal(training.model[2], "weight")
    training.model.to(device)
    training.x, training.y = training.x.to(device), training.y.to(device)
    for name in "adam", "bb_closure", "torch_adamw":
        training.use(name)
        loss = training.loss()
        assert training.run(10).loss() < loss and feasible(training.layer)
    close(training.model[2].weight @ training.model[2].weight.T, torch.eye(2), 1e-5)


@both_modes
def test_export(direct):
    training = Training("torch_adamw", direct=direct).run(5)
    output, kept = training.model(training.x), training.layer.parametrizations
    parametrize.remove_parametrizations(training.layer, "weight")
    file = io.BytesIO()
    torch.save(training.model, file)
    assert b"istiefel" not in file.getvalue() and not kept
    same(training.model(training.x), output)
    training.use("sgd")
    assert not feasible(training.run(5).layer)  # It is a free weight again.


def test_torch_func(device):
    training = Training("torch_adamw", device, torch.float64).run(3)
    model, parameters = training.model, dict(training.model.named_parameters())

    def loss(parameters, x, y):
        return (torch.func.functional_call(model, parameters, x) - y).square().mean()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, training.x, training.y)
    training.closure()
    same({name: g.mean(0) for name, g in each.items()}, {name: p.grad for name, p in parameters.items()}, 1e-13)
    models = [Training("adam", device, torch.float64, seed).run(1).model for seed in range(3)]
    outputs = torch.func.vmap(lambda *state: torch.func.functional_call(model, state, training.x))
    same(outputs(*torch.func.stack_module_state(models)), torch.stack([each(training.x) for each in models]), 1e-13)
    assert feasible(copy.deepcopy(model)[0])


@pytest.mark.parametrize(
    "name, backend", [("adam", "inductor"), ("bb_closure", "aot_eager"), ("torch_sgd", "aot_eager")]
)
def test_compile(name, backend, device):
    skip_if_emulated(backend == "inductor", "it has no Triton")
    torch.compiler.reset()
    eager, compiled = (Training(name, device, torch.float64) for _ in range(2))
    compiled.model.compile(fullgraph=True, backend=backend)
    same(compiled.run(4).snapshot(), eager.run(4).snapshot(), 1e-9)


def test_compile_a_definite_layer_in_float32(device):
    torch.compiler.reset()
    layer = (
        ist.indefinite_stiefel(nn.Linear(3, 20), "weight", torch.ones(20), torch.ones(3)).double().to(device).float()
    )
    x = torch.randn(4, 3, device=device)
    with torch.autocast(device, torch.bfloat16):
        same(torch.compile(layer, fullgraph=True, backend="aot_eager")(x), layer(x))
