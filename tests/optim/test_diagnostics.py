"""`diagnostics`, and the warnings that use its counts."""

import math

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from ..support import CLOSURE_FREE, A, J, Training, boosted, both_modes, close, parameter_of, rotated


@both_modes
@pytest.mark.parametrize("rapidity", [0, 0.5, 4])
def test_the_rapidity_of_a_lorentz_layer(rapidity, direct, device):
    signs, K = ist.signature(7, 1), torch.zeros(8, 8)
    K[0, 7] = K[7, 0] = rapidity
    turns = [torch.block_diag(torch.linalg.qr(torch.randn(7, 7)).Q, torch.ones(1, 1)) for _ in range(2)]
    layer = boosted(0, direct)
    layer.weight = turns[0] @ K.matrix_exp() @ turns[1]
    model = nn.Sequential(layer, ist.orthogonal(nn.Linear(8, 8)), nn.Linear(8, 2)).to(device)
    found = ist.diagnostics(model)
    assert list(found) == ["0.weight", "1.weight"] and found["1.weight"].rapidity == 0
    close(found["0.weight"].rapidity, rapidity, 1e-4)
    W = layer.weight.detach().cpu().double()
    sizes = W.norm(dim=0)
    close(found["0.weight"].residual, ((W.T * signs @ W - signs.diag()) / sizes / sizes[:, None]).abs().max(), 3e-7)
    assert [line.split()[0] for line in str(found).splitlines()] == ["weight", "0.weight", "1.weight"]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_rapidity_of_the_farthest_point_of_a_table_under_a_dense_a(dtype):
    values, Q = torch.tensor([4.0, 9.0, -1 / 4]).double(), torch.linalg.qr(torch.randn(3, 3, dtype=dtype)).Q
    points = torch.tensor([[math.sinh(r), 0, math.cosh(r)] for r in (1, 2.5, 0)], dtype=dtype) / values.abs().sqrt()
    table = nn.Embedding.from_pretrained((Q @ points.T).mH.resolve_conj())
    ist.indefinite_stiefel(table, "weight", Q * values @ Q.mH, [-1], blocks=3, direct=True)
    close(ist.diagnostics(table)["weight"].rapidity, 2.5, 1e-9)


@pytest.mark.parametrize("name", [*CLOSURE_FREE, "wrapped", "torch_adamw"])
def test_every_step_is_counted_and_one_skip_in_five_is_reported(name, device):
    training = Training(name, device, direct=True)
    with pytest.warns(UserWarning, match="20 of the last 100 steps were skipped"):
        for step in range(1, 133):
            training.closure()
            if step % 5 == 0:
                parameter_of(training.layer).grad[0, 0] = torch.nan
            training.optimizer.step()
            if step in (7, 100):
                assert ist.diagnostics(training.model, training.optimizer)["0.weight"].skipped == step // 5
    assert ist.diagnostics(training.model)["0.weight"].skipped == 26
    training.use(name)
    assert ist.diagnostics(training.model, training.optimizer)["0.weight"].skipped == 0


@pytest.mark.parametrize("make", [ist.RiemannianSGD, lambda own, lr: ist.riemannian(torch.optim.SGD(own, lr))])
def test_weights_of_one_batch_are_counted_apart(make):
    model = nn.ModuleList(
        ist.indefinite_stiefel(nn.Linear(3, 18), "weight", A, J, blocks=2, direct=True) for _ in range(3)
    )
    optimizer = make(model.parameters(), 1e-3)
    for _ in range(4):
        for layer, size in zip(model, (1.0, 1e6, torch.inf), strict=True):
            parameter_of(layer).grad = torch.cat([torch.randn(9, 3), size * torch.randn(9, 3)])
        optimizer.step()
    assert [record[2:] for record in ist.diagnostics(model, optimizer).values()] == [(0, 0), (0, 4), (4, 0)]


def test_a_layers_repr():
    layer = ist.indefinite_stiefel(nn.Linear(3, 18), "weight", rotated(A.double()), J, blocks=2, direct=True)
    assert all(words in repr(layer) for words in ("A's inertia=(6, 3)", "J's inertia=(2, 1)", "direct", "blocks=2"))
    assert "chart" in repr(ist.orthogonal(nn.Linear(3, 3)))
