"""What only a GPU can prove. All but the CUDA calls themselves run on the CPU too."""

import io
from contextlib import contextmanager

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torch_istiefel as ist

from ..support import CLOSURE_FREE, RIEMANNIAN, Training, both_modes, close, feasible, same


@contextmanager
def no_syncs(device):
    if device == "cuda":
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("name", CLOSURE_FREE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@both_modes
def test_steps_never_wait_for_the_device(name, dtype, direct, device):
    training = Training(name, device, dtype, direct=direct).run(2)
    loss = training.loss()
    with no_syncs(device):
        training.run(20)
    assert training.loss() < loss


def recorded(step, device):
    """A function that repeats the step's operators, and runs none of its Python."""
    if device == "cpu":
        return make_fx(lambda: step() or [])()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        step()
    graph.replay()  # A capture runs nothing.
    return graph.replay


@both_modes
def test_a_capturable_step_can_be_replayed(direct, device):
    plain, captured = (Training("adam", device, torch.float64, direct=direct) for _ in range(2))
    captured.optimizer = ist.RiemannianAdam(captured.model.parameters(), 0.02, capturable=True)
    captured.run(1).closure()
    replay = recorded(captured.optimizer.step, device)
    for _ in range(5):
        captured.optimizer.zero_grad(set_to_none=False)
        captured.loss().backward()
        with torch.no_grad():
            replay()
            assert feasible(captured.layer)
    same(captured.snapshot(), plain.run(7).snapshot(), 1e-12)
    assert all(state["step"] == 7 for state in captured.optimizer.state.values())


@pytest.mark.parametrize("name", [*RIEMANNIAN, "wrapped"])
@both_modes
def test_a_checkpoint_moves_between_the_device_and_the_cpu(name, direct, device):
    for source, target in {(device, "cpu"), ("cpu", device)}:
        training, file = Training(name, source, torch.float64, direct=direct).run(3), io.BytesIO()
        torch.save([training.model.state_dict(), training.optimizer.state_dict()], file)
        resumed = Training(name, target, torch.float64, seed=7, direct=direct)
        saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        resumed.model.load_state_dict(saved[0])
        resumed.optimizer.load_state_dict(saved[1])
        close(resumed.run(2).layer.weight, training.run(2).layer.weight, 1e-8)
