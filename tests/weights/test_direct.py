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
    close,
    descend,
    manifold_of,
    parameter_of,
    randn,
    same,
)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_it_trains_as_the_chart_does(name, device):
    chart, direct = (Training(name, device, torch.float64, direct=direct) for direct in (False, True))
    direct.layer.weight = chart.layer.weight = chart.layer.weight.detach()
    chart.run(6), direct.run(6)
    close(direct.layer.weight, chart.layer.weight, 1e-10)
    same(direct.layer.weight, parameter_of(direct.layer))
    assert manifold_of(direct.layer).base is None


@pytest.mark.parametrize("scale", [0.05, 1, 20])
def test_any_other_write_is_normalized(scale, device):
    """To the generalized polar factor, here from SciPy's square root."""
    layer = Training("adam", device, torch.float64, direct=True).run(1).layer
    with torch.no_grad():
        P = parameter_of(layer).add_(0.1 * randn(9, 3, device=device)).mul_(scale).cpu().numpy()
    root = scipy.linalg.sqrtm(J.numpy()[:, None] * (P.T * A.numpy() @ P))
    close(layer.weight, P @ scipy.linalg.inv(root), 1e-12)
    assert torch.autograd.gradcheck(manifold_of(layer), parameter_of(layer).detach().requires_grad_())


def test_the_derivative_at_a_feasible_copy_is_that_of_normalizing():
    layer = Training("adam", dtype=torch.float64, direct=True).layer
    copy = manifold_of(layer).sample().requires_grad_()
    same(manifold_of(layer)(copy), copy)
    assert torch.autograd.gradcheck(manifold_of(layer), copy)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("A, J", [(torch.ones(96), torch.ones(96)), (ist.signature(72, 24),) * 2, (A.abs(), J.abs())])
def test_any_parameter_of_full_rank_gets_a_weight(A, J, scale):
    layer = ist.indefinite_stiefel(nn.Linear(len(J), len(A)), "weight", A, J, direct=True)
    for columns in 1, torch.logspace(0, -5, len(J)):
        nn.init.xavier_uniform_(parameter_of(layer)).data.mul_(scale * columns)
        assert manifold_of(layer).in_manifold(layer.weight)
        if (A > 0).all():
            close(layer.weight, scipy.linalg.polar(parameter_of(layer).detach().double().numpy())[0], 1e-4)


def test_the_gradient_of_a_written_parameter_is_exact():
    """The first and the second derivative, at the pass that normalizes it and at a later one."""
    layer, G = Training("adam", dtype=torch.float64, direct=True).layer, randn(9, 3)
    P = parameter_of(layer)
    P.data.add_(0.1 * randn(9, 3))

    def derivatives(weight, P):
        first = torch.autograd.grad((weight * G).sin().sum(), P, create_graph=True)[0]
        return first.detach(), torch.autograd.grad((first * G).sum(), P)[0]

    copy = P.detach().clone().requires_grad_()
    expected = derivatives(manifold_of(layer)(copy), copy)
    for _ in range(2):
        same(torch.autograd.grad((layer.weight * G).sin().sum(), P)[0], expected[0], 1e-12)
        same(derivatives(layer.weight, P), expected, 1e-12)


def test_a_parameter_with_no_point_in_its_span_gives_nan():
    layer = Training("adam", direct=True).layer
    with torch.no_grad():
        parameter_of(layer).copy_(torch.eye(9, 3))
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


def test_a_step_refuses_a_parameter_with_no_point_in_its_span():
    training = Training("adam", direct=True).run(1)
    parameter_of(training.layer).data.copy_(torch.eye(9, 3))
    before = training.snapshot()
    with pytest.raises(ist.InManifoldError, match="overwritten"):
        training.optimizer.step()
    same(training.snapshot(), before)
    assert all(state["step"] == 1 for state in training.optimizer.state.values())
