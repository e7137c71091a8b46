"""Many parameters take one step: what it costs, and that each still gets its own."""

import copy

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend

import torch_istiefel as ist

from ..counters import PeakMemory
from ..devices import skip_if_emulated
from ..support import (
    OPTIMIZERS,
    RIEMANNIAN,
    A,
    J,
    Operators,
    Training,
    both_modes,
    descend,
    rotated,
    same,
)


def layers(count, direct=True):
    """Each has its own A, J and manifold objects."""
    return nn.ModuleList(
        ist.indefinite_stiefel(nn.Linear(3, 9), "weight", A.clone(), J.tolist(), direct=direct) for _ in range(count)
    )


def take_step(optimizer, with_closure=False):
    """With the gradient of a quadratic loss, set by hand. Returns the operators of the optimizer alone."""
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]

    def closure():
        count = len(operators.names)
        for parameter in parameters:
            parameter.grad = parameter.detach() - 0.5
        loss = sum(parameter.grad.square().sum() for parameter in parameters) / 2
        del operators.names[count:]
        return loss

    with Operators() as operators:
        optimizer.step(closure) if with_closure else (closure(), optimizer.step())
    return len(operators.names)


@both_modes
@pytest.mark.parametrize("name", RIEMANNIAN)
def test_forty_layers_take_the_operators_of_four(name, direct):
    make, with_closure = OPTIMIZERS[name]
    counts = []
    for count in 4, 40:
        model, odd = layers(count, direct), [nn.Parameter(torch.ones(size + 1, 2)) for size in range(count)]
        optimizer = make([*[{"params": layer.parameters()} for layer in model], {"params": odd}])
        counts.append(min(take_step(optimizer, with_closure) for _ in range(4)))
    assert 20 < counts[1] <= 1.2 * counts[0]


def test_a_direct_layer_adds_no_operator_to_a_pass():
    counts = []
    for layer in nn.Linear(3, 9), layers(1)[0]:
        ist.RiemannianAdam(layer.parameters()).step(lambda layer=layer: layer(torch.ones(2, 3)).sum().backward())
        with Operators() as operators:
            layer(torch.ones(2, 3)).sum().backward()
        counts.append(len(operators.names))
    assert counts[1] == counts[0]


@both_modes
@pytest.mark.parametrize("name", ["adam", "sgd"])
def test_a_step_does_not_depend_on_the_other_parameters(name, direct):
    """Nor on a neighbour of the same shape with another A, another step count, or a NaN."""
    model = layers(3, direct)
    for other in 2 * A, rotated(A.double()):
        model.append(ist.indefinite_stiefel(nn.Linear(3, 9), "weight", other, J, direct=direct))
    models = model.double(), copy.deepcopy(model)
    make = OPTIMIZERS[name][0]
    optimizers = [make(models[0].parameters()), *[make([parameter]) for parameter in models[1].parameters()]]
    for step in range(6):
        for index, pair in enumerate(zip(*(model.parameters() for model in models), strict=True)):
            grad = torch.randn_like(pair[0]) * (torch.nan if (index + step) % 7 == 0 else 1)
            for parameter in pair:
                parameter.grad = None if (index + step) % 5 == 0 else grad
        for optimizer in optimizers:
            optimizer.step()
    same(*[model.state_dict() for model in models], 1e-12)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_a_stack_steps_like_one_batched_parameter(name):
    manifold = ist.IndefiniteStiefel(A.double(), J)
    start, (make, with_closure) = manifold.sample(4), OPTIMIZERS[name]
    apart, together = [nn.Parameter(X.clone()) for X in start], nn.Parameter(start.clone())
    for parameters in apart, [together]:
        optimizer = make(
            [{"params": parameters, "manifold": manifold}, {"params": [nn.Parameter(torch.ones(1).double())]}]
        )
        for _ in range(4):
            take_step(optimizer, with_closure)
    same(torch.stack(apart), together, 1e-12)


def test_a_metrics_function_never_sees_a_stack():
    metric = ist.TractableMetric(lambda X: torch.eye(9) + X @ X.T)
    manifold = ist.IndefiniteStiefel(A, J, metric=metric)
    parameters = [nn.Parameter(manifold.sample()) for _ in range(2)]
    take_step(ist.RiemannianAdam(parameters, manifold=manifold))
    assert all(manifold.in_manifold(X) for X in parameters)


@pytest.mark.parametrize("width", [64, 300])
def test_peak_memory_is_near_that_of_torchs_adam(width):
    """Counting the state, but neither the parameters nor their gradients."""
    peaks = []
    for make in torch.optim.Adam, ist.RiemannianAdam:
        model = nn.ModuleList([layers(2), *(nn.Linear(width, width) for _ in range(12))])
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        optimizer = make(model.parameters())
        with PeakMemory() as memory:
            optimizer.step()
            optimizer.step()
        peaks.append(memory.peak)
    assert peaks[1] <= 2 * peaks[0]


@pytest.mark.parametrize(
    "name, direct, has_stack, backend",
    # Each rule, and each way to store a block. Neither knows of the other.
    [
        ("adam", True, False, "inductor"),
        ("adam", False, True, "aot_eager"),
        ("sgd", True, True, "aot_eager"),
        ("bb", True, False, "aot_eager"),
    ],
)
def test_a_compiled_step_does_not_recompile(name, direct, has_stack, backend, device):
    skip_if_emulated(backend == "inductor", "it has no Triton")
    skip_if_emulated(name != "adam", "the other rules are traced on the CPU")
    torch.compiler.reset()
    runs, counter = [], CompileCounterWithBackend(backend)
    for is_compiled in False, True:
        training = Training(name, device, torch.float64, direct=direct)
        if has_stack:
            square = ist.indefinite_stiefel(nn.Linear(3, 3), "weight", J, J, direct=direct).to(training.x)
            training.model.insert(0, square).insert(0, copy.deepcopy(square))
        lr = torch.tensor(0.02, dtype=torch.float64)
        training.optimizer = optimizer = OPTIMIZERS[name][0](training.model.parameters(), lr=lr)
        step = torch.compile(optimizer.step, backend=counter) if is_compiled else optimizer.step
        for count in range(8):
            with torch._dynamo.config.patch(error_on_recompile=count > 0):
                training.closure()
                step()
            lr *= 0.8
        runs.append(training.snapshot())
    # It is in one piece. A compiler that starts its analysis again leaves a draft: that piece, or none.
    pieces = {
        frozenset(node.stack_trace for node in graph.graph.nodes) for graph in counter.graphs if graph.graph.nodes
    }
    assert len(pieces) == 1
    assert len(counter.graphs[-1].graph.nodes) > 100
    same(*runs, 1e-10)


def test_a_compiled_step_converts_no_constant(device):
    """On a GPU, that would be a copy from the host at every step. Here float32 constants meet a float64 weight."""
    torch.compiler.reset()
    A, J, counter = ist.signature(131, 10), ist.signature(130, 3), CompileCounterWithBackend("eager")
    layer = ist.indefinite_stiefel(nn.Linear(133, 141, False), "weight", A, J, direct=True)
    (P,) = layer.to(device, torch.float64).parameters()
    P.grad = torch.randn_like(P)
    torch.compile(ist.RiemannianSGD([P], 0.01).step, backend=counter)()
    inputs = [node.meta["example_value"] for node in counter.graphs[-1].graph.find_nodes(op="placeholder")]
    kinds = {(T.device.type, T.dtype) for T in inputs if isinstance(T, torch.Tensor) and T.ndim}
    assert kinds == {(device, torch.float64), (device, torch.int64)}


def test_a_capture_needs_capturable(monkeypatch):
    training = Training("adam").run(1)
    before = training.snapshot()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="capturable=True"):
        descend(training.optimizer, training.loss)
    same(training.snapshot(), before)
    assert all(state["step"] == 1 for state in training.optimizer.state.values())
