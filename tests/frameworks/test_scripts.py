"""More things that training scripts do, from the documentation of torch and Lightning."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, parametrize, prune, vector_to_parameters
from torch.utils.checkpoint import checkpoint

import torch_istiefel as ist

from ..support import (
    CLOSURE_FREE,
    OPTIMIZERS,
    RIEMANNIAN,
    A,
    J,
    Training,
    both_modes,
    close,
    feasible,
    manifold_of,
    same,
)

pytestmark = [both_modes]


def pair(name, direct):
    return Training(name, direct=direct), Training(name, direct=direct)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("name", ["adam", "bb_closure"])
def test_activation_checkpointing(name, reentrant, direct):
    plain, other = pair(name, direct)
    x = other.x.clone().requires_grad_()
    other.loss = lambda rows: (checkpoint(other.model, x, use_reentrant=reentrant) - other.y).square().mean()
    same(other.run(4).snapshot(), plain.run(4).snapshot(), 1e-5)


@pytest.mark.parametrize("name", ["adam", "sgd"])
def test_a_step_inside_the_backward_pass(name, direct):
    plain, fused = pair(name, direct)
    for parameter in fused.model.parameters():
        optimizer = OPTIMIZERS[name][0]([parameter])
        parameter.register_post_accumulate_grad_hook(lambda _, own=optimizer: own.step() or own.zero_grad())
    for _ in range(4):
        fused.loss().backward()
    same(fused.snapshot(), plain.run(4).snapshot(), 1e-6)


@pytest.mark.parametrize("name", ["adam", "sgd"])
def test_one_cycle_schedules_the_momentum(name, direct):
    training = Training(name, direct=direct)
    scheduler, loss = torch.optim.lr_scheduler.OneCycleLR(training.optimizer, 0.1, total_steps=30), training.loss()
    for _ in range(30):
        training.run(1)
        scheduler.step()
    assert training.loss() < loss / 4 and feasible(training.layer)


def test_clipping_sees_the_same_gradient_after_a_move_or_a_copy(direct):
    training = Training("adam", direct=direct).run(1)
    norms = []
    for model in training.model, copy.deepcopy(training.model), training.model.cpu():
        model.zero_grad()
        model(training.x).square().sum().backward()
        norms.append(nn.utils.clip_grad_norm_(model.parameters(), 1.0))
    assert norms[0] == norms[1] == norms[2]


def test_vector_to_parameters(direct):
    training = Training("torch_adamw", direct=direct)
    vector = parameters_to_vector(training.model.parameters())
    vector_to_parameters(vector + 0.05 * torch.randn_like(vector), training.model.parameters())
    assert feasible(training.layer) and not torch.equal(parameters_to_vector(training.model.parameters()), vector)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_state_that_is_reset_or_moved_by_hand(name, direct):
    plain, other = (training.run(3) for training in pair(name, direct))
    for state in other.optimizer.state.values():
        for value in state.values():
            if isinstance(value, torch.Tensor):
                value.data = value.data.clone()
    same(other.run(2).snapshot(), plain.run(2).snapshot())
    other.optimizer.state.clear()
    plain.use(name)
    same(other.run(2).snapshot(), plain.run(2).snapshot())


@pytest.mark.parametrize("flag", ["swap_module_params_on_conversion", "overwrite_module_params_on_conversion"])
def test_torchs_future_ways_of_converting(flag, direct):
    source, setter = Training("adam", direct=direct).run(2), getattr(torch.__future__, f"set_{flag}")
    setter(True)
    try:
        training = Training("adam", dtype=torch.float64, seed=7, direct=direct)
        training.layer.weight = manifold_of(training.layer).sample()
        training.model.load_state_dict(source.snapshot())
    finally:
        setter(False)
    close(training.layer.weight, source.layer.weight, 1e-6)
    assert feasible(training.run(2).layer)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["export", "trace"])
def test_exporting_without_removing_the_constraint(how, direct):
    training = Training("adam", direct=direct).run(3)
    model = training.model.eval()
    exported = (
        torch.export.export(model, (training.x,)).module() if how == "export" else torch.jit.trace(model, training.x)
    )
    close(exported(training.x), model(training.x), 1e-6)


def test_a_gradient_penalty(direct):
    """The second derivative passes through the weight."""
    training = Training("adam", dtype=torch.float64, direct=direct)
    x = training.x.clone().requires_grad_()
    training.loss = lambda rows=None: (
        (torch.autograd.grad(training.model(x).sum(), x, create_graph=True)[0] - 1).square().mean()
    )
    loss = training.loss()
    assert training.run(40).loss() < loss / 2 and feasible(training.layer)


@pytest.mark.parametrize("name", ["adam", "lbfgs"])
def test_a_second_parametrization_and_pruning_beside_it(name, direct):
    class Twice(nn.Module):
        def forward(self, W):
            return 2 * W

    training = Training(name, direct=direct)
    parametrize.register_parametrization(training.layer, "weight", Twice())
    prune.l1_unstructured(training.model[2], "weight", 0.3)
    training.use(name)
    loss = training.loss()
    assert training.run(10).loss() < loss and manifold_of(training.layer).in_manifold(training.layer.weight / 2)


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_a_pickled_optimizer_and_named_parameters(name, direct):
    manifold = ist.IndefiniteStiefel(A, J, direct=direct)
    X, file = nn.Parameter(manifold.sample()), io.BytesIO()
    optimizers = [OPTIMIZERS[name][0]([("X", X)], manifold=manifold)]
    for count in range(4):
        if count == 2:
            torch.save(optimizers[0], file)
            optimizers.append(torch.load(io.BytesIO(file.getvalue()), weights_only=False))
        for optimizer in optimizers:
            (Y,) = optimizer.param_groups[0]["params"]
            optimizer.step(lambda Y=Y: setattr(Y, "grad", Y.detach() - 1) or (Y.detach() - 1).square().sum() / 2)
    same(Y, X)


@pytest.mark.parametrize("name", CLOSURE_FREE)
def test_a_sparse_embedding_and_a_transformer_layer(name, direct):
    """The encoder's layers are deep copies of one, and its fast path reads the weights itself."""
    layer = nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True)
    ist.indefinite_stiefel(layer.self_attn, "in_proj_weight", ist.signature(9, 3), ist.signature(3, 1), direct=direct)
    model = nn.Sequential(nn.Embedding(5, 4, sparse=True), nn.TransformerEncoder(layer, 2))
    optimizer, tokens, losses = OPTIMIZERS[name][0](model.parameters()), torch.arange(5)[None], []
    for _ in range(10):
        optimizer.zero_grad()
        losses.append((model(tokens) - torch.eye(5, 4)).square().mean())
        losses[-1].backward()
        optimizer.step()
    output = model(tokens)
    with torch.inference_mode():
        close(model.eval()(tokens), output, 1e-5)
    assert losses[-1] < losses[0]


def test_skip_init_and_shared_memory(direct):
    class Layer(nn.Linear):
        def __init__(self, device=None):
            super().__init__(3, 9, device=device)
            ist.indefinite_stiefel(self, "weight", A, J, direct=direct)

    layer = nn.utils.skip_init(Layer).share_memory()
    assert feasible(layer) and all(tensor.is_shared() for tensor in layer.state_dict().values())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("callback", ["EMAWeightAveraging", "WeightAveraging", "StochasticWeightAveraging"])
def test_lightnings_weight_averaging(callback, direct):
    lightning = pytest.importorskip("lightning")
    training = Training("torch_sgd", direct=direct)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = training.model

        def training_step(self, batch, index):
            return (self.model(batch[0]) - batch[1]).square().mean()

        def validation_step(self, batch, index):
            assert feasible(self.model[0])

        def configure_optimizers(self):
            return ist.RiemannianAdam(self.parameters(), 0.03)

    arguments = {
        "EMAWeightAveraging": {"decay": 0.9},
        "StochasticWeightAveraging": {"swa_lrs": 0.03, "swa_epoch_start": 2},
    }
    averaging = getattr(lightning.pytorch.callbacks, callback)(**arguments.get(callback, {}))
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    loader, loss = torch.utils.data.DataLoader(list(zip(training.x, training.y, strict=True)), 8), training.loss()
    lightning.Trainer(max_epochs=8, accelerator="cpu", callbacks=[averaging], **quiet).fit(Module(), loader, loader)
    assert feasible(training.layer) and training.loss() < loss
