"""The geometric methods of `IndefiniteStiefel`: they check their input and call `_geometry`."""

from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .._geometry import feasible, sampling
from .._geometry.constraint import Constraint
from .._geometry.geometry import Geometry
from .._geometry.inputs import as_tensor, has_values
from .._geometry.metrics import METRICS, Metric
from .._geometry.point import Point
from .._geometry.products import widened
from .._geometry.retractions import RETRACTIONS

T = TypeVar("T")


def choose(table: Mapping[str, T], name: object, what: str) -> T:
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"Unknown {what} {name!r}; choose from {', '.join(map(repr, table))}.")
    return table[name]


class Verdicts(Tensor):
    """A boolean tensor that can stand in an `if`, as the result of geotorch's `in_manifold` can."""

    # Operations on it give plain tensors.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __bool__(self) -> bool:
        return bool(self.all())


class Operations(nn.Module):
    """X, Y, Z, G, U and V have shape (..., n, k), and their leading dimensions broadcast."""

    def __init__(self, A: Any, J: Any, metric: str | Metric, retraction: str) -> None:
        super().__init__()
        curve = choose(RETRACTIONS, retraction, "retraction")
        if not isinstance(metric, Metric):
            metric = choose(METRICS, metric, "metric")()
        constraint = Constraint(A, J)
        metric.check(constraint)
        self._geometry = Geometry(constraint, metric, curve)
        self._constraint = constraint
        self._dtype, self._device = constraint.A.dtype, constraint.A.device
        self.n, self.k = constraint.n, constraint.k

    @property
    def dim(self) -> int:
        """The dimension of the manifold, nk − k(k+1)/2."""
        return self._constraint.dim

    def sample(
        self,
        *batch_shape: int,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """A well-conditioned random point of shape (*batch_shape, n, k).

        A batched A adds its batch dimensions, unless `batch_shape` already ends in them.
        With diagonal A = J it lies in the identity's connected component.
        """
        dtype = dtype or self._dtype
        if not dtype.is_floating_point:
            raise TypeError(f"A point needs a real floating-point dtype, not {dtype}.")
        X = sampling.sample(self._constraint, tuple(batch_shape), generator)
        return X.to(dtype).to(self._device if device is None else device)

    def feasibility(self, X: Tensor) -> Tensor:
        """‖XᵀAX − J‖_F, one value per matrix."""
        point, _ = self._read(X)
        return torch.linalg.matrix_norm(feasible.residual(point))

    def in_manifold(self, X: Tensor) -> Tensor:
        """For each matrix, whether its residual is at rounding level for this dtype, A and X.

        As a condition, the result of a batch is true if all its entries are.
        """
        point, dtype = self._read(X)
        verdicts = feasible.relative_residual(point) <= feasible.tolerance(self._constraint, dtype)
        return verdicts.as_subclass(Verdicts) if verdicts.ndim and has_values(verdicts) else verdicts

    def normalize(self, Y: Tensor) -> Tensor:
        """A point with the span of Y, close to Y if Y is nearly feasible; `InManifoldError` if none exists."""
        point, dtype = self._read(Y, "Y")
        return feasible.normalize(self._constraint, point.X).to(dtype)

    def project(self, X: Tensor, Y: Tensor) -> Tensor:
        """The projection of Y onto the tangent space at X, orthogonal in the metric."""
        return self._at(X, lambda point, Y: Y - self._geometry.metric.project_normal(point, Y), Y=Y)

    def project_normal(self, X: Tensor, Y: Tensor) -> Tensor:
        """The rest of Y after `project`."""
        return self._at(X, self._geometry.metric.project_normal, Y=Y)

    def gradient(self, X: Tensor, G: Tensor) -> Tensor:
        """The Riemannian gradient of a cost whose Euclidean gradient at X is G."""
        metric = self._geometry.metric
        return self._at(X, lambda point, G: point.join(point.tangent(metric.gradient(point, point.covector(G)))), G=G)

    def inner(self, X: Tensor, U: Tensor, V: Tensor) -> Tensor:
        """tr(UᵀM_X V), one value per matrix."""
        return self._at(X, self._geometry.metric.inner, U=U, V=V)

    def transport(self, X: Tensor, Y: Tensor, Z: Tensor) -> Tensor:
        """A tangent Z at X, carried to the point Y by projection."""
        self._read(X)
        return self.project(Y, Z)

    def retract(self, X: Tensor, Z: Tensor, t: float | Tensor = 1.0) -> Tensor:
        """The chosen curve through X with tangent Z, at t (a number, or one per matrix).

        It raises `InManifoldError` for a step that overflows or ends on a pole.
        """

        def follow(point: Point, Z: Tensor) -> Tensor:
            time = t.to(Z)[..., None, None] if isinstance(t, Tensor) else Z.new_full((), t)
            Y = self._geometry.curve(point, point.split(Z))(time).contiguous()
            return feasible.settle(point, Y) if has_values(Y) else Y

        return self._at(X, follow, Z=Z)

    def _read(self, X: Any, name: str = "X") -> tuple[Point, torch.dtype]:
        """X in its working dtype, and the dtype that it came in."""
        if not (isinstance(X, Tensor) and X.is_floating_point()):
            X, dtype = as_tensor(X, name)
            X = X.to(dtype)
        if X.shape[-2:] != (self.n, self.k):
            raise ValueError(f"{name} has shape {tuple(X.shape)}, but the manifold needs (..., {self.n}, {self.k}).")
        return Point(self._constraint, widened(X)), X.dtype

    def _at(self, X: Tensor, function: Callable[..., Tensor], **vectors: Tensor) -> Tensor:
        point, dtype = self._read(X)
        arguments = [self._read(vector, name)[0].X.to(point.X.dtype) for name, vector in vectors.items()]
        return function(point, *arguments).to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`. A and J are not buffers, so they keep their precision."""
        moved = fn(torch.empty(0, dtype=self._dtype, device=self._device))
        self._dtype, self._device = moved.dtype, moved.device
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        metric, curve = type(self._geometry.metric).__name__, self._geometry.curve.__name__
        return f"n={self.n}, k={self.k}, inertia={self._constraint.inertia}, metric={metric}, retraction={curve}"
