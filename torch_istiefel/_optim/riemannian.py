"""`riemannian`, which makes any torch optimizer step along the manifolds of its direct weights.

`riemannian` installs `Hooks` on the optimizer, or on the inner ones that `nesting.py` finds in it. A direct layer gets
the same hooks, through `_adopt`, on an optimizer that nobody has wrapped. `masters.py` looks after half-precision
weights.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, update_wrapper
from types import MethodType
from typing import Any, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._geometry.constraint import Point
from .._geometry.training import TangentSpace
from .._linalg.precision import step_precision
from .._linalg.products import norm, unsqueeze_like
from .._pickling import reducer
from .._torch import eagerly, version
from .._weights import registry
from .._weights.parametrization import IndefiniteStiefel
from . import nesting
from .base import Closure, RiemannianOptimizer, check_max_length
from .bucket import Outcome, WeightBucket
from .gather import SingleGather
from .masters import Masters, undo_rounding
from .monitor import Monitor
from .plan import Planner

_Optimizer = TypeVar("_Optimizer", bound=Optimizer)
_SEARCHES = "Its search leaves the manifold: use RiemannianLBFGS or RiemannianBBGD, or a chart, without direct=True."


def riemannian(
    optimizer: _Optimizer, manifold: IndefiniteStiefel | None = None, *, max_length: float = 1.0
) -> _Optimizer:
    """Make any torch optimizer step along the manifolds of its direct weights, and return that same object.

    The direct weights are those of layers constrained with `direct=True`, and bare parameters that have a `manifold`.
    With the orthogonal projection Π onto the tangent space and the return R to the manifold, the optimizer gets the
    gradient Π(G) and makes a change D, and then X ← R(Π(D)). Free parameters and charts are left to the optimizer
    alone. If it passes its step on to other optimizers, as Lookahead does, those are the ones that are wrapped.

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
    check_max_length(max_length)
    workers = [member for member in nesting.family(optimizer) if not nesting.only_delegates(member)]
    if workers and all(isinstance(worker, RiemannianOptimizer) for worker in workers):
        raise TypeError(f"{type(workers[0]).__name__} steps along the manifolds already. Use it without riemannian().")
    pairs = [(worker, Hooks(manifold, max_length)) for worker in workers if not isinstance(worker, RiemannianOptimizer)]
    for worker, hooks in pairs:
        hooks.check(worker)
    for worker, hooks in pairs:
        hooks.install(worker)
    return optimizer


def _adopt(optimizer: Any) -> None:
    """Install implicit hooks on an optimizer that nobody has wrapped, unless it is one that `Hooks.check` refuses.

    `registry` calls this before the first step of any such optimizer that holds a layer's direct weight.
    """
    optimizer._riemannian_weights = "none"
    with suppress(TypeError, ValueError):
        if not nesting.only_delegates(optimizer):
            (hooks := Hooks(None, 1.0, is_implicit=True)).check(optimizer)
            hooks.install(optimizer)


registry.adopt = _adopt


class _Started(NamedTuple):
    """A bucket whose step is under way."""

    bucket: WeightBucket
    X: Tensor  # The weights before the optimizer's step.
    is_finite: Tensor | None = None  # For each matrix, whether its gradient is finite. None until that is projected.


@dataclass
class _Step:
    """The step that is under way."""

    closure_calls: int | None  # How often it has called its closure. None if it has none.
    closure: Any = None  # The wrapped closure, which the optimizer was given in place of the user's.
    started: list[_Started] | None = None  # None until the weights have been noted.
    depth: int = 1  # The calls of `step` that are running. A subclass that calls its parent's runs the hooks again.
    gradient: Any = None  # For `_is_nested`: one parameter, its tangent gradient, and that tensor's version.
    # The tangent space of the last bucket. `_after_step` goes through the buckets backwards, and so can reuse it.
    last_space: TangentSpace | None = None


class Hooks:
    """Hooks that project the gradients before another optimizer's step, and return to the manifold after it.

    `check` and `install` are called once. Then each `optimizer.step()` runs as follows:

    - `_before_step` notes each weight X (`_start`), and replaces its gradient by the tangent one (`_make_tangent`).
    - The optimizer takes its usual step, which leaves the manifold.
    - `_after_step` reads the change that the optimizer has made, and moves from X along the manifold in that direction
      (`_advance`).
    - If any of that raises, `_roll_back` puts each weight back at X.

    With a closure, the gradients exist only once the optimizer has called it. So `_before_step` wraps the closure in
    `_call_closure`, which projects them.

    If `is_implicit`, the user has not called `riemannian`. Then the hooks leave the optimizer's state and methods
    alone, and remove themselves instead of raising if the optimizer calls its closure twice in a step.
    """

    def __init__(self, manifold: IndefiniteStiefel | None, max_length: float, is_implicit: bool = False) -> None:
        self.manifold, self.max_length, self.is_implicit = manifold, max_length, is_implicit
        self._monitor = Monitor()
        self._planner = Planner(self._monitor, manifold, only_direct=True)
        self._masters = Masters()
        self._step: _Step | None = None
        self._delegates = False  # Whether the optimizer has inner optimizers.
        self._handles: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy only the settings. This is needed for an optimizer that is copied with all its attributes."""
        return _reduce_hooks(self.manifold, self.max_length, self.is_implicit)

    def check(self, optimizer: Optimizer) -> None:
        """Raise if the hooks cannot work on this optimizer, or if a parameter does not fit its manifold."""
        name = type(optimizer).__name__
        if isinstance(optimizer, torch.optim.LBFGS):
            raise TypeError(f"LBFGS calls its closure more than once a step. {_SEARCHES}")
        if optimizer.defaults.get("differentiable"):
            raise ValueError("riemannian cannot be differentiated through. Use a chart, without direct=True.")
        try:
            optimizer.register_step_pre_hook(print).remove()
            optimizer.register_state_dict_pre_hook(print).remove()
        except AttributeError:
            raise TypeError(f"{name} has not called Optimizer.__init__, and so its step runs no hooks.") from None
        for group in optimizer.param_groups:
            if group.get("manifold") is True and self.manifold is None:
                raise ValueError(
                    "load_state_dict has replaced a group's manifold, which a state dict does not hold. Call "
                    'riemannian before loading, or set the group\'s "manifold" again.'
                )
            self._planner.check(self._with_manifold(group))

    def _with_manifold(self, group: dict[str, Any]) -> dict[str, Any]:
        """Return the group with a manifold in place of the boolean that a state dict may have left there."""
        if not isinstance(flag := group.get("manifold"), bool):
            return group
        return {**group, "manifold": self.manifold if flag else None}

    def install(self, optimizer: Any) -> None:
        """Register the hooks on the optimizer, in place of any earlier `Hooks`."""
        if (earlier := vars(optimizer).get("_riemannian")) is not None:
            earlier._remove(optimizer)
        after = optimizer.register_step_post_hook(self._after_step)
        after.hooks_dict_ref().move_to_end(after.id, last=False)  # Run first, so that other hooks see feasible weights.
        self._handles = [optimizer.register_step_pre_hook(self._before_step), after]
        self._delegates = bool(nesting.inner_optimizers(optimizer))
        optimizer._riemannian, optimizer._riemannian_weights = self, "direct"
        for group in optimizer.param_groups:
            group.update(self._with_manifold(group))
        undo_rounding(optimizer, not self.is_implicit)
        if not self.is_implicit:
            self._handles += self._masters.install(optimizer)
            optimizer.__reduce_ex__ = partial(self._reduce, optimizer)  # torch drops the hooks of a copy.
            if earlier is None or earlier.is_implicit:
                optimizer.step = MethodType(_rolling_back(optimizer.step), optimizer)

    def _remove(self, optimizer: Any) -> None:
        """Undo `install`, and abandon any step that is under way."""
        self._masters.swap_back(optimizer)
        for handle in self._handles:
            handle.remove()
        self._step, optimizer._riemannian_weights = None, "none"

    def _reduce(self, optimizer: Optimizer, protocol: int) -> tuple[Any, ...]:
        """Act as the optimizer's `__reduce_ex__`, so that its copy or pickle is rebuilt by `_copy`, with new hooks."""
        dropped = ("_optimizer_", "_riemannian", "__reduce_ex__", "zero_grad")
        attributes = optimizer.__getstate__().items()
        state = {name: value for name, value in attributes if name != "step" and not name.startswith(dropped)}
        return _reduce_optimizer(type(optimizer), state, self.manifold, self.max_length)

    @eagerly
    def _before_step(self, optimizer: Optimizer, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """Prepare the optimizer's step, as its pre-hook. If there is a closure, return arguments that wrap it."""
        closure: Any = arguments[1] if len(arguments) > 1 else keywords.get("closure")
        if self._step is not None and _is_nested(self._step, optimizer, closure):
            self._step.depth += 1
            return None
        self._masters.swap_back(optimizer)
        self._step = step = _Step(0 if callable(closure) else None)
        # Given a gradient, the optimizer may move a weight before it calls the closure, as SAM does.
        grads = (P.grad for P in nesting.parameters_of(optimizer))
        if step.closure_calls is None or any(grad is not None and not grad.is_sparse for grad in grads):
            self._start(optimizer, step)
        if step.closure_calls is None:
            return self._make_tangent(optimizer, step)
        self._masters.swap_in(optimizer, [record.bucket for record in step.started or ()])

        def wrapped_closure() -> Any:
            is_current = self._step is not None and self._step.closure is wrapped_closure
            return self._call_closure(optimizer, closure) if is_current else closure()

        step.closure = wrapped_closure
        if len(arguments) > 1:
            return (arguments[0], wrapped_closure, *arguments[2:]), keywords
        return arguments, {**keywords, "closure": wrapped_closure}

    @eagerly
    def _call_closure(self, optimizer: Optimizer, closure: Closure) -> Any:
        """Call the user's closure, project the gradients that it has computed, and return its loss.

        A second call in one step means that the optimizer runs a search, which the hooks cannot keep on the manifold.
        """
        step = self._step
        assert step is not None
        if step.closure_calls and self.is_implicit:
            self._remove(optimizer)
            return closure()
        if step.closure_calls:
            self._refuse(optimizer, f"calls its closure more than once a step. {_SEARCHES}")
        step.closure_calls = 1
        with self._masters.paused(optimizer):
            loss = closure()
        if step.started is None:
            self._start(optimizer, step)
        self._make_tangent(optimizer, step)
        return loss

    @eagerly
    @torch.no_grad()
    def _roll_back(self, optimizer: Optimizer) -> None:
        """End the step that is under way, if any, with the weights where they were before it.

        Sharded weights are left as they are, since the other ranks may not be here to send their parts.
        """
        self._masters.swap_back(optimizer)
        for bucket, X, _ in (self._step and self._step.started) or ():
            if bucket.group is None:
                bucket.move_to(X)
                bucket.finish()
        self._step = None

    def _refuse(self, optimizer: Optimizer, reason: str) -> NoReturn:
        self._roll_back(optimizer)
        raise TypeError(f"{type(optimizer).__name__} {reason}")

    @torch.no_grad()
    def _start(self, optimizer: Optimizer, step: _Step) -> None:
        """Sort the direct weights into buckets, and record their values before the optimizer changes them."""
        passed_on, awaits_closure = nesting.delegated(optimizer) if self._delegates else (), step.closure_calls == 0

        def include(P: Tensor, _: Any) -> bool:
            return (P.grad is not None or (awaits_closure and P.requires_grad)) and id(P) not in passed_on

        groups = [(None, group) for group in optimizer.param_groups]
        by_rows = not awaits_closure and _has_sparse_updates(optimizer)
        states = {} if self.is_implicit else self._masters.of(optimizer)
        buckets: list[Any] = self._planner.buckets(groups, states, include, by_rows=by_rows)
        for bucket in buckets:
            bucket.keeps_masters = not self.is_implicit
            bucket.start()
        step.started = [_Started(bucket, _start_point(bucket)) for bucket in buckets]

    @torch.no_grad()
    def _make_tangent(self, optimizer: Optimizer, step: _Step) -> None:
        """Replace the gradients by their projections, and swap the masters in for the optimizer's step."""
        started = step.started or []
        for index, (bucket, X, _) in enumerate(started):
            with bucket.fastest_mode(), step_precision(X, bucket.geometry.tolerates_tf32):
                step.last_space = space = TangentSpace(bucket.geometry, Point(bucket.geometry.constraint, X))
                Z = space.matrix(space.gradient(bucket.gradient()))
                is_finite = norm(Z) < torch.inf
                # Zero a gradient that is not finite, or NaN would stay in the optimizer's averages for ever.
                Z = torch.where(unsqueeze_like(is_finite, Z), Z, 0.0)
            bucket.write_gradient(Z)
            started[index] = _Started(bucket, X, is_finite)
        self._masters.swap_in(optimizer, [record.bucket for record in started])
        P: Any = next((P for record in started for P in record.bucket.parameters if P.grad is not None), None)
        step.gradient = None if P is None else (P, P.grad, version(P.grad))

    @eagerly
    @torch.no_grad()
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        """Turn the optimizer's change of each weight into a step along the manifold, as its post-hook."""
        if (step := self._step) is None:
            return
        step.depth -= 1
        if step.depth:
            return
        if step.closure_calls == 0 and not self.is_implicit:
            self._refuse(optimizer, "has not called its closure. Call it yourself, before step().")
        self._masters.swap_back(optimizer)
        started = (step.started or [])[::-1]
        buckets, outcomes = [record.bucket for record in started], [self._advance(step, *record) for record in started]
        for bucket in buckets:
            bucket.finish()
        self._step = None
        self._monitor.after_step(optimizer.param_groups, buckets, outcomes)

    def _advance(self, step: _Step, bucket: WeightBucket, X: Tensor, is_finite: Tensor | None) -> Outcome:
        """Move a bucket from its earlier weights X along the manifold, by the change that the optimizer has made."""
        with bucket.fastest_mode(), step_precision(X, bucket.geometry.tolerates_tf32):
            space, step.last_space = step.last_space, None
            if space is None or space.point.X is not X:
                space = TangentSpace(bucket.geometry, Point(bucket.geometry.constraint, X))
            decrease = X - bucket.matrices(bucket.sources)
            # The optimizer may have changed the parameters, not the masters.
            if bucket.sources is not bucket.parameters:
                decrease += X.to(bucket.dtype).to(X.dtype).sub_(bucket.matrices(bucket.parameters))
            moves = norm(decrease) != 0  # The change is zero if `GradScaler` had a fused optimizer skip the step.
            where = moves if is_finite is None else moves & is_finite
            outcome = bucket.advance(
                space, space.coordinates(decrease), bucket.scalar(-1), self.max_length, where=where
            )
        return outcome if is_finite is None else outcome._replace(is_sound=outcome.is_sound & is_finite)


def _rolling_back(step: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method that calls an optimizer's bound `step`, and rolls it back if it raises. No hook runs then."""

    def method(optimizer: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return step(*arguments, **keywords)
        except BaseException:
            optimizer._riemannian._roll_back(optimizer)
            raise

    return update_wrapper(method, getattr(step, "__func__", step))


def _is_nested(step: _Step, optimizer: Optimizer, closure: Any) -> bool:
    """Return whether this call of the optimizer's `step` is a subclass's call of its parent's.

    The depth alone cannot say, since implicit hooks do not learn that a step has raised. A nested call still has the
    same projected gradient, or the same wrapped closure.
    """
    if not 0 < step.depth < sum("step" in vars(cls) for cls in type(optimizer).__mro__ if cls is not Optimizer):
        return False
    if step.gradient is None:
        return closure is not None and closure is step.closure
    P, grad, count = step.gradient
    return P.grad is grad and version(grad) == count


def _start_point(bucket: WeightBucket) -> Tensor:
    """Return X, in memory that the optimizer will not write to. The masters are brought up to date with it."""
    with bucket.fastest_mode():
        X = bucket.point().X
        if bucket.sources is not bucket.parameters:
            bucket.write(bucket.sources, bucket.layout.to_weight(X))
        return X.clone() if isinstance(bucket.gather, SingleGather) else X


def _has_sparse_updates(optimizer: Optimizer) -> bool:
    """Return whether the optimizer is known to move only those rows of a table that have a sparse gradient."""
    if type(optimizer) is torch.optim.SGD:
        return not any(group["momentum"] for group in optimizer.param_groups)
    return isinstance(optimizer, torch.optim.SparseAdam) or type(optimizer) is torch.optim.Adagrad


def _copy(
    cls: type[Optimizer], state: dict[str, Any], manifold: IndefiniteStiefel | None, max_length: float
) -> Optimizer:
    """Rebuild a wrapped optimizer from its class and state, and give it new hooks."""
    optimizer = cls.__new__(cls)
    optimizer.__setstate__(state)
    Hooks(manifold, max_length).install(optimizer)
    return optimizer


_reduce_optimizer, _reduce_hooks = reducer(riemannian, "_copy", _copy), reducer(riemannian, "_hooks", Hooks)
