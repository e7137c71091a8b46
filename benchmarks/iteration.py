"""What one iteration of Algorithm 1 costs at the paper's size."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

import torch_istiefel as ist
from examples.paper_problems import trace_problem

from . import printed
from .timing import Row, clock, interleave, listing, show, timed

STEPS = 12


def run(device: str, quick: bool) -> Iterator[Row]:
    problem = trace_problem(100 if quick else 1000, device)
    n, k = problem.start.shape
    manifolds = {
        name: ist.IndefiniteStiefel(problem.A, problem.J, retraction=name) for name in ("cayley", "quasi_geodesic")
    }
    X = manifolds["cayley"].sample(generator=torch.Generator().manual_seed(0))
    K = torch.randn(k, k).to(X)
    in_cost = 0.0

    def pair(X: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal in_cost
        began = clock()
        output = problem.pair(X)
        in_cost += clock() - began
        return output

    def per_iteration(retraction: str, start: Tensor, steps: int, own_share: bool = False) -> float:
        nonlocal in_cost
        in_cost, began = 0.0, clock()
        result = ist.minimize(pair, manifolds[retraction], start, method="bb", gradient=True, max_iter=steps)
        return (clock() - began - own_share * in_cost) / result.iterations

    def as_printed() -> None:
        A, J = torch.diag(problem.A), torch.diag(problem.J).to(X)
        list(islice(printed.algorithm_1(A, J, X, lambda X: problem.evaluate(X, *problem.data)), STEPS))

    times = interleave(
        {
            "product": timed(lambda: X @ K, 0.3),
            "share": lambda: per_iteration("cayley", X, 3 * STEPS, own_share=True),
            "ours": lambda: per_iteration("cayley", X, STEPS),
            "printed": lambda: timed(as_printed)() / STEPS,
        },
        1 if quick else 5,
    )
    size = f"n = {n}, k = {k}"
    yield Row(
        f"library's share of a BB iteration, {size}",
        "one n×k×k product",
        times["share"] / times["product"],
        10,
        f"{show(times['share'])} against {show(times['product'])}",
    )
    detail = listing({name: times[name] for name in ("ours", "printed")})
    yield Row(f"whole BB iteration, {size}", "formulas as printed", times["ours"] / times["printed"], 1 / 2.5, detail)
    times = interleave({name: lambda name=name: per_iteration(name, problem.start, 1000) for name in manifolds}, 1)
    ratio = times["quasi_geodesic"] / times["cayley"]
    yield Row("quasi-geodesic iteration, over a solve", "our Cayley iteration", ratio, 3, listing(times))
