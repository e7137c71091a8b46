"""A charted weight: a map from the layer's free parameter P to its weight, around the point `base`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._geometry.constraint import Constraint
from .._geometry.point import Point
from .._geometry.retractions import Cayley, RepeatedCayley
from .._linalg.modes import has_values, is_differentiated, is_recording, outside_the_pass
from .._linalg.precision import full_precision
from .._linalg.scalars import real_dtype, widened, working_dtype
from . import tracing
from .copies import Lineage
from .layout import Layout
from .shards import is_sharded, whole
from .stamps import last_stamp, lazy_copy, stamp
from .weight import Weight

if TYPE_CHECKING:
    from .parametrization import IndefiniteStiefel

# Checkpoints store an index into this. A chart gives P its meaning, so none may ever change.
CHARTS = (RepeatedCayley, Cayley)


def default_chart(constraint: Constraint) -> int:
    """Plain Cayley has no poles on a compact manifold."""
    return CHARTS.index(Cayley if constraint.compact else RepeatedCayley)


def through_chart(chart: int, base: Point, displacement: Tensor) -> Tensor:
    """The displacement P − base, projected onto the tangent space at the base point and retracted."""
    return CHARTS[chart](base, base.split(displacement))(base.X.new_ones((), dtype=real_dtype(base.X.dtype)))


class ChartedWeight(Weight):
    """`base` is its anchor, and is watched like a direct weight. A Riemannian step leaves it *centred*: P = base."""

    def __init__(self, manifold: IndefiniteStiefel, layout: Layout) -> None:
        super().__init__(manifold, layout)
        self.chart, self.lineage = default_chart(manifold.constraint), Lineage()

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self.is_searched = False  # Set while a line search, which keeps it centred, evaluates the model.
        self.is_replicated = False  # By DDP, which rewrites every buffer before a training pass.
        self.is_trained = False  # Whether P has been on the way to a gradient, unlike that of a moving average.
        self._centred: Hashable = None  # The stamp of P, if it is equal to the base that was last examined.
        self._cached: tuple[Hashable, Tensor] | None = None
        self._copied = 0, 0.0  # The steps of its lineage, and ‖P − base‖, when it was last known to be right.

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "lineage": self.lineage}

    def anchor(self, P: Tensor) -> Tensor:
        return self.manifold.base

    def value(self, P: Tensor, base: Tensor | None = None) -> Tensor:
        """`base` is the calling module's, which under `DataParallel` is a replica."""
        assert base is not None
        if is_recording(P):
            if not tracing.can_call_back(P):
                return self._formula(P, base, base if tracing.is_feasible_now(self, base) else self.normalized(base))
            if is_differentiated(P):
                return self._formula(P, base, tracing.looked_up(self, base))
            return tracing.looked_up(self, P, base)
        is_constant = type(P) is nn.Parameter and not (P.requires_grad and torch.is_grad_enabled())
        if is_constant and (cached := self._cached) and cached[0] == (last_stamp(P), last_stamp(base), P.dtype):
            return lazy_copy(cached[1])
        if not self.is_own(P):
            return self._formula(whole(P), base, base if self.vouches_for(base) else self.normalized(base))
        self.receive()
        if self.is_searched:
            return whole(P)
        if is_differentiated(P) or self.is_captured:
            return self._formula(whole(P), base, self._centre_for_training(base))
        return lazy_copy(self._constant(P, base))

    def look_up(self, tensor: Tensor, base: Tensor | None, needs_gradient: bool) -> Tensor:
        self.receive()
        return self._centre_for_training(tensor) if base is None else self._constant(tensor, base)

    def _formula(self, P: Tensor, base: Tensor, centre: Tensor) -> Tensor:
        # FSDP may have rounded P. `base` is rounded alike, or the chart would magnify the difference.
        displacement = self.layout.to_matrix(widened(P) - widened(base.to(P.dtype)))
        # A copy, since DDP's next write may come while autograd still needs this one.
        X = self.layout.to_matrix(centre).to(working_dtype(P.dtype), copy=True)
        with full_precision(X):
            X = through_chart(self.chart, Point(self.manifold.constraint, X), displacement)
        return self.layout.to_weight(X).to(P.dtype).contiguous()

    def _centre_for_training(self, base: Tensor) -> Tensor:
        self.is_trained, self._cached = self.is_trained or self.manifold.training, None
        centre = base if self._is_as_ddp_left_it() else self._centre(base)
        if not self.is_trained:
            self._check_copy()
        return centre

    def _is_as_ddp_left_it(self) -> bool:
        finding = self._finding
        return self.is_replicated and self.manifold.training and finding.point is None and finding.dtype is not None

    def _centre(self, base: Tensor) -> Tensor:
        """`base`, normalized if it is an average of several."""
        if self.vouches_for(base):
            return base
        known, finding = self._finding, self.examine(base, base)
        if finding is not known:
            self._centred = None
        return base if finding.point is None else finding.point

    def _constant(self, P: Tensor, base: Tensor) -> Tensor:
        """The weight with no gradient, computed once for each write."""
        weight, cached = whole(P), self._cached
        if cached is None or cached[0] != (stamp(P), stamp(base), P.dtype):
            with outside_the_pass():
                self._check_copy()
                cached = (stamp(P), stamp(base), P.dtype), self._formula(weight, base, self._centre(base))
                stamp(cached[1])
            self._cached = None if self.is_captured else cached
        return cached[1]

    def _gap(self, P: Tensor) -> float:
        return float(torch.linalg.vector_norm(widened(P.detach() - self.manifold.base)))

    def _check_copy(self) -> None:
        """A snapshot is right, and so is an average of P and `base` alike. One whose P has gone on alone is not."""
        P, (steps, gap) = self.parameter, self._copied
        if self.lineage.steps > steps and not self.is_trained and P is not None and not is_sharded(P):
            with outside_the_pass():
                if abs(self._gap(P) - gap) > 1e-6 * gap + torch.finfo(P.dtype).eps * float(widened(P).norm()):
                    self.lineage.warn("The parameter of a copy of a constrained layer has changed, but not its base.")

    def refresh(self, P: Tensor) -> None:
        super().refresh(P)
        self._cached, self._copied = None, (self.lineage.steps, self._gap(P))
        self._centred = stamp(P) if self._copied[1] == 0 else None

    def rebase(self, weight: Tensor) -> None:
        self.manifold.base.copy_(weight)
        self.join_lineage()

    def join_lineage(self) -> None:
        if has_values(self.manifold.base):
            self.lineage = Lineage.of(self.manifold.base)
            self._copied = self.lineage.steps, 0.0

    def is_current(self, P: Tensor, master: Tensor | None) -> bool:
        if self._is_as_ddp_left_it():
            return master is None or self._finding.master is master
        return super().is_current(P, master)

    def is_centred(self, P: Tensor) -> bool:
        """Whether P is known to be equal to `base`, given that it `is_current`."""
        return self._centred == stamp(P)

    def wrote(self, P: Tensor, master: Tensor | None = None) -> None:
        super().wrote(P, master)
        self._centred, self._cached = stamp(P), None
