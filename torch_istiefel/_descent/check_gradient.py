"""`check_gradient`, which compares a hand-written gradient with finite differences of the cost."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.gradcheck import GradcheckError

from .._linalg.products import dot
from .._linalg.vector import Vector
from .descent import solver_modes
from .iterate import Iterate
from .objective import Cost, FunctionObjective, Gradient
from .positions import ManifoldPosition, Position
from .unknowns import Unknowns, measure_free_scales, starting_position, starts_of


@solver_modes()
def check_gradient(cost: Cost, manifold: Unknowns, gradient: Gradient, x0: Any = None) -> bool:
    """Return True if `gradient` is the Euclidean gradient of `cost` along the manifold, and raise otherwise.

    It compares ⟨∇f, Z⟩ with the central differences (f(R(hZ)) − f(R(−hZ)))/2h along the retraction R, for several
    tangents Z and lengths h. Use float64 where you can: float32 shows only errors above 1%.

    Args:
        cost: the function, as in `minimize`.
        manifold: its manifold, or a list for several unknowns, as in `minimize`.
        gradient: a function X ↦ ∇f(X), or True if `cost` returns the pair (value, gradient).
        x0: where to check; by default at a seeded sample.

    Raises:
        RuntimeError: if the gradient does not match, as in `torch.autograd.gradcheck`. The message shows both sets of
            slopes.

    Example:
        >>> lorentz = ist.IndefiniteStiefel(ist.signature(3, 1), ist.signature(3, 1)).double()
        >>> ist.check_gradient(lambda X: X.sin().sum(), lorentz, torch.cos)
        True
    """
    generator = torch.Generator().manual_seed(0)
    position, objective = starting_position(manifold, x0, generator), FunctionObjective(cost, gradient)
    start = objective.first(position, default_start=any(given is None for given in starts_of(manifold, x0)))
    measure_free_scales(objective, start)
    return all(_check_unknown(objective, start, index, generator) for index in range(len(position.X)))


def _random_curve(
    position: Position, generator: torch.Generator, eps: float
) -> tuple[Tensor, Callable[[float], Tensor]]:
    """Return the velocity of a random curve through X, and the curve itself as a function of time.

    Along it X changes by about its own size per unit of time. The position has a single unknown.
    """
    X = position.X.small
    noise = torch.randn(X.shape, dtype=X.dtype, generator=generator, device="cpu").to(X.device)
    if not isinstance(position, ManifoldPosition):
        Z = Vector(noise).scaled(position.step_of_length(Vector(noise), 1.0)).small
        return Z, lambda t: X + t * Z
    point = position.point
    # In the units of A, so that every row takes part whatever its scale.
    parts = point.split(noise / point.constraint.magnitude.real_like(X).sqrt())
    curve = position.geometry.curve(point, parts)
    unit = 1 / curve.speed().max().clamp(min=eps)
    return point.join(parts) * unit, lambda t: curve(t * unit)


def _check_unknown(objective: FunctionObjective, start: Iterate, index: int, generator: torch.Generator) -> bool:
    """Return True if the gradient in the unknown `index` matches the best of the differences, and raise otherwise.

    Each unknown is checked by itself, so that a large gradient of one hides no error in another's.
    """
    position, tolerance = start.position, 1e-6 if start.eps < 1e-10 else 1e-2
    lengths = [10 ** (-power / 2) for power in range(2, 15) if 10 ** (-power / 2) > start.eps**0.5]

    def cost_at(Y: Tensor) -> Tensor:
        return objective(position.with_values([Y if i == index else X for i, X in enumerate(position.X)])).cost.sum()

    claimed, measured = [], []
    for _ in range(4):
        Z, curve = _random_curve(position.factors[index], generator, start.eps)
        claimed.append(dot(start.euclidean.parts[index], Z, 0))
        measured.append(torch.stack([(cost_at(curve(h)) - cost_at(curve(-h))) / (2 * h) for h in lengths]))
    slopes, differences = torch.stack(claimed), torch.stack(measured, -1)
    errors = (differences - slopes).norm(dim=-1)
    best = errors.nan_to_num(torch.inf).argmin()
    # The second term is the rounding error of the widest difference, for costs that are flat at X.
    allowed = tolerance * slopes.norm() + 16 * start.eps * start.scale.sum() / lengths[0]
    if errors[best] <= allowed:
        return True
    raise GradcheckError(
        f"The gradient{f' of unknown {index}' if objective.is_several else ''} does not match the cost. It gives the "
        f"slopes {_show(slopes)} along four tangents, where differences "
        f"give {_show(differences[best])}: an error of {errors[best]:.3g}, with {allowed:.3g} allowed."
    )


def _show(values: torch.Tensor) -> str:
    return ", ".join(f"{value:.6g}" for value in values.tolist())
