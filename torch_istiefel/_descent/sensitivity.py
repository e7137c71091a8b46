"""Derivatives of a solver's answer in A and in the tensors that its cost f closes over.

It uses the implicit function theorem, not the iterations. The *minimum* is the lowest cost, and the *minimiser* is the
X that has it.

- The minimum's gradient is that of f at the fixed X.
- The minimiser keeps its Riemannian gradient at zero. So for an incoming gradient X̄, one solve Hess f[Z] = X̄ gives −Z
  as the gradient of G = ∇f(X), and autograd carries that on.
- The minimum's second derivative is that of its gradient at this moving minimiser.
- A enters as a part of the cost: see `DifferentiableMatrix.follow`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg.implicit import attach, without_derivative
from .._linalg.precision import full_precision
from .._linalg.products import norm, unsqueeze_like
from .._linalg.tensors import epsilon
from .._linalg.vector import Vector
from .iterate import NUDGE, Array, Iterate, points_of, positive_or, random_direction, random_like, to_device, to_host
from .objective import FunctionObjective, differentiate, pull_back
from .positions import FreePosition, ManifoldPosition, Position
from .result import Result
from .scales import Scales, Secant
from .trust_region import hessian_at, is_fully_traced, truncated_cg
from .unknowns import Unknowns, as_list, is_several

_UNCERTAINTY = 4  # The Hessian is known to about this many times the gradient that is left, and its rounding error.
_RESOLVED = 100  # A curvature counts only if it is this many times that uncertainty.
_ROUNDING = 100  # Units in the last place of an incoming gradient that mean nothing.
_MAX_ITER = 20_000  # For the conjugate gradients of the backward pass.
_UNTRACED = (
    "The gradient of the point, and second derivatives of the minimum, need the cost's second derivatives, and "
    "autograd's do not match finite differences. A term of the cost is computed outside torch, is detached, or has a "
    "backward pass that cannot be differentiated. Write it in torch, or use only the gradient of the result's cost."
)


def with_derivative(
    solver: str,
    objective: FunctionObjective,
    manifolds: Unknowns,
    position: Position,
    result: Result,
    is_minimum: Tensor,
) -> Result:
    """Return `result` with its `point` and `cost` attached to the graph of one more call of the cost, at `position`.

    `solver` is the name that error messages use. The backward pass raises if a gradient reaches a problem outside the
    mask `is_minimum`. As a side effect, `objective.cost` is replaced by one that also depends on A.
    """
    differentiable_as = [None if manifold is None else manifold._differentiable_a() for manifold in as_list(manifolds)]

    def followed(Xs: Sequence[Tensor]) -> list[Tensor]:
        """Return the unknowns, unchanged in value, as functions of each A that requires grad."""
        triples = zip(differentiable_as, as_list(manifolds), Xs, strict=True)
        return [X if A is None else A.follow(manifold.constraint.J, X) for A, manifold, X in triples]

    user_cost, evaluations = objective.cost, objective.evaluations
    objective.cost = lambda *Xs: user_cost(*followed(Xs))
    objective.learn_shapes(position)
    Xs = [X.detach().clone().requires_grad_() for X in position.X]
    with torch.enable_grad():
        value, _ = objective.evaluate(Xs)
        try:
            Gs = differentiate(value, Xs, create_graph=True)
        except ValueError:
            raise ValueError(
                "To be differentiable, the cost must be written in torch, so that autograd can trace it."
            ) from None
        value = value.to(result.cost)
    position = position.with_values([X.detach() for X in Xs])
    euclidean = Vector(*[G.detach() for G in Gs])
    current = Iterate(position, value.detach(), lambda: euclidean, epsilon(Xs[0].dtype), partial(pull_back, Gs, Xs))
    current = _with_natural_sizes(objective, current)
    with torch.no_grad():
        images = [(point, point.AX) for point in points_of(current) if not point.constraint.A.has_entries]
    # Check in the forward pass: it calls the cost, whose tensors may have changed by the time of the backward pass.
    is_traced = is_fully_traced(objective, current, value, Xs, Gs, is_minimum)

    def require_minimum(incoming: Tensor) -> None:
        """Raise if an incoming gradient is not zero for a problem that has not reached a minimum."""
        if (~is_minimum & (position.per_problem(incoming.abs(), torch.amax) != 0)).any():
            raise RuntimeError(
                f"The gradient does not exist: {solver} has not converged ({result.reason}), and only a minimum "
                "can be differentiated."
            )

    def pullback(*incoming: Tensor | None) -> Sequence[Tensor | None]:
        """Map the incoming gradients X̄ of the points to those of the cost's gradients G, which are −Z."""
        if all(X_grad is None for X_grad in incoming):
            return incoming
        grads = Vector(*[torch.zeros_like(X) if g is None else g for X, g in zip(Xs, incoming, strict=True)])
        for grad in grads:
            require_minimum(grad)
        if not is_traced:
            raise RuntimeError(_UNTRACED)
        with full_precision(Xs[0]):
            for point, AX in images:  # The solve calls the operator again, and autograd cannot see what that reads.
                A = point.constraint.A
                if (norm(A(point.X) - AX) > _ROUNDING * max(current.eps, A.rounding) * norm(AX)).any():
                    raise RuntimeError(f"The Operator A has changed between {solver} and its backward pass.")
            return _solve_adjoint(current, grads).negated().parts

    points = attach(solver, pullback, position.X.parts, Gs)
    minimum = _Minimum.apply(solver, require_minimum, is_traced, result.cost, value, *Gs, *points)
    with torch.enable_grad():
        ends = followed(points)
    evaluations = result.evaluations + objective.evaluations - evaluations
    return replace(
        result, point=tuple(ends) if is_several(manifolds) else ends[0], cost=minimum, evaluations=evaluations
    )


@torch.no_grad()
def _with_natural_sizes(objective: FunctionObjective, current: Iterate) -> Iterate:
    """Return the iterate with each free tensor's size raised to the length over which the cost stays quadratic in it.

    `_solve_adjoint` measures curvatures by these sizes, and a tensor that ends near zero has none of its own. The most
    that is tried is the length over which the curvature adds the cost's whole `scale`.
    """
    position, product = current.position, current.hessian_product
    factors = list(position.factors)
    for index, factor in enumerate(factors):
        if not isinstance(factor, FreePosition):
            continue
        assert product is not None
        noise = Vector(*[Z * (i == index) for i, Z in enumerate(random_like(position))])
        unit = noise.scaled(position.inner(noise, noise).rsqrt())
        image = Vector(product(unit).parts[index])
        curvature, least = factor.inner(image, image).sqrt(), factor.sizes[0].sqrt()
        length, size = positive_or(current.scale / curvature, 0.0).sqrt(), least
        while (is_open := length > _RESOLVED**0.5 * size).any():
            t = torch.where(is_open, NUDGE * length, 0.0)
            with suppress(RuntimeError, ValueError):  # The step may leave the cost's domain.
                G = objective(position.with_values(position.X.plus(t, unit).parts)).euclidean
                error = Vector((G - current.euclidean).parts[index]).plus(-t, image)
                size = torch.where(is_open & (factor.inner(error, error).sqrt() < t * curvature / 2), length, size)
            length = length / _RESOLVED
        factors[index] = factor = factor.with_values(factor.X.parts)
        factor.extra_size = factor.extra_size + (size.square() - least.square())
    return current.at(position.of_factors(factors))


class _Minimum(torch.autograd.Function):
    """The minimum, with its first and second derivatives.

    They are those of the cost's `value` at the fixed X plus ½⟨ΔG, ΔX⟩, a term that is zero up to the second order. The
    inputs after `minimum` are that value, then G for each unknown, and then each differentiable minimiser. `check`
    raises for a problem that has no minimum, and `is_traced` says whether second derivatives can be trusted.
    """

    @staticmethod
    def forward(solver: str, check: Any, is_traced: bool, minimum: Tensor, *_: Tensor) -> Tensor:
        return minimum.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solver, ctx.check, ctx.is_traced, _, value, *tensors = inputs
        ctx.save_for_backward(value, *tensors[len(tensors) // 2 :])

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        ctx.check(incoming)
        value, *points = ctx.saved_tensors
        moves: list[Tensor | None] = [None] * len(points)
        if torch.is_grad_enabled() and ctx.is_traced:
            moves = [unsqueeze_like(incoming, X) * (X - X.detach()) for X in points]
        elif torch.is_grad_enabled():
            incoming = without_derivative(_UNTRACED, incoming, value)
        return None, None, None, None, incoming, *moves, *[None] * len(points)

    @staticmethod
    def jvp(ctx: Any, *_: Tensor | None) -> Tensor:
        raise NotImplementedError(
            f"{ctx.solver} has no forward-mode derivative. Use backward() or torch.autograd.grad."
        )


@np.errstate(all="ignore")
def _solve_adjoint(current: Iterate, X_grad: Vector) -> Vector:
    """Return the tangent Z with Hess f[Z] = X̄ as an ambient vector, where X̄ is `X_grad`. Raise if there is none.

    Many costs have a whole family of minimisers, as a trace has in every XQ. Along it the Hessian is only noise, so it
    is raised by its own uncertainty μ. Z then has a curvature near μ if, and only if, the loss varies there.
    """
    position, eps = current.position, current.eps
    exact, length = hessian_at(current), position.dual_length
    probe = random_direction(current)
    mu = _UNCERTAINTY * (length(current.covector) + eps * (current.scale + length(exact(probe))))

    def hessian(z: Vector) -> Vector:
        return exact(z).plus(mu, position.lowered(z).each_scaled(position.sizes.reciprocal()))

    b = position.derivative(X_grad).covector
    size = length(b)
    pairs = zip(position.factors, X_grad, strict=True)
    # The normal part of X̄ leaves rounding error in b, and the solve need not go below that.
    forces = [(f, Vector(f.point.multiplier(G))) for f, G in pairs if isinstance(f, ManifoldPosition)]
    noise = _ROUNDING * eps * sum((f.sizes[0] * f.inner(C, C) for f, C in forces), torch.zeros_like(size)).sqrt()
    share = (noise / size).square().nan_to_num(1.0).clamp(min=eps**1.25)
    radius, shares = to_host([size / (_RESOLVED * mu), share])
    active: Array = shares < 1
    image = hessian(probe)
    curvatures = position.dots(probe, image)
    scales = Scales.first(current).updated(current, Secant(probe, image, curvatures, curvatures.sum(0)))
    z, model, is_solution = truncated_cg(current, hessian, b, scales, radius, share, active, _MAX_ITER)
    (flat,) = to_host([mu * position.relative_inner(z, z)])
    if (active & ~(is_solution & (-2 * model >= _RESOLVED * flat))).any():
        raise RuntimeError(
            "The gradient of the point does not exist, or is lost in the error of the solve: the loss changes along "
            "a direction in which the cost does not curve upwards. If the minimiser is not unique, use a loss that "
            "treats all minimisers alike, such as X @ X.mH for a trace. Otherwise solve in float64 with no rtol."
        )
    # An incoming NaN is passed on, as everywhere in torch.
    Z = position.join(z).where(to_device(active, size, torch.bool))
    return Vector(*[part + 0 * unsqueeze_like(size, part) for part in Z])
