"""Ordinary acts that must not lose or change a trained weight."""

import copy
import io
import linecache
import math
import sys

import geotorch
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torch_istiefel as ist

from ..support import both_modes, close, gap, manifold_of, parameter_of, same

S, F64 = ist.signature, torch.float64


def points_at(distance, rows):
    direction = nn.functional.normalize(torch.randn(rows, 5, dtype=F64))
    return torch.cat([direction * math.sinh(distance), torch.full((rows, 1), math.cosh(distance), dtype=F64)], 1)


def hyperbolic(values, direct=True):
    table = nn.Embedding.from_pretrained(values.clone(), freeze=False)
    return ist.indefinite_stiefel(table, "weight", S(5, 1), [-1], blocks=len(values), direct=direct)


def train(layer, optimizer, steps):
    x = torch.linspace(-3, 3, 16 * layer.in_features).sin().view(16, -1).to(next(layer.parameters()))
    for _ in range(steps):
        optimizer.zero_grad()
        (layer(x) - 1).float().square().mean().backward()
        optimizer.step()
    return layer


@both_modes
@pytest.mark.parametrize(
    "distance, coarse, noise", [(4, torch.bfloat16, 0), (6, torch.float16, 0), (9, torch.float32, 0), (3, F64, 0.01)]
)
def test_constraining_keeps_a_rounded_or_slightly_moved_table(distance, coarse, noise, direct):
    points = points_at(distance, 200)
    values = (points * (1 + noise * torch.randn_like(points))).to(coarse).double()
    table = hyperbolic(values, direct)
    assert ((table.weight - values).norm(dim=1) < 0.03 * values.norm(dim=1)).all()
    assert manifold_of(table).in_manifold(table.weight)


@pytest.mark.parametrize("n, k, q", [(64, 64, 0), (512, 8, 0), (64, 16, 4)])
def test_constraining_projects_a_weight_near_a_point(n, k, q):
    layer, A, J = nn.Linear(k, n), S(n - q, q), S(k - q, q)
    X = ist.IndefiniteStiefel(A, J).sample()
    layer.weight.data = 0.98 * X + 0.05 * X.std() * torch.randn_like(X)
    distance = gap(layer.weight, X)
    assert gap(ist.indefinite_stiefel(layer, "weight", A, J).weight, X) < distance


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("n, k, q", [(64, 64, 0), (48, 16, 0), (9, 3, 1), (512, 4, 256), (64, 16, 16)])
def test_a_fresh_layer_is_sampled(n, k, q, dtype):
    for seed in range(10):
        weights = []
        for init in "auto", "sample":
            torch.manual_seed(seed)
            layer, J = nn.Linear(k, n, dtype=dtype), S(k - k * q // n, k * q // n)
            weights.append(ist.indefinite_stiefel(layer, "weight", S(n - q, q), J, init=init).weight)
        same(*weights)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_ctrl_c_at_any_line_of_a_wrapped_step(dtype):
    def build():
        torch.manual_seed(0)
        layers = [ist.orthogonal(nn.Linear(3, n, False), direct=True) for n in (3, 5, 5)]
        model = nn.ModuleList(layers).to(dtype)
        optimizer = ist.riemannian(torch.optim.AdamW(model.parameters(), 0.1))
        for P in model.parameters():
            P.grad = torch.randn_like(P)
        optimizer.step()
        return model, optimizer

    def weights():
        return [P.detach().clone() for P in model.parameters()]

    def tracer(frame, event, _):
        nonlocal left
        if not frame.f_code.co_filename.endswith(("masters.py", "riemannian.py", "bucket.py", "adam.py")):
            return None
        # Python does not leave a `with` block if a tracer raises while it does so.
        if event == "line" and "with " not in source(frame) and (left := left - 1) == 0:
            raise KeyboardInterrupt
        return tracer

    def source(frame):
        return linecache.getline(frame.f_code.co_filename, frame.f_lineno)

    model, optimizer = build()
    before, after = weights(), optimizer.step() or weights()
    for line in range(1, 10**6, 7):
        (model, optimizer), left, earlier = build(), line, sys.gettrace()
        sys.settrace(tracer)
        try:
            optimizer.step()
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(earlier)
        for P, layer, *ends in zip(weights(), model, before, after, strict=True):
            assert any(torch.equal(P, end) for end in ends) and torch.equal(layer.weight, P)
        assert all(P is Q for P, Q in zip(optimizer.param_groups[0]["params"], model.parameters(), strict=True))
    assert line > 300


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("wraps_first", [False, True])
@pytest.mark.parametrize("kind", [torch.optim.AdamW, lambda own, lr: torch.optim.SGD(own, lr, 0.9)])
def test_resuming_in_either_order_repeats_the_run(kind, wraps_first, dtype):
    def build():
        layer = ist.orthogonal(nn.Linear(8, 8, bias=False), direct=True).to(dtype)
        return layer, kind([{"params": layer.parameters(), "manifold": None}], 0.02)

    (layer, optimizer), (resumed, second), file = build(), build(), io.BytesIO()
    train(layer, ist.riemannian(optimizer), 5)
    torch.save([layer.state_dict(), optimizer.state_dict()], file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(saved[0])
    (ist.riemannian(second) if wraps_first else second).load_state_dict(saved[1])
    same(train(resumed, ist.riemannian(second), 5).weight, train(layer, optimizer, 5).weight)


def test_a_group_that_has_lost_its_manifold_says_so():
    manifold = ist.IndefiniteStiefel(S(3, 0), [1])
    first, second = (
        torch.optim.SGD([{"params": [nn.Parameter(manifold.sample())], "manifold": manifold}]) for _ in "ab"
    )
    second.load_state_dict(ist.riemannian(first).state_dict())
    with pytest.raises(ValueError, match="before loading"):
        ist.riemannian(second)
    assert ist.riemannian(second, manifold).param_groups[0]["manifold"] is manifold


FOREIGN = {
    "geotorch": lambda layer: geotorch.orthogonal(layer, "weight"),
    "torch": parametrizations.orthogonal,
    "householder": lambda own: parametrizations.orthogonal(own, orthogonal_map="householder", use_trivialization=False),
    "cayley": lambda layer: parametrizations.orthogonal(layer, orthogonal_map="cayley", use_trivialization=False),
}


@both_modes
@pytest.mark.parametrize("shape", [(5, 5), (3, 7), (7, 3)])
@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("steps", [0, 5])
def test_another_librarys_checkpoint_is_refused_with_a_remedy(steps, name, shape, direct):
    old, new = nn.Linear(*shape), ist.orthogonal(nn.Linear(*shape), direct=direct)
    FOREIGN[name](old)
    before, saved = new.weight, train(old, torch.optim.Adam(old.parameters(), 0.05), steps).state_dict()
    for state in [saved] if name in ("householder", "cayley") else [saved, dict(saved)]:  # Without metadata.
        with pytest.raises(ValueError, match="remove_parametrizations"):
            new.load_state_dict(state, strict=False)
    same(new.weight, before)
    new.load_state_dict(parametrize.remove_parametrizations(old, "weight").state_dict())
    close(new.weight, old.weight, 1e-5)


@both_modes
@pytest.mark.parametrize("shape", [(64, 250), (250, 64), (96, 96)])
def test_a_hidden_write_to_any_row_or_column_is_seen(shape, direct):
    layer, x = ist.orthogonal(nn.Linear(*shape, bias=False), direct=direct).requires_grad_(False), torch.eye(shape[0])
    values, before = parameter_of(layer).data, layer(x)
    for lines in values, values.T:
        for line in [lines[0], lines[-1], *lines[5::9]]:
            saved = line.clone()
            line.add_(0.05)
            W = layer(x)
            assert not torch.equal(W, before) and manifold_of(layer).in_manifold(W.T)
            line.copy_(saved)
            same(layer(x), before)


@both_modes
def test_a_huge_table_never_serves_old_rows(direct):
    table, rows = hyperbolic(points_at(1, 40_000).float(), direct).requires_grad_(False), torch.tensor([20_001])
    parameter_of(table).data.mul_(1.01)
    before = table(rows)
    parameter_of(table).data[rows, 0] += 0.1
    assert gap(table(rows), before) > 0.01


def test_an_export_and_a_report_check_in_full(device):
    layer = ist.orthogonal(nn.Linear(96, 96), direct=True).to(device)
    train(layer, ist.riemannian(torch.optim.AdamW(layer.parameters())), 5)
    for check in ist.plain_state_dict, ist.diagnostics:
        twin = train(copy.deepcopy(layer), torch.optim.SGD([nn.Parameter(torch.ones(1))]), 5)
        parameter_of(twin).data[3, 5] += 0.1
        result = check(twin)["weight"]
        assert result.residual < 1e-5 if check is ist.diagnostics else manifold_of(twin).in_manifold(result)


def test_a_weight_that_turns_nan_warns_once_by_name():
    layer = ist.indefinite_stiefel(nn.Linear(16, 64), "weight", S(48, 16), S(12, 4), direct=True)
    with pytest.warns(UserWarning, match=r"Linear.weight of shape \(64, 16\) has turned NaN") as said:
        for _ in range(2):
            nn.init.xavier_uniform_(parameter_of(layer))
            layer(torch.randn(2, 16))
    assert len(said) == 1


@both_modes
@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
def test_a_recurrent_layer_can_be_copied_at_any_time(kind, direct):
    model, x = ist.orthogonal(kind(3, 5), "weight_hh_l0", direct=direct), torch.randn(4, 2, 3)
    for act in lambda: None, lambda: model.to("cpu"), lambda: model(x)[0].sum().backward():
        act()
        twin = copy.deepcopy(model)
        same(twin(x)[0], model(x)[0])
    twin.zero_grad()
    twin(x)[0].sum().backward()
    assert all(P.grad is not None for P in twin.parameters())


@both_modes
def test_a_copy_and_its_original_lose_their_constraints_apart(direct):
    layer, x = ist.orthogonal(nn.Linear(4, 8), direct=direct), torch.randn(4)
    first, second, expected = copy.deepcopy(layer), copy.deepcopy(layer), layer(x)
    for freed in first, layer:
        assert type(parametrize.remove_parametrizations(freed, "weight")) is nn.Linear
        same([layer(x), first(x), second(x)], [expected] * 3)
    assert list(ist.plain_state_dict(second)) == ["weight", "bias"]


def test_a_second_constraint_on_a_copy_leaves_the_original():
    layer, x = ist.orthogonal(nn.GRUCell(3, 3), "weight_hh"), torch.randn(3)
    expected, twin = layer(x), ist.orthogonal(copy.deepcopy(layer), "weight_ih")
    third = parametrize.remove_parametrizations(copy.deepcopy(twin), "weight_hh")
    same([layer(x), third(x)], [expected, twin(x)])


def test_a_fresh_column_near_the_light_cone_is_rarely_taken_for_a_point():
    layers = [ist.indefinite_stiefel(nn.Linear(1, 2000), "weight", ist.signature(1000, 1000), [1]) for _ in range(200)]
    assert sum(layer.weight.norm() > 3 for layer in layers) <= 10  # Some 2% have xᵀAx within 0.5 of 1.
