"""State dicts: resuming, refusing, and the fixtures of every released format."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves

import torch_istiefel as ist

from .support import OPTIMIZERS, RIEMANNIAN, A, J, Training, close, descend, feasible, same, small_problem

FIXTURES = Path(__file__).parent / "fixtures"
CASES = [
    (name, dtype, batches) for name in RIEMANNIAN for dtype in (torch.float32, torch.bfloat16) for batches in (0, 1)
]


def checkpoint(training):
    return copy.deepcopy({"model": training.model.state_dict(), "optimizer": training.optimizer.state_dict()})


def resumed(saved, name, dtype=torch.float32):
    training = Training(name, dtype=dtype, seed=7)
    training.model.load_state_dict(saved["model"])
    training.optimizer.load_state_dict(saved["optimizer"])
    return training


def go_on(path):
    """Runs in a new process."""
    torch.set_num_threads(1)
    pairs = zip(CASES, torch.load(path, weights_only=True), strict=True)
    torch.save(
        [resumed(saved, name, dtype).run(6, batches).snapshot() for (name, dtype, batches), saved in pairs], path
    )


def test_resuming_in_a_new_process_is_bit_for_bit(tmp_path):
    runs = [Training(name, dtype=dtype).run(6, batches) for name, dtype, batches in CASES]
    saved = [checkpoint(training) for training in runs]
    assert all(isinstance(leaf, torch.Tensor | int | float) for leaf in tree_leaves(saved))
    torch.save(saved, tmp_path / "saved.pt")
    script = "import sys; from tests.test_checkpoints import go_on; go_on(sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "saved.pt"], check=True, cwd=FIXTURES.parents[1], timeout=200
    )
    expected = [training.run(6, batches).snapshot() for training, (_, _, batches) in zip(runs, CASES, strict=True)]
    same(torch.load(tmp_path / "saved.pt", weights_only=True), expected)


@pytest.mark.parametrize("name", [*RIEMANNIAN, "torch_adamw"])
def test_format_1_still_loads(name):
    """The fixture holds a float64 checkpoint after four steps, and the weight at that time and two steps on."""
    fixture = torch.load(FIXTURES / "format_1.pt", weights_only=True)[name]
    training = resumed(fixture, name, torch.float64)
    close(training.layer.weight, fixture["weight"], 1e-14)
    same(training.optimizer.state_dict()["state"], fixture["optimizer"]["state"])
    close(training.run(2).layer.weight, fixture["later"], 1e-10)


@pytest.mark.parametrize("other", [(2 * A, J), (A, J.flip(0)), (A * 1.001, J)])
def test_a_checkpoint_of_another_manifold_is_refused(other):
    source = ist.indefinite_stiefel(nn.Linear(3, 9, bias=False), "weight", *other)
    layer = ist.indefinite_stiefel(nn.Linear(3, 9, bias=False), "weight", A, J)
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
    saved["model"]["0.parametrizations.weight.0._extra_state"][0] = 99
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
def test_float32_checkpoints_load_into_float64(name):
    source = Training(name).run(3)
    training = resumed(checkpoint(source), name, torch.float64)
    close(training.layer.weight, source.layer.weight, 1e-6)
    assert feasible(training.layer) and feasible(training.run(2).layer)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_loading_by_assignment(name):
    source, training = Training(name), Training(name, seed=7)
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
