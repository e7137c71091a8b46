"""`IndefiniteStiefel`, the manifold as a torch parametrization, and the functions that put it on a layer.

`orthogonal` calls `indefinite_stiefel`, which calls torch's `register_parametrization`. torch then calls
`IndefiniteStiefel.right_inverse` with the layer's old weight, and that first call creates the `Weight`. From then on,
reading `layer.weight` calls `forward`, and assigning to it calls `right_inverse`.
"""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._geometry.constraint import Point
from .._geometry.metrics import Metric
from .._geometry.retractions import RETRACTIONS
from .._linalg.implicit import A_IS_CONSTANT
from .._linalg.inputs import choose, signature
from .._linalg.matrices import coalesced
from .._linalg.tensors import complex_if, has_values, is_inexact
from .._pickling import Rebuilt
from . import initial, registry
from .chart import ChartedWeight, default_chart
from .layout import WHOLE, Layout, as_blocks, block_shape
from .record import as_buffer, encode_record, guarded
from .shards import full_tensor, is_sharded, sharded_like
from .weight import DIRECT, LayerManifold, Weight

_Module = TypeVar("_Module", bound=nn.Module)
_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d
# Earlier releases gave these internal methods public names. Those keep working, but `dir` and `help` do not list them.
_RELEASED_NAMES = {"fit": "_layout_for", "read": "_as_point", "release": "_forget_weight"}
Blocks = int | tuple[int, int] | None


class IndefiniteStiefel(Rebuilt, LayerManifold):
    """The manifold {X : XᵀAX = J} of n×k matrices, and a torch parametrization onto it.

    Pass it to `minimize`, call its geometric methods yourself, or let `indefinite_stiefel` register one on a layer. The
    methods take matrices of shape (..., n, k), whose leading dimensions broadcast. For complex matrices the constraint
    is XᴴAX = J. A matrix that meets the constraint up to rounding is called *feasible*, or a *point*.

    Args:
        A: an n×n matrix that is symmetric or Hermitian, and nonsingular: a diagonal (1-D), a dense or sparse
            matrix, a dense batch, or an `Operator`.
        J: k signs (1-D), or any symmetric or Hermitian k×k matrix with J² = I. Or else A and J are both real and
            skew-symmetric, with JᵀJ = I, and the points are real symplectic matrices.
        metric: "canonical", "inverse_canonical", "euclidean", or a metric object.
        retraction: "cayley" or "quasi_geodesic".
        init: what becomes of a weight at registration. "auto" keeps each block that is feasible or the rounding
            of a point, projects one that is near a point, and samples any other. "keep" normalizes or raises.
            "sample" always samples.
        transpose: whether the weight is Xᵀ. By default its shape decides, and a square one is X.
        direct: whether the parameter is the weight itself, which costs next to nothing and is made for
            `riemannian` and the Riemannian optimizers. By default the parameter is unconstrained, and a smooth
            map, the *chart*, computes the weight from it.
        blocks: cut the weight into this many equal blocks along its first dimension, or into (rows, columns)
            along its first two, and constrain each by itself. A block that is one row of n·k entries is read as an
            n×k matrix, by rows.
        follow_metric: how the optimizers train it. True follows this manifold's `gradient` and `retract`. False
            follows the gradient's orthogonal projection to the nearest point. By default, only a metric or a
            retraction that differs from the default one is followed. ``repr`` shows the outcome.

    Example:
        >>> lorentz = ist.IndefiniteStiefel(ist.signature(3, 1), ist.signature(3, 1))
        >>> X = lorentz.sample()
        >>> Y = lorentz.retract(X, lorentz.project(X, 0.1 * torch.randn(4, 4)))
        >>> bool(lorentz.in_manifold(Y)), lorentz.dim
        (True, 6)
    """

    _derived = (
        *("_given_a", "geometry", "constraint", "is_complex", "_dtype", "_device", "n", "k"),
        *("_init", "_transpose", "direct", "blocks", "_weight", "_compiled_call_impl"),
    )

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
        blocks: Blocks = None,
        follow_metric: bool | None = None,
    ) -> None:
        super().__init__(A, J, metric, retraction, follow_metric)
        self._init = choose({name: name for name in ("auto", "keep", "sample")}, init, "init")
        self._transpose, self.direct, self.blocks = transpose, bool(direct), as_blocks(blocks)
        self._weight: Weight | None = None
        self._forget_weight()
        registry.watch_modules()

    def _arguments(self) -> dict[str, Any]:
        geometry, given_a = self.geometry, vars(self)["_given_a"]
        return {
            "A": self.constraint.A.given if given_a is None else given_a,
            "J": self.constraint.given_j,
            "metric": geometry.metric,
            "retraction": next(name for name, curve in RETRACTIONS.items() if curve is geometry.curve),
            "init": self._init,
            "transpose": self._transpose,
            "direct": self.direct,
            "blocks": self.blocks,
            "follow_metric": geometry.follow_metric,
        }

    def __getstate__(self) -> dict[str, Any]:
        """Add the dtype and device of samples, as a tensor that `map_location` moves, and the layer's weight."""
        weight, like = self._weight, torch.empty(0, dtype=self._dtype, device=self._device)
        return {
            **super().__getstate__(),
            "like": like,
            "weight": weight and (weight.layout.shape, weight.chart, weight.record),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._dtype, self._device = state["like"].dtype, state["like"].device
        self._buffers.setdefault("format", None)
        if state["weight"] is not None:
            shape, chart, record = state["weight"]
            record = encode_record(self.constraint, chart, self.blocks) if record is None else record.cpu()
            layout = Layout.fit(shape, self.constraint, self._transpose, self.blocks)
            self._weight = (Weight if self.direct else ChartedWeight)(self, layout, record)

    def __getattr__(self, name: str) -> Any:
        return getattr(self, _RELEASED_NAMES[name]) if name in _RELEASED_NAMES else super().__getattr__(name)

    def _forget_weight(self) -> None:
        """Forget any earlier weight, so that this module can be registered again. Raise if it still constrains one."""
        if self._weight is not None and self._weight.parameter is not None:
            raise ValueError("This IndefiniteStiefel already constrains a weight. Create one for each weight.")
        self._weight = None
        self.register_buffer("base", None)
        self.register_buffer("format", None)

    def _measure(self, X: Any, error: Callable[[Point, torch.dtype], Tensor]) -> Tensor:
        """Return the `error` of X, a point or a weight. A square matrix could be either, so the smaller counts."""
        if not isinstance(X, Tensor) or (layout := self._layout_of(X)) is None:
            return super()._measure(X, error)
        as_weight = super()._measure(layout.to_matrix(full_tensor(X)), error)
        is_ambiguous = layout.transposed and X.shape == layout.matrix_shape
        return torch.minimum(as_weight, super()._measure(X, error)) if is_ambiguous else as_weight

    def _layout_of(self, X: Tensor) -> Layout | None:
        """Return the layout by which to read X if it has the shape of this manifold's weight, and else None."""
        if self._weight is not None:
            return self._weight.layout if X.shape == self._weight.layout.shape else None
        is_cut = self.blocks != WHOLE and X.shape[-2:] != (self.n, self.k)
        return Layout.fit(tuple(X.shape), self.constraint, self._transpose, self.blocks) if is_cut else None

    def _layout_for(self, weight: Tensor) -> Layout:
        """Return the layout of a tensor that is to be constrained, or raise if this manifold cannot constrain it."""
        if self._differentiable_a() is not None:
            raise ValueError(A_IS_CONSTANT)
        if not is_inexact(weight.dtype):
            raise TypeError(f"A constrained weight must be floating-point or complex, not {weight.dtype}.")
        self._require_field(weight.dtype)
        if self.is_complex and not weight.is_complex():
            raise TypeError(f"The constraint is complex, so the weight must be too, not {weight.dtype}.")
        return Layout.fit(tuple(weight.shape), self.constraint, self._transpose, self.blocks)

    def forward(self, P: Tensor) -> Tensor:
        """Return the layer's weight for its parameter P. torch calls this when the weight is read."""
        if self._weight is None:
            raise ValueError(
                "This IndefiniteStiefel has no weight. Register it on one first, as that weight's first "
                "parametrization: one parameter cannot lie on two manifolds."
            )
        return self._weight.value(P, self._buffers["base"])

    @torch.no_grad()
    def right_inverse(self, X: Tensor) -> Tensor:
        """Return the parameter that makes X the weight, and move the chart's centre there if the layer has a chart.

        torch calls this at registration, where ``init`` decides what becomes of X, and when the weight is assigned to.
        An assigned X must be feasible, or nearly so. The result shares no memory with X or with the centre.
        """
        if self._weight is None:
            self._weight, P = self._new_weight(X)
        else:
            like = X if self._weight.parameter is None else self._weight.parameter
            P = sharded_like(initial.assigned_weight(self._weight, X, like), like)
        self._weight.rebase(full_tensor(P))
        return P

    def _new_weight(self, X: Tensor) -> tuple[Weight, Tensor]:
        """Return a new `Weight` and its first parameter for the layer's tensor X, and create this module's buffers."""
        if registry.weight_of(X) is not None:
            raise ValueError(
                "This parameter is already constrained through another layer, and cannot lie on two manifolds. "
                "To tie weights, constrain one layer and let the other read its `.weight`."
            )
        if is_sharded(X):
            raise TypeError("The weight is already sharded. Constrain the layer first, and shard it afterwards.")
        layout, chart = self._layout_for(X), DIRECT if self.direct else default_chart(self.constraint)
        weight = (Weight if self.direct else ChartedWeight)(
            self, layout, encode_record(self.constraint, chart, self.blocks)
        )
        P = initial.initial_weight(weight, X, self._init)
        self._dtype = complex_if(X.is_complex(), self._dtype)
        self.format = as_buffer(weight.record.to(X.device, copy=True))
        if not self.direct:
            self.base = torch.empty_like(P)
        return weight, P

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Replace the layer's weight by a fresh sample, for example after ``to_empty``."""
        if self._weight is not None and (P := self._weight.parameter) is not None and has_values(P):
            initial.initialise(self._weight, P, "sample")
            self._weight.validate_if_replaced()
            self._weight.note_write(P)

    def extra_repr(self) -> str:
        blocks = "" if self.blocks == WHOLE else f", blocks={self.blocks if self.blocks[1] > 1 else self.blocks[0]}"
        return f"{super().extra_repr()}, {'direct' if self.direct else 'chart'}{blocks}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` and `to_empty`. The latter must leave zeros in `format`, and not uninitialised memory."""
        if self._weight is None:
            return super()._apply(fn, recurse)
        before = self.format
        self.format = guard = guarded(before)
        try:
            return super()._apply(fn, recurse)
        finally:
            self.format = before if self.format is guard else as_buffer(self.format)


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
    blocks: Blocks = None,
    follow_metric: bool | None = None,
) -> _Module:
    """Constrain a layer's weight W to WᵀAW = J, or a wide one to WAWᵀ = J, and return the layer.

    For a complex weight, read ᴴ for ᵀ.

    Args:
        module, tensor_name: the layer, and the name of its weight.
        A, J, metric, retraction, init, transpose, direct, blocks, follow_metric: see `IndefiniteStiefel`.

    Example:
        >>> layer = ist.indefinite_stiefel(torch.nn.Linear(2, 5), "weight", torch.ones(5), torch.ones(2))
        >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(2), atol=1e-6)
        True
    """
    options: dict[str, Any] = {"metric": metric, "retraction": retraction, "init": init, "transpose": transpose}
    manifold = IndefiniteStiefel(A, J, **options, direct=direct, blocks=blocks, follow_metric=follow_metric)
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        if module.max_norm is not None:
            raise ValueError("A constrained embedding needs max_norm=None, which would rescale its rows.")
        if module.sparse and not (direct and manifold.blocks == (module.num_embeddings, 1)):
            raise ValueError(
                f"A constrained embedding needs sparse=False, unless each row is a point or a matrix of its own: "
                f"direct=True and blocks={module.num_embeddings}."
            )
    order = [name for name, _ in module.named_parameters(recurse=False)]
    if parametrize.is_parametrized(module):  # It may have been parametrized before the registry's hooks existed.
        registry.note_layer(module, module.get_submodule("parametrizations"))
    # torch's check of the result's shape and dtype would compute the chart.
    parametrize.register_parametrization(module, tensor_name, manifold, unsafe=True)
    vars(module.get_submodule("parametrizations")).setdefault("_order", order)  # For `plain_state_dict`.
    return module


def orthogonal(module: _Module, tensor_name: str = "weight", **options: Any) -> _Module:
    """Give a layer's weight orthonormal columns, or a wide one orthonormal rows, and return the layer.

    It is `indefinite_stiefel` with A = I and J = I, sized from the weight and its `blocks`. A convolution's weight
    counts as the matrix (out, in·kh·kw), and any other with more than two dimensions as a batch of matrices. The
    convolution itself is then not orthogonal: where its windows overlap, it can amplify a signal by up to √(kh·kw).

    Args:
        module, tensor_name: the layer, and the name of its weight.
        options: the keywords of `IndefiniteStiefel`.

    Example:
        >>> heads = ist.orthogonal(torch.nn.Linear(8, 8), blocks=2).weight.view(2, 4, 8)
        >>> torch.allclose(heads @ heads.mT, torch.eye(4), atol=1e-6)
        True
    """
    n, k = _matrix_shape(module, tensor_name, options.get("blocks"))
    return indefinite_stiefel(module, tensor_name, signature(n, 0), signature(k, 0), **options)


def symplectic(module: _Module, tensor_name: str = "weight", **options: Any) -> _Module:
    """Constrain a layer's weight W to WᵀΩW = Ω, or a wide one to WΩWᵀ = Ω, and return the layer.

    Each Ω is the `symplectic_form` of one of the weight's sizes, which must be even. In all else it is `orthogonal`.

    Args:
        module, tensor_name: the layer, and the name of its weight.
        options: the keywords of `IndefiniteStiefel`.

    Example:
        >>> W = ist.symplectic(torch.nn.Linear(2, 6)).weight
        >>> torch.allclose(W.T @ ist.symplectic_form(3) @ W, ist.symplectic_form(1), atol=1e-5)
        True
    """
    sizes = _matrix_shape(module, tensor_name, options.get("blocks"))
    if any(size % 2 for size in sizes):
        raise ValueError(f"A symplectic weight needs even sizes, but one of {sizes[0]} and {sizes[1]} is odd.")
    A, J = (  # As sparse matrices, since a dense A might be far larger than the weight.
        coalesced(torch.stack([rows, rows.roll(half)]), signature(half, half, device="cpu"), 2 * half)
        for half, rows in ((size // 2, torch.arange(size, device="cpu")) for size in sizes)
    )
    return indefinite_stiefel(module, tensor_name, A, J, **options)


def _matrix_shape(module: nn.Module, tensor_name: str, blocks: Blocks) -> tuple[int, int]:
    """Return the sizes n ≥ k of the matrices in a layer's weight."""
    weight = getattr(module, tensor_name, None)
    if not isinstance(weight, Tensor) or nn.parameter.is_lazy(weight):
        raise ValueError(f"{type(module).__name__} has no tensor {tensor_name!r}, or it has no shape yet.")
    if weight.ndim < 2:
        raise ValueError(f"A constrained weight needs two dimensions or more, not the shape {tuple(weight.shape)}.")
    shape = block_shape(tuple(weight.shape), as_blocks(blocks))
    k, n = sorted((shape[0], math.prod(shape[1:])) if isinstance(module, _CONVOLUTIONS) else shape[-2:])
    return n, k
