"""Writes that only a GPU's kernels hide, and the host syncs that noticing them may cost."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_istiefel as ist

from .. import emulator
from ..support import PLAIN, A, J, Training, both_modes, close, feasible, manifold_of, parameter_of, same


class ThroughData(torch.optim.Optimizer):
    """No version counter shows its steps."""

    def __init__(self, parameters):
        super().__init__(parameters, {})

    def step(self):
        for P in self.param_groups[0]["params"]:
            P.data.sub_(P.grad.sign(), alpha=0.01)


UNWRAPPED = {
    "default": PLAIN["torch_adamw"][0],
    "fused": lambda parameters: torch.optim.AdamW(parameters, 0.02, fused=True),
    "through data": ThroughData,
}


@pytest.mark.mps
@pytest.mark.parametrize("name", UNWRAPPED)
@both_modes
def test_a_plain_optimizer_and_its_hooks_see_the_weight_of_the_cpu(name, direct, device):
    runs = []
    for place in device, "cpu":
        training, seen = Training("adam", place, direct=direct), []
        training.optimizer = UNWRAPPED[name](training.model.parameters())
        read = torch.no_grad()(lambda *_, seen=seen, layer=training.layer: seen.append(layer.weight.cpu()))
        training.optimizer.register_step_post_hook(read)
        same(training.run(12).layer.weight.cpu(), seen[-1], 1e-6)
        assert feasible(training.layer) and not torch.equal(*seen[-2:])
        runs.append(torch.stack(seen))
    close(*runs, 1e-3)


def through_data(averages, parameters, _):
    for average, P in zip(averages, parameters, strict=True):
        average.data.lerp_(P, 0.1)


@pytest.mark.mps
@pytest.mark.parametrize("update", [get_ema_multi_avg_fn(0.9), through_data], ids=["foreach", "through data"])
@pytest.mark.parametrize("name, direct", [("wrapped", True), ("torch_adamw", False)])
def test_a_moving_average_is_that_of_the_cpu(name, direct, update, device):
    runs = []
    for place in device, "cpu":
        training, seen = Training(name, place, direct=direct), []
        average = AveragedModel(training.model, multi_avg_fn=update).eval()
        for _ in range(4):
            for _ in range(5):
                average.update_parameters(training.run(1).model)
            with torch.no_grad():
                seen.append(average.module[0](torch.eye(3, device=place)).cpu())
            assert feasible(average.module[0])
        runs.append(torch.stack(seen))
    assert (runs[0].diff(dim=0).abs().amax((1, 2)) > 1e-3).all()
    close(*runs, 1e-4)


@pytest.mark.parametrize("event", ["another mode", "a move", "a load", "a copy"])
def test_a_hidden_write_is_found_after(event, device):
    training = Training("adam", device, direct=True).run(8)
    layer = training.layer
    layer = {
        "another mode": layer.eval,
        "a move": lambda: layer.to(device),
        "a load": lambda: layer.load_state_dict(layer.state_dict()) and layer,
        "a copy": lambda: copy.deepcopy(layer),
    }[event]()
    parameter_of(layer).data.mul_(2)
    assert feasible(layer)


def test_a_hidden_write_is_found_late_but_never_gives_an_old_weight(device):
    layer, other = Training("adam", device, direct=True).layer, Training("sgd", device, direct=True)
    for _ in range(10):
        layer(other.run(1).x)
    parameter_of(layer).data.neg_().mul_(2)
    assert (layer.weight * parameter_of(layer)).sum() > 0
    layer(other.run(256).x)
    assert feasible(layer)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@both_modes
def test_a_step_keeps_a_hidden_write(direct, dtype, device):
    """Here to a single row of a weight that is too large to be stamped whole."""
    layer = ist.orthogonal(nn.Linear(64, 512, bias=False), direct=direct).to(device, dtype)
    optimizer, P = ist.RiemannianSGD(layer.parameters(), 1e-6), parameter_of(layer)
    for _ in range(3):
        layer(torch.ones(64).to(P)).sum().backward()
        optimizer.step()
    for tensor in [P] if direct else [P, manifold_of(layer).base]:
        tensor.data[5].neg_()
    expected = P.detach().clone()
    optimizer.step()
    close(P, expected, 5e-3)


@both_modes
def test_a_cached_weight_follows_any_write(direct, device):
    layer = ist.orthogonal(nn.Linear(64, 512), direct=direct).to(device).requires_grad_(False)
    P = parameter_of(layer)
    for row in range(8):
        before = layer.weight
        P.data[row, row] += 0.1
        if row == 0:
            P.add_(0)  # A feasible parameter is trusted on a device, and so this first write must show.
        assert not torch.equal(layer.weight, before)
        close(layer.weight, manifold_of(layer)(P.clone()), 1e-5)


@pytest.mark.mps
@pytest.mark.parametrize("name", ["wrapped", "adam", "torch_adamw"])
@both_modes
def test_a_weight_that_is_kept_stays_as_it_was(name, direct, device):
    training = Training(name, device, direct=direct).run(1)
    with torch.no_grad():
        kept, expected = training.layer.weight, training.layer.weight.clone()
    assert not torch.equal(training.run(2).layer.weight, kept)
    same(kept, expected)


def test_a_riemannian_step_starts_where_a_plain_one_left_a_chart(device):
    training = Training("adam", device).run(2)
    training.use("torch_adamw")
    before = training.run(30).layer.weight.detach()
    training.optimizer = ist.RiemannianSGD(training.model.parameters(), 1e-6)
    close(training.run(1).layer.weight, before, 1e-4)


def test_a_captured_pass_follows_the_weight(device):
    if device != "cuda":
        pytest.skip("only CUDA has graphs")
    training = Training("sgd", device, direct=True)
    kept = training.layer.weight
    with torch.no_grad(), torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        output = training.layer(training.x)
    assert not torch.equal(training.run(5).layer.weight, kept)
    graph.replay()
    same(output, training.layer(training.x))


@pytest.mark.parametrize("work", ["wrapped", "adam", "sgd", "bb", "two optimizers", "frozen", "served"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_hundred_steps_take_at_most_one_sync(work, dtype, device):
    if not emulator.kind:
        pytest.skip("only the emulator counts syncs")
    training = Training(work if work in ("wrapped", "adam", "sgd", "bb") else "adam", device, dtype, direct=True)
    other = torch.optim.SGD(training.model[2].parameters(), 0.01)
    if work == "frozen":
        training.layer.requires_grad_(False)

    def step():
        if work == "served":
            with torch.inference_mode():
                return training.model.eval()(training.x), training.layer.weight
        training.run(1)
        return work == "two optimizers" and other.step()

    for count in range(105):
        step()
        if count == 4:
            emulator.take_syncs()
    assert len(emulator.take_syncs()) <= (work != "served")


@pytest.mark.mps
@pytest.mark.parametrize("name", ["wrapped", "adam", "sgd", "bb", "bb_closure", "lbfgs"])
@pytest.mark.parametrize("options", [{}, {"retraction": "quasi_geodesic"}, {"metric": "euclidean"}])
def test_training_needs_no_double_precision(name, options, device):
    found, expected = (Training(name, place, direct=True, **options).run(4) for place in (device, "cpu"))
    close(found.layer.weight, expected.layer.weight, 1e-3)
    assert feasible(Training(name, device, torch.bfloat16, direct=True, **options).run(2).layer)


@pytest.mark.mps
def test_solvers_need_no_double_precision(device):
    M, G = torch.linspace(1, 2, 9).diag() + 0.01, torch.randn(20, 9)
    expected = ist.eigenpairs(M.double(), A, 2, 1).values
    for method in "direct", "lobpcg", "lbfgs":
        given = M.to(device, copy=True).requires_grad_()
        values, vectors, _ = ist.eigenpairs(given, A, 2, 1, method=method)
        close(values, expected, 1e-4)
        assert torch.autograd.grad(values.sum() + vectors.square().sum(), given)[0].isfinite().all()
    for options in {}, {"retraction": "quasi_geodesic"}, {"metric": "euclidean"}:
        manifold = ist.IndefiniteStiefel(A, J, **options).to(device)
        close(ist.minimize(lambda X: (X * (M.to(X) @ X)).sum(), manifold).cost, expected.abs().sum(), 1e-4)
    X = manifold.sample()
    close(manifold.normalize(3 * X), X, 1e-5)
    close(ist.procrustes(G.to(device), G.to(device) @ X, A, J).point, X, 1e-3)


@pytest.mark.mps
@pytest.mark.parametrize("has_start", [False, True])
def test_a_cost_on_another_device_is_told_what_to_move(has_start, device):
    if device == "cpu":
        pytest.skip("it takes two devices")
    M, manifold = torch.eye(9, device=device), ist.IndefiniteStiefel(A, J)
    with pytest.raises(RuntimeError, match=rf'{"x0" if has_start else "manifold"}\.to\("{device}"\)'):
        ist.minimize(lambda X: (X * (M @ X)).sum(), manifold, manifold.sample() if has_start else None)
