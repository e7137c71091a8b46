"""How well does a constrained model learn? A small character transformer, on Python's own language reference.

All twelve matrices of its two blocks are constrained, each followed by a free gain per output. "Indefinite" makes
a quarter of the signs of A and of J negative. The other parameters train under AdamW, at one rate in every run.

It plots the held-out loss of four settings, in a few minutes. --all runs every setting, and --tune tries half and twice
each rate too: --all --tune --seeds 3 gives the manual's table.
"""

import statistics
from collections.abc import Callable, Iterable
from functools import partial
from pydoc_data.topics import topics

import torch
from matplotlib import pyplot
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import AdamW, Optimizer
from tqdm import tqdm

import torch_istiefel as ist

WIDTH, HEADS, CONTEXT, BATCH, OTHER_RATE = 64, 4, 64, 32, 1e-2

OPTIMIZERS: dict[str, Callable[[Iterable[Tensor], float], Optimizer]] = {
    "AdamW": AdamW,
    "Muon": lambda matrices, lr: torch.optim.Muon(matrices, lr),
    "chart, AdamW": partial(AdamW, weight_decay=0),
    "RiemannianAdam": ist.RiemannianAdam,
    "riemannian(AdamW)": lambda matrices, lr: ist.riemannian(AdamW(matrices, lr)),
    "riemannian(Muon)": lambda matrices, lr: ist.riemannian(torch.optim.Muon(matrices, lr)),
}
# The rate for each constraint and optimizer. The first four are the default.
RATES = {
    ("free", "AdamW"): 1e-2,
    ("indefinite", "RiemannianAdam"): 1e-2,
    ("indefinite", "riemannian(AdamW)"): 1e-2,
    ("indefinite", "riemannian(Muon)"): 2e-2,
    ("indefinite", "chart, AdamW"): 1e-2,
    ("free", "Muon"): 4e-2,
    ("orthogonal", "RiemannianAdam"): 1e-2,
    ("orthogonal", "riemannian(AdamW)"): 1e-2,
    ("orthogonal", "riemannian(Muon)"): 2e-2,
    ("orthogonal", "chart, AdamW"): 1e-2,
}


class Dense(nn.Linear):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, bias=False)
        self.gain = nn.Parameter(torch.ones(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.gain[:, None] * self.weight)


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.query, self.key, self.value, self.out = (Dense(WIDTH, WIDTH) for _ in range(4))
        self.norm = nn.LayerNorm(WIDTH)
        self.mlp = nn.Sequential(nn.LayerNorm(WIDTH), Dense(WIDTH, 4 * WIDTH), nn.ReLU(), Dense(4 * WIDTH, WIDTH))

    def forward(self, x: Tensor) -> Tensor:
        normed = self.norm(x)
        heads = (
            layer(normed).unflatten(-1, (HEADS, -1)).transpose(1, 2) for layer in (self.query, self.key, self.value)
        )
        x = x + self.out(functional.scaled_dot_product_attention(*heads, is_causal=True).transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Transformer(nn.Module):
    def __init__(self, letters: int) -> None:
        super().__init__()
        self.letters, self.places = nn.Embedding(letters, WIDTH), nn.Parameter(torch.randn(CONTEXT, WIDTH))
        self.body = nn.Sequential(Block(), Block(), nn.LayerNorm(WIDTH), nn.Linear(WIDTH, letters))

    def forward(self, passages: Tensor) -> Tensor:
        """The loss of predicting each letter from those before it."""
        logits = self.body(self.letters(passages[:, :-1]) + self.places)
        return functional.cross_entropy(logits.flatten(0, 1), passages[:, 1:].flatten())


def constrain(layer: Dense, constraint: str, direct: bool) -> None:
    if constraint == "orthogonal":
        ist.orthogonal(layer, direct=direct)
    elif constraint == "indefinite":
        J, A = (ist.signature(size - size // 4, size // 4) for size in sorted(layer.weight.shape))
        ist.indefinite_stiefel(layer, "weight", A, J, direct=direct)


def text(device: str) -> tuple[Tensor, Tensor]:
    """The letters to train on, and passages from topics that are held out. Repeated paragraphs count once."""
    seen, parts = set(), ["", ""]
    for index, name in enumerate(sorted(topics)):
        paragraphs = [" ".join(paragraph.split()) for paragraph in topics[name].split("\n\n")]
        parts[index % 6 == 0] += "".join(f"{own}\n" for own in paragraphs if own not in seen)
        seen.update(paragraphs)
    codes = {letter: code for code, letter in enumerate(sorted(set("".join(parts))))}
    train, held_out = (torch.tensor([codes[letter] for letter in part], device=device) for part in parts)
    return train, held_out.unfold(0, CONTEXT + 1, max(len(held_out) // 256, CONTEXT))


def train(constraint: str, name: str, lr: float, seed: int, steps: int, data: tuple[Tensor, Tensor]) -> list[float]:
    """The held-out loss after each tenth of the steps."""
    torch.manual_seed(seed)
    model = Transformer(int(max(part.max() for part in data)) + 1).to(data[0].device)
    layers = [module for module in model.modules() if isinstance(module, Dense)]
    for layer in layers:
        constrain(layer, constraint, direct="chart" not in name)
    matrices = [P for layer in layers for P in layer.parameters() if P.ndim == 2]
    others = [P for P in model.parameters() if all(P is not matrix for matrix in matrices)]
    optimizers = OPTIMIZERS[name](matrices, lr), AdamW(others, OTHER_RATE)
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 20, 1, 2 * (1 - step / steps)))
        for optimizer in optimizers
    ]
    passages, order, losses = data[0].unfold(0, CONTEXT + 1, 1), torch.Generator().manual_seed(seed), []
    for step in tqdm(range(1, steps + 1), f"{constraint}, {name}", leave=False, disable=None):
        model.zero_grad()
        model(passages[torch.randint(len(passages), (BATCH,), generator=order)]).backward()
        for stepper in (*optimizers, *schedules):
            stepper.step()
        if step * 10 // steps > len(losses):
            with torch.no_grad():
                losses.append(float(model(data[1])))
    return losses


def main() -> None:
    from common import options, save

    parser = options(__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    if arguments.steps < 10 or arguments.seeds < 1:
        parser.error("--steps must be at least 10, and --seeds at least 1")
    data, (figure, axes) = text(arguments.device), pyplot.subplots(figsize=(9, 4.5), layout="constrained")
    for (constraint, name), rate in list(RATES.items())[: None if arguments.all else 4]:
        if "Muon" in name and not hasattr(torch.optim, "Muon"):
            print(f"{name} is left out: it needs torch 2.9.")
            continue
        run = partial(train, constraint, name, steps=arguments.steps, data=data)
        rates = [rate, rate / 2, 2 * rate] if arguments.tune else [rate]
        tried = {lr: [run(lr, seed) for seed in range(arguments.seeds)] for lr in rates}
        best, runs = min(tried.items(), key=lambda pair: sum(losses[-1] for losses in pair[1]))
        each = ", ".join(f"{losses[-1]:.3f}" for losses in runs)
        means = [statistics.mean(losses) for losses in zip(*runs, strict=True)]
        print(f"{constraint:10} {name:17} lr {best:<6g} held-out loss {means[-1]:.3f} ({each})", flush=True)
        style = {"free": "--", "orthogonal": ":", "indefinite": "-"}[constraint]
        places = [arguments.steps * tenth // 10 for tenth in range(1, 11)]
        axes.plot(places, means, style, color=f"C{list(OPTIMIZERS).index(name)}", label=f"{constraint}, {name}")
    axes.set(xlabel="step", ylabel="held-out loss (nats per letter)", title="A character transformer")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, arguments.output / "character_transformer.png")


if __name__ == "__main__":
    main()
