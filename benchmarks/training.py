"""Float32 training steps, beside torch, geoopt, POGO and geotorch."""

from collections.abc import Callable, Iterator
from functools import partial

import geoopt
import geotorch
import pogo
import pogo.base
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal

import torch_istiefel as ist

from .timing import TRAINING, Row, interleave, signs, timed

SMALL = ((96, (64, 16)), (384, (32, 32)), (1, (64, 16)))
LARGE = ((48, (768, 16)), (1, (768, 768)), (1, (3072, 768)), (1, (2048, 2048)))
LAYERS = ((64, 16), (1024, 64), (512, 512))
Step = Callable[[], object]


def _name(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _orthonormal(shape: tuple[int, ...], device: str) -> Tensor:
    return torch.linalg.qr(torch.randn(shape, device=device)).Q.contiguous()


def _training(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> Step:
    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def _compare(work: str, steps: dict[str, Step], quick: bool, label: str) -> Row:
    """A short round finds the peers' two fastest settings, and a long one times them beside ours."""
    for step in steps.values():
        step()
    first = interleave({name: timed(step, 0 if quick else 0.03) for name, step in steps.items() if name != "ours"}, 1)
    finalists = ["ours", *sorted(first, key=first.__getitem__)[:2]]
    times = interleave({name: timed(steps[name], 0 if quick else 0.08) for name in finalists}, 1 if quick else 15)
    peer = min(finalists[1:], key=times.__getitem__)
    label = label and f"{label}, against {peer.partition(',')[0]}"
    return Row(TRAINING, work, peer, times["ours"], times[peer], label=label)


def whole_model(count: int, device: str, quick: bool) -> Iterator[Row]:
    def training(make: Callable[..., torch.optim.Optimizer], is_constrained: bool = True) -> Step:
        layers = nn.ModuleList(nn.Linear(16, 64) for _ in range(count))
        for layer in layers if is_constrained else []:
            ist.indefinite_stiefel(layer, "weight", signs(64, True), signs(16, True), direct=True)
        x, y = torch.randn(32, 16, device=device), torch.randn(32, 64, device=device)
        return _training(
            make(layers.to(device).parameters()), lambda: (sum(layer(x) for layer in layers) - y).square().mean()
        )

    ours = {
        "riemannian(Adam)": lambda parameters: ist.riemannian(torch.optim.Adam(parameters)),
        "RiemannianAdam": ist.RiemannianAdam,
    }
    for name, make in ours.items():
        steps = {"ours": training(make), "no constraint, torch's Adam": training(torch.optim.Adam, False)}
        work = f"a whole step of {count} direct indefinite layers of 64×16, under {name}"
        yield _compare(work, steps, quick, f"{count} layers under {name}")


def _adam(count: int, shape: tuple[int, ...], device: str, is_indefinite: bool) -> ist.RiemannianAdam:
    manifold = ist.IndefiniteStiefel(*(signs(size, is_indefinite) for size in shape))
    parameters = [nn.Parameter(manifold.sample(device=device)) for _ in range(count)]
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    return ist.RiemannianAdam(parameters, manifold=manifold)


def optimizer_step(count: int, shape: tuple[int, ...], device: str, quick: bool) -> Iterator[Row]:
    """POGO gets the weights as one batch. A measurement spans eight steps, and so one repair of a large weight."""

    def eight(optimizer: torch.optim.Optimizer) -> Callable[[], float]:
        optimizer.step()
        measure = timed(lambda: [optimizer.step() for _ in range(1 if quick else 8)], 0 if quick else 0.08)
        return lambda: measure() / (1 if quick else 8)

    batch = nn.Parameter(_orthonormal((count, *shape), device).mT.contiguous())
    batch.grad = torch.randn_like(batch)
    definite, indefinite = (_adam(count, shape, device, is_indefinite) for is_indefinite in (False, True))
    contestants = {"ours": definite, "POGO": pogo.POGO([batch], pogo.base.VectorAdam(), 1e-3), "indefinite": indefinite}
    rounds = 1 if quick else 3 if batch.numel() * shape[1] > 2**32 else 7 if batch.numel() > 2**20 else 15
    times = interleave({name: eight(optimizer) for name, optimizer in contestants.items()}, rounds)
    for group in definite.param_groups + indefinite.param_groups:
        assert all(group["manifold"].in_manifold(X) for X in group["params"])
    weights = f"one weight of {_name(shape)}" if count == 1 else f"{count} weights of {_name(shape)}"
    note = f"with an indefinite A, {times['indefinite'] / times['ours']:.2f} times ours"
    label = f"Adam's step, {weights}, against POGO" if shape in ((64, 16), (768, 768)) else ""
    yield Row(
        TRAINING, f"RiemannianAdam.step, orthogonal, {weights}", "POGO", times["ours"], times["POGO"], note, label
    )


def table_step(rows: int, device: str, quick: bool) -> Row:
    table = nn.Embedding(rows, 11, sparse=True, device=device)
    ist.indefinite_stiefel(table, "weight", ist.signature(10, 1), [-1], direct=True, blocks=rows)
    theirs = geoopt.ManifoldParameter(table.weight.detach().roll(1, -1), manifold=geoopt.Lorentz().to(device))
    chosen = torch.randperm(rows, device=device)[:512]
    steps = {
        "ours": _training(ist.RiemannianAdam(table.parameters()), lambda: table(chosen).sin().sum()),
        "geoopt, SparseRiemannianAdam": _training(
            geoopt.optim.SparseRiemannianAdam([theirs], 1e-3),
            lambda: nn.functional.embedding(chosen, theirs, sparse=True).sin().sum(),
        ),
    }
    return _compare(f"a whole step on 512 rows of a hyperbolic table of {rows:,}×11", steps, quick, "rows of a table")


def chart_layer(shape: tuple[int, ...], device: str, quick: bool) -> Row:
    start, target = _orthonormal(shape, device), torch.randn(shape, device=device)
    settings = {"ours": partial(ist.indefinite_stiefel, A=torch.ones(shape[-2]), J=torch.ones(shape[-1]))}
    for name in "householder", "cayley", "matrix_exp":
        settings[f"torch's orthogonal, {name}"] = partial(orthogonal, orthogonal_map=name, use_trivialization=False)
        settings[f"torch's orthogonal, trivialized {name}"] = partial(orthogonal, orthogonal_map=name)
    for name in "cayley", "expm":
        settings[f"geotorch, {name}"] = partial(geotorch.orthogonal, triv=name)
    steps = {}
    for name, constrain in settings.items():
        layer = nn.ParameterDict({"weight": start.clone()})
        constrain(layer, "weight")
        loss = partial(lambda layer: (layer.weight - target).square().sum(), layer)
        steps[name] = _training(torch.optim.Adam(layer.parameters()), loss)
    label = f"a layer of {_name(shape)}" if shape in LAYERS[1:] else ""
    return _compare(f"an orthogonal chart of {_name(shape)} under torch's Adam", steps, quick, label)


def run(device: str, quick: bool) -> Iterator[Row]:
    yield from whole_model(4 if quick else 96, device, quick)
    for count, shape in [(4, (64, 16))] if quick else SMALL + LARGE:
        yield from optimizer_step(count, shape, device, quick)
    yield table_step(600 if quick else 82_115, device, quick)
    for shape in LAYERS[:1] if quick else LAYERS:
        yield chart_layer(shape, device, quick)
