"""Growth with n for a sparse indefinite A, and a batch of small problems against a loop."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
import torch
from scipy import sparse

import torch_istiefel as ist

from .timing import SOLVING, Row, clock


def _sparse_run(n: int, device: str) -> tuple[float, float]:
    """Seconds per iteration of the default method with a full history, and the process's peak bytes."""
    A = sparse.diags_array([0.3, np.where(np.arange(n) % 4, 1.0, -1.0), 0.3], offsets=[-1, 0, 1], shape=(n, n))
    weights = torch.linspace(1, 100, n, dtype=torch.float64, device=device)[:, None]

    def pair(X: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        G = 2 * weights * X
        return torch.dot(X.view(-1), G.view(-1)) / 2, G

    manifold = ist.IndefiniteStiefel(A, ist.signature(6, 2))
    start = manifold.sample(generator=torch.Generator().manual_seed(0), device=device)
    result = ist.minimize(pair, manifold, start, gradient=True, max_iter=25)
    assert result.iterations == 25 and manifold.in_manifold(result.point)
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return float(result.history["seconds"].diff()[12:].median()), peak


def _growth(sizes: tuple[int, int], device: str, rounds: int) -> list[list[float]]:
    """The medians of `_sparse_run` at each size, from fresh processes taken in turns."""
    runs: dict[int, list[list[float]]] = {n: [] for n in sizes}
    for n in sizes * rounds:
        command = [sys.executable, "-m", __name__, str(n), device]
        output = subprocess.check_output(command, cwd=Path(__file__).parents[1])
        runs[n].append([float(word) for word in output.split()])
    return [[median(column) for column in zip(*runs[n], strict=True)] for n in sizes]


def sparse_growth(device: str, quick: bool) -> Iterator[Row]:
    if sys.platform != "linux":
        print("The sparse benchmark reads Linux's record of peak memory, and is left out.")
        return
    sizes = (1000, 10_000) if quick else (100_000, 1_000_000)
    (short, light), (long, heavy) = _growth(sizes, device, 1 if quick else 3)
    note = f"the process peaks at {heavy / 1e9:.2f} GB against {light / 1e9:.2f} GB"
    yield Row(
        SOLVING,
        f"one iteration with a sparse A, n = {sizes[1]:,}, k = 8",
        f"ours at n = {sizes[0]:,}",
        long,
        short,
        note,
    )


def batches(device: str, quick: bool) -> Iterator[Row]:
    count = 16 if quick else 4096
    J = ist.signature(3, 1, dtype=torch.float64, device=device)
    lorentz = ist.IndefiniteStiefel(J, J)
    X = lorentz.sample(count)
    X = lorentz.retract(X, lorentz.project(X, 0.3 * torch.randn_like(X)))
    G = torch.randn(count, 10, 4).to(X)
    B = G @ X + 0.05 * torch.randn_like(G)
    together, alone, points = [], 0.0, []
    for chunk in torch.arange(count).chunk(4):  # The loop runs once, in parts, between runs of the batch.
        began = clock()
        result = ist.procrustes(G, B, J)
        together.append(clock() - began)
        began = clock()
        points += [ist.procrustes(G[index], B[index], J).point for index in chunk]
        alone += clock() - began
    difference = (result.point - torch.stack(points)).abs().max()
    assert result.converged.all() and difference < 1e-6
    note = f"the answers differ by {difference:.0e}"
    yield Row(
        SOLVING, f"{count} Lorentz alignments in one procrustes call", "ours in a loop", median(together), alone, note
    )


if __name__ == "__main__":
    print(*_sparse_run(int(sys.argv[1]), sys.argv[2]))
