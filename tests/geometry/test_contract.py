"""One contract, over every metric × retraction × kind of A × dtype."""

import itertools
from types import SimpleNamespace

import pytest
import scipy.linalg
import torch

import torch_istiefel as ist
from benchmarks import printed

from ..support import RETRACTIONS, both_fields, close, gradcheck, randn, rotated, spd

METRICS = ["canonical", "rho", "preconditioned", "inverse", "euclidean", "weighted", "pointwise"]
KINDS = ["diagonal", "dense", "sparse", "operator", "square", "definite"]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
SKEW_KINDS = ["skew paired", "skew dense", "skew sparse", "skew operator", "skew square"]
CASES = [*itertools.product(KINDS, DTYPES), *itertools.product(SKEW_KINDS, DTYPES[:2])]
in_double = pytest.mark.parametrize("kind, dtype", [case for case in CASES if case[1] in DTYPES[1::2]])


def build(metric, retraction, kind, dtype, device):
    exact = torch.promote_types(dtype, torch.float64)
    values = torch.tensor([1.0, -0.7, 2.0, 0.5, -1.5, 1.2], dtype=torch.float64, device=device)
    signs = torch.tensor([1.0, -1.0, 1.0], dtype=torch.float64, device=device)
    if kind == "square":
        signs = values.sign().flip(0)
    if kind == "definite":
        values, signs = values.abs(), signs.abs()
    A = torch.diag(values).to(exact) if kind == "diagonal" else rotated(values, exact)
    J = rotated(signs, exact) if kind in ("dense", "square") else torch.diag(signs).to(exact)
    if is_skew := kind in SKEW_KINDS:
        kind, sizes = kind.removeprefix("skew "), values[:3].repeat(2)
        A, J = (ist.symplectic_form(half, dtype=exact, device=device) for half in (3, 3 if kind == "square" else 2))
        Q, R = (torch.linalg.qr(randn(*own.shape, device=device)).Q for own in (A, J))
        A = A * sizes if kind == "paired" else Q @ (A * sizes) @ Q.T
        J = R @ J @ R.T if kind in ("dense", "square") else J
    sign = -1 if is_skew else 1
    given = {
        "diagonal": values,
        "sparse": A.to_sparse(),
        "operator": ist.Operator(A.matmul, 6, dtype=A.dtype, device=device),
    }.get(kind, A)
    P, eye = spd(6, device, exact), torch.eye(6).to(A)

    def pointwise(X):
        return P.to(X) + X @ X.mH

    def metric_matrix(X):
        """M_X as the paper prints it."""
        Pi, within = eye - X @ J.mH @ X.mH @ A, A.mH @ X @ X.mH @ A
        second = eye - X @ torch.linalg.solve(X.mH @ X, X.mH)
        return {
            "canonical": within / 2 + second,
            "rho": within / 0.3 + second,
            "preconditioned": torch.linalg.inv(2 * X @ X.mH + Pi @ P @ Pi.mH),
            "inverse": within / 1.5 + (A @ Pi).mH @ A @ Pi,
            "euclidean": eye,
            "weighted": P,
            "pointwise": pointwise(X),
        }[metric]

    choice = {
        "rho": ist.CanonicalMetric(0.3),
        "preconditioned": ist.CanonicalMetric(preconditioner=P),
        "inverse": ist.InverseCanonicalMetric(1.5),
        "weighted": ist.TractableMetric(P),
        "pointwise": ist.TractableMetric(pointwise),
    }.get(metric, metric)
    manifold = ist.IndefiniteStiefel(given, signs if kind == "diagonal" else J, metric=choice, retraction=retraction)
    X, Y = manifold.sample(dtype=exact), randn(6, len(J), device=device, dtype=exact)
    Z = 0.2 * (Y - X @ J.mH @ (X.mH @ A @ Y + Y.mH @ A @ X) / 2)
    return SimpleNamespace(
        manifold=manifold,
        sign=sign,
        A=A,
        J=J,
        X=X,
        Y=Y,
        Z=Z,
        M=metric_matrix(X),
        cast=lambda *tensors: [tensor.to(dtype) for tensor in tensors],
        tolerance=1e-12 if dtype is exact else 1e-4,
    )


@pytest.mark.parametrize("kind, dtype", CASES)
@pytest.mark.parametrize("metric, retraction", list(zip(METRICS, itertools.cycle(RETRACTIONS))))
def test_contract(metric, retraction, kind, dtype, device):
    """Each metric and each retraction with every A and dtype. Neither knows of the other."""
    case = build(metric, retraction, kind, dtype, device)
    manifold, A, J, M, tolerance = case.manifold, case.A, case.J, case.M, case.tolerance
    X, Y, Z = case.cast(case.X, case.Y, case.Z)
    close(case.X.mH @ A @ case.X, J, 1e-14)
    assert manifold.in_manifold(X) and not manifold.in_manifold(1.001 * X)

    # The projection and the gradient, from SciPy's solution of the Lyapunov equation.
    N = torch.linalg.solve(M, A @ case.X)

    def normal(Y):
        B = case.X.mH @ A @ Y
        U = scipy.linalg.solve_continuous_lyapunov(
            (case.X.mH @ A @ N).cpu().numpy(), (B + case.sign * B.mH).cpu().numpy()
        )
        return N @ torch.tensor(U, device=device)

    close(manifold.project_normal(X, Y), normal(case.Y), tolerance)
    close(manifold.project(X, Y), case.Y - normal(case.Y), tolerance)
    raised = torch.linalg.solve(M, case.Y)
    gradient = manifold.gradient(X, Y)
    assert gradient.dtype is dtype and gradient.device == X.device
    close(gradient, raised - normal(raised), tolerance)
    close(manifold.inner(X, Y, Z), (case.Y.conj() * (M @ case.Z)).sum().real, tolerance)
    close(manifold.inner(X, gradient, Z), (Y.conj() * Z).sum().real, tolerance)
    close(manifold.inner(X, manifold.project_normal(X, Y), Z), 0.0, tolerance)

    # The retraction is the printed curve, stays feasible, and carries tangents along.
    unit = 1 if case.sign > 0 else 1j + 0 * A[0, 0]  # The paper's formulas hold for the Hermitian iA and iJ.
    curve = getattr(printed, retraction)(unit * A, unit * J, *((unit / unit) * own for own in (case.X, case.Z)))
    for t in (0.0, 0.05, 0.7, -1.0):
        moved = manifold.retract(X, Z, t)
        close(moved, curve(t), tolerance)
        assert manifold.in_manifold(moved)
    B = moved.to(A).mH @ A @ manifold.transport(X, moved, Z).to(A)
    close(B, -case.sign * B.mH, tolerance)

    # A batch gives what its items give alone.
    Xs, Ys = torch.stack([X, moved]), torch.stack([Y, Z])
    Zs = 0.1 * manifold.project(Xs, Ys)
    for method, second in (manifold.gradient, Ys), (manifold.project, Ys), (manifold.retract, Zs):
        close(method(Xs, second)[1], method(moved, second[1]), tolerance)
    close(manifold.inner(Xs, Ys, Ys)[1], manifold.inner(moved, Z, Z), tolerance)


@in_double
@pytest.mark.parametrize("metric", METRICS)
def test_metric_gradcheck(metric, kind, dtype, device):
    case = build(metric, "cayley", kind, dtype, device)
    manifold, inputs = case.manifold, (case.X.requires_grad_(), case.Y.requires_grad_())
    for function in manifold.project, manifold.gradient, lambda X, Y: manifold.inner(X, Y, Y):
        assert gradcheck(function, inputs)


@in_double
@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_retraction_axioms_and_gradcheck(retraction, kind, dtype, device):
    case = build("canonical", retraction, kind, dtype, device)
    retract, X, Z = case.manifold.retract, case.X, case.Z
    close(retract(X, 0 * Z), X, 1e-15)
    close((retract(X, Z, 1e-5) - retract(X, Z, -1e-5)) / 2e-5, Z, 1e-9)
    close(retract(X, 0.3 * Z), retract(X, Z, 0.3), 1e-14)
    for scale in 0, 1:
        inputs = X.clone().requires_grad_(), (scale * Z).requires_grad_()
        assert gradcheck(retract, inputs)
        assert gradcheck(retract, inputs, torch.autograd.gradgradcheck)
    for Y in [X + 0.1 * case.Y, 2 * X, X.flip(-1)][: 3 if case.sign > 0 else 2]:
        assert gradcheck(case.manifold.normalize, (Y + 0.01 * case.Y).requires_grad_())


@in_double
def test_quasi_geodesic_solves_its_differential_equation(kind, dtype, device):
    case = build("canonical", "quasi_geodesic", kind, dtype, device)
    h = 1e-3
    before, Y, after = (case.manifold.retract(case.X, case.Z, 1.3 + step) for step in (-h, 0, h))
    velocity, acceleration = (after - before) / (2 * h), (after - 2 * Y + before) / h**2
    close(acceleration, -Y @ case.J.mH @ velocity.mH @ case.A @ velocity, 1e-6)
    close(Y.mH @ case.A @ velocity, case.X.mH @ case.A @ case.Z, 1e-6)  # S is constant along the curve.
    assert case.manifold.in_manifold(case.manifold.retract(case.X, case.Z, 8.0))


@pytest.mark.parametrize("kind", KINDS)
@both_fields
def test_canonical_closed_forms(kind, dtype, device):
    case = build("rho", "cayley", kind, dtype, device)
    A, J, X, G = case.A, case.J, case.X, case.Y
    B, C = X.mH @ A @ G, J @ X.mH @ G
    close(case.manifold.project_normal(X, G), X @ J @ (B + B.mH) / 2, 1e-13)
    close(case.manifold.gradient(X, G), printed.gradient(A, J, X, G, 0.3), 1e-13)
    outside = A.inverse() @ (torch.eye(6).to(A) - X @ torch.linalg.solve(X.mH @ X, X.mH)) @ A.inverse() @ G
    first = ist.IndefiniteStiefel(A, J, metric=ist.InverseCanonicalMetric(0.3))
    close(first.gradient(X, G), 0.3 * X @ J @ (C - C.mH) / 2 + outside, 1e-13)
    basis = torch.eye(X.numel()).to(X).view(-1, *X.shape)
    tangents = case.manifold.project(X, torch.cat([basis, 1j * basis]) if dtype.is_complex else basis)
    rank = torch.linalg.matrix_rank((torch.view_as_real(tangents) if dtype.is_complex else tangents).flatten(1), 1e-9)
    n, k = X.shape
    assert rank == (2 * n * k - k * k if dtype.is_complex else n * k - k * (k + 1) // 2) == first.dim


def test_invariance_of_the_exponential():
    """The paper's lemma: the exponential keeps the form [[0, J], [−J, 0]]."""
    from torch_istiefel._linalg.matrix_functions import from_corners, matrix_exp

    J, K = torch.diag(ist.signature(2, 1)).double(), 0.3 * randn(3, 3)
    E = matrix_exp(from_corners(J @ (K - K.T), J @ (K + K.T), J @ J, J @ (K - K.T)))
    form = from_corners(0 * J, J, -J, 0 * J)
    close(E.T @ form @ E, form, 1e-14)


def test_reduces_to_the_stiefel_manifold(device):
    """The formulas of Edelman, Arias and Smith (1998)."""
    canonical = ist.IndefiniteStiefel(torch.ones(7).double(), torch.ones(3), retraction="quasi_geodesic")
    euclidean = ist.IndefiniteStiefel(torch.ones(7).double(), torch.ones(3), metric="euclidean")
    X, G = canonical.sample(device=device), randn(7, 3, device=device)
    Z = G - X @ (X.T @ G + G.T @ X) / 2
    close(canonical.gradient(X, G), G - X @ G.T @ X, 1e-14)
    close(canonical.project(X, G), Z, 1e-14)
    close(euclidean.gradient(X, G), Z, 1e-14)
    close(canonical.inner(X, Z, Z), (Z * (Z - X @ X.T @ Z / 2)).sum(), 1e-14)
    U, _, Vh = torch.linalg.svd(G, full_matrices=False)
    close(canonical.normalize(G), U @ Vh, 1e-13)
    # The geodesic in its other closed form: exp(t(ZXᵀ − XZᵀ))·X·exp(−tXᵀZ).
    x, z = X.cpu().numpy(), Z.cpu().numpy()
    close(canonical.retract(X, Z), scipy.linalg.expm(z @ x.T - x @ z.T) @ x @ scipy.linalg.expm(-x.T @ z), 1e-13)
    # Every eigenvalue of the Lyapunov coefficient is repeated here.
    assert torch.autograd.gradgradcheck(euclidean.gradient, (X.requires_grad_(), G.requires_grad_()))


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_reduces_to_the_generalized_stiefel_manifold(retraction, device):
    """With A = RᵀR and M = A, X ↦ RX is an isometry onto the Stiefel manifold."""
    A = spd(7, device)
    R = torch.linalg.cholesky(A).T
    general = ist.IndefiniteStiefel(A, torch.ones(3), metric=ist.TractableMetric(A), retraction=retraction)
    plain = ist.IndefiniteStiefel(torch.ones(7), torch.ones(3), retraction=retraction)
    X, Y = general.sample(), randn(7, 3, device=device)
    Z = general.project(X, Y)
    close(Z, Y - X @ (X.T @ A @ Y + Y.T @ A @ X) / 2, 1e-13)
    close(R @ general.retract(X, Z), plain.retract(R @ X, R @ Z), 1e-13)
