"""`riemannian`, around torch's optimizers and a third party's."""

import copy
import pickle
from functools import partial

import pytest
import torch
from scipy.linalg import solve_continuous_lyapunov
from torch import nn
from torch.optim import SGD, Adafactor, AdamW

import torch_istiefel as ist

from ..support import (
    A,
    J,
    Training,
    both_fields,
    close,
    descend,
    feasible,
    manifold_of,
    parameter_of,
    randn,
    rotated,
    same,
    small_problem,
)


class Lion(torch.optim.Optimizer):
    """It writes through `.data`, and takes any entry in `state` for its own."""

    def __init__(self, parameters, lr):
        super().__init__(parameters, {"lr": lr})

    def step(self, closure=None):
        loss = closure and closure()
        for group in self.param_groups:
            for P in group["params"]:
                if P not in self.state:
                    self.state[P]["mean"] = torch.zeros_like(P)
                P.data.sub_(self.state[P]["mean"].lerp_(P.grad, 0.1).sign(), alpha=group["lr"])
        return loss


INNER = {
    "adamw": partial(AdamW, lr=0.02),
    "fused": partial(AdamW, lr=0.02, fused=True),
    "sgd": partial(SGD, lr=0.02, momentum=0.9),
    "adagrad": partial(torch.optim.Adagrad, lr=0.1),
    "adafactor": partial(Adafactor, lr=0.05),
    "lion": partial(Lion, lr=0.01),
}
if hasattr(torch.optim, "Muon"):
    INNER["muon"] = lambda parameters: torch.optim.Muon([P for P in parameters if P.ndim == 2], 0.02)


def wrapped(name, direct=True, **options):
    training = Training("adam", direct=direct, **options)
    training.optimizer = ist.riemannian(INNER[name](training.model.parameters()))
    return training


@pytest.mark.parametrize("name", INNER)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_trains_and_resumes_and_is_copied(name, dtype, device):
    training, closed = (wrapped(name, device=device, dtype=dtype) for _ in range(2))
    loss, closed.with_closure = training.loss(), True
    same(training.run(40).snapshot(), closed.run(40).snapshot())
    assert training.loss() < loss / 2 and manifold_of(training.layer).in_manifold(parameter_of(training.layer))
    twin, resumed = copy.deepcopy(training), wrapped(name, device=device, dtype=dtype, seed=7)
    resumed.model.load_state_dict(training.snapshot())
    resumed.optimizer.load_state_dict(copy.deepcopy(training.optimizer.state_dict()))
    training.run(3)
    # On CUDA, torch's own copy of Adafactor raises a KeyError.
    for other in [resumed] if (name, device) == ("adafactor", "cuda") else [twin, resumed]:
        same(other.run(3).snapshot(), training.snapshot())


def tangent_basis(X, A):
    """Orthonormal, in the real coordinates of X, from the null space of the constraint's derivative."""
    as_real = torch.view_as_real if X.is_complex() else torch.clone
    as_given = torch.view_as_complex if X.is_complex() else torch.clone
    jacobian = torch.func.jacrev(lambda Y: as_real(as_given(Y).mH @ A @ as_given(Y)))(as_real(X))
    _, values, Vh = torch.linalg.svd(jacobian.reshape(-1, as_real(X).numel()))
    return Vh[int((values > 1e-9).sum()) :], lambda Y: as_real(Y).flatten()


@both_fields
@pytest.mark.parametrize("A, J", [(A.abs(), J.abs()), (A, J), (3 * J, J), (rotated(A.double()), J)])
def test_the_gradient_becomes_its_orthogonal_projection(A, J, dtype):
    manifold = ist.IndefiniteStiefel(A.double(), J)
    X, G = nn.Parameter(manifold.sample(dtype=dtype)), randn(len(A), 3, dtype=dtype)
    basis, flat = tangent_basis(X.detach(), (A if A.ndim == 2 else A.diag()).to(dtype))
    start, X.grad = X.detach().clone(), G.clone()
    ist.riemannian(SGD([X], 1e-7), manifold).step()
    close(basis.T @ basis @ flat(X.grad), flat(X.grad), 1e-12)
    close(flat(X.grad), basis.T @ basis @ flat(G), 1e-12)
    close((start - X) / 1e-7, X.grad, 1e-5)


@both_fields
@pytest.mark.parametrize("negative_rows", [10, 30])
def test_the_projection_of_a_large_weight(negative_rows, dtype):
    """Against SciPy's solution of the Lyapunov equation. Beyond k = 128, (AX)ᵀAX comes from the negative rows."""
    A = ist.signature(120, negative_rows).double()
    manifold = ist.IndefiniteStiefel(A, ist.signature(120, 10))
    X, G = nn.Parameter(manifold.sample(dtype=dtype)), randn(len(A), 130, dtype=dtype)
    AX, X.grad = A[:, None] * X.detach(), G.clone()
    U = torch.tensor(solve_continuous_lyapunov((AX.mH @ AX).numpy(), (AX.mH @ G + G.mH @ AX).numpy()))
    ist.riemannian(SGD([X], 1e-7), manifold).step()
    close(AX.mH @ X.grad, -X.grad.mH @ AX, 1e-12)
    close(X.grad, G - AX @ U, 1e-2)


@pytest.mark.parametrize("rapidity", [2, 5])
def test_the_projections_are_adjoint_however_large_x_is(rapidity):
    """So SGD descends by lr·‖Π(G)‖²."""
    manifold = ist.IndefiniteStiefel(A.double(), J)
    generator = torch.zeros(9, 9, dtype=torch.float64)
    generator[0, 8] = generator[8, 0] = rapidity
    start, G = generator.matrix_exp() @ manifold.sample(), randn(9, 3)
    X = nn.Parameter(start.clone())
    X.grad = G.clone()
    ist.riemannian(SGD([X], 1e-6), manifold).step()
    close(((start - X) * G).sum() / 1e-6 / X.grad.square().sum(), 1.0, 1e-3)
    assert X.grad.norm() <= G.norm()


def test_bare_parameters_converge_in_late_groups_and_pickles():
    cost, manifold, start, minimum = small_problem()
    optimizer = ist.riemannian(SGD([nn.Parameter(torch.ones(1))], 0.02, momentum=0.9))
    optimizer.add_param_group({"params": [nn.Parameter(start)], "manifold": manifold})
    optimizer.load_state_dict(saved := optimizer.state_dict())
    optimizer = pickle.loads(pickle.dumps(optimizer))
    (X,) = optimizer.param_groups[1]["params"]
    for _ in range(300):
        descend(optimizer, lambda: optimizer.zero_grad() or cost(X))
    close(cost(X), minimum, 1e-9)
    assert manifold.in_manifold(X) and saved["param_groups"][1]["manifold"] is True


def test_free_parameters_and_charts_are_left_alone():
    plain, other = Training("torch_adamw"), wrapped("adamw", direct=False)
    same(other.run(5).snapshot(), plain.run(5).snapshot())


@pytest.mark.parametrize("name", ["adamw", "fused"])
def test_a_loss_scale_clipping_and_a_scheduler(name, device):
    plain, scaled = (wrapped(name, device=device) for _ in range(2))
    for training, scale in (plain, 1.0), (scaled, 2.0**16):
        scaler, optimizer = torch.amp.GradScaler(device, init_scale=scale), training.optimizer
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 8)
        for step in range(6):
            optimizer.zero_grad()
            before = training.snapshot()
            scaler.scale(training.loss() * (torch.inf if step == 2 else 1)).backward()
            if step % 2:
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(training.model.parameters(), 0.1)
            scaler.step(optimizer)
            scaler.update()
            scheduler.step()
            assert torch.equal(training.layer.weight, before["0.parametrizations.weight.original"]) == (step == 2)
    same(scaled.snapshot(), plain.snapshot(), 1e-6)


def test_a_nan_gradient_skips_the_step_and_is_reported():
    training = wrapped("adamw").run(2)
    P, before = parameter_of(training.layer), training.layer.weight.detach()
    with pytest.warns(UserWarning, match="skipped") as said:
        for _ in range(200):
            training.optimizer.zero_grad()
            P.grad = torch.full_like(P, torch.nan)
            training.optimizer.step()
    same(P, before)
    loss = training.loss()
    assert len(said) == 1 and training.run(10).loss() < loss and feasible(training.layer)


def test_a_step_is_bounded_and_wrapping_again_replaces_the_options():
    layer = ist.orthogonal(nn.Linear(3, 9), direct=True)
    start, optimizer = layer.weight.detach(), ist.riemannian(SGD(layer.parameters(), 1e4), max_length=0.01)
    assert ist.riemannian(optimizer, max_length=0.2) is optimizer
    descend(optimizer, lambda: layer(torch.randn(4, 3)).sum())
    assert 0.1 < torch.linalg.matrix_norm(layer.weight - start, 2) <= 0.2


def test_what_it_cannot_serve():
    training = Training("adam", direct=True)
    parameters, before = list(training.model.parameters()), training.layer.weight.detach()
    with pytest.raises(TypeError, match="RiemannianLBFGS"):
        ist.riemannian(torch.optim.LBFGS(parameters))
    with pytest.raises(TypeError, match="already"):
        ist.riemannian(training.optimizer)
    with pytest.raises(TypeError, match="needs a torch.optim.Optimizer"):
        ist.riemannian(AdamW)
    with pytest.raises(ValueError, match="max_length"):
        ist.riemannian(AdamW(parameters), max_length=0)
    with pytest.raises(ist.InManifoldError):
        ist.riemannian(AdamW([nn.Parameter(torch.ones(9, 3))]), ist.IndefiniteStiefel(A, J))

    class Searching(Lion):
        def step(self, closure):
            super().step(closure)
            return closure()

    with pytest.raises(TypeError, match="more than once.*RiemannianLBFGS"):
        ist.riemannian(Searching(parameters, 0.1)).step(lambda: training.closure())
    same(parameter_of(training.layer), before)


def test_a_subclass_that_calls_its_parents_step():
    """torch then runs the hooks twice."""

    class Logged(AdamW):
        def step(self, closure=None):
            return super().step(closure)

    for with_closure in False, True:
        plain, other = wrapped("adamw"), wrapped("adamw")
        other.optimizer, other.with_closure = ist.riemannian(Logged(other.model.parameters(), 0.02)), with_closure
        same(other.run(3).snapshot(), plain.run(3).snapshot())


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_step_and_one_that_has_raised():
    torch.compiler.reset()
    plain, other = (wrapped("sgd", dtype=torch.bfloat16) for _ in range(2))
    for training in plain, other:  # A compiler may multiply and add in two steps, which then round alike.
        training.optimizer.param_groups[0]["lr"] = 2**-6
    step = torch.compile(other.optimizer.step, backend="eager")
    for _ in range(3):
        with pytest.raises(ZeroDivisionError):
            other.optimizer.step(lambda: 1 / 0)
        other.closure()
        step()
    same(other.snapshot(), plain.run(3).snapshot())
