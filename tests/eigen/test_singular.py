"""Pencils whose two matrices share null vectors are solved on the rest of the space, or are called singular."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import torch_istiefel as ist

from ..support import close, randn, rotated
from .support import each_engine


def discriminants(seed):
    """Scatter matrices of data whose last three columns are one-hot, and the values with the last one dropped."""
    random = np.random.default_rng(seed)
    labels = random.integers(0, 4, 500)
    X = np.c_[random.normal(size=(500, 6)) + random.normal(size=(4, 6))[labels], np.eye(3)[random.integers(0, 3, 500)]]
    means = np.stack([X[labels == label].mean(0) for label in range(4)])[labels]
    M, A = -np.cov(means.T), np.cov((X - means).T)
    return M, A, scipy.linalg.eigvalsh(M[:-1, :-1], A[:-1, :-1])[:3]


def planted(values, signs, n, dtype=torch.float64):
    """With these eigenvalues and types, n − len(values) shared null vectors, and rows in very different units."""
    values, signs = torch.tensor(values, dtype=torch.float64), torch.tensor(signs, dtype=torch.float64)
    B = torch.linalg.qr(randn(n, len(values), dtype=dtype)).Q.mH * 10 ** (6 * torch.rand(n) - 3)
    return B.mH * (values * signs) @ B, B.mH * signs @ B


def noisy(matrix):
    noise = randn(*matrix.shape).numpy()
    return matrix * (1 + 1e-14 * (noise + noise.T))


@pytest.mark.parametrize(
    "rounded, tolerance",
    [(np.asarray, 1e-12), (noisy, 1e-11), (np.float32, 1e-5), (lambda M: np.float64(np.float32(M)), 1e-5)],
    ids=["float64", "noisy", "float32", "cast to float64"],
)
def test_discriminants_with_one_hot_columns(rounded, tolerance):
    for seed in range(15):
        M, A, exact = discriminants(seed)
        values, X, _ = ist.eigenpairs(rounded(M), rounded(A), 3)
        X = X.double().numpy()
        close(values, exact, tolerance)
        close(M @ X, A @ X * exact, 10 * tolerance)
        assert (abs(X[6:]).max(1) < 100 * tolerance).sum() == 1  # As if one of the columns had been dropped.


@each_engine
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("shift, n, dtype", [(0, 7, torch.float64), (-30, 8, torch.complex128), (4, 18, torch.float64)])
def test_both_types_on_the_rest_of_the_space(shift, n, dtype, form, method):
    values = shift + np.array([1, 2, 5, 7, -1, -3])
    M, A = planted(values, [1, 1, 1, 1, -1, -1], n, dtype)
    close(ist.eigenpairs(form(M.numpy()), form(A.numpy()), 2, 1, method=method).values, values[[0, 1, 4]], 1e-9)


@pytest.mark.parametrize("method", ["direct", "lobpcg"])
def test_a_batch_with_null_spaces_of_different_sizes(method):
    pencils = [planted(np.arange(size) - 2.0, np.ones(size), 6) for size in (6, 5, 3)]
    M, A = map(torch.stack, zip(*pencils, strict=True))
    close(ist.eigenpairs(M, A, 3, method=method).values, [[-2, -1, 0]] * 3, 1e-9)


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_a_pencil_that_is_too_large_for_a_dense_copy(form):
    n, random = 4200, np.random.default_rng(0)
    B = sparse.diags([random.uniform(1, 2, n - 1), random.uniform(0.1, 0.3, n - 1)], [0, 1], (n - 1, n))
    values = np.r_[-3, -2, random.uniform(1, 5, n - 3)]
    close(ist.eigenpairs(form(B.T @ sparse.diags(values) @ B), form(B.T @ B), 2).values, values[:2], 1e-10)


def test_the_gradient_is_that_of_the_pencil_without_the_dependent_column():
    for seed in range(5):
        reduced = [torch.tensor(matrix[:-1, :-1], requires_grad=True) for matrix in discriminants(seed)[:2]]
        B, weights = torch.cat([torch.eye(8), randn(8, 1)], 1), randn(8, 8)
        gradients = []
        for basis in torch.eye(8).double(), B:
            values, X, _ = ist.eigenpairs(*(basis.T @ matrix @ basis for matrix in reduced), 2)
            X = basis @ X
            gradients.append(torch.cat(torch.autograd.grad(values.sum() + (weights * (X @ X.T)).sum(), reduced)))
        close(*gradients, 1e-8)


@pytest.mark.parametrize("smallest", [1e-9, 1e-11])
def test_a_direction_that_is_small_but_not_lost_keeps_its_eigenvalue(smallest):
    Q, masses = torch.linalg.qr(randn(6, 6)).Q, torch.tensor([smallest, 1, 1, 1, 1, 1], dtype=torch.float64)
    M, A = Q * (masses * torch.arange(1, 7)) @ Q.T, Q * masses @ Q.T
    close(ist.eigenpairs(M, A, 2).values, [1, 2], 1e-14 / smallest)


@pytest.mark.parametrize(
    "values, signs, count, cause",
    [([1, 2, 3], [1, 1, 1], 4, "J has inertia"), ([1, 3, 2], [1, 1, -1], 1, "not definite")],
)
def test_a_fault_on_the_rest_of_the_space_is_named_too(values, signs, count, cause):
    for _ in range(5):
        with pytest.raises(ValueError, match=f"singular.*dimension 2.*{cause}"):
            ist.eigenpairs(*planted(values, signs, 5), count)


@pytest.mark.parametrize("method", ["direct", "lobpcg"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_null_vector_of_one_matrix_alone_is_not_set_aside(dtype, method):
    """A Lagrange multiplier has xᵀMx = xᵀAx = 0, but Mx is not zero, and the trace has no minimum."""
    for n in 3, 10, 30:
        M = torch.zeros(n + 1, n + 1, dtype=dtype)
        M[:n, :n], M[n, :n], M[:n, n] = rotated(torch.arange(1.0, n + 1).double()), 1, 1
        with pytest.raises(ValueError, match="^The pencil is not definite"):
            ist.eigenpairs(M, [1.0] * n + [0.0], 2, method=method)
