"""State dicts: resuming, refusing, and the fixtures of every released format."""

import copy
import itertools
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as sharded_state
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_leaves, tree_unflatten

import torch_istiefel as ist

from ..support import (
    OPTIMIZERS,
    RIEMANNIAN,
    WRAPPED,
    A,
    J,
    Training,
    both_modes,
    close,
    descend,
    feasible,
    manifold_of,
    parameter_of,
    same,
    small_problem,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
CASES = [*itertools.product([*RIEMANNIAN, *WRAPPED], (torch.float32, torch.bfloat16), (0, 1), (False, True))]


def checkpoint(training):
    return copy.deepcopy({"model": training.model.state_dict(), "optimizer": training.optimizer.state_dict()})


def resumed(saved, name, dtype=torch.float32, direct=False):
    training = Training(name, dtype=dtype, seed=7, direct=direct)
    training.model.load_state_dict(saved["model"])
    training.optimizer.load_state_dict(saved["optimizer"])
    return training


def go_on(path):
    """Runs in a new process."""
    torch.set_num_threads(1)
    pairs = zip(CASES, torch.load(path, weights_only=True), strict=True)
    torch.save(
        [
            resumed(saved, name, dtype, direct).run(3, batches).snapshot()
            for (name, dtype, batches, direct), saved in pairs
        ],
        path,
    )


def test_resuming_in_a_new_process_is_bit_for_bit(tmp_path):
    runs = [Training(name, dtype=dtype, direct=direct).run(6, batches) for name, dtype, batches, direct in CASES]
    saved = [checkpoint(training) for training in runs]
    assert all(isinstance(leaf, torch.Tensor | int | float | None) for leaf in tree_leaves(saved))
    torch.save(saved, tmp_path / "saved.pt")
    script = "import sys; from tests.weights.test_checkpoints import go_on; go_on(sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "saved.pt"], check=True, cwd=FIXTURES.parents[1], timeout=200
    )
    expected = [training.run(3, batches).snapshot() for training, (_, _, batches, _) in zip(runs, CASES, strict=True)]
    same(torch.load(tmp_path / "saved.pt", weights_only=True), expected)


def fixture(version, name):
    return torch.load(FIXTURES / f"format_{version}.pt", weights_only=True)[name]


def two_steps_on(saved, name, direct=False, minibatches=False):
    return resumed(saved, name, torch.float64, direct).run(2, minibatches).layer.weight


@both_modes
@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("name", [*RIEMANNIAN, "torch_adamw"])
def test_released_formats_still_load(name, version, direct):
    """The weight is the same, and training goes on from it better than with a fresh optimizer."""
    saved = fixture(version, name)
    training, fresh = (resumed(saved, name, torch.float64, direct) for _ in range(2))
    close(training.layer.weight, saved["weight"], 1e-14)
    if name in RIEMANNIAN:
        steps = [state["step"] for state in training.optimizer.state_dict()["state"].values()]
        assert steps == [state["step"] for state in saved["optimizer"]["state"].values()]
        again, loss = resumed(checkpoint(training), name, torch.float64, direct), training.loss()
        fresh.use(name)
        assert training.run(2).loss() < loss and not torch.allclose(fresh.run(2).layer.weight, training.layer.weight)
        same(again.run(2).snapshot(), training.snapshot())


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_all_of_format_1s_state_is_used(name):
    """Changing any one tensor changes the next steps."""
    saved = fixture(1, name)
    saved["optimizer"]["param_groups"][0]["max_length"] = 1e3
    expected = two_steps_on(saved, name)
    for key, state in saved["optimizer"]["state"].items():
        leaves, structure = tree_flatten_with_path(state)
        for index, (path, leaf) in enumerate(leaves):
            spare = (
                "gamma",
                "reference",
                "weight",
                "scales",
                "values",
            )  # Fallbacks, and limits that these steps do not reach.
            if (
                isinstance(leaf, torch.Tensor)
                and leaf.is_floating_point()
                and not any(w in keystr(path) for w in spare)
            ):
                changed = copy.deepcopy(saved)
                values = [value * 1.01 if at == index else value for at, (_, value) in enumerate(leaves)]
                changed["optimizer"]["state"][key] = tree_unflatten(values, structure)
                assert not torch.equal(two_steps_on(changed, name), expected), keystr(path)


def test_format_1_goes_on_under_torchs_optimizer_as_its_release_did():
    close(two_steps_on(fixture(1, "torch_adamw"), "torch_adamw"), fixture(1, "torch_adamw")["later"], 1e-10)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name, key", [("adam", "exp_avg"), ("sgd", "momentum_buffer")])
def test_momentum_in_parts_becomes_the_same_tangent(name, key, version):
    saved = fixture(version, name)
    training = resumed(saved, name, torch.float64, direct=True)
    (old,) = [state for state in saved["optimizer"]["state"].values() if f"{key}_outside" in state]
    P, expected = parameter_of(training.layer), saved["weight"] * J @ old[key] + old[f"{key}_outside"]
    P.grad = torch.zeros_like(P)
    training.optimizer.step()
    close(training.optimizer.state[P][key], 0.9 * expected, 1e-14)
    assert f"{key}_outside" not in training.optimizer.state[P]


@pytest.mark.parametrize("name", ["adam", "sgd", "lbfgs"])
@pytest.mark.parametrize("negative", [0, 1])
def test_format_3_of_a_square_weight(name, negative):
    """Its Ω has the weight's own shape, so only the version tells it from an n×k matrix."""
    saved = torch.load(FIXTURES / "format_3_square.pt", weights_only=True)[name, negative]
    signs = ist.signature(4 - negative, negative)
    layer = ist.indefinite_stiefel(nn.Linear(4, 4, bias=False).double(), "weight", signs, signs, direct=True)
    optimizer = OPTIMIZERS[name][0](layer.parameters())
    optimizer.load_state_dict(saved["optimizer"])  # Before the model: the conversion must wait for it.
    layer.load_state_dict(saved["model"])
    start = layer.weight.detach()
    descend(optimizer, lambda: (layer.weight - saved["goal"]).square().sum())
    step, released = (end.flatten() - start.flatten() for end in (layer.weight, saved["later"]))
    if name == "lbfgs":  # Its direction depends on the geometry, but the curvature of each remembered pair does not.
        state = optimizer.state_dict()["state"][0]
        assert state["pairs"] == 4 and state["D"].all()
        close((state["S"] * state["Y"]).sum(1), state["D"][0], 1e-10)
    else:
        assert torch.cosine_similarity(step, released, 0) > 0.95


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_format_4_goes_on_as_it_did(name):
    close(two_steps_on(fixture(4, name), name), fixture(4, name)["later"], 1e-9)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", RIEMANNIAN)
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_converted_distributed_checkpoint_loads_whole(name, version, tmp_path):
    saved = fixture(version, name)
    dcp.save({key: saved[key] for key in ("model", "optimizer")}, checkpoint_id=tmp_path / "sharded")
    dcp_to_torch_save(tmp_path / "sharded", tmp_path / "whole.pt")
    converted = torch.load(tmp_path / "whole.pt", weights_only=True)
    assert torch.equal(two_steps_on(converted, name), two_steps_on(saved, name))


@pytest.mark.parametrize("version", [2, 3])
def test_a_half_precision_checkpoint_goes_on_with_or_without_a_master_copy(version):
    saved = torch.load(FIXTURES / f"format_{version}_bfloat16.pt", weights_only=True)
    training = resumed(saved, "adam", torch.bfloat16, direct=True)
    same(training.layer.weight, saved["weight"])
    if version == 3:
        masters = [
            [state["master"] for state in own["state"].values() if "master" in state]
            for own in (training.optimizer.state_dict(), saved["optimizer"])
        ]
        same(*masters)
    close(training.run(2).layer.weight, saved["later"], 2**-6)  # Those releases stepped in another geometry.


def test_format_1_of_another_manifold_is_refused():
    layer = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", 1.001 * A, J)
    with pytest.raises(ist.InManifoldError, match="another A or J"):
        nn.Sequential(layer, nn.Tanh(), nn.Linear(9, 2)).load_state_dict(fixture(1, "adam")["model"])


@pytest.mark.parametrize("name", ["adam", "torch_adamw"])
@pytest.mark.parametrize("saved_direct", [False, True])
def test_checkpoints_move_between_the_modes(name, saved_direct):
    source, target = Training(name, direct=saved_direct).run(20), Training(name, seed=7, direct=not saved_direct)
    target.model.load_state_dict(source.snapshot())
    close(target.layer.weight, source.layer.weight, 1e-6)
    assert target.snapshot().keys() == Training(name, direct=not saved_direct).snapshot().keys()


@both_modes
@pytest.mark.parametrize("name", ["adam", "lbfgs", "torch_adamw"])
@pytest.mark.parametrize("assign", [False, True])
def test_a_file_of_only_the_parameters_restores_the_weight(name, direct, assign):
    trained, fresh = Training(name, direct=direct).run(30), Training(name, direct=direct)
    saved = {key: P.detach().clone() for key, P in trained.model.named_parameters()}
    assert fresh.model.load_state_dict(saved, strict=False, assign=assign).missing_keys
    same(fresh.layer.weight, trained.layer.weight)


@both_modes
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_mean_of_several_checkpoints_loads(direct, dtype):
    training, target = Training("adam", dtype=dtype, direct=direct), Training("adam", seed=7, direct=direct)
    snapshots, weights = zip(
        *[(training.run(8).snapshot(), training.layer.weight.float()) for _ in range(3)], strict=True
    )
    target.model.load_state_dict({key: sum(one[key].float() / 3 for one in snapshots) for key in snapshots[0]})
    assert feasible(target.layer)
    close(
        target.layer.weight,
        manifold_of(target.layer).normalize(sum(weights) / 3),
        1e-5 if dtype is torch.float32 else 1e-2,
    )


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("name", RIEMANNIAN)
def test_distributed_checkpoint(name, flatten, tmp_path):
    """torch learns a fresh optimizer's entries from one step with lr = 0 and no closure."""
    options = sharded_state.StateDictOptions(flatten_optimizer_state_dict=flatten)
    old, new = Training(name, direct=True).run(5), Training(name, seed=7, direct=True)
    keys = ("model", "optimizer")
    dcp.save(
        dict(zip(keys, sharded_state.get_state_dict(old.model, old.optimizer, options=options), strict=True)),
        checkpoint_id=tmp_path,
    )
    state = dict(zip(keys, sharded_state.get_state_dict(new.model, new.optimizer, options=options), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    sharded_state.set_state_dict(
        new.model, new.optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"], options=options
    )
    same(new.run(3).snapshot(), old.run(3).snapshot())


def test_load_hooks_work_as_in_torch():
    training = Training("adam").run(1)
    optimizer, bias = training.optimizer, training.layer.bias
    optimizer.register_load_state_dict_pre_hook(lambda _, state: {**state, "state": {0: state["state"][0]}})
    optimizer.register_load_state_dict_post_hook(lambda self: self.state[bias].update(exp_avg=torch.zeros(9)))
    optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert list(optimizer.state) == [bias] and not optimizer.state[bias]["exp_avg"].any()


@pytest.mark.parametrize("other", [(2 * A, J), (A, J.flip(0)), (A * 1.001, J)])
@both_modes
def test_a_checkpoint_of_another_manifold_is_refused(other, direct):
    source = ist.indefinite_stiefel(nn.Linear(3, 9, bias=False), "weight", *other, direct=direct)
    layer = ist.indefinite_stiefel(nn.Linear(3, 9, bias=False), "weight", A, J, direct=direct)
    for target in layer, copy.deepcopy(layer):
        before = target.weight.detach()
        with pytest.raises(ist.InManifoldError, match="another A or J"):
            target.load_state_dict(source.state_dict())
        same(target.weight, before)


def test_unknown_formats_are_refused():
    training = Training("adam").run(1)
    saved = checkpoint(training)
    with pytest.raises(ValueError, match="not a state dict of RiemannianSGD"):
        Training("sgd").optimizer.load_state_dict(saved["optimizer"])
    saved["optimizer"]["param_groups"][0]["format_version"] = 99
    saved["model"]["0.parametrizations.weight.0.format"][0] = 99
    for name in "model", "optimizer":
        with pytest.raises(ValueError, match="format version 99"):
            getattr(training, name).load_state_dict(saved[name])


def test_a_checkpoint_means_the_same_for_any_form_of_a():
    values = 1 + torch.rand(9)
    dense, sparse = (
        ist.indefinite_stiefel(nn.Linear(3, 9), "weight", form, J.abs()) for form in (values, values.diag().to_sparse())
    )
    dense.parametrizations.weight.original.data.normal_()
    sparse.load_state_dict(dense.state_dict())
    close(sparse.weight, dense.weight, 1e-6)


@pytest.mark.parametrize("name", RIEMANNIAN)
@both_modes
def test_float32_checkpoints_load_into_float64(name, direct):
    source = Training(name, direct=direct).run(3)
    training = resumed(checkpoint(source), name, torch.float64, direct)
    close(training.layer.weight, source.layer.weight, 1e-6)
    assert feasible(training.layer) and feasible(training.run(2).layer)


@pytest.mark.parametrize("name", RIEMANNIAN)
@both_modes
def test_loading_by_assignment(name, direct):
    source, training = Training(name, direct=direct), Training(name, seed=7, direct=direct)
    training.model.load_state_dict(source.snapshot(), assign=True)
    training.use(name)
    same(training.run(3).snapshot(), source.run(3).snapshot())


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_loading_keeps_the_live_manifold(name):
    cost, manifold, start, _ = small_problem()
    X = nn.Parameter(start)
    optimizer = OPTIMIZERS[name][0]([X], manifold=manifold)
    descend(optimizer, lambda: cost(X))
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1))], "manifold": None})
    descend(optimizer, lambda: cost(X))
    assert optimizer.param_groups[0]["manifold"] is manifold and manifold.in_manifold(X)
