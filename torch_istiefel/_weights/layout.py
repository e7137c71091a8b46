"""The conversion between a layer's weight, of any shape, and the matrices (..., n, k) of the geometry.

`Layout.fit` chooses the conversion once, from the weight's shape and the user's `blocks` and `transpose`.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._geometry.constraint import Constraint

Size = tuple[int, ...]
WHOLE = (1, 1)  # The `blocks` of a weight that is not cut.


def as_blocks(blocks: Any) -> tuple[int, int]:
    """Check the user's `blocks`, and return the numbers of blocks along the weight's first two dimensions."""
    pair = WHOLE if blocks is None else tuple(blocks) if isinstance(blocks, tuple | list) else (blocks, 1)
    if len(pair) != 2 or any(isinstance(count, bool) or not hasattr(count, "__index__") for count in pair):
        raise TypeError(f"blocks must be a whole number or a pair of them, not {blocks!r}.")
    if min(pair) < 1:
        raise ValueError(f"blocks must be at least 1, not {blocks!r}.")
    return int(pair[0]), int(pair[1])


def block_shape(shape: Size, blocks: tuple[int, int]) -> Size:
    """Return the shape of one block of a weight, or raise if the weight cannot be cut into equal blocks."""
    if blocks == WHOLE:
        return shape
    if len(shape) < 2 or shape[0] % blocks[0] or shape[1] % blocks[1]:
        raise ValueError(
            f"A weight of shape {shape} cannot be cut into {blocks[0]}×{blocks[1]} equal blocks "
            "along its first two dimensions."
        )
    return shape[0] // blocks[0], shape[1] // blocks[1], *shape[2:]


@dataclass(frozen=True)
class Layout:
    """The way in which a weight of this `shape` is read as matrices X of `matrix_shape`, which is (..., n, k).

    The weight is cut into `blocks`, which become a batch dimension. Each block may then be `flattened` to (out,
    in·kh·kw) like a convolution's weight, and `transposed`. In a table of matrices each block is one row, and `folded`
    is the shape of the matrix that the row is read as. For example, with n = 18 and k = 4:

        shape          blocks    reading                matrix_shape
        (18, 4)        (1, 1)    as it is               (18, 4)
        (8, 18)        (2, 1)    transposed             (2, 18, 4)
        (4, 2, 3, 3)   (1, 1)    flattened, transposed  (18, 4)
        (100, 72)      (100, 1)  folded to (18, 4)      (100, 18, 4)
    """

    shape: Size
    blocks: tuple[int, int]
    flattened: bool
    transposed: bool
    matrix_shape: Size
    folded: Size | None = None

    @staticmethod
    def fit(shape: Size, constraint: Constraint, transpose: bool | None, blocks: tuple[int, int]) -> "Layout":
        """Return the first layout in which a weight of this shape fits the constraint, or raise.

        It tries a batch of X, a batch of Xᵀ, a convolution's (out, in·kh·kw) as X or Xᵀ, and a table of matrices, in
        that order. A `transpose` other than None allows only X, or only Xᵀ.
        """
        n, k, batch = constraint.n, constraint.k, constraint.A.batch
        options = {False: (n, k), True: (k, n)}
        if transpose is not None:
            options = {transpose: options[transpose]}
        block, count = block_shape(shape, blocks), () if blocks == WHOLE else (math.prod(blocks),)
        views = {False: (*count, *block), True: (*count, block[0], math.prod(block[1:]))} if len(shape) > 1 else {}
        for flattened, view in views.items():
            for transposed, matrix in options.items():
                if view[-len(batch) - 2 :] == (*batch, *matrix):
                    return Layout(shape, blocks, flattened, transposed, (*view[:-2], n, k))
        if count and not batch and (block, blocks[1]) == ((1, n * k), 1):
            return Layout(shape, blocks, False, bool(transpose), (*count, n, k), options[bool(transpose)])
        fitting = " or ".join(dict.fromkeys(f"(..., {str((*batch, *matrix))[1:]}" for matrix in options.values()))
        cut = f", cut into blocks of shape {block}," if count else ""
        raise ValueError(
            f"A weight of shape {shape}{cut} does not fit a manifold with n = {n} and k = {k}. "
            f"It needs shape {fitting}, or a convolution's shape that flattens to that as (out, in·kh·kw)."
        )

    @property
    def is_table(self) -> bool:
        """Return whether the weight is 2-D, and each of its several rows is constrained by itself."""
        return len(self.shape) == 2 and self.blocks == (self.shape[0], 1) != WHOLE

    def to_matrix(self, weight: Tensor) -> Tensor:
        """Return the matrices X of a weight, of a stack of weights, or of some rows of a table."""
        first = -len(self.shape)  # The weight's first dimension, counted from the end.
        if self.folded:
            weight = weight.unflatten(-1, self.folded)
        elif self.blocks != WHOLE:
            rows, columns, *_ = block_shape(self.shape, self.blocks)
            weight = weight.unflatten(first, (-1, rows)).unflatten(first + 1, (self.blocks[1], columns))
            weight = weight.transpose(first - 1, first).flatten(first - 2, first - 1)
        X = weight.flatten(first + 1) if self.flattened else weight
        return _adjoint(X) if self.transposed else X

    def to_weight(self, X: Tensor) -> Tensor:
        """Undo `to_matrix`."""
        first, weight = -len(self.shape), _adjoint(X) if self.transposed else X
        if self.folded:
            return weight.flatten(-2)
        if self.flattened:
            weight = weight.unflatten(-1, block_shape(self.shape, self.blocks)[1:])
        if self.blocks != WHOLE:
            weight = weight.unflatten(first - 1, (-1, self.blocks[1])).transpose(first - 1, first)
            weight = weight.flatten(first, first + 1).flatten(first - 1, first)
        return weight


def _adjoint(X: Tensor) -> Tensor:
    return X.mH.resolve_conj() if X.is_complex() else X.mT
