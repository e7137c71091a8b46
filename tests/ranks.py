"""Running a function on real gloo processes on loopback, under a time-out."""

import os
import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp


def _worker(rank, function, count, folder, arguments):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=90), world_size=count, rank=rank)
    torch.save(function(rank, *arguments), f"{folder}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


def run_ranks(function, count, folder, *arguments):
    """What `function(rank, *arguments)` returns on each rank."""
    mp.set_forkserver_preload(["torch._dynamo", "torch.distributed.fsdp", "torch.distributed.checkpoint", "pytest"])
    context = mp.start_processes(
        _worker, (function, count, str(folder), arguments), count, join=False, start_method="forkserver"
    )
    deadline = time.monotonic() + 240
    while not context.join(1):
        if time.monotonic() > deadline:
            for process in context.processes:
                process.kill()
            pytest.fail("the ranks hang")
    return [torch.load(folder / f"{rank}.pt") for rank in range(count)]
