"""Whether autograd's second derivatives of a cost can be trusted.

For a term that is computed outside torch it gives zero, and no error. A finite difference of the gradient tells.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import Node

from .._linalg.products import dot
from .._linalg.vector import Vector
from .iterate import Iterate
from .objective import FunctionObjective, pull_back
from .probes import random_direction

_MARGIN = 10  # An error must be this many times what the differences themselves may have.


def with_hessian(objective: FunctionObjective, current: Iterate) -> Iterate | None:
    """Evaluate again, now and from now on with second derivatives; None if autograd cannot supply them."""
    objective.second_order = True
    try:
        again = objective(current.position)
        assert again.hessian_product is not None
        Z = _tangent(current)
        # Items of a batch that have failed are left out.
        is_finite = (current.cost + current.gradient_norm).isfinite()
        objective.second_order = _hessian_is_right(objective, again, Z, is_finite)
    except Exception:  # A cost outside autograd can fail in any way.
        objective.second_order = False
    return again if objective.second_order else None


@torch.no_grad()
def is_fully_traced(
    objective: FunctionObjective,
    current: Iterate,
    value: Tensor,
    X: Sequence[Tensor],
    G: Sequence[Tensor],
    items: Tensor,
) -> bool:
    """Whether autograd has the derivatives of G = ∇f(X) for these items, both in X and in what f closes over."""
    Z = _tangent(current).where(items)
    try:
        if not _hessian_is_right(objective, current, Z, items):
            return False
        return all(_mixed_is_right(objective, value, X, G, Z, leaf) for leaf in _inputs_of_functions(value, X))
    except RuntimeError:  # Autograd says so itself.
        return False


def _tangent(current: Iterate) -> Vector:
    """So short that a step along it stays on the manifold, and long enough to leave a difference half its digits."""
    return current.position.join(random_direction(current)).scaled(current.eps**0.5)


def _hessian_is_right(objective: FunctionObjective, current: Iterate, Z: Vector, items: Tensor) -> bool:
    position = current.position
    assert current.hessian_product is not None
    ahead, behind = (objective(position.with_values(position.X.plus(sign, Z).parts)).euclidean for sign in (1.0, -1.0))
    terms = zip(current.hessian_product(Z), ahead, current.euclidean, behind, strict=True)
    return all(bool((_matches(*own, current.eps, position.batch_ndim) | ~items).all()) for own in terms)


def _mixed_is_right(
    objective: FunctionObjective, value: Tensor, X: Sequence[Tensor], G: Sequence[Tensor], Z: Vector, leaf: Tensor
) -> bool:
    here = Vector(*[own.detach() for own in X])
    with torch.enable_grad():
        ahead, behind = (objective.evaluate(here.plus(sign, Z).parts)[0] for sign in (1.0, -1.0))
    slopes = [pull_back([cost], [leaf], Vector(torch.ones_like(cost))).small for cost in (ahead, value, behind)]
    return bool(
        _matches(pull_back(G, [leaf], Z).small, slopes[0], slopes[1], slopes[2], torch.finfo(X[0].dtype).eps, 0)
    )


def _matches(claimed: Tensor, ahead: Tensor, here: Tensor, behind: Tensor, eps: float, batch_ndim: int) -> Tensor:
    """Whether a change agrees with the central difference, within the spread of the one-sided ones and rounding."""

    def norm(T: Tensor) -> Tensor:
        return dot(T, T, batch_ndim).sqrt()

    uncertainty = norm(ahead - 2 * here + behind) + eps * norm(here) + eps**0.5 * norm(claimed)
    return norm(claimed - (ahead - behind) / 2) <= _MARGIN * uncertainty


def _inputs_of_functions(value: Tensor, X: Sequence[Tensor]) -> set[Tensor]:
    """The leaves that enter a `torch.autograd.Function` together with X. Torch's own operators need no check."""
    inputs: set[Tensor] = set()
    for node in _ancestors(value.grad_fn):
        if isinstance(node, FunctionCtx):
            leaves = {source.variable for source in _ancestors(node) if hasattr(source, "variable")}
            if not leaves.isdisjoint(X):
                inputs |= leaves.difference(X)
    return inputs


def _ancestors(root: Node | None) -> Iterator[Node]:
    seen, pending = set(), [root]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [source for source, _ in node.next_functions]
            yield node
