"""How well each optimizer learns a matrix with a large boost in float32: python -m benchmarks.boosts"""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torch_istiefel as ist

Maker = Callable[[nn.Parameter, ist.IndefiniteStiefel], torch.optim.Optimizer]
# Each takes a factor on its learning rate.
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "riemannian(Adam)": lambda P, manifold, by=1: ist.riemannian(torch.optim.Adam([P], 0.3 * by), manifold),
    "riemannian(SGD)": lambda P, manifold, by=1: ist.riemannian(torch.optim.SGD([P], 0.5 * by, 0.9), manifold),
    "RiemannianAdam": lambda P, manifold, by=1: ist.RiemannianAdam([P], 0.3 * by, manifold=manifold),
    "RiemannianSGD": lambda P, manifold, by=1: ist.RiemannianSGD([P], 0.5 * by, 0.9, manifold=manifold),
}
# The shapes (n, k, negative signs) and the rapidity of each column of the table.
SMALL = [(8, 8, 1), (32, 32, 8), (48, 16, 4)]
COLUMNS = {"rapidity 3": (SMALL, 3), "4": (SMALL, 4), "5": (SMALL, 5)}
COLUMNS |= {f"{n}×{n}, rapidity 3": ([(n, n, n // 4)], 3) for n in (64, 128, 160)}


def start(n: int, k: int, q: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Return columns of the identity: an n×k point with no boost, whose last q columns have the negative sign."""
    return torch.eye(n, dtype=dtype)[:, [*range(k - q), *range(n - q, n)]]


def boost(n: int, k: int, q: int, rapidity: float, dtype: torch.dtype = torch.float64) -> Tensor:
    """Return `start` after a random rotation, and then a boost in q random planes."""
    H, Q = torch.zeros(2, n, n, dtype=dtype)
    H[: n - q, n - q :] = torch.randn(n - q, q, dtype=dtype)
    Q[: n - q, : n - q] = torch.randn(n - q, n - q, dtype=dtype) / n**0.5
    H *= rapidity / torch.linalg.matrix_norm(H, 2)
    return (H + H.mH).matrix_exp() @ (0.8 * (Q - Q.mH)).matrix_exp() @ start(n, k, q, dtype)


def manifold_for(n: int, k: int, q: int) -> ist.IndefiniteStiefel:
    return ist.IndefiniteStiefel(ist.signature(n - q, q), ist.signature(k - q, q))


def fit(make: Maker, manifold: ist.IndefiniteStiefel, first: Tensor, targets: Tensor, steps: int = 400) -> Tensor:
    """Learn a batch of targets T from random pairs (x, Tx), and return the largest relative error."""
    optimizer = make(P := nn.Parameter(first.expand_as(targets).clone()), manifold)
    schedule, (n, k) = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), first.shape
    for step in range(steps):
        x = torch.randn(k, 64).to(targets)
        P.grad = (2 / (64 * n) * (P.detach().to(x) - targets) @ x @ x.mH).to(P)
        optimizer.step()
        schedule.step()
        assert step % 20 or manifold.in_manifold(P)
    return ((P.detach() - targets).norm(dim=(1, 2)) / targets.norm(dim=(1, 2))).max()


def error(name: str, shape: tuple[int, int, int], rapidity: float) -> float:
    """Return the largest error among three targets, at the better of the optimizer's rate and three times that."""
    torch.manual_seed(0)
    targets = torch.stack([boost(*shape, rapidity) for _ in range(3)]).float()
    makers = [partial(OPTIMIZERS[name], by=by) for by in (1, 3)]
    return min(float(fit(make, manifold_for(*shape), start(*shape), targets, 500)) for make in makers)


def main() -> None:
    warnings.simplefilter("ignore")  # Of cut steps and of large weights, which are the subject here.
    print("| optimizer |", " | ".join(COLUMNS), "|\n" + "| --- " * (len(COLUMNS) + 1) + "|")
    for name in OPTIMIZERS:
        errors = [max(error(name, shape, rapidity) for shape in shapes) for shapes, rapidity in COLUMNS.values()]
        print(f"| `{name}` |", " | ".join(f"{own:.0e}" for own in errors), "|", flush=True)


if __name__ == "__main__":
    main()
