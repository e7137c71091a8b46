"""A direct layer's weight, and the memory of whether its parameter is feasible.

A Riemannian step leaves the parameter P feasible, so a forward pass can use P itself. But other code may write to P, as
a moving average does, and the weight is then P normalized. To check P at every pass would cost a matrix product and a
host sync. So `Weight` keeps its last result in a `CachedCheck`, which holds for as long as P has the same stamp (see
`stamps.py`).
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._geometry import feasible, normalizing
from .._geometry.constraint import Point
from .._geometry.manifold import Manifold
from .._linalg.precision import full_precision
from .._linalg.tensors import epsilon, has_values, in_working_dtype, is_capturing, is_recording, one_time_work
from .._torch import version
from . import tracing
from .layout import Layout
from .shards import full_tensor, is_sharded
from .stamps import CheckSchedule, checksum, is_stamped_whole, stamp

DIRECT = 2  # A direct weight's `chart`, in place of an index into `chart.CHARTS`. Checkpoints store it.


class LayerManifold(Manifold):
    """A manifold with the buffers of a layer: what a `Weight` knows of `IndefiniteStiefel`."""

    base: Tensor  # The centre of a chart. None if `direct`.
    format: Tensor  # The record that checkpoints carry; see `record.py`.


class _Running(threading.local):
    """The constrained layer that each thread has in its `forward`. `layer_class.py` sets it."""

    parametrizations: nn.Module | None = None  # Those of the innermost constrained layer that is in its `forward`.


running = _Running()


@dataclass(slots=True)
class CachedCheck:
    """Whether a tensor was feasible, and if not, what it was normalized to.

    It holds for as long as the tensor has this `stamp`. The default one matches no tensor.
    """

    stamp: Hashable = "nothing"
    dtype: torch.dtype | None = None
    point: Tensor | None = None  # The weight that it was normalized to. None if it is feasible as it is.
    source: Tensor | None = None  # The leaf of the autograd graph of `point`, if there is one.
    master: Tensor | None = None  # An optimizer's copy in single precision, of which the tensor is the rounding.
    sums: Tensor | None = None  # The tensor's checksum, once something has needed that.

    def pull_back(self, G: Tensor) -> Tensor:
        """Return the gradient of the checked tensor, given the gradient G of the weight that it was normalized to."""
        if self.point is None or self.source is None:
            return G
        (gradient,) = torch.autograd.grad(self.point, self.source, G.to_dense(), retain_graph=True)
        return gradient.sparse_mask(G.coalesce()) if G.is_sparse else gradient


class Weight:
    """A direct layer's weight: the parameter P itself if that is feasible, and else P normalized.

    It is also the base class of `ChartedWeight`. Its checks apply to the `point_tensor`, which is P here and `base`
    there. A constrained parameter that belongs to no layer gets a `Weight` from its optimizer.

    In a training loop its methods are called like this:

        layer(x)              # `value` finds that P `is_trusted`, and returns P.
        optimizer.step()      # A Riemannian step asks `is_current`, moves P, and calls `note_step`.
        layer(x)              # P has the stamp that `note_step` kept, so it needs no check.
        P.detach().mul_(0.9)  # Other code writes to P, which changes its stamp.
        layer(x)              # `value` calls `examine`, which normalizes P and caches the result.

    A compiled graph calls `look_up` in place of `value`. The code in `registry.py` causes a `refresh` after a load, a
    move or a copy, and calls `note_silent_step` around the step of an optimizer that does not report its writes.
    """

    chart = DIRECT
    name = "a parameter"  # What a warning calls it, such as "Linear.weight".

    def __init__(self, manifold: LayerManifold, layout: Layout, record: Tensor | None = None) -> None:
        """Take the `record` that a layer's `format` buffer must hold. A parameter of no layer has none."""
        self.manifold, self.layout = manifold, layout
        self.record = torch.empty(0, device="cpu") if record is None else record
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Reset the attributes that a copy or a pickle does not take over."""
        self.number, self.handle = tracing.register(self)
        self.owner: Any = _dead_reference  # A weak reference to the layer's `Parametrizations`.
        self._is_being_stepped = False  # By an optimizer that does not report its writes.
        self._check, self._schedule = CachedCheck(), CheckSchedule()
        self._has_warned = False
        self._wants_checksum = False  # Whether a reader has asked for a checksum since the last step.

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in ("manifold", "layout", "record", "chart", "name") if name in vars(self)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()

    @property
    def parameter(self) -> Tensor | None:
        """Return the layer's P as an optimizer holds it, or None if there is no layer or its constraint is gone."""
        owner = self.owner()
        return None if owner is None else owner.parameter

    @property
    def steps_by_rows(self) -> bool:
        """Return whether this is a direct table, any of whose rows can take a step without the others."""
        return self.chart == DIRECT and self.layout.is_table and not self.manifold.constraint.A.batch

    def point_tensor(self, P: Tensor) -> Tensor:
        """Return the tensor that should be feasible: P for a direct weight, and `base` for a charted one."""
        return P

    def point(self, tensor: Tensor) -> Point:
        """Return a tensor of the weight's shape as a `Point`: gathered, as n×k matrices, in the working dtype."""
        return Point(self.manifold.constraint, in_working_dtype(self.layout.to_matrix(full_tensor(tensor))))

    def is_feasible(self, tensor: Tensor) -> bool:
        """Compute whether every matrix of the tensor is feasible, with a margin left for the next step's rounding."""
        return bool(feasible.is_feasible(self.point(tensor.detach()), feasible.MARGIN, tensor.dtype).all())

    # The forward pass.

    def value(self, P: Tensor, base: Tensor | None = None) -> Tensor:
        """Return the weight for the parameter P. Only a `ChartedWeight` uses `base`.

        Inside the layer's own `forward` the result may be P itself, or a cached tensor. Any other eager reader gets a
        copy, since it may keep the tensor or write to it.
        """
        if is_recording(P):
            return self._recorded(P, base)
        in_forward = self._is_in_forward()
        weight, is_shared = self._eager(P, base, in_forward)
        return weight.clone() if is_shared and not in_forward else weight

    def _recorded(self, P: Tensor, base: Any) -> Tensor:
        """Return the weight to a pass that is being compiled, exported, traced or captured."""
        if tracing.can_call_back(P):
            return tracing.looked_up(self, P)
        return P if tracing.is_feasible_now(self, P) else self.normalized(P)

    def _eager(self, P: Tensor, base: Any, in_forward: bool) -> tuple[Tensor, bool]:
        """Return the weight, and whether it shares its memory with P or with a cache."""
        if in_forward and self.is_trusted(P):
            return P, True
        if self.is_real_parameter(P):
            self.validate_if_replaced()
        elif not (has_values(P) and self.is_cached_feasible(P)):  # An alias of the parameter shares its check.
            return self.normalized(full_tensor(P)), False
        weight, needs_gradient = full_tensor(P), P.requires_grad and torch.is_grad_enabled()
        check = self.examine(P, weight, needs_gradient, P.is_cpu and not in_forward)
        if check.point is not None and needs_gradient:
            return _Normalized.apply(weight, self, check), False
        return weight if check.point is None else check.point.detach(), True

    def look_up(self, tensor: Tensor, base: Tensor | None, needs_gradient: bool) -> Tensor:
        """Return the weight to a compiled graph, which calls this at every run through `tracing.looked_up`."""
        if self.is_trusted(tensor):
            return tensor
        self.validate_if_replaced()
        point = self.examine(tensor, tensor, needs_gradient).point
        return tensor if point is None else point

    def _is_in_forward(self) -> bool:
        """Return whether this thread is running the `forward` of the weight's own layer."""
        layer, owner = running.parametrizations, self.owner()
        return layer is not None and owner is not None and owner.layer() is layer

    def is_real_parameter(self, P: Tensor) -> bool:
        """Return whether P is a parameter with values, and not just any tensor that is passed through the layer."""
        return (isinstance(P, nn.Parameter) or P is self.parameter) and has_values(P)

    def is_cached_feasible(self, tensor: Tensor) -> bool:
        """Return whether the tensor was feasible at its last check, and has the same stamp now."""
        check = self._check
        return check.point is None and check.dtype is tensor.dtype and check.stamp == stamp(tensor)

    def is_trusted(self, tensor: Tensor) -> bool:
        """Return whether a pass may use the tensor as it is, with no further check."""
        return self.is_cached_feasible(tensor) and not self._is_due(tensor)

    def _is_due(self, tensor: Tensor) -> bool:
        """Return whether the tensor must be checked now, even if its stamp is unchanged."""
        return self._is_being_stepped or (not tensor.is_cpu and self._schedule.is_due(self.manifold.training))

    def normalized(self, tensor: Tensor) -> Tensor:
        """Return a feasible weight for any tensor of its shape, differentiably and with no cache.

        A matrix whose span holds no point becomes NaN.
        """
        with full_precision(in_working_dtype(tensor)):
            X = normalizing.restore(self.point(tensor), tensor.dtype)
        return self.layout.to_weight(X).to(tensor.dtype).contiguous()

    def examine(
        self, tensor: Tensor, weight: Tensor, needs_gradient: bool = False, verify: bool = False
    ) -> CachedCheck:
        """Check whether the `point_tensor` is feasible, normalize it if not, and return the result.

        The work is done once for each write: while the stamp is unchanged, the same `CachedCheck` is returned.

        Args:
            tensor: the tensor whose stamp is watched. It may be sharded.
            weight: its values: the gathered tensor if it is sharded, and else the tensor itself.
            needs_gradient: whether a normalized result must keep its autograd graph, for `CachedCheck.pull_back`.
            verify: whether to read all the entries even if the stamp is unchanged. That is always done for a
                normalized weight.
        """
        check, now = self._check, stamp(tensor)
        if check.point is None:
            is_enough = check.dtype is not None and epsilon(tensor.dtype) >= epsilon(check.dtype)
        else:
            is_enough = check.dtype is tensor.dtype and (check.source is not None or not needs_gradient)
            verify = True
        is_same = is_enough and check.stamp == _stamp_with(now, check.point)
        if is_same and (is_stamped_whole(tensor) or not (verify or self._is_due(tensor))):
            return check
        with one_time_work():
            if not (is_same and self._still_holds(check, weight)):
                self._check = check = CachedCheck()  # This frees the old graph first.
                self._check = check = self._new_check(tensor, weight, needs_gradient)
            if verify and tensor.is_cpu and not is_stamped_whole(tensor):
                self._wants_checksum = True
                check.sums = checksum(weight) if check.sums is None else check.sums
        self._schedule.note_check(self.manifold.training, check.point is not None)
        return check

    def _still_holds(self, check: CachedCheck, weight: Tensor) -> bool:
        """Return whether an earlier check is still right, by its checksum or else by testing feasibility again."""
        if check.sums is not None:
            return check.dtype is weight.dtype and torch.equal(check.sums, checksum(weight))
        return bool(feasible.is_feasible(self.point(weight), stored=weight.dtype).all())

    def _new_check(self, tensor: Tensor, weight: Tensor, needs_gradient: bool) -> CachedCheck:
        """Do the work of `examine`, with no regard to the cache."""
        now = stamp(tensor)
        if self.is_feasible(weight):
            return CachedCheck(now, tensor.dtype)
        source = weight.detach().clone().requires_grad_(needs_gradient)
        # The graph outlives this pass, so the hooks of activation checkpointing and offloading must not see it.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            point = self.normalized(source)
        if not self._has_warned and not point.isfinite().all():
            self._has_warned = True
            warnings.warn(
                f"The constrained {self.name} of shape {self.layout.shape} has turned NaN: something has overwritten "
                "its parameter, and no feasible matrix has that span. To initialise it, assign manifold.sample() to "
                "the weight.",
                stacklevel=2,
            )
        leaf = source if needs_gradient else None
        return CachedCheck(_stamp_with(now, point), tensor.dtype, point, leaf, sums=checksum(source))

    # Calls from loaders, hooks and optimizers.

    def validate_if_replaced(self) -> None:
        """Validate the layer's parameter, if a loader or another tool has replaced it since the last call."""
        if (owner := self.owner()) is not None:
            owner.validate_if_replaced()

    def verify(self, P: Tensor | None) -> None:
        """Check the `point_tensor` by all its entries, whatever its stamp says."""
        if P is not None and has_values(P):
            self.validate_if_replaced()
            self.examine(tensor := self.point_tensor(P), full_tensor(tensor), verify=True)

    def refresh(self, P: Tensor) -> None:
        """Check the `point_tensor` anew after a move, a load or a copy, when the host waits for the device anyway."""
        self._check, point_tensor = CachedCheck(), self.point_tensor(P)
        self.examine(point_tensor, point_tensor)
        self._schedule = CheckSchedule()  # An initialiser may write to P next, so a check is due again.

    def note_silent_step(self, is_running: bool) -> None:
        """Note the start or the end of a step by an optimizer that does not report its writes."""
        self._is_being_stepped = is_running
        if not is_running:
            self.forget()

    def forget(self) -> None:
        """Drop what is known about P, since something may have written to it."""
        self._check = CachedCheck()

    def rebase(self, weight: Tensor) -> None:
        """Make this feasible weight, which P has or is about to get, the chart's `base`. A direct weight has none."""

    def is_current(self, P: Tensor, master: Tensor | None) -> bool:
        """Return whether a step may start from the `point_tensor` as it is.

        That needs it to be feasible, and to be the rounding of `master` if there is one, as far as is known.
        """
        check, point_tensor = self._check, self.point_tensor(P)
        if not self.is_cached_feasible(point_tensor) or (master is not None and check.master is not master):
            return False
        if point_tensor.is_cpu or not self._schedule.is_due() or is_sharded(point_tensor) or is_capturing():
            return True
        return self.examine(point_tensor, point_tensor) is check

    def note_write(self, P: Tensor, master: Tensor | None = None) -> None:
        """Note that a step or an assignment has left a feasible weight in P, so that the next pass needs no check."""
        point_tensor, sums = self.point_tensor(P), None
        if self._wants_checksum:  # With one, the next read from outside the layer needs no product.
            self._wants_checksum, sums = False, None if is_sharded(point_tensor) else checksum(point_tensor)
        self._check = CachedCheck(stamp(point_tensor), point_tensor.dtype, None, None, master, sums)

    def note_step(self, P: Tensor, master: Tensor | None) -> None:
        """Note that a Riemannian step has advanced the weight."""
        self.note_write(P, master)
        if not P.is_cpu:
            self._schedule.note_step()


def _stamp_with(tensor_stamp: Hashable, point: Tensor | None) -> Hashable:
    """Add the version of a cached weight to a stamp: a layer's `forward` may hand that weight on to a writer."""
    return tensor_stamp if point is None else (tensor_stamp, version(point))


def _dead_reference() -> None:
    """Return None, as a weak reference does whose object is gone."""
    return None


class _Normalized(torch.autograd.Function):
    """A normalized weight from the cache, which backpropagates through the cached graph that computed it."""

    @staticmethod
    def forward(ctx: Any, P: Tensor, weight: Weight, check: CachedCheck) -> Tensor:
        assert check.point is not None
        ctx.weight, ctx.check = weight, check
        ctx.save_for_backward(P)
        return check.point.clone()

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None, None]:
        (P,) = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, the graph must lead to P itself.
            return torch.autograd.grad(ctx.weight.normalized(P), P, G, create_graph=True)[0], None, None
        return ctx.check.pull_back(G), None, None
