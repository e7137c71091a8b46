"""What a machine with no GPU can prove about the GPU path."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_istiefel as ist

from .support import CLOSURE_FREE, OPTIMIZERS, SEARCHING, A, J, Training, descend, rotated, small_problem

# Operators that read the device from the host, by torch's documentation and its CUDA kernels. Every
# checked linalg function (solve, inv, cholesky, lu_factor) ends in _linalg_check_errors.
SYNCING = {
    "_local_scalar_dense",
    "equal",
    "is_nonzero",
    "nonzero",
    "masked_select",
    "_unique2",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_eig",
    "linalg_lstsq",
    "linalg_matrix_exp",
    "cholesky_solve",
    "lift_fresh",  # A tensor made from Python data is a blocking copy to the device.
}


class Syncs(TorchDispatchMode):
    """Counts those operators, and `tolist` and `numpy`, which bypass the dispatcher."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.seen = []
        for name in "tolist", "numpy":
            original = getattr(torch.Tensor, name)
            monkeypatch.setattr(torch.Tensor, name, lambda T, n=name, f=original: self.seen.append(n) or f(T))

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in SYNCING:
            self.seen.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def test_the_counter_sees_hidden_syncs(monkeypatch):
    eye = torch.eye(2)
    with Syncs(monkeypatch) as syncs:
        torch.linalg.solve_ex(eye, eye)
        assert not syncs.seen
        torch.linalg.solve(eye, eye).tolist()
        bool(eye.sum())
    assert syncs.seen == ["_linalg_check_errors", "tolist", "_local_scalar_dense"]


@pytest.mark.parametrize("name", CLOSURE_FREE)
def test_no_sync_without_a_closure(name, device, monkeypatch):
    training = Training(name, device)
    with Syncs(monkeypatch) as syncs:
        training.run(20)
    assert syncs.seen == []


@pytest.mark.parametrize("minibatches", [False, True])
@pytest.mark.parametrize("name", SEARCHING)
def test_one_sync_per_trial(name, minibatches, device, monkeypatch):
    training, calls = Training(name, device), []
    training.model.register_forward_hook(lambda *_: calls.append(None))
    with Syncs(monkeypatch) as syncs:
        training.run(20, minibatches)
    assert syncs.seen == ["tolist"] * (len(calls) - 20)  # A step's first call is no trial.


def test_minimize_adds_one_sync_per_iteration(device, monkeypatch):
    cost, manifold, X, _ = small_problem(device)
    with Syncs(monkeypatch) as syncs:
        result = ist.minimize(cost, manifold, X, max_iter=20)
    assert len(syncs.seen) <= result.evaluations + result.iterations + 5


class OnlyOn(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device, self.count = device, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        if function.namespace == "aten":
            self.count += 1
            tensors = [leaf for leaf in tree_leaves(output) if isinstance(leaf, torch.Tensor)]
            assert all(tensor.device.type == self.device for tensor in tensors), function
        return output


@pytest.mark.parametrize("name", CLOSURE_FREE)
@pytest.mark.parametrize("options", [{}, {"metric": "euclidean", "retraction": "quasi_geodesic"}])
@pytest.mark.parametrize("A, J", [(A, J), (rotated(A.double()), rotated(J.double())), (A.abs(), J.abs())])
def test_nothing_is_made_on_the_cpu(A, J, options, name):
    """Meta tensors have no values, so NumPy or any read by the host would raise."""
    layer = ist.indefinite_stiefel(torch.nn.Linear(3, 9), "weight", A, J, **options).to("meta")
    optimizer, x = OPTIMIZERS[name][0](layer.parameters()), torch.empty(4, 3, device="meta")
    with OnlyOn("meta") as mode:
        for _ in range(3):
            layer(x).sum().backward()
            optimizer.step()
    assert mode.count > 100


def test_fake_tensors_leave_no_trace():
    cost, manifold, X, _ = small_problem()
    with FakeTensorMode(allow_non_fake_inputs=True):
        fake = torch.empty(9, 3)
        assert manifold.retract(fake, manifold.gradient(fake, fake)).shape == (9, 3)
    X = torch.nn.Parameter(X.float())
    descend(ist.RiemannianBBGD([X], manifold=manifold), lambda: cost(X.double()))
    assert manifold.in_manifold(X)
