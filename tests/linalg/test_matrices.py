"""Every kind of matrix gives the answers of its dense entries."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_istiefel as ist
from torch_istiefel._linalg.inputs import as_matrix

from ..support import close, randn, rotated

KINDS = {
    "diagonal": lambda M: M.diagonal().real,
    "dense": torch.clone,
    "sparse": torch.Tensor.to_sparse,
    "scipy": lambda M: sparse.csc_array(M.numpy()),
    "operator": lambda M: ist.Operator(M.matmul, len(M), dtype=M.dtype),
}


def example(kind, dtype, decades):
    units = torch.logspace(-decades, decades, 12, dtype=torch.float64)
    entries = rotated(torch.linspace(1, 2, 12).double() * ist.signature(8, 4), dtype) * units * units[:, None]
    entries = (entries + entries.mH) / 2
    entries = torch.diag(entries.diagonal()) if kind == "diagonal" else entries
    return entries, as_matrix(KINDS[kind](entries), "M")


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", KINDS)
def test_products_copies_and_inverses(kind, dtype):
    (entries, matrix), Y = example(kind, dtype, 0), randn(3, 12, 2, dtype=dtype)
    close(matrix(Y), entries @ Y, 1e-14)
    close(matrix.dense("A test").entries, entries, 1e-15)
    close(entries @ matrix.inverse("A test")(Y), Y, 1e-12)
    if matrix.has_entries:
        close(matrix.diagonal()[:, 0], entries.diagonal(), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_sizes_undo_the_units_of_the_rows(kind):
    entries, matrix = example(kind, torch.float64, 20)
    guessed = matrix.sizes(torch.ones(12, 1, dtype=torch.float64))
    for sizes in (guessed, matrix.magnitude.source) if matrix.has_entries else (guessed,):
        assert (entries * (sizes * sizes.T).rsqrt()).norm(dim=1).log10().abs().max() < 1.5


@pytest.mark.parametrize("dense_up_to", [None, 0, 10])
def test_the_reader_sums_duplicates_and_keeps_its_own_copy(dense_up_to):
    rows, columns, values = [1, 0, 0, 0, 1], [0, 1, 0, 0, 1], np.array([2.0, 2, 1, 4, 3])
    dense = np.array([[5.0, 2], [2, 3]])
    coo = torch.sparse_coo_tensor([rows, columns], values, check_invariants=True).coalesce()
    for given, memory in (sparse.coo_array((values, (rows, columns))), values), (dense, dense), (coo, coo.values()):
        matrix = as_matrix(given, "M", dense_up_to)
        memory[...] = 0
        close(matrix(torch.eye(2)), [[5, 2], [2, 3]], 0)
        values[:] = 2, 2, 1, 4, 3


def test_entries_whose_sum_overflows_are_finite():
    close(as_matrix(torch.full((3,), 3e38), "M")(torch.ones(3, 1)) / 3e38, 1.0, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_default_device_changes_nothing(kind):
    """`from_pretrained` builds a model under the meta device."""
    entries, _ = example(kind, torch.float64, 0)
    given = KINDS[kind](entries)
    with torch.device("meta"):
        X = ist.IndefiniteStiefel(given, [1], metric="inverse_canonical").sample()
    close(X.T @ entries @ X, 1.0, 1e-14)
