"""A layer's weight as a function of a free parameter P, which any optimizer can train.

A *chart* is a smooth map from free n×k matrices to the manifold, around a point that is kept in the buffer `base`. It
projects P − base onto the tangent space at that point, and follows a retraction from there. `through_chart` is the
formula, and `ChartedWeight` applies it to a layer and caches the result.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._geometry.constraint import Constraint, Point
from .._geometry.retractions import Cayley, RepeatedCayley
from .._linalg.precision import full_precision
from .._linalg.tensors import (
    has_values,
    in_working_dtype,
    is_differentiated,
    one_time_work,
    real_dtype,
    working_dtype,
)
from .._torch import version
from . import tracing
from .layout import Layout
from .lineage import BaseWatch, Lineage, distance
from .shards import full_tensor, is_sharded
from .stamps import checksum, is_stamped_whole, samples_every_line, stamp
from .weight import LayerManifold, Weight

# Checkpoints store an index into this. A chart gives P its meaning, so none may ever change.
CHARTS = (RepeatedCayley, Cayley)


def default_chart(constraint: Constraint) -> int:
    """Return a new layer's index into `CHARTS`: plain Cayley on a compact manifold, where it has no poles."""
    return CHARTS.index(Cayley if constraint.compact else RepeatedCayley)


def through_chart(chart: int, base: Point, displacement: Tensor) -> Tensor:
    """Project the displacement P − base onto the tangent space at `base`, and retract it by `CHARTS[chart]`."""
    return CHARTS[chart](base, base.split(displacement))(base.X.new_ones((), dtype=real_dtype(base.X.dtype)))


class _CachedValue(NamedTuple):
    """A chart's value, with the stamps and the checksum of the P and `base` that it was computed from."""

    stamps: Hashable
    sums: Tensor
    weight: Tensor
    version: int | None  # The version counter of `weight`, to notice a write to the cached tensor itself.


class ChartedWeight(Weight):
    """A layer's weight that is computed from a free parameter P, through a chart around `base`.

    The inherited checks watch `base`, as they watch the P of a direct weight. The weight is *centred* if P = base, and
    is then equal to both. Its methods are called like this:

        layer(x).sum().backward()  # `value` computes the chart, differentiably, at every such pass.
        optimizer.step()           # A plain optimizer moves P alone, and a hook calls `forget`. A Riemannian one
                                   # moves P and `base` to the new weight, and calls `note_step`.
        with torch.no_grad():
            layer(x)               # `value` computes the chart, and caches it until P or `base` changes.
        layer.weight = X           # `rebase` and `note_write` centre the chart at X.
    """

    def __init__(self, manifold: LayerManifold, layout: Layout, record: Tensor) -> None:
        super().__init__(manifold, layout, record)
        self.chart = int(record[1])

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self.watch = BaseWatch(vars(self).pop("lineage", None) or Lineage())  # A copy keeps the lineage.
        self._is_sampled = samples_every_line(self.layout.shape)
        self._is_searched = self._is_replicated = False  # See `searched` and `replicate`.
        self._centred_stamp: Hashable = None  # The stamp of P when it was equal to the base that was last examined.
        self._cached: _CachedValue | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "lineage": self.watch.lineage}

    def point_tensor(self, P: Tensor) -> Tensor:
        return self.manifold.base

    def use_chart(self, chart: int) -> None:
        """Switch to the chart that a checkpoint was saved with."""
        self.record[1] = self.chart = chart

    @contextmanager
    def searched(self) -> Iterator[None]:
        """Take P itself for the weight inside this context, in which a line search keeps the chart centred."""
        self._is_searched = True
        try:
            yield
        finally:
            self._is_searched = False

    @torch.no_grad()
    def replicate(self, process_group: Any) -> None:
        """Give every rank the `base` of rank 0, when DDP wraps the model.

        DDP copies rank 0's buffers only on request, but P means nothing without its base.
        """
        if has_values(self.manifold.base):
            base = self.manifold.base.contiguous()
            dist.broadcast(base, dist.get_global_rank(process_group, 0), process_group)
            self.rebase(base)
            self.examine(self.manifold.base, self.manifold.base)
            self._is_replicated = True

    # The forward pass. `base` is that of the calling module, which under `DataParallel` is a replica.

    def _recorded(self, P: Tensor, base: Tensor) -> Tensor:
        if not tracing.can_call_back(P):
            return self._compute_weight(P, base, base if tracing.is_feasible_now(self, base) else self.normalized(base))
        if is_differentiated(P):
            return self._compute_weight(P, base, tracing.looked_up(self, base))
        return tracing.looked_up(self, P, base)

    def _eager(self, P: Tensor, base: Tensor, in_forward: bool) -> tuple[Tensor, bool]:
        if in_forward and (served := self._served(P, base)):
            return served.weight, True
        if not self.is_real_parameter(P):
            centre = base if self.is_cached_feasible(base) else self.normalized(base)
            return self._compute_weight(full_tensor(P), base, centre), False
        self.validate_if_replaced()
        if self._is_searched:
            return full_tensor(P), True
        if is_differentiated(P):
            return self._compute_weight(full_tensor(P), base, self._centre_for_training(base)), False
        return self._value_without_grad(P, base, verify=not in_forward), True

    def _served(self, P: Tensor, base: Tensor) -> _CachedValue | None:
        """Return the cached value if stamps alone vouch for it. Microseconds matter in a pass over a single token."""
        is_constant = type(P) is nn.Parameter and not (P.requires_grad and torch.is_grad_enabled())
        return self._cached_for(P, base) if is_constant and self._can_trust_stamp(P) else None

    def look_up(self, tensor: Tensor, base: Tensor | None, needs_gradient: bool) -> Tensor:
        """Return to a compiled graph the chart's value at P = `tensor`, or with no `base`, the centre for `tensor`.

        The second serves a training pass, whose graph passes its base as `tensor` and computes the chart itself.
        """
        self.validate_if_replaced()
        return self._centre_for_training(tensor) if base is None else self._value_without_grad(tensor, base)

    def _compute_weight(self, P: Tensor, base: Tensor, centre: Tensor) -> Tensor:
        """Apply the chart to P − base, differentiably. `centre` is `base`, normalized if that is not feasible."""
        # FSDP may have rounded P. `base` is rounded alike, or the chart would magnify the difference.
        displacement = self.layout.to_matrix(in_working_dtype(P) - in_working_dtype(base.to(P.dtype)))
        # A copy, since DDP's next write may come while autograd still needs this one.
        X = self.layout.to_matrix(centre).to(working_dtype(P.dtype), copy=True)
        with full_precision(X):
            X = through_chart(self.chart, Point(self.manifold.constraint, X), displacement)
        return self.layout.to_weight(X).to(P.dtype).contiguous()

    def _centre_for_training(self, base: Tensor) -> Tensor:
        """Return the chart's centre for a pass that differentiates P, and drop the cached weight."""
        if self.manifold.training:
            self.watch.note_training()
        self._cached = None
        centre = base if self._is_trusted_under_ddp() else self._centre(base)
        self._check_base_follows()
        return centre

    def _is_trusted_under_ddp(self) -> bool:
        """Return whether `base` counts as feasible whatever its stamp, which DDP changes at every training pass."""
        check = self._check
        return self._is_replicated and self.manifold.training and check.point is None and check.dtype is not None

    def _centre(self, base: Tensor, verify: bool = False) -> Tensor:
        """Return `base`, normalized if it is not feasible, as after an average of several."""
        previous, check = self._check, self.examine(base, base, verify=verify)
        if check is not previous:
            self._centred_stamp = None
        return base if check.point is None else check.point

    def _value_without_grad(self, P: Tensor, base: Tensor, verify: bool = False) -> Tensor:
        """Return the weight with no gradient, computed once for each write. See `examine` for `verify`."""
        whole_P, cached = full_tensor(P), self._cached_for(P, base)
        verify = (verify or not self._can_trust_stamp(P)) and not is_stamped_whole(P)
        if cached is not None and not verify:
            return cached.weight
        with one_time_work():
            stamps, sums = (stamp(P), stamp(base), P.dtype), checksum(whole_P, base)
            if cached is not None and torch.equal(sums, cached.sums):
                return cached.weight
            if cached is not None:  # The checksum has found a write that the stamps missed.
                self._centred_stamp = None
            weight = self._compute_weight(whole_P, base, self._centre(base, verify=cached is not None))
            self._check_base_follows()
        self._cached = _CachedValue(stamps, sums, weight, version(weight))
        return weight

    def _can_trust_stamp(self, P: Tensor) -> bool:
        """Return whether P's stamp would show a write to any of its rows or columns."""
        return P.is_cpu and self._is_sampled and not self._is_being_stepped

    def _cached_for(self, P: Tensor, base: Tensor) -> _CachedValue | None:
        """Return the cached value, or None if there is none or a write to it, to P or to `base` has been noticed."""
        cached = self._cached
        is_same = (
            cached and cached.stamps == (stamp(P), stamp(base), P.dtype) and cached.version == version(cached.weight)
        )
        return cached if is_same else None

    def _check_base_follows(self) -> None:
        if (P := self.parameter) is not None and not (is_sharded(P) or self._is_being_stepped):
            self.watch.check(P, self.manifold.base, self.is_centred)

    def _is_due(self, tensor: Tensor) -> bool:
        """Return whether `base` must be checked now. No optimizer holds it, so a running step does not count."""
        return not tensor.is_cpu and self._schedule.is_due(self.manifold.training)

    def forget(self) -> None:
        self._centred_stamp = self._cached = None
        self.watch.note_step(is_riemannian=False)

    def refresh(self, P: Tensor) -> None:
        super().refresh(P)
        self.watch.note_consistent(gap := distance(P, self.manifold.base))
        self._centred_stamp, self._cached = stamp(P) if gap == 0 else None, None

    def rebase(self, weight: Tensor) -> None:
        self.manifold.base.copy_(weight)
        self.watch.join(self.manifold.base)

    def is_current(self, P: Tensor, master: Tensor | None) -> bool:
        if self._is_trusted_under_ddp():
            return master is None or self._check.master is master
        return super().is_current(P, master)

    def is_centred(self, P: Tensor) -> bool:
        """Return whether P is known to be equal to `base`. The answer holds only if the weight `is_current`."""
        return self._centred_stamp == stamp(P)

    def note_write(self, P: Tensor, master: Tensor | None = None) -> None:
        super().note_write(P, master)
        self._centred_stamp, self._cached = stamp(P), None

    def note_step(self, P: Tensor, master: Tensor | None) -> None:
        super().note_step(P, master)
        self.watch.note_step(is_riemannian=True)
