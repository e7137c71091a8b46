"""A default `minimize` on the costs of `costs.py`: whether it is right, and its work beside pymanopt's.

Work is calls of the cost plus Hessian products; a gradient comes free with its cost. It is counted, not timed.
"""

import argparse
import contextlib
import itertools
import math
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pymanopt
import torch
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from torch import Tensor

import torch_istiefel as ist

from .costs import COSTS, Problem
from .pymanopt_adapter import Embedded

TARGET = 1e-8  # The race ends once this share of the way from the start's cost to the minimum is left.
ALLOWED = {torch.float64: 1e-7, torch.float32: 1e-3}  # The same share, for a run to count as right.
LIMIT = 5000  # Of pymanopt's work.


class Counted:
    """A cost that notes its value at each call, with the work so far."""

    def __init__(self, cost: Callable[..., Tensor]) -> None:
        self.cost, self.work = cost, 0
        self.values: list[tuple[int, float]] = []
        self.lowest, self.best = math.inf, torch.empty(0)

    def __call__(self, X: Tensor, *others: Tensor) -> Tensor:
        self.work += 1
        if X.requires_grad:
            X, passes = X.view_as(X), []

            def count(_: Tensor) -> None:
                """The first backward pass to reach X is the gradient, and each further one a Hessian product."""
                self.work += bool(passes)
                passes.append(None)

            X.register_hook(count)
        value = self.cost(X, *others)
        self.values.append((self.work, value.item()))
        if value < self.lowest:
            self.lowest, self.best = value.item(), X.detach().clone()
        return value

    def work_to(self, level: float) -> float:
        return next((work for work, value in self.values if value <= level), math.inf)


def run_ours(problem: Problem, precision: torch.dtype, **options: Any) -> tuple[ist.Result, Counted]:
    cost, manifold = Counted(problem.cost), ist.IndefiniteStiefel(problem.A.to(precision), problem.J)
    return ist.minimize(cost, manifold, problem.start_in(precision), **options), cost


class _OutOfWork(Exception):
    pass


def count_pymanopt(cost: Callable[..., Tensor], manifold: Any, x0: Any, optimizer: type, **options: Any) -> Counted:
    """Run pymanopt from an array, or from a list of them on a `Product`. A repeated call at one point is free."""
    counted, last = Counted(cost), {}

    def at(xs: tuple[np.ndarray, ...]) -> dict[str, Any]:
        if counted.work >= LIMIT:
            raise _OutOfWork
        if not (last and all(np.array_equal(x, X.detach()) for x, X in zip(xs, last["X"], strict=True))):
            value = counted(*(Xs := [torch.tensor(x, requires_grad=True) for x in xs]))
            last.update(X=Xs, value=value, G=torch.autograd.grad(value, Xs, create_graph=optimizer is TrustRegions))
        return last

    def like_x0(tensors: tuple[Tensor, ...]) -> Any:
        arrays = [tensor.detach().resolve_conj().numpy() for tensor in tensors]
        return arrays if isinstance(x0, list) else arrays[0]

    def hessian(*arrays: np.ndarray) -> Any:
        count = len(arrays) // 2
        graph, Zs = at(arrays[:count]), list(map(torch.tensor, arrays[count:]))
        return like_x0(torch.autograd.grad(graph["G"], graph["X"], Zs, retain_graph=True))

    wrap = pymanopt.function.numpy(manifold)
    task = pymanopt.Problem(
        manifold,
        wrap(lambda *xs: at(xs)["value"].nan_to_num(math.inf).item()),
        euclidean_gradient=wrap(lambda *xs: like_x0(at(xs)["G"])),
        euclidean_hessian=wrap(hessian),
    )
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_OutOfWork):
        optimizer(verbosity=0, **options).run(task, initial_point=x0)
    return counted


def run_pymanopt(problem: Problem, optimizer: type, start: Tensor, **options: Any) -> Counted:
    """On pymanopt's own Stiefel manifold where that is the problem's."""
    x0 = start.numpy()
    if (problem.A == 1).all() and not start.is_complex():
        manifold = pymanopt.manifolds.Stiefel(*x0.shape[-2:], k=math.prod(x0.shape[:-2]))
    else:
        manifold = Embedded(problem.A.numpy(), problem.J.numpy(), x0)
    return count_pymanopt(problem.cost, manifold, x0, optimizer, **options)


def minimum_near(problem: Problem, X: Tensor) -> float:
    """The known minimum, or else what pymanopt reaches from a point beside X, which would leave a saddle."""
    if problem.minimum is not None:
        return float(problem.minimum)
    noise = torch.randn(X.shape, dtype=problem.start.dtype, generator=torch.Generator().manual_seed(1))
    beside = ist.IndefiniteStiefel(problem.A, problem.J).normalize(X + 1e-3 * noise)
    return _lowest(run_pymanopt(problem, ConjugateGradient, beside, min_gradient_norm=1e-9, min_step_size=1e-14))


def _lowest(counted: Counted) -> float:
    return float(np.nanmin([value for _, value in counted.values]))


def error(problem: Problem, X: Tensor, minimum: float) -> float:
    """The share of the way from the start's cost to the minimum that is left, in double precision."""
    exact = ist.IndefiniteStiefel(problem.A, problem.J).normalize(X.to(problem.start.dtype))
    return float((problem.cost(exact) - minimum) / (problem.cost(problem.start) - minimum))


def is_right(problem: Problem, result: ist.Result, minimum: float) -> bool:
    """It is at the minimum, and says so unless a kink or single precision keeps it from knowing."""
    precision = result.cost.dtype
    reasons = ["converged"]
    if precision is torch.float32 or not problem.smooth:
        reasons += ["rounding_floor"] if problem.smooth else ["rounding_floor", "line_search_failed"]
    return result.reason in reasons and error(problem, result.point, minimum) <= ALLOWED[precision]


class Work(NamedTuple):
    to_target: float
    to_stop: float


def _work(problem: Problem, counted: Counted, minimum: float) -> Work:
    to_target = counted.work_to(minimum + TARGET * (float(problem.cost(problem.start)) - minimum))
    return Work(to_target, counted.work if to_target < math.inf else math.inf)


def work_of_pymanopt(problem: Problem) -> Work:
    """The better of its two methods. Where there are many minima, each races to its own."""
    works = []
    for optimizer in ConjugateGradient, TrustRegions:
        counted = run_pymanopt(problem, optimizer, problem.start)
        works.append(_work(problem, counted, minimum_near(problem, counted.best)))
    return Work(*map(min, *works))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=COSTS, default=list(COSTS))
    arguments = parser.parse_args()
    print("| cost | seed | float64 | float32 | work to the target | pymanopt's | work to the stop | pymanopt's |")
    print("| --- " * 8 + "|")
    verdicts, ratios = [], {}
    for name, seed in itertools.product(arguments.only, range(arguments.seeds)):
        torch.manual_seed(seed)
        problem, cells = COSTS[name](), []
        theirs = work_of_pymanopt(problem)
        for precision in ALLOWED:
            result, counted = run_ours(problem, precision)
            minimum = minimum_near(problem, result.point)
            verdicts.append(is_right(problem, result, minimum))
            cells.append(result.reason if verdicts[-1] else f"**wrong: {result.reason}**")
            if precision is torch.float64:
                ours = _work(problem, counted, minimum)
        print("|", " | ".join(map(str, [name, seed, *cells, ours[0], theirs[0], ours[1], theirs[1]])), "|", flush=True)
        if theirs.to_target < math.inf:
            ratios[name, seed] = Work(ours.to_target / theirs.to_target, ours.to_stop / theirs.to_stop)
    print(f"\n{sum(verdicts)} of {len(verdicts)} runs are right. pymanopt reaches the target in {len(ratios)} draws.")
    for index, end in enumerate(Work._fields if ratios else ()):
        own = {key: ratio[index] for key, ratio in ratios.items()}
        over = sorted({name for (name, _), ratio in own.items() if ratio > 2})
        print(f"Ours ÷ theirs, {end}: median {median(own.values()):.2f}, most {max(own.values()):.2f}; over 2: {over}.")


if __name__ == "__main__":
    main()
