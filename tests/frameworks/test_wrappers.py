"""FSDP2, tensor parallelism and FSDP1 on a mesh of one rank, against the plain model."""

import copy
import gc
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_istiefel as ist
from torch_istiefel._weights.shards import sendable

from ..counters import Syncs, tensors, work
from ..support import OPTIMIZERS, WRAPPED, Training, boosted, both_modes, descend, feasible, gap, parameter_of, same

pytestmark = pytest.mark.filterwarnings("ignore:FSDP")


def fully_shard(module, mesh, **options):
    from torch.distributed.fsdp import fully_shard

    return fully_shard(module, mesh=mesh, **options)


@both_modes
def test_a_sharded_layer_is_checked_once_for_each_write(direct, mesh, monkeypatch):
    plain, training = (Training("adam", mesh.device_type, direct=direct) for _ in range(2))
    fully_shard(training.layer, mesh, reshard_after_forward=True)
    training.use("adam")
    training.run(1)
    with Syncs(monkeypatch) as syncs:
        training.run(2)
    assert not syncs.seen
    plain.run(3)
    for _ in range(2):
        with torch.no_grad():
            assert gap(training.loss(), plain.loss()) < 1e-5
            assert not {"amax", "linalg_inv_ex"} & work(training.loss)
        parameter_of(training.layer).to_local().data.add_(0.05)
        parameter_of(plain.layer).data.add_(0.05)
        for model in (plain.model, training.model) if mesh.device_type != "cpu" else ():
            model.train(not model.training)  # Off the CPU, that makes a layer look for such a write.
    assert gap(training.run(2).layer.weight, plain.run(2).layer.weight) < 1e-5 and feasible(training.layer)


@both_modes
def test_selective_activation_checkpointing_of_a_sharded_block(direct, mesh):
    keep = partial(create_selective_checkpoint_contexts, [torch.ops.aten.mm.default, torch.ops.aten.addmm.default])

    class Block(nn.Sequential):
        def forward(self, x):
            return checkpoint(super().forward, x, use_reentrant=False, context_fn=keep)

    plain, other = (Training("adam", mesh.device_type, direct=direct) for _ in range(2))
    other.model = fully_shard(Block(*other.model), mesh)
    other.use("adam")
    assert gap(other.run(2).layer.weight, plain.run(2).layer.weight) < 1e-6


@both_modes
def test_mixed_precision_keeps_a_lorentz_layers_output(direct, mesh):
    from torch.distributed.fsdp import MixedPrecisionPolicy

    layer, x = boosted(3, direct).to(mesh.device_type), torch.randn(32, 8, device=mesh.device_type)
    right = layer(x)
    fully_shard(layer, mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16, torch.float32))
    assert gap(layer(x), right) < 0.01


@pytest.mark.parametrize("name", ["adam", "sgd", "bb", "bb_closure", "lbfgs", "wrapped"])
@pytest.mark.parametrize("is_sharded_too", [False, True])
def test_tensor_parallel_layers_beside_a_constrained_one(name, is_sharded_too, mesh):
    from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

    plain, other = (Training(name, mesh.device_type, dtype=torch.float64, direct=True) for _ in range(2))
    plain.model.extend([nn.Tanh(), nn.Linear(2, 2).to(plain.x)])
    other.model = copy.deepcopy(plain.model)
    grid = dist.init_device_mesh(mesh.device_type, (1, 1), mesh_dim_names=("data", "tensor"))
    parallelize_module(other.model, grid["tensor"], {"2": ColwiseParallel(), "4": RowwiseParallel()})
    if is_sharded_too:
        fully_shard(other.model, grid["data"])
    for training in plain, other:
        training.use(name)
        if name == "wrapped":  # torch's foreach kernels refuse a mixture of DTensors and tensors.
            training.optimizer.param_groups[0]["foreach"] = False
    assert gap(other.run(4).loss(), plain.run(4).loss()) < 1e-9


def test_an_expert_that_was_never_used_resumes(mesh):
    experts = ist.orthogonal(nn.ParameterDict({"weight": torch.eye(4).repeat(3, 1, 1)}))
    resumed, optimizer, goal = copy.deepcopy(experts), torch.optim.Adam(experts.parameters(), 0.1), torch.randn(2, 4, 4)
    descend(optimizer, lambda: (experts.weight[:2] - goal).square().sum())
    resumed.load_state_dict(experts.state_dict())
    same(resumed.weight, experts.weight)


@both_modes
@pytest.mark.parametrize("use_orig_params", [False, True])
def test_the_older_fully_sharded_wrapper(direct, use_orig_params, mesh):
    """torch's optimizers train through the layer, even once its parameter is flattened. Ours then warn."""
    from torch.distributed.fsdp import FullyShardedDataParallel

    plain, other = (Training("torch_adamw", mesh.device_type, direct=direct) for _ in range(2))
    other.model = FullyShardedDataParallel(other.model, device_id=other.x.device, use_orig_params=use_orig_params)
    other.use("torch_adamw")
    start = plain.layer.weight.detach().clone()
    assert other.run(20).loss() < plain.loss() / 2
    with FullyShardedDataParallel.summon_full_params(other.model):
        assert feasible(other.layer) and gap(other.layer.weight, start) > 0.1
        if use_orig_params or not direct:  # A flattened direct weight takes plain steps, and is normalized after each.
            assert gap(other.layer.weight, plain.run(20).layer.weight) < 1e-4
    if use_orig_params:  # One rank leaves them in their own shapes.
        for training in plain, other:
            training.use("adam")
        assert gap(other.run(3).loss(), plain.run(3).loss()) < 1e-4
    else:
        with pytest.warns(UserWarning, match="wrapper has replaced a constrained parameter"):
            other.use("adam")
    del other
    gc.collect()


@pytest.mark.parametrize("name", ["adam", "bb_closure", "wrapped"])
def test_a_wrapper_that_flattens_the_optimizers_parameters(name):
    layer = ist.orthogonal(nn.Linear(4, 4, bias=False), direct=True)
    optimizer = (OPTIMIZERS | WRAPPED)[name][0](layer.parameters())
    flat = optimizer.param_groups[0]["params"][0] = parameter_of(layer).detach().flatten().clone().requires_grad_()
    with pytest.warns(UserWarning, match="wrapper has replaced a constrained parameter"):
        descend(optimizer, lambda: flat.square().sum())
    parameter_of(layer).data = flat.detach()
    with pytest.raises(ValueError, match="flattened a constrained parameter"):
        (OPTIMIZERS | WRAPPED)[name][0](layer.parameters())


@pytest.mark.parametrize("name", ["adam", "bb", "lbfgs", "wrapped"])
def test_offloaded_shards_keep_their_state_beside_them(name, mesh):
    from torch.distributed.fsdp import CPUOffloadPolicy

    plain, training = (Training(name, mesh.device_type, direct=True) for _ in range(2))
    fully_shard(training.model, mesh, offload_policy=CPUOffloadPolicy(pin_memory=False))
    training.use(name)
    assert gap(training.run(3).loss(), plain.run(3).loss()) < 1e-4
    assert all(T.is_cpu for T in tensors(training.optimizer.state_dict()))


def test_nothing_is_sent_from_a_device_that_the_group_lacks():
    """The meta device stands in for the GPU of a group that uses NCCL."""
    group, shard = SimpleNamespace(_device_types=[torch.device("meta")]), torch.ones(2)
    assert sendable(shard, group).is_meta
    group._device_types.append(torch.device("cpu"))
    assert sendable(shard, group) is shard
