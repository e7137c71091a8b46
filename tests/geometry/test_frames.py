"""`gram_schmidt`, against QR and the properties that a network relies on, and `sample(scale=)`."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torch_istiefel as ist

from ..support import both_fields, close, gradcheck, randn, rotated, spd

SIGNS = torch.tensor([1.0, -1, -1, -1])


def lorentz():
    return ist.IndefiniteStiefel(SIGNS.double(), SIGNS)


def boost(rapidity):
    K = torch.zeros(4, 4).double()
    K[0, 1] = K[1, 0] = rapidity
    return K.matrix_exp()


def vectors(*batch):
    """Columns whose first is timelike, forwards or backwards."""
    Y = randn(*batch, 4, 4)
    Y[..., 0, 0] = (Y[..., 1:, 0].norm(dim=-1) + 0.5) * Y[..., 0, 0].sign()
    return Y


@both_fields
@pytest.mark.parametrize("kind", ["identity", "dense", "batch", "operator"])
@pytest.mark.parametrize("n, k", [(1, 1), (3, 3), (9, 4), (30, 30)])
def test_a_definite_a_gives_the_qr_factor(n, k, kind, dtype, device):
    A, Y = torch.eye(n).to(dtype) if kind == "identity" else spd(n, dtype=dtype), randn(2, 3, n, k, dtype=dtype)
    given = {"batch": A.expand(3, n, n), "operator": ist.Operator(A.matmul, n, dtype=dtype)}.get(kind, A)
    root = np.linalg.cholesky(A.numpy()).conj().T
    Q, R = np.linalg.qr(root @ Y.numpy())
    expected = np.linalg.solve(root, Q * np.sign(np.diagonal(R, 0, -2, -1).real)[..., None, :])
    close(ist.IndefiniteStiefel(given, torch.ones(k)).gram_schmidt(Y.to(device)), expected, 1e-11)


@pytest.mark.parametrize("proper", [False, True])
def test_equivariance_and_gradients(proper, device):
    manifold, Y = lorentz(), vectors(50).to(device)
    L = (boost(2) @ manifold.sample()).to(device)
    X = manifold.gram_schmidt(Y, proper=proper)
    assert manifold.in_manifold(X)
    close(manifold.gram_schmidt(L @ Y, proper=proper), L @ X, 1e-10)
    assert bool(((X[:, 0, 0] > 0) & (torch.linalg.det(X.cpu()).to(device) > 0)).all()) == proper
    for check in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
        assert gradcheck(lambda Y: manifold.gram_schmidt(Y, proper=proper), Y[:2].clone().requires_grad_(), check)


@pytest.mark.parametrize("signs", [[1, 1, 1], [-1, -1], [1, -1, 1, -1, -1], [-1, 1, 1]], ids=str)
@pytest.mark.parametrize("is_dense", [False, True])
def test_proper_undoes_reflections_of_the_last_columns(signs, is_dense):
    J = torch.tensor(signs).double()
    T = torch.eye(len(J)).double() + 0.1 * is_dense * randn(len(J), len(J))
    manifold = ist.IndefiniteStiefel(T.T * J @ T, J)
    X = T.inverse() @ ist.IndefiniteStiefel(J, J).sample(5)
    for flipped in [], *([int((sign == J).nonzero()[-1])] for sign in set(signs)):
        Y = X.clone()
        Y[..., flipped] *= -1
        close(manifold.gram_schmidt(Y, proper=True), X, 1e-12)


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
def test_nearly_dependent_columns_in_single_precision(gap, size):
    manifold, Y = ist.IndefiniteStiefel(torch.ones(6), torch.ones(3)), randn(200, 6, 3)
    Y = (size * (Y[..., :1] + gap * Y * torch.tensor([0, 1, 1]))).float()
    X = manifold.gram_schmidt(Y)
    assert (X.mT @ X - torch.eye(3)).abs().max() < 1e-6
    close(X, manifold.gram_schmidt(Y.double()), 2e-6 / gap)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rapidity", [0, 2])
def test_a_failed_matrix_touches_no_other(rapidity, dtype, device):
    manifold, Y = lorentz(), vectors(8, 40)
    Y[1] = 0
    Y[2, :, :, 2] = 0.3 * Y[2, :, :, 0] - 1.7 * Y[2, :, :, 1]
    Y[3, :, 0, 0] = 0  # Spacelike.
    Y[4, :, 0, 0] = Y[4, :, 1:, 0].norm(dim=-1)  # Lightlike.
    Y[5, :, :, 3] = Y[5, :, :, 1]
    Y = (boost(rapidity) @ Y).to(device, dtype)
    Y[6, :, 1, 1], Y[7, :, 2, 3] = torch.nan, torch.inf
    Y[0], eye = manifold.sample(40).to(Y), torch.eye(4, device=device)
    for fallback in None, eye:
        X = manifold.gram_schmidt(Y.requires_grad_(), proper=True, fallback=fallback)
        (G,) = torch.autograd.grad(X, Y, torch.randn_like(X))
        assert X[1:].isnan().all() if fallback is None else (X[1:] == eye).all()
        assert not G[1:].any() and G[0].isfinite().all() and G[0].any() and manifold.in_manifold(X[0])


@pytest.mark.parametrize("is_dense", [False, True])
def test_transforms(is_dense):
    T = torch.eye(4).double() + 0.05 * is_dense * randn(4, 4)
    manifold, Y = ist.IndefiniteStiefel(T.T * SIGNS @ T, SIGNS), T.inverse() @ vectors(5)

    def frames(Y):
        return manifold.gram_schmidt(Y, proper=True, fallback=torch.eye(4))

    compiled = torch.compile(frames, fullgraph=True, backend="aot_eager")(Y)
    for found in compiled, torch.vmap(frames)(Y), torch.stack([frames(one) for one in Y]):
        close(found, frames(Y), 1e-12)
    assert frames(Y.to("meta")).shape == Y.shape and frames(Y[:0]).shape == (0, 4, 4)
    with torch.autocast("cpu"):
        close(frames(Y.float()), compiled, 1e-3)


def test_refusals():
    with pytest.raises(ValueError, match="diagonal J"):
        ist.IndefiniteStiefel([1, -1], [[0, 1], [1, 0]]).gram_schmidt(torch.eye(2))
    with pytest.raises(ValueError, match="real square"):
        ist.IndefiniteStiefel([1, 1], [1]).gram_schmidt(torch.ones(2, 1), proper=True)
    Y = lorentz().sample(2, 3)
    Y[1, 2] = 0
    with pytest.raises(ist.InManifoldError, match=r"1 of 6 matrices: Y\[1, 2\]"):
        lorentz().normalize(Y)


# Samples near the plainest point.


def test_the_plainest_points():
    def plainest(A, J):
        return ist.IndefiniteStiefel(A, J).sample(scale=0, dtype=torch.float64)

    close(plainest([-4, 1, 9], [1, 1, -1]), [[0, 0, 1 / 2], [1, 0, 0], [0, 1 / 3, 0]], 1e-15)
    close(plainest([1, 1, -1], [-1]), [[0], [0], [1]], 0)
    close(plainest(ist.symplectic_form(3), ist.symplectic_form(2)), torch.eye(6)[:, [0, 1, 3, 4]], 0)
    for A in SIGNS, [[0, 1], [1, 0]], torch.eye(2).kron(ist.symplectic_form(1)):
        close(plainest(A, A), torch.eye(len(A)), 1e-15)
    A = spd(4)
    close(plainest(A, torch.ones(4)) @ plainest(A, torch.ones(4)).T, scipy.linalg.inv(A), 1e-12)


@pytest.mark.parametrize("scale", [1e-3, 0.3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: (ist.signature(5, 1), [-1]),
        lambda: (torch.ones(40), torch.ones(40)),
        lambda: (SIGNS, rotated(SIGNS[:2].double())),
        lambda: (rotated(SIGNS.double(), torch.complex128), [1, -1]),
        lambda: (torch.stack([rotated(SIGNS.double()) for _ in range(20)]), [1, -1]),
        lambda: (ist.Operator(SIGNS.diag().matmul, 4), [-1, 1]),
        lambda: (ist.symplectic_form(4), ist.symplectic_form(2)),
        lambda: (torch.eye(3).kron(ist.symplectic_form(1)), -ist.symplectic_form(2)),
    ],
)
def test_a_sample_lies_within_about_its_scale(make, scale):
    manifold = ist.IndefiniteStiefel(*make())
    X = manifold.sample(20, scale=scale)
    distances = torch.linalg.matrix_norm(X - manifold.sample(scale=0))
    assert manifold.in_manifold(X) and distances.max() < 1.2 * scale and distances.mean() > 0.5 * scale
    with pytest.raises(ValueError, match="scale"):
        manifold.sample(scale=-1)
