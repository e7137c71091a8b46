"""`IndefiniteStiefel`: the map from a layer's parameter to its weight."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._geometry import feasible
from .._geometry.metrics import Metric
from .._geometry.point import Point
from .._linalg.modes import has_values
from .._linalg.precision import full_precision
from .._linalg.scalars import widened, working_dtype
from .chart import through_chart
from .shards import whole
from .stamps import is_new, is_sealed
from .weight import Weight

_Module = TypeVar("_Module", bound=nn.Module)


class IndefiniteStiefel(Weight):
    """The manifold {X : XᵀAX = J} of n×k matrices, and a torch parametrization onto it.

    For complex matrices the constraint is XᴴAX = J.

    Args:
        A: symmetric or Hermitian, and nonsingular: a diagonal (1-D), a dense or sparse matrix, a dense
            batch, or an `Operator`.
        J: signs (1-D), or any symmetric or Hermitian matrix with J² = I.
        metric: "canonical", "inverse_canonical", "euclidean", or a metric object.
        retraction: "cayley" or "quasi_geodesic".
        init: what becomes of a weight at registration. "auto" keeps a feasible one, normalizes a
            nearly feasible one and replaces any other by a sample; "keep" normalizes or raises;
            "sample" always samples.
        transpose: whether the weight is Xᵀ. By default its shape decides, and a square one is X.
        direct: let the parameter be the weight itself, which costs next to nothing and is made for the
            Riemannian optimizers. By default it passes through a chart, which suits any optimizer.

    Example:
        >>> lorentz = ist.IndefiniteStiefel(ist.signature(3, 1), ist.signature(3, 1))
        >>> X = lorentz.sample()
        >>> Y = lorentz.retract(X, lorentz.project(X, 0.1 * torch.randn(4, 4)))
        >>> bool(lorentz.in_manifold(Y)), lorentz.dim
        (True, 6)
    """

    def __init__(
        self,
        A: Any,
        J: Any,
        *,
        metric: str | Metric = "canonical",
        retraction: str = "cayley",
        init: str = "auto",
        transpose: bool | None = None,
        direct: bool = False,
    ) -> None:
        super().__init__(A, J, metric, retraction, init, transpose, direct)
        self.pinned = Pin()

    def forward(self, P: Tensor) -> Tensor:
        """The weight."""
        layout, is_eager = self.layout, not torch.compiler.is_compiling()
        if layout is None:
            raise ValueError(
                "This IndefiniteStiefel has no weight. Register it on one first, as that weight's first "
                "parametrization: one parameter cannot lie on two manifolds."
            )
        is_training = self.training and P.requires_grad and torch.is_grad_enabled()
        if is_eager:
            if self.direct and is_training and is_sealed(P):
                return whole(P).clone()  # Or `nn.init`, or a write through `.data`, would reach the parameter.
            if is_new(P):
                self.inspect()
            P = whole(P)
            if self.pinned and isinstance(P, nn.Parameter):
                return P
        with full_precision(X := widened(layout.to_matrix(P))):
            if self.direct:
                X = feasible.restore(Point(self.constraint, X), P.dtype)
            else:
                base = self._base_point(P, is_training)
                X = through_chart(self.chart, base, X - base.X)
        return layout.to_weight(X).to(P.dtype).contiguous()

    def _base_point(self, P: Tensor, is_training: bool) -> Point:
        """`base`, normalized if it may be an average of several."""
        assert self.layout is not None
        is_trusted = is_training or not self.twin.family.has_moved
        if not torch.compiler.is_compiling():
            # DDP rewrites every buffer before a training pass.
            is_trusted = is_trusted and (is_sealed(self.base) or (is_training and self._is_replicated))
            if not is_training and has_values(P):
                self.twin.check_copy(P, self.base)
        # A copy, since DDP's next write may come while autograd still needs this one.
        point = Point(self.constraint, self.layout.to_matrix(self.base).to(working_dtype(P.dtype), copy=True))
        return point if is_trusted else Point(self.constraint, feasible.restore(point, self.base.dtype))


class Pin:
    """Set while a line search, which keeps P feasible and `base` equal to it, evaluates the model."""

    is_set = False

    def __bool__(self) -> bool:
        return self.is_set

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Pin, ()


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
    direct: bool = False,
) -> _Module:
    """Constrain a layer's weight W to WᵀAW = J, or a wide one to WAWᵀ = J, and return the layer.

    For a complex weight, read ᴴ for ᵀ.

    Args:
        module, tensor_name: the layer, and the name of its weight.
        A, J, metric, retraction, init, transpose, direct: see `IndefiniteStiefel`.

    Example:
        >>> layer = ist.indefinite_stiefel(torch.nn.Linear(2, 5), "weight", torch.ones(5), torch.ones(2))
        >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(2), atol=1e-6)
        True
    """
    if isinstance(module, nn.Embedding | nn.EmbeddingBag) and (module.sparse or module.max_norm is not None):
        raise ValueError("A constrained embedding needs sparse=False and max_norm=None: all its rows move together.")
    options: dict[str, Any] = {"metric": metric, "retraction": retraction, "init": init, "transpose": transpose}
    parametrize.register_parametrization(module, tensor_name, IndefiniteStiefel(A, J, **options, direct=direct))
    return module
