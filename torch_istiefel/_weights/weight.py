"""`Weight`: the one owner of a constrained weight. It knows whether its parameter has changed."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from .._geometry import feasible, restoring
from .._geometry.point import Point
from .._linalg.modes import has_values, is_recording, outside_the_pass
from .._linalg.precision import full_precision
from .._linalg.scalars import epsilon, widened
from . import tracing
from .layout import Layout
from .shards import whole
from .stamps import is_gathered, last_stamp, lazy_copy, new_stamp, stamp

if TYPE_CHECKING:
    from .parametrization import IndefiniteStiefel
    from .registry import Parametrizations

DIRECT = 2  # What a checkpoint has in place of a chart's number, if the parameter is the weight.


class Finding(NamedTuple):
    """What is known about a tensor for as long as it has this `stamp`."""

    stamp: Hashable = "nothing"
    dtype: torch.dtype | None = None
    point: Tensor | None = None  # The weight that it was normalized to. None if it is feasible as it is.
    source: Tensor | None = None  # The leaf of the autograd graph of `point`, if there is one.
    master: Tensor | None = None  # An optimizer's copy in single precision, which was rounded to give it.

    def pull_back(self, G: Tensor) -> Tensor:
        """The tensor's gradient from the weight's."""
        if self.point is None or self.source is None:
            return G
        (gradient,) = torch.autograd.grad(self.point, self.source, G.to_dense(), retain_graph=True)
        return gradient.sparse_mask(G.coalesce()) if G.is_sparse else gradient


class Weight:
    """A direct weight: its parameter P is the weight, unless something other than a Riemannian step has written to it.

    A bare parameter is a direct weight with no layer.
    """

    chart = DIRECT

    def __init__(self, manifold: IndefiniteStiefel, layout: Layout) -> None:
        self.manifold, self.layout = manifold, layout
        self.record: Tensor | None = None  # What a layer's `format` buffer must say.
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Set what a copy does not take over."""
        self.number, self.handle = tracing.register(self)
        self.owner: Any = _nobody  # A weak reference to the layer's `Parametrizations`.
        self.is_captured = False  # Whether a CUDA graph may write to P, which tells the host nothing.
        self.was_gathered = False  # By FSDP, at any time.
        self._finding = Finding()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("manifold", "layout", "record", "chart") if name in vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()

    @property
    def parameter(self) -> Tensor | None:
        """The layer's P, as an optimizer holds it. None if there is no layer, or it is constrained no more."""
        owner: Parametrizations | None = self.owner()
        return None if owner is None else owner.parameter

    @property
    def has_rows(self) -> bool:
        """Whether it is a table, any of whose rows can take a step by themselves."""
        return self.chart == DIRECT and self.layout.is_table and not self.manifold.constraint.A.batch

    def anchor(self, P: Tensor) -> Tensor:
        """The tensor that holds a point of the manifold."""
        return P

    def point(self, tensor: Tensor) -> Point:
        return Point(self.manifold.constraint, widened(self.layout.to_matrix(whole(tensor))))

    def is_feasible(self, tensor: Tensor) -> bool:
        return bool(feasible.is_feasible(self.point(tensor.detach()), feasible.MARGIN, tensor.dtype).all())

    # The forward pass.

    def value(self, P: Tensor, base: Tensor | None = None) -> Tensor:
        """The weight. It is a copy, or `nn.init` would reach the parameter."""
        if is_recording(P):
            if tracing.can_call_back(P):
                return tracing.looked_up(self, P)
            return P if tracing.is_feasible_now(self, P) else self.normalized(P)
        if self.vouches_for(P):
            return self._copy_of(P)
        if not self.is_own(P):
            return self.normalized(whole(P))
        self.receive()
        weight = whole(P)
        finding = self.examine(P, weight, P.requires_grad and torch.is_grad_enabled())
        return self._copy_of(weight) if finding.point is None else _Normalized.apply(weight, self, finding)

    def look_up(self, tensor: Tensor, base: Tensor | None, needs_gradient: bool) -> Tensor:
        """What `tracing.looked_up` gives, each time that the compiled graph runs."""
        if self.vouches_for(tensor):
            return tensor
        self.receive()
        point = self.examine(tensor, tensor, needs_gradient).point
        return tensor if point is None else point

    def _copy_of(self, P: Tensor) -> Tensor:
        if self.was_gathered and is_gathered(P):  # FSDP has just made this copy.
            return P
        return P.clone() if self.is_captured else lazy_copy(P)  # A write would move P away from its lazy copy.

    def is_own(self, P: Tensor) -> bool:
        """Whether it is a parameter with values, and not just any tensor that is passed through the layer."""
        return (isinstance(P, nn.Parameter) or P is self.parameter) and has_values(P)

    def vouches_for(self, tensor: Tensor) -> bool:
        """Whether it is known to be feasible, with no work."""
        finding = self._finding
        return finding.stamp == last_stamp(tensor) and finding.point is None and finding.dtype is tensor.dtype

    def normalized(self, tensor: Tensor) -> Tensor:
        """The weight that any tensor stands for, with its derivatives."""
        with full_precision(widened(tensor)):
            X = restoring.restore(self.point(tensor), tensor.dtype)
        return self.layout.to_weight(X).to(tensor.dtype).contiguous()

    def examine(self, tensor: Tensor, weight: Tensor, needs_gradient: bool = False) -> Finding:
        """Check the anchor, and normalize it, once for each write. `weight` is the whole of it."""
        with outside_the_pass():
            finding, now = self._finding, stamp(tensor)
            if finding.stamp == now and finding.dtype is not None:
                if finding.point is None and epsilon(tensor.dtype) >= epsilon(finding.dtype):
                    return finding
                is_enough = finding.dtype is tensor.dtype and (finding.source is not None or not needs_gradient)
                if is_enough and not self.is_captured:
                    return finding
            self._finding = finding = Finding()  # This frees the old graph first.
            if self.is_feasible(weight):
                finding = Finding(now, tensor.dtype)
            else:
                source = weight.detach().clone().requires_grad_() if needs_gradient else None
                # The graph outlives this pass, so it is none of a checkpoint's or an offloader's business.
                with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
                    point = self.normalized(weight.detach() if source is None else source)
                stamp(point)
                finding = Finding(now, tensor.dtype, point, source)
            self._finding = finding
        return finding

    # What tools and optimizers tell it.

    def receive(self) -> None:
        """Read, once, a parameter that a tool has put in the layer."""
        if (owner := self.owner()) is not None:
            owner.receive()

    def refresh(self, P: Tensor) -> None:
        """After a move, a load or a copy, when the host waits for the device anyway: do what the next pass would."""
        self._finding = Finding()
        anchor = self.anchor(P)
        self.examine(anchor, anchor)

    def rebase(self, weight: Tensor) -> None:
        """P has been given this feasible weight, or is about to."""

    def is_current(self, P: Tensor, master: Tensor | None) -> bool:
        """Whether the anchor is known to be feasible, and to be the rounding of `master` if there is one."""
        known, dtype, point, _, source = self._finding
        anchor = self.anchor(P)
        is_same = known == stamp(anchor) and dtype is anchor.dtype
        return is_same and point is None and (master is None or source is master)

    def wrote(self, P: Tensor, master: Tensor | None = None) -> None:
        """A step or an assignment has left a feasible weight in P."""
        anchor = self.anchor(P)
        self._finding = Finding(new_stamp(anchor), anchor.dtype, None, None, master)


def _nobody() -> None:
    return None


class _Normalized(torch.autograd.Function):
    """A weight that was computed at an earlier pass, with the gradient of that computation."""

    @staticmethod
    def forward(ctx: Any, P: Tensor, weight: Weight, finding: Finding) -> Tensor:
        assert finding.point is not None
        ctx.weight, ctx.finding = weight, finding
        ctx.save_for_backward(P)
        return lazy_copy(finding.point.detach())

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None, None]:
        (P,) = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, the graph must lead to P itself.
            return torch.autograd.grad(ctx.weight.normalized(P), P, G, create_graph=True)[0], None, None
        return ctx.finding.pull_back(G), None, None
