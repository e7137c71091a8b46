"""A Taylor test of a hand-written gradient."""

from typing import Any

import torch
from torch.autograd.gradcheck import GradcheckError

from .._geometry.point import Point
from .._linalg.products import dot
from .._weights.parametrization import IndefiniteStiefel
from .descent import starting_position
from .objective import Cost, FunctionObjective, Gradient


@torch.no_grad()
def check_gradient(cost: Cost, manifold: IndefiniteStiefel, gradient: Gradient, x0: Any = None) -> bool:
    """Return True if `gradient` is the Euclidean gradient of `cost` along the manifold, or raise.

    It compares ⟨∇f, Z⟩ with the central differences (f(R(hZ)) − f(R(−hZ)))/2h along the retraction R, for
    several tangents Z and lengths h. Use float64 where you can: float32 shows only errors above 1%.
    Like `gradcheck`, it raises a `RuntimeError`.

    Args:
        cost, manifold, gradient: as in `minimize`.
        x0: where to check; by default at a seeded sample.

    Example:
        >>> lorentz = ist.IndefiniteStiefel(ist.signature(3, 1), ist.signature(3, 1)).double()
        >>> ist.check_gradient(lambda X: X.sin().sum(), lorentz, torch.cos)
        True
    """
    generator = torch.Generator().manual_seed(0)
    position = starting_position(manifold, manifold.sample(generator=generator) if x0 is None else x0)
    objective = FunctionObjective(cost, gradient)
    start = objective.first(position, default_start=x0 is None)
    point, (X,), (G,) = position.point, position.X, start.euclidean
    tolerance = 1e-6 if start.eps < 1e-10 else 1e-2
    lengths = [10 ** (-power / 2) for power in range(2, 15) if 10 ** (-power / 2) > start.eps**0.5]
    claimed, measured = [], []
    for _ in range(4):
        # Scaling by A's rows gives every row its say.
        noise = torch.randn(X.shape, dtype=X.dtype, generator=generator, device="cpu").to(X.device)
        parts = point.split(noise / point.constraint.magnitude.real_like(X).sqrt())
        curve = position.geometry.curve(point, parts)
        unit = 1 / curve.speed().max().clamp(min=start.eps)
        claimed.append(dot(G, point.join(parts), 0) * unit)
        ends = [
            [objective(position.at(Point(point.constraint, curve(t * unit)))).cost.sum() for t in (h, -h)]
            for h in lengths
        ]
        measured.append(torch.stack([(a - b) / (2 * h) for (a, b), h in zip(ends, lengths, strict=True)]))
    slopes, differences = torch.stack(claimed), torch.stack(measured, -1)
    errors = (differences - slopes).norm(dim=-1)
    best = errors.nan_to_num(torch.inf).argmin()
    # The second term is the rounding error of the widest difference, for costs that are flat at X.
    allowed = tolerance * slopes.norm() + 16 * start.eps * start.scale.sum() / lengths[0]
    if errors[best] <= allowed:
        return True
    raise GradcheckError(
        f"The gradient does not match the cost. It gives the slopes {_show(slopes)} along four tangents, where "
        f"differences give {_show(differences[best])}: an error of {errors[best]:.3g}, with {allowed:.3g} allowed."
    )


def _show(values: torch.Tensor) -> str:
    return ", ".join(f"{value:.6g}" for value in values.tolist())
