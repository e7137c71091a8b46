"""`direct=True`: the parameter is the weight, and the weight is feasible whatever happens to the parameter."""

import pytest
import scipy.linalg
import torch
from torch import nn

import torch_istiefel as ist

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


def parameter(layer):
    return layer.parametrizations.weight.original


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_it_trains_as_the_chart_does(name, device):
    chart, direct = (Training(name, device, torch.float64, direct=direct) for direct in (False, True))
    direct.layer.weight = chart.layer.weight = chart.layer.weight.detach()
    chart.run(6), direct.run(6)
    close(direct.layer.weight, chart.layer.weight, 1e-10)
    same(direct.layer.weight, parameter(direct.layer))
    assert manifold_of(direct.layer).base is None


@pytest.mark.parametrize("scale", [0.05, 1, 20])
def test_any_other_write_is_normalized(scale, device):
    """To the generalized polar factor, here from SciPy's square root."""
    layer = Training("adam", device, torch.float64, direct=True).run(1).layer
    with torch.no_grad():
        P = parameter(layer).add_(0.1 * randn(9, 3, device=device)).mul_(scale).cpu().numpy()
    root = scipy.linalg.sqrtm(J.numpy()[:, None] * (P.T * A.numpy() @ P))
    close(layer.weight, P @ scipy.linalg.inv(root), 1e-12)
    assert torch.autograd.gradcheck(manifold_of(layer), parameter(layer).detach().requires_grad_())


def test_the_derivative_at_a_feasible_copy_is_that_of_normalizing():
    layer = Training("adam", dtype=torch.float64, direct=True).layer
    copy = manifold_of(layer).sample().requires_grad_()
    same(manifold_of(layer)(copy), copy)
    assert torch.autograd.gradcheck(manifold_of(layer), copy)


@pytest.mark.parametrize("how", ["no_grad", "eval", "frozen", "moved"])
def test_a_write_through_data_is_seen_outside_training(how):
    layer = Training("adam", direct=True).run(1).layer
    parameter(layer).data.mul_(1.2)
    {"no_grad": lambda: None, "eval": layer.eval, "frozen": lambda: layer.requires_grad_(False), "moved": layer.cpu}[
        how
    ]()
    with torch.set_grad_enabled(how != "no_grad"):
        assert feasible(layer)


def test_a_parameter_with_no_point_in_its_span_gives_nan():
    layer = Training("adam", direct=True).layer
    with torch.no_grad():
        parameter(layer).copy_(torch.eye(9, 3))
    assert layer.weight.isnan().all()


def test_initialisers_do_not_reach_the_parameter():
    layer = Training("adam", direct=True).layer
    X = manifold_of(layer).sample()
    layer.weight = X
    nn.init.zeros_(layer.weight)
    layer.weight.data.normal_()
    layer.reset_parameters()
    same(layer.weight, X)


@pytest.mark.parametrize("through_data", [False, True])
@pytest.mark.parametrize("A, J", [(A, J), (A.abs(), J.abs())], ids=["indefinite", "orthogonal"])
@pytest.mark.parametrize("name", RIEMANNIAN)
def test_a_step_returns_from_a_lookahead_average(name, A, J, through_data):
    manifold, goal = ist.IndefiniteStiefel(A, J), torch.randn(9, 3)
    X = nn.Parameter(manifold.sample())
    optimizer = OPTIMIZERS[name][0]([X], manifold=manifold)
    for _ in range(3):
        descend(optimizer, lambda: optimizer.zero_grad() or (X - goal).square().mean())
    slow = manifold.retract(X.detach(), manifold.project(X.detach(), 0.12 * torch.randn(9, 3)))
    (X.data if through_data else X.detach()).lerp_(slow, 0.5)
    assert manifold.feasibility(X) > 1e-2
    descend(optimizer, lambda: optimizer.zero_grad() or (X - goal).square().mean())
    assert manifold.in_manifold(X)


@both_modes
def test_a_compiled_model(direct):
    torch.compiler.reset()
    eager, compiled = (Training("adam", dtype=torch.float64, direct=direct) for _ in range(2))
    compiled.model.compile(fullgraph=True, backend="aot_eager")
    same(compiled.run(4).snapshot(), eager.run(4).snapshot(), 1e-9)
