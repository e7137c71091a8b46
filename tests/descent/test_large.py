"""Large problems: products with A, and memory."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_istiefel as ist

from ..support import (
    J,
    close,
    spd,
    trace_cost,
    trace_minimum,
)
from .support import Counted, every_method


@every_method
def test_how_often_a_is_applied(method):
    values, M = torch.linspace(-1, 3, 30).double() + 0.01, spd(30)
    matmul, products = Counted(lambda Y: values[:, None] * Y), []
    manifold = ist.IndefiniteStiefel(ist.Operator(matmul, 30, dtype=torch.float64), J)

    def gradient(X):
        G = 2 * M @ X
        if G.requires_grad:
            G.register_hook(products.append)
        return G

    X = manifold.sample()
    manifold.in_manifold(X)
    matmul.calls = 0
    result = ist.minimize(trace_cost(M), manifold, X, method=method, gradient=gradient, rtol=1e-8)
    close(result.cost, trace_minimum(M, values, J), 1e-11)
    assert matmul.calls <= result.iterations + result.evaluations + len(products)


@pytest.mark.parametrize("kind", ["diagonal", "sparse", "operator"])
def test_no_square_matrix_is_made(kind):
    n = 3000
    diagonal = np.where(np.arange(n) % 3, 1.0, -1.0)
    band = scipy.sparse.diags([0.3, diagonal, 0.3], [-1, 0, 1], (n, n), "csr")
    given = {"diagonal": diagonal, "sparse": band}.get(kind)
    weights = torch.arange(1, n + 1).double()

    class NothingLarge(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            assert not isinstance(output, torch.Tensor) or output.layout != torch.strided or output.numel() < 50 * n
            return output

    with NothingLarge():
        given = ist.Operator(lambda Y: band @ Y.numpy(), n, dtype=torch.float64) if given is None else given
        pairs = ist.eigenpairs(weights, given, 2, 1)
    corner = np.diag(diagonal[:100]) if kind == "diagonal" else band[:100, :100].toarray()
    reciprocals = scipy.linalg.eigh(corner, np.diag(weights[:100]), eigvals_only=True)
    close(pairs.values, 1 / reciprocals[[-1, -2, 0]], 1e-10)


def test_sparse_samples_find_a_few_hidden_directions():
    """A shifted Laplacian has three negative eigenvalues, and no diagonal entry shows them."""
    n = 200
    shift = 2 - 2 * np.cos(3.5 * np.pi / (n + 1))
    manifold = ist.IndefiniteStiefel(scipy.sparse.diags([-1, 2 - shift, -1], [-1, 0, 1], (n, n)), ist.signature(2, 3))
    assert manifold.feasibility(manifold.sample()) < 1e-10


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
def test_the_ways_of_large_problems_take_the_same_steps(method, dtype, monkeypatch):
    """Their results go into NumPy's memory, and their sums run over slices of the rows."""
    manifold, M = ist.IndefiniteStiefel(scipy.sparse.diags(np.r_[np.ones(100), -np.ones(50)]), J), spd(150, dtype=dtype)
    start = manifold.sample(dtype=dtype)
    expected = ist.minimize(trace_cost(M), manifold, start, method=method, max_iter=4).point
    monkeypatch.setattr("torch_istiefel._linalg.tensors._LARGE", 1)
    monkeypatch.setattr("torch_istiefel._linalg.products._MANY_ROWS", 100)
    monkeypatch.setattr("torch_istiefel._linalg.products.LARGE_N", 100)
    close(ist.minimize(trace_cost(M), manifold, start, method=method, max_iter=4).point, expected, 1e-10)
    Z = manifold.project(start, 0.01 * torch.randn_like(start)).requires_grad_()
    assert torch.autograd.gradcheck(lambda Z: manifold.retract(start, Z), Z, fast_mode=True, check_forward_ad=True)
