"""How a weight of any shape is read as matrices of shape (..., n, k)."""

import math
from dataclasses import dataclass

from torch import Tensor

from .._geometry.constraint import Constraint


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    flattened: bool
    transposed: bool

    @staticmethod
    def fit(shape: tuple[int, ...], constraint: Constraint, transpose: bool | None) -> "Layout":
        """A batch of X, else a batch of Xᵀ, else a convolution's (out, in·kh·kw) as X or Xᵀ."""
        n, k, batch = constraint.n, constraint.k, constraint.A.batch
        options = {False: (n, k), True: (k, n)}
        if transpose is not None:
            options = {transpose: options[transpose]}
        views = {False: shape, True: (shape[0], math.prod(shape[1:]))} if len(shape) > 1 else {}
        for flattened, view in views.items():
            for transposed, matrix in options.items():
                if view[-len(batch) - 2 :] == (*batch, *matrix):
                    return Layout(shape, flattened, transposed)
        fitting = " or ".join(dict.fromkeys(f"(..., {str((*batch, *matrix))[1:]}" for matrix in options.values()))
        raise ValueError(
            f"A weight of shape {shape} does not fit a manifold with n = {n} and k = {k}. "
            f"It needs shape {fitting}, or a convolution's shape that flattens to that as (out, in·kh·kw)."
        )

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        *batch, rows, columns = (self.shape[0], math.prod(self.shape[1:])) if self.flattened else self.shape
        return (*batch, columns, rows) if self.transposed else (*batch, rows, columns)

    def to_matrix(self, weight: Tensor) -> Tensor:
        """Of a weight, or of a stack of them."""
        X = weight.flatten(1 - len(self.shape)) if self.flattened else weight
        return _adjoint(X) if self.transposed else X

    def to_weight(self, X: Tensor) -> Tensor:
        weight = _adjoint(X) if self.transposed else X
        return weight.unflatten(-1, self.shape[1:]) if self.flattened else weight


def _adjoint(X: Tensor) -> Tensor:
    return X.mH.resolve_conj() if X.is_complex() else X.mT
