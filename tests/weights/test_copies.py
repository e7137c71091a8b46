"""Copies and averages of a model, models built without values, and tools that take a model apart."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.parallel import replicate
from torch.nn.utils.parametrizations import orthogonal
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_istiefel as ist

from ..support import StaleMemory, Training, both_modes, close, feasible, manifold_of, parameter_of, same


def constrained(direct, **options):
    return ist.indefinite_stiefel(
        nn.Linear(3, 9, **options), "weight", ist.signature(6, 3), ist.signature(2, 1), direct=direct
    )


def follow(twin, training, steps):
    """A momentum encoder."""
    for _ in range(steps):
        training.run(1)
        for slow, fast in zip(twin.parameters(), training.model.parameters(), strict=True):
            slow.data.lerp_(fast.data, 0.3)


@pytest.mark.filterwarnings("error")
def test_a_direct_momentum_encoder():
    training = Training("adam", direct=True)
    twin = copy.deepcopy(training.model).requires_grad_(False)
    for _ in range(10):
        follow(twin, training, 15)
        assert feasible(twin[0])
    close(twin[0].weight, training.layer.weight, 2e-2)


@pytest.mark.parametrize("made", ["by copying", "by loading", "later"])
def test_a_momentum_encoder_behind_a_chart_earns_one_warning(made):
    training = Training("adam", seed=11).run(5 if made == "later" else 0)
    twin = copy.deepcopy(training.model)
    if made == "by loading":
        twin = nn.Sequential(constrained(False), nn.Tanh(), nn.Linear(9, 2))
        twin.load_state_dict(training.snapshot())
    with pytest.warns(UserWarning, match="direct=True") as said, torch.no_grad():
        for _ in range(3):
            with torch.enable_grad():
                follow(twin, training, 3)
            twin(training.x)
    assert len(said) == 1


@pytest.mark.filterwarnings("error")
def test_clones_in_one_optimizer_and_snapshots_earn_no_warning():
    training = Training("adam", seed=13)
    clone = copy.deepcopy(training.layer)
    training.optimizer.add_param_group({"params": clone.parameters()})
    best, weight = copy.deepcopy(training.run(3).model), training.layer.weight
    training.run(3)
    same(best.eval()[0].weight, weight)


@pytest.mark.filterwarnings("error")
def test_copies_that_are_right_earn_no_warning():
    """A frozen original, an average of the whole state dict, and a copy that trains under torch's optimizer."""
    training = Training("torch_adamw", seed=17).run(3)
    frozen, average, plain = (
        copy.deepcopy(training.model).requires_grad_(False),
        copy.deepcopy(training.model),
        copy.deepcopy(training),
    )
    training.use("adam")
    average.load_state_dict(training.run(1).snapshot())
    for _ in range(5):
        for slow, fast in zip(average.state_dict().values(), training.run(1).snapshot().values(), strict=True):
            slow.lerp_(fast, 0.3)
        plain.run(1)
        with torch.no_grad():
            assert feasible(frozen[0]) and feasible(average.eval()[0]) and feasible(plain.layer)


@pytest.mark.filterwarnings("error")
@both_modes
def test_an_average_that_includes_buffers(direct):
    training = Training("adam", direct=direct)
    average = AveragedModel(training.model, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(30):
        average.update_parameters(training.run(1).model)
    loaded = Training("adam", seed=7, direct=direct)
    loaded.model.load_state_dict(average.module.state_dict())
    assert feasible(average.module[0]) and feasible(loaded.layer)
    close(loaded.layer.weight, average.module[0].weight, 1e-5)


@both_modes
@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("start", ["meta", "cpu"])
def test_a_model_built_without_values(direct, reset, start):
    with torch.device(start):
        layer = constrained(direct)
    layer.to_empty(device="cpu")
    for tensor in layer.parameters():
        tensor.data.fill_(torch.nan)
    if start == "cpu" or reset:
        for module in layer.modules():
            getattr(module, "reset_parameters", lambda: None)()
    assert feasible(layer)
    saved = constrained(direct)
    layer.load_state_dict(saved.state_dict())
    same(layer.weight, saved.weight)


@both_modes
@pytest.mark.parametrize("other_A", [ist.signature(6, 3), 2 * ist.signature(5, 4)])
@pytest.mark.parametrize("other_direct", [False, True])
@pytest.mark.parametrize("start", ["meta", "moved to meta", "copied on meta", "cpu"])
def test_uninitialised_memory_that_holds_another_layers_record(direct, other_A, other_direct, start):
    def build(A, direct, device):
        return ist.indefinite_stiefel(nn.Linear(3, 9, device=device), "weight", A, ist.signature(2, 1), direct=direct)

    layer = build(ist.signature(6, 3), direct, "meta" if start in ("meta", "copied on meta") else "cpu")
    layer = copy.deepcopy(layer) if start == "copied on meta" else layer.to(start.split()[-1])
    assert {type(tensor) for tensor in layer.state_dict().values()} == {torch.Tensor}
    with StaleMemory(manifold_of(build(other_A, other_direct, "cpu")).format):
        if start != "cpu":  # As a loader would make it.
            assert not torch.empty_like(manifold_of(layer).format, device="cpu").any()
        layer.to_empty(device="cpu")
    assert feasible(layer) and {type(tensor) for tensor in layer.buffers()} == {torch.Tensor}


@both_modes
def test_a_move_to_the_same_place_keeps_the_buffers(direct):
    layer = constrained(direct)
    buffers = list(layer.buffers())
    assert all(old is new for old, new in zip(buffers, layer.to("cpu").buffers(), strict=True))


@both_modes
def test_reset_parameters_samples_afresh(direct):
    layer = constrained(direct)
    before = layer.weight
    manifold_of(layer).reset_parameters()
    assert feasible(layer) and (layer.weight - before).norm() > 0.1


@both_modes
def test_loading_into_the_meta_device_by_assignment(direct):
    source, layer = Training("torch_adamw", direct=direct).run(2).layer, constrained(direct, device="meta")
    layer.load_state_dict(source.state_dict(), assign=True)
    same(layer.weight, source.weight)


@both_modes
def test_accelerates_loader(direct, tmp_path):
    accelerate = pytest.importorskip("accelerate")
    saved = Training("torch_adamw", direct=direct).run(5).model[:1]
    torch.save(saved.state_dict(), tmp_path / "model.bin")

    def loaded(layer):
        return accelerate.load_checkpoint_and_dispatch(nn.Sequential(layer), str(tmp_path / "model.bin"), {"": "cpu"})[
            0
        ]

    with accelerate.init_empty_weights():
        empty = constrained(direct)
    for layer in constrained(direct), empty:
        same(loaded(layer).weight, saved[0].weight)
    other = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", ist.signature(5, 4), ist.signature(2, 1), direct=direct)
    with pytest.raises(ist.InManifoldError, match="another A or J"):
        loaded(other)(torch.ones(3))


@pytest.mark.parametrize("kind", ["chart", "direct", "torch's own"])
def test_data_parallel(kind, monkeypatch):
    """torch's own `replicate`, with only the copy between GPUs replaced."""
    monkeypatch.setitem(replicate.__globals__, "_get_device_index", lambda device, *_: device)
    monkeypatch.setitem(
        replicate.__globals__,
        "_broadcast_coalesced_reshape",
        lambda tensors, devices, detach=False: [[tensor.clone() for tensor in tensors] for _ in devices],
    )
    layer = orthogonal(nn.Linear(3, 9)) if kind == "torch's own" else constrained(kind == "direct")
    x = torch.randn(5, 3)
    with warnings.catch_warnings(action="error"):
        for replica in replicate(layer, [0, 1]):
            close(replica(x), layer(x), 1e-6)


def drifted():
    """A direct layer whose parameter is far from its weight."""
    layer = constrained(True)
    parameter_of(layer).data.mul_(3).add_(0.2 * torch.randn(9, 3))
    return layer


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", ["assign", "to_empty", "only the parameters", "functional_call"])
def test_loading_into_an_empty_model_keeps_a_parameter_that_is_far_from_feasible(how):
    layer, new = drifted(), constrained(True, device="meta")
    saved, expected = copy.deepcopy(layer.state_dict()), layer.weight
    if how == "functional_call":
        lent, x = dict([*layer.named_parameters(), *layer.named_buffers()]), torch.randn(2, 3)
        same(torch.func.functional_call(new, lent, x), layer(x))
        same(layer.state_dict(), saved)
    elif how == "only the parameters":
        new.to_empty(device="cpu").load_state_dict(dict(layer.named_parameters()), strict=False)
    else:
        (new.to_empty(device="cpu") if how == "to_empty" else new).load_state_dict(saved, assign=how == "assign")
    same((layer if how == "functional_call" else new).weight, expected)


def test_a_trained_chart_is_refused_by_an_empty_model_without_its_base():
    trained, new = Training("torch_adamw").run(20).layer, constrained(False, device="meta").to_empty(device="cpu")
    with pytest.raises(ValueError, match="without its base"):
        new.load_state_dict(dict(trained.named_parameters()), strict=False)


def test_values_that_no_checkpoint_vouches_for_are_not_dropped_silently():
    new = constrained(True, device="meta").to_empty(device="cpu")
    parameter_of(new).data.copy_(parameter_of(drifted()))
    with pytest.warns(UserWarning, match="load_state_dict"):
        assert feasible(new)


@pytest.mark.parametrize("grad", [False, True])
def test_earlier_parameters_of_a_chart_earn_a_warning(grad):
    training = Training("bb").run(3)
    kept = nn.utils.parameters_to_vector(training.model.parameters()).detach().clone()
    nn.utils.vector_to_parameters(kept, training.run(20).model.parameters())
    with pytest.warns(UserWarning, match="not its base"), torch.set_grad_enabled(grad):
        training.loss()
