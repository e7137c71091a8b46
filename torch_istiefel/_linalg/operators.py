"""Matrices that are known only by their product.

`Operator` is how a user gives one, and `MatrixFree` is the `Matrix` that the library makes of it. `Function` wraps a
bare function that a user gives as a preconditioner.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from .._pickling import Rebuilt
from .equilibration import equilibrate
from .linear_maps import NotConstant, apply_symmetric, call_checked, on_columns
from .matrices import Matrix
from .products import gram, skew, squares, sym
from .tensors import as_real, complex_if, epsilon, is_differentiated, is_inexact, one_time_work, working_dtype

_EVEN_ROW_RATIO = 100.0  # Row lengths that differ by at most this factor serve as sizes, with no equilibration.


def asymmetry_error(name: str, sign: int, is_complex: bool, is_opposite: bool, detail: str = "") -> ValueError:
    """Return the error for a matrix whose transpose is not `sign` times itself. It `is_opposite` if −`sign` fits."""
    if sign < 0:
        found = "is symmetric, but J is skew-symmetric" if is_opposite else "is not skew-symmetric, as J is"
        return ValueError(f"{name} {found}. The two must be of one kind.{detail}")
    if is_opposite and is_complex:
        detail = " It is skew-Hermitian, so multiply it by 1j."
    elif is_opposite:
        detail = " It is skew-symmetric. A manifold takes that if both A and J are; eigenpairs takes 1j*A."
    return ValueError(f"{name} is not {'Hermitian' if is_complex else 'symmetric'}.{detail}")


class Operator(Rebuilt):
    """A symmetric or Hermitian n×n matrix that is known only by its product Y ↦ AY.

    Use it in place of a matrix whose entries you cannot, or do not want to, store. As the A of a manifold whose J is
    skew-symmetric, it must be skew-symmetric too.

    Args:
        matmul: a function that receives one n×k tensor, for any k, and returns the product as a tensor or
            an array. It need not be differentiable or batched.
        n: the matrix's size.
        dtype, device: those of the tensors that `matmul` receives; torch's defaults if omitted. A real
            operator also serves a complex X, on the real and imaginary parts side by side.

    Example:
        >>> weights = torch.linspace(1, 2, 1000)[:, None]
        >>> manifold = ist.IndefiniteStiefel(ist.Operator(lambda Y: weights * Y, 1000), [1, 1])
        >>> bool(manifold.in_manifold(manifold.sample()))
        True
    """

    _derived = "matmul", "n", "dtype", "device"

    def __init__(
        self,
        matmul: Callable[[Tensor], Any],
        n: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(matmul):
            raise TypeError(f"matmul must be a function of an n×k matrix, not {type(matmul).__name__}.")
        if n < 1:
            raise ValueError(f"An Operator needs n ≥ 1, not {n}.")
        prototype = torch.empty(0, dtype=dtype, device=device)
        if not is_inexact(prototype.dtype):
            raise TypeError(f"An Operator needs a floating-point or complex dtype, not {prototype.dtype}.")
        self.matmul, self.n, self.dtype = matmul, int(n), prototype.dtype
        self.device = torch.device("cpu") if prototype.is_meta else prototype.device

    def __call__(self, Y: Tensor) -> Tensor:
        """Return the product with Y of shape (..., n, k), in Y's dtype and on its device."""
        return MatrixFree("the Operator", self, sign=None if is_differentiated(Y) else 1)(Y)

    def __getattr__(self, name: str) -> Any:
        """Serve the attributes of `Matrix`, which earlier releases showed, without listing them in `dir`."""
        if name.startswith("_") or "matmul" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(MatrixFree("the Operator", self), name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._derived}


class MatrixFree(Matrix):
    """The `Matrix` of an `Operator`. `given` is what the user has passed: that, or SciPy's operator inside it.

    A `sign` of None is measured at once, by one more product.
    """

    requires_grad = False  # Whether its first product depended on a tensor that requires grad.

    def __init__(self, name: str, operator: Operator, given: Any = None, sign: int | None = 1) -> None:
        super().__init__(name, operator.n, operator.dtype, operator.device)
        self.matmul, self.rounding = operator.matmul, epsilon(self.dtype)
        self.given = operator if given is None else given
        if sign is None and not self.dtype.is_complex:
            with one_time_work():
                probe = self._probe(2).to(self.device, working_dtype(self.dtype))
                projected = gram(probe, self._multiply(probe))
                sign = -1 if sym(projected).norm() < 1e-2 * projected.norm() else 1
        self.sign = sign or 1

    @property
    def key(self) -> Hashable:
        return id(self.matmul), self.n, self.dtype, self.device

    def __call__(self, Y: Tensor) -> Tensor:
        return apply_symmetric(self._multiply, Y, self.sign)

    def _multiply(self, Y: Tensor) -> Tensor:
        """Return the product with one n×k matrix, which is cast to the operator's dtype and device, and back."""
        if Y.is_complex() and not self.dtype.is_complex:
            pairs = self._multiply(as_real(Y).flatten(1))
            return torch.view_as_complex(pairs.reshape(*Y.shape, 2).contiguous())
        if self.dtype.is_complex and not Y.is_complex():
            raise TypeError(f"{self.name} is complex, and cannot act on a real X. Make X complex.")
        # Each cast is made on Y's side, since the operator's device may have no double precision.
        return call_checked(self.matmul, Y.to(self.dtype).to(self.device), self.name).to(Y.device).to(Y.dtype)

    def _magnitude(self) -> Tensor:
        """Estimate the lengths of the rows from one product with random columns.

        Raise if that product is not finite, or shows that the operator lacks its symmetry.
        """
        probe = self._probe(8).to(self.device, working_dtype(self.dtype))
        try:
            image = self(probe)
        except NotConstant:  # A solver may yet give it a gradient.
            self.requires_grad, image = True, torch.no_grad()(self)(probe)
        if not image.isfinite().all():
            raise ValueError(f"{self.name} returns NaN or inf.")
        projected = gram(probe, image)
        if (error := skew(projected, self.sign).norm()) > max(1e-4, 4 * epsilon(self.dtype)) * 4 * image.norm():
            is_opposite = bool(sym(projected, self.sign).norm() < 1e-2 * error)
            detail = " uᵀ(Av) and vᵀ(Au) differ." if self.sign > 0 else ""
            raise asymmetry_error(self.name, self.sign, self.dtype.is_complex, is_opposite, detail)
        return squares(image).mean(-1, keepdim=True).sqrt()

    def sizes(self, start: Tensor) -> Tensor:
        lengths = self.diagonal().to(start)
        if lengths.max() <= _EVEN_ROW_RATIO * lengths.min():
            return lengths
        probe = self._probe(4).to(start.device, complex_if(self.dtype.is_complex, start.dtype))
        # Among many rows, a few random estimates are always far off, so their mean error counts.
        return equilibrate(lambda s: squares(s * self(s * probe)).mean(-1, keepdim=True), start, torch.mean)

    def _probe(self, columns: int) -> Tensor:
        """Return fixed random columns of signs, with slightly different sizes so that no row's product cancels."""
        bits = torch.randint(2, (self.n, columns), generator=torch.Generator().manual_seed(0), device="cpu")
        return (2 * bits - 1) * torch.linspace(0.9, 1.1, self.n, dtype=torch.float32, device="cpu")[:, None]


class Function(Matrix):
    """A preconditioner that a user gives as a function of an n×k matrix. It takes any size, dtype and device."""

    def __init__(self, name: str, function: Callable[[Tensor], Any]) -> None:
        super().__init__(name, 0, torch.float32, torch.device("cpu"))
        self.given, self._multiply = function, partial(call_checked, function, name=name)

    def __call__(self, Y: Tensor) -> Tensor:
        return on_columns(self._multiply, Y)

    @property
    def key(self) -> None:
        """Return None, so that parameters are not stacked for this function, which may not expect that."""

    def require_size(self, n: int) -> None:
        """Accept any size, since the shape of each product is checked instead."""
