"""Gradients for A, and second derivatives of a minimum."""

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from ..support import both_fields, close, gradcheck, randn, spd, trace_cost

SIGNS, J = ist.signature(4, 2).double(), ist.signature(2, 1)
FORMS = {
    "dense": lambda A: A,
    "diagonal": lambda A: A.diagonal().real,
    "sparse": lambda A: A.to_sparse(),
    "csr": lambda A: A.to_sparse_csr(),
    "operator": lambda A: ist.Operator(A.matmul, len(A), dtype=A.dtype, device=A.device),
}


@both_fields
@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
def test_forces_and_hessians_are_those_of_the_pencils_eigenvalues(form, dtype):
    """The minimum of a trace is a sum of eigenvalues, here from `eigh` and its own derivatives."""
    if form in ("sparse", "csr") and dtype.is_complex:
        pytest.skip("torch cannot differentiate a complex `to_sparse`")
    M, changes = spd(6, dtype=dtype), 0.05 * randn(2, 6, 6, dtype=dtype)
    changes = (changes + changes.mH) * (torch.eye(6) if form == "diagonal" else 1)

    def matrices(x):
        return M * (1 + x[0] * x[1]), SIGNS.diag() + x[0] * changes[0] + x[1].square() * changes[1]

    def solve(x):
        M, A = matrices(x)
        manifold = ist.IndefiniteStiefel(FORMS[form](A), J)
        return ist.minimize(trace_cost(M), manifold, manifold.sample(dtype=dtype), differentiable=True)

    def exact(x):
        M, A = matrices(x)
        root = torch.linalg.cholesky(M).inverse()
        values, vectors = torch.linalg.eigh(root @ A @ root.mH)
        X = root.mH @ vectors[:, [-1, -2, 0]] * values[[-1, -2, 0]].abs().rsqrt()
        return values[[-1, -2, 0]].abs().reciprocal().sum(), (X @ X.mH).real

    x, functional = torch.tensor([0.3, 0.7]).double(), torch.autograd.functional
    close(functional.jacobian(lambda x: solve(x).cost, x), functional.jacobian(lambda x: exact(x)[0], x), 1e-9)
    if form not in ("sparse", "csr"):  # torch has no second derivative of `to_sparse`.
        close(functional.hessian(lambda x: solve(x).cost, x), functional.hessian(lambda x: exact(x)[0], x), 1e-7)
    density = functional.jacobian(lambda x: (lambda X: (X @ X.mH).real[0])(solve(x).point), x)
    close(density, functional.jacobian(lambda x: exact(x)[1][0], x), 1e-7)


def test_two_spins_that_share_an_overlap(device):
    H, S = spd(5, device) + torch.arange(5.0, device=device).diag(), spd(5, device)
    starts = [ist.IndefiniteStiefel(S, [1] * k).sample() for k in (2, 1)]

    def energy(x):
        manifolds = [ist.IndefiniteStiefel(S + x.sin().diag(), [1] * k) for k in (2, 1)]

        def cost(up, down):
            return trace_cost(H)(up) + trace_cost(H)(down) + 0.3 * up.square().sum(1) @ down.square().sum(1)

        return ist.minimize(
            cost, manifolds, list(map(ist.IndefiniteStiefel.normalize, manifolds, starts)), differentiable=True
        ).cost

    x = (0.1 * randn(5, device=device)).requires_grad_()
    assert gradcheck(energy, x) and gradcheck(energy, x, torch.autograd.gradgradcheck)


@pytest.mark.parametrize("form", ["dense", "diagonal", "operator"])
def test_procrustes(form):
    G, B, x = randn(2, 9, 6), randn(2, 9, 3).requires_grad_(), (0.1 * randn(6)).requires_grad_()
    B = (G @ ist.IndefiniteStiefel(SIGNS, J).sample() + 0.1 * B).detach().requires_grad_()

    def solve(B, x):
        result = ist.procrustes(G, B, FORMS[form](SIGNS.diag() + x.diag() + 0.5 * x.outer(x)), J)
        return result.cost, result.point

    assert gradcheck(solve, (B, x)) and gradcheck(lambda *own: solve(*own)[0], (B, x), torch.autograd.gradgradcheck)


def test_elsewhere_a_is_a_constant():
    A = SIGNS.clone().requires_grad_()
    manifold = ist.IndefiniteStiefel(A, J)
    X = manifold.sample()
    for call in (
        lambda: ist.minimize(lambda X: X.square().sum(), manifold),
        lambda: ist.minimize(lambda X: X.square().sum(), ist.IndefiniteStiefel(FORMS["operator"](A.diag()), J)),
        lambda: manifold.project(X, X),
        lambda: manifold.normalize(X).sum().backward(),
        lambda: ist.indefinite_stiefel(nn.Linear(3, 6), "weight", A, J),
        lambda: ist.indefinite_stiefel(nn.Linear(3, 6), "weight", FORMS["operator"](A.diag()), J, direct=True),
        lambda: ist.RiemannianAdam([nn.Parameter(X)], manifold=manifold),
        lambda: ist.procrustes(randn(9, 6), randn(9, 6), A),
    ):
        with pytest.raises((ValueError, NotImplementedError), match="A requires grad.*constant"):
            call()
    assert manifold.in_manifold(X) and not list(manifold.parameters())
