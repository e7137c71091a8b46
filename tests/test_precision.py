"""Mixed precision and TF32 never reach the geometry."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from .support import CLOSURE_FREE, OPTIMIZERS, RETRACTIONS, RIEMANNIAN, Training, close, feasible, manifold_of, same


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_autocast(name, device):
    training = Training(name, device)
    loss = training.loss()
    with torch.autocast(device, torch.bfloat16, cache_enabled=training.with_closure):
        training.run(15)
        training.layer.parametrizations.weight.original.data.add_(0.05)
        weight = training.layer.weight
    same(weight, training.layer.weight)
    assert training.loss() < loss and feasible(training.layer)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("name", [*CLOSURE_FREE, "torch_adamw"])
def test_a_loss_scale_changes_nothing(name, retraction, device):
    plain, scaled = (Training(name, device, retraction=retraction) for _ in range(2))
    scaler = torch.amp.GradScaler(device, init_scale=2.0**16)
    for _ in range(5):
        scaled.optimizer.zero_grad()
        scaler.scale(scaled.loss()).backward()
        scaler.step(scaled.optimizer)
        scaler.update()
    same(scaled.snapshot(), plain.run(5).snapshot())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", [*RIEMANNIAN, "torch_sgd"])
def test_half_precision_weights(name, dtype, device):
    training = Training(name, device, dtype, retraction="quasi_geodesic")
    loss, manifold = training.loss(), manifold_of(training.layer)
    weight = training.run(60).layer.weight
    assert weight.dtype is dtype and training.loss() < 0.5 * loss
    assert manifold.in_manifold(weight) and not manifold.in_manifold(1.1 * weight)
    close(manifold.feasibility(weight), 0.0, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "torch_lbfgs"])
@pytest.mark.parametrize("options", [{}, {"metric": "euclidean", "retraction": "quasi_geodesic"}])
def test_no_float32_product_while_tf32_is_allowed(name, options, device):
    training, products = Training(name, device, **options), []
    training.loss = lambda rows=None: (training.layer.weight - 1).square().mean()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket.__name__ in ("mm", "addmm", "bmm", "baddbmm", "linalg_matrix_exp"):
                products.append(args[0].dtype)
            return function(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("high")
    try:
        training.run(1)
        training.closure()
        with Products():
            training.optimizer.step(training.closure) if training.with_closure else training.optimizer.step()
            weight = training.layer.weight
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(products) == {torch.float64} and weight.dtype is torch.float32 and feasible(training.layer)
