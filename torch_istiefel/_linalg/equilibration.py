"""The sizes of a matrix's rows, by which norms and tolerances are weighted.

The *sizes* of M are a column m ≥ 0 such that the matrix Mᵢⱼ/√(mᵢmⱼ) has rows of about unit length. A zero row has size
zero. Then Σ mᵢ|xᵢ|² is the size of the terms of xᵀMx, and so of its rounding error. Scaling row and column i by s
scales mᵢ by s², so nothing that is measured in these weights depends on the units of a row.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .linear_maps import Linear

SLACK = 4.0  # Sizes need only be right to this factor.
_ROUNDS = 10  # Each halves the logarithm of the error, so these undo any scaling.


def equilibrate(row_squares: Linear, sizes: Tensor, worst: Callable[[Tensor], Tensor] | None = torch.max) -> Tensor:
    """Return the sizes of M's rows, by Ruiz's iteration from the positive guess `sizes`.

    `row_squares` maps a column s to the column Σⱼ |sᵢMᵢⱼsⱼ|², or to an estimate of it. `worst` reduces the rows'
    logarithmic errors to one number, and the iteration stops once that is small. With `worst=None` it takes every
    round, and needs no host sync.
    """
    for _ in range(_ROUNDS):
        factors = row_squares(sizes.rsqrt().nan_to_num_(posinf=0.0)).sqrt_()
        sizes = sizes * factors
        if worst and (
            not sizes.numel() or float(worst(factors.log_().nan_to_num_(neginf=0.0).abs_())) <= math.log(SLACK)
        ):
            break
    return sizes
