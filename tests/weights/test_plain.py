"""State dicts with ordinary keys."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import torch_istiefel as ist

from ..support import A, J, Training, both_modes, close, feasible, manifold_of, parameter_of, same


def plain_model():
    layers = {"tall": nn.Linear(3, 9), "heads": nn.Linear(8, 8), "rnn": nn.GRU(2, 3), "table": nn.Embedding(4, 27)}
    return nn.ModuleDict({**layers, "norm": nn.BatchNorm1d(3)})


def constrained(direct):
    model = plain_model()
    ist.indefinite_stiefel(model.tall, "weight", A, J, direct=direct)
    ist.orthogonal(model.heads, blocks=2, direct=direct)
    ist.indefinite_stiefel(model.rnn, "weight_hh_l0", A, J, direct=direct)
    ist.indefinite_stiefel(model.table, "weight", A, J, blocks=4, direct=direct)
    return model


@both_modes
@pytest.mark.parametrize("target_is_direct", [False, True])
@pytest.mark.parametrize("assign", [False, True])
def test_it_is_the_state_dict_without_the_parametrizations_and_loads_back(direct, target_is_direct, assign, device):
    model = constrained(direct).to(device)
    with torch.no_grad():
        parameter_of(model.tall).add_(0.05)
    before, saved = copy.deepcopy(model.state_dict()), ist.plain_state_dict(model)
    same(model.state_dict(), before)
    assert list(saved) == list(plain_model().state_dict()) and not any(T.requires_grad for T in saved.values())
    same([saved["tall.weight"], saved["rnn.weight_hh_l0"]], [model.tall.weight, model.rnn.weight_hh_l0])
    with torch.device("meta" if assign else "cpu"):
        target = constrained(target_is_direct)
    target, keys = target if assign else target.to(device), list(saved)
    target.load_state_dict(saved, assign=assign)
    same(ist.plain_state_dict(target), saved)
    assert list(saved) == keys and feasible(target.tall)


@both_modes
def test_a_plain_weight_that_is_not_feasible_is_refused_by_name(direct):
    model = constrained(direct)
    before, saved = copy.deepcopy(model.state_dict()), ist.plain_state_dict(model)
    for factor in 1.002, 0.0, torch.nan:
        with pytest.raises(ist.InManifoldError, match=r"^heads\.weight is not on the manifold"):
            model.load_state_dict({**saved, "heads.weight": factor * saved["heads.weight"]})
    with pytest.raises(ValueError, match=r"^tall\.weight has shape \(3, 9\)"):
        model.load_state_dict({**saved, "tall.weight": saved["tall.weight"].T})
    same(model.state_dict(), before)


@both_modes
@pytest.mark.parametrize(
    "saved_in, loaded_in",
    [(torch.bfloat16, torch.float32), (torch.float32, torch.bfloat16), (torch.float32, torch.float64)],
)
def test_another_precision(saved_in, loaded_in, direct):
    source, target = Training("adam", dtype=saved_in).run(3), Training("adam", dtype=loaded_in, seed=7, direct=direct)
    target.model.load_state_dict(ist.plain_state_dict(source.model))
    close(target.layer.weight, source.layer.weight, 1e-2)
    assert feasible(target.layer)


class Scaled(nn.Module):
    def forward(self, X):
        return 3 * X

    def right_inverse(self, W):
        return W / 3


@both_modes
def test_a_further_parametrization_and_a_direct_registration(direct):
    source, target = nn.Linear(3, 9), nn.Linear(3, 9)
    for layer in source, target:
        parametrize.register_parametrization(layer, "weight", ist.IndefiniteStiefel(A, J, direct=direct))
        parametrize.register_parametrization(layer, "weight", Scaled())
    saved = ist.plain_state_dict(source)
    target.load_state_dict(saved)
    assert list(saved) == ["weight", "bias"] and manifold_of(source).in_manifold(saved["weight"] / 3)
    close(target.weight, source.weight, 1e-6)
