"""DDP and ZeRO: two real gloo processes on loopback, against one process."""

import warnings

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torch_istiefel as ist

from ..ranks import run_ranks
from ..support import OPTIMIZERS, A, Training, both_modes, same

NAMES = [name for name in OPTIMIZERS if name != "torch_lbfgs"]  # torch's own LBFGS is not made for DDP.
WRAPPINGS = {"default": {}, "unsynced": {"broadcast_buffers": False, "gradient_as_bucket_view": True}, "direct": {}}


def on_rank(rank):
    results = {}
    for name in NAMES:
        for wrapping, options in WRAPPINGS.items():
            training = Training(name, dtype=torch.float64, seed=rank, direct=wrapping == "direct")
            training.x, training.y = training.x.chunk(2)[rank], training.y.chunk(2)[rank]
            training.model = DistributedDataParallel(training.model, **options)
            results[name, wrapping] = training.run(3).run(4, minibatches=True).model.module.state_dict()
    training = Training("wrapped", dtype=torch.float64, seed=rank, direct=True)
    training.x, training.y = training.x.chunk(2)[rank], training.y.chunk(2)[rank]
    training.model = DistributedDataParallel(training.model)
    results["wrapped"] = training.run(6).model.module.state_dict()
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
    for direct in False, True:
        results["zero", direct] = under_zero(direct)
        results["ignored", direct] = ignoring_a_layer(rank, direct)
    return results


def two_layers(direct):
    training = Training("torch_sgd", dtype=torch.float64, direct=direct)
    training.model.insert(2, ist.indefinite_stiefel(torch.nn.Linear(9, 9).double(), "weight", A, A, direct=direct))
    return training


def under_zero(direct):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    training = two_layers(direct)
    training.model = DistributedDataParallel(training.model)
    training.optimizer = ZeroRedundancyOptimizer(training.model.parameters(), ist.RiemannianAdam, lr=0.02)
    with warnings.catch_warnings(record=True, action="always") as said:
        training.run(10)
    return training.model.module.state_dict(), sum("ZeRO" in str(warning.message) for warning in said)


def ignoring_a_layer(rank, direct):
    training = Training("adam", seed=rank, direct=direct)
    before, names = training.layer.weight.detach(), [name for name in training.snapshot() if name.startswith("0.")]
    DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(training.model, names)
    return before, DistributedDataParallel(training.model).module[0].weight.detach()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(on_rank, 2, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("name", NAMES)
def test_ranks_agree_with_one_process(ranks, name, wrapping):
    same(ranks[0][name, wrapping], ranks[1][name, wrapping])
    alone = Training(name, dtype=torch.float64, direct=wrapping == "direct")
    same(ranks[0][name, wrapping], alone.run(3).run(4, minibatches=True).snapshot(), 1e-9)


def test_riemannian_agrees_with_one_process(ranks):
    same(ranks[1]["wrapped"], Training("wrapped", dtype=torch.float64, direct=True).run(6).snapshot(), 1e-9)


def test_a_process_group_given_by_hand(ranks):
    same(ranks[1]["by hand"], Training("bb_closure", dtype=torch.float64).run(6).snapshot(), 1e-9)


def test_a_model_outside_ddp_steps_alone(ranks):
    same(ranks[0]["alone"], Training("bb_closure").run(2).snapshot())


def test_zero_works_with_direct_weights_and_warns_of_a_chart(ranks):
    alone = two_layers(True)
    alone.use("adam")
    alone.run(10)
    for results in ranks:
        same(results["zero", True], (alone.snapshot(), 0), 1e-12)
    assert max(results["zero", False][1] for results in ranks) == 1


@both_modes
def test_a_layer_that_ddp_ignores_keeps_its_weight(ranks, direct):
    same(*ranks[1]["ignored", direct])
