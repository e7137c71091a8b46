"""One float32 training step with A = I, beside geoopt, geotorch and torch's own `orthogonal`."""

from collections.abc import Callable, Iterator
from functools import partial

import geoopt
import geotorch
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal

import torch_istiefel as ist

from .timing import Row, interleave, listing, timed

SHAPES = ((64, 16), (1024, 64), (512, 512), (4096, 8, 4), (20000, 16))
SQUARE_LIMIT = 2048  # Settings that build n×n matrices are left out beyond this n: they only lose, slowly.
Step = Callable[[], None]


def _step(weight: Callable[[], Tensor], optimizer: torch.optim.Optimizer, target: Tensor) -> Step:
    def step() -> None:
        optimizer.zero_grad()
        (weight() - target).square().sum().backward()
        optimizer.step()

    step()
    return step


def _bare(start: Tensor, target: Tensor) -> dict[str, Step]:
    n, k = start.shape[-2:]
    X = nn.Parameter(start.clone())
    manifold = ist.IndefiniteStiefel(torch.ones(n), torch.ones(k))
    steps = {"ours": _step(lambda: X, ist.RiemannianAdam([X], manifold=manifold), target)}
    for kind in (geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact, geoopt.CanonicalStiefel):
        if n <= SQUARE_LIMIT or kind is not geoopt.CanonicalStiefel:
            Y = geoopt.ManifoldParameter(start.clone(), manifold=kind())
            steps[kind.__name__] = _step(lambda Y=Y: Y, geoopt.optim.RiemannianAdam([Y]), target)
    return steps


def _layers(start: Tensor, target: Tensor) -> dict[str, Step]:
    n, k = start.shape[-2:]
    settings = {"ours": partial(ist.indefinite_stiefel, A=torch.ones(n), J=torch.ones(k))}
    settings["torch householder, no base"] = partial(orthogonal, orthogonal_map="householder", use_trivialization=False)
    if n <= SQUARE_LIMIT:
        settings["torch householder"] = partial(orthogonal, orthogonal_map="householder")
        for name in ("cayley", "matrix_exp"):
            settings[f"torch {name}"] = partial(orthogonal, orthogonal_map=name)
            settings[f"torch {name}, no base"] = partial(orthogonal, orthogonal_map=name, use_trivialization=False)
        for name in ("cayley", "expm"):
            settings[f"geotorch {name}"] = partial(geotorch.orthogonal, triv=name)
    steps = {}
    for name, constrain in settings.items():
        layer = nn.ParameterDict({"weight": start.clone()})
        constrain(layer, "weight")
        steps[name] = _step(lambda layer=layer: layer.weight, torch.optim.Adam(layer.parameters()), target)
    return steps


def _compare(work: str, steps: dict[str, Step], limit: float, quick: bool) -> Row:
    """A short round finds the peer's two fastest settings, and a long one times them beside ours."""
    first = interleave({name: timed(step, 0.05) for name, step in steps.items() if name != "ours"}, 1)
    finalists = ["ours", *sorted(first, key=first.__getitem__)[:2]]
    rounds = 1 if quick or min(first.values()) > 2 else 15
    times = interleave({name: timed(steps[name], 0.02 if quick else 0.2) for name in finalists}, rounds)
    peer = min(finalists[1:], key=times.__getitem__)
    reference = peer if "torch" in peer else f"geoopt {peer}"
    return Row(
        work, reference, times["ours"] / times[peer], limit, listing({"ours": times["ours"], "peer": times[peer]})
    )


def run(device: str, quick: bool) -> Iterator[Row]:
    for shape in SHAPES[:1] if quick else SHAPES:
        start = torch.linalg.qr(torch.randn(shape, device=device)).Q.contiguous()
        target = torch.randn_like(start)
        yield _compare(f"RiemannianAdam step, {shape}", _bare(start, target), 1, quick)
        yield _compare(f"layer with Adam, {shape}", _layers(start, target), 0.1 if shape == (1024, 64) else 1.25, quick)
