"""The linear systems of the backward pass, for a pencil that is too large to diagonalize.

LOBPCG binds `solve_on_complement` to its eigenvectors and its preconditioner, and returns that as `Solution.solve`.
"""

import torch
from torch import Tensor

from .._linalg.products import add_times, gram
from .pencil import Pencil, column_dots
from .preconditioning import Preconditioner

_MAX_ITER = 50_000  # Five times what `eigenpairs` allows itself by default.
_LOOSEST = 1e-6  # The systems are solved to the relative tolerance rtol, or to this one if it is tighter.


def solve_on_complement(
    pencil: Pencil, precondition: Preconditioner, X: Tensor, AX: Tensor, B: Tensor, values: Tensor
) -> Tensor:
    """Solve Πᵀ(M − λᵢA)Πyᵢ = Πᵀbᵢ for yᵢ = Πyᵢ, where Π projects along X onto its A-orthogonal complement.

    The bᵢ are the columns of B, and the λᵢ are the `values` of the eigenvectors X. Every eigenvalue on the complement
    lies beyond λᵢ, so the system is positive definite, and preconditioned conjugate gradients solve it. Columns leave
    the iteration as they converge.
    """
    dual = AX / column_dots(X, AX)

    def preconditioned(R: Tensor) -> tuple[Tensor, Tensor]:
        """Return the projected residuals ΠᵀR, and their projected preconditioned form."""
        R = add_times(R, dual, gram(X, R), -1)
        Z = precondition(R, pencil.signs[:, columns])
        return R, add_times(Z, X, gram(dual, Z), -1)

    solution = torch.zeros_like(B)
    columns = torch.arange(B.shape[-1], device=B.device)
    R, Z = preconditioned(preconditioned(B)[0])  # Twice, since B may lie almost wholly in the span of AX.
    Y, direction, square = torch.zeros_like(B), Z, column_dots(R, Z)
    target = min(pencil.rtol, _LOOSEST) ** 2 * square.clamp(min=0)
    for _ in range(_MAX_ITER):
        going = (square > target)[0]
        if not going.all():
            solution[:, columns[~going]] = Y[:, ~going]
            if not going.any():
                return solution
            columns = columns[going]
            Y, R, direction, square, target, values = (T[:, going] for T in (Y, R, direction, square, target, values))
        image = torch.addcmul(pencil.M(direction), pencil.A(direction), values, value=-1)
        curvature = column_dots(direction, image)
        if not (curvature > 0).all():
            break
        step = square / curvature
        Y.addcmul_(direction, step)
        R, Z = preconditioned(R.addcmul_(image, step, value=-1))
        previous, square = square, column_dots(R, Z)
        direction = torch.addcmul(Z, direction, square / previous)
    raise RuntimeError(
        "The gradient of the eigenvectors did not converge: the next eigenvalue is too close to the last one asked "
        "for. Ask for the whole cluster, or give a better preconditioner or a smaller rtol."
    )
