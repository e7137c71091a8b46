"""XᴴAX = J in layers, optimizers and solvers. The geometry itself is in `geometry/test_contract`."""

import io

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from torch import nn

import torch_istiefel as ist

from .support import (
    METHODS,
    OPTIMIZERS,
    RETRACTIONS,
    RIEMANNIAN,
    A,
    J,
    Training,
    both_modes,
    close,
    descend,
    feasible,
    manifold_of,
    pairwise,
    randn,
    rotated,
    same,
    spd,
    trace_cost,
    trace_minimum,
)

both_precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
C = torch.complex128


@pairwise(
    method=METHODS,
    metric=["canonical", "inverse_canonical", "euclidean"],
    retraction=RETRACTIONS,
    dtype=[torch.complex64, C],
)
def test_minimize_with_a_real_a(method, metric, retraction, dtype, device):
    M, manifold = spd(9, device, C), ist.IndefiniteStiefel(A.to(device), J, metric=metric, retraction=retraction)
    result = ist.minimize(trace_cost(M.to(dtype)), manifold, manifold.sample(2, dtype=dtype), method=method)
    assert result.converged.all() and manifold.in_manifold(result.point)
    assert result.point.dtype is dtype and result.cost.dtype is dtype.to_real()
    close(result.cost, trace_minimum(M, A, J), 1e-8 if dtype is C else 1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "form",
    [torch.Tensor.numpy, torch.Tensor.to_sparse, scipy.sparse.csr_matrix, lambda H: ist.Operator(H.matmul, 9, dtype=C)],
    ids=["dense", "sparse", "scipy", "operator"],
)
def test_minimize_with_a_complex_a_and_j(form, method):
    M, H = spd(9, dtype=C), rotated(A.double(), C)
    manifold = ist.IndefiniteStiefel(form(H), rotated(J.double(), C))
    result = ist.minimize(trace_cost(M), manifold, method=method, gradient=lambda X: 2 * M @ X)
    mu = scipy.linalg.eigh(H, M, eigvals_only=True)
    assert result.converged and ist.check_gradient(trace_cost(M), manifold, lambda X: 2 * M @ X)
    close(result.cost, (1 / np.abs(mu[[0, -1, -2]])).sum(), 1e-8)
    with pytest.raises(RuntimeError, match="does not match"):
        ist.check_gradient(trace_cost(M), manifold, lambda X: (2 * M @ X).conj())


@pytest.mark.parametrize("p, q", [(3, 0), (1, 1), (3, 2)])
@both_precisions
def test_procrustes_finds_a_planted_matrix(p, q, dtype, device):
    signs, K = ist.signature(p, q, device=device), randn(6, p + q, p + q, dtype=C, device=device)
    X, G = torch.linalg.matrix_exp(signs[:, None] * (K - K.mH) / 2), randn(6, 12, p + q, dtype=C, device=device)
    result = ist.procrustes(G.to(dtype), (G @ X).to(dtype), signs)
    assert result.converged.all() and result.point.dtype is dtype and result.cost.dtype is dtype.to_real()
    close(result.point, X, 1e-11 if dtype is C else 1e-5)


def test_unitary_procrustes_of_real_and_complex_data():
    G, B = randn(20, 5), randn(20, 5, dtype=C)
    U, _, Vh = torch.linalg.svd(G.T.to(C) @ B)
    close(ist.procrustes(G, B, torch.ones(5)).point, U @ Vh, 1e-10)


@both_precisions
@both_modes
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_training_and_resuming(name, direct, dtype, device):
    whole, file = Training(name, device, dtype, direct=direct), io.BytesIO()
    before = whole.loss()
    torch.save([whole.run(24).model.state_dict(), whole.optimizer.state_dict()], file)
    assert whole.run(6).loss() < 0.5 * before and feasible(whole.layer) and whole.layer.weight.imag.abs().max() > 0.1
    second = Training(name, device, dtype, seed=1, direct=direct)
    for target, state in zip((second.model, second.optimizer), torch.load(io.BytesIO(file.getvalue())), strict=True):
        target.load_state_dict(state)
    if name != "torch_lbfgs":  # torch casts the flat, real state of its LBFGS to the parameters' dtype.
        same(second.run(6).snapshot(), whole.snapshot())


@both_modes
@pytest.mark.parametrize("name", RIEMANNIAN)
def test_unitary_layers_reach_the_polar_factor(name, direct):
    targets = torch.linalg.qr(randn(3, 5, 5, dtype=C)).Q @ spd(5, dtype=C)
    layers = nn.ModuleList(nn.Linear(n, 5, bias=False, dtype=C) for n in (5, 5, 2))
    for layer in layers:
        ist.indefinite_stiefel(layer, "weight", torch.ones(5), torch.ones(layer.in_features), direct=direct)
    pairs = [(layer, target[:, : layer.in_features]) for layer, target in zip(layers, targets, strict=True)]
    make, with_closure = RIEMANNIAN[name]
    optimizer = make(layers.parameters())

    def loss():
        return sum((layer.weight - target).abs().square().sum() for layer, target in pairs)

    for _ in range(40 if with_closure else 250):
        optimizer.zero_grad()
        descend(optimizer, loss)
    for layer, target in pairs:
        close(layer.weight, scipy.linalg.polar(target)[0], 1e-3)


@pytest.mark.parametrize(
    "ours, theirs, options",
    [
        (ist.RiemannianAdam, torch.optim.Adam, {"amsgrad": True}),
        (ist.RiemannianSGD, torch.optim.SGD, {"momentum": 0.9}),
    ],
)
def test_free_complex_parameters_step_as_in_torch(ours, theirs, options):
    starts, ends = [randn(3, 2, dtype=C), randn(dtype=C), randn(4)], []
    for kind in ours, theirs:
        parameters = [nn.Parameter(start.clone()) for start in starts]
        optimizer = kind(parameters, lr=0.05, weight_decay=0.1, **options)
        for _ in range(5):
            optimizer.zero_grad()
            sum((p.conj() - 1j).abs().pow(3).sum() for p in parameters).backward()
            optimizer.step()
        ends.append(parameters)
    same(*ends, 1e-13)


@both_modes
@pytest.mark.parametrize("shape", [(9, 3), (3, 9)], ids=["tall", "wide"])
def test_a_layer_with_a_complex_constraint(shape, direct):
    H, K = rotated(A.double(), C), rotated(J.double(), C)
    layer = ist.indefinite_stiefel(nn.Linear(*shape[::-1], dtype=C), "weight", H, K, direct=direct)
    optimizer, target = (
        ist.RiemannianAdam(layer.parameters(), 0.01),
        layer.weight.detach() + 0.1 * randn(*shape, dtype=C),
    )
    losses = []
    for _ in range(20):
        optimizer.zero_grad()
        losses.append(descend(optimizer, lambda: (layer.weight - target).abs().square().sum()))
    X = layer.weight if shape == (9, 3) else layer.weight.mH
    assert losses[-1] < 0.5 * losses[0] and manifold_of(layer).in_manifold(layer.weight)
    close(X.mH @ H @ X, K, 1e-13)
    P = layer.parametrizations.weight.original.detach() + 0.01 * randn(*shape, dtype=C)
    assert torch.autograd.gradcheck(manifold_of(layer), P.requires_grad_(), fast_mode=True)
    other = ist.indefinite_stiefel(nn.Linear(*shape[::-1], dtype=C), "weight", H, K, direct=not direct)
    other.load_state_dict(layer.state_dict())
    close(other.weight, layer.weight, 1e-14)
    conjugate = ist.indefinite_stiefel(nn.Linear(*shape[::-1], dtype=C), "weight", H.conj(), K, direct=direct)
    with pytest.raises((RuntimeError, ValueError), match="another A or J"):
        conjugate.load_state_dict(layer.state_dict())


def test_an_imaginary_part_is_never_dropped():
    H = rotated(A.double(), C)
    with pytest.raises(TypeError, match="complex"):
        ist.indefinite_stiefel(nn.Linear(3, 9), "weight", H, J)
    with pytest.raises(TypeError, match="complex"):
        ist.IndefiniteStiefel(H, J).sample(dtype=torch.float64)
    with pytest.raises(ValueError, match="not Hermitian"):
        ist.IndefiniteStiefel(H + 0.1j, J)
    with pytest.raises(TypeError, match="complex"):
        ist.minimize(trace_cost(spd(9, dtype=C)), ist.IndefiniteStiefel(A.double(), J))
    layer = Training("adam").layer
    with pytest.raises(TypeError, match="complex"):
        layer.weight = manifold_of(layer).sample(dtype=C)
    with pytest.raises((RuntimeError, TypeError, ValueError), match="complex"):
        layer.load_state_dict(Training("adam", dtype=torch.complex64).layer.state_dict())
