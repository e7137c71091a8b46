"""`IndefiniteStiefel` as a parametrization: its chart, its base point and its checkpoints."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._geometry import feasible
from .._geometry.inputs import as_tensor, has_values
from .._geometry.matrices import Operator
from .._geometry.metrics import Metric
from .._geometry.point import Point
from .._geometry.products import working_dtype
from .._geometry.retractions import Cayley, RepeatedCayley
from . import registry
from .layout import Layout
from .operations import Operations, choose

FORMAT_VERSION = 1
NEARLY_FEASIBLE = 1e-2  # The relative residual up to which a weight is repaired; bfloat16 rounding fits.

_CHARTS = (RepeatedCayley, Cayley)  # Checkpoints store an index into this.
_Module = TypeVar("_Module", bound=nn.Module)


class IndefiniteStiefel(Operations, registry.Constrains):
    """The manifold {X : XᵀAX = J} of n×k matrices, and a torch parametrization onto it.

    Args:
        A: symmetric and nonsingular: a diagonal (1-D), a dense or sparse matrix, a dense batch, or
            an `Operator`.
        J: signs (1-D), or any symmetric involution.
        metric: "canonical", "inverse_canonical", "euclidean", or a metric object.
        retraction: "cayley" or "quasi_geodesic".
        init: what becomes of a weight at registration. "auto" keeps a feasible one, normalizes a
            nearly feasible one and replaces any other by a sample; "keep" normalizes or raises;
            "sample" always samples.
        transpose: whether the weight is Xᵀ. By default its shape decides, and a square one is X.
    """

    base: Tensor

    def __init__(
        self,
        A: Any,
        J: Any,
        *,
        metric: str | Metric = "canonical",
        retraction: str = "cayley",
        init: str = "auto",
        transpose: bool | None = None,
    ) -> None:
        super().__init__(A, J, metric, retraction)
        self._init = choose({name: name for name in ("auto", "keep", "sample")}, init, "init")
        self._transpose = transpose
        self._layout: Layout | None = None
        self._chart_index = int(self._constraint.compact)  # Plain Cayley has no poles on a compact manifold.
        self._pinned = 0  # The id of a parameter that an optimizer knows to equal `base`.
        self.register_buffer("base", None)

    def forward(self, P: Tensor) -> Tensor:
        """The weight: P − base, projected onto the tangent space at `base` and retracted."""
        layout = self._layout
        if layout is None:
            raise ValueError(
                "This IndefiniteStiefel has no base point. Register it on a weight first, as that "
                "weight's first parametrization: one parameter cannot lie on two manifolds."
            )
        if not torch.compiler.is_compiling() and self._pinned == id(P):
            return P
        # A copy, since DDP overwrites buffers in place while autograd may still need this one.
        X = layout.to_matrix(self.base).to(working_dtype(P.dtype), copy=True)
        weight = layout.to_weight(self._chart(X, layout.to_matrix(P) - X))
        return weight.to(P.dtype).contiguous()

    def _chart(self, X: Tensor, displacement: Tensor) -> Tensor:
        point = Point(self._constraint, X)
        return _CHARTS[self._chart_index](point, point.split(displacement))(X.new_ones(()))

    @torch.no_grad()
    def right_inverse(self, X: Tensor) -> Tensor:
        """Make X the weight: `base` and the returned P become separate copies of it."""
        if self._layout is None:
            registry.check_unconstrained(X)
            layout = self._fit(X)
            self.base = layout.to_weight(self._initial(layout.to_matrix(X))).to(X.dtype).contiguous().clone()
            self._layout = layout
        else:
            self.base.copy_(self._assigned(X, self._layout))
        return self.base.clone()

    def _fit(self, weight: Tensor) -> Layout:
        if not weight.is_floating_point():
            raise TypeError(f"A constrained weight must be real and floating-point, not {weight.dtype}.")
        return Layout.fit(tuple(weight.shape), self._constraint, self._transpose)

    def _initial(self, X: Tensor) -> Tensor:
        if not has_values(X):
            return X
        point, dtype = self._read(X)
        if self._init != "sample":
            try:
                return feasible.accept(point, dtype, NEARLY_FEASIBLE, "The weight", "")
            except feasible.InManifoldError:
                if self._init == "keep":
                    return feasible.normalize(self._constraint, point.X)
        return self.sample(*X.shape[:-2], dtype=dtype, device=X.device)

    def _assigned(self, value: Any, layout: Layout) -> Tensor:
        """A new value in the weight's shape or in that of `sample()`, as a feasible weight."""
        value, _ = as_tensor(value, "The new weight")
        if value.shape == layout.shape:
            value = layout.to_matrix(value)
        elif value.shape != layout.to_matrix(self.base).shape:
            raise ValueError(f"The new weight has shape {tuple(value.shape)}, not {layout.shape}.")
        point = Point(self._constraint, value.to(self.base.device, working_dtype(self.base.dtype)))
        if not has_values(point.X):
            return layout.to_weight(point.X)
        advice = "Assign manifold.sample() or manifold.normalize(value)."
        X = feasible.accept(point, self.base.dtype, NEARLY_FEASIBLE, "The new weight", advice)
        return layout.to_weight(feasible.restore(Point(self._constraint, X)))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """After a move to a finer dtype, make `base` feasible to that precision. Bring A and J along."""
        before = None if self._layout is None else self.base.element_size()
        super()._apply(fn, recurse)
        if self._layout is not None and before is not None and self.base.is_floating_point():
            point, dtype = self._read(self._layout.to_matrix(self.base))
            if self.base.element_size() > before:
                self.base = self._layout.to_weight(feasible.restore(point)).to(dtype).contiguous()
            elif not isinstance(self._constraint.A, Operator) and has_values(point.X):
                feasible.relative_residual(point)  # Copies them now, or a compiled graph would at every call.
        return self

    def get_extra_state(self) -> Tensor:
        return torch.tensor([FORMAT_VERSION, self._chart_index], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._chart_index = _read_format(state)

    def _release(self) -> None:
        self._layout = None
        self.register_buffer("base", None)

    def _check_checkpoint(self, state: dict[str, Any], prefix: str) -> None:
        if prefix + "_extra_state" in state:
            _read_format(state[prefix + "_extra_state"])
        base = state.get(prefix + "base")
        if base is None or self._layout is None or base.shape != self._layout.shape or not has_values(base):
            return  # torch reports missing keys and wrong shapes.
        dtype = self.base.dtype
        point = Point(self._constraint, self._layout.to_matrix(base).to(working_dtype(dtype)))
        coarsest = min(base.dtype, torch.float32, key=lambda kind: kind.itemsize)
        advice = "The checkpoint was made with another A or J."
        X = feasible.accept(point, dtype, feasible.tolerance(self._constraint, coarsest), prefix + "base", advice)
        if X is not point.X:  # Saved at a lower precision.
            state[prefix + "base"] = self._layout.to_weight(X).to(dtype).contiguous()


def _read_format(state: Tensor) -> int:
    version, chart = state.round().tolist()[:2]
    if version != FORMAT_VERSION:
        raise ValueError(f"The checkpoint has format version {version}; this release reads {FORMAT_VERSION}.")
    return int(chart)


def indefinite_stiefel(
    module: _Module,
    tensor_name: str,
    A: Any,
    J: Any,
    *,
    metric: str | Metric = "canonical",
    retraction: str = "cayley",
    init: str = "auto",
    transpose: bool | None = None,
) -> _Module:
    """Constrain `module.<tensor_name>` to XᵀAX = J, and return the module. See `IndefiniteStiefel`."""
    if isinstance(module, nn.Embedding | nn.EmbeddingBag) and (module.sparse or module.max_norm is not None):
        raise ValueError("A constrained embedding needs sparse=False and max_norm=None: all its rows move together.")
    manifold = IndefiniteStiefel(A, J, metric=metric, retraction=retraction, init=init, transpose=transpose)
    parametrize.register_parametrization(module, tensor_name, manifold)
    return module
