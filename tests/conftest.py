import gc
import os
import sys
from functools import cache, partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

from . import emulator, problems

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "0")  # Scalar kernels of the same graph compile much sooner.
gc.set_threshold(100_000)  # By default, the imports alone spend two seconds in the collector.
torch.set_num_threads(1)
threadpool_limits(1)  # An idle thread of NumPy's or SciPy's BLAS spins on the other worker's core.

DATA = Path(os.environ.get("ISTIEFEL_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(autouse=True)
def seed():
    # `torch.manual_seed` records a traceback for each kind of device that is absent.
    (torch if emulator.kind or torch.cuda.is_available() else torch.default_generator).manual_seed(0)


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    assert torch.get_float32_matmul_precision() == "high" and torch.backends.cuda.matmul.allow_tf32
    torch.set_float32_matmul_precision("highest")


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the real problems are not in ../shared/data; set ISTIEFEL_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def stand_in(tmp_path_factory):
    return cache(partial(problems.stand_in, tmp_path_factory.mktemp("stand_ins")))


@pytest.fixture(params=["real", "stand_in"])
def problem(request, stand_in):
    """Gives a `Problem` by its name. The test runs on the real one, if that is there, and on its stand-in."""
    return partial(problems.real, request.getfixturevalue("data")) if request.param == "real" else stand_in


@pytest.fixture
def mesh(device, tmp_path, monkeypatch):
    """Of one rank, over NCCL on a GPU."""
    if device == "cpu" and torch.__version__ < "2.13":
        pytest.skip("older releases cannot shard on the CPU")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    dist.init_process_group("nccl" if device == "cuda" else "gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    yield dist.init_device_mesh(device, (1,))
    dist.destroy_process_group()


def pytest_collection_finish():
    """The collector would go through all of torch and the frameworks again and again."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--long-steps", type=int, default=1000, help="steps of the float32 drift test")
    parser.addoption("--draws", type=int, default=40, help="configurations of the training sweep")
    parser.addoption("--first-draw", type=int, default=0, help="the seed of the first of them")
