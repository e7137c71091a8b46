"""The nearest symplectic matrix, beside the published method in NumPy; and Lorentz frames, beside `normalize`."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import torch_istiefel as ist

from .solving import STEPS, Reached
from .timing import SOLVING, TRAINING, Row, clock, interleave, listing, rested, timed


def _form_times(X: np.ndarray) -> np.ndarray:
    return np.concatenate([X[len(X) // 2 :], -X[: len(X) // 2]])


def published(evaluate: Callable, X: np.ndarray, variant: int) -> None:
    """The method of Gao, Son, Absil and Stykel (arXiv:2006.15226, 2021), transcribed from its formulas.

    It has their Cayley retraction in low-rank form, alternating Barzilai-Borwein steps, and either `variant` of their
    canonical-like metric, with ρ = 1/2 for the first and 1 for the second.
    """
    rho, (cost, G), eye = variant / 2, evaluate(X), np.eye(2 * X.shape[1])
    reference, weight, step, last = cost, 1.0, 1e-3, None
    for iteration in range(STEPS):
        JX, XJ = _form_times(X), -_form_times(X.T).T
        if variant == 1:
            P = G - JX @ np.linalg.solve(X.T @ X, JX.T @ G)
        else:
            P = G - JX @ (XJ.T @ G)
            P = P - XJ @ (JX.T @ P)
        P += rho / 2 * X @ (X.T @ G)
        U, V = np.hstack([P, XJ]), np.hstack([XJ, P])
        K, N = V.T @ _form_times(U), V.T @ JX
        gradient = U @ N
        if last is not None:
            S, Y = X - last[0], gradient - last[1]
            step = np.vdot(S, S) / abs(np.vdot(S, Y)) if iteration % 2 else abs(np.vdot(S, Y)) / np.vdot(Y, Y)
        last, slope, step = (X, gradient), np.vdot(G, gradient), min(max(step, 1e-15), 1e15)
        while True:
            X = last[0] - step * U @ np.linalg.solve(eye + step / 2 * K, N)
            cost, G = evaluate(X)
            if cost <= reference - 1e-4 * step * slope or step < 1e-15:
                break
            step *= 0.1
        reference, weight = (0.85 * weight * reference + cost) / (0.85 * weight + 1), 0.85 * weight + 1


def nearest(device: str, quick: bool) -> Iterator[Row]:
    """The target is a Gaussian matrix of spectral norm 1, and the start is the plainest point."""
    for n, k, size in [(8, 4, 1)] if quick else [(400, 80, 1), (400, 80, 2)]:
        manifold = ist.IndefiniteStiefel(
            *(ist.symplectic_form(m // 2, dtype=torch.float64, device=device) for m in (n, k))
        )
        T, start = torch.randn(n, k, dtype=torch.float64, device=device), manifold.sample(scale=0)
        T *= size / torch.linalg.matrix_norm(T, 2)
        least = float(ist.minimize(lambda X, T=T: (X - T).square().sum(), manifold, start, rtol=1e-10).cost)
        races = {who: partial(_race, manifold, T, start, least * (1 + 1e-7), who) for who in ("auto", "bb", 1, 2)}
        times = interleave({who: rested(race, quick) for who, race in races.items()}, 1 if quick else 7)
        variant, work = min((1, 2), key=times.__getitem__), f"nearest symplectic matrix, {n}×{k}, target of norm {size}"
        label = f"nearest symplectic, {n}×{k}, against Gao et al." * (size == 1)
        peer, note = f"Gao et al. in NumPy, metric {variant}", listing({"bb": times["bb"]})
        yield Row(SOLVING, f"{work}, to 1e-07", peer, times["auto"], times[variant], note, label)


def _race(manifold: ist.IndefiniteStiefel, T: torch.Tensor, start: torch.Tensor, goal: float, who: str | int) -> float:
    target = T if isinstance(who, str) else T.cpu().numpy()

    def evaluate(X: torch.Tensor) -> tuple:
        E = X - target
        if (cost := (E * E).sum()) <= goal:
            raise Reached
        return cost, 2 * E

    began = clock()
    try:
        if isinstance(who, str):
            ist.minimize(evaluate, manifold, start, method=who, gradient=True, rtol=0, max_iter=STEPS)
        else:
            published(evaluate, start.cpu().numpy(), who)
    except Reached:
        return clock() - began
    return math.inf


def frames(device: str, quick: bool) -> Iterator[Row]:
    """On raw outputs, as a network gives them, and on matrices near frames, which `normalize` finds easier."""
    signs = ist.signature(1, 3, device=device)
    manifold, Y = ist.IndefiniteStiefel(signs, signs), torch.randn(16 if quick else 8192, 4, 4, device=device)
    Y[:, 0, 0] = Y[:, 1:, 0].norm(dim=-1) + 0.5  # Timelike, as a sum of momenta is.
    yield _frames(manifold, Y, "raw outputs", quick)
    yield _frames(manifold, manifold.gram_schmidt(Y) + 0.1 * torch.randn_like(Y).tanh(), "nearly frames", quick)


def _frames(manifold: ist.IndefiniteStiefel, Y: torch.Tensor, kind: str, quick: bool) -> Row:
    G = torch.randn_like(Y.requires_grad_())
    works = {"ours": manifold.gram_schmidt, "proper": partial(manifold.gram_schmidt, proper=True)}
    measures = {
        name: timed(lambda work=work: torch.autograd.grad(work(Y), Y, G), 0 if quick else 0.3)
        for name, work in {**works, "normalize": manifold.normalize}.items()
    }
    times = interleave(measures, 1 if quick else 7)
    work = f"`gram_schmidt`, forward and backward, {len(Y):,} Lorentz frames from {kind}"
    note = listing({"with `proper`": times["proper"]})
    return Row(TRAINING, work, "our normalize", times["ours"], times["normalize"], note)
