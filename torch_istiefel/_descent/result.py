"""What a solver returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

# In a batch, `reason` is the last of these that any problem has.
REASONS = (
    "converged",
    "running",
    "callback",
    "max_iter",
    "rounding_floor",
    "line_search_failed",
    "unbounded",
    "not_finite",
)


@dataclass(frozen=True, repr=False)
class Result:
    """What a solver returns. The tensors hold one value per problem of a batch.

    Attributes:
        point: the last accepted X, or a tuple if there are several unknowns.
        cost, gradient_norm, feasibility: f, ‖grad f‖ in the metric, and ‖XᵀAX − J‖_F there.
        converged: whether the gradient met the tolerance. Stopping is not converging.
        iterations, evaluations: steps taken, and calls of the cost. Hessian products are not counted.
        reason: why it stopped: "converged", "callback", "max_iter", "rounding_floor" (the dtype allows no more),
            "line_search_failed", "unbounded" or "not_finite". For a batch, the worst.
        reasons: the same for each problem, in row-major order.
        history: `cost`, `gradient_norm`, `step_size` and `seconds`, at the start and after each iteration.

    Example:
        >>> result = ist.minimize(torch.sum, ist.IndefiniteStiefel([1, 2, 3], [1]), max_iter=1)
        >>> bool(result.converged), result.reason, len(result.history["cost"])
        (False, 'max_iter', 2)
    """

    point: Any
    cost: Tensor
    gradient_norm: Tensor
    feasibility: Tensor
    converged: Tensor
    iterations: int
    evaluations: int
    seconds: float
    reason: str
    reasons: tuple[str, ...]
    history: dict[str, Tensor]

    def __repr__(self) -> str:
        if self.cost.ndim:
            figures = f"converged={int(self.converged.sum())} of {self.cost.numel()}"
        else:
            figures = (
                f"cost={self.cost:.10g}, gradient_norm={self.gradient_norm:.2g}, feasibility={self.feasibility:.2g}"
            )
        return (
            f"Result(reason={self.reason!r}, {figures}, iterations={self.iterations}, "
            f"evaluations={self.evaluations}, seconds={self.seconds:.3g})"
        )
