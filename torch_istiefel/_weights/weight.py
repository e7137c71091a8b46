"""The tensors of a constrained weight: giving them values, and keeping track of what tools do to them."""

from collections.abc import Callable
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry import feasible
from .._geometry.metrics import Metric
from .._geometry.point import Point
from .._linalg.inputs import as_tensor, choose
from .._linalg.matrices import Operator
from .._linalg.modes import has_values
from .._linalg.scalars import complex_if, is_inexact, widened, working_dtype
from . import checkpoint, record, registry
from .chart import DIRECT, default_chart
from .copies import Twin
from .layout import Layout
from .operations import Operations
from .shards import is_sharded, sharded_like, whole
from .stamps import forget, is_new, is_sealed, seal, unseal

_SEEDS = "If FSDP sharded it, build the model with the same seed on every rank."


class Weight(Operations, registry.Constrains):
    """The parameter P belongs to the layer. Here are the buffers `base`, unless `direct`, and `format`."""

    base: Tensor
    format: Tensor

    def __init__(
        self, A: Any, J: Any, metric: str | Metric, retraction: str, init: str, transpose: bool | None, direct: bool
    ) -> None:
        super().__init__(A, J, metric, retraction)
        self._init = choose({name: name for name in ("auto", "keep", "sample")}, init, "init")
        self._transpose = transpose
        self.direct = bool(direct)
        self.chart = DIRECT if direct else default_chart(self.constraint)
        self.release()

    def release(self) -> None:
        self.layout = None
        self.twin = Twin()
        self._is_replicated = False  # By DDP.
        self._is_blank = False  # Whether it has been on the meta device, and not been read since.
        self.register_buffer("base", None)
        self.register_buffer("format", None)

    def fit(self, weight: Tensor) -> Layout:
        if not is_inexact(weight.dtype):
            raise TypeError(f"A constrained weight must be floating-point or complex, not {weight.dtype}.")
        if self.is_complex and not weight.is_complex():
            raise TypeError(f"The constraint is complex, so the weight must be too, not {weight.dtype}.")
        return Layout.fit(tuple(weight.shape), self.constraint, self._transpose)

    @torch.no_grad()
    def right_inverse(self, X: Tensor) -> Tensor:
        """Make X the weight: the returned P, and `base` if there is one, become separate copies of it."""
        P = registry.parameter_of(self)
        if self.layout is not None:
            like = X if P is None else P
            weight = sharded_like(self._assigned(X, self.layout, like), like)
            self._rebase(whole(weight))
            if P is not None and not is_sharded(P):
                seal(P, once_set_to=weight)
            return weight
        if id(X) in registry.bindings():
            raise ValueError(
                "This parameter is already constrained through another layer, and cannot lie on two manifolds. "
                "To tie weights, constrain one layer and let the other read its `.weight`."
            )
        if is_sharded(X):
            raise TypeError("The weight is already sharded. Constrain the layer first, and shard it afterwards.")
        layout = self.fit(X)
        weight = layout.to_weight(self._initial(layout.to_matrix(X), self._init)).to(X.dtype).contiguous().clone()
        self._own_record = record.encode(self.constraint, self.chart)
        self.layout, self._dtype = layout, complex_if(X.is_complex(), self._dtype)
        self.format = record.as_buffer(self._own_record.to(X.device, copy=True))
        if not self.direct:
            self.base = torch.empty_like(weight)
        self._rebase(weight)
        return weight

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Give the weight a fresh sample, as is needed after `to_empty`."""
        if (P := registry.parameter_of(self)) is not None and has_values(P):
            self._initialise(P, "sample")

    def _initialise(self, P: Tensor, init: str) -> None:
        assert self.layout is not None
        X = self._initial(self.layout.to_matrix(whole(P.detach())), init)
        P.copy_(sharded_like(self.layout.to_weight(X).to(P.dtype), P))
        self._rebase(whole(P.detach()))
        self.format.copy_(self._own_record)
        self._is_blank = False
        seal(P)

    def _initial(self, X: Tensor, init: str) -> Tensor:
        if not has_values(X):
            return X
        point = Point(self.constraint, widened(X))
        if init != "sample":
            try:
                return feasible.accept(point, X.dtype, feasible.NEARLY_FEASIBLE, "The weight", "")
            except feasible.InManifoldError:
                if init == "keep":
                    return feasible.normalize(self.constraint, point.X)
        return self.sample(*X.shape[:-2], dtype=X.dtype, device=X.device)

    def _assigned(self, value: Any, layout: Layout, like: Tensor) -> Tensor:
        """A new value in the weight's shape or in that of `sample()`, as a feasible weight."""
        value = whole(as_tensor(value, "The new weight")[0])
        if value.is_complex() and not like.is_complex():
            raise TypeError("The new weight is complex, but the layer is real.")
        if value.shape == layout.shape:
            value = layout.to_matrix(value)
        elif value.shape != layout.matrix_shape:
            raise ValueError(f"The new weight has shape {tuple(value.shape)}, not {layout.shape}.")
        X = value.to(working_dtype(like.dtype)).to(like.device)
        if has_values(X):
            advice = "Assign manifold.sample() or manifold.normalize(value)."
            X = feasible.accept(
                Point(self.constraint, X), like.dtype, feasible.NEARLY_FEASIBLE, "The new weight", advice
            )
            if not feasible.is_feasible(point := Point(self.constraint, X), 1 / 8).all():
                X = feasible.restore(point, like.dtype)
        return layout.to_weight(X).to(like.dtype).contiguous().clone()

    def _rebase(self, weight: Tensor) -> None:
        if not self.direct:
            self.base.copy_(weight)
            self._seal_base()

    def _seal_base(self) -> None:
        seal(self.base)
        if has_values(self.base):
            self.twin.join(self.base)

    def _point(self, weight: Tensor) -> Point:
        assert self.layout is not None
        return Point(self.constraint, widened(self.layout.to_matrix(whole(weight.detach()))))

    def _is_feasible(self, weight: Tensor) -> bool:
        return bool(feasible.is_feasible(self._point(weight), stored=weight.dtype).all())

    def attach(self, parameter: Tensor) -> None:
        self._is_blank = parameter.is_meta
        if not parameter.is_meta:
            seal(parameter)

    @torch.no_grad()
    def inspect(self) -> None:
        """Read, once, a parameter that a tool has put in place without `load_state_dict`."""
        P = registry.parameter_of(self)
        if P is None or not is_new(P) or not all(map(has_values, (P, *self.buffers()))):
            return
        chart = checkpoint.saved_chart(self.format, self._own_record, "The loaded weight")
        if chart is not None and (chart == DIRECT) != self.direct:
            self._adopt_other_mode(P, chart)
        elif (chart is None or self._is_blank) and not self._is_usable(P):
            self._initialise(P, "auto")  # It was built without values, and no checkpoint supplied them.
        elif chart is not None:
            self.chart = chart
        self._is_blank = False
        if not is_sharded(P):
            self._check_assembled(P)
        if not self.direct and self._is_feasible(self.base):
            self._seal_base()
        self._own_record[1] = self.chart
        self.format.copy_(self._own_record)
        unseal(P)
        registry.changed()

    def _is_usable(self, P: Tensor) -> bool:
        """Whether it could be a weight or an average of weights, unlike uninitialised memory."""
        is_near = feasible.is_near(self._point(P if self.direct else self.base))
        return bool(is_near.all() & whole(P.detach()).isfinite().all())

    def _adopt_other_mode(self, P: Tensor, chart: int) -> None:
        if chart == DIRECT:
            self._initialise(P, "keep")
        elif not self._is_feasible(P):
            raise ValueError("A direct layer got a chart's parameter without its base. Load it with load_state_dict.")

    def _check_assembled(self, P: Tensor) -> None:
        """FSDP assembles P from every rank's rows, but leaves each rank its own `base`."""
        if self.direct:
            feasible.nearest(self._point(P), "The weight", _SEEDS if dist.is_initialized() else "")
        elif dist.is_initialized():
            gaps = (self.base.to(P.dtype) - P).abs().flatten(1).amax(1) / self.base.abs().amax()
            if (
                gaps.min() <= feasible.tolerance(self.constraint, torch.float32)
                and gaps.max() > feasible.NEARLY_FEASIBLE
            ):
                raise ValueError(f"The ranks disagree about a constrained weight. {_SEEDS}")

    def before_load(self, state: dict[str, Any], prefix: str) -> None:
        P = registry.parameter_of(self)
        assert self.layout is not None and P is not None
        checkpoint.adapt(state, prefix, self.constraint, self.layout, self._own_record, P)

    def after_load(self) -> None:
        P = registry.parameter_of(self)
        assert P is not None
        if is_sealed(P):  # The checkpoint did not have it.
            return
        forget(P)
        self.inspect()
        if self.direct and has_values(P) and not is_sharded(P) and self._is_feasible(P):
            seal(P)

    @torch.no_grad()
    def replicate(self, process_group: Any) -> None:
        """DDP copies rank 0's buffers only on request, but P means nothing without its base."""
        self.inspect()
        if self.base is not None and has_values(self.base):
            base = self.base.contiguous()
            dist.broadcast(base, dist.get_global_rank(process_group, 0), process_group)
            self._rebase(base)
            self._is_replicated = True

    def _stays_feasible(self, P: Tensor, dtype: torch.dtype | None) -> bool:
        """A move may read the device, so it is the moment to notice a write through `.data`."""
        can_read = self.direct and has_values(P) and not is_sharded(P)
        return dtype == P.dtype and (not can_read or self._is_feasible(P))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, which moves these buffers first and P afterwards."""
        if self.layout is None:
            return super()._apply(fn, recurse)
        P = registry.parameter_of(self)
        dtype = None if P is None else fn(torch.empty(0, dtype=P.dtype, device=P.device)).dtype
        if P is not None and is_sealed(P) and not self._stays_feasible(P, dtype):
            unseal(P)
        before = self.format
        self.format = guard = record.guarded(before)
        try:
            super()._apply(fn, recurse)
        finally:
            self.format = before if self.format is guard else record.as_buffer(self.format)
        if not has_values(self.format):
            if self.base is not None:
                seal(self.base)
        elif record.whole_numbers(self.format) is None:  # After `to_empty`.
            if P is not None:
                forget(P)
        elif self.base is not None and is_inexact(self.base.dtype):
            if not self._is_feasible(self.base):  # It was rounded to a coarser dtype, or averaged.
                X = feasible.restore(self._point(self.base))
                self.base = self.layout.to_weight(X).to(self.base.dtype).contiguous()
            seal(self.base)
        elif dtype is not None and is_inexact(dtype) and not isinstance(self.constraint.A, Operator):
            # Copies A and J now, or a compiled graph would at every call.
            feasible.relative_residual(self._point(self.format.new_zeros(self.layout.shape, dtype=dtype)))
        return self
