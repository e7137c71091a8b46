"""The derivative of a minimum in whatever its cost f closes over, by the implicit function theorem.

The minimum's gradient is that of f at the fixed X. The minimiser keeps its Riemannian gradient at zero. So for an
incoming gradient X̄, one solve Hess f[Z] = X̄ gives −Z as the gradient of G = ∇f(X), and autograd carries that on.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._geometry.point import Point
from .._linalg.implicit import attach
from .._linalg.precision import full_precision
from .._linalg.products import spread
from .._linalg.vector import Vector
from .._weights.parametrization import IndefiniteStiefel
from .convergence import point_of
from .host import Array, read, send
from .iterate import Iterate, positive_or
from .newton import hessian_at, truncated_cg
from .positions import ManifoldPosition
from .result import Result
from .scales import Scales, Secant

_UNCERTAINTY = 4  # The Hessian is known to about this many times the gradient that is left, and its rounding error.
_RESOLVED = 100  # A curvature must be this many times as large as that.
_ROUNDING = 100  # Units in the last place of an incoming gradient that mean nothing.
_MAX_ITER = 20_000


def with_derivative(
    solver: str, cost: Callable[[Tensor], Tensor], manifold: IndefiniteStiefel, result: Result, is_minimum: Tensor
) -> Result:
    """The result, with `point` and `cost` attached to the graph of one more call of `cost`."""
    X = result.point.detach().requires_grad_()
    with torch.enable_grad():
        value = cost(X)
        traced = isinstance(value, Tensor) and value.requires_grad
        G = torch.autograd.grad(value.sum(), X, create_graph=True, allow_unused=True)[0] if traced else None
        if G is None:
            raise ValueError("To be differentiable, the cost must be written in torch, so that autograd can trace it.")
        value = value.reshape(result.cost.shape).to(result.cost)
    position = ManifoldPosition(manifold.geometry, Point(manifold.constraint, X.detach()), value.ndim)

    def hessian_product(Z: Tensor) -> Tensor:
        product = torch.autograd.grad(G, X, Z, retain_graph=True, allow_unused=True)[0] if G.requires_grad else None
        return torch.zeros_like(Z) if product is None else product

    def pullback(cost_grad: Tensor | None, X_grad: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        for incoming in cost_grad, X_grad:
            if incoming is not None and (~is_minimum & (position.fold(incoming.abs(), torch.amax) != 0)).any():
                raise RuntimeError(
                    f"The gradient does not exist: {solver} has not converged ({result.reason}), and only a minimum "
                    "can be differentiated."
                )
        if X_grad is None:
            return cost_grad, None
        current = Iterate(
            position, value.detach(), lambda: Vector(G.detach()), torch.finfo(X.dtype).eps, hessian_product
        )
        with full_precision(X):
            return cost_grad, -_adjoint(current, X_grad)

    minimum, point = attach(solver, pullback, (result.cost, result.point), (value, G))
    return replace(result, point=point, cost=minimum, evaluations=result.evaluations + 1)


@np.errstate(all="ignore")
def _adjoint(current: Iterate, X_grad: Tensor) -> Tensor:
    """The tangent Z with Hess f[Z] = X̄, or an error.

    Many costs have a whole family of minimisers, as a trace has in every XQ. Along it the Hessian is only noise,
    so it is raised by its own uncertainty μ. Z then has a curvature near μ if, and only if, the loss varies there.
    """
    position, point, eps = current.position, point_of(current), current.eps
    exact = hessian_at(current)

    def length(covector: Vector) -> Tensor:
        """Dual to the length relative to X."""
        return (position.dots(covector, covector) * position.sizes).sum(0).sqrt()

    probe = _random_direction(current)
    mu = _UNCERTAINTY * (length(current.covector) + eps * (current.scale + length(exact(probe))))

    def hessian(z: Vector) -> Vector:
        lowered = z.with_tall(lambda L: point.covector(L).parts[1])
        return exact(z).plus(mu, lowered.each_scaled(position.sizes.reciprocal()))

    C = point.multiplier(X_grad)
    b = point.covector(X_grad, C)
    size, noise = length(b), _ROUNDING * eps * (position.sizes[0] * position.inner(Vector(C), Vector(C))).sqrt()
    share = (noise / size).square().clamp(min=eps**1.25)
    radius, shares = read([size / (_RESOLVED * mu), share])
    active: Array = shares < 1
    image = hessian(probe)
    curvatures = position.dots(probe, image)
    scales = Scales.first(current).updated(current, Secant(probe, image, curvatures, curvatures.sum(0)))
    z, model, is_solution = truncated_cg(current, hessian, b, scales, radius, share, active, _MAX_ITER)
    (flat,) = read([mu * position.relative_inner(z, z)])
    if (active & ~(is_solution & (-2 * model >= _RESOLVED * flat))).any():
        raise RuntimeError(
            "The gradient of the point does not exist, or is lost in the error of the solve: the loss changes along "
            "a direction in which the cost does not curve upwards. If the minimiser is not unique, use a loss that "
            "treats all minimisers alike, such as X @ X.mH for a trace. Otherwise solve in float64 with no rtol."
        )
    Z = torch.where(spread(send(active, size, torch.bool), X_grad), point.join(z), 0.0)
    return Z + 0 * X_grad.sum((-2, -1), keepdim=True)  # An incoming NaN is passed on, as everywhere in torch.


def _random_direction(current: Iterate) -> Vector:
    """A seeded tangent, each of whose parts is as large as X."""
    position, point = current.position, point_of(current)
    noise = torch.randn(
        point.X.shape[-2:], dtype=point.X.dtype, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    direction = position.tangent(position.precondition(point.covector(noise.to(point.X.device).expand_as(point.X))))
    return direction.each_scaled(positive_or((position.sizes / position.dots(direction, direction)).sqrt(), 0.0))
