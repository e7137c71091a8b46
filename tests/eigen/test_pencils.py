"""Kinds of pencil, against closed forms and LAPACK."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
import torch
from scipy import sparse

import torch_istiefel as ist

from ..support import A, close, randn, rotated, spd
from .support import check_vectors, each_engine, relatively_close


@each_engine
@pytest.mark.parametrize("shift", [0, 3, -40])
@pytest.mark.parametrize("positive, negative", [(2, 0), (0, 2), (3, 2), (6, 3)])
def test_order_of_eigenvalues(shift, positive, negative, method, device):
    M, B = spd(9, device), rotated(A.double().to(device) * torch.linspace(1, 2, 9, device=device))
    values = 1 / scipy.linalg.eigh(B.cpu(), M.cpu(), eigvals_only=True)
    pairs = ist.eigenpairs(M + shift * B, B, positive, negative, method=method)
    close(pairs.values, np.r_[values[::-1][:positive], values[:negative]] + shift, 1e-11)
    check_vectors(M + shift * B, B, pairs, ist.signature(positive, negative))


@each_engine
def test_a_definite_a_takes_any_m_and_batches(method):
    M, B = torch.stack([rotated(randn(12)) for _ in range(3)]), spd(12)
    exact = np.stack([scipy.linalg.eigh(item, B, eigvals_only=True) for item in M])
    close(ist.eigenpairs(M, B, 3, method=method).values, exact[:, :3], 1e-12)
    close(ist.eigenpairs(-M, -B, 0, 3, method=method).values, exact[:, :-4:-1], 1e-12)
    close(ist.eigenpairs(M.float(), B.float(), 3, method=method).values, exact[:, :3], 1e-5)
    crossed = ist.eigenpairs(M, torch.stack([B, 2 * B])[:, None], 3, method=method)
    close(crossed.values, np.stack([exact[:, :3], exact[:, :3] / 2]), 1e-12)
    assert ist.eigenpairs(M[:0], B, 3, method=method).vectors.shape == (0, 12, 3)


def test_a_batch_of_unlike_pencils_gives_each_its_own_answer():
    root, signs = randn(9, 7), torch.diag(A).double()
    items = [spd(9), spd(9) + 50 * signs, root @ root.T, torch.diag(torch.logspace(-12, 0, 9).double())]
    together = ist.eigenpairs(torch.stack(items), A, 3, 2).values
    for M, values in zip(items, together, strict=True):
        close(values, ist.eigenpairs(M, A, 3, 2, method="lobpcg").values, 1e-11)


@each_engine
@pytest.mark.parametrize("form", [sparse.csr_matrix, np.array])
def test_buckling_with_a_singular_a(form, method):
    K = sparse.diags([1, -4, 6, -4, 1.0], range(-2, 3), (30, 30)).toarray()
    D = np.diff(np.eye(30), axis=0)
    B = D.T @ np.diag(np.linspace(-1, 2, 29)) @ D
    values = ist.eigenpairs(form(K), form(B), 2, method=method).values
    relatively_close(values, 1 / scipy.linalg.eigh(B, K)[0][:-3:-1], 1e-7)


@each_engine
def test_a_complex_a_gives_symplectic_eigenvalues(method):
    M, form = spd(8), torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(4)).double()
    exact = np.sort(np.linalg.eigvals(form @ M).imag)[4:]
    close(ist.eigenpairs(M, 1j * form, 4, method=method).values, exact, 1e-12)


@each_engine
@pytest.mark.parametrize("M", [np.zeros(12), np.arange(12.0), np.arange(12.0) - 1, np.ones(12), np.r_[1e-20, 1:12]])
def test_zeros_and_ties_on_a_diagonal(M, method):
    close(ist.eigenpairs(M, np.ones(12), 3, method=method).values, M[:3], 1e-14)


@each_engine
@pytest.mark.parametrize(
    "form", [scipy.sparse.linalg.aslinearoperator, np.longdouble, lambda M: sparse.coo_array(M.diagonal())]
)
def test_scipy_and_numpy_forms(form, method):
    close(ist.eigenpairs(form(np.diag(np.arange(1.0, 13))), np.ones(12), 2, method=method).values, [1, 2], 1e-12)
