"""Time to a fixed cost error on the paper's problems: our methods, the printed algorithm, pymanopt."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pymanopt
import torch
from pymanopt.optimizers.line_search import AdaptiveLineSearcher

import torch_istiefel as ist
from examples.paper_problems import Problem, procrustes_problem, trace_problem

from . import printed
from .pymanopt_adapter import Adapter
from .timing import Row, clock, interleave, listing

METHODS = ("lbfgs", "bb", "cg", "trust_region")
RULES = ("HestenesStiefel", "PolakRibiere", "HagerZhang")
STEPS = 3000


class Reached(Exception):
    """Ends a run as soon as any evaluation meets the target, the same for every contestant."""


def race(problem: Problem, target: float, contestant: str) -> float:
    data = [tensor.cpu().numpy() for tensor in problem.data] if contestant in RULES else problem.data

    def evaluate(X: torch.Tensor) -> tuple:
        value, gradient = problem.evaluate(X, *data)
        if problem.error(value.item()) <= target:
            raise Reached
        return value, gradient

    began = clock()
    try:
        if contestant in METHODS:
            _ours(problem, evaluate, contestant)
        elif contestant in RULES:
            _pymanopt(problem, evaluate, contestant)
        else:
            A, J = torch.diag(problem.A), torch.diag(problem.J).to(problem.A)
            list(islice(printed.algorithm_1(A, J, problem.start, evaluate), STEPS))
    except Reached:
        return clock() - began
    return math.inf


def _lazy(evaluate: partial) -> tuple:
    """A cost and a gradient that share their work; the gradient is asked for after the cost at the same point."""
    last = []

    def cost(X: np.ndarray) -> float:
        if not (last and last[0] is X):
            last[:] = X, *evaluate(X)
        return last[1]

    def gradient(X: np.ndarray) -> np.ndarray:
        cost(X)
        return last[2]()

    return cost, gradient


def _ours(problem: Problem, evaluate: partial, method: str) -> None:
    cost, gradient = _lazy(evaluate)
    manifold = ist.IndefiniteStiefel(problem.A, problem.J)
    ist.minimize(cost, manifold, problem.start, method=method, gradient=gradient, rtol=0, max_iter=STEPS)


def _pymanopt(problem: Problem, evaluate: partial, rule: str) -> None:
    manifold = Adapter(problem.A.cpu().numpy(), problem.J.cpu().numpy())
    cost, gradient = map(pymanopt.function.numpy(manifold), _lazy(evaluate))
    optimizer = pymanopt.optimizers.ConjugateGradient(
        beta_rule=rule,
        line_searcher=AdaptiveLineSearcher(max_iterations=50),
        max_iterations=STEPS,
        min_gradient_norm=0,
        max_cost_evaluations=10 * STEPS,
        verbosity=0,
    )
    optimizer.run(
        pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=problem.start.cpu().numpy()
    )


def run(device: str, quick: bool) -> Iterator[Row]:
    problems = {
        "trace": (trace_problem(40 if quick else 1000, device), 1e-6),
        "Procrustes": (procrustes_problem(24 if quick else 500, device), 1e-4),
    }
    for name, (problem, target) in problems.items():
        contestants = {who: partial(race, problem, target, who) for who in (*METHODS, *RULES, "printed")}
        times = interleave(contestants, 1)
        method, rule = min(METHODS, key=times.__getitem__), min(RULES, key=times.__getitem__)
        work = f"{name} problem, n = {len(problem.A)}, to {target:.0e}"
        best = times[method]
        yield Row(
            f"{work}: {method}",
            "Algorithm 1 as printed",
            best / times["printed"],
            1 / 4,
            listing({"printed": times["printed"]}),
        )
        yield Row(
            f"{work}: {method}",
            "pymanopt's best CG",
            best / times[rule],
            1 / 2.5,
            listing({r: times[r] for r in RULES}),
        )
        yield Row(
            f"{work}: default",
            "our fastest method",
            times["lbfgs"] / best,
            1.5,
            listing({m: times[m] for m in METHODS}),
        )
