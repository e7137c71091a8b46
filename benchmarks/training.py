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

from .timing import TRAINING, Row, has_bfloat16, interleave, signs, timed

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
    """POGO gets the weights as one batch. A measurement spans eight steps."""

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


def wrapped_step(shape: tuple[int, ...], device: str, quick: bool) -> Iterator[Row]:
    """The recommended step, on an orthogonal weight, beside POGO's. A measurement spans eight steps."""

    def eight(optimizer: torch.optim.Optimizer) -> Callable[[], float]:
        (P,) = optimizer.param_groups[0]["params"]
        G = P.grad = torch.randn_like(P)
        noise, count = G.clone(), 1 if quick else 8
        optimizer.step()
        measure = timed(lambda: [(G.copy_(noise), optimizer.step()) for _ in range(count)])  # It projects G in place.
        return lambda: measure() / count

    def ours(kind: type, is_indefinite: bool) -> torch.optim.Optimizer:
        manifold = ist.IndefiniteStiefel(*(signs(size, is_indefinite) for size in shape))
        return ist.riemannian(kind([nn.Parameter(manifold.sample(device=device))]), manifold)

    batch = nn.Parameter(_orthonormal((1, *shape), device).mT.contiguous())
    contestants = {
        "POGO": pogo.POGO([batch], pogo.base.VectorAdam(), 1e-3),
        "indefinite": ours(torch.optim.AdamW, True),
    }
    kinds = ["AdamW", "Muon"] if hasattr(torch.optim, "Muon") and (quick or has_bfloat16(device)) else ["AdamW"]
    contestants |= {name: ours(getattr(torch.optim, name), False) for name in kinds}
    times = interleave({name: eight(optimizer) for name, optimizer in contestants.items()}, 1 if quick else 3)
    for name in kinds:
        note = f"with an indefinite A, {times['indefinite'] / times[name]:.2f} times ours" if name == "AdamW" else ""
        label = f"riemannian(AdamW), {_name(shape)}, against POGO" if name == "AdamW" else ""
        work = f"riemannian({name}).step, orthogonal, one weight of {_name(shape)}"
        yield Row(TRAINING, work, "POGO", times[name], times["POGO"], note, label)


def transformer_block(width: int, tokens: int, device: str, quick: bool) -> Iterator[Row]:
    """Its six matrices are constrained, and train under riemannian(AdamW) and, where it is fast, bfloat16 autocast."""
    x = torch.randn(8, tokens // 8, width, device=device)

    def training(is_indefinite: bool | None) -> Step:
        block = nn.TransformerEncoderLayer(
            width, max(width // 64, 1), 4 * width, 0.0, batch_first=True, norm_first=True
        )
        parts = (block.self_attn, "in_proj_weight", 3), (block.self_attn.out_proj, "weight", 1)
        for layer, name, blocks in (*parts, (block.linear1, "weight", 1), (block.linear2, "weight", 1)):
            if is_indefinite is not None:
                A = signs(max(getattr(layer, name).shape) // blocks, is_indefinite)
                ist.indefinite_stiefel(layer, name, A, signs(width, is_indefinite), direct=True, blocks=blocks)
        optimizer = torch.optim.AdamW(block.to(device).parameters(), 1e-4)
        loss = torch.autocast(x.device.type, torch.bfloat16, has_bfloat16(device))(
            lambda: block(x).float().square().mean()
        )
        (step := _training(optimizer if is_indefinite is None else ist.riemannian(optimizer), loss))()
        return lambda: [step() for _ in range(4)]

    steps = {"free": training(None), "orthogonal": training(False), "indefinite": training(True)}
    times = interleave({name: timed(step) for name, step in steps.items()}, 1 if quick else 2)
    for name in "orthogonal", "indefinite":
        work = f"a whole step of a transformer block of width {width} on {tokens:,} tokens, {name}"
        work += ", in bfloat16" if has_bfloat16(device) else ", in float32"
        label = f"a transformer block, {name}, against a free one"
        yield Row(TRAINING, work, "no constraint, torch's AdamW", times[name] / 4, times["free"] / 4, label=label)


def intervention(n: int, device: str, quick: bool) -> Row:
    """LoReFT's rotation, which its authors constrain with torch's `orthogonal` at its defaults."""
    x, steps = torch.randn(64, n, device=device), {}
    for name in "ours", "torch's orthogonal":
        layer = nn.Linear(n, 8, bias=False, device=device)
        (partial(ist.orthogonal, direct=True) if name == "ours" else orthogonal)(layer)
        optimizer = torch.optim.AdamW(layer.parameters())
        loss = partial(lambda layer: layer(x).sin().sum(), layer)
        steps[name] = _training(ist.riemannian(optimizer) if name == "ours" else optimizer, loss)
    return _compare(
        f"a whole step of LoReFT's {n}×8 rotation under riemannian(AdamW)", steps, quick, "LoReFT's rotation"
    )


def relations_step(rows: int, device: str, quick: bool) -> Row:
    A, x, eye = (
        ist.signature(15, 1, device=device),
        torch.randn(256, 16, 1, device=device),
        torch.eye(16, device=device),
    )
    table, theirs = (nn.Embedding(rows, 256, sparse=True, device=device) for _ in range(2))
    ist.indefinite_stiefel(table, "weight", A, A, direct=True, blocks=rows)
    nn.init.normal_(theirs.weight, std=0.01)
    chosen = torch.randperm(rows, device=device)[:256]

    def by_hand() -> Tensor:
        K = theirs(chosen).view(-1, 16, 16)
        W = A[:, None] * (K - K.mT)
        return (torch.linalg.solve(eye - W, eye + W) @ x).sin().sum()

    steps = {
        "ours": _training(
            ist.RiemannianAdam(table.parameters()), lambda: (table(chosen).view(-1, 16, 16) @ x).sin().sum()
        ),
        "a Cayley layer by hand, SparseAdam": _training(torch.optim.SparseAdam(theirs.parameters()), by_hand),
    }
    return _compare(f"a whole step on 256 of {rows:,} Lorentz matrices of 16×16", steps, quick, "")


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
    for shape in [(16, 8)] if quick else [(768, 768), (3072, 768)]:
        yield from wrapped_step(shape, device, quick)
    yield from transformer_block(*(16, 16) if quick else (768, 4096), device, quick)
    yield intervention(32 if quick else 4096, device, quick)
    yield relations_step(300 if quick else 20_000, device, quick)
    yield table_step(600 if quick else 82_115, device, quick)
    for shape in LAYERS[:1] if quick else LAYERS:
        yield chart_layer(shape, device, quick)
