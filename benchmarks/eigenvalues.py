"""`eigenpairs` and its gradients, beside SciPy, torch, xitorch and our own `minimize`.

Every contestant's eigenvalues are checked against independent ones. Tolerances mean different things to different
solvers, so an iterative peer gets the loosest one that is accurate enough; a default `eigenpairs` gets no such help.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import torch
from scipy import sparse
from scipy.sparse.linalg import eigsh, lobpcg
from torch import Tensor

import torch_istiefel as ist
from examples.paper_problems import trace_problem

from .timing import GRADIENTS, VALUES, Row, clock, interleave, listing, rested, timed

ACCURACY = 1e-8  # Of the eigenvalues, relative to the largest.
PATIENCE = 30  # Seconds to find an accurate tolerance, for each solver.


@dataclass
class Problem:
    """The smallest eigenvalues of (M, A) are `exact`, and `shift` lies below them."""

    name: str
    M: sparse.csr_array
    A: sparse.csr_array
    exact: np.ndarray
    shift: float = 0.0

    @cached_property
    def mass(self) -> sparse.csr_array | None:
        """A, or None where that is I, which spares a solver its products."""
        return self.A if (sparse.eye_array(self.A.shape[0]) != self.A).nnz else None

    def is_solved_by(self, values: Any) -> bool:
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        return bool(np.abs(np.sort(values) - self.exact).max() <= ACCURACY * np.abs(self.exact).max())


def _real_problems(data: Path) -> Iterator[Problem]:
    files = {
        "LUND, n = 147": ("lund_a", "lund_b", 4, 0.0),
        "elastic cube, n = 192": ("cube_stiffness", "cube_mass", 11, -1.0),
        "bcsstk13, n = 2003": ("bcsstk13", "bcsstm13", 5, 0.0),
        "1138_bus, n = 1138": ("1138_bus", None, 5, 0.0),
    }
    for name, (stiffness, mass, k, shift) in files.items():
        M = sparse.csr_array(scipy.io.mmread(data / f"{stiffness}.mtx"))
        A = sparse.csr_array(scipy.io.mmread(data / f"{mass}.mtx") if mass else sparse.eye_array(M.shape[0]))
        reciprocals = scipy.linalg.eigh(A.toarray(), (M - shift * A).toarray(), eigvals_only=True)
        yield Problem(f"{name}, {k} modes", M, A, shift + 1 / reciprocals[: -k - 1 : -1], shift)


def _band(n: int) -> Problem:
    M = sparse.diags_array([-0.4, np.arange(1.0, n + 1), -0.4], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    A = sparse.diags_array([0.1, 1.0, 0.1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    # The lowest modes are confined to the first rows, so a corner of the pencil gives them to rounding.
    exact = scipy.linalg.eigh(M[:200, :200].toarray(), A[:200, :200].toarray(), eigvals_only=True)[:8]
    return Problem(f"banded, n = {n:,}, 8 modes", M, A, exact)


def _grid(*sides: int) -> Problem:
    """The Laplacian of a box. In a cube the second eigenvalue is triple, which Lanczos finds only through rounding."""
    lines = [sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) for side in sides]
    modes = [2 - 2 * np.cos(np.pi * np.arange(1, 5) / (side + 1)) for side in sides]
    exact, M = np.sort(reduce(np.add.outer, modes), axis=None)[:4], reduce(sparse.kronsum, lines).tocsr()
    return Problem(f"3-D grid, {'×'.join(map(str, sides))}, 4 modes", M, sparse.eye_array(M.shape[0]).tocsr(), exact)


def _tensor(matrix: sparse.csr_array, device: str) -> Tensor:
    entries = matrix.tocoo()
    indices = np.stack([entries.row, entries.col])
    return torch.sparse_coo_tensor(
        indices, entries.data, entries.shape, device=device, check_invariants=True
    ).coalesce()


def _race(works: Mapping[str, Callable[[], object] | None], quick: bool, rounds: int = 5) -> dict[str, float]:
    """Median seconds; inf for a contestant that is None."""
    measures = {name: timed(work, 0 if quick else 0.2) for name, work in works.items() if work is not None}
    times = interleave({name: rested(measure, quick) for name, measure in measures.items()}, 1 if quick else rounds)
    return {name: times.get(name, math.inf) for name in works}


def _loosest(problem: Problem, solve: Callable[[float], Any], quick: bool) -> Callable[[], object] | None:
    deadline = clock() + PATIENCE
    for power in (6,) if quick else range(-2, 15):
        if problem.is_solved_by(solve(10.0**-power)):
            return partial(solve, 10.0**-power)
        if clock() > deadline:
            break
    return None


def _by_scipy(problem: Problem, start: np.ndarray, M: Any, tolerance: float) -> np.ndarray:
    """With the inverse diagonal as the preconditioner."""
    P = sparse.diags_array(1 / problem.M.diagonal())
    return lobpcg(M, start.copy(), problem.mass, P, tol=tolerance, maxiter=500, largest=False)[0]


def _start(problem: Problem) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(problem.M.shape[0], len(problem.exact)))


def _by_default(problem: Problem, device: str, quick: bool) -> Row:
    """From the sparse matrices to the answer. A peer that is far behind in a first run is not timed again."""
    (n, _), k = problem.M.shape, len(problem.exact)
    given = (problem.M, problem.A) if device == "cpu" else (_tensor(problem.M, device), _tensor(problem.A, device))

    given = given if problem.mass is not None else (given[0], None)

    def lanczos(tolerance: float) -> np.ndarray:
        return eigsh(problem.M, k, which="SA", tol=min(tolerance, 1e-2), v0=_start(problem)[:, 0])[0]

    def dense() -> np.ndarray:
        return scipy.linalg.eigh(problem.M.toarray(), problem.A.toarray(), subset_by_index=[0, k - 1])[0]

    def shift_invert(tolerance: float) -> np.ndarray:
        return eigsh(problem.M, k, problem.mass, problem.shift, tol=min(tolerance, 1e-4), v0=_start(problem)[:, 0])[0]

    works = {"ours": lambda: ist.eigenpairs(*given, k).values}
    assert problem.is_solved_by(works["ours"]())
    if n < 1000:
        works["SciPy's eigh"] = dense
    if n < 25_000:  # On the grid, the factorisation alone takes several times as long as LOBPCG.
        works["SciPy's shift-invert"] = _loosest(problem, shift_invert, quick)
    if problem.name.startswith("3-D"):  # The other spectra are too wide for it.
        works["SciPy's Lanczos"] = _loosest(problem, lanczos, quick)
    if n > 10_000:  # On the small, stiff pencils it needs hundreds of iterations, or never gets there.
        works["SciPy's lobpcg"] = _loosest(problem, partial(_by_scipy, problem, _start(problem), problem.M), quick)
    times = _race(works, quick)
    ours = times.pop("ours")
    peer = min(times, key=times.__getitem__)
    label = f"{problem.name.rpartition(', ')[0]}, against {peer}"
    return Row(VALUES, f"default call: {problem.name}", peer, ours, times.pop(peer), listing(times), label)


def _by_lobpcg(problem: Problem, device: str, quick: bool) -> Row:
    """The same start and preconditioner for all. Products with M are counted in columns, in a run of their own."""
    start, n, k = _start(problem), problem.M.shape[0], len(problem.exact)
    M, A, P = (
        _tensor(matrix, device) for matrix in (problem.M, problem.A, sparse.diags_array(1 / problem.M.diagonal()))
    )
    x0, inverse_diagonal, columns = torch.tensor(start, device=device), P.values(), []

    def ours(M: Any, tolerance: float) -> Tensor:
        options = {"preconditioner": inverse_diagonal, "x0": x0, "rtol": min(tolerance, 1e-2)}
        return ist.eigenpairs(M, A, k, method="lobpcg", **options).values

    def by_torch(tolerance: float) -> Tensor:
        return torch.lobpcg(M, k, A, X=x0.clone(), iK=P, tol=tolerance, niter=500, largest=False)[0]

    def counted(matrix: Any, Y: Any) -> Any:
        columns.append(Y.shape[1])
        return matrix @ Y

    def products(solve: Callable[[float], Any]) -> int:
        work = _loosest(problem, solve, quick)
        columns.clear()
        return 0 if work is None or work() is None else sum(columns)

    solvers = {"ours": partial(ours, M), "SciPy's lobpcg": partial(_by_scipy, problem, start, problem.M)}
    works = {name: _loosest(problem, solve, quick) for name, solve in {**solvers, "torch's lobpcg": by_torch}.items()}
    times = _race(works, quick, 3)
    operator = ist.Operator(partial(counted, M), n, dtype=torch.float64, device=device)
    counts = (
        products(partial(ours, operator)),
        products(partial(_by_scipy, problem, start, partial(counted, problem.M))),
    )
    seconds = times.pop("ours")
    peer = min(times, key=times.__getitem__)
    theirs = times.pop(peer)
    note = f"{listing(times)}; products with M: ours {counts[0]}, SciPy's {counts[1]}"
    return Row(VALUES, f"LOBPCG from one start: {problem.name}", peer, seconds, theirs, note)


def _table_1(device: str, quick: bool) -> Row:
    n = 20 if quick else 400
    problem = trace_problem(n, device)
    manifold, counts = ist.IndefiniteStiefel(problem.A, problem.J), (2 * n // 5, n // 10)
    works = {
        "ours": lambda: ist.eigenpairs(*problem.data, problem.A, *counts).result,
        "minimize": lambda: ist.minimize(
            problem.pair, manifold, problem.start, gradient=True, method="lbfgs", rtol=1e-5
        ),
    }
    errors = [problem.error(work().cost) for work in works.values()]
    times = _race(works, quick, 3)
    note = f"relative error of the cost: {errors[0]:.0e} against {errors[1]:.0e}"
    return Row(VALUES, f"the paper's trace problem, n = {n}", "our minimize", times["ours"], times["minimize"], note)


def _loss(values: Tensor, vectors: Tensor) -> Tensor:
    """It involves both, and no phase."""
    weights = torch.linspace(0, 1, vectors.shape[-2], dtype=values.dtype, device=values.device)[:, None]
    return values.sum() + (weights * (vectors * vectors.conj()).real).sum()


def _gradient_row(work: str, peer: str, solvers: list[Callable[..., Any]], leaves: list[Tensor], quick: bool) -> Row:
    """Forward and backward, for our solver and then the peer's."""

    def gradients(solve: Callable[..., Any]) -> list[Tensor]:
        return [G + G.mH for G in torch.autograd.grad(_loss(*solve(*leaves)[:2]), leaves)]

    torch.testing.assert_close(*map(gradients, solvers), rtol=1e-6, atol=1e-6)
    times = _race({name: partial(gradients, solve) for name, solve in zip(("ours", peer), solvers, strict=True)}, quick)
    return Row(
        GRADIENTS, work, peer, times["ours"], times[peer], label=f"{work.removesuffix(', 6 modes')}, against {peer}"
    )


def _positive_definite(*shape: int, dtype: torch.dtype, device: str) -> Tensor:
    root = torch.randn(*shape, shape[-1], dtype=dtype, device=device)
    return (root @ root.mH / shape[-1] + torch.eye(shape[-1], device=device)).requires_grad_()


def _small_pencils(device: str, quick: bool) -> Row:
    count = 50 if quick else 10_000
    signs = ist.signature(4, 4, dtype=torch.float64, device=device)

    def unchecked(M: Tensor) -> tuple[Tensor, Tensor]:
        L = torch.linalg.cholesky(M)
        energies, Q = torch.linalg.eigh(L.mH @ (signs[:, None] * L))
        vectors = torch.linalg.solve_triangular(L.mH, Q[..., 4:], upper=True)
        return energies[:, 4:], vectors * energies[:, None, 4:].sqrt()

    solvers = [lambda M: ist.eigenpairs(M, signs, 4), unchecked]
    leaves = [_positive_definite(count, 8, dtype=torch.complex128, device=device)]
    return _gradient_row(f"{count:,} complex 8×8 pencils", "torch's Cholesky and eigh", solvers, leaves, quick)


def _dense_pencil(n: int, device: str, quick: bool) -> Row:
    from xitorch import LinearOperator
    from xitorch.linalg import symeig

    def by_xitorch(M: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
        return symeig(LinearOperator.m(M, is_hermitian=True), 6, "lowest", LinearOperator.m(A, is_hermitian=True))

    leaves = [_positive_definite(n, dtype=torch.float64, device=device) for _ in range(2)]
    solvers = [lambda M, A: ist.eigenpairs(M, A, 6), by_xitorch]
    return _gradient_row(f"dense definite pencil, n = {n}, 6 modes", "xitorch's symeig", solvers, leaves, quick)


def _backward_pass(problem: Problem, device: str, quick: bool) -> Row:
    leaves = [_tensor(matrix, device).requires_grad_() for matrix in (problem.M, problem.A)]
    forward = partial(ist.eigenpairs, *leaves, len(problem.exact))
    loss = _loss(*forward()[:2])
    times = _race(
        {"backward": lambda: torch.autograd.grad(loss, leaves, retain_graph=True), "forward": forward}, quick, 3
    )
    return Row(GRADIENTS, f"backward pass: {problem.name}", "our forward pass", times["backward"], times["forward"])


def run(device: str, quick: bool, data: Path) -> Iterator[Row]:
    large = [_band(500), _grid(8, 8, 8)] if quick else [_band(20_000), _grid(30, 30, 30)]
    box = _grid(7, 8, 9) if quick else _grid(27, 30, 33)
    if not data.is_dir():
        print(f"No folder {data}: the real pencils are left out.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The peers warn about every tolerance that they miss.
        for problem in [*(_real_problems(data) if data.is_dir() and not quick else []), *large, box]:
            yield _by_default(problem, device, quick)
        for problem in large:
            yield _by_lobpcg(problem, device, quick)
        yield _table_1(device, quick)
        yield _small_pencils(device, quick)
        for n in (20,) if quick else (200, 1000):
            yield _dense_pencil(n, device, quick)
        for problem in large:
            yield _backward_pass(problem, device, quick)
