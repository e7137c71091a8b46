"""What a constrained layer costs outside a training step: one token, text generation, a compiled pass, building it."""

import copy
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torch_istiefel as ist

from .timing import SERVING, Row, interleave, signs, timed

MODES = {"direct": True, "chart": False}


def constrained(layer: nn.Module, is_indefinite: bool, direct: bool) -> nn.Module:
    J, A = (signs(size, is_indefinite) for size in sorted(layer.weight.shape))
    return ist.indefinite_stiefel(layer, "weight", A, J, direct=direct)


def _rows(work: str, calls: dict[str, Callable[[], object]], at_least: float, rounds: int, label: str) -> Iterator[Row]:
    """The first call is the peer's."""
    for call in calls.values():
        call()
    (peer, theirs), *ours = interleave({name: timed(call, at_least) for name, call in calls.items()}, rounds).items()
    for name, seconds in ours:
        yield Row(SERVING, f"{work}, {name}", peer, seconds, theirs, label=label if name == ours[0][0] else "")


@torch.no_grad()
def one_token(n: int, device: str, quick: bool) -> list[Row]:
    layers = {"a plain layer": nn.Linear(n, n)}
    for kind in "orthogonal", "indefinite":
        layers |= {
            f"{kind} {mode}": constrained(nn.Linear(n, n), kind != "orthogonal", direct)
            for mode, direct in MODES.items()
        }
    x = torch.randn(1, n, device=device)
    calls = {name: partial(layer.to(device).eval(), x) for name, layer in layers.items()}
    return list(
        _rows(
            f"one token through {n}×{n}",
            calls,
            0 if quick else 0.02,
            1 if quick else 51,
            "one token, against a plain layer",
        )
    )


def generation(device: str) -> Iterator[Row]:
    """distilgpt2's architecture, with random weights."""
    import transformers

    class Constrained(transformers.GPT2LMHeadModel):
        def __init__(self, config: transformers.GPT2Config) -> None:
            super().__init__(config)
            for layer in list(self.modules()):
                if isinstance(layer, transformers.Conv1D):
                    constrained(layer, True, config.direct)

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    models = {"the plain model": transformers.GPT2LMHeadModel(transformers.GPT2Config(n_layer=6)).eval()}
    for mode, direct in MODES.items():
        with tempfile.TemporaryDirectory() as folder:
            Constrained(transformers.GPT2Config(n_layer=6, direct=direct)).save_pretrained(folder)
            models[mode] = Constrained.from_pretrained(folder)
    prompt = torch.arange(8, device=device)[None]
    calls = {
        name: partial(model.to(device).generate, prompt, min_new_tokens=24, max_new_tokens=24)
        for name, model in models.items()
    }
    yield from _rows(
        "`generate()` on distilgpt2, all 24 matrices indefinite",
        calls,
        0,
        7,
        "generating text, against the plain model",
    )


def compiled_pass(n: int, device: str) -> Iterator[Row]:
    def forward_and_backward(layer: nn.Module, x: Tensor) -> None:
        layer.zero_grad()
        layer(x).sum().backward()

    layers = {"a plain compiled layer": nn.Linear(n, n), "direct": constrained(nn.Linear(n, n), True, True)}
    compiled = {name: torch.compile(layer.to(device), fullgraph=True, dynamic=False) for name, layer in layers.items()}
    for count in 1, 64:
        x = torch.randn(count, n, device=device)
        calls = {name: partial(forward_and_backward, layer, x) for name, layer in compiled.items()}
        yield from _rows(f"a compiled forward and backward pass of {n}×{n}, a batch of {count}", calls, 0.03, 31, "")


def building(n: int, quick: bool) -> Iterator[Row]:
    layer = nn.Linear(n, n)
    calls = {"torch's orthogonal": lambda: parametrizations.orthogonal(copy.deepcopy(layer))}
    calls["orthogonal direct"] = lambda: constrained(copy.deepcopy(layer), False, True)
    calls["indefinite chart"] = lambda: constrained(copy.deepcopy(layer), True, False)
    yield from _rows(f"constraining {n}×{n}", calls, 0, 1 if quick else 5, "")


def run(device: str, quick: bool) -> Iterator[Row]:
    yield from one_token(16 if quick else 768, device, quick)
    if not quick:
        yield from generation(device) if find_spec("transformers") else ()
        yield from compiled_pass(768, device)
    yield from building(16 if quick else 2048, quick)
