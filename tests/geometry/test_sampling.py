"""Samples are feasible, well-conditioned, in the promised component, and otherwise in general position."""

import pytest
import torch

import torch_istiefel as ist

from ..support import close, rotated

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "signs, wanted",
    [((1, 0), (1, 0)), ((0, 5), (0, 2)), ((1, 1), (1, 1)), ((5, 1), (0, 1)), ((7, 5), (7, 0)), ((90, 60), (70, 60))],
)
def test_samples_are_feasible_and_well_conditioned(signs, wanted, dtype):
    a, j = (values[torch.randperm(len(values))] for values in (ist.signature(*signs), ist.signature(*wanted)))
    sizes = torch.logspace(-6, 6, len(a), dtype=torch.float64)
    X = ist.IndefiniteStiefel(a * sizes, j).sample(8, dtype=dtype)
    assert X.dtype is dtype and X.is_contiguous()
    Z = X.to(torch.complex128) * sizes.sqrt()[:, None]
    close(Z.mH @ (a[:, None] * Z), torch.diag(j).expand(8, -1, -1), 16 * torch.finfo(dtype).eps)
    assert torch.linalg.cond(Z).max() < 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("signs", [[1], [1, 1], [1, -1], [1, 1, 1, -1], [-1, 1, -1, 1, 1], [1] * 40 + [-1] * 33])
def test_samples_lie_in_the_component_of_the_identity(signs, dtype):
    signs = torch.tensor(signs)
    X = ist.IndefiniteStiefel(signs, signs).sample(50, dtype=dtype)
    for rows in signs > 0, signs < 0:
        close(torch.linalg.det(X[:, rows][:, :, rows]).sgn(), 1.0, 1e-4)


@pytest.mark.parametrize("a, j, time", [([1, 1, -1], -1, 2), ([-3, 2, 5, 1], -1, 0), ([-1, 4, -2], 1, 1)])
@pytest.mark.parametrize("form", [torch.clone, torch.diag, lambda a: a.diag().to_sparse()])
def test_samples_of_a_hyperboloid_lie_on_its_upper_sheet(a, j, time, form):
    X = ist.IndefiniteStiefel(form(torch.tensor(a)), [j]).sample(2000)[..., 0]
    assert (X[:, time] > 0).all()
    space = X[:, torch.arange(len(a)) != time]
    assert (space.mean(0).abs() < 0.1 * space.std(0)).all()


@pytest.mark.parametrize("signs, wanted", [((4, 0), (2, 0)), ((3, 2), (3, 2)), ((4, 3), (2, 1)), ((1, 1), (1, 1))])
def test_samples_share_no_symmetry(signs, wanted):
    """A descent would keep it. No two rows are always orthogonal, and the tilt has full rank."""
    X = ist.IndefiniteStiefel(ist.signature(*signs), ist.signature(*wanted)).sample(20, dtype=torch.complex128)
    assert (X @ X.mH).abs().amax(0).min() > 1e-3 and X.imag.abs().max() > 1e-2
    assert (torch.linalg.matrix_rank(X[:, signs[0] :, : wanted[0]]) == min(signs[1], wanted[0])).all()


def test_a_seed_gives_one_point_in_both_precisions():
    manifold = ist.IndefiniteStiefel(ist.signature(20, 10), ist.signature(3, 2))
    close(*(manifold.sample(generator=torch.Generator().manual_seed(1), dtype=dtype) for dtype in DTYPES[:2]), 1e-5)


def test_the_matrices_of_a_batch_may_differ_in_inertia():
    As = torch.stack([rotated(ist.signature(p, 5 - p).double() * (p + 1)) for p in (1, 4, 2, 4)]).unflatten(0, (2, 2))
    X = ist.IndefiniteStiefel(As, [-1, 1]).sample(3)
    close(X.mT @ As @ X, torch.diag(torch.tensor([-1.0, 1])).expand(3, 2, 2, 2, 2), 1e-14)
    assert X.abs().max() < 2


@pytest.mark.parametrize("n, k", [(1, 1), (4, 4), (7, 2)])
@pytest.mark.parametrize("form", ["plain", "scaled", "sparse"])
def test_real_symplectic_samples(n, k, form):
    left, right = (torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(size)).double() for size in (n, k))
    if form == "scaled":
        left = (B := torch.eye(2 * n) + 0.2 * torch.randn(2 * n, 2 * n).double()).T @ left @ B
    manifold = ist.IndefiniteStiefel((1j * left).to_sparse() if form == "sparse" else 1j * left, 1j * right)
    X = manifold.sample(5, real=True)
    assert not X.imag.any() and manifold.in_manifold(X) and (X[0] - X[1]).norm() > 0.1 and X.abs().max() < 20
    torch.testing.assert_close(X.real.mT @ left @ X.real, right.expand(5, -1, -1))


def test_no_real_sample_of_another_complex_manifold():
    with pytest.raises(ValueError, match="purely imaginary"):
        ist.IndefiniteStiefel([[2, 1j], [-1j, 2]], [1]).sample(real=True)
