"""The optimizers as members of `torch.optim`."""

import copy
import itertools
import math

import pytest
import torch
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.nn.utils import parametrize

import torch_istiefel as ist

from ..support import (
    CLOSURE_FREE,
    OPTIMIZERS,
    PLAIN,
    RETRACTIONS,
    RIEMANNIAN,
    SEARCHING,
    A,
    J,
    Training,
    both_modes,
    close,
    descend,
    feasible,
    randn,
    same,
    small_problem,
    spd,
)


@pytest.mark.parametrize(
    "name, options",
    [
        ("Adam", {}),
        ("Adam", {"betas": (0.5, 0.9), "eps": 1e-3, "weight_decay": 0.1, "amsgrad": True, "maximize": True}),
        ("AdamW", {"weight_decay": 0.1}),
        ("SGD", {}),
        ("SGD", {"momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1}),
        ("SGD", {"momentum": 0.9, "nesterov": True, "maximize": True}),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_free_parameters_match_torch(name, options, dtype, device):
    shapes = (3, 2), (), (4,), (260, 260), (2**16,)
    ours = [nn.Parameter(torch.randn(shape, dtype=dtype, device=device)) for shape in shapes]
    theirs = copy.deepcopy(ours)
    extra = {"decoupled_weight_decay": True} if name == "AdamW" else {}
    optimizers = [
        getattr(ist, "Riemannian" + name.removesuffix("W"))(ours, 0.05, **options, **extra),
        getattr(torch.optim, name)(theirs, 0.05, **options),
    ]
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20) for optimizer in optimizers]
    for step in range(20):
        for index, (a, b) in enumerate(zip(ours, theirs, strict=True)):
            a.grad = None if index == 2 and step % 3 == 0 else torch.randn_like(a)
            b.grad = copy.deepcopy(a.grad)
        for stepper in optimizers + schedulers:
            stepper.step()
    same(ours, theirs, 1e-13)


@pytest.mark.parametrize(
    "metric, retraction, A, J",
    [
        ("canonical", "quasi_geodesic", spd(9), J.abs()),
        (ist.CanonicalMetric(rho=1.0), "cayley", spd(9), J.abs()),
        ("inverse_canonical", "cayley", A.double(), J),
        *[("euclidean", retraction, A.double(), J) for retraction in RETRACTIONS],
    ],
)
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_sgd_follows_a_named_metric_and_retraction(metric, A, J, retraction, is_wrapped, device):
    manifold = ist.IndefiniteStiefel(A, J, metric=metric, retraction=retraction).to(device)
    start = manifold.sample()
    X, G = nn.Parameter(start.clone()), randn(9, 3, device=device)
    optimizer = ist.RiemannianSGD([X], 1e-3, momentum=0.9, manifold=manifold)
    if is_wrapped:
        optimizer = ist.riemannian(torch.optim.SGD([X], 1e-3, momentum=0.9), manifold)
    X.grad, Z = G.clone(), manifold.gradient(start, G)
    optimizer.step()
    middle = X.detach().clone()
    close(middle, manifold.retract(start, -1e-3 * Z), 1e-14)
    X.grad = 0 * G
    optimizer.step()
    # Transports agree to first order in the step.
    close((X - middle) / 1e-3, -0.9 * manifold.transport(start, middle, Z), 2e-2)
    assert manifold.feasibility(X) < 1e-14


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_bare_parameters_converge(name, device):
    cost, manifold, start, minimum = small_problem(device)
    X = nn.Parameter(start)
    make, with_closure = OPTIMIZERS[name]
    optimizer = make([X], manifold=manifold)
    for _ in range(150 if with_closure else 600):
        optimizer.zero_grad()
        if with_closure:
            descend(optimizer, lambda: cost(X))
        else:
            cost(X).backward()
            optimizer.step()
    close(cost(X), minimum, 1e-3 if name == "adam" else 1e-9)
    assert manifold.in_manifold(X)


def test_lbfgs_on_free_parameters():
    for search in None, "strong_wolfe":
        x = nn.Parameter(torch.tensor([-1.2, 1.0], dtype=torch.float64))
        optimizer = ist.RiemannianLBFGS([x], max_iter=200, tolerance_change=0, line_search_fn=search)
        descend(optimizer, lambda x=x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        close(x, [1, 1], 1e-6)
    with pytest.raises(TypeError, match="closure"):
        optimizer.step()


def test_lbfgs_honours_max_eval():
    cost, manifold, start, _ = small_problem()
    X, calls = nn.Parameter(start), []
    descend(ist.RiemannianLBFGS([X], max_eval=4, manifold=manifold), lambda: calls.append(None) or cost(X))
    assert len(calls) == 4


@pytest.mark.filterwarnings("error:The parameter of")
@pytest.mark.parametrize("plain, riemannian", list(zip(itertools.cycle(PLAIN), RIEMANNIAN, strict=False)))
@both_modes
def test_optimizers_take_turns(plain, riemannian, direct, device):
    training = Training(plain, device, direct=direct)
    for name in plain, riemannian, plain:
        training.y = training.y + 0.5  # Something new to learn.
        before = training.loss()
        training.use(name)
        assert training.run(30).loss() < before / 2 and feasible(training.layer)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_writes_through_data_are_seen(name):
    training = Training(name, dtype=torch.float64).run(2)
    training.layer.parametrizations.weight.original.data.add_(0.3 * randn(9, 3))
    weight, loss = training.layer.weight.detach(), training.loss()
    training.optimizer = OPTIMIZERS[name][0](training.model.parameters(), lr=1e-6)
    training.run(1)
    close(training.layer.weight, weight, 1e-4)
    assert training.loss() < loss and feasible(training.layer)


@pytest.mark.parametrize("name", RIEMANNIAN)
@both_modes
def test_nan_at_the_current_point(name, direct, device):
    training = Training(name, device, direct=direct).run(3)
    before, state = training.snapshot(), copy.deepcopy(training.optimizer.state_dict()["state"])
    good = training.y.clone()
    training.y[0, 0] = torch.nan
    if name in SEARCHING:
        with pytest.raises(ValueError, match="NaN"):
            training.run(1)
    else:
        training.run(1)
        for entry in state.values():
            entry["step"] += 1
    same(training.snapshot(), before)
    after = copy.deepcopy(training.optimizer.state_dict()["state"])
    same(after, state)
    training.y = good
    loss = training.loss()
    assert training.run(10).loss() < loss


@pytest.mark.parametrize("name", SEARCHING)
@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError, "nan", "uphill"])
@both_modes
def test_a_failed_search_leaves_the_last_accepted_point(name, fault, direct):
    training, twin = (Training(name, direct=direct).run(3) for _ in range(2))
    before, calls = training.snapshot(), []

    def closure():
        calls.append(None)
        loss = training.closure()
        if len(calls) > 1 and isinstance(fault, type):
            raise fault
        return loss if len(calls) == 1 else loss + (torch.nan if fault == "nan" else 1)

    if isinstance(fault, type):
        with pytest.raises(fault):
            training.optimizer.step(closure)
    else:
        training.optimizer.step(closure)
    same(training.snapshot(), before)
    assert len(calls) < 60 and training.run(5).loss() < twin.loss()
    if isinstance(fault, type):
        same(training.snapshot(), twin.run(5).snapshot())


def test_a_parameter_overwritten_with_nonsense_is_reported():
    cost, manifold, start, _ = small_problem()
    X = nn.Parameter(start)
    optimizer = ist.RiemannianBBGD([X], manifold=manifold)
    descend(optimizer, lambda: cost(X))
    X.data.copy_(torch.eye(9, 3))  # No point has this span.
    with pytest.raises(ist.InManifoldError):
        descend(optimizer, lambda: cost(X))


@pytest.mark.parametrize("name", SEARCHING)
def test_closures_that_cache_or_do_not_zero(name):
    expected = Training(name).run(5).snapshot()
    training = Training(name)

    def cached():
        with parametrize.cached():
            return training.loss()

    for _ in range(5):
        descend(training.optimizer, cached)
    same(training.snapshot(), expected)
    with pytest.raises(TypeError, match="return the loss"):
        training.optimizer.step(lambda: training.loss().backward())


def test_dropout_is_the_same_in_every_trial():
    training, masks = Training("bb_closure"), []

    def loss():
        masks.append(torch.rand(32) < 0.5)
        return training.loss(masks[-1])

    descend(training.optimizer, loss)
    descend(training.optimizer, loss)
    assert torch.equal(masks[0], masks[1]) and not torch.equal(masks[0], masks[-1])


@pytest.mark.parametrize("name", CLOSURE_FREE)
def test_gradients_accumulate(name):
    whole, parts = Training(name, dtype=torch.float64).run(1), Training(name, dtype=torch.float64)
    (parts.loss(slice(16)) / 2).backward()
    if name == "bb":
        (parts.loss(slice(16, None)) / 2).backward()
        parts.optimizer.step()
    else:
        descend(parts.optimizer, lambda: parts.loss(slice(16, None)) / 2)
    same(parts.snapshot(), whole.snapshot(), 1e-13)
    same([p.grad for p in parts.model.parameters()], [p.grad for p in whole.model.parameters()], 1e-13)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_frozen_unused_and_late_parameters(name):
    training = Training(name)
    P, unused = training.layer.parametrizations.weight.original, nn.Parameter(torch.ones(2))
    training.optimizer = optimizer = OPTIMIZERS[name][0]([*training.layer.parameters(), unused])
    P.requires_grad_(False)
    weight, head = training.layer.weight.clone(), training.model[2].weight.clone()
    training.run(3)
    same([training.layer.weight, training.model[2].weight], [weight, head])
    P.requires_grad_(True)
    training.model.zero_grad()
    optimizer.add_param_group({"params": training.model[2].parameters()})
    loss = training.loss()
    assert training.run(3).loss() < loss and not torch.equal(training.layer.weight, weight)
    assert optimizer.state[training.layer.bias]["step"] == 2 * optimizer.state[P]["step"]
    assert unused not in optimizer.state and feasible(training.layer)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_a_scheduler_can_warm_up_from_zero(name):
    training = Training(name)
    scheduler = torch.optim.lr_scheduler.LambdaLR(training.optimizer, lambda epoch: float(epoch > 0))
    loss = training.loss()
    close(training.run(2).loss(), loss, 1e-6)
    scheduler.step()
    assert training.run(5).loss() < loss


@pytest.mark.parametrize("name", RIEMANNIAN)
@both_modes
def test_deepcopy_of_model_and_optimizer(name, direct, device):
    training = Training(name, device, direct=direct).run(3)
    twin, before = copy.deepcopy(training), training.snapshot()
    twin.run(3)
    same(training.snapshot(), before)
    same(training.run(3).snapshot(), twin.snapshot())


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_channels_last(name, device):
    ends = []
    for layout in torch.contiguous_format, torch.channels_last:
        torch.manual_seed(0)
        conv = nn.Conv2d(2, 3, 2).double()
        ist.indefinite_stiefel(conv, "weight", ist.signature(6, 2), ist.signature(2, 1)).to(
            device, memory_format=layout
        )
        x = randn(4, 2, 5, 5, device=device).to(memory_format=layout)
        make, _ = OPTIMIZERS[name]
        if name == "torch_lbfgs" and layout is torch.channels_last:
            pytest.skip("torch.optim.LBFGS itself needs contiguous gradients")
        optimizer = make(conv.parameters())
        for _ in range(3):
            descend(optimizer, lambda conv=conv, x=x: conv.zero_grad() or (conv(x) - 1).square().mean())
        ends.append(conv.weight)
    close(*ends, 1e-10)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_a_transposed_view_as_a_parameter(name):
    cost, manifold, start, _ = small_problem()
    ends = []
    for X in nn.Parameter(start.clone()), nn.Parameter(start.T.contiguous().T):
        optimizer = OPTIMIZERS[name][0]([X], manifold=manifold)
        for _ in range(3):
            descend(optimizer, lambda X=X: cost(X))
        ends.append(X)
    close(*ends, 1e-12)


def test_sgd_is_not_stretched_by_a_boost(device):
    """The step along the hyperboloid's sheet is the orthogonal projection of −lr·G, however far out X is."""
    manifold = ist.IndefiniteStiefel(ist.signature(2, 1).double(), [-1])
    for rapidity in 0.0, 4.0:
        start = torch.tensor([[math.sinh(rapidity)], [0], [math.cosh(rapidity)]], dtype=torch.float64, device=device)
        X, G, normal = (
            nn.Parameter(start.clone()),
            randn(3, 1, device=device),
            ist.signature(2, 1).to(start)[:, None] * start,
        )
        X.grad = G
        ist.RiemannianSGD([X], 1e-7, manifold=manifold).step()
        close((start - X) / 1e-7, G - normal * (normal * G).sum() / normal.square().sum(), 1e-3)


def test_adam_follows_its_formula(device):
    """For A = I the nearest point is the polar factor, here from an SVD. Ours is that up to the step's square."""
    manifold = ist.IndefiniteStiefel(torch.ones(7).double(), torch.ones(3)).to(device)
    for lr in 1e-5, 0.02:
        P, m, v = nn.Parameter(manifold.sample()), 0, 0
        optimizer = ist.RiemannianAdam([P], lr, manifold=manifold)
        for step in range(1, 6):
            X, P.grad = P.detach().clone(), (G := randn(7, 3, device=device))
            optimizer.step()
            g = G - X @ (X.T @ G + G.T @ X) / 2
            m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g.square().mean()
            D = -lr / (1 - 0.9**step) * m / ((v / (1 - 0.999**step)).sqrt() + 1e-8)
            U, _, Vh = torch.linalg.svd(X + D, full_matrices=False)
            close(P, U @ Vh, 1e-14 + 0.1 * lr**2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", range(8))
def test_full_batch_lbfgs_on_a_network(start):
    """The classes are separable, so nothing bounds the weight.

    The canonical metric's own gradient stalls near 0.02, with a weight of norm 400.
    """
    x, y = load_breast_cancer(return_X_y=True)
    x, y = torch.tensor((x - x.mean(0)) / x.std(0)).float(), torch.tensor(y)
    torch.manual_seed(start)
    A, J = ist.signature(72, 24), ist.signature(23, 7)
    layer = ist.indefinite_stiefel(nn.Linear(30, 96), "weight", A, J, direct=True)
    model = nn.Sequential(layer, nn.ReLU(), nn.Linear(96, 2))
    optimizer = ist.RiemannianLBFGS(model.parameters())
    for _ in range(10):
        descend(optimizer, lambda: nn.functional.cross_entropy(model(x), y))
    assert nn.functional.cross_entropy(model(x), y) < 1e-6
    W = layer.weight.detach().double()
    close(W.T @ (A[:, None] * W), torch.diag(J), 100 * torch.finfo().eps * W.square().sum(0).max())


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_a_lazy_layer(name):
    training = Training(name)
    training.model[2] = nn.LazyLinear(2)
    training.use(name)
    first = training.run(1).loss()
    assert training.run(10).loss() < first


@pytest.mark.parametrize("name", RIEMANNIAN)
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_tensor_as_learning_rate(name, shape):
    plain, other = (Training(name, dtype=torch.float64) for _ in range(2))
    lr = torch.full(shape, plain.optimizer.defaults["lr"], dtype=torch.float64)
    other.optimizer = OPTIMIZERS[name][0](other.model.parameters(), lr=lr)
    same(other.run(4).snapshot(), plain.run(4).snapshot(), 1e-12)
