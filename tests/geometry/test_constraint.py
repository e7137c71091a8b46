"""Equal constraints share their constants, whose sources stay on the host."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn

import torch_istiefel as ist
from torch_istiefel._geometry.constraint import Constraint

from ..support import A, J, Operators, close, rotated, spd


@pytest.mark.parametrize("form", [torch.diag, torch.clone, torch.Tensor.to_sparse], ids=["diagonal", "dense", "sparse"])
def test_equal_constraints_hold_one_copy_of_each_constant(form):
    entries, signs, X = rotated(A.double()), rotated(J.double()), torch.ones(9, 3)
    entries = torch.diag(A.double()) if form is torch.diag else entries
    first, second = (ist.IndefiniteStiefel(form(entries), signs.numpy()) for _ in range(2))
    for other in second, copy.deepcopy(first), pickle.loads(pickle.dumps(first)):
        assert other.constraint is first.constraint
    other = Constraint(form(entries), J)
    assert other.A is first.constraint.A and other.identity.like(X) is first.constraint.identity.like(X)


def test_an_equal_constraint_repeats_no_factorisation():
    entries, weights, signs = rotated(A.double()), spd(9), rotated(J.double())

    def factorisations():
        with Operators() as called:
            manifold = ist.IndefiniteStiefel(entries, signs, metric=ist.TractableMetric(weights))
        return manifold, [name for name in called.names if "eigh" in name or "inv" in name]

    first, second = factorisations(), factorisations()
    assert first[1] and not second[1]


def test_unequal_constraints_are_kept_apart():
    single, double, other = (ist.IndefiniteStiefel(values, J) for values in (A, A.double(), A.double() * (1 + 1e-15)))
    assert single.sample().dtype is torch.float32 and double.sample().dtype is torch.float64
    assert other.constraint is not double.constraint
    ist.IndefiniteStiefel(A, J).double()
    assert single.sample().dtype is torch.float32


def test_a_function_is_read_anew_for_each_manifold():
    weights = torch.ones(9, 1)
    operator = ist.Operator(lambda Y: weights * Y, 9)
    first = ist.IndefiniteStiefel(operator, [1], metric="inverse_canonical")
    weights *= 4
    second, X, G = ist.IndefiniteStiefel(operator, [1], metric="inverse_canonical"), torch.eye(9, 1) / 2, weights
    close(
        second.gradient(X, G),
        ist.IndefiniteStiefel(weights[:, 0], [1], metric="inverse_canonical").gradient(X, G),
        1e-6,
    )
    assert first.constraint is not second.constraint


def test_shared_constants_are_freed_with_their_last_user():
    layer = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", values := A * torch.rand(9).add(1), J)
    references = [weakref.ref(item) for item in (Constraint(values, J), Constraint(values, J).A)]
    assert all(reference() is not None for reference in references)
    del layer
    gc.collect()
    assert all(reference() is None for reference in references)


def test_a_constraint_made_in_inference_mode_or_a_transform_serves_later_users():
    entries, signs, kept = rotated(A.double()), rotated(J.double()), []

    def build(Y):
        kept.append(ist.IndefiniteStiefel(entries * 1, signs))
        return kept[-1].feasibility(Y)

    torch.func.grad(build)(torch.ones(9, 3).double())
    with torch.inference_mode():
        build(torch.ones(9, 3).double())
    manifold = ist.IndefiniteStiefel(entries, signs)
    Y = manifold.sample().flip(-1).requires_grad_()
    assert torch.autograd.grad(manifold.normalize(Y).sum(), Y)[0].isfinite().all()


class Elsewhere(torch.Tensor):
    """A tensor on a device that, like MPS, has no float64. This one can do nothing but send itself to the host."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        tensor = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device="lazy")
        tensor.on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        assert function is torch.ops.aten._to_copy.default and kwargs["device"].type == "cpu"
        assert kwargs.get("dtype", args[0].dtype) is args[0].dtype
        return args[0].on_host.clone()


@pytest.mark.parametrize("entries", [A, A.int(), rotated(A.double()).float()], ids=["diagonal", "integers", "dense"])
def test_matrices_on_a_device_are_checked_on_the_host(entries):
    metric = ist.TractableMetric(Elsewhere(spd(9).float()))
    manifold = ist.IndefiniteStiefel(Elsewhere(entries), Elsewhere(rotated(J.double()).float()), metric=metric)
    assert manifold.constraint.A.device.type == "lazy"
    X = manifold.sample(device="cpu")
    assert manifold.in_manifold(manifold.retract(X, 0.1 * manifold.gradient(X, torch.ones(9, 3))))
