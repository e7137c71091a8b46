"""Nearly dependent bases, unstable problems, guesses of any width, and solves that are resumed."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.csgraph
import torch

import torch_istiefel as ist

from ..support import close, spd
from .support import each_engine, grid


def gaussians(ratio, count, first):
    """The Hamiltonian and the overlap of hydrogen's s levels."""
    exponents = first * ratio ** np.arange(count)
    sums, products = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = (2 * np.sqrt(products) / sums) ** 1.5
    return overlap * (3 * products / sums - 2 * np.sqrt(sums / np.pi)), overlap


@pytest.mark.parametrize("seed", range(20))
def test_a_nearly_dependent_basis_is_solved_as_by_lapack(seed):
    rng = np.random.default_rng(seed)
    H, S = gaussians(rng.uniform(1.3, 1.45), rng.integers(25, 65), 10 ** rng.uniform(-3, -2))
    k = int(rng.integers(1, 4))
    close(ist.eigenpairs(H, S, k).values, scipy.linalg.eigh(H, S, eigvals_only=True)[:k], 1e-6)


@each_engine
def test_imaginary_frequencies_are_named(method):
    a, b = torch.tensor([1.0, 2, 3]).diag(), torch.tensor([1.5, 0, 0]).diag()
    M = torch.cat([torch.cat([a, b], 1), torch.cat([b, a], 1)]).double()
    with pytest.raises(ValueError, match="unstable, and has imaginary frequencies"):
        ist.eigenpairs(M, ist.signature(3, 3), 1, method=method)


@each_engine
@pytest.mark.parametrize("width", [0, 1, 3, 7, 30])
def test_a_guess_of_another_width(width, method, device):
    M = spd(40, device) + torch.arange(40.0, device=device).diag()
    values, vectors = np.linalg.eigh(M.cpu())
    close(ist.eigenpairs(M, None, 4, x0=vectors[:, :width], method=method).values, values[:4], 1e-10)


def test_a_solve_goes_on_from_its_error():
    M, exact = grid(25, 2)
    options, x0, failures = {"preconditioner": torch.ones(625), "max_iter": 40}, None, 0
    for _ in range(12):
        try:
            values = ist.eigenpairs(M, None, 3, x0=x0, **options).values
            break
        except RuntimeError as error:
            assert error.values.shape == (3,) and (error.values.numpy() >= exact[:3] - 1e-12).all()
            x0, failures = error.vectors, failures + 1
    assert failures
    close(values, exact[:3], 1e-10)


def test_a_nearly_null_direction_that_matters_is_kept():
    """−u″ = λu with u(0) = u′(1) = 0, in the basis x, x², …, x¹¹."""
    i = np.arange(1.0, 12)
    values = ist.eigenpairs(np.outer(i, i) / (np.add.outer(i, i) - 1), 1 / (np.add.outer(i, i) + 1), 4).values
    close(values, (np.pi * np.arange(0.5, 4)) ** 2, 3e-6)


def test_a_factor_that_is_sparser_than_expected_saves_iterations():
    """A tree has a wide band, and yet no fill."""
    n, rng = 1500, np.random.default_rng(0)
    links = scipy.sparse.coo_array((np.ones(n - 1), (np.arange(1, n), rng.integers(np.arange(1, n)))), (n, n))
    M = scipy.sparse.csgraph.laplacian(links + links.T) + 0.01 * scipy.sparse.eye_array(n)
    values, _, result = ist.eigenpairs(M, None, 5)
    close(values, scipy.linalg.eigvalsh(M.toarray(), subset_by_index=[0, 4]), 1e-12)
    assert result.iterations <= 10
