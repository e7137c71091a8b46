"""The paper's two tables, its two figures, and its timing of the two gradient formulas."""

import statistics
import time

import torch
from common import options, save
from matplotlib import pyplot
from paper_problems import Problem, procrustes_problem, trace_problem

import torch_istiefel as ist

COMBINATIONS = {
    "Eucl-Cayley": {"metric": "euclidean", "retraction": "cayley"},
    "Eucl-qgeo": {"metric": "euclidean", "retraction": "quasi_geodesic"},
    "gcan-Cayley": {"metric": "canonical", "retraction": "cayley"},
    "gcan-qgeo": {"metric": "canonical", "retraction": "quasi_geodesic"},
}


def table(title: str, problem: Problem) -> dict[str, ist.Result]:
    """Algorithm 1 with the paper's constants and stopping rule, in its four combinations."""
    print(f"\n{title}; exact minimum {problem.minimum:.11g}\n")
    print("| combination | cost | error | gradient | feasibility | iterations | evaluations | seconds |")
    print("| --- " * 8 + "|")
    results = {}
    for name, choice in COMBINATIONS.items():
        manifold = ist.IndefiniteStiefel(problem.A, problem.J, **choice)
        results[name] = r = ist.minimize(problem.pair, manifold, problem.start, method="bb", rtol=1e-5, gradient=True)
        print(
            f"| {name} | {r.cost:.10g} | {problem.error(r.cost):.1e} | {r.gradient_norm:.1e} | {r.feasibility:.1e} "
            f"| {r.iterations} | {r.evaluations} | {r.seconds:.1f} |",
            flush=True,
        )
    return results


def picture(problem: Problem, results: dict[str, ist.Result]) -> pyplot.Figure:
    figure, (by_iteration, by_time) = pyplot.subplots(1, 2, sharey=True, figsize=(9, 3.6), layout="constrained")
    for name, result in results.items():
        errors = [problem.error(cost) for cost in result.history["cost"].tolist()]
        by_iteration.semilogy(errors, label=name, linewidth=1.2)
        by_time.semilogy(result.history["seconds"], errors, linewidth=1.2)
    by_iteration.set(xlabel="iteration", ylabel="relative error of the cost" if problem.minimum else "cost")
    by_time.set(xlabel="time (s)")
    by_iteration.legend()
    for axes in by_iteration, by_time:
        axes.grid(alpha=0.3)
    return figure


def time_gradients(n: int, device: str) -> None:
    """The first choice applies A⁻¹ twice; the second never. A is dense, and k = 20."""
    p = 3 * n // 4
    values = torch.cat([torch.arange(1, p + 1), torch.arange(p - n, 0)]).to(device, torch.float64)
    P = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64, device=device)).Q
    A, J = P * values @ P.T, ist.signature(14, 6)
    X = (P * values.abs().rsqrt())[:, [*range(14), *range(p, p + 6)]]
    G = P * (1 + torch.rand_like(values)) @ (P.T @ X)
    first, second = (ist.IndefiniteStiefel(A, J, metric=name) for name in ("inverse_canonical", "canonical"))

    def solving_each_time() -> torch.Tensor:
        H = torch.linalg.solve(A, G)
        C = J.to(X)[:, None] * (X.T @ G)
        return X * J.to(X) @ (C - C.T) + torch.linalg.solve(A, H - X @ torch.linalg.solve(X.T @ X, X.T @ H))

    formulas = {
        "first choice, solving with A each time": solving_each_time,
        "first choice, A inverted once": lambda: first.gradient(X, G),
        "second choice": lambda: second.gradient(X, G),
    }
    times: dict[str, list[float]] = {name: [] for name in formulas}
    for _ in range(10):
        for name, formula in formulas.items():
            began = time.perf_counter()
            float(formula()[0, 0])  # Reading a value waits for a GPU.
            times[name].append(time.perf_counter() - began)
    print(f"\nOne Riemannian gradient at n = {n}, median of 10 interleaved runs\n")
    print("| formula | milliseconds | ratio |\n| --- | --- | --- |")
    for name, seconds in times.items():
        median = statistics.median(seconds)
        print(f"| {name} | {1e3 * median:.3g} | {median / statistics.median(times['second choice']):.1f} |")


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes: about ten minutes on two cores")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    sizes = (1000, 500, 2000) if arguments.full else (60, 40, 200)
    problem = trace_problem(sizes[0], arguments.device)
    results = table(f"Table 1: trace problem, n = {sizes[0]}", problem)
    save(picture(problem, results), arguments.output / "paper_trace.png")
    problem = procrustes_problem(sizes[1], arguments.device)
    results = table(f"Table 2: Procrustes problem, n = {sizes[1]}", problem)
    save(picture(problem, results), arguments.output / "paper_procrustes.png")
    time_gradients(sizes[2], arguments.device)
