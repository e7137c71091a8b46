"""What has no answer gets an error that names the cause."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_istiefel as ist

from ..support import A, rotated, spd
from .support import each_engine, path


@each_engine
@pytest.mark.parametrize("counts", [(1, 0), (0, 1), (2, 1)])
@pytest.mark.parametrize("M", [rotated(torch.linspace(-3, 4, 9).double()), -spd(9), torch.arange(-4.0, 5.0)])
def test_a_pencil_that_is_not_definite(M, counts, method):
    for given in M, ist.Operator((M.diag() if M.ndim == 1 else M).matmul, 9, dtype=M.dtype):
        with pytest.raises(ValueError, match="not definite"):
            ist.eigenpairs(given, A, *counts, method=method)


@each_engine
def test_a_goldstone_mode(method):
    with pytest.raises(ValueError, match="zero mode"):
        ist.eigenpairs(np.ones((2, 2)), [1.0, -1.0], 1, method=method)


@pytest.mark.parametrize("method", ["lobpcg", "lbfgs"])
def test_unconverged_eigenpairs_are_never_returned(method):
    with pytest.raises(RuntimeError, match="max_iter.*residual"):
        ist.eigenpairs(spd(60), torch.ones(60), 2, method=method, max_iter=2)


@each_engine
@pytest.mark.parametrize(
    "M, B, counts, cause",
    [
        (spd(9), A, (7, 0), r"inertia \(6, 3\)"),
        (spd(9), rotated(A.double()), (1, 4), r"inertia \(6, 3\)"),
        (spd(9), rotated(A.double()).to_sparse(), (1, 4), "J has inertia"),
        (spd(9), A, (9, 1), "k > n"),
        (spd(9), A, (0, 0), "at least one"),
        (spd(8), A, (1, 0), "M is 8×8"),
        (spd(9).triu(), A, (1, 0), "triangle"),
        (sparse.triu(path(500)), np.ones(500), (1, 0), "triangle"),
        (spd(9) * torch.inf, A, (1, 0), "NaN or inf"),
        (path(500) * np.inf, np.ones(500), (1, 0), "NaN or inf"),
        ([1.0, 0, 2], [1.0, 0, 1], (1, 0), "row 1 is zero in both"),
        (spd(9).expand(2, 9, 9), spd(9).expand(3, 9, 9), (1, 0), "do not broadcast"),
    ],
)
def test_bad_input(M, B, counts, cause, method):
    with pytest.raises(ValueError, match=cause):
        ist.eigenpairs(M, B, *counts, method=method)


def test_direct_refuses_a_large_sparse_pencil():
    with pytest.raises(ValueError, match="limit.*4096"):
        ist.eigenpairs(path(5000), np.ones(5000), 1, method="direct")


@pytest.mark.parametrize("method", ["auto", "lobpcg", "lbfgs"])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.linalg.aslinearoperator])
def test_an_answer_that_cannot_fit_in_memory(form, method):
    with pytest.raises(ValueError, match=r"100,000 eigenpairs at n = 200,000 need at least .* GB.*limit"):
        ist.eigenpairs(form(path(200_000)), np.ones(200_000), 100_000, method=method)


def test_a_batch_that_cannot_fit_in_memory():
    M = torch.eye(20).expand(8000, 1, 20, 20)
    with pytest.raises(ValueError, match="64,000,000 pencils need at least .* GB.*limit"):
        ist.eigenpairs(M, M.transpose(0, 1), 1)
