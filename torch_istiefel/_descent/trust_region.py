"""The trust-region method, and tools for second derivatives that `sensitivity.py` uses too.

`hessian_at` gives the Hessian on the manifold, and `truncated_cg` solves Newton's equation with it. `TrustRegion` makes
a method of the two.

For a term of the cost that is computed outside torch, autograd gives a second derivative of zero, and no error.
`with_hessian` and `is_fully_traced` detect that by a finite difference of the gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import Node

from .._linalg.products import add_times, dot, sym, unsqueeze_like
from .._linalg.vector import Vector
from .iterate import NEGLIGIBLE, Array, Iterate, Objective, random_direction, some, to_device, to_host
from .line_search import LineSearch, Method, Step
from .objective import FunctionObjective, pull_back
from .positions import ManifoldPosition
from .scales import Scales, Secant

Hessian = Callable[[Vector], Vector]  # From directions to covectors.

_MARGIN = 10  # A derivative is wrong if its error is this many times what the finite differences themselves may have.
_LOOSEST = 0.01  # The squared residual of an inner solve falls at least to this share.
_POOR, _GOOD = 0.25, 0.75  # Shares of the predicted decrease at which the radius shrinks and grows.


class Minimiser(NamedTuple):
    """The result of `truncated_cg`: an approximate minimiser of its quadratic model."""

    z: Vector  # A direction.
    model: Array  # The model's value at z.
    is_solution: Array  # Whether z lies inside the radius and meets the tolerance.


def hessian_at(current: Iterate) -> Hessian:
    """Return the cost's Hessian along the quasi-geodesic, Z ↦ ∇²f[Z] − AZ·sym(C), from directions to covectors.

    C is the Lagrange multiplier JXᵀG. A free tensor has no such term.
    """
    position, product = current.position, current.hessian_product
    assert product is not None
    pairs = zip(position.factors, current.euclidean, strict=True)
    forces = [
        (factor.point, sym(factor.point.multiplier(G), factor.point.constraint.sign))
        if isinstance(factor, ManifoldPosition)
        else None
        for factor, G in pairs
    ]

    def hessian(direction: Vector) -> Vector:
        Zs, parts = position.join(direction), []
        for force, Z, image in zip(forces, Zs, product(Zs), strict=True):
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
    """Minimize the model ½⟨z, Hz⟩ − ⟨b, z⟩ within a radius, by Steihaug and Toint's conjugate gradients.

    H is `hessian`, b is a covector, and `scales` is the preconditioner. An `active` problem stops once the squared
    residual of Hz = b has fallen to `share` of its start, or after `max_iter` Hessian products. If it meets a curvature
    that is not positive, or z would be longer than `radius` relative to X, it stops on that boundary.
    """
    position, like, batch_ndim = current.position, current.cost, current.position.batch_ndim
    # Each vector of the recurrence is one flat tensor, so that a sum or an inner product is one operator and not one
    # for each part. The maps read their argument through views of `p` and `residual`, which change in place.
    residual = b.flattened(batch_ndim)
    z, p = torch.zeros_like(residual), torch.empty_like(residual)
    residual_parts, p_parts = b.views_of(residual), b.views_of(p)
    ones = Vector(*map(torch.ones_like, b))
    weights, factors = (ones.each_scaled(each).flattened(batch_ndim) for each in (1 / position.sizes, scales.values))

    def precondition() -> tuple[Tensor, Tensor]:
        """Return the preconditioned residual, and its inner product with the residual."""
        steepest = position.tangent(position.precondition(residual_parts)).flattened(batch_ndim).mul_(factors)
        return steepest, dot(residual, steepest, batch_ndim)

    steepest, rho = precondition()
    p.copy_(steepest)
    square, target = to_host([rho, rho * share])
    running, is_cut, model = active & (square > 0), np.False_, 0.0
    for _ in range(max_iter):
        if some(~running):
            mask = to_device(running, like, torch.bool)
            p.masked_fill_(~unsqueeze_like(mask, p), 0.0)
            rho, square = rho.where(mask, 0.0), np.where(running, square, 0.0)
        Hp = hessian(p_parts).flattened(batch_ndim)
        pHp = dot(p, Hp, batch_ndim)
        t = (rho / pHp).nan_to_num_(0.0)
        end, last_rho, last_square = torch.addcmul(z, unsqueeze_like(t, p), p), rho, square
        residual.addcmul_(unsqueeze_like(t, p), Hp, value=-1)
        steepest, rho = precondition()
        alpha, curvature, square, reach = to_host([t, pHp, rho, dot(weights * end, end, batch_ndim)])
        if some(leaves := running & ~((curvature > 0) & (reach < radius**2))):
            zz, zp, pp = to_host([dot(weights * u, v, batch_ndim) for u, v in ((z, z), (z, p), (p, p))])
            to_boundary = (np.sqrt(zp * zp + pp * np.fmax(radius**2 - zz, 0)) - zp) / pp
            alpha, is_cut = np.where(leaves, to_boundary, alpha), is_cut | leaves
            end = torch.addcmul(z, unsqueeze_like(to_device(alpha, like), p), p)
        z, running = end, running & ~leaves & (square > target)
        model = model + alpha * (alpha * curvature / 2 - last_square)
        if not some(running):
            break
        torch.addcmul(steepest, unsqueeze_like(rho / last_rho, p), p, out=p)
    return Minimiser(position.tangent(b.views_of(z)), model, ~(running | is_cut))


# The checks of autograd's second derivatives.


def with_hessian(objective: FunctionObjective, current: Iterate) -> Iterate | None:
    """Turn `objective.second_order` on, and return the iterate evaluated again, ready for Hessian products.

    If autograd cannot supply a correct Hessian, turn it off again and return None.
    """
    objective.second_order = True
    try:
        reevaluated = objective(current.position)
        assert reevaluated.hessian_product is not None
        Z = _short_tangent(current)
        # Items of a batch that have failed are left out.
        is_finite = (current.cost + current.gradient_norm).isfinite()
        objective.second_order = _hessian_is_right(objective, reevaluated, Z, is_finite)
    except Exception:  # A cost outside autograd can fail in any way.
        objective.second_order = False
    return reevaluated if objective.second_order else None


@torch.no_grad()
def is_fully_traced(
    objective: FunctionObjective,
    current: Iterate,
    value: Tensor,
    X: Sequence[Tensor],
    G: Sequence[Tensor],
    items: Tensor,
) -> bool:
    """Return whether autograd has the right derivatives of G = ∇f(X), both in X and in what f closes over.

    `value` is f(X) with its graph, and `items` is a mask of the problems to check.
    """
    Z = _short_tangent(current).where(items)
    try:
        if not _hessian_is_right(objective, current, Z, items):
            return False
        return all(_mixed_is_right(objective, value, X, G, Z, leaf) for leaf in _inputs_of_functions(value, X))
    except RuntimeError:  # Autograd itself refuses the second derivative.
        return False


def _short_tangent(current: Iterate) -> Vector:
    """Return a random tangent for a finite difference, as an ambient vector.

    It is so short that a straight step along it stays on the manifold, and long enough to leave a difference half its
    digits.
    """
    return current.position.join(random_direction(current)).scaled(current.eps**0.5)


def _hessian_is_right(objective: FunctionObjective, current: Iterate, Z: Vector, items: Tensor) -> bool:
    """Return whether the Hessian product with Z matches the gradient's differences, for all problems in `items`."""
    position = current.position
    assert current.hessian_product is not None
    ahead, behind = (objective(position.with_values(position.X.plus(sign, Z).parts)).euclidean for sign in (1.0, -1.0))
    terms = zip(current.hessian_product(Z), ahead, current.euclidean, behind, strict=True)
    return all(bool((_matches(*term, current.eps, position.batch_ndim) | ~items).all()) for term in terms)


def _mixed_is_right(
    objective: FunctionObjective, value: Tensor, X: Sequence[Tensor], G: Sequence[Tensor], Z: Vector, leaf: Tensor
) -> bool:
    """Return whether the mixed derivative in X and `leaf`, a tensor that the cost closes over, matches differences.

    Autograd's gradient of ⟨G, Z⟩ in `leaf` must be the change of the cost's gradient in `leaf` over the step Z.
    """
    here = Vector(*[unknown.detach() for unknown in X])
    with torch.enable_grad():
        ahead, behind = (objective.evaluate(here.plus(sign, Z).parts)[0] for sign in (1.0, -1.0))
    slopes = [pull_back([cost], [leaf], Vector(torch.ones_like(cost))).small for cost in (ahead, value, behind)]
    return bool(
        _matches(pull_back(G, [leaf], Z).small, slopes[0], slopes[1], slopes[2], torch.finfo(X[0].dtype).eps, 0)
    )


def _matches(claimed: Tensor, ahead: Tensor, here: Tensor, behind: Tensor, eps: float, batch_ndim: int) -> Tensor:
    """Return for each problem whether a `claimed` change agrees with the central difference of three values.

    The allowed error comes from the spread of the two one-sided differences, and from rounding.
    """

    def norm(values: Tensor) -> Tensor:
        return dot(values, values, batch_ndim).sqrt()

    uncertainty = norm(ahead - 2 * here + behind) + eps * norm(here) + eps**0.5 * norm(claimed)
    return norm(claimed - (ahead - behind) / 2) <= _MARGIN * uncertainty


def _inputs_of_functions(value: Tensor, X: Sequence[Tensor]) -> set[Tensor]:
    """Return the leaf tensors that enter a custom `torch.autograd.Function` together with X.

    Only their mixed derivatives are in doubt: torch's own operators need no check.
    """
    inputs: set[Tensor] = set()
    for node in _ancestors(value.grad_fn):
        if isinstance(node, FunctionCtx):
            leaves = {source.variable for source in _ancestors(node) if hasattr(source, "variable")}
            if not leaves.isdisjoint(X):
                inputs |= leaves.difference(X)
    return inputs


def _ancestors(root: Node | None) -> Iterator[Node]:
    """Yield `root` and every node of the autograd graph that it was computed from, once each."""
    seen, pending = set(), [root]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [source for source, _ in node.next_functions]
            yield node


class TrustRegion(Method):
    """Newton steps within a radius, which adapts to how well they predict the cost.

    The radius bounds the step's length relative to X, so it has no units. `max_inner` limits the Hessian products of
    one step. A poor step is not thrown away: the shared line search backtracks along it (Nocedal and Yuan, 1998).
    """

    needs_hessian = True

    def __init__(self, *, radius: float = 0.25, max_inner: int = 500) -> None:
        if not (radius > 0 and max_inner >= 1):
            raise ValueError(f"Need radius > 0 and max_inner ≥ 1, not {radius} and {max_inner}.")
        self.radius: Array = radius
        self.max_inner = max_inner
        self._scales: Scales | None = None

    @np.errstate(all="ignore")
    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        if self._scales is None:
            self._scales, self._first_norm = Scales.first(current), current.gradient_norm
        scales, radius = self._scales, self.radius
        # The residual must fall by √(‖grad‖/‖grad₀‖), which makes the convergence superlinear.
        # Below rounding level it would only chase noise along the directions in which the cost is flat.
        noise = current.eps**NEGLIGIBLE * current.scale / current.position.dual_length(current.covector)
        share = torch.fmax(current.gradient_norm / self._first_norm, noise.square()).clamp(max=_LOOSEST)
        hessian, b = hessian_at(current), current.covector.negated()
        direction, predicted, _ = truncated_cg(current, hessian, b, scales, radius, share, active, self.max_inner)
        step = LineSearch()(objective, current, direction, torch.ones_like(current.cost), active, longest)

        length = current.position.relative_inner(direction, direction).sqrt()
        t, (length, end_slope) = step.step_size, to_host([length, step.iterate.slope(direction)])
        taken = np.where(t * length > 0, t * length, radius)
        # Where the change of the cost is lost in rounding, the trapezoidal rule gives it from the slopes.
        change = np.where(step.in_noise, t * (end_slope - step.predicted_decrease) / 2, step.cost - step.start_cost)
        ratio = change / predicted
        self.radius = np.select(
            [t < 1, ratio < _POOR, ratio > _GOOD], [taken, taken / 4, np.fmax(radius, 2 * taken)], radius
        )
        self._scales = scales.updated(step.iterate, Secant.of(current, direction, step))
        return step
