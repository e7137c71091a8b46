"""Compute a layer's weight from a free parameter P, so that any optimizer can train it.

A *chart* is a smooth map from free n×k matrices to the manifold, around a point that is kept in the buffer `base`. It
projects P − base onto the tangent space at that point, and follows a retraction from there. `through_chart` is the
formula, and `ChartedWeight` applies it to a layer and caches the result.

A Riemannian step moves `base` along with P. Whatever copies or averages only the parameters is then left with a P that
means another weight. Such a copy starts with the same base as the layer that is trained, so a `Lineage` can link the
two, and the copy can warn.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from .._geometry.constraint import Constraint, Point
from .._geometry.retractions import Cayley, RepeatedCayley
from .._linalg.precision import full_precision
from .._linalg.tensors import (
    has_values,
    in_working_dtype,
    is_differentiated,
    is_recording,
    one_time_work,
    real_dtype,
    working_dtype,
)
from .._torch import version
from . import tracing
from .layout import Layout
from .manifold import Manifold
from .shards import full_tensor, is_sharded
from .stamps import checksum, is_stamped_whole, samples_every_line, stamp
from .weight import Weight

# Checkpoints store an index into this. A chart gives P its meaning, so none may ever change.
CHARTS = (RepeatedCayley, Cayley)

ADVICE = (
    "A Riemannian optimizer moves the layer's `base` buffer along with its parameter, so whatever copies or averages "
    "only the parameters gets a wrong weight. Constrain the layer with direct=True, or carry the buffers over too."
)


def identify_base(base: Tensor) -> Tensor:
    """Return two numbers of about unit size that distinguish one base from another."""
    entries = base.detach().flatten().real.float()
    return torch.stack([entries.sum(), entries[::3].sum()]) / entries.norm()


class Lineage:
    """A `Lineage` is shared by the layers that were copied from one another, or were given the same base.

    It counts the Riemannian steps on any of them, from which the others learn that their base may have stayed behind. A
    deep copy of a layer keeps its lineage.
    """

    _all: WeakValueDictionary[tuple[Any, ...], Lineage] = WeakValueDictionary()

    def __init__(self) -> None:
        self.steps = 0  # The number of steps that Riemannian optimizers have taken on any of these layers.
        self.warn_once: Callable[[str, str], None] | None = None  # How the last such optimizer gives a warning.

    @classmethod
    def of(cls, base: Tensor) -> Lineage:
        """Return the lineage of the layers that were given this base, or a new one if there are none."""
        return cls._all.setdefault((base.shape, *identify_base(base).tolist()), cls())

    def warn(self, finding: str) -> None:
        """Warn of the finding, with `ADVICE`, if a Riemannian optimizer has stepped any of these layers."""
        if self.warn_once is not None:
            self.warn_once("copies", f"{finding} {ADVICE}")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def default_chart(constraint: Constraint) -> int:
    """Return a new layer's index into `CHARTS`: plain Cayley on a compact manifold, where it has no poles."""
    return CHARTS.index(Cayley if constraint.compact else RepeatedCayley)


def through_chart(chart: int, base: Point, displacement: Tensor) -> Tensor:
    """Project the displacement P − base onto the tangent space at `base`, and retract it by `CHARTS[chart]`."""
    return CHARTS[chart](base, base.split(displacement))(base.X.new_ones((), dtype=real_dtype(base.X.dtype)))


class _CachedValue(NamedTuple):
    """This holds a chart's value, with the stamps and the checksum of the P and `base` that it was computed from."""

    stamps: Hashable
    sums: Tensor
    weight: Tensor
    version: int | None  # The version counter of `weight`, to notice a write to the cached tensor itself.


class ChartedWeight(Weight):
    """A `ChartedWeight` computes a layer's weight from a free parameter P, through a chart around `base`.

    The inherited checks watch `base`, as they watch the P of a direct weight. The weight is *centred* if P = base, and
    is then equal to both. Its methods are called like this:

        layer(x).sum().backward()  # `value` computes the chart, differentiably, at every such pass.
        optimizer.step()           # A plain optimizer moves P alone, and a hook calls `forget`. A Riemannian one
                                   # moves P and `base` to the new weight, and calls `note_step`.
        with torch.no_grad():
            layer(x)               # `value` computes the chart, and caches it until P or `base` changes.
        layer.weight = X           # `rebase` and `note_write` centre the chart at X.
    """

    def __init__(self, manifold: Manifold, layout: Layout) -> None:
        super().__init__(manifold, layout)
        self.chart, self.lineage = default_chart(manifold.constraint), Lineage()

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._is_sampled = samples_every_line(self.layout.shape)
        self.is_searched = False  # Set while a line search, which keeps it centred, evaluates the model.
        self.is_replicated = False  # Whether DDP wraps it. DDP rewrites every buffer before a training pass.
        self.is_trained = False  # Whether a training pass has differentiated P, which a moving average's is not.
        self._centred_stamp: Hashable = None  # The stamp of P when it was equal to the base that was last examined.
        self._cached: _CachedValue | None = None
        self._has_moved_base = False  # Whether the last known write to P was a Riemannian step.
        # The lineage's steps, and ‖P − base‖, when P and `base` were last known to belong together.
        self._last_consistent = 0, 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "lineage": self.lineage}

    def point_tensor(self, P: Tensor) -> Tensor:
        return self.manifold.base

    def value(self, P: Tensor, base: Tensor | None = None) -> Tensor:
        """Return the chart's value at P. `base` is the calling module's, which under `DataParallel` is a replica."""
        assert base is not None
        if is_recording(P):
            if not tracing.can_call_back(P):
                centre = base if tracing.is_feasible_now(self, base) else self.normalized(base)
                return self._compute_weight(P, base, centre)
            if is_differentiated(P):
                return self._compute_weight(P, base, tracing.looked_up(self, base))
            return tracing.looked_up(self, P, base)
        in_forward = self.is_in_forward()
        is_constant = not (P.requires_grad and torch.is_grad_enabled())
        is_serving = in_forward and is_constant and type(P) is nn.Parameter and self._can_trust_stamp(P)
        # A shortcut for inference: the microseconds of the general path matter in a pass over a single token.
        if is_serving and (cached := self._cached_for(P, base)):
            return cached.weight
        if not self.is_real_parameter(P):
            return self._compute_weight(
                full_tensor(P), base, base if self.is_cached_feasible(base) else self.normalized(base)
            )
        self.validate_if_replaced()
        if self.is_searched:
            weight = full_tensor(P)
        elif is_differentiated(P):
            return self._compute_weight(full_tensor(P), base, self._centre_for_training(base))
        else:
            weight = self._value_without_grad(P, base, verify=not in_forward)
        return weight if in_forward else weight.clone()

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
        self.is_trained = self.is_trained or self.manifold.training
        self._cached = None
        centre = base if self._is_trusted_under_ddp() else self._centre(base)
        self._check_base_follows()
        return centre

    def _is_trusted_under_ddp(self) -> bool:
        """Return whether `base` counts as feasible whatever its stamp, which DDP changes at every training pass."""
        check = self._check
        return self.is_replicated and self.manifold.training and check.point is None and check.dtype is not None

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
        return P.is_cpu and self._is_sampled and not self.is_being_stepped

    def _cached_for(self, P: Tensor, base: Tensor) -> _CachedValue | None:
        """Return the cached value, or None if there is none or a write to it, to P or to `base` has been noticed."""
        cached = self._cached
        is_same = (
            cached and cached.stamps == (stamp(P), stamp(base), P.dtype) and cached.version == version(cached.weight)
        )
        return cached if is_same else None

    def _gap(self, P: Tensor) -> float:
        """Return ‖P − base‖."""
        return float(torch.linalg.vector_norm(in_working_dtype(P.detach() - self.manifold.base)))

    def _check_base_follows(self) -> None:
        """Warn if P was copied or averaged without `base`, which a Riemannian optimizer has moved meanwhile."""
        P, (steps, gap) = self.parameter, self._last_consistent
        if P is None or is_sharded(P):
            return
        if self._has_moved_base and not self.is_centred(P):
            self._has_moved_base, gap, whose = False, 0.0, "a constrained layer"
        elif self.lineage.steps > steps and not (self.is_trained or self._has_moved_base):
            whose = "a copy of a constrained layer"
        else:
            return
        with one_time_work():  # A snapshot keeps its gap, and so does an average of P and `base` alike.
            if abs(self._gap(P) - gap) > 1e-6 * gap + torch.finfo(P.dtype).eps * float(in_working_dtype(P).norm()):
                self.lineage.warn(f"The parameter of {whose} has changed, but not its base.")

    def _is_due(self, tensor: Tensor) -> bool:
        """Return whether `base` must be checked now. No optimizer holds it, so a running step does not count."""
        return not tensor.is_cpu and self._schedule.is_due(self.manifold.training)

    def forget(self) -> None:
        self._centred_stamp, self._cached, self._has_moved_base = None, None, False

    def refresh(self, P: Tensor) -> None:
        super().refresh(P)
        self._cached = None
        self._last_consistent = self.lineage.steps, self._gap(P)
        self._centred_stamp = stamp(P) if self._last_consistent[1] == 0 else None
        self._has_moved_base &= self._centred_stamp is not None

    def rebase(self, weight: Tensor) -> None:
        self.manifold.base.copy_(weight)
        self.join_lineage()

    def join_lineage(self) -> None:
        """Join the `Lineage` of the layers that were given the same base as this one has."""
        if has_values(self.manifold.base):
            self.lineage = Lineage.of(self.manifold.base)
            self._last_consistent = self.lineage.steps, 0.0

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
        self._has_moved_base = True
