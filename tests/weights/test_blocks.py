"""`blocks=`, `orthogonal`, and tables with a point in each row."""

import copy

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from ..counters import PeakMemory
from ..support import (
    OPTIMIZERS,
    WRAPPED,
    A,
    J,
    both_modes,
    close,
    descend,
    manifold_of,
    parameter_of,
    randn,
    rotated,
    same,
)

# name: the layer, its blocks, and each block as X, cut out by slicing
CUTS = {
    "heads": (lambda: nn.Linear(9, 12), 4, lambda W: [part.T for part in W.split(3)]),
    "output": (lambda: nn.Linear(12, 9), (1, 4), lambda W: W.split(3, 1)),
    "grid": (lambda: nn.Linear(6, 27), (3, 2), lambda W: [part for rows in W.split(9) for part in rows.split(3, 1)]),
    "groups": (lambda: nn.Conv2d(2, 6, 3, groups=2), 2, lambda W: [part.flatten(1).T for part in W.split(3)]),
}


@both_modes
@pytest.mark.parametrize("name", ["adam", "sgd", "bb", "lbfgs", "wrapped", "torch_adamw"])
@pytest.mark.parametrize("cut", CUTS)
def test_blocks_train_as_one_batch_of_matrices(cut, name, direct, device):
    make, blocks, sliced = CUTS[cut]
    layer = ist.indefinite_stiefel(make().double(), "weight", A, J, blocks=blocks, direct=direct).to(device)
    batch = nn.ParameterDict({"weight": torch.stack(sliced(layer.weight.detach()))})
    ist.indefinite_stiefel(batch, "weight", A, J, direct=direct, init="keep")
    start, goal = batch.weight.detach(), torch.randn_like(batch.weight)
    for module, matrices in (layer, lambda: torch.stack(sliced(layer.weight))), (batch, lambda: batch.weight):
        optimizer = (OPTIMIZERS | WRAPPED)[name][0]([parameter_of(module)])
        for _ in range(3):
            descend(optimizer, lambda own=optimizer, X=matrices: own.zero_grad() or (X() - goal).square().mean())
    X = torch.stack(sliced(layer.weight))
    close(X, batch.weight, 1e-9)
    close(X.mT @ (A.to(X)[:, None] * X), J.diag().expand(len(X), 3, 3), 1e-12)
    assert not torch.allclose(X, start) and manifold_of(layer).in_manifold(layer.weight).shape == (len(X),)
    layer.weight = start
    same(torch.stack(sliced(layer.weight)), start)


@both_modes
def test_a_checkpoint_of_another_blocking_is_refused(direct):
    """An orthogonal matrix is feasible under both."""
    rows, columns, twin = (ist.orthogonal(nn.Linear(8, 8), blocks=own, direct=direct) for own in (2, (1, 2), (2, 1)))
    rows.weight = torch.eye(8)
    twin.load_state_dict(rows.state_dict())
    with pytest.raises(ist.InManifoldError, match="other blocks"):
        columns.load_state_dict(rows.state_dict())
    same(twin.weight, torch.eye(8))


@pytest.mark.parametrize(
    "blocks, error, words",
    [
        (5, ValueError, "cannot be cut"),
        (0, ValueError, "at least 1"),
        (2.0, TypeError, "whole number"),
        ((1, 1, 1), TypeError, "pair"),
        (2, ValueError, r"blocks of shape \(6, 9\)"),
    ],
)
def test_blocks_that_do_not_fit(blocks, error, words):
    layer = nn.Linear(9, 12)
    with pytest.raises(error, match=words):
        ist.indefinite_stiefel(layer, "weight", A, J, blocks=blocks)
    assert type(layer) is nn.Linear


@pytest.mark.parametrize(
    "layer, options, as_columns",
    [
        (nn.Linear(3, 5), {}, lambda W: W),
        (nn.Linear(5, 3, dtype=torch.complex64), {}, lambda W: W.T),
        (nn.Conv2d(2, 4, 3), {}, lambda W: W.flatten(1).T),
        (nn.Conv1d(1, 6, 2), {"blocks": 2}, lambda W: W.view(2, 3, 2)),
        (nn.Conv2d(1, 4, 2), {"direct": True}, lambda W: W.flatten(1)),
        (nn.ParameterDict({"weight": torch.randn(7, 2, 4)}), {}, lambda W: W.mT),
        (nn.Embedding(6, 3, sparse=True), {"blocks": 6, "direct": True}, lambda W: W[..., None]),
    ],
)
def test_orthogonal_takes_its_sizes_from_the_weight(layer, options, as_columns):
    X = as_columns(ist.orthogonal(copy.deepcopy(layer), **options).weight)
    close(X.mH @ X, torch.eye(X.shape[-1]).expand(*X.shape[:-2], -1, -1), 1e-6)


def test_orthogonal_needs_a_matrix():
    for layer, name in (nn.Linear(2, 2), "bias"), (nn.Linear(2, 2), "kernel"), (nn.LazyLinear(2), "weight"):
        with pytest.raises(ValueError, match="two dimensions|has no"):
            ist.orthogonal(layer, name)


def table_of(rows=40, sparse=True, dtype=torch.float64):
    torch.manual_seed(0)
    table = nn.Embedding(rows, 4, sparse=sparse, dtype=dtype)
    return ist.indefinite_stiefel(table, "weight", ist.signature(3, 1), [-1], blocks=rows, direct=True)


def look_up(table, optimizer, rows):
    optimizer.zero_grad()
    table(torch.tensor(rows)).sin().sum().backward()
    optimizer.step()


TABLE_OPTIMIZERS = {
    "adam": OPTIMIZERS["adam"][0],
    "sgd": OPTIMIZERS["sgd"][0],
    "capturable": lambda parameters: ist.RiemannianAdam(parameters, 0.02, amsgrad=True, capturable=True),
    "sparse adam": lambda parameters: ist.riemannian(torch.optim.SparseAdam(parameters, 0.02)),
}


@pytest.mark.parametrize("name", TABLE_OPTIMIZERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_only_the_rows_with_a_gradient_move(name, dtype):
    tables = [table_of(sparse=sparse, dtype=dtype) for sparse in (True, name == "sparse adam")]
    for table in tables:
        optimizer = TABLE_OPTIMIZERS[name](list(table.parameters()))
        look_up(table, optimizer, [1, 2, 2, 7])
        before = copy.deepcopy([table.weight.detach(), *optimizer.state[parameter_of(table)].values()])
        for rows in [7, 9], [9]:
            look_up(table, optimizer, rows)
        after = [table.weight.detach(), *optimizer.state[parameter_of(table)].values()]
        for old, new in zip(before, after, strict=True):
            if getattr(old, "ndim", 0) and old.any():
                assert (old != new).reshape(40, -1).any(1).nonzero().flatten().tolist() == [7, 9]
        assert manifold_of(table).in_manifold(table.weight)
    close(tables[0].weight, tables[1].weight, 1e-12 if dtype is torch.float64 else 1e-2)


@pytest.mark.parametrize("name", ["adam", "sgd", "sparse adam"])
def test_a_step_on_a_few_rows_copies_no_more(name):
    table = table_of(20_000)
    optimizer = TABLE_OPTIMIZERS[name](list(table.parameters()))
    look_up(table, optimizer, [0])
    address = parameter_of(table).const_data_ptr() if hasattr(torch.Tensor, "const_data_ptr") else None
    with PeakMemory() as memory:
        look_up(table, optimizer, [5, 17, 19_999])
    assert memory.peak < parameter_of(table).nbytes / 50
    assert address is None or address == parameter_of(table).const_data_ptr()


@pytest.mark.parametrize(
    "make",
    [
        lambda P: ist.RiemannianAdam(P, 10.0, max_length=torch.inf),
        lambda P: ist.RiemannianSGD(P, 100.0, max_length=3.0),
        lambda P: ist.RiemannianBBGD(P, 10.0),
        lambda P: ist.riemannian(torch.optim.SGD(P, 100.0, momentum=0.9)),
        lambda P: torch.optim.SparseAdam(P, 0.01),
    ],
)
def test_all_rows_start_and_stay_on_one_sheet(make):
    table = table_of()
    optimizer, start = make(list(table.parameters())), table.weight.detach()
    for step in range(5):
        look_up(table, optimizer, list(range(step, 40, 2)))
        assert (table.weight[:, -1] >= 1).all() and manifold_of(table).in_manifold(table.weight)
    assert (start[:, -1] >= 1).all() and not torch.allclose(table.weight, start)


def test_an_empty_look_up_moves_nothing():
    table = table_of()
    start = table.weight.detach()
    table(torch.zeros(0, dtype=torch.long)).sum().backward()
    ist.RiemannianAdam(table.parameters()).step()
    same(table.weight, start)


@pytest.mark.parametrize("A", [ist.signature(3, 1).diag(), rotated(ist.signature(3, 1).double()).float()])
@pytest.mark.parametrize("init", ["auto", "keep"])
def test_rows_start_on_one_sheet_whatever_the_table_held(A, init):
    table = nn.Embedding(30, 4)
    table.weight.data = ist.IndefiniteStiefel(A, [-1]).sample(30).squeeze(-1) * torch.randn(30, 1)
    W = ist.indefinite_stiefel(table, "weight", A, [-1], blocks=30, direct=True, init=init).weight
    assert (W @ A @ W.T <= -0.999).all()


def test_a_bare_parameter_in_blocks():
    manifold = ist.IndefiniteStiefel(A, J, blocks=4)
    X = nn.Parameter(manifold.sample(4).flatten(0, 1))
    descend(ist.RiemannianAdam([X], 0.1, manifold=manifold), lambda: X.sin().sum())
    assert manifold.in_manifold(X).tolist() == manifold.in_manifold(X.view(4, 9, 3)).tolist() == [True] * 4


@pytest.mark.parametrize("sheet", [1, -1])
@pytest.mark.parametrize("init", ["auto", "keep"])
def test_a_bad_row_does_not_cost_a_table_its_good_ones(sheet, init):
    x = torch.randn(100, 5)
    rows = torch.cat([x, sheet * (1 + x.square().sum(1, keepdim=True)).sqrt()], 1)
    rows[0] = 0 if init == "auto" else -3 * rows[0]
    table = nn.Embedding.from_pretrained(rows.clone(), freeze=False)
    ist.indefinite_stiefel(table, "weight", ist.signature(5, 1), [-1], blocks=100, direct=True, init=init)
    same(table.weight[1:], rows[1:])
    assert manifold_of(table).in_manifold(table.weight) and sheet * table.weight[0, -1] >= 1


@both_modes
def test_one_feasible_block_among_others_is_kept(direct):
    layer = nn.Linear(8, 16)
    layer.weight.data[4:8], layer.weight.data[8:12] = torch.eye(4, 8), 1.003 * torch.eye(4, 8)
    heads = ist.orthogonal(layer, blocks=4, direct=direct).weight.view(4, 4, 8)
    close(heads[1:3], torch.eye(4, 8).expand(2, 4, 8), 1e-6)
    close(heads @ heads.mT, torch.eye(4).expand(4, 4, 4), 1e-5)


@pytest.mark.parametrize("name", ["adam", "sgd", "SparseAdam", "torch's SGD"])
@pytest.mark.parametrize("transpose", [None, True])
def test_a_table_of_matrices_trains_as_a_batch_of_them(name, transpose, device):
    A, J, rows = ist.signature(4, 1), ist.signature(2, 1), torch.tensor([1, 4, 4, 7], device=device)
    table = nn.Embedding(3000, 15, sparse=True, device=device, dtype=torch.float64)
    ist.indefinite_stiefel(table, "weight", A, J, blocks=3000, direct=True, transpose=transpose)

    def matrices(weight):
        return weight.view(-1, 3, 5).mT if transpose else weight.view(-1, 5, 3)

    start, goal, manifold = matrices(table.weight.detach()), randn(5, 3, device=device), ist.IndefiniteStiefel(A, J)
    close(start.mT * A.to(start) @ start, J.diag().expand(3000, 3, 3), 1e-12)
    batch = nn.Parameter(start[[1, 4, 7]])
    if name in OPTIMIZERS:
        ours, theirs = OPTIMIZERS[name][0](table.parameters()), OPTIMIZERS[name][0]([batch], manifold=manifold)
    else:
        kinds = (torch.optim.SparseAdam, torch.optim.Adam) if name == "SparseAdam" else (torch.optim.SGD,) * 2
        ours, theirs = (
            ist.riemannian(kinds[0](table.parameters(), 0.02)),
            ist.riemannian(kinds[1]([batch], 0.02), manifold),
        )
    for _ in range(3):
        ours.zero_grad(), theirs.zero_grad()
        with PeakMemory() as memory:
            descend(ours, lambda: (matrices(table(rows)) - goal).square().sum())
        descend(theirs, lambda: (batch[[0, 1, 1, 2]] - goal).square().sum())
    end = matrices(table.weight)
    close(end[[1, 4, 7]], batch, 1e-6)
    assert (end != start).any(-1).any(-1).sum() == 3 and memory.peak < start.nbytes / 10


def test_a_look_up_copies_only_its_rows():
    table = nn.Embedding(50_000, 6, sparse=True)
    ist.indefinite_stiefel(table, "weight", ist.signature(5, 1), [-1], blocks=50_000, direct=True)
    with PeakMemory() as memory:
        table(torch.arange(10)).sum().backward()
    assert memory.peak < 1000
