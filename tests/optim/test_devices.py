"""What a machine with no GPU can prove about the GPU path."""

import copy
import threading

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_istiefel as ist

from ..counters import Syncs
from ..support import (
    CLOSURE_FREE,
    OPTIMIZERS,
    RIEMANNIAN,
    SEARCHING,
    A,
    J,
    Training,
    both_modes,
    descend,
    pairwise,
    rotated,
    small_problem,
)


def make(name, parameters, **options):
    """`riemannian` wraps SGD here, since torch's Adam reads its own step counts."""
    if name == "wrapped":
        return ist.riemannian(torch.optim.SGD(parameters, 0.02, momentum=0.9), **options)
    return OPTIMIZERS[name][0](parameters, **options)


def test_the_counter_sees_hidden_syncs(monkeypatch):
    eye = torch.eye(2)
    with Syncs(monkeypatch) as syncs:
        torch.linalg.solve_ex(eye, eye)
        assert not syncs.seen
        torch.linalg.solve(eye, eye).tolist()
        bool(eye.sum())
        with torch.inference_mode():  # As in a step.
            torch.linalg.inv(eye).sum().item()
            for count in 16, 17:
                torch.linalg.inv_ex(torch.eye(17).expand(count, 17, 17))
    assert syncs.seen == [
        "_linalg_check_errors",
        "tolist",
        "_local_scalar_dense",
        "linalg_inv",
        "item",
        "linalg_inv_ex",
    ]


@pytest.mark.parametrize("name", [*CLOSURE_FREE, "wrapped"])
@pytest.mark.parametrize(
    "count, A, J, options",
    [
        (17, ist.signature(48, 16), ist.signature(24, 8), {}),
        (17, 2 * ist.signature(24, 8), ist.signature(24, 8), {}),
        (17, ist.signature(48, 16), ist.signature(24, 8), {"metric": "inverse_canonical"}),
        (2, ist.signature(100, 40), ist.signature(100, 40), {}),
        (17, torch.ones(40), torch.ones(32), {}),
    ],
)
@both_modes
def test_no_step_waits_for_a_batched_lu(name, count, A, J, options, direct, device, monkeypatch):
    """Not even with a `max_length` of several turns."""
    layers = [torch.nn.Linear(len(J), len(A), device=device) for _ in range(count)]
    model = torch.nn.ModuleList(ist.indefinite_stiefel(one, "weight", A, J, direct=direct, **options) for one in layers)
    optimizer = make(name, model.parameters(), max_length=10.0)
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    with Syncs(monkeypatch) as syncs:
        optimizer.step()
        optimizer.step()
    assert syncs.seen == []


@pytest.mark.parametrize("name", [*CLOSURE_FREE, "wrapped"])
@both_modes
def test_one_sync_in_a_hundred_steps_without_a_closure(name, direct, device, monkeypatch):
    training = Training(name, device, direct=direct)
    training.optimizer = make(name, training.model.parameters())
    with Syncs(monkeypatch) as syncs:
        training.run(99)
        with torch.no_grad():
            training.loss()
        assert syncs.seen == []
        training.run(1)
    assert syncs.seen == (["tolist"] if direct or name != "wrapped" else [])


@pytest.mark.parametrize("minibatches", [False, True])
@pytest.mark.parametrize("name", SEARCHING)
def test_one_sync_per_trial(name, minibatches, device, monkeypatch):
    training, calls = Training(name, device), []
    training.model.register_forward_hook(lambda *_: calls.append(None))
    with Syncs(monkeypatch) as syncs:
        training.run(20, minibatches)
    assert syncs.seen == ["tolist"] * (len(calls) - 20)  # A step's first call is no trial.


def test_minimize_adds_one_sync_per_iteration(device, monkeypatch):
    cost, manifold, X, _ = small_problem(device)
    with Syncs(monkeypatch) as syncs:
        result = ist.minimize(cost, manifold, X, max_iter=20)
    assert len(syncs.seen) <= result.evaluations + result.iterations + 5


class OnlyOn(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device, self.count = device, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        if function.namespace == "aten":
            self.count += 1
            tensors = [leaf for leaf in tree_leaves(output) if isinstance(leaf, torch.Tensor)]
            assert all(tensor.device.type == self.device for tensor in tensors), function
        return output


@pairwise(
    name=CLOSURE_FREE,
    options=[{}, {"metric": "euclidean", "retraction": "quasi_geodesic"}],
    matrices=[(A, J), (rotated(A.double()), rotated(J.double())), (A.abs(), J.abs())],
    direct=[False, True],
)
def test_nothing_is_made_on_the_cpu(matrices, options, name, direct):
    """Meta tensors have no values, so NumPy or any read by the host would raise."""
    layer = ist.indefinite_stiefel(torch.nn.Linear(3, 9), "weight", *matrices, direct=direct, **options).to("meta")
    optimizer, x = OPTIMIZERS[name][0](layer.parameters()), torch.empty(4, 3, device="meta")
    with OnlyOn("meta") as mode:
        for _ in range(2):
            layer(x).sum().backward()
            optimizer.step()
    assert mode.count > 100


def test_fake_tensors_leave_no_trace():
    cost, manifold, X, _ = small_problem()
    with FakeTensorMode(allow_non_fake_inputs=True):
        fake = torch.empty(9, 3)
        assert manifold.retract(fake, manifold.gradient(fake, fake)).shape == (9, 3)
    X = torch.nn.Parameter(X.float())
    descend(ist.RiemannianBBGD([X], manifold=manifold), lambda: cost(X.double()))
    assert manifold.in_manifold(X)


@both_modes
def test_a_float32_model_asks_no_float64_of_its_device(direct):
    """MPS has none. The meta device stands in for it."""

    class NoDouble(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            assert not (isinstance(output, torch.Tensor) and output.is_meta and output.dtype is torch.float64)
            return output

    layer = ist.indefinite_stiefel(torch.nn.Linear(3, 9), "weight", rotated(A.double()).numpy(), J, direct=direct)
    with NoDouble():
        optimizer = ist.RiemannianAdam(layer.to("meta").parameters())
        layer(torch.empty(4, 3, device="meta")).sum().backward()
        optimizer.step()
    assert optimizer.state


@pytest.mark.parametrize("name", ["bb", *SEARCHING])
def test_one_step_size_over_two_devices_is_refused(name):
    parameters = [torch.nn.Parameter(torch.ones(2, device=device)) for device in ("cpu", "meta")]

    def closure():
        for parameter in parameters:
            parameter.grad = torch.ones_like(parameter)
        return torch.ones(())

    closure()
    with pytest.raises(ValueError, match="one device"):
        make(name, parameters).step(closure if name in SEARCHING else None)
    assert parameters[0].tolist() == [1, 1]


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_the_state_holds_ordinary_tensors(name):
    training = Training(name, direct=True).run(2)
    training.model.double()
    training.x, training.y = training.x.double(), training.y.double()
    tensors = [T for T in tree_leaves(training.run(2).optimizer.state_dict()) if isinstance(T, torch.Tensor)]
    assert tensors and all(T.dtype is torch.float64 and not T.is_inference() for T in tensors)


def test_a_copy_of_an_optimizer_keeps_its_process_group():
    group = threading.Lock()  # Like a process group, it cannot be copied.
    optimizer = ist.RiemannianBBGD([torch.nn.Parameter(torch.ones(1))], process_group=group)
    assert copy.deepcopy(optimizer).process_group is group


def test_the_generator_is_restored_before_every_call_of_a_closure(monkeypatch):
    """Restoring it reseeds cuDNN's RNN dropout, so the first call must not be an exception."""
    training, events, restore = Training("bb_closure"), [], torch.set_rng_state
    monkeypatch.setattr(torch, "set_rng_state", lambda state: events.append("restore") or restore(state))
    training.model.register_forward_hook(lambda *_: events.append("call"))
    training.run(1)
    assert events == ["restore", "call"] * 2
