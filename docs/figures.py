"""Draws the manual's two diagrams: python docs/figures.py"""

from pathlib import Path

import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from torch import Tensor

import torch_istiefel as ist

FOLDER = Path(__file__).parent / "images"


def orbits(axes: Axes, W: Tensor, A: Tensor, title: str) -> None:
    """Three points under one layer after another, on the level sets of xᵀAx through their starts."""
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-2.6, 2.6, 300)] * 2, indexing="xy"), -1)
    starts = torch.tensor([[0.0, 0.6], [0.0, 1.2], [0.0, 1.8]])
    axes.contour(*grid.unbind(-1), grid.square() @ A, (starts.square() @ A).sort().values, colors="0.75", linewidths=1)
    for number, start in enumerate(starts):
        path = torch.stack([torch.linalg.matrix_power(W, layers) @ start for layers in range(9)])
        axes.plot(*path.T, "o", color=f"C{number}", markersize=4)
        axes.plot(*start, "o", color=f"C{number}", markersize=9, fillstyle="none")
    axes.set(aspect="equal", title=title, xticks=[], yticks=[], xlim=(-2.6, 2.6), ylim=(-2.6, 2.6))


def why() -> None:
    figure, panels = pyplot.subplots(1, 3, figsize=(9, 4), layout="constrained")
    pyplot.rcParams["contour.negative_linestyle"] = "solid"
    round_, hyperbolic = torch.ones(2), ist.signature(1, 1)
    rotation, boost = (torch.tensor([[0, rate], [other, 0]]).matrix_exp() for rate, other in ((0.6, -0.6), (0.2, 0.2)))
    orbits(panels[0], 0.75 * rotation, round_, "Any W:\nthe signal fades, or blows up")
    orbits(panels[1], rotation, round_, "WᵀW = I:\nit keeps its length")
    orbits(panels[2], boost, hyperbolic, "WᵀAW = A = diag(1, −1):\nit stays on its hyperbola")
    figure.supxlabel("Three inputs (rings), after each of eight layers x ↦ Wx (dots)", fontsize=11)
    figure.savefig(FOLDER / "why.png", dpi=100)


def step(axes: Axes, A: list[int], X: Tensor, Z: Tensor, curve: Tensor, offsets: list[tuple[int, int]]) -> None:
    manifold = ist.IndefiniteStiefel(A, [1])
    path = manifold.retract(X[:, None], Z[:, None], torch.linspace(0, 1, 30))[..., 0]
    axes.plot(*curve, color="0.6")
    axes.plot(*path.T, "C0", linewidth=3)
    axes.annotate("", (X + Z).tolist(), X.tolist(), arrowprops={"arrowstyle": "->", "color": "C1", "linewidth": 2})
    axes.plot(*torch.stack([X + Z, path[-1]]).T, ":", color="0.4")
    marks = zip((X, X + Z, path[-1]), ("X", "X + Z", "R(Z)"), offsets, ("k", "C1", "C0"), strict=True)
    for point, name, offset, colour in marks:
        axes.plot(*point, "o", color=colour)
        axes.annotate(name, point.tolist(), offset, textcoords="offset points", color=colour, fontsize=11)
    axes.set(aspect="equal", adjustable="datalim", xticks=[], yticks=[])
    axes.margins(0.15)


def retraction() -> None:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    s = torch.linspace(-1.3, 1.4, 200)
    circle, hyperbola = torch.stack([(s + 1.2).cos(), (s + 1.2).sin()]), torch.stack([s.sinh(), s.cosh()])
    step(left, [1, 1], *torch.tensor([[0.8, 0.6], [-0.6, 0.8]]), circle, [(-12, -14), (10, -4), (-14, -17)])
    step(right, [-1, 1], *torch.tensor([[0.0, 1.0], [1.0, 0.0]]), hyperbola, [(-12, -14), (4, -12), (-34, 4)])
    left.set_title("A = diag(1, 1): a circle")
    right.set_title("A = diag(−1, 1): a hyperbola")
    figure.savefig(FOLDER / "retraction.png", dpi=100)


if __name__ == "__main__":
    why()
    retraction()
