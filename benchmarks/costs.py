"""Costs that are not traces, from the fields that use Manopt, pymanopt, ROPTLIB and OptM, and from physics.

Each function draws one problem from torch's global generator, in double precision. Its `minimum` comes from LAPACK, a
formula, a planted solution or another algorithm, and is None where there are many local minima.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

import torch_istiefel as ist

REAL, COMPLEX = torch.float64, torch.complex128


@dataclass
class Problem:
    """The cost is `function(X, *data)`. A and J are diagonals, and identities by default."""

    function: Callable[..., Tensor]
    data: tuple[Tensor, ...]
    start: Tensor
    minimum: Tensor | float | None = None
    A: Tensor = field(default=None)
    J: Tensor = field(default=None)
    smooth: bool = True

    def __post_init__(self) -> None:
        n, k = self.start.shape[-2:]
        self.A = torch.ones(n, dtype=REAL) if self.A is None else self.A.double()
        self.J = torch.ones(k, dtype=REAL) if self.J is None else self.J.double()

    def cost(self, X: Tensor) -> Tensor:
        """In the precision of X."""
        real = X.dtype.to_real()
        return self.function(X, *(T.to(real.to_complex() if T.is_complex() else real) for T in self.data))

    def start_in(self, precision: torch.dtype) -> Tensor:
        return self.start.to(precision.to_complex() if self.start.is_complex() else precision)


COSTS: dict[str, Callable[[], Problem]] = {}


def listed(draw: Callable[[], Problem]) -> Callable[[], Problem]:
    COSTS[draw.__name__] = draw
    return draw


def randn(*shape: int, dtype: torch.dtype = REAL) -> Tensor:
    return torch.randn(shape, dtype=dtype)


def frame(*shape: int, dtype: torch.dtype = REAL) -> Tensor:
    return torch.linalg.qr(randn(*shape, dtype=dtype)).Q.contiguous()


def covariance(n: int, decades: float, dtype: torch.dtype = REAL) -> Tensor:
    Q = frame(n, n, dtype=dtype)
    return Q * torch.logspace(0, decades, n, dtype=REAL) @ Q.mH


def laplacian(n: int) -> Tensor:
    ones = torch.ones(n - 1, dtype=REAL)
    return 2 * torch.eye(n, dtype=REAL) - ones.diag(1) - ones.diag(-1)


def isometry(A: Tensor, size: float, dtype: torch.dtype = REAL) -> Tensor:
    """A random X with XᴴAX = A, in the identity's component."""
    K = size * randn(len(A), len(A), dtype=dtype)
    return torch.tensor(scipy.linalg.expm(A[:, None] * (K - K.mH)))


def on_hyperboloid(v: Tensor) -> Tensor:
    """The ends of the geodesics from the origin with the rows of v as velocities."""
    r = v.norm(dim=1, keepdim=True)
    return torch.cat([r.cosh(), r.sinh() * v / r], 1)


def squares(T: Tensor) -> Tensor:
    return (T * T.conj()).real


def diagonals(T: Tensor) -> Tensor:
    return T.diagonal(dim1=-2, dim2=-1)


def pairs(T: Tensor) -> Tensor:
    return T[tuple(torch.triu_indices(*T.shape, 1))]


# Statistics


@listed
def discriminant_ratio() -> Problem:
    """Fisher's criterion, a cost of the span alone: its gradient has no part across the manifold."""
    W, T = covariance(20, 3), covariance(20, 1.5)
    minimum = -scipy.linalg.eigvalsh(T, W)[-2:].sum()
    return Problem(lambda X, W, T: -torch.linalg.solve(X.T @ W @ X, X.T @ T @ X).trace(), (W, T), frame(20, 2), minimum)


@listed
def wilks_lambda() -> Problem:
    W, T = covariance(16, 2, COMPLEX), covariance(16, 1, COMPLEX)

    def cost(X: Tensor, W: Tensor, T: Tensor) -> Tensor:
        return (X.mH @ W @ X).slogdet()[1] - (X.mH @ T @ X).slogdet()[1]

    minimum = torch.tensor(scipy.linalg.eigvalsh(W, T)[:3]).log().sum()
    return Problem(cost, (W, T), frame(16, 3, dtype=COMPLEX), minimum)


@listed
def trace_ratio() -> Problem:
    """The minimum is the ρ at which the three lowest eigenvalues of W − ρT add up to zero."""
    W, T = covariance(30, 2), covariance(30, 1)
    minimum = scipy.optimize.brentq(lambda rho: scipy.linalg.eigvalsh(W - rho * T)[:3].sum(), 0, 100, xtol=1e-15)
    return Problem(lambda X, W, T: (X * (W @ X)).sum() / (X * (T @ X)).sum(), (W, T), frame(30, 3), minimum)


@listed
def generalized_variance() -> Problem:
    S = covariance(30, 3)
    return Problem(lambda X, S: (X.T @ S @ X).logdet(), (S,), frame(30, 4), torch.linalg.eigvalsh(S)[:4].log().sum())


@listed
def envelope() -> Problem:
    """The likelihood of Cook's envelope model."""
    M, B = covariance(15, 1.5), randn(15, 2)
    data = (torch.stack([M, torch.linalg.inv(M + B @ B.T)]),)
    return Problem(lambda X, S: (X.T @ S @ X).logdet().sum(), data, frame(15, 3))


@listed
def common_components() -> Problem:
    """Flury's likelihood. By Hadamard's inequality it is least where all covariances are diagonal."""
    Q, variances = frame(8, 8), randn(5, 1, 8).exp()
    data = (Q * variances @ Q.T,)
    return Problem(lambda X, S: diagonals(X.T @ S @ X).log().sum(), data, frame(8, 8), variances.log().sum())


@listed
def independent_components() -> Problem:
    sources = randn(500, 6) * randn(500, 6)
    white = torch.linalg.qr(sources).Q * 500**0.5 @ frame(6, 6)
    return Problem(lambda X, Y: (Y @ X).cosh().log().mean(0).sum(), (white,), frame(6, 6))


@listed
def constrained_regression() -> Problem:
    """Least squares on a sphere, whose multiplier solves the secular equation."""
    H, b = covariance(40, 3), 3 * randn(40, 1)
    values, vectors = torch.linalg.eigh(H)
    c = (vectors.T @ b)[:, 0]
    shift = scipy.optimize.brentq(lambda s: (c / (values - s)).norm() - 1, -1e3, values[0] - 1e-12, xtol=1e-15)
    minimum = shift - (c * c / (values - shift)).sum()
    return Problem(lambda X, H, b: (X * (H @ X - 2 * b)).sum(), (H, b), frame(40, 1), minimum)


# Low rank and signals


@listed
def matrix_completion() -> Problem:
    """With noise, and with the other factor eliminated: a cost of the span alone."""
    mask = (torch.rand(40, 50) < 0.4).double()
    known = mask * (randn(40, 3) @ randn(3, 50) + 0.1 * randn(40, 50))

    def cost(X: Tensor, mask: Tensor, known: Tensor) -> Tensor:
        W = torch.linalg.solve(torch.einsum("ij,ia,ib->jab", mask, X, X), (known.T @ X)[..., None])[..., 0]
        return (mask * (X @ W.T) - known).square().sum()

    return Problem(cost, (mask, known), torch.linalg.svd(known).U[:, :3].contiguous())


@listed
def joint_diagonalization() -> Problem:
    """The minimum is zero, and the constraint exerts no force there."""
    Q = frame(10, 10)
    return Problem(lambda X, C: (X.T @ C @ X).triu(1).square().sum(), (Q * randn(6, 1, 10) @ Q.T,), frame(10, 10), 0.0)


@listed
def nearest_correlation() -> Problem:
    """Of rank four, to the correlations of forward rates."""
    index = torch.arange(30, dtype=REAL)
    C = 0.5 + 0.5 * (-0.05 * (index - index[:, None]).abs()).exp()
    return Problem(lambda X, C: (X[..., 0] @ X[..., 0].T - C).square().sum(), (C,), frame(30, 4, 1))


@listed
def tucker() -> Problem:
    """The best symmetric approximation of multilinear rank three."""
    V = randn(15, 8)
    T = torch.einsum("ir,jr,kr->ijk", V, V, V)
    return Problem(lambda X, T: -(X.T @ (X.T @ T @ X).flatten(1)).square().sum(), (T,), frame(15, 3))


@listed
def phase_retrieval() -> Problem:
    F = randn(200, 16, dtype=COMPLEX)
    data = F, squares(F @ frame(16, 1, dtype=COMPLEX))
    return Problem(lambda X, F, y: (squares(F @ X) - y).square().mean(), data, frame(16, 1, dtype=COMPLEX), 0.0)


# Geometry


@listed
def thomson() -> Problem:
    """Twelve charges on a sphere form an icosahedron, with 30 short distances, 30 long ones and 6 diameters."""
    minimum = 30 * (2 - 2 / 5**0.5) ** -0.5 + 30 * (2 + 2 / 5**0.5) ** -0.5 + 3
    return Problem(lambda X: (2 - 2 * pairs(X[..., 0] @ X[..., 0].T)).rsqrt().sum(), (), frame(12, 3, 1), minimum)


@listed
def packing() -> Problem:
    """A smooth maximum of the cosines between 24 points: almost a kink."""
    return Problem(lambda X: 0.005 * (pairs(X[..., 0] @ X[..., 0].T) / 0.005).logsumexp(0), (), frame(24, 3, 1))


@listed
def synchronization() -> Problem:
    """Rotations from their ratios along a chain with chords, under a robust loss."""
    truth, start = (torch.stack([isometry(torch.ones(3), 0.3) for _ in range(20)]) for _ in range(2))

    def ratios(X: Tensor) -> Tensor:
        return torch.cat([X[1:].mT @ X[:-1], X[4:].mT @ X[:-4]])

    return Problem(lambda X, R: (ratios(X) - R).square().sum((1, 2)).log1p().sum(), (ratios(truth),), start, 0.0)


# Quantum chemistry and physics


@listed
def kohn_sham() -> Problem:
    """A one-dimensional model with a Hartree term. The answer is that of a damped self-consistent field."""
    L = laplacian(40)
    coulomb, density = 0.02 * torch.linalg.inv(L), torch.zeros(40, dtype=REAL)

    def cost(X: Tensor, L: Tensor, coulomb: Tensor) -> Tensor:
        density = X.square().sum(1)
        return (X * (L @ X)).sum() + density @ coulomb @ density / 2

    for _ in range(400):
        orbitals = torch.linalg.eigh(L + (coulomb @ density).diag()).eigenvectors[:, :4]
        density = density.lerp(orbitals.square().sum(1), 0.1)
    return Problem(cost, (L, coulomb), frame(40, 4), cost(orbitals, L, coulomb))


@listed
def gross_pitaevskii() -> Problem:
    """A condensate on a ring that a flux threads, in a random potential."""
    hops = torch.eye(32, dtype=COMPLEX).roll(1, 0) * complex(math.cos(0.05), math.sin(0.05))
    H = 0.1 * randn(32).diag() - hops - hops.mH
    start = frame(32, 1, dtype=COMPLEX)
    return Problem(lambda X, H: (X.mH @ H @ X).real.sum() + 5 * squares(X).square().sum(), (H,), start)


@listed
def gate_synthesis() -> Problem:
    """The infidelity of a unitary matrix, which ignores its phase."""
    target, start = frame(8, 8, dtype=COMPLEX), frame(8, 8, dtype=COMPLEX)
    return Problem(lambda X, U: 1 - squares((U.conj() * X).sum() / 8), (target,), start, 0.0)


# Indefinite A


@listed
def bogoliubov() -> Problem:
    """Over U(4, 4), ‖XᴴMX‖² is least where XᴴMX is block diagonal, and holds the energies."""
    A, M = ist.signature(4, 4).double(), covariance(8, 1.5, COMPLEX)
    minimum = squares(torch.linalg.eigvals(A[:, None] * M)).sum()
    return Problem(lambda X, M: squares(X.mH @ M @ X).sum(), (M,), isometry(A, 0.1, COMPLEX), minimum, A, A)


@listed
def indefinite_determinant() -> Problem:
    A, J, M = ist.signature(12, 8).double(), ist.signature(2, 0), covariance(20, 2)
    minimum = -torch.tensor(scipy.linalg.eigvalsh(A.diag(), M)[-2:]).log().sum()
    return Problem(lambda X, M: (X.T @ M @ X).logdet(), (M,), isometry(A, 0.1)[:, :2].contiguous(), minimum, A, J)


def _hyperbolic_mean(distance: float) -> Problem:
    """The points lie in opposite pairs about their mean."""
    A, v, boost = ist.signature(1, 4).double(), randn(20, 4) / 2, torch.zeros(5, 5, dtype=REAL)
    boost[0, 1] = boost[1, 0] = distance
    points = on_hyperboloid(torch.cat([v, -v])) @ boost.matrix_exp() * A
    start, minimum = torch.eye(5, 1, dtype=REAL), v.square().sum(1).mean()
    return Problem(lambda X, P: (P @ X).acosh().square().mean(), (points,), start, minimum, A, A[:1])


@listed
def hyperbolic_mean() -> Problem:
    return _hyperbolic_mean(1.5)


@listed
def distant_hyperbolic_mean() -> Problem:
    return _hyperbolic_mean(5.0)


@listed
def hyperbolic_embedding() -> Problem:
    """Fifteen points from their Lorentz products."""
    A, v = ist.signature(1, 3).double(), randn(15, 3) / 2

    def products(Y: Tensor, A: Tensor) -> Tensor:
        return pairs(Y * A @ Y.T).log()

    data, start = (A, products(on_hyperboloid(v), A)), on_hyperboloid(v + randn(15, 3) / 4)[..., None]
    return Problem(lambda X, A, D: (products(X[..., 0], A) - D).square().sum(), data, start, None, A, A[:1])


@listed
def lorentz_regression() -> Problem:
    """Three columns of a strong boost, under a robust loss."""
    A, G, columns = ist.signature(8, 4).double(), randn(40, 12), [0, 1, 11]
    data, start = (G, G @ isometry(A, 0.4)[:, columns]), torch.eye(12, dtype=REAL)[:, columns]
    return Problem(lambda X, G, B: (G @ X - B).square().sum(1).add(1).sqrt().sum(), data, start, 40.0, A, A[columns])


# Kinks


@listed
def robust_hyperplane() -> Problem:
    """The sum of distances is least at the plane of the inliers."""
    Q = frame(10, 10)
    Y = torch.cat([randn(200, 9) @ Q[:, 1:].T, randn(40, 10)])
    start, minimum = torch.linalg.svd(Y).Vh[-1:].T.contiguous(), (Y @ Q[:, 0]).abs().sum()
    return Problem(lambda X, Y: (Y @ X).abs().sum(), (Y,), start, minimum, smooth=False)


@listed
def robust_subspace() -> Problem:
    def cost(X: Tensor, Y: Tensor) -> Tensor:
        return (Y - Y @ X @ X.T).norm(dim=1).sum()

    Q = frame(15, 3)
    Y = torch.cat([randn(80, 3) @ Q.T, randn(20, 15) / 2])
    return Problem(cost, (Y,), frame(15, 3), cost(Q, Y), smooth=False)


@listed
def robust_lorentz_fit() -> Problem:
    """Least absolute deviations, with a tenth of the entries corrupted."""
    A, G, errors = ist.signature(3, 1).double(), randn(60, 4), randn(60, 4) * (torch.rand(60, 4) < 0.1)
    data, start = (G, G @ isometry(A, 0.3) + errors), torch.eye(4, dtype=REAL)
    return Problem(lambda X, G, B: (G @ X - B).abs().sum(), data, start, errors.abs().sum(), A, A, smooth=False)


# Large constants


@listed
def total_energy() -> Problem:
    """The Kohn–Sham model, with a constant for the nuclei that dwarfs it."""
    model = kohn_sham()
    return Problem(lambda *inputs: model.function(*inputs) - 1e4, model.data, model.start, model.minimum - 1e4)


@listed
def shifted_brockett() -> Problem:
    """A weighted sum of Rayleigh quotients, whose gradient is nearly normal everywhere."""
    M, weights = covariance(20, 1) + 1e3 * torch.eye(20), torch.tensor([3.0, 2, 1], dtype=REAL)
    minimum = torch.linalg.eigvalsh(M)[:3] @ weights
    return Problem(lambda X, M, w: (X * (M @ X) * w).sum(), (M, weights), frame(20, 3), minimum)


# Starts that share a symmetry with the cost, so that plain descent ends at a saddle


@listed
def varimax() -> Problem:
    """The start is the worst rotation. The best is by 45°."""

    def cost(X: Tensor, loadings: Tensor) -> Tensor:
        return -(loadings @ X).square().var(0).sum()

    half = (0.6 + 0.2 * torch.rand(3, 1, dtype=REAL)) * torch.tensor([1, 0.5])
    loadings = torch.cat([half, half * torch.tensor([1, -1])])
    best = torch.tensor([[1, -1], [1, 1]], dtype=REAL) / 2**0.5
    return Problem(cost, (loadings,), torch.eye(2, dtype=REAL), cost(best, loadings))


@listed
def boys_localization() -> Problem:
    """The orbitals of a box, each of which is even or odd. In one dimension the answer diagonalizes the position."""
    orbitals = torch.linalg.eigh(laplacian(30)).eigenvectors[:, :6]
    position = orbitals.T * torch.linspace(-1, 1, 30, dtype=REAL) @ orbitals
    minimum = -torch.linalg.eigvalsh(position).square().sum()
    return Problem(lambda X, D: -diagonals(X.T @ D @ X).square().sum(), (position,), torch.eye(6, dtype=REAL), minimum)


@listed
def planar_thomson() -> Problem:
    """The charges start on the equator."""
    model, angles = thomson(), (torch.arange(12) + torch.rand(12, dtype=REAL) / 2) * math.pi / 6
    start = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)[..., None]
    return Problem(model.function, (), start, model.minimum)


@listed
def unrestricted_hartree_fock() -> Problem:
    """A half-filled Hubbard chain. Both spins start in the same orbitals, but the minimum is antiferromagnetic."""

    def cost(X: Tensor, L: Tensor) -> Tensor:
        up, down = X.square().sum(-1)
        return (X * (L @ X)).sum() + 3 * up @ down

    return Problem(cost, (laplacian(10),), frame(10, 5).repeat(2, 1, 1))


# Outside autograd


class _Quartic(torch.autograd.Function):
    """ΣX⁴ in NumPy. Autograd takes its second derivative for zero."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, X: Tensor) -> Tensor:
        ctx.entries = X.detach().numpy()
        return torch.as_tensor((ctx.entries**4).sum())

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, incoming: Tensor) -> Tensor:
        return incoming * torch.as_tensor(4 * ctx.entries**3)


@listed
def numpy_term() -> Problem:
    return Problem(lambda X, L: (X * (L @ X)).sum() + 5 * _Quartic.apply(X), (laplacian(30),), frame(30, 3))
