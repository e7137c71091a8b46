"""A weight costs nothing until something writes to it, and any write is noticed, and normalized once."""

import copy
import cProfile
import gc
import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter, CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_istiefel as ist

from ..counters import PeakMemory, work
from ..support import A, J, Training, both_modes, close, feasible, manifold_of, parameter_of, pull, same


def layer_of(direct=True, **options):
    return ist.indefinite_stiefel(nn.Linear(3, 9, bias=False, **options), "weight", A, J, direct=direct)


def loaded_from_a_mapped_file(layer, tmp_path):
    safetensors.torch.save_file(layer.state_dict(), tmp_path / "layer")
    fresh = layer_of(manifold_of(layer).direct, device="meta")
    fresh.load_state_dict(safetensors.torch.load_file(tmp_path / "layer"), assign=True)
    return fresh


LIVES = {
    "new": lambda layer, _: layer,
    "evaluated": lambda layer, _: layer.eval(),
    "frozen": lambda layer, _: layer.requires_grad_(False),
    "moved": lambda layer, _: layer._apply(torch.clone),
    "doubled": lambda layer, _: layer.double(),
    "halved": lambda layer, _: layer.bfloat16(),
    "copied": lambda layer, _: copy.deepcopy(layer),
    "mapped": loaded_from_a_mapped_file,
    "saved": lambda layer, path: (torch.save(layer.state_dict(), path / "layer"), layer.weight) and layer,
    "read by NumPy": lambda layer, _: (parameter_of(layer).detach().numpy().sum(), layer.weight) and layer,
}


@pytest.mark.parametrize("life", LIVES)
def test_an_unchanged_direct_weight_is_returned_as_it_is(life, tmp_path):
    layer = layer_of()
    pull(layer, ist.RiemannianAdam(layer.parameters()), 1.0, 2)
    layer = LIVES[life](layer, tmp_path)
    for mode in torch.enable_grad, torch.no_grad, torch.inference_mode:
        with mode():
            assert not work(lambda: layer.weight)
            same(layer.weight, parameter_of(layer))
    G = torch.randn_like(layer.weight)
    same(torch.autograd.grad(layer.requires_grad_().weight, parameter_of(layer), G)[0], G)


@both_modes
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_serving_copies_no_weight(mode, direct):
    layer, x = ist.orthogonal(nn.Linear(128, 256), direct=direct), torch.randn(1, 128)
    with mode():
        layer(x)
        with PeakMemory() as memory:
            layer(x)
    assert 0 < memory.peak < parameter_of(layer).nbytes / 10


@pytest.mark.parametrize("life", LIVES)
def test_an_unchanged_chart_is_computed_once(life, tmp_path):
    layer = layer_of(False)
    parameter_of(layer).data.add_(0.1 * torch.randn(9, 3))
    layer = LIVES[life](layer, tmp_path)
    expected = layer.weight.detach()
    with torch.inference_mode():
        layer.weight.zero_()
    with torch.no_grad():
        assert not work(lambda: layer.weight)
        same(layer.weight, expected)


def fused_step(P):
    P.grad = torch.randn_like(P)
    torch.optim.AdamW([P], 0.05, fused=True).step()


WRITES = {
    "in place": lambda P: P.detach().add_(0.05),
    "through data": lambda P: P.data.add_(0.05),
    "new data": lambda P: setattr(P, "data", P.data + 0.05),
    "fused": fused_step,
    "foreach": lambda P: torch._foreach_add_([P.data], 0.05),
    "numpy": lambda P: P.detach().numpy().__iadd__(0.05),
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("memory", ["own", "shared", "aliased", "flat"])
@both_modes
def test_a_write_is_noticed_and_normalized_once(write, memory, direct):
    layer, other = layer_of(direct), layer_of(direct)
    P, arrays = parameter_of(layer), []
    if memory == "shared":
        layer.share_memory()
    elif memory == "aliased":
        arrays.append(P.detach().numpy())
    elif memory == "flat":
        parameters = [P, parameter_of(other)]
        nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(parameters).detach(), parameters)
    for grad in False, True, False:
        with torch.set_grad_enabled(grad):
            before = layer.weight.detach().clone()
            arrays[0].__iadd__(0.05) if arrays and write == "numpy" else WRITES[write](P)
            assert feasible(other) and feasible(layer)
            close(layer.weight, manifold_of(layer)(P.detach().clone()), 1e-5)
            assert not torch.equal(layer.weight, before)
            if direct:
                assert not any(
                    "linalg" in name
                    for name in work(lambda grad=grad: grad and layer.weight.sum().backward() or layer.weight)
                )


@both_modes
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_layer_notices_writes_and_does_no_other_work(direct, backend):
    """Equal layers share one graph, and have the values and gradients of eager ones."""
    torch.compiler.reset()
    counter, x = CompileCounterWithBackend(backend), torch.randn(4, 3)
    for layer in (first := layer_of(direct)), copy.deepcopy(first):
        compiled, P = torch.compile(layer, fullgraph=True, backend=counter), parameter_of(layer)
        for write in [lambda P: None, *WRITES.values()][:3]:
            write(P)
            if backend != "inductor" or direct:
                found, expected = (torch.autograd.grad(model(x).sin().sum(), P)[0] for model in (compiled, layer))
                close(found, expected, 1e-5)
            with torch.no_grad():
                close(compiled(x), x @ manifold_of(layer)(P.detach().clone()).T, 1e-5)
                compiled(x)  # torch's check of a new graph's operators reads their addresses.
                assert not any("linalg" in name or name == "amax" for name in work(partial(compiled, x)))
    assert counter.frame_count <= 2


@pytest.mark.parametrize(
    "negative_rows, J", [(0, torch.ones(5)), (2, ist.signature(4, 1)), (2, torch.eye(4).flip(0)), (2, [-1])]
)
def test_evaluating_a_chart_does_not_recompile_its_training_pass(negative_rows, J):
    """The constraint is no other test's, so none has converted its constants."""
    torch.compiler.reset()
    A = 1.25 * ist.signature(7 - negative_rows, negative_rows)
    layer, counter = ist.indefinite_stiefel(nn.Linear(7, len(J)), "weight", A, J).double(), CompileCounter()
    compiled, x = torch.compile(layer, fullgraph=True, backend=counter), torch.randn(2, 7).double()
    for _ in range(2):
        compiled(x).sum().backward()
        with torch.no_grad():
            layer(x)
    assert counter.frame_count == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["export", "strict export", "trace"])
@pytest.mark.parametrize("is_written", [False, True])
def test_an_exported_direct_layer_has_the_formula_only_if_it_needs_it(how, is_written):
    model, x = nn.Sequential(layer_of()).eval(), torch.randn(2, 3)
    parameter_of(model[0]).data.mul_(1 + is_written)
    program = torch.jit.trace(model, x) if how == "trace" else torch.export.export(model, (x,), strict="strict" in how)
    graph = str(program.inlined_graph if how == "trace" else program.graph)
    assert ("linalg_inv" in graph) == is_written and "torch_istiefel.weight" not in graph
    close((program if how == "trace" else program.module())(x), model(x), 1e-6)


def test_torch_func_gives_the_gradient_of_backward():
    layer, x = layer_of(), torch.randn(5, 3)
    torch.save(layer.state_dict(), io.BytesIO())
    parameters = {name: P.detach() for name, P in layer.named_parameters()}
    found = torch.func.grad(lambda own: torch.func.functional_call(layer, own, x).sin().sum())(parameters)
    layer(x).sin().sum().backward()
    same(*found.values(), parameter_of(layer).grad)


@both_modes
@pytest.mark.parametrize("write", ["none", "through data"])
def test_selective_activation_checkpointing(direct, write):
    """It replays a pass with the products that it has kept, so the pass must have no one-time products."""
    keep = partial(create_selective_checkpoint_contexts, [torch.ops.aten.mm.default, torch.ops.aten.addmm.default])
    plain, other = (Training("adam", direct=direct) for _ in range(2))
    for training in (plain, other) if write != "none" else ():
        WRITES[write](parameter_of(training.layer))
    plain.model(plain.x).sin().sum().backward()
    checkpoint(other.model, other.x, use_reentrant=False, context_fn=keep).sin().sum().backward()
    same(*[[P.grad for P in training.model.parameters()] for training in (plain, other)], 1e-6)


@pytest.mark.parametrize("name", ["adam", "wrapped"])
def test_the_parameter_keeps_its_memory(name):
    """DLPack and CUDA graphs hold its address."""
    training = Training(name, direct=True)
    alias, kept = np.from_dlpack(parameter_of(training.layer).detach()), training.layer.weight
    assert not torch.equal(training.run(2).layer.weight, kept)
    same(torch.tensor(alias), training.layer.weight)


@both_modes
def test_a_large_weight_is_sampled_in_a_pass_and_checked_whole_for_other_readers(direct):
    layer, eye = ist.orthogonal(nn.Linear(64, 256, bias=False), direct=direct).requires_grad_(False), torch.eye(64)
    P = parameter_of(layer)
    for read, part in [(lambda: layer.weight, (7, 9)), (lambda: layer(eye).T, ...), (lambda: layer.weight, (100, 3))]:
        read()
        P.data[part] += 0.05
        close(read(), manifold_of(layer)(P.clone()), 1e-5)
        close(read().T @ read(), eye, 1e-5)


@both_modes
def test_a_layer_that_hands_out_its_weight_cannot_spoil_a_cached_one(direct):
    class Holder(nn.Linear):
        def forward(self):
            return self.weight

    layer = ist.orthogonal(Holder(3, 9), direct=direct).requires_grad_(False)
    parameter_of(layer).add_(0.1)
    expected = layer.weight
    layer().zero_()
    same(layer(), expected)


def test_threads_may_evaluate_during_training():
    layer, x = ist.orthogonal(nn.Linear(16, 20_000), direct=True), torch.randn(1, 16)
    optimizer, serve = ist.RiemannianSGD(layer.parameters()), torch.no_grad()(lambda _: layer(x).norm())
    with ThreadPoolExecutor(3) as pool:
        norms = pool.map(serve, range(600))
        pull(layer, optimizer, 1.0, 20)
        assert all(norm.isfinite() for norm in norms)
    assert manifold_of(layer).in_manifold(parameter_of(layer))


def test_a_new_free_parameter_is_not_taken_for_a_dropped_layers():
    for _ in range(5):  # It needs Python to reuse an address.
        layer, dropped = layer_of(), [layer_of() for _ in range(4)]
        pull(layer, optimizer := ist.riemannian(torch.optim.SGD(layer.parameters(), 1e-3)), 1.0, 1)
        del dropped
        gc.collect()
        optimizer.add_param_group({"params": (free := [nn.Parameter(torch.ones(9, 3)) for _ in range(8)])})
        for P in free:
            P.grad = torch.zeros_like(P)
        optimizer.step()
        assert (torch.stack(free) == 1).all()


def test_constraining_does_not_visit_other_layers():
    def calls():
        with cProfile.Profile() as profile:
            ist.RiemannianAdam(layer_of().parameters())
        return sum(entry.callcount for entry in profile.getstats())

    first, alone = layer_of(), calls()
    others = [copy.deepcopy(first) for _ in range(300)]
    assert calls() < alone + len(others)


@both_modes
def test_a_model_that_lives_in_inference_mode(direct):
    trained = Training("torch_adamw", direct=direct).run(3)
    with torch.inference_mode():
        model = Training("adam", seed=7, direct=direct).model
        model.load_state_dict(trained.snapshot())
        close(model.double()[0].weight, trained.layer.weight, 1e-6)
        parameter_of(model[0]).add_(0.05)
        assert feasible(model[0]) and not work(lambda: model[0].weight)


def test_a_pass_within_a_step_sees_a_hidden_write_to_one_entry():
    layer, x, outputs = ist.orthogonal(nn.Linear(128, 128)), torch.ones(128), []

    class Probing(torch.optim.Optimizer):
        @torch.no_grad()
        def step(self):
            for _ in range(2):
                outputs.append(layer(x))
                parameter_of(layer).data[3, 70] += 0.5

    Probing(layer.parameters(), {}).step()
    assert (outputs[1] - outputs[0]).norm() > 0.1
