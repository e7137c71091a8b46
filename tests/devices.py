"""A pytest plugin for `--device`. It is loaded before conftest.py, since the emulator must start before torch does."""

import pytest

from . import emulator

EMULATED = {"emulated": "cuda", "emulated-mps": "mps"}


def skip_if_emulated(condition, reason):
    if condition and emulator.kind:
        pytest.skip(f"not run on the emulator: {reason}")


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["cpu", "cuda", *EMULATED],
        default="cpu",
        help="cuda: fail if there is no GPU. emulated: run only the device's tests, on an emulated one",
    )


def pytest_load_initial_conftests(early_config):
    if (choice := early_config.known_args_namespace.device) in EMULATED:
        emulator.start(EMULATED[choice])


def pytest_configure(config):
    import torch

    config.addinivalue_line("markers", "mps: it needs no float64, and so runs on MPS too")
    if config.getoption("device") == "cuda" and not torch.cuda.is_available():
        raise pytest.UsageError(f"--device cuda, but torch {torch.__version__} finds no GPU.")


def pytest_generate_tests(metafunc):
    """A test that takes `device` runs on the CPU and on a GPU if there is one, or else on the emulator alone."""
    import torch

    if "device" in metafunc.fixturenames:
        real = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        metafunc.parametrize("device", [emulator.kind] if emulator.kind else real)


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        return "device" in item.fixturenames and (emulator.kind != "mps" or item.get_closest_marker("mps"))

    if emulator.kind:
        config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
        items[:] = filter(is_wanted, items)
