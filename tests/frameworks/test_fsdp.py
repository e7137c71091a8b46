"""FSDP2 on two and on three ranks, and FSDP1 on two, against one process.

No weight's rows divide evenly on both.
"""

import itertools
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.utils._pytree import tree_leaves

import torch_istiefel as ist

from ..ranks import run_ranks
from ..support import RIEMANNIAN, A, J, Training, feasible, manifold_of, parameter_of, same

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="older releases cannot shard on the CPU")
CASES = list(itertools.product(RIEMANNIAN, (False, True))) + [("wrapped", True)]
RESUMED = [(name, name not in ("sgd", "bb_closure")) for name in [*RIEMANNIAN, "wrapped"]]  # Each optimizer and mode.
HALF = ["adam", "bb_closure", "wrapped"]
PARTLY = list(itertools.product(("adam", "bb", "lbfgs"), ("free", "constrained")))


def build(name, direct, seed=0):
    """A stack of three tall weights, a square one and two wide ones, and a bias with fewer rows than ranks."""
    training = Training(name, dtype=torch.float64, seed=seed, direct=direct)
    constrain = partial(ist.indefinite_stiefel, tensor_name="weight", A=A, direct=direct)
    layers = [constrain(nn.Linear(*shape).double(), J=J) for shape in [(3, 9), (9, 3), (3, 9), (9, 3), (3, 9)]]
    training.model = nn.Sequential(
        *layers, nn.Tanh(), constrain(nn.Linear(9, 9).double(), J=A), nn.Linear(9, 2).double()
    )
    training.x, training.y = training.x[:24], training.y[:24]
    training.use(name)
    return training


def shard(training, name, which="all", mesh=None):
    from torch.distributed.fsdp import fully_shard

    model, mesh = training.model, mesh or dist.init_device_mesh("cpu", (dist.get_world_size(),))
    for module in {"all": [model[0], model[2], model], "free": [model[-1]], "constrained": [model[0], model[6]]}[which]:
        fully_shard(module, mesh=mesh)
    if which == "all":  # Otherwise nothing averages the gradients of the other layers.
        training.x, training.y = (
            data.chunk(dist.get_world_size())[dist.get_rank()] for data in (training.x, training.y)
        )
    training.use(name)
    return training


def values(training):
    return {key: T.full_tensor() if hasattr(T, "placements") else T for key, T in training.model.state_dict().items()}


def state_of(training):
    return dict(zip(("model", "optimizer"), get_state_dict(training.model, training.optimizer), strict=True))


def on_two_ranks(rank, folder):
    results = {}
    for name, direct in CASES:
        training = shard(build(name, direct), name).run(3).run(3, minibatches=True)
        state = state_of(training)
        if (name, direct) in RESUMED:
            dcp.save(state, checkpoint_id=folder / name)
        tensors = [T for T in tree_leaves(state["optimizer"]) if isinstance(T, torch.Tensor) and T.numel() > 9]
        results[name, direct] = (
            values(training),
            all(T.to_local().numel() < T.numel() for T in tensors) and len(tensors),
        )
    for name, which in PARTLY:
        results[name, which] = values(shard(build(name, True), name, which).run(2))
    for direct in False, True:
        results["seeds", direct] = with_a_seed_per_rank(rank, direct)
        results["plain keys", direct] = through_plain_keys(direct)
        results["meta", direct] = from_the_meta_device(rank, direct)
        results["flattened", direct] = [flattened(direct, use_orig_params) for use_orig_params in (False, True)]
    for name in HALF:
        training = shard(in_bfloat16(build(name, True)), name, "constrained").run(3)
        master = training.optimizer.state[parameter_of(training.layer)]["master"]
        results[name, "half"] = master.full_tensor(), master.to_local().numel()
    for name in "adam", "lbfgs":
        results[name, "tensor parallel"] = values(in_parallel(build(name, True), name).run(2))
    results["plain"] = values(shard(build("torch_sgd", False), "torch_sgd").run(2))
    results["replicas"] = values(
        shard(build("lbfgs", True), "lbfgs", mesh=dist.init_device_mesh("cpu", (2, 1), mesh_dim_names=("a", "b"))).run(
            2
        )
    )
    return results


def through_plain_keys(direct):
    """The plain state dict of a sharded model, loaded into another; and the first one's count of cut steps."""
    source, target = (shard(build("adam", direct, seed), "adam") for seed in (0, 7))
    source.optimizer.param_groups[0]["max_length"] = 1e-4
    saved = ist.plain_state_dict(source.run(3).model)
    assert all(hasattr(T, "placements") for T in saved.values())
    target.model.load_state_dict(saved)
    cuts = [record.cut for record in ist.diagnostics(source.model, source.optimizer).values()]
    return {key: T.full_tensor() for key, T in ist.plain_state_dict(target.model).items()}, cuts


def flattened(direct, use_orig_params):
    """The loss after training under FSDP1, and whether the weight is feasible. Our optimizers warn, or refuse."""
    from torch.distributed.fsdp import FullyShardedDataParallel

    training = Training("torch_adamw", direct=direct)
    training.model = FullyShardedDataParallel(
        training.model, device_id=training.x.device, use_orig_params=use_orig_params
    )
    training.use("torch_adamw")
    loss = training.run(10).loss().item()
    with FullyShardedDataParallel.summon_full_params(training.model):
        is_feasible = bool(feasible(training.layer))
    expect = partial(pytest.raises, ValueError) if use_orig_params else partial(pytest.warns, UserWarning)
    with expect(match="wrapper has (flattened|replaced) a constrained parameter"):
        training.use("adam")
    return loss, is_feasible


def in_bfloat16(training):
    training.model.bfloat16()
    training.x, training.y = training.x.bfloat16(), training.y.bfloat16()
    return training


def in_parallel(training, name):
    """The last layer is split along both axes of a mesh whose first axis has one rank."""
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import Replicate
    from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

    grid = dist.init_device_mesh("cpu", (1, 2), mesh_dim_names=("data", "tensor"))
    parallelize_module(training.model[-1], grid["tensor"], ColwiseParallel(output_layouts=Replicate()))
    fully_shard(training.model, mesh=grid["data"])
    training.use(name)
    return training


def with_a_seed_per_rank(rank, direct):
    training = shard(build("adam", direct, seed=rank), "adam")
    try:
        with torch.no_grad():
            return training.model(torch.eye(3).double())
    except ValueError as error:
        return str(error)


def from_the_meta_device(rank, direct):
    from torch.distributed.fsdp import fully_shard

    torch.manual_seed(rank)
    with torch.device("meta"):
        layer = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", A, J, direct=direct)
    fully_shard(layer, mesh=dist.init_device_mesh("cpu", (2,))).to_empty(device="cpu")
    manifold_of(layer).reset_parameters()
    first, is_feasible = layer.weight.detach(), bool(feasible(layer))
    layer.weight = manifold_of(layer).sample()
    return first, layer.weight.detach(), is_feasible and bool(feasible(layer))


def on_three_ranks(rank, folder):
    results = {}
    for name, direct in RESUMED:
        training = shard(build(name, direct, seed=7), name)
        state = state_of(training)
        dcp.load(state, checkpoint_id=folder / name)
        set_state_dict(
            training.model, training.optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
        results[name, direct] = values(training.run(2))
    return results


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    pairs = (on_two_ranks, 2), (on_three_ranks, 3)
    return [run_ranks(function, count, tmp_path_factory.mktemp("ranks"), folder) for function, count in pairs]


def test_training_and_resuming_on_more_ranks(runs):
    """One test, so that one process pays for the ranks."""
    two, three = runs
    for name, direct in CASES:
        alone = build(name, direct).run(3).run(3, minibatches=True)
        for results in two:
            same(results[name, direct][0], alone.snapshot(), 1e-9)
            assert results[name, direct][1], "the state is not sharded"
        if (name, direct) in RESUMED:
            same([results[name, direct] for results in three], [alone.run(2).snapshot()] * 3, 1e-8)
    for name, which in PARTLY:
        same(two[1][name, which], build(name, True).run(2).snapshot(), 1e-9)
    for name in HALF:
        alone = in_bfloat16(build(name, True))
        alone.use(name)
        master, count = two[1][name, "half"]
        same(master, alone.run(3).optimizer.state[parameter_of(alone.layer)]["master"], 1e-3)
        assert master.dtype is torch.float32 and count < master.numel()
    for name in "adam", "lbfgs":
        same(two[1][name, "tensor parallel"], build(name, True).run(2).snapshot(), 1e-9)
    same(two[1]["plain"], build("torch_sgd", False).run(2).snapshot(), 1e-9)
    same(two[1]["replicas"], build("lbfgs", True).run(2).snapshot(), 1e-9)
    for direct in False, True:
        alone = build("adam", direct)
        alone.optimizer.param_groups[0]["max_length"] = 1e-4
        same(two[1]["plain keys", direct], (ist.plain_state_dict(alone.run(3).model), [3] * 6), 1e-9)
        first, second = (results["seeds", direct] for results in two)
        assert "same seed" in first if isinstance(first, str) else torch.allclose(first, second)
        same(*(results["meta", direct] for results in two))
        assert two[0]["meta", direct][2]
        alone = Training("torch_adamw", direct=direct)
        before, after = alone.loss().item(), alone.run(10).loss().item()
        for loss, is_feasible in two[1]["flattened", direct]:  # A flattened direct weight takes other, plain steps.
            assert is_feasible and loss < before / 2 and (direct or loss == pytest.approx(after, rel=1e-4))
