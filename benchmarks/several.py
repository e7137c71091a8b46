"""A default `minimize` on problems with several unknowns, in any units, and its work beside pymanopt's `Product`.

Each function draws one problem from torch's global generator, with data of the given size. Work is counted as in
`any_cost.py`.
"""

import argparse
import itertools
import math
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np
import pymanopt
import torch
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from torch import Tensor

import torch_istiefel as ist

from .any_cost import TARGET, Counted, count_pymanopt
from .costs import covariance, frame, laplacian, randn

SCALES = (1e-5, 1.0, 1e5)


class Problem(NamedTuple):
    """The first `frames` unknowns have orthonormal columns, and the others are free."""

    cost: Callable[..., Tensor]
    starts: list[Tensor]
    frames: int
    minimum: float | None  # None if there is no formula.

    def manifolds(self) -> list[ist.IndefiniteStiefel | None]:
        own = [ist.IndefiniteStiefel(*(X.new_ones(size) for size in X.shape)) for X in self.starts[: self.frames]]
        return own + [None] * (len(self.starts) - self.frames)


def tucker(scale: float) -> Problem:
    """A planted fit, from a core of zeros."""
    shapes = (12, 3), (10, 3), (8, 2)

    def full(A: Tensor, B: Tensor, C: Tensor, core: Tensor) -> Tensor:
        return torch.einsum("abc,ia,jb,kc->ijk", core, A, B, C)

    T = scale * full(*[frame(*shape) for shape in shapes], randn(3, 3, 2))
    starts = [*[frame(*shape) for shape in shapes], 0 * randn(3, 3, 2)]
    return Problem(lambda *unknowns: (full(*unknowns) - T).square().sum(), starts, 3, 0.0)


def completion(scale: float) -> Problem:
    """A matrix of rank three from half of its entries. The start is the SVD of those."""
    M, seen = scale * randn(30, 3) @ randn(3, 25), torch.rand(30, 25) < 0.5
    U, values, Vh = torch.linalg.svd(M * seen)
    starts = [U[:, :3].contiguous(), Vh[:3].T.contiguous(), values[:3].diag()]
    return Problem(lambda U, V, S: ((U @ S @ V.T - M) * seen).square().sum(), starts, 2, 0.0)


def two_spins(scale: float) -> Problem:
    """Unrestricted Hartree–Fock of a Hubbard chain, with five electrons of one spin and four of the other."""
    L = laplacian(10)

    def energy(up: Tensor, down: Tensor) -> Tensor:
        kinetic = (up * (L @ up)).sum() + (down * (L @ down)).sum()
        return scale * (kinetic + 2 * up.square().sum(1) @ down.square().sum(1))

    return Problem(energy, [frame(10, 5), frame(10, 4)], 2, None)


def synchronization(scale: float) -> Problem:
    """Six rotations from noisy measurements of all their ratios."""
    truth = [R * R.det() for R in frame(6, 3, 3)]
    ratios = {
        (i, j): scale * (truth[i] @ truth[j].T + 0.1 * randn(3, 3)) for i, j in itertools.combinations(range(6), 2)
    }

    def cost(*R: Tensor) -> Tensor:
        return sum((scale * R[i] @ R[j].T - ratio).square().sum() for (i, j), ratio in ratios.items())

    starts = [R @ (0.3 * (K - K.T)).matrix_exp() for R, K in zip(truth, randn(6, 3, 3), strict=True)]
    return Problem(cost, starts, 6, None)


def singular_vectors(scale: float) -> Problem:
    M, weights = scale * frame(20, 15) @ covariance(15, 1), torch.tensor([3.0, 2, 1]).double()
    minimum = -float(torch.linalg.svdvals(M)[:3] @ weights)
    return Problem(lambda U, V: -(U * (M @ V)).sum(0) @ weights, [frame(20, 3), frame(15, 3)], 2, minimum)


def rigid_motion(scale: float) -> Problem:
    """A rotation, a stretch and a shift between two noisy clouds. The stretch has no units, and the shift has."""
    x, R = scale * randn(40, 3), frame(3, 3)
    y = 1.7 * x @ (R * R.det()) + scale * (3 * randn(3) + 0.1 * randn(40, 3))
    a, b = x - x.mean(0), y - y.mean(0)
    minimum = float(b.square().sum() - torch.linalg.svdvals(a.T @ b).sum() ** 2 / a.square().sum())
    starts = [(R * R.det()) @ (0.3 * ((K := randn(3, 3)) - K.T)).matrix_exp(), 1 + 0 * randn(), 0 * randn(3)]
    return Problem(lambda R, stretch, shift: (stretch * x @ R + shift - y).square().sum(), starts, 1, minimum)


def low_rank_fit(scale: float) -> Problem:
    """Principal components as a frame and free loadings, from loadings that ignore the units of the data."""
    M = scale * frame(25, 12) @ covariance(12, 1.5)
    minimum = float(torch.linalg.svdvals(M)[3:].square().sum())
    return Problem(lambda U, W: (U @ W - M).square().sum(), [frame(25, 3), randn(3, 12)], 1, minimum)


PROBLEMS = {
    draw.__name__: draw
    for draw in (tucker, completion, two_spins, synchronization, singular_vectors, rigid_motion, low_rank_fit)
}


def run_pymanopt(problem: Problem, optimizer: type, starts: list[Tensor], **options: float) -> Counted:
    kinds = [pymanopt.manifolds.Stiefel] * problem.frames + [pymanopt.manifolds.Euclidean] * len(starts)
    x0 = [np.atleast_1d(X.numpy()) for X in starts]
    manifold = pymanopt.manifolds.Product([kind(*x.shape) for kind, x in zip(kinds, x0, strict=False)])
    return count_pymanopt(problem.cost, manifold, x0, optimizer, **options)


def level_to_reach(name: str, seed: int, scale: float) -> float:
    """The cost at which all but `TARGET` of the way is done, where the start has the units of the data."""
    torch.manual_seed(seed)
    unit = PROBLEMS[name](1.0)
    start, minimum = float(unit.cost(*unit.starts)), unit.minimum
    if minimum is None:
        minimum = run_pymanopt(unit, TrustRegions, unit.starts, min_gradient_norm=1e-10).lowest
    degree = 1 if name in ("two_spins", "singular_vectors") else 2
    return scale**degree * (minimum + TARGET * (start - minimum))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    print("| problem | seed | scale | reason | work to the target | pymanopt's | work to the stop | pymanopt's |")
    print("| --- " * 8 + "|")
    right, ratios, runs = 0, [], list(itertools.product(PROBLEMS, range(parser.parse_args().seeds), SCALES))
    for name, seed, scale in runs:
        level = level_to_reach(name, seed, scale)
        torch.manual_seed(seed)
        problem = PROBLEMS[name](scale)
        result = ist.minimize(ours := Counted(problem.cost), problem.manifolds(), problem.starts)
        right += bool(result.converged and result.cost <= level)
        peers = [run_pymanopt(problem, optimizer, problem.starts) for optimizer in (ConjugateGradient, TrustRegions)]
        to_target = min(peer.work_to(level) for peer in peers)
        to_stop = min((peer.work for peer in peers if peer.lowest <= level), default=math.inf)
        cells = name, seed, f"{scale:g}", result.reason, ours.work_to(level), to_target, ours.work, to_stop
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        ratios += [(ours.work_to(level) / to_target, ours.work / to_stop)] if to_target < math.inf else []
    print(f"\n{right} of {len(runs)} runs are right. pymanopt reaches the target in {len(ratios)}.")
    for end, own in zip(("to the target", "to the stop"), zip(*ratios, strict=True), strict=True):
        print(f"Ours ÷ theirs, {end}: median {median(own):.2f}, most {max(own):.2f}.")


if __name__ == "__main__":
    main()
