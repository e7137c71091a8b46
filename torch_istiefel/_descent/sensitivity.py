"""The derivative of a minimum in whatever its cost f closes over, by the implicit function theorem.

The minimum's gradient is that of f at the fixed X. The minimiser keeps its Riemannian gradient at zero. So for an
incoming gradient X̄, one solve Hess f[Z] = X̄ gives −Z as the gradient of G = ∇f(X), and autograd carries that on.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._geometry.point import Point
from .._linalg.implicit import attach
from .._linalg.precision import full_precision
from .._linalg.products import spread
from .._linalg.scalars import epsilon
from .._linalg.vector import Vector
from .._weights.parametrization import IndefiniteStiefel
from .convergence import point_of
from .host import Array, read, send
from .iterate import Iterate
from .newton import hessian_at, truncated_cg
from .objective import FunctionObjective, pull_back
from .positions import ManifoldPosition
from .probes import random_direction
from .result import Result
from .scales import Scales, Secant
from .second_derivatives import is_fully_traced

_UNCERTAINTY = 4  # The Hessian is known to about this many times the gradient that is left, and its rounding error.
_RESOLVED = 100  # A curvature must be this many times as large as that.
_ROUNDING = 100  # Units in the last place of an incoming gradient that mean nothing.
_MAX_ITER = 20_000


def with_derivative(
    solver: str, objective: FunctionObjective, manifold: IndefiniteStiefel, result: Result, is_minimum: Tensor
) -> Result:
    """The result, with `point` and `cost` attached to the graph of one more call of the cost."""
    X, evaluations = result.point.detach().requires_grad_(), objective.evaluations
    with torch.enable_grad():
        value, _ = objective.evaluate(X)
        G = None
        if value.requires_grad:
            (G,) = torch.autograd.grad(value.sum(), X, create_graph=True, allow_unused=True)
        if G is None:
            raise ValueError("To be differentiable, the cost must be written in torch, so that autograd can trace it.")
        value = value.to(result.cost)
    position = ManifoldPosition(manifold.geometry, Point(manifold.constraint, X.detach()), value.ndim)
    current = Iterate(position, value.detach(), lambda: Vector(G.detach()), epsilon(X.dtype), partial(pull_back, G, X))
    # The check calls the cost, whose tensors may have changed by the time of the backward pass.
    is_traced = is_fully_traced(objective, current, value, X, G, is_minimum)

    def pullback(cost_grad: Tensor | None, X_grad: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        for incoming in cost_grad, X_grad:
            if incoming is not None and (~is_minimum & (position.fold(incoming.abs(), torch.amax) != 0)).any():
                raise RuntimeError(
                    f"The gradient does not exist: {solver} has not converged ({result.reason}), and only a minimum "
                    "can be differentiated."
                )
        if X_grad is None:
            return cost_grad, None
        if not is_traced:
            raise RuntimeError(
                "The gradient of the point needs the cost's second derivatives, and autograd's do not match finite "
                "differences. A term of the cost is computed outside torch, is detached, or has a backward pass that "
                "cannot be differentiated. Write it in torch, or use only the gradient of the result's cost."
            )
        with full_precision(X):
            return cost_grad, -_adjoint(current, X_grad)

    minimum, point = attach(solver, pullback, (result.cost, result.point), (value, G))
    return replace(
        result, point=point, cost=minimum, evaluations=result.evaluations + objective.evaluations - evaluations
    )


@np.errstate(all="ignore")
def _adjoint(current: Iterate, X_grad: Tensor) -> Tensor:
    """The tangent Z with Hess f[Z] = X̄, or an error.

    Many costs have a whole family of minimisers, as a trace has in every XQ. Along it the Hessian is only noise,
    so it is raised by its own uncertainty μ. Z then has a curvature near μ if, and only if, the loss varies there.
    """
    position, point, eps = current.position, point_of(current), current.eps
    exact, length = hessian_at(current), position.dual_length
    probe = random_direction(current)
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
