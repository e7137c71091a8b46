"""Two real gloo processes on loopback, against one process."""

import os
import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from torch.nn.parallel import DistributedDataParallel

import torch_istiefel as ist

from .support import OPTIMIZERS, Training, feasible, same

NAMES = [name for name in OPTIMIZERS if name != "torch_lbfgs"]  # torch's own LBFGS is not made for DDP.
WRAPPINGS = {"default": {}, "unsynced": {"broadcast_buffers": False, "gradient_as_bucket_view": True}}


HAS_CPU_FSDP = torch.__version__ >= "2.13"


def worker(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    results = {}
    for name in NAMES:
        for wrapping, options in WRAPPINGS.items():
            training = Training(name, dtype=torch.float64, seed=rank)
            training.x, training.y = training.x.chunk(2)[rank], training.y.chunk(2)[rank]
            training.model = DistributedDataParallel(training.model, **options)
            results[name, wrapping] = training.run(6).run(6, minibatches=True).model.module.state_dict()
    training = Training("bb_closure", dtype=torch.float64)
    optimizer = ist.RiemannianBBGD(training.model.parameters(), process_group=dist.group.WORLD)

    def averaging_by_hand():
        loss = training.closure(slice(rank, None, 2))
        for parameter in training.model.parameters():
            dist.all_reduce(parameter.grad.div_(2))
        return loss

    for _ in range(6):
        optimizer.step(averaging_by_hand)
    results["by hand"] = training.snapshot()
    if rank == 0:  # A model outside DDP must not wait for the other rank.
        results["alone"] = Training("bb_closure").run(2).snapshot()
    if HAS_CPU_FSDP:
        results["sharded"] = sharded()
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def sharded():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    training = Training("torch_sgd")
    fully_shard(training.model, mesh=init_device_mesh("cpu", (2,)))
    try:
        training.use("adam")
        refusal = ""
    except TypeError as error:
        refusal = str(error)
    training.use("torch_sgd")
    training.run(4).model.unshard()
    return refusal, training.layer.weight.detach().clone(), bool(feasible(training.layer))


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    context, deadline = mp.spawn(worker, (str(folder),), nprocs=2, join=False), time.monotonic() + 180
    while not context.join(1):
        if time.monotonic() > deadline:
            for process in context.processes:
                process.kill()
            pytest.fail("the ranks hang")
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("name", NAMES)
def test_ranks_agree_with_one_process(ranks, name, wrapping):
    same(ranks[0][name, wrapping], ranks[1][name, wrapping])
    same(ranks[0][name, wrapping], Training(name, dtype=torch.float64).run(6).run(6, minibatches=True).snapshot(), 1e-9)


def test_a_process_group_given_by_hand(ranks):
    same(ranks[1]["by hand"], Training("bb_closure", dtype=torch.float64).run(6).snapshot(), 1e-9)


def test_a_model_outside_ddp_steps_alone(ranks):
    same(ranks[0]["alone"], Training("bb_closure").run(2).snapshot())


@pytest.mark.skipif(not HAS_CPU_FSDP, reason="torch 2.6 cannot shard on the CPU")
def test_fsdp_works_with_plain_optimizers_and_refuses_ours(ranks):
    refusal, weight, is_feasible = ranks[0]["sharded"]
    assert "sharded" in refusal and is_feasible
    same(weight, Training("torch_sgd").run(4).layer.weight, 1e-6)
