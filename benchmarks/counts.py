"""What a step of riemannian(AdamW) asks of a device other than the CPU: python -m benchmarks.counts"""

import torch
from torch import Tensor, nn

import torch_istiefel as ist
from tests.counters import Flops

from .timing import signs

SHAPES = (64, 16), (128, 128), (768, 768), (1024, 768), (3072, 768)


def price(A: Tensor, J: Tensor) -> Flops:
    """The work of the second step, counted on meta tensors."""
    P = nn.Parameter(torch.empty(len(A), len(J), device="meta"))
    optimizer = ist.riemannian(torch.optim.AdamW([P]), ist.IndefiniteStiefel(A, J))
    for flops in Flops(), Flops():
        P.grad = torch.ones_like(P)
        with flops:
            optimizer.step()
    return flops


def main() -> None:
    print("| weight | constraint | products | Cholesky factorisations | operators |\n" + "| --- " * 5 + "|")
    for kind in "orthogonal", "indefinite":
        for n, k in SHAPES:
            flops = price(signs(n, kind == "indefinite"), signs(k, kind == "indefinite"))
            products, factorisations = flops.multiplications / (n * k * k), flops.solves.count("cholesky_ex")
            print(f"| {n}×{k} | {kind} | {products:.1f} | {factorisations} | {flops.operators} |")


if __name__ == "__main__":
    main()
