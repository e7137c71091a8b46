"""What only a GPU can prove. All but the CUDA calls themselves run on the CPU too."""

import io
from contextlib import contextmanager

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torch_istiefel as ist

from .. import emulator
from ..counters import Syncs
from ..support import CLOSURE_FREE, RIEMANNIAN, Training, both_modes, close, descend, feasible, same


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


@pytest.mark.parametrize("layout", ["channels last", "column major"])
def test_weights_that_are_not_contiguous(layout, device):
    ends = []
    for is_strided in False, True:
        torch.manual_seed(0)
        manifold = ist.IndefiniteStiefel(torch.ones(18), torch.ones(4))
        values = [manifold.sample(device=device).mT.contiguous() for _ in range(2)]
        if layout == "channels last":
            form = torch.channels_last if is_strided else torch.contiguous_format
            values = [X.view(4, 2, 3, 3).contiguous(memory_format=form) for X in values]
        elif is_strided:
            values = [X.mT.contiguous().mT for X in values]
        weights = list(map(torch.nn.Parameter, values))
        sum(P.sin().cumsum(1).sum() for P in weights).backward()
        ist.riemannian(torch.optim.AdamW(weights), manifold).step()
        ends.append(weights)
    same(*ends, 1e-6)


def test_the_emulator_ignores_strides_where_cuda_does(device):
    if not emulator.kind:
        pytest.skip("it tests the emulator")
    source, out = torch.arange(6.0, device=device).view(2, 3), torch.empty(3, 2, device=device).T
    torch.split_with_sizes_copy(source, [2], out=[out])
    assert out.T.flatten().tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("name", ["chart", "lbfgs"])
@pytest.mark.parametrize("count, n", [(20, 24), (3, 130)])
def test_no_batched_lu_waits(name, count, n, monkeypatch):
    signs = ist.signature(n - 4, 4)
    layer = torch.nn.Linear(n, count * n, bias=False)
    ist.indefinite_stiefel(layer, "weight", signs, signs, blocks=count, direct=name != "chart")
    optimizer, x = ist.RiemannianLBFGS(layer.parameters(), max_iter=1), torch.randn(2, n)
    with Syncs(monkeypatch) as syncs:
        layer(x).sum().backward() if name == "chart" else descend(optimizer, lambda: layer(x).sin().sum())
    assert set(syncs.seen) <= {"tolist"}


# Each rule, and each mode. Neither knows of the other.
@pytest.mark.parametrize("name, direct", [("adam", True), ("sgd", False), ("bb", True)])
def test_a_compiled_step_suits_cuda_graphs(name, direct):
    """As under mode="reduce-overhead", whose graphs may write only to static inputs, and overwrite their outputs."""
    outputs = []

    def backend(graph, inputs):
        def run(*inputs):
            for mask in outputs:
                mask.fill_(False)
            before, results = [(T, T._version) for T in inputs if isinstance(T, torch.Tensor)], graph(*inputs)
            for T in (T for T, count in before if T._version != count):
                assert isinstance(T, torch.nn.Parameter) or hasattr(T, "_dynamo_static_input_type")
            outputs.extend(T for T in results if isinstance(T, torch.Tensor) and T.dtype is torch.bool)
            return results

        return run

    torch.compiler.reset()
    training = Training(name, direct=direct)
    step = torch.compile(training.optimizer.step, backend=backend)
    for _ in range(3):
        training.closure()
        step()
    assert outputs and ist.diagnostics(training.model, training.optimizer)["0.weight"].skipped == 0
