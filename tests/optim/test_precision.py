"""Mixed precision and TF32 never reach the geometry."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ..support import (
    CLOSURE_FREE,
    OPTIMIZERS,
    RETRACTIONS,
    RIEMANNIAN,
    Operators,
    Training,
    both_modes,
    close,
    feasible,
    manifold_of,
    same,
)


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
@both_modes
def test_half_precision_weights(name, dtype, direct, device):
    training = Training(name, device, dtype, retraction="quasi_geodesic", direct=direct)
    loss, manifold = training.loss(), manifold_of(training.layer)
    weight = training.run(60).layer.weight
    assert weight.dtype is dtype and training.loss() < 0.5 * loss
    assert manifold.in_manifold(weight) and not manifold.in_manifold(1.1 * weight)
    close(manifold.feasibility(weight), 0.0, 4 * torch.finfo(dtype).eps)


class Products(TorchDispatchMode):
    """Notes whether each product could have run in TF32, and every dtype."""

    NAMES = ("mm", "addmm", "bmm", "baddbmm", "matmul", "linalg_matrix_exp")

    def __init__(self):
        super().__init__()
        self.reduced, self.dtypes = [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in self.NAMES:
            self.reduced.append(tf32_is_allowed())
        output = function(*args, **(kwargs or {}))
        self.dtypes.add(getattr(output, "dtype", None))
        return output


def tf32_is_allowed():
    if hasattr(torch._C, "_get_fp32_precision_getter"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    assert tf32_is_allowed() and torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("highest")


@both_modes
@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "torch_lbfgs"])
@pytest.mark.parametrize("options", [{}, {"metric": "euclidean", "retraction": "quasi_geodesic"}])
def test_no_product_of_either_pass_sees_tf32(name, options, direct, device, tf32):
    training = Training(name, device, direct=direct, **options)
    training.loss = lambda rows=None: (training.layer.weight - 1).square().mean()
    with Products() as products:
        training.run(2)
    assert products.reduced and not any(products.reduced) and torch.float64 not in products.dtypes
    assert feasible(training.layer)


def test_the_users_own_products_keep_tf32(tf32):
    training, seen = Training("bb_closure"), []
    training.model.register_forward_hook(lambda *_: seen.append(tf32_is_allowed()))
    assert training.run(2) and len(seen) >= 4 and all(seen)


@both_modes
def test_derivatives_are_the_same_under_tf32(direct, request):
    manifold = manifold_of(Training("adam", direct=direct).layer)
    P = manifold.sample() + 0.05 * torch.randn(9, 3)

    def derivatives():
        torch.compiler.reset()
        f, leaf = lambda P: manifold(P).sin().sum(), P.clone().requires_grad_()
        compiled = torch.autograd.grad(torch.compile(f, fullgraph=True, backend="aot_eager")(leaf), leaf)[0]
        func = torch.func
        return [compiled, func.grad(f)(P), func.jacfwd(f)(P), func.hessian(f)(P), func.jacfwd(func.jacfwd(f))(P)]

    expected = derivatives()
    request.getfixturevalue("tf32")
    same(derivatives(), expected, 1e-4)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older releases have one flag for all devices")
def test_the_cuda_flag_changes_nothing_on_a_cpu():
    def operators():
        training = Training("adam").run(1)
        with Operators() as counted:
            training.run(1)
        return counted.names

    expected = operators()
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        assert operators() == expected
    finally:
        torch.set_float32_matmul_precision("highest")
