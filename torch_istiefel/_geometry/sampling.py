"""Random, well-conditioned points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.matrices import Dense, Diagonal
from .._linalg.products import gram, sym
from .._linalg.scalars import complex_if
from .constraint import Constraint
from .feasible import normalize, with_axes

_TILT = 0.25  # How far a sample leans out of A's positive and negative eigenspaces.
_SEARCH_STEPS = 500


def sample(
    constraint: Constraint, batch: tuple[int, ...], generator: torch.Generator | None, is_complex: bool = False
) -> Tensor:
    """Points of shape (*batch, *A's batch, n, k), in double precision on A's device."""
    A, dtype = constraint.A, complex_if(is_complex or constraint.is_complex, torch.float64)

    def gaussian(*shape: int) -> Tensor:
        device = A.device if generator is None else generator.device
        return torch.randn(shape, dtype=dtype, device=device, generator=generator).to(A.device)

    if A.batch and batch[-len(A.batch) :] != A.batch:
        batch = (*batch, *A.batch)
    shape = (*batch, constraint.n, constraint.k)
    if math.prod(batch) == 0:
        return gaussian(*shape)
    if isinstance(A, Diagonal | Dense):
        Y = _from_spectrum(constraint, batch, gaussian)
    else:
        Y = torch.stack([_search(constraint, gaussian(*shape[-2:])) for _ in range(math.prod(batch))])
    # Y has its positive columns first.
    order = constraint.signs.argsort(descending=True, stable=True).argsort().to(Y.device)
    return normalize(constraint, with_axes(constraint, Y.reshape(shape)[..., order])).contiguous()


def _from_spectrum(constraint: Constraint, batch: tuple[int, ...], gaussian: Callable[..., Tensor]) -> Tensor:
    """Orthonormal frames in the positive and the negative eigenspace, tilted towards each other."""
    values, basis = constraint.spectrum
    root = values.abs().sqrt().unsqueeze(-1)
    frames = []
    for sign, count in zip((1, -1), constraint.inertia, strict=True):
        if count == 0:
            continue
        inside = sign * values.unsqueeze(-1) > 0
        # Weighting by √|λ| favours A's large eigenvalues, which keeps X small.
        noise = root * gaussian(*batch, constraint.n, count)
        outside = noise * ~inside
        reach = outside.norm(dim=(-2, -1), keepdim=True).clamp(min=1e-300)
        frames.append(_frame(noise, inside) + _TILT * outside / reach)
    Y = torch.cat(frames, -1) / root
    return Y if basis is None else basis.to(Y.dtype) @ Y


def _frame(noise: Tensor, inside: Tensor) -> Tensor:
    """Orthonormalize the rows `inside`; a square frame gets determinant 1, like the identity."""
    rows = inside.expand_as(noise).to(torch.int8).argsort(dim=-2, descending=True, stable=True)
    Q, R = torch.linalg.qr((noise * inside).gather(-2, rows))
    Q = Q * R.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
    count = Q.shape[-1]
    square = inside.sum(-2) == count
    if square.any():
        Q[..., 0] *= torch.where(square, torch.linalg.slogdet(Q[..., :count, :]).sign.conj().unsqueeze(-1), 1.0)
    return torch.empty_like(Q).scatter_(-2, rows, Q)


def _search(constraint: Constraint, start: Tensor) -> Tensor:
    """Enough positive and negative directions of A, from products with A alone.

    This is LOBPCG on both ends of the equilibrated A's spectrum, stopped as soon as the Ritz
    vectors are clear of the light cone, so they are still mostly random.
    """
    p, q = constraint.inertia
    k = constraint.k
    scale = constraint.magnitude.real_like(start).rsqrt()
    signs = torch.cat([scale.new_ones(p), -scale.new_ones(q)])
    basis = start
    for step in range(_SEARCH_STEPS):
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
            raise constraint.no_point(f"A has inertia ({positive}, {negative}){singular}")
        previous = [basis[:, k:] @ vectors[k:, wanted]] if width > k else []
        basis = torch.cat([X, AX - X * theta, *previous], -1)
    found = (int((theta[:p] > 1e-12).sum()), int((theta[p:] < -1e-12).sum()))
    raise constraint.no_point(
        f"{_SEARCH_STEPS} iterations found only {found} such directions of A (if there are more, supply a start)"
    )
