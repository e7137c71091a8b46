"""Random, well-conditioned points.

`sample` first builds a matrix Y with YᵀAY = diag(1, …, 1, −1, …, −1), and then reorders and rotates its columns to fit
J. For a diagonal A, `_for_diagonal` constructs Y directly. A dense A is diagonalized first. For any other A,
`_search_directions` finds Y by iteration. A direction x is called positive or negative by the sign of xᵀAx.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.matrices import Paired, Spectrum
from .._linalg.matrix_functions import matrix_exp
from .._linalg.products import add_times, gram, norm, sym, times
from .._linalg.tensors import complex_if, double_dtype, real_dtype, working_dtype
from .constraint import Constraint, Point, no_point
from .normalizing import normalize, polar, try_normalize, with_axes
from .retractions import QuasiGeodesic

_TILT = 0.5  # Bounds the norm of the rapidities by which a sample leans out of A's two eigenspaces.
SEARCH_STEPS = 500  # Iterations after which a direction of the wanted sign is taken not to exist.

Gaussian = Callable[..., Tensor]  # Returns standard normal noise of the shape given by its arguments.


def sample(
    constraint: Constraint,
    batch: tuple[int, ...],
    generator: torch.Generator | None,
    dtype: torch.dtype,
    scale: float | None = None,
) -> Tensor:
    """Return random points of shape (*batch, n, k) on the host, at least as precise as `dtype`.

    A's batch shape is appended to `batch`, unless that already ends with it. A seed gives the same points in every
    precision and for every device, up to rounding. With a `scale`, they lie within that distance of the `_plainest`.
    """
    A, dtype = constraint.A, complex_if(constraint.is_complex, working_dtype(dtype))
    spectrum = constraint.spectrum
    is_exact = A.simplified().is_diagonal and scale is None  # Only an inexact basis needs normalizing.
    if not is_exact or constraint.k**2 < constraint.n:  # Long sums round more, and for a thin X they cost little.
        dtype = double_dtype(dtype)

    def gaussian(*shape: int) -> Tensor:
        single = complex_if(dtype.is_complex, torch.float32)
        noise = torch.randn(shape, dtype=single, device=generator.device if generator else "cpu", generator=generator)
        return noise.cpu().to(dtype)

    if A.batch and batch[-len(A.batch) :] != A.batch:
        batch = (*batch, *A.batch)
    shape = (*batch, constraint.n, constraint.k)
    if math.prod(batch) == 0:
        return gaussian(*shape)
    if scale is not None:
        return _near(Point(constraint, _plainest(constraint, dtype).expand(shape)), gaussian(*shape), scale)
    if constraint.sign < 0:
        return _symplectic(constraint, batch, gaussian)
    if spectrum is not None:
        Y = _from_spectrum(spectrum, constraint.inertia, batch, gaussian)
    else:
        Y = torch.stack(
            [_search_directions(constraint, gaussian(*shape[-2:])) for _ in range(math.prod(batch))]
        ).reshape(shape)
    X = with_axes(constraint, _in_order(Y, constraint.signs > 0, -1))
    return (X if is_exact else normalize(constraint, X)).contiguous()


def real_sample(
    constraint: Constraint, batch: tuple[int, ...], generator: torch.Generator | None, dtype: torch.dtype
) -> Tensor:
    """Return points as `sample` does, but with no imaginary part. A and J must be both real or both purely imaginary.

    Conjugation turns the positive directions of a purely imaginary matrix into its negative ones. So if ZᴴAZ = I and
    ZᵀAZ = 0, and U holds the positive eigenvectors of J, then ZUᴴ plus its conjugate is a point.
    """
    if not constraint.is_complex:
        return sample(constraint, batch, generator, real_dtype(dtype))
    X = sample(constraint, batch, generator, double_dtype(dtype))
    probe, eye = torch.complex(X.real, torch.zeros_like(X.real)), constraint.identity.like(X)
    if any((image.real.abs() > 1e-6 * image.abs().amax()).any() for image in (constraint.A(probe), constraint.J(eye))):
        raise ValueError("sample(real=True) needs A and J both real, or both purely imaginary, as iΩ is.")
    assert constraint.axes is not None
    U, half = constraint.axes.to(X)[:, constraint.signs > 0], constraint.k // 2
    Y = times(X, times(U, U.mH)).real.to(X.dtype)  # Nearly a multiple of a point, and so a well-conditioned basis.
    values, vectors = torch.linalg.eigh(sym(gram(Y, constraint.A(Y))))
    Z = times(Y, vectors[..., half:] * values[..., None, half:].rsqrt())
    return (2 * times(Z, U.mH).real).to(X.dtype)


def _plainest(constraint: Constraint, dtype: torch.dtype) -> Tensor:
    """Return the point that is made from columns of the identity, or a fixed sample if none is near those.

    For a diagonal or `Paired` A, each column takes the first free row of its own sign. Otherwise column j takes row j.
    """
    A, J, rows = constraint.A.simplified(), constraint.J, torch.arange(constraint.k, device="cpu")
    is_paired = isinstance(A, Paired) and isinstance(J, Paired)
    if A.is_diagonal or is_paired:
        assert constraint.spectrum is not None
        signs = J.values if isinstance(J, Paired) else constraint.signs
        for sign, count in zip((1, -1), constraint.inertia, strict=True):
            rows[signs == sign] = (constraint.spectrum.values.sign() == sign).nonzero()[:count, 0]
    if isinstance(A, Paired) and isinstance(J, Paired):
        rows[J.partners[J.values > 0]] = A.partners[rows[J.values > 0]]
    E = torch.zeros(constraint.n, constraint.k, dtype=dtype, device="cpu").scatter_(0, rows[None], 1)
    E = E / constraint.magnitude.real_like(E).sqrt()
    if A.is_diagonal or is_paired:
        return E if is_paired else with_axes(constraint, E)
    nearest, error = polar(Point(constraint, E))
    if (error < 1e-8).all():
        return nearest.X
    fixed = sample(constraint, (), torch.Generator().manual_seed(0), dtype)
    return torch.where((error < 1e-8)[..., None, None], nearest.X, fixed)


def _near(origin: Point, noise: Tensor, scale: float) -> Tensor:
    """Follow the tangent part of the noise from `origin`, for a length of less than `scale` in the units of A."""
    root = origin.constraint.magnitude.real_like(noise).sqrt()
    parts = origin.split(noise / root)
    length = norm(root * origin.join(parts))[..., None, None]
    return QuasiGeodesic(origin, parts)(scale / (1 + length**2).sqrt()).contiguous()


def _symplectic(constraint: Constraint, batch: tuple[int, ...], gaussian: Gaussian) -> Tensor:
    """Return random points for a skew A. Each random column u comes with one near Au, so their span has a point."""
    shape = *batch, constraint.n, constraint.k // 2
    U, noise, S = gaussian(*shape), gaussian(*shape), sym(gaussian(*batch, constraint.k, constraint.k))
    unit = constraint.magnitude.real_like(U).rsqrt()
    V = unit * constraint.A(unit * U)
    V = V + noise * (_TILT / 2 * norm(V) / norm(noise))[..., None, None] * min(1.0, constraint.n / constraint.k - 1)
    Y = unit * torch.linalg.qr(torch.cat([U, V], -1)).Q
    X, exists = try_normalize(constraint, Y, far=torch.ones(batch, dtype=torch.bool, device="cpu"))
    if not exists.all():
        raise ValueError(f"No X satisfies XᵀAX = J: A is singular, with a rank below k = {constraint.k}.")
    return times(X, matrix_exp(constraint.J(S) * (_TILT / norm(S))[..., None, None])).contiguous()


def _in_order(Y: Tensor, is_positive: Tensor, dim: int) -> Tensor:
    """Reorder Y along `dim`, so that its positive rows or columns, which come first, go where `is_positive` is true."""
    places = is_positive.argsort(descending=True, stable=True)
    return Y if (places.diff() > 0).all() else Y.index_select(dim, places.argsort().to(Y.device))


def _from_spectrum(spectrum: Spectrum, inertia: tuple[int, int], batch: tuple[int, ...], gaussian: Gaussian) -> Tensor:
    """Return random points with their positive columns first, from a diagonalization of A."""
    values, basis = spectrum
    if basis is None:
        Y = _for_diagonal(values[values > 0], values[values < 0], inertia, batch, gaussian)
        return _in_order(Y, values > 0, -2)
    n, counts = values.shape[-1], (values > 0).sum(-1)
    Y = gaussian(0).new_empty(*batch, n, sum(inertia))
    for count in counts.unique().tolist():  # The matrices of a batch may differ in their inertia.
        chosen = counts == count
        negative, positive = values[chosen].split([n - count, count], -1)
        chosen_batch = (*batch[: len(batch) - counts.ndim], len(positive))
        points = _for_diagonal(positive, negative, inertia, chosen_batch, gaussian).roll(-count, -2)
        Y[..., chosen, :, :] = points
    return times(basis.to(Y), Y)


def _for_diagonal(
    positive: Tensor, negative: Tensor, inertia: tuple[int, int], batch: tuple[int, ...], gaussian: Gaussian
) -> Tensor:
    """Return random points for A = diag(positive, negative) and J = signature(*inertia), feasible by construction.

    The rows are scaled so that A is a signature too. A point then consists of orthonormal columns U and V in A's two
    eigenspaces. Boosts tilt them towards each other, in the planes that pair the columns of two more such frames, u and
    v.
    """
    dtype = real_dtype(gaussian(0).dtype)
    upper, lower = (values.abs().sqrt().unsqueeze(-1).to(dtype) for values in (positive, negative))

    def frame(roots: Tensor, count: int) -> Tensor:
        # Weighting by √|λ| favours A's large eigenvalues, which keeps X small.
        return _orthonormalized(gaussian(*batch, roots.shape[-2], count).mul_(roots))

    U, V = frame(upper, inertia[0]), frame(lower, inertia[1])
    planes = min(max(inertia), U.shape[-2], V.shape[-2])  # Enough for a tilt of full rank.
    if planes == 0:
        return U.div_(upper) if inertia[0] else V.div_(lower)
    u, v = frame(upper, planes), frame(lower, planes)
    noise = gaussian(*batch, planes, 1)
    rapidities = noise.abs().tanh() * (_TILT / math.sqrt(planes))
    stretch, shear = rapidities.cosh() - 1, rapidities.sinh() * noise.sgn()
    a, b = gram(u, U), gram(v, V)
    top = torch.cat([add_times(U, u, stretch * a), times(u, shear * b)], -1).div_(upper)
    bottom = torch.cat([times(v, shear.conj() * a), add_times(V, v, stretch * b)], -1).div_(lower)
    return torch.cat([top, bottom], -2)


def _orthonormalized(noise: Tensor) -> Tensor:
    """Return the factor Q of the QR decomposition of `noise`. A square Q gets the determinant 1, like the identity."""
    rows, columns = noise.shape[-2:]
    if columns == 0:
        return noise
    if rows == 1:
        return torch.ones_like(noise)
    reflectors, tau = torch.geqrf(noise)
    phases = reflectors.diagonal(dim1=-2, dim2=-1).sgn()
    phases = torch.where(phases == 0, 1, phases)
    if rows == columns:
        determinant = (torch.where(tau == 0, 1, -tau.sgn().square()) * phases).prod(-1)
        phases[..., 0] *= determinant.sgn().conj()
    return torch.linalg.householder_product(reflectors, tau).mul_(phases.unsqueeze(-2))


def _search_directions(constraint: Constraint, start: Tensor) -> Tensor:
    """Return as many positive and negative directions of A as J needs, from products with A alone, or raise.

    This is LOBPCG on both ends of the equilibrated A's spectrum, from the random n×k matrix `start`. It stops as soon
    as each Ritz vector x has xᵀAx clearly of the wanted sign, so the vectors are still mostly random.
    """
    p, q = constraint.inertia
    k = constraint.k
    scale = constraint.magnitude.real_like(start).rsqrt()
    signs = torch.cat([scale.new_ones(p), -scale.new_ones(q)])
    basis = start
    for step in range(SEARCH_STEPS):
        basis = torch.linalg.qr(basis).Q
        image = scale * constraint.A(scale * basis)
        values, vectors = torch.linalg.eigh(sym(gram(basis, image)))
        width = len(values)
        wanted = [*range(width - p, width), *range(q)]
        X, AX, theta = basis @ vectors[:, wanted], image @ vectors[:, wanted], values[wanted]
        margin = 0.3 * 0.8**step * AX.norm(dim=0) + 1e-12
        if (signs * theta > margin).all():
            return scale * X * theta.abs().rsqrt()
        if width == constraint.n and (signs * theta <= 1e-12).any():
            positive, negative = int((values > 1e-12).sum()), int((values < -1e-12).sum())
            singular = " and is singular" if positive + negative < width else ""
            raise no_point((p, q), f"A has inertia ({positive}, {negative}){singular}")
        previous = [basis[:, k:] @ vectors[k:, wanted]] if width > k else []
        basis = torch.cat([X, AX - X * theta, *previous], -1)
    found = (int((theta[:p] > 1e-12).sum()), int((theta[p:] < -1e-12).sum()))
    raise no_point(
        (p, q), f"{SEARCH_STEPS} iterations found only {found} such directions of A (if there are more, supply a start)"
    )
