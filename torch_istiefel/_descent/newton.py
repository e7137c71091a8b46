"""Newton's equation on the manifold: the Hessian, and truncated conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.products import add_times, dot, spread, sym
from .._linalg.vector import Vector
from .host import Array, read, send
from .iterate import Iterate
from .positions import ManifoldPosition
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
    position, like, batch_ndim = current.position, current.cost, current.position.batch_ndim
    # Each vector of the recurrence is one flat tensor, so that a sum or an inner product is one operator and not one
    # for each part. The maps read their argument through views of `p` and `residual`, which change in place.
    residual = b.flattened(batch_ndim)
    z, p = torch.zeros_like(residual), torch.empty_like(residual)
    residual_parts, p_parts = b.views_of(residual), b.views_of(p)
    weights = Vector(*map(torch.ones_like, b)).each_scaled(position.sizes.reciprocal()).flattened(batch_ndim)

    def precondition() -> tuple[Tensor, Tensor]:
        steepest = position.tangent(scales.apply(current, residual_parts)).flattened(batch_ndim)
        return steepest, dot(residual, steepest, batch_ndim)

    steepest, rho = precondition()
    p.copy_(steepest)
    square, target = read([rho, rho * share])
    running, is_cut, model = active & (square > 0), np.False_, 0.0
    for _ in range(max_iter):
        if not running.all():
            mask = send(running, like, torch.bool)
            p.masked_fill_(~spread(mask, p), 0.0)
            rho, square = rho.where(mask, 0.0), np.where(running, square, 0.0)
        Hp = hessian(p_parts).flattened(batch_ndim)
        pHp = dot(p, Hp, batch_ndim)
        t = (rho / pHp).nan_to_num_(0.0)
        end, last_rho, last_square = torch.addcmul(z, spread(t, p), p), rho, square
        residual.addcmul_(spread(t, p), Hp, value=-1)
        steepest, rho = precondition()
        alpha, curvature, square, reach = read([t, pHp, rho, dot(weights * end, end, batch_ndim)])
        if (leaves := running & ~((curvature > 0) & (reach < radius**2))).any():
            zz, zp, pp = read([dot(weights * u, v, batch_ndim) for u, v in ((z, z), (z, p), (p, p))])
            to_boundary = (np.sqrt(zp * zp + pp * np.fmax(radius**2 - zz, 0)) - zp) / pp
            alpha, is_cut = np.where(leaves, to_boundary, alpha), is_cut | leaves
            end = torch.addcmul(z, spread(send(alpha, like), p), p)
        z, running = end, running & ~leaves & (square > target)
        model = model + alpha * (alpha * curvature / 2 - last_square)
        if not running.any():
            break
        torch.addcmul(steepest, spread(rho / last_rho, p), p, out=p)
    return Minimiser(position.tangent(b.views_of(z)), model, ~(running | is_cut))
