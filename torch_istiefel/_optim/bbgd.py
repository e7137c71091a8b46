"""`RiemannianBBGD`, and its Barzilai–Borwein step sizes for a loss that changes between steps.

The optimizer has three kinds of step:

- With a closure and a fixed loss, it runs the paper's Algorithm 1, from `_descent/barzilai_borwein.py`.
- With a closure on minibatches, it runs `MinibatchBarzilaiBorwein`. Algorithm 1 itself would overfit each minibatch
  with huge steps.
- With no closure, `with_step_size` chooses the step size, and the rule `GradientStep` takes the step.

As in the paper, W is the last change of X, and Y is that of the Riemannian gradient. The step size γ comes from the
*long quotient* ⟨W, W⟩/|⟨W, Y⟩| or the *short quotient* |⟨W, Y⟩|/⟨Y, Y⟩.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._descent.barzilai_borwein import BarzilaiBorwein, Previous, short_quotient, steepest_descent
from .._descent.iterate import Array, Iterate, Objective, positive_or
from .._descent.line_search import LineSearch, Step
from .._geometry.training import TangentSpace
from .._linalg.precision import full_precision
from .._linalg.tensors import in_working_dtype
from .._linalg.vector import Vector
from .._torch import foreach
from .._weights.parametrization import IndefiniteStiefel
from .._weights.shards import all_reduce, groups_of, local
from . import migrations
from .base import Closure
from .bucket import Bucket, Outcome, Shape, WeightBucket
from .free import FreeBucket
from .searching import SearchingOptimizer, SearchState, joint_position
from .stepping import Number, SteppingOptimizer, Task, Update

_CONSTANTS = ("beta", "delta", "alpha", "gamma_min", "gamma_max", "scale_invariant")  # Options of `BarzilaiBorwein`.
_INITIAL_SCALARS = {"count": 0, "reference": 0.0, "weight": 1.0}  # The paper's j, c and q, by their keys in the state.

_MOMENTUM = 0.9
# The share of the quotient that a minibatch step tries. With momentum, the whole quotient overshoots, and costs a
# classifier a point of accuracy.
_STEP_SHARE = 0.5
_KEPT_DESCENT = 0.5  # The share of the descent on this batch that momentum must not cancel.
_SMOOTHING = 0.9  # The weight of the last step size in the running geometric mean.
_GROWTH = 2.0  # The factor by which a step size that no line search checks may exceed the last.
_LARGEST_ANGLE = 0.25  # The most that such a step may turn a constrained matrix, as by default for SGD.


class MinibatchBarzilaiBorwein(BarzilaiBorwein):
    """The method for steps with a closure while the loss changes from step to step.

    Its step size is a running geometric mean of short quotients, each taken from the two ends of a step on one batch.
    Its direction has momentum, and the memory's `grad` holds the velocity.
    """

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        position, last = current.position, self.memory
        assert last is not None
        steepest, grad = steepest_descent(position, self.gradient(current))
        velocity = position.split(last.grad)
        limit = (1 - _KEPT_DESCENT) * current.slope(steepest) / current.slope(velocity)
        direction = steepest.plus(-positive_or(limit, _MOMENTUM).clamp(max=_MOMENTUM), velocity)
        step = LineSearch(self.beta, self.delta)(
            objective, current, direction, _STEP_SHARE * last.gamma, active, longest
        )
        end = step.iterate
        W, Y = end.position.X - position.X, steepest_descent(end.position, self.gradient(end))[1] - grad
        quotient = positive_or(short_quotient(position, W, Y), last.gamma)
        gamma = self.clamped(last.gamma**_SMOOTHING * quotient ** (1 - _SMOOTHING))
        self.memory = Previous(0, position.X, position.join(direction).negated(), gamma, step.cost, 1.0)
        return step


class GradientStep(NamedTuple):
    """The `Rule` of a step with no closure: it moves by t against the Riemannian gradient.

    `with_step_size` must run first. It sets `t`, and leaves that gradient in `gradients`.
    """

    lr: Number
    points: list[Tensor]  # These three are the entries "point", "gradient" and "gamma" of each parameter's state.
    gradients: list[Tensor]
    gammas: list[Tensor]
    t: Any = None  # The step size of all buckets. It is NaN if any gradient is not finite, so that all skip the step.

    def shapes(self) -> Mapping[str, Shape]:
        return {}

    def constrained(self, bucket: WeightBucket, space: TangentSpace, state: list[Tensor]) -> Update:
        return Update([], space.coordinates(bucket.read(self.gradients)), -self.t.to(bucket.real_dtype), _LARGEST_ANGLE)

    def free(self, bucket: FreeBucket, state: list[list[Tensor]]) -> Tensor:
        X, is_finite = bucket.values(), self.t.isfinite()
        bucket.move_to(torch.where(is_finite, torch.addcmul(X, self.t, bucket.read(self.gradients), value=-1), X))
        return is_finite


def with_step_size(tasks: list[Task], method: BarzilaiBorwein, max_length: float) -> list[Task]:
    """Choose one step size for all buckets, and return the tasks with it in their rules.

    On the way, it replaces the last point, gradient and γ in each parameter's state by the current ones.

    W and Y span two batches, and no line search follows. Noise in Y would halve the short quotient at every step. So γ
    is the long one, kept between the first step size and a multiple of the last.
    """
    rules: list[Any] = [task[1] for task in tasks]
    last = torch.stack([gamma for rule in rules for gamma in rule.gammas]).amax()
    lrs = [torch.ones_like(last) * rule.lr for rule in rules]
    lr, is_finite = reduce(torch.maximum, lrs), _are_finite(tasks)
    squares, curvature, lengths, sizes = 0, 0, {}, {}  # type: Any, Any, Any, Any
    for (bucket, _, _), rule, bucket_lr in zip(tasks, rules, lrs, strict=True):
        with bucket.fastest_mode(), full_precision(last):
            X, last_X, last_grad = bucket.values(), bucket.read(rule.points), bucket.read(rule.gradients)
            position = joint_position([bucket], [X], [(bucket_lr / lr).nan_to_num()])
            covector = position.derivative(Vector(bucket.gradient())).covector
            Z, grad = steepest_descent(position, position.gradient(covector, method.scale_invariant))
            W, Y = Vector(X - last_X), Vector(grad.small - last_grad)
            squares, curvature = squares + position.inner(W, W), curvature + position.inner(W, Y)
            # Buckets of one kind count as one, however the planner has divided them.
            lengths[bucket.kind] = lengths.get(bucket.kind, 0) + position.dots(Z, Z)
            sizes[bucket.kind] = sizes.get(bucket.kind, 0) + position.sizes
            bucket.write(rule.points, torch.where(is_finite, X, last_X))
            bucket.write(rule.gradients, torch.where(is_finite, grad.small, last_grad))
    # The step size at which a step is as large as X.
    unit = reduce(torch.add, [(lengths[kind] / sizes[kind]).sum() for kind in sizes]).rsqrt()
    first = positive_or(unit * lr, lr) if method.scale_invariant else lr
    gamma = torch.minimum(positive_or(squares / curvature.abs(), last), _GROWTH * last)
    gamma = method.clamped(torch.maximum(gamma, first))
    gammas = [saved for rule in rules for saved in rule.gammas]
    foreach.copy_(gammas, [torch.where(is_finite, gamma, last)] * len(gammas))
    t = torch.where(is_finite, torch.fmin(gamma, unit * max_length), torch.nan)
    rules = [GradientStep(rule.lr, rule.points, rule.gradients, rule.gammas, t) for rule in rules]
    return [(bucket, rule, state) for (bucket, _, state), rule in zip(tasks, rules, strict=True)]


def _are_finite(tasks: list[Task]) -> Tensor:
    """Return whether all gradients are finite on all ranks, as a tensor on the device."""
    sizes = []
    for bucket, _, _ in tasks:
        with bucket.fastest_mode():
            sizes.append(torch.stack(foreach.norm([in_working_dtype(local(grad)) for grad in bucket.grads()])).sum())
            for group in dict.fromkeys(sum(map(groups_of, bucket.parameters), ())) if bucket.is_sharded else ():
                all_reduce(sizes[-1], group)
    return reduce(torch.add, sizes) < torch.inf


class RiemannianBBGD(SearchingOptimizer, SteppingOptimizer):
    """Optimize by gradient descent that chooses its own step sizes, as in the paper's Algorithm 1.

    With W the last change of the parameters and Y that of their gradient, the step size γ is ⟨W, W⟩/|⟨W, Y⟩|
    and |⟨W, Y⟩|/⟨Y, Y⟩ in turn (Barzilai and Borwein), and X ← R(−γ·grad) with the retraction R.

    `step(closure)` also searches: it shrinks γ until the loss has fallen enough. The closure computes the
    loss, calls `backward` and returns the loss. It is called at least twice a step, with the gradients
    cleared. If its value changes between steps, as on minibatches, γ is averaged and momentum is added.
    `step()` takes one step from `.grad`, with no search and no host sync.

    Args:
        params: parameters or groups, as in torch. Constrained layers are recognised by themselves.
            Groups may differ only in `lr` and `manifold`.
        lr: the first step size. Without a closure it is also the smallest, so set it as for plain SGD.
        manifold: the manifold of bare parameters; also a key of a parameter group.
        max_iter: iterations per `step(closure)`.
        beta: the share of the predicted decrease that a step must achieve.
        delta: the factor by which a rejected step size shrinks.
        alpha: how long earlier losses are remembered. A step may raise the loss up to their average.
        gamma_min, gamma_max: the limits of γ.
        scale_invariant: make the iterates independent of the units of A and of the loss. `lr` is then
            the first step's length relative to the parameters.
        max_length: the longest step relative to the parameters, on minibatches or without a closure.
        process_group: the ranks to average the closure's loss over. Under DDP or FSDP it is found by itself.

    Example:
        >>> J = ist.signature(2, 1)
        >>> layer = ist.indefinite_stiefel(torch.nn.Linear(3, 3), "weight", J, J, direct=True)
        >>> optimizer, x = ist.RiemannianBBGD(layer.parameters()), torch.randn(20, 3)
        >>> def closure():
        ...     loss = (layer(x) - x - 1).square().mean()
        ...     loss.backward()
        ...     return loss
        >>> losses = [optimizer.step(closure).item() for _ in range(100)]
        >>> losses[-1] < 1e-6
        True
    """

    _planning_options = {"is_coupled": True}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        manifold: IndefiniteStiefel | None = None,
        max_iter: int = 1,
        beta: float = 1e-4,
        delta: float = 0.5,
        alpha: float = 0.85,
        gamma_min: float = 1e-15,
        gamma_max: float = 1e5,
        scale_invariant: bool = False,
        max_length: float = 0.1,
        process_group: Any = None,
    ) -> None:
        constants = dict(zip(_CONSTANTS, (beta, delta, alpha, gamma_min, gamma_max, scale_invariant), strict=True))
        defaults = {"lr": lr, "manifold": manifold, "max_iter": max_iter, "max_length": max_length, **constants}
        super().__init__(params, defaults, process_group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._method(BarzilaiBorwein, 0.0)  # Its constructor checks the options.

    def step(self, closure: Closure | None = None) -> Any:
        """Take a step: with a line search if there is a `closure`, and otherwise from the parameters' `.grad`.

        It returns the loss of the closure's first call, as `torch.optim.LBFGS` does, or None if there is no closure.
        """
        if closure is not None:
            return self._step_with_closure(closure)
        return self._step_from_gradients()

    def _method(self, cls: type[BarzilaiBorwein], lr: float) -> BarzilaiBorwein:
        """Return a method of the class `cls`, with this optimizer's options and no memory."""
        return cls(lr, **{name: self.param_groups[0][name] for name in _CONSTANTS})

    def _follows_paper(self, buckets: list[Bucket]) -> bool:
        """Return whether this is a lone parameter on a fixed loss, which keeps the iterates of Algorithm 1."""
        return len(buckets) == 1 == len(buckets[0].parameters) and not SearchState.of(buckets[0].states).minibatches

    @torch.no_grad()
    def _init_state(self, bucket: Bucket) -> None:
        """Add any missing entries to the state of the bucket's parameters.

        Steps with and without a closure keep the same entries, since checkpoint tools learn them from a step with none.
        """
        if not all("count" in state for state in bucket.states):
            is_new = not any("point" in state for state in bucket.states)
            for P, state in zip(bucket.parameters, bucket.states, strict=True):
                fresh = {"point": bucket.zeros(P), "gradient": bucket.zeros(P), "gamma": bucket.scalar(0)}
                state.update(fresh | _INITIAL_SCALARS | SearchState()._asdict() | state)
            if is_new:
                bucket.write(bucket.entries("point"), bucket.values())

    def _load_method(self, buckets: list[Bucket], current: Iterate, lr: float, search: SearchState) -> BarzilaiBorwein:
        method = self._method(
            MinibatchBarzilaiBorwein if search.iterations and search.minibatches else BarzilaiBorwein, lr
        )
        state = buckets[0].states[0]
        if search.iterations and (search.minibatches or state["count"]):
            X, grad = (
                Vector(*[bucket.read(bucket.entries(key)) for bucket in buckets]) for key in ("point", "gradient")
            )
            gamma = state["gamma"].to(current.cost)
            method.memory = Previous(state["count"], X, grad, gamma, state["reference"], state["weight"])
        return method

    def _store_method(self, buckets: list[Bucket], method: BarzilaiBorwein) -> None:
        assert method.memory is not None
        j, X, grad, gamma, c, q = method.memory
        for bucket, point, gradient in zip(buckets, X.parts, grad.parts, strict=True):
            self._init_state(bucket)
            bucket.write(bucket.entries("point"), point)
            bucket.write(bucket.entries("gradient"), gradient)
            foreach.copy_(bucket.entries("gamma"), [gamma] * len(bucket.parameters))
            for state in bucket.states:
                state.update(count=j, reference=float(c), weight=q)

    def _migrate_memory(self, buckets: list[Bucket], current: Iterate, lr: float) -> None:
        migrations.pop_legacy_mark(buckets)  # From format 2 on this memory is shaped like X, and needs no conversion.
        if (old := migrations.pop_format_1_memory(self, buckets)) is not None:
            method = self._method(BarzilaiBorwein, lr)
            method.memory = migrations.barzilai_borwein(old, migrations.in_parts(current))
            self._store_method(buckets, method)

    def _rule(self, bucket: Bucket, lr: Number, is_compiled: bool) -> GradientStep:
        self._init_state(bucket)
        for state in bucket.states:
            state["iterations"] = 0  # A later step with a closure starts a new memory.
        return GradientStep(lr, bucket.entries("point"), bucket.entries("gradient"), bucket.entries("gamma"))

    def _run(self, tasks: list[Task]) -> list[Outcome]:
        """Choose the step size that all buckets share, and then apply their rules."""
        if tasks:
            buckets, method = [task[0] for task in tasks], self._method(BarzilaiBorwein, 0.0)
            tasks = with_step_size(tasks, method, buckets[0].options["max_length"])
        # Cuts are expected here, so they are not reported to the monitor.
        return [Outcome(outcome.is_sound) for outcome in super()._run(tasks)]
