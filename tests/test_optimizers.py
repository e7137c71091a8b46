"""The optimizers as members of `torch.optim`."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import torch_istiefel as ist

from .support import (
    CLOSURE_FREE,
    OPTIMIZERS,
    PLAIN,
    RETRACTIONS,
    RIEMANNIAN,
    SEARCHING,
    Training,
    close,
    descend,
    feasible,
    randn,
    same,
    small_problem,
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
    ours = [nn.Parameter(torch.randn(shape, dtype=dtype, device=device)) for shape in ((3, 2), (), (4,))]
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


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("metric", ["canonical", "euclidean"])
def test_sgd_retracts_along_the_gradient_and_carries_momentum(metric, retraction, device):
    _, manifold, start, _ = small_problem(device, metric=metric, retraction=retraction)
    X, G = nn.Parameter(start.clone()), randn(9, 3, device=device)
    optimizer = ist.RiemannianSGD([X], 1e-3, momentum=0.9, manifold=manifold)
    X.grad, Z = G, manifold.gradient(start, G)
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


@pytest.mark.parametrize("plain", PLAIN)
@pytest.mark.parametrize("riemannian", RIEMANNIAN)
def test_optimizers_take_turns(plain, riemannian, device):
    training = Training(plain, device)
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
def test_nan_at_the_current_point(name, device):
    training = Training(name, device).run(3)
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
    for entry in *state.values(), *after.values():  # Momentum is still carried to the current tangent space.
        entry.pop("exp_avg_outside", None), entry.pop("momentum_buffer_outside", None)
    same(after, state)
    training.y = good
    loss = training.loss()
    assert training.run(10).loss() < loss


@pytest.mark.parametrize("name", SEARCHING)
@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError, "nan", "uphill"])
def test_a_failed_search_leaves_the_last_accepted_point(name, fault):
    training, twin = Training(name).run(3), Training(name).run(3)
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
    X.data.normal_()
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
def test_deepcopy_of_model_and_optimizer(name, device):
    training = Training(name, device).run(3)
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
