"""Embed a hierarchy in hyperbolic space, where a tree fits in few dimensions.

Each row of an embedding table is a point of the hyperboloid. A node is drawn towards its ancestors, and away from other
nodes (Nickel and Kiela, "Learning continuous hierarchies in the Lorentz model of hyperbolic geometry", 2018). The mean
rank says where a true ancestor stands among all the nodes that are none: 1 is perfect.

FILE is a CSV file with a child and its parent in each row. Without one, a tree is generated.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path

import networkx as nx
import torch
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from torch import Tensor, nn
from tqdm import trange

import torch_istiefel as ist

BATCH, NEGATIVES, WARM_UP = 256, 50, 0.02


def distances(x: Tensor, y: Tensor) -> Tensor:
    """Between each row of x and each row of y."""
    cosh = -(x * ist.signature(x.shape[-1] - 1, 1, dtype=x.dtype, device=x.device)) @ y.mT
    return cosh.clamp(min=1 + 1e-12).acosh()  # The derivative at 1 is infinite.


def ours(start: Tensor, lr: float) -> tuple[nn.Embedding, torch.optim.Optimizer]:
    table = nn.Embedding.from_pretrained(start, freeze=False)  # A batch meets most rows. Else pass sparse=True.
    ist.indefinite_stiefel(table, "weight", ist.signature(start.shape[1] - 1, 1), [-1], direct=True, blocks=len(start))
    return table, ist.RiemannianAdam(table.parameters(), lr)


def geoopts(start: Tensor, lr: float) -> tuple[Callable[[Tensor], Tensor], torch.optim.Optimizer]:
    import geoopt

    table = geoopt.ManifoldParameter(start.roll(1, -1), manifold=geoopt.Lorentz().to(start.device))  # Time comes first.
    optimizer = geoopt.optim.RiemannianAdam([table], lr, stabilize=1)
    return lambda nodes: nn.functional.embedding(nodes, table.roll(-1, -1)), optimizer


def train(make: Callable, is_ancestor: Tensor, dimensions: int, lr: float, epochs: int) -> Tensor:
    """`is_ancestor[i, j]` says whether j is an ancestor of i."""
    count, device, pairs = len(is_ancestor), is_ancestor.device, is_ancestor.nonzero()
    hyperboloid = ist.IndefiniteStiefel(ist.signature(dimensions, 1, dtype=torch.float64, device=device), [-1])
    table, optimizer = make(hyperboloid.sample(count, scale=2e-3)[..., 0], lr)
    is_no_negative, first = is_ancestor.clone().fill_diagonal_(True), torch.tensor([0], device=device)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda epoch: 0.1 if epoch < WARM_UP * epochs else min(1, 2 * (1 - epoch / epochs))
    )
    for _ in (bar := trange(epochs, unit="epoch", leave=False, disable=None)):
        for batch in pairs[torch.randperm(len(pairs))].split(BATCH):
            child, others = batch[:, :1], torch.randint(count, (len(batch), NEGATIVES), device=device)
            nodes = torch.cat([batch[:, 1:], others], 1)  # The ancestor comes first.
            is_left_out = is_no_negative[child.squeeze(1)].gather(1, nodes).index_fill_(1, first, False)
            scores = -distances(table(child), table(nodes)).squeeze(1).masked_fill(is_left_out, math.inf)
            loss = -scores.log_softmax(1)[:, 0].mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
    return table(torch.arange(count, device=device)).detach()


def mean_rank(points: Tensor, is_ancestor: Tensor) -> float:
    if not points.isfinite().all():
        return math.nan
    everything = distances(points, points).fill_diagonal_(math.inf)
    others = everything.masked_fill(is_ancestor, math.inf).sort().values
    return float((1 + torch.searchsorted(others, everything, right=True))[is_ancestor].double().mean())


def picture(points: Tensor, graph: nx.DiGraph) -> pyplot.Figure:
    """The Poincaré disk. From more dimensions, a point keeps its distance from the root, and its angle in a plane."""
    names, sizes = list(graph), [len(nx.ancestors(graph, node)) for node in graph]
    x, t, root = points[:, :-1].cpu(), points[:, -1:].cpu(), points[max(range(len(names)), key=sizes.__getitem__)].cpu()
    along = x @ root[:-1, None]
    x, t = x + (along / (1 + root[-1]) - t) * root[:-1], t * root[-1] - along  # The boost that centres the root.
    directions = nn.functional.normalize(x)
    plane = nn.functional.normalize(directions @ torch.linalg.svd(directions, full_matrices=False).Vh[:2].T)
    places = dict(zip(names, (plane * x.norm(dim=1, keepdim=True) / (1 + t)).tolist(), strict=True))
    figure, axes = pyplot.subplots(figsize=(7, 7), layout="constrained")
    axes.add_patch(pyplot.Circle((0, 0), 1, fill=False, color="0.6"))
    axes.add_collection(
        LineCollection([(places[a], places[b]) for a, b in graph.edges], colors="C0", lw=0.3, alpha=0.5)
    )
    axes.scatter(*zip(*places.values(), strict=True), s=[3 + size**0.5 for size in sizes], color="C1", zorder=2)
    labelled: list[list[float]] = []
    for _, name in sorted(zip(sizes, map(str, names), strict=True), reverse=True)[:40]:
        if all(math.hypot((places[name][0] - x) / 2, places[name][1] - y) > 0.15 for x, y in labelled):
            axes.annotate(name.partition(".n.")[0], places[name], (3, 3), textcoords="offset points", fontsize=9)
            labelled.append(places[name])
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.05, 1.05), aspect="equal", title=f"{len(names)} nodes in the Poincaré disk")
    axes.axis("off")
    return figure


def main() -> None:
    from common import options, save
    from edges import read_edges

    parser = options(__doc__)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--dimensions", type=int, default=5)
    parser.add_argument("--epochs", type=int, default=1000)
    parser.add_argument("--lr", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--geoopt", type=float, nargs="*", metavar="LR", help="also run geoopt's Adam, at these rates")
    arguments = parser.parse_args()
    if arguments.dimensions < 2:
        parser.error("--dimensions must be at least 2")
    tree = [(str(node), str((node - 1) // 3)) for node in range(1, 364)]
    graph = nx.DiGraph(read_edges(arguments.file) if arguments.file else tree)
    if not nx.is_directed_acyclic_graph(graph):
        raise SystemExit(f"This is no hierarchy: {nx.find_cycle(graph)[0][0]!r} is its own ancestor.")
    closure = nx.to_numpy_array(nx.transitive_closure_dag(graph), list(graph), dtype=bool)
    is_ancestor = torch.tensor(closure, device=arguments.device)
    print(f"{len(graph)} nodes, {int(is_ancestor.sum())} pairs of a node and its ancestor")
    runs = [("torch_istiefel", ours, arguments.lr)]
    runs += [] if arguments.geoopt is None else [("geoopt", geoopts, lr) for lr in arguments.geoopt or [0.02]]
    for library, make, lr in runs:
        torch.manual_seed(arguments.seed)
        began, points = time.perf_counter(), train(make, is_ancestor, arguments.dimensions, lr, arguments.epochs)
        seconds = time.perf_counter() - began
        print(f"{library:15} lr {lr:g}: mean rank {mean_rank(points, is_ancestor):.2f} in {seconds:.0f} s", flush=True)
        if make is ours:
            save(picture(points, graph), arguments.output / "hierarchy.png")


if __name__ == "__main__":
    main()
