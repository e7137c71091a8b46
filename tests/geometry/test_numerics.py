"""The traps of the exponential, poles, drift, and seeded properties."""

import math

import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_istiefel as ist
from torch_istiefel._geometry.constraint import Point
from torch_istiefel._geometry.retractions import QuasiGeodesic

from ..support import METHODS, RETRACTIONS, close, randn, rotated, spd, trace_cost

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.mark.parametrize("dtype, angle", [(torch.float64, 0.0499), (torch.float32, 0.58)])
def test_a_lone_small_exponential_keeps_its_digits(dtype, angle, device):
    manifold = ist.IndefiniteStiefel([1, 1], [1, 1], retraction="quasi_geodesic")
    X, Z = torch.eye(2, dtype=dtype, device=device), torch.tensor([[0, -1], [1, 0]], dtype=dtype, device=device)
    exact = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    close(manifold.retract(X, Z, angle), exact, 4 * torch.finfo(dtype).eps)


def test_the_exponentials_backward_pass_ignores_the_loss_scale(device):
    manifold = ist.IndefiniteStiefel(ist.signature(4, 2), ist.signature(2, 1), retraction="quasi_geodesic")
    X = manifold.sample(device=device)
    Z, G = manifold.project(X, 0.3 * torch.randn_like(X)).requires_grad_(), torch.randn_like(X)
    small, large = (torch.autograd.grad(manifold.retract(X, Z), Z, s * G)[0] / s for s in (1, 2**16))
    close(large, small, 1e-6)


@pytest.mark.parametrize("n", [60, 90])
@pytest.mark.parametrize("t", [0.0, 1e-9, 0.01, 0.2, 3.0])
def test_the_series_is_as_accurate_as_the_full_exponential(n, t, device):
    A, J = ist.signature(n - 10, 10).double(), ist.signature(50, 10).double()
    manifold = ist.IndefiniteStiefel(A, J)
    X = manifold.sample()
    Z = manifold.project(X, 0.2 * torch.randn_like(X))
    point = Point(manifold.constraint, X.to(device))
    curve = QuasiGeodesic(point, point.split(Z.to(device)))
    assert len(J) >= curve.SERIES_FROM
    JS, JV = J[:, None] * (X.T * A @ Z), J[:, None] * (Z.T * A @ Z)
    E = scipy.linalg.expm(t * torch.cat([torch.cat([JS, -JV], 1), torch.cat([torch.eye(60), JS], 1)]).numpy())
    exact = torch.cat([X, Z], 1).numpy() @ E[:, :60] @ scipy.linalg.expm(-t * JS.numpy())
    close(curve.trial(point.X.new_tensor(t))[0], exact, 1e-14 if t < 1 else 1e-11)


def test_a_trial_never_jumps_a_pole(device):
    """The first trial lies beyond the pole, in the component of −I, where this cost is lower."""
    J = ist.signature(1, 1, dtype=torch.float64, device=device)
    seen = []

    def cost(X):
        seen.append(X.detach())
        return X[0, 0] - 0.5 * X[0, 1]

    result = ist.minimize(cost, ist.IndefiniteStiefel(J, J), torch.eye(2).to(J), method="bb", lr=5.0, rtol=1e-9)
    assert all(X[0, 0] >= 1 for X in seen)
    close(result.cost, math.sqrt(0.75), 1e-12)


@pytest.mark.parametrize("name", ["sgd", "adam"])
@pytest.mark.parametrize("q", [0, 2])
def test_long_float32_runs_stay_feasible(name, q, request):
    """Set --long-steps=100000 for the full length; drift without repair shows within the default."""
    manifold = ist.IndefiniteStiefel(ist.signature(6 - q, q), ist.signature(2, q // 2))
    X = torch.nn.Parameter(manifold.sample())
    optimizer = {"sgd": ist.RiemannianSGD, "adam": ist.RiemannianAdam}[name]([X], lr=0.01, manifold=manifold)
    for step in range(request.config.getoption("--long-steps")):
        X.grad = X.detach() + torch.randn_like(X)
        optimizer.step()
        if step % 50 == 49:
            assert manifold.feasibility(X) < 1e-6


@st.composite
def manifolds(draw):
    p, q = draw(st.tuples(st.integers(0, 5), st.integers(0, 5)).filter(sum))
    signs = draw(st.tuples(st.integers(0, p), st.integers(0, q)).filter(sum))
    dtype, kind = draw(st.sampled_from([torch.float32, torch.float64])), draw(st.sampled_from("dDs"))
    decades = draw(st.integers(0, 8 if kind == "d" else 2))
    torch.manual_seed(draw(st.integers(0, 1000)))
    values = ist.signature(p, q).double() * 10 ** (decades * (2 * torch.rand(p + q).double() - 1))
    A = values[torch.randperm(p + q)] if kind == "d" else rotated(values)
    J = ist.signature(*signs).double()[torch.randperm(sum(signs))]
    J = rotated(J) if draw(st.booleans()) else J
    A = A.to_sparse() if kind == "s" else A
    return ist.IndefiniteStiefel(A, J, retraction=draw(st.sampled_from(RETRACTIONS))).to(dtype)


@SEEDED
@given(manifolds(), st.lists(st.integers(0, 2), max_size=2))
def test_samples_are_feasible(manifold, batch):
    X = manifold.sample(*batch)
    assert X.shape == (*batch, manifold.n, manifold.k) and manifold.in_manifold(X)
    assert not X.numel() or not manifold.in_manifold(0 * X)


@SEEDED
@given(manifolds(), st.floats(0, 3))
def test_normalize_keeps_the_span_or_names_the_cause(manifold, noise):
    X = manifold.sample()
    Y = X * (1 + noise * torch.randn_like(X))
    try:
        X = manifold.normalize(Y)
    except ist.InManifoldError as error:
        assert "inertia" in str(error) and noise > 1e-5
    else:
        assert manifold.in_manifold(X)
        Q = torch.linalg.qr(Y.double()).Q
        assert (X - Q @ Q.T @ X.double()).norm() <= 1e3 * torch.finfo(X.dtype).eps * X.norm()


@SEEDED
@given(manifolds(), st.integers(-6, 12), st.sampled_from([ist.RiemannianSGD, ist.RiemannianAdam, ist.RiemannianBBGD]))
def test_a_step_of_any_length_is_feasible(manifold, power, optimizer):
    X = torch.nn.Parameter(manifold.sample())
    optimizer = optimizer([X], lr=10.0**power, manifold=manifold)
    for _ in range(3):
        X.grad = torch.randn_like(X)
        optimizer.step()
        assert manifold.in_manifold(X)


@SEEDED
@given(manifolds(), st.integers(-6, 6))
def test_a_retraction_is_feasible_or_names_the_cause(manifold, power):
    X = manifold.sample()
    Z = manifold.project(X, X * torch.randn_like(X))
    try:
        assert manifold.in_manifold(manifold.retract(X, Z, 10.0**power))
    except ist.InManifoldError as error:
        assert "too long" in str(error) and power > 0


@pytest.mark.parametrize("t", [1e5, 1e6, 1e7])
def test_an_end_that_is_far_too_large_is_not_cancelled_to_zero(t):
    """The exponential of so long a step is mostly rounding error, of any size."""
    manifold = ist.IndefiniteStiefel([1, 1, 1], [1, 1], retraction="quasi_geodesic")
    for X in manifold.sample(40):
        try:
            assert manifold.in_manifold(manifold.retract(X, manifold.project(X, torch.randn_like(X)), t))
        except ist.InManifoldError as error:
            assert "too long" in str(error)


@settings(SEEDED, max_examples=80)
@given(manifolds(), st.sampled_from(METHODS), st.booleans())
def test_minimize_ends_feasible_and_no_higher(manifold, method, bounded):
    X = manifold.sample()
    M = spd(manifold.n) if bounded else rotated(randn(manifold.n))
    cost = trace_cost(M.to(X))
    result = ist.minimize(cost, manifold, X, method=method, max_iter=25)
    assert manifold.in_manifold(result.point)
    assert result.cost <= cost(X) + 1e-3 * cost(X).abs()
