"""`riemannian`: any torch optimizer, kept on the manifolds by its step hooks."""

from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._geometry.point import Point
from .._geometry.projection import Projection
from .._linalg.precision import step_precision
from .._linalg.products import norm, spread
from .._torch import eagerly, version
from .._weights.block import Outcome
from .._weights.gather import Single
from .._weights.parametrization import IndefiniteStiefel
from .._weights.weight_blocks import WeightBlock
from .base import Closure, RiemannianOptimizer, check_max_length, has_gradient
from .monitor import Monitor
from .plan import Planner
from .stand_ins import StandIns, masters_of

_Optimizer = TypeVar("_Optimizer", bound=Optimizer)
_SEARCHES = "Its search leaves the manifold: use RiemannianLBFGS or RiemannianBBGD, or a chart, without direct=True."


def riemannian(
    optimizer: _Optimizer, manifold: IndefiniteStiefel | None = None, *, max_length: float = 1.0
) -> _Optimizer:
    """Make any torch optimizer step along the manifolds of its direct weights, and return that same object.

    With the orthogonal projection Π onto the tangent space and the retraction R, the optimizer gets the gradient Π(G)
    and makes a change D, and then X ← R(Π(D)). Free parameters and charts are left to the optimizer alone.

    Args:
        optimizer: one that takes its step from one gradient: AdamW, Muon, Adafactor, SGD, a third party's.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        max_length: the largest angle by which one step may turn a constrained matrix.

    Example:
        >>> layer = ist.orthogonal(torch.nn.Linear(4, 8), direct=True)
        >>> optimizer = ist.riemannian(torch.optim.AdamW(layer.parameters(), lr=1e-2))
        >>> layer(torch.randn(5, 4)).sin().sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(4), atol=1e-5)
        True
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"riemannian needs a torch.optim.Optimizer, not {type(optimizer).__name__}.")
    inner: Any = optimizer
    while isinstance(getattr(inner, "optimizer", None), Optimizer) and not takes_hooks(inner):
        inner = inner.optimizer  # Accelerate's and Lightning's wrappers pass the step on.
    if isinstance(inner, torch.optim.LBFGS):
        raise TypeError(f"LBFGS calls its closure more than once a step. {_SEARCHES}")
    if isinstance(inner, RiemannianOptimizer):
        raise TypeError(f"{type(inner).__name__} steps along the manifolds already. Use it without riemannian().")
    if inner.defaults.get("differentiable"):
        raise ValueError("riemannian cannot be differentiated through. Use a chart, without direct=True.")
    check_max_length(max_length)
    Hooks(manifold, max_length).install(inner)
    return optimizer


class Hooks:
    """For each block: point → tangent gradient, before the optimizer's step; its change → advance, after it."""

    def __init__(self, manifold: IndefiniteStiefel | None, max_length: float) -> None:
        self.manifold, self.max_length = manifold, max_length
        self._monitor = Monitor()
        self._planner = Planner(self._monitor, manifold, only_direct=True)
        self._stand_ins = StandIns()
        self._started: list[tuple[WeightBlock, Tensor, Tensor]] | None = None  # With X, and where G was finite.
        self._depth = 0  # A subclass that calls its parent's step runs the hooks a second time, within the first.
        self._closure: Any = None  # What the optimizer was given in place of the user's.
        self._gradient: Any = None  # A parameter, its tangent gradient, and the version of that.
        self._last: Projection | None = None  # That of the last block, which is the first to need it again.

    def install(self, optimizer: Any) -> None:
        for group in optimizer.param_groups:
            self._planner.check(group)
        for handle in getattr(optimizer, "_riemannian", ()):
            handle.remove()
        after = optimizer.register_step_post_hook(self._after_step)
        after.hooks_dict_ref().move_to_end(after.id, last=False)  # Other hooks get a feasible weight.
        optimizer._riemannian_weights = "direct"
        optimizer._riemannian = [
            optimizer.register_step_pre_hook(self._before_step),
            after,
            *self._stand_ins.install(optimizer),
        ]
        optimizer.__reduce_ex__ = partial(self._reduce, optimizer)  # torch drops the hooks of a copy.

    def _reduce(self, optimizer: Optimizer, protocol: int) -> tuple[Any, ...]:
        own = ("_optimizer_", "_riemannian", "__reduce_ex__")
        state = {name: value for name, value in optimizer.__getstate__().items() if not name.startswith(own)}
        return _copy, (type(optimizer), state, self.manifold, self.max_length)

    @eagerly
    def _before_step(self, optimizer: Optimizer, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        closure = arguments[1] if len(arguments) > 1 else keywords.get("closure")
        if self._is_nested(optimizer, closure):
            self._depth += 1
            return None
        self._stand_ins.swap_back(optimizer)  # In case the last step has raised.
        self._depth, self._started, self._closure = 1, None, None
        if not callable(closure):
            return self._start(optimizer)

        def own_closure() -> Any:
            return self._call(optimizer, closure) if self._closure is own_closure else closure()

        self._closure = own_closure
        if len(arguments) > 1:
            return (arguments[0], own_closure, *arguments[2:]), keywords
        return arguments, {**keywords, "closure": own_closure}

    def _is_nested(self, optimizer: Optimizer, closure: Any) -> bool:
        """Tell a call of the parent's step from a new step after one that has raised, and so never finished."""
        if not 0 < self._depth < sum("step" in vars(kind) for kind in type(optimizer).__mro__ if kind is not Optimizer):
            return False
        if self._started is None or self._gradient is None:
            return closure is not None and closure is self._closure
        P, grad, count = self._gradient
        return P.grad is grad and version(grad) == count

    @eagerly
    def _call(self, optimizer: Optimizer, closure: Closure) -> Any:
        if self._started is not None:
            self._stand_ins.swap_back(optimizer)
            with torch.no_grad():
                for block, X, _ in self._started:
                    block.move_to(X)
            raise TypeError(f"{type(optimizer).__name__} calls its closure more than once a step. {_SEARCHES}")
        loss = closure()
        self._start(optimizer)
        return loss

    @torch.no_grad()
    def _start(self, optimizer: Optimizer) -> None:
        groups = [(None, group) for group in optimizer.param_groups]
        by_rows = isinstance(optimizer, torch.optim.SparseAdam)  # Any other may move rows that have no gradient.
        blocks: list[Any] = self._planner.blocks(groups, masters_of(optimizer), has_gradient, by_rows=by_rows)
        for block in blocks:
            block.start()
        self._started = [(block, *self._make_tangent(block)) for block in blocks]
        self._stand_ins.swap_in(optimizer, blocks)
        for P in blocks[0].sources[:1] if blocks else ():
            self._gradient = P, P.grad, version(P.grad)

    def _make_tangent(self, block: WeightBlock) -> tuple[Tensor, Tensor]:
        with block.fastest_mode():
            point = block.point()
            if block.sources is not block.parameters:
                block.write(block.sources, block.layout.to_weight(point.X))
            elif isinstance(block.gather, Single):  # The optimizer is about to write there.
                point = Point(point.constraint, point.X.clone())
            with step_precision(point.X, block.geometry.tolerates_tf32):
                self._last = Projection(point)
                Z = point.join(self._last(block.gradient()))
            is_finite = norm(Z) < torch.inf
            Z = torch.where(spread(is_finite, Z), Z, 0.0)  # Or NaN would stay in the optimizer's averages for ever.
        block.write_gradient(Z)
        return point.X, is_finite

    @eagerly
    @torch.no_grad()
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        self._depth -= 1
        if self._depth:
            return
        self._stand_ins.swap_back(optimizer)
        started, self._started, self._closure, self._gradient = self._started, None, None, None
        if started is None:
            raise TypeError(f"{type(optimizer).__name__} has not called its closure. Call it yourself, before step().")
        outcomes, blocks = [self._advance(*own) for own in reversed(started)], [own[0] for own in started]
        for block in blocks:
            block.finish()
        self._monitor.after_step(optimizer.param_groups, blocks, outcomes)

    def _advance(self, block: WeightBlock, X: Tensor, is_finite: Tensor) -> Outcome:
        with block.fastest_mode(), step_precision(X, block.geometry.tolerates_tf32):
            projection, self._last = self._last or Projection(Point(block.geometry.constraint, X)), None
            fall = X - block.matrices(block.sources)
            moves = is_finite & (norm(fall) != 0)  # As where `GradScaler` has had a fused optimizer skip the step.
            t = block.scalar(-1)
            is_sound, is_cut = block.advance(projection.point, projection(fall), t, self.max_length, where=moves)
        return Outcome(is_sound & is_finite, is_cut)


def takes_hooks(optimizer: Optimizer) -> bool:
    """Return whether it was initialised as torch's optimizers are, unlike some wrappers."""
    try:
        optimizer.register_step_pre_hook(print).remove()
    except AttributeError:
        return False
    return True


def _copy(
    kind: type[Optimizer], state: dict[str, Any], manifold: IndefiniteStiefel | None, max_length: float
) -> Optimizer:
    optimizer = kind.__new__(kind)
    optimizer.__setstate__(state)
    Hooks(manifold, max_length).install(optimizer)
    return optimizer
