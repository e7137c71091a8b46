"""Newton's equation on the manifold: the Hessian, and truncated conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.products import add_times, sym
from .._linalg.vector import Vector
from .host import Array, read, send
from .iterate import Iterate
from .positions import ManifoldPosition, Position
from .scales import Scales

Hessian = Callable[[Vector], Vector]  # From directions to covectors.


class Minimiser(NamedTuple):
    z: Vector
    model: Array  # The model's value at z.
    is_solution: Array  # Whether z lies inside the radius and meets the tolerance.


def hessian_at(current: Iterate) -> Hessian:
    """Z ↦ ∇²f[Z] − AZ·sym(C): the Hessian along the quasi-geodesic."""
    position, product = current.position, current.hessian_product
    assert product is not None
    pairs = zip(position.factors, current.euclidean, strict=True)
    forces = [
        (own.point, sym(own.point.multiplier(G))) if isinstance(own, ManifoldPosition) else None for own, G in pairs
    ]

    def hessian(direction: Vector) -> Vector:
        Zs, parts = position.join(direction), []
        with torch.inference_mode(False):  # The user's backward pass may record a graph of its own.
            images = product(Zs)
        for force, Z, image in zip(forces, Zs, images, strict=True):
            if force is None:
                parts.append(image)
            else:
                point, multiplier = force
                parts += point.covector(add_times(image, point.constraint.A(Z), multiplier, -1))
        return Vector(*parts)

    return hessian


@np.errstate(all="ignore")
@torch.inference_mode()
def truncated_cg(
    current: Iterate,
    hessian: Hessian,
    b: Vector,
    scales: Scales,
    radius: Array,
    share: Tensor,
    active: Array,
    max_iter: int,
) -> Minimiser:
    """Steihaug and Toint's minimiser of the model ½⟨z, Hz⟩ − ⟨b, z⟩, no longer than `radius` relative to X.

    It stops once the squared residual of Hz = b has fallen to `share` of its start.
    """
    position, like = current.position, current.cost

    def precondition(residual: Vector) -> tuple[Vector, Tensor]:
        steepest = position.tangent(scales.apply(current, residual))
        return steepest, position.inner(residual, steepest)

    residual, z = b, Vector(*map(torch.zeros_like, b))
    p, rho = precondition(residual)
    square, target = read([rho, rho * share])
    running, is_cut, model = active & (square > 0), np.False_, 0.0
    for _ in range(max_iter):
        if not running.all():
            mask = send(running, like, torch.bool)
            p, rho, square = p.where(mask), rho.where(mask, 0.0), np.where(running, square, 0.0)
        Hp = hessian(p)
        pHp = position.inner(p, Hp)
        t = (rho / pHp).nan_to_num_(0.0)
        end, residual, last_rho, last_square = z.plus(t, p), residual.plus(-t, Hp), rho, square
        steepest, rho = precondition(residual)
        alpha, curvature, square, reach = read([t, pHp, rho, position.relative_inner(end, end)])
        if (leaves := running & ~((curvature > 0) & (reach < radius**2))).any():
            alpha, is_cut = np.where(leaves, _to_boundary(position, z, p, radius), alpha), is_cut | leaves
            end = z.plus(send(alpha, like), p)
        z, running = end, running & ~leaves & (square > target)
        model = model + alpha * (alpha * curvature / 2 - last_square)
        if not running.any():
            break
        p = steepest.plus(rho / last_rho, p)
    return Minimiser(position.tangent(z), model, ~(running | is_cut))


def _to_boundary(position: Position, z: Vector, p: Vector, radius: Array) -> Array:
    """The α ≥ 0 at which z + αp has the length `radius`."""
    zz, zp, pp = read([position.relative_inner(*pair) for pair in ((z, z), (z, p), (p, p))])
    return (np.sqrt(zp * zp + pp * np.fmax(radius**2 - zz, 0)) - zp) / pp
