"""Time to a fixed cost error on water and the paper's problems: our methods, the printed algorithm, pymanopt."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pymanopt
import scipy.io
import scipy.linalg
import torch
from pymanopt.optimizers.line_search import AdaptiveLineSearcher
from scipy import sparse

import torch_istiefel as ist
from examples.paper_problems import Problem, procrustes_problem, trace, trace_problem

from . import printed
from .pymanopt_adapter import Adapter
from .timing import SOLVING, Row, clock, interleave, listing, rested, signs

METHODS = ("auto", "bb", "cg", "trust_region")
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


def _compare(work: str, problem: Problem, target: float, rounds: int, others: Sequence[str], label: str) -> Row:
    """Our default method against pymanopt's best rule, with the `others` in the note."""
    contestants = {who: rested(partial(race, problem, target, who), rounds == 0) for who in ("auto", *RULES, *others)}
    times = interleave(contestants, max(rounds, 1))
    rule, note = min(RULES, key=times.__getitem__), listing({who: times[who] for who in others})
    work, label = f"{work}, to {target:.0e}", label and f"{label}, against pymanopt"
    return Row(SOLVING, work, f"pymanopt, {rule}", times["auto"], times[rule], note, label)


def water(device: str, quick: bool, data: Path) -> Iterator[Row]:
    if not data.is_dir():
        print(f"No folder {data}: water is left out.")
        return
    M = torch.tensor(sparse.coo_array(scipy.io.mmread(data / "water_rpa.mtx")).toarray(), device=device)
    A, J = ist.signature(45, 45, dtype=M.dtype, device=device), ist.signature(3, 2, dtype=M.dtype)
    start = ist.IndefiniteStiefel(A, J).sample(generator=torch.Generator().manual_seed(0))
    problem = Problem(A, J, start, 1.644908887, (M,), trace)
    yield _compare("water, n = 90, k = 5", problem, 1e-7, 0 if quick else 15, METHODS[1:], "water, 90×5")


def _low_rank_trace(X: torch.Tensor, D: torch.Tensor, U: torch.Tensor) -> tuple:
    MX = D * X + U @ (U.T @ X)
    return (X * MX).sum(), lambda: 2 * MX


def middling_problem(n: int, k: int, device: str, shuffled: bool = False) -> Problem:
    """Return tr(Xᵀ(D + UUᵀ)X), with D from 1 to 30, U of rank 8, and a quarter of the signs negative.

    With D in ascending order, the negative rows get its largest entries. `shuffled` gives an easier problem.
    """
    generator, A, J = torch.Generator().manual_seed(0), signs(n, True).double(), signs(k, True).double()
    D = torch.linspace(1, 30, n, dtype=A.dtype)[:, None]
    D = D[torch.randperm(n, generator=generator)] if shuffled else D
    U = torch.randn(n, 8, dtype=A.dtype, generator=generator) / n**0.5
    values = scipy.linalg.eigh(A.diag(), D.flatten().diag() + U @ U.T, eigvals_only=True)
    minimum = (1 / values[n - (k - k // 4) :]).sum() - (1 / values[: k // 4]).sum()
    start = ist.IndefiniteStiefel(A, J).sample(generator=generator, device=device)
    return Problem(A.to(device), J, start, float(minimum), (D.to(device), U.to(device)), _low_rank_trace)


def middling(device: str, quick: bool) -> Iterator[Row]:
    for n, k in [(40, 4)] if quick else [(1000, 10), (1000, 40)]:
        for kind in "", "shuffled ":
            work, problem = (
                f"a {kind}diagonal plus rank 8, n = {n}, k = {k}",
                middling_problem(n, k, device, bool(kind)),
            )
            yield _compare(work, problem, 1e-7, 0 if quick else 7, (), "" if kind else f"a trace, {n}×{k}")


def run(device: str, quick: bool) -> Iterator[Row]:
    problems = {
        "trace": (trace_problem(40 if quick else 1000, device), 1e-6),
        "Procrustes": (procrustes_problem(24 if quick else 500, device), 1e-4),
    }
    for name, (problem, target) in problems.items():
        n, k = problem.start.shape
        work, label = f"the paper's {name} problem, n = {n}, k = {k}", f"{name} problem, {n}×{k}"
        yield _compare(work, problem, target, 0 if quick else 1, ("bb", "cg", "printed"), label)
