"""`Manifold`: the public geometric methods of `IndefiniteStiefel`, with the checks of their input.

It knows nothing of layers. `_weights/parametrization.py` adds those.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._linalg.implicit import A_IS_CONSTANT, DifferentiableMatrix, without_derivative
from .._linalg.inputs import as_constant, as_tensor, choose
from .._linalg.operators import MatrixFree, Operator
from .._linalg.tensors import call_with_plain_tensors, complex_if, has_values, in_working_dtype, is_inexact, real_dtype
from . import feasible, frames, normalizing, sampling
from .constraint import REAL_ONLY, Constraint, Point
from .geometry import Geometry
from .metrics import METRICS, Metric
from .retractions import RETRACTIONS


class BatchOfBooleans(Tensor):
    """A boolean tensor that is true in an `if` when all its entries are.

    So the result of `in_manifold` for a batch can be a condition, as that of geotorch's `in_manifold` can.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return call_with_plain_tensors(func, args, kwargs)

    def __bool__(self) -> bool:
        return bool(self.all())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


class Manifold(nn.Module):
    """A constraint, a metric and a retraction, with their operations on plain tensors.

    The arguments X, Y, Z, G, U and V have shape (..., n, k), and their leading dimensions broadcast. Most methods pass
    them through `_call_at`, which checks them, makes X a `Point` in the working dtype, and converts the result back.

    The constraint holds A as a constant. If the user's A may require grad, it is kept too, as `_given_a`, so that the
    solvers can differentiate with respect to it, and the methods here can refuse to.
    """

    def __init__(self, A: Any, J: Any, metric: str | Metric, retraction: str, follow_metric: bool | None) -> None:
        super().__init__()
        if not (follow_metric is None or isinstance(follow_metric, bool)):
            raise TypeError(f"follow_metric must be True, False or None, not {follow_metric!r}.")
        curve = choose(RETRACTIONS, retraction, "retraction")
        if not isinstance(metric, Metric):
            metric = choose(METRICS, metric, "metric")()
        requires_grad = isinstance(A, Tensor) and A.requires_grad
        constraint = Constraint(A.detach() if requires_grad else A, J)
        # An ordinary assignment would register an `nn.Parameter` A as a parameter of this module.
        vars(self)["_given_a"] = A if requires_grad or isinstance(A, Operator) else None
        metric.check(constraint)
        self.geometry = Geometry(constraint, metric, curve, follow_metric)
        self.constraint = constraint
        self.is_complex = constraint.is_complex or metric.is_complex
        self._dtype, self._device = complex_if(self.is_complex, constraint.A.dtype), constraint.A.device
        self.n, self.k = constraint.n, constraint.k
        self._require_field(self._dtype)

    def _require_field(self, dtype: torch.dtype) -> None:
        """Raise for a complex dtype if the manifold is the real symplectic one."""
        if dtype.is_complex and self.constraint.sign < 0:
            raise TypeError(REAL_ONLY)

    def _differentiable_a(self) -> DifferentiableMatrix | None:
        """Return what a solver needs to differentiate with respect to A, or None if nothing in A requires grad."""
        return DifferentiableMatrix.of(vars(self).get("_given_a"))

    def _require_unchanged_a(self) -> None:
        """Raise if A is a tensor that requires grad, and no longer has the values that the constraint has copied."""
        A = vars(self)["_given_a"]
        if isinstance(A, Tensor) and as_constant(A.detach(), "A", self.constraint.sign).key != self.constraint.A.key:
            raise ValueError(
                "A has changed since this manifold copied it. Build the manifold anew after each update of A."
            )

    def _a_requires_grad(self) -> bool:
        """Return whether A requires grad, with no extra product if it is a constant `Operator`.

        An `Operator` is applied anyway to find the sizes of its rows, its `magnitude`, and that sets its
        `requires_grad`.
        """
        if isinstance(A := self.constraint.A, MatrixFree):
            return self.constraint.magnitude is not None and A.requires_grad and self._differentiable_a() is not None
        return vars(self).get("_given_a") is not None

    def _without_gradient_of_a(self, result: Tensor) -> Tensor:
        """Return the result such that a backward pass through it raises, if A is a tensor that requires grad.

        Its value can still serve as a starting point, or in a check.
        """
        A = vars(self).get("_given_a")
        return without_derivative(A_IS_CONSTANT, result, A) if isinstance(A, Tensor) else result

    @property
    def dim(self) -> int:
        """Return the dimension: nk − k(k+1)/2, or nk − k(k−1)/2 if symplectic, or 2nk − k² if samples are complex."""
        n, k = self.n, self.k
        return 2 * n * k - k * k if self._dtype.is_complex else n * k - k * (k + self.constraint.sign) // 2

    @torch.no_grad()
    def sample(
        self,
        *batch_shape: int,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        real: bool = False,
        scale: float | None = None,
    ) -> Tensor:
        """Return a well-conditioned random point, of shape ``(*batch_shape, n, k)``.

        With diagonal A = J it lies in the identity's connected component. On a hyperboloid with a diagonal A it lies on
        the upper sheet.

        Args:
            batch_shape: the leading dimensions. A batched A adds its own, unless these already end in them.
            generator: the source of random numbers.
            dtype, device: those of the result. By default they are A's, or those that were set with ``to()``.
            real: whether a point of purely imaginary A and J must have no imaginary part, which makes it a real
                symplectic matrix. Real skew-symmetric A and J give those directly.
            scale: if given, the point lies within about this distance of the plainest one, which 0 gives: for a
                diagonal A, scaled columns of the identity; on a hyperboloid, its origin. The distance is the Frobenius
                norm, in units in which A's rows have size 1.
        """
        dtype = dtype or self._dtype
        if not is_inexact(dtype) or (self.is_complex and not dtype.is_complex):
            raise TypeError(f"A point needs a {'complex' if self.is_complex else 'floating-point'} dtype, not {dtype}.")
        self._require_field(dtype)
        if scale is not None and (not 0 <= scale < math.inf or (real and self.is_complex)):
            raise ValueError(f"scale must be finite and not negative, not {scale}, and does not go with real=True.")
        if real and scale is None:
            X = sampling.real_sample(self.constraint, tuple(batch_shape), generator, dtype)
        else:
            X = sampling.sample(self.constraint, batch_shape, generator, real_dtype(dtype) if real else dtype, scale)
        return X.to(dtype).to(self._device if device is None else device)

    def feasibility(self, X: Tensor) -> Tensor:
        """Return the error ‖XᵀAX − J‖_F of each matrix. X may also be the weight of this manifold's layer."""
        residual = self._measure(X, lambda point, dtype: torch.linalg.matrix_norm(feasible.residual(point)))
        return self._without_gradient_of_a(residual)

    @torch.no_grad()
    def in_manifold(self, X: Tensor) -> Tensor:
        """Return, for each matrix, whether XᵀAX − J is no more than the rounding error for this dtype, A and X.

        X may also be the weight of this manifold's layer. As a condition, the result of a batch is true if all its
        entries are.
        """
        shares = self._measure(
            X, lambda point, dtype: feasible.relative_residual(point) / feasible.tolerance(point.constraint, dtype)
        )
        verdicts = shares <= 1
        return verdicts.as_subclass(BatchOfBooleans) if verdicts.ndim and has_values(verdicts) else verdicts

    def normalize(self, Y: Tensor) -> Tensor:
        """Return a point whose columns have the same span as Y's. It is close to Y if Y is nearly feasible.

        It is meant for weights and starts. Far from the manifold it may jump as Y changes, and LY need not give L times
        the result. It waits for the device, and does not compile whole. For a network's outputs, use `gram_schmidt`.

        Raises:
            InManifoldError: if any matrix is not finite, or no point has its span. The message names those matrices.
        """
        point, dtype = self._as_point(Y, "Y")
        return self._without_gradient_of_a(normalizing.normalize(self.constraint, point.X).to(dtype))

    def gram_schmidt(self, Y: Tensor, *, proper: bool = False, fallback: Tensor | None = None) -> Tensor:
        """Return the columns of Y, made A-orthonormal in order. J must be diagonal.

        It is meant for a network's outputs: it is differentiable, never waits for the device, and works under ``vmap``
        and ``torch.compile``. If LᵀAL = A, then LY gives L times the result. A matrix *fails* if it is not finite, or a
        column depends on the earlier ones, or what is left of that column has the wrong sign of xᵀAx. It then gives
        NaN and a zero gradient.

        Args:
            Y: matrices of shape (..., n, k).
            proper: whether to negate columns so that a real square result lies in the identity's component. Then L must
                lie there too.
            fallback: the point that a matrix gives in place of NaN. It is not checked.
        """
        given = {} if fallback is None else {"fallback": fallback}
        return self._call_at(
            Y, lambda point, *rest: frames.gram_schmidt(self.constraint, point.X, proper, *rest), "Y", **given
        )

    def project(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the projection of Y onto the tangent space at X. The projection is orthogonal in the metric."""
        return self._call_at(X, lambda point, Y: Y - self.geometry.metric.project_normal(point, Y), Y=Y)

    def project_normal(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the part of Y that is normal to the manifold at X, which is ``Y - project(X, Y)``."""
        return self._call_at(X, self.geometry.metric.project_normal, Y=Y)

    def gradient(self, X: Tensor, G: Tensor) -> Tensor:
        """Return the Riemannian gradient of a cost whose Euclidean gradient at X is G."""
        metric = self.geometry.metric
        return self._call_at(
            X, lambda point, G: point.join(point.tangent(metric.gradient(point, point.covector(G)))), G=G
        )

    def inner(self, X: Tensor, U: Tensor, V: Tensor) -> Tensor:
        """Return the metric's inner product tr(UᵀMV) of the tangents U and V at X, with one value for each matrix."""
        return self._call_at(X, self.geometry.metric.inner, U=U, V=V)

    def transport(self, X: Tensor, Y: Tensor, Z: Tensor) -> Tensor:
        """Carry the tangent Z from the point X to the point Y, by projecting it onto the tangent space at Y."""
        self._as_point(X)
        return self.project(Y, Z)

    def retract(self, X: Tensor, Z: Tensor, t: float | Tensor = 1.0) -> Tensor:
        """Return the point at time t on the retraction's curve, which starts at X with the velocity Z.

        The time t is a number, or a tensor with one value for each matrix.

        Raises:
            InManifoldError: if the step overflows, or ends on a pole, where the curve is infinite.
        """

        def follow(point: Point, Z: Tensor) -> Tensor:
            time = t.to(Z.real)[..., None, None] if isinstance(t, Tensor) else Z.real.new_full((), t)
            Y = self.geometry.curve(point, point.split(Z))(time).contiguous()
            return _repaired_end(point, Y) if has_values(Y) else Y

        return self._call_at(X, follow, Z=Z)

    def _as_point(self, X: Any, name: str = "X") -> tuple[Point, torch.dtype]:
        """Check an argument of this name, and return it as a `Point` in its working dtype, and the dtype for results.

        Only its shape is checked, and not whether it is feasible.
        """
        if not (isinstance(X, Tensor) and is_inexact(X.dtype)):
            X, dtype = as_tensor(X, name)
            X = X.to(dtype)
        if X.shape[-2:] != (self.n, self.k):
            raise ValueError(f"{name} has shape {tuple(X.shape)}, but the manifold needs (..., {self.n}, {self.k}).")
        self._require_field(X.dtype)
        if self.is_complex and not X.is_complex():
            X = X.to(complex_if(True, X.dtype))
        return Point(self.constraint, in_working_dtype(X)), X.dtype

    def _measure(self, X: Any, error: Callable[[Point, torch.dtype], Tensor]) -> Tensor:
        """Return the `error` of X. A manifold that constrains a layer also reads X as that layer's weight."""
        return error(*self._as_point(X))

    def _call_at(self, X: Tensor, function: Callable[..., Tensor], name: str = "X", /, **vectors: Tensor) -> Tensor:
        """Check X and the vectors, call `function(point, *vectors)`, and return its result in X's precision.

        `name` and the keywords are what error messages call them.
        """
        if torch.is_grad_enabled() and isinstance(vars(self).get("_given_a"), Tensor):
            raise ValueError(A_IS_CONSTANT)
        point, dtype = self._as_point(X, name)
        arguments = [self._as_point(vector, own)[0].X for own, vector in vectors.items()]
        if any(argument.is_complex() for argument in arguments):
            point, dtype = self._as_point(point.X.to(complex_if(True, dtype)))
        result = function(point, *[argument.to(point.X.dtype) for argument in arguments])
        return result.to(dtype if result.is_complex() else real_dtype(dtype))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Make the dtype and device of samples follow `.to()`. A and J are not buffers, and keep their precision."""
        # `fn` is a cast if it gives two dtypes the same result. Some devices would refuse a probe in float64.
        half, single = (fn(torch.empty(0, dtype=dtype, device=self._device)) for dtype in (torch.half, torch.float))
        if half.dtype == single.dtype or single.is_mps:
            self._dtype = complex_if(self.is_complex or self._dtype.is_complex, single.dtype)
        self._device = single.device
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        metric, curve = type(self.geometry.metric).__name__, self.geometry.curve.__name__
        signs = f"A's inertia={self.constraint.inertia_of_a or 'unknown'}, J's inertia={self.constraint.inertia}"
        signs = signs if self.constraint.sign > 0 else "symplectic"
        return f"n={self.n}, k={self.k}, {signs}, metric={metric}, retraction={curve}, {self.geometry.training}"


def _repaired_end(start: Point, Y: Tensor) -> Tensor:
    """Return the end Y of a step, normalized where a long step from a feasible start has left the manifold.

    Raise if that is not possible.
    """
    end = Point(start.constraint, Y.detach())
    drifted = ~feasible.is_feasible(end, feasible.MARGIN)
    if not drifted.any():
        return Y
    drifted &= feasible.is_feasible(start)
    restored, error = normalizing.polar(end)
    if (drifted & ~(error < torch.inf)).any():
        raise normalizing.InManifoldError(
            f"The step does not end on the manifold: it is not finite, meets a pole, or is too long for {Y.dtype}."
        )
    return torch.where(drifted[..., None, None], restored.X + (Y - end.X), Y)  # With Y's derivative.
