"""Gradients through `eigenpairs`, against finite differences and closed forms."""

import pytest
import scipy.sparse
import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

import torch_istiefel as ist

from ..counters import PeakMemory
from ..support import METHODS, A, close, gradcheck, randn, spd
from .support import each_engine

each_field = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def hermitian(K):
    return (K + K.mH) / 2


def planted(values, signs, dtype=torch.float64, batch=(), device="cpu"):
    """A pencil with these eigenvalues, and these signs of xᴴAx."""
    values, signs = torch.tensor(values, dtype=torch.float64), torch.tensor(signs, dtype=torch.float64)
    B = torch.eye(len(signs)) + 0.2 * torch.randn(*batch, len(signs), len(signs), dtype=dtype)
    return [(B.mH * diagonal @ B).to(device).requires_grad_() for diagonal in (values * signs, signs)]


SIGNS = [1, 1, 1, 1, -1, -1, -1]
SIMPLE, DOUBLE = [1, 2, 3.5, 5, -1, -2.5, -4], [2, 2, 3.5, 5, -1, -2.5, -4]


def check(function, inputs, method="direct"):
    """The whole Jacobian takes hundreds of solves, so an iteration or a complex pencil gets random directions."""
    is_slow = method != "direct" or any(tensor.is_complex() for tensor in inputs)
    assert gradcheck(function, inputs, fast_mode=is_slow, atol=1e-6, rtol=1e-5)


@each_field
@pytest.mark.parametrize("method", ["direct", "lobpcg", *METHODS])
def test_simple_eigenvalues_and_their_vectors(method, dtype, device):
    def solve(M, B):
        return ist.eigenpairs(hermitian(M), hermitian(B), 2, 1, method=method, rtol=1e-13)[:2]

    check(solve, planted(SIMPLE, SIGNS, dtype, device=device), method)


@each_field
@each_engine
def test_repeated_eigenvalues(method, dtype, device):
    def solve(M, B):
        values, X, result = ist.eigenpairs(hermitian(M), hermitian(B), 3, 1, method=method, rtol=1e-13)
        return values[:2].square().sum(), values[2:], X[:, :2] @ X[:, :2].mH, X[:, 2:], result.cost

    check(solve, planted(DOUBLE, SIGNS, dtype, device=device), method)


@each_field
@each_engine
def test_a_batch_against_one_diagonal(method, dtype):
    def solve(M, diagonal):
        return ist.eigenpairs(hermitian(M), diagonal, 1, 1, method=method, rtol=1e-13)[:2]

    M = planted([1, 2, 3, 4], [1] * 4, dtype, batch=(2, 1))[0]
    check(solve, (M, torch.tensor([1, 2, -1, -0.5], dtype=torch.float64, requires_grad=True)), method)


@each_engine
def test_a_real_m_with_a_complex_singular_a(method):
    def solve(M, K):
        return ist.eigenpairs(hermitian(M), 1j * (K - K.T), 1, method=method, rtol=1e-13)[:2]

    check(solve, (spd(5).requires_grad_(), randn(5, 5).requires_grad_()), method)


@each_engine
def test_a_null_space(method):
    def solve(M, B):
        values, X, _ = ist.eigenpairs(hermitian(M), hermitian(B), 3, method=method, rtol=1e-13)
        return values.sum(), X[:, :2] @ X[:, :2].T, X[:, 2]

    check(solve, planted([0, 0, 1, 2, 3, 4], [1] * 6), method)


def weighted(pairs):
    values, X, _ = pairs
    rows = torch.linspace(0, 1, X.shape[-2], dtype=values.dtype)[:, None]
    return values.square().sum() + (rows * (X * X.conj()).real).sum()


@each_field
@each_engine
@pytest.mark.parametrize("form", ["coo", "coo leaf", "csr leaf", "operator", "real operator"])
def test_sparse_input_and_operators_agree_with_dense(form, method, dtype):
    M, B = planted(SIMPLE, SIGNS, dtype)
    if form == "real operator":
        M = spd(7).requires_grad_()
    convert = {
        "coo": lambda T: torch.sparse_coo_tensor(torch.ones(7, 7).nonzero().T, T.flatten(), check_invariants=True),
        "coo leaf": lambda T: T.detach().to_sparse().requires_grad_(),
        "csr leaf": lambda T: T.detach().to_sparse_csr().requires_grad_(),
    }.get(form, lambda T: ist.Operator(hermitian(T).matmul, 7, dtype=T.dtype))
    given = convert(M), convert(B)
    found = torch.autograd.grad(
        weighted(ist.eigenpairs(*given, 2, 1, method=method)), given if "leaf" in form else (M, B)
    )
    expected = torch.autograd.grad(weighted(ist.eigenpairs(M, B, 2, 1)), (M, B))
    torch.testing.assert_close([G.to_dense() for G in found], list(expected), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_a_large_pencil_makes_no_large_array(form):
    n = 3000
    index = torch.arange(n)
    indices = torch.cat(
        [torch.stack(pair) for pair in [(index, index), (index[1:], index[:-1]), (index[:-1], index[1:])]], 1
    )

    def loss(springs, masses):
        entries = torch.cat([index + 1.0, -springs, -springs])

        def product(Y):
            return torch.zeros_like(Y).index_add(0, indices[0], entries[:, None] * Y[indices[1]])

        M = torch.sparse_coo_tensor(indices, entries, check_invariants=True)
        values, X, _ = ist.eigenpairs(M if form == "sparse" else ist.Operator(product, n, dtype=M.dtype), masses, 3)
        return values.sum() + (X[:5].square() * weights).sum()

    class NothingLarge(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            assert not isinstance(output, torch.Tensor) or output.layout != torch.strided or output.numel() < 50 * n
            return output

    weights = randn(5, 3)
    inputs = [(0.4 + 0.05 * randn(size)).requires_grad_() for size in (n - 1, n)]
    with NothingLarge():
        gradients = torch.autograd.grad(loss(*inputs), inputs)
    steps = [1e-5 * randn(len(T)) for T in inputs]
    ends = [loss(*(T.detach() + sign * step for T, step in zip(inputs, steps, strict=True))) for sign in (1, -1)]
    slope = sum((G * step).sum() for G, step in zip(gradients, steps, strict=True))
    assert abs((ends[0] - ends[1]) / 2 / slope - 1) < 1e-4


@each_engine
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_single_precision_at_a_degeneracy_that_rounding_has_split(dtype, method):
    exact = planted(DOUBLE, SIGNS, dtype)
    single = [T.detach().to(torch.complex64 if dtype.is_complex else torch.float32).requires_grad_() for T in exact]
    found, expected = (torch.autograd.grad(weighted(ist.eigenpairs(*T, 3, method=method)), T) for T in (single, exact))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4, check_dtype=False)


def test_one_band_of_a_pair_that_symmetry_keeps_together():
    def bands(M):
        return ist.eigenpairs(torch.kron(hermitian(M), torch.eye(2).to(M)), ist.signature(4, 2), 4).values

    check(bands, spd(3).requires_grad_())


@each_engine
def test_a_cluster_that_is_cut(method):
    M, B = planted([1, 2, 2, 5, -1, -2.5, -4], SIGNS)
    values, X, _ = ist.eigenpairs(M, B, 2, method=method)
    for loss in values.sum(), X.square().sum():
        with pytest.raises(RuntimeError, match="pair 1.*cluster is cut"):
            loss.backward(retain_graph=True)
    (gradient,) = torch.autograd.grad(values[0], M)
    close(gradient, torch.outer(X[:, 0], X[:, 0]), 1e-12)


@each_engine
def test_a_loss_that_tells_the_vectors_of_a_cluster_apart(method):
    X = ist.eigenpairs(*planted(DOUBLE, SIGNS), 2, method=method).vectors
    with pytest.raises(RuntimeError, match="which basis of the cluster"):
        X[:, 0].square().sum().backward()


@each_engine
@pytest.mark.parametrize("negative", [0, 1])
def test_a_null_space_of_both_types(negative, method):
    values = ist.eigenpairs(*planted([0, 2, 3.5, 5, 0, -2.5, -4], SIGNS), 1, negative, method=method).values
    with pytest.raises(RuntimeError, match="does not exist"):
        values.sum().backward()


def test_an_operator_that_changes_before_the_backward_pass():
    state = {"M": spd(9).requires_grad_()}
    X = ist.eigenpairs(ist.Operator(lambda Y: state["M"] @ Y, 9, dtype=torch.float64), A, 1, method="lobpcg").vectors
    state["M"] = spd(9)
    with pytest.raises(RuntimeError, match="has changed"):
        X.sum().backward()


@pytest.mark.parametrize("as_operator", [False, True])
def test_second_order_and_forward_mode_are_refused(as_operator):
    def smallest(M):
        return ist.eigenpairs(ist.Operator(M.matmul, 9, dtype=M.dtype) if as_operator else M, A, 1).values.sum()

    M = spd(9).requires_grad_()
    (gradient,) = torch.autograd.grad(smallest(M) + M.square().sum(), M, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(gradient.square().sum(), M)
    with pytest.raises(NotImplementedError, match="forward-mode"), forward_ad.dual_level(), torch.no_grad():
        smallest(forward_ad.make_dual(M.detach(), spd(9)))
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(smallest, (M.detach(),), (spd(9),))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.func.grad(lambda M: torch.func.grad(smallest)(M).square().sum())(M.detach())


@pytest.mark.parametrize("method", ["direct", "lobpcg"])
def test_torch_func_and_compile(method):
    def loss(M):
        return weighted(ist.eigenpairs(M, A, 2, method=method))

    M = spd(9).requires_grad_()
    (expected,) = torch.autograd.grad(loss(M), M)
    close(torch.func.grad(loss)(M.detach()), expected, 1e-8)
    close(torch.autograd.grad(torch.compile(loss, backend="eager")(M), M)[0], expected, 1e-8)
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.func.vmap(loss)(torch.stack([M, M]))


def test_torch_func_reaches_through_a_sparse_factorisation():
    M = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (600, 600))
    masses = torch.linspace(1, 2, 600, dtype=torch.float64).requires_grad_()

    def loss(masses, M=M, method="lobpcg"):
        return ist.eigenpairs(M, masses, 2, method=method).vectors.pow(4).sum()

    (expected,) = torch.autograd.grad(loss(masses, M.toarray(), "direct"), masses)
    close(torch.func.grad(loss)(masses.detach()), expected, 1e-8)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.vmap])
def test_the_other_solvers_refuse_torch_func(transform):
    ones = torch.ones(3)
    manifold = ist.IndefiniteStiefel(ones, ones)
    with pytest.raises(NotImplementedError, match="procrustes does not run under torch.func"):
        transform(lambda B: ist.procrustes(torch.eye(3), B, ones).cost.sum())(torch.ones(2, 3, 3))
    with pytest.raises(NotImplementedError, match="minimize does not run under torch.func"):
        transform(lambda B: ist.minimize(lambda X: (X * B).sum(), manifold).cost)(torch.ones(2, 3, 3))


def test_no_graph_is_kept_where_none_is_wanted():
    M = spd(9).requires_grad_()
    with torch.no_grad():
        assert not ist.eigenpairs(M, A, 1).values.requires_grad
    assert not ist.eigenpairs(M.detach(), A.numpy(), 1).vectors.requires_grad


def test_a_loss_that_weights_a_clusters_vectors_by_their_values_is_warned_of():
    eye = torch.eye(6, dtype=torch.float64)
    potential = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    values, vectors, _ = ist.eigenpairs(potential.diag() - eye.roll(1, 0) - eye.roll(-1, 0), torch.ones(6), 6)
    with pytest.warns(UserWarning, match="may miss a term"):
        (vectors[0].square() * (-10 * (values + 1)).sigmoid()).sum().backward()


def test_jacrev_is_refused_with_a_remedy():
    with pytest.raises(NotImplementedError, match=r"vmap.*functional\.jacobian"):
        torch.func.jacrev(lambda M: ist.eigenpairs(M, torch.ones(5), 2).values)(spd(5))


def test_a_sparse_gradient_needs_no_copy_of_the_vectors_for_each_entry():
    n, k, half = 500, 40, 100
    rows, columns = ((torch.arange(n)[:, None] - torch.arange(n)).abs() <= half).nonzero().T
    entries = torch.where(rows == columns, rows + 1.0, 0.01).double()
    M = (
        torch.sparse_coo_tensor(torch.stack([rows, columns]), entries, check_invariants=True)
        .coalesce()
        .requires_grad_()
    )
    saved = []

    def pack(tensor):
        saved.append(0 if tensor.is_sparse else tensor.nbytes)
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        values = ist.eigenpairs(M, None, k).values
        with PeakMemory() as memory:
            values.sum().backward()
    assert sum(saved) + memory.peak < 12 * entries.nbytes  # A copy for each entry would be 40 times its size.
    close(M.grad.to_dense().trace(), k, 1e-10)
