"""Fine-tune DistilBERT through orthogonal adapters, with transformers' own Trainer.

Each frozen attention projection first rotates its input, block by block: y = W·Rᵀx + b with R block-diagonal and
RᵀR = I (Qiu et al., "Controlling text-to-image diffusion by orthogonal finetuning", 2023). The text is Python's
own language reference. It needs the extra "adapters", and downloads the model.

--peft runs PEFT's OFT too, with the same blocks, batches and steps. Give several rates to tune: --lr 1e-3 3e-3
"""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pydoc_data.topics import topics

import torch
import transformers
from torch import Tensor, nn

import torch_istiefel as ist

MODEL = "distilbert/distilbert-base-uncased"
PROJECTIONS = ["q_lin", "k_lin", "v_lin", "out_lin"]
BLOCK, LENGTH, BATCH, HELD_OUT = 32, 64, 8, 128


class Rotated(nn.Module):
    """A linear layer behind a rotation, which starts as the identity."""

    def __init__(self, linear: nn.Linear, block: int) -> None:
        super().__init__()
        self.linear = linear
        self.rotation = nn.Parameter(torch.eye(block).repeat(linear.in_features // block, 1, 1))
        ist.orthogonal(self, "rotation", direct=True)

    def forward(self, x: Tensor) -> Tensor:
        R = self.rotation
        return self.linear(torch.einsum("...bi,bij->...bj", x.unflatten(-1, R.shape[:2]), R).flatten(-2))

    @torch.no_grad()
    def merged(self) -> nn.Linear:
        self.linear.weight.copy_(self.linear.weight @ torch.block_diag(*self.rotation).T)
        return self.linear


def projections(model: nn.Module) -> Iterator[tuple[nn.Module, str]]:
    for parent in list(model.modules()):
        yield from ((parent, name) for name in PROJECTIONS if hasattr(parent, name))


def add_adapters(model: nn.Module, block: int = BLOCK) -> None:
    for parent, name in projections(model.requires_grad_(False)):
        setattr(parent, name, Rotated(getattr(parent, name), block))


def merge_adapters(model: nn.Module) -> None:
    """Leaves a plain model, which loads without this library."""
    for parent, name in projections(model):
        setattr(parent, name, getattr(parent, name).merged())


def passages() -> tuple[list[dict[str, Tensor]], list[dict[str, Tensor]]]:
    """Masked passages to train on, and others from topics that are held out. Repeated paragraphs count once."""
    tokenizer, seen = transformers.AutoTokenizer.from_pretrained(MODEL), set()
    transformers.set_seed(0)
    mask, splits = transformers.DataCollatorForLanguageModeling(tokenizer), ([], [])
    for index, name in enumerate(sorted(topics)):
        paragraphs = [text for text in topics[name].split("\n\n") if text not in seen and any(map(str.isalpha, text))]
        seen.update(paragraphs)
        tokens = tokenizer(" ".join(paragraphs), add_special_tokens=False, verbose=False)["input_ids"]
        for start in range(0, len(tokens) - LENGTH + 3, LENGTH - 2):
            ids = [tokenizer.cls_token_id, *tokens[start : start + LENGTH - 2], tokenizer.sep_token_id]
            splits[index % 6 == 0].append({key: rows[0] for key, rows in mask([{"input_ids": ids}]).items()})
    return splits[0], splits[1][:: max(len(splits[1]) // HELD_OUT, 1)][:HELD_OUT]


class Stopwatch(transformers.TrainerCallback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_step_begin(self, *_: object, **__: object) -> None:
        self.began = time.perf_counter()

    def on_step_end(self, *_: object, **__: object) -> None:
        self.seconds.append(time.perf_counter() - self.began)


def make_trainer(
    library: str, lr: float, steps: int, data: tuple[list, list], device: str, dtype: torch.dtype = torch.float32
) -> transformers.Trainer:
    model = transformers.AutoModelForMaskedLM.from_pretrained(MODEL)
    if library == "PEFT":
        import peft

        model = peft.get_peft_model(model, peft.OFTConfig(oft_block_size=BLOCK, target_modules=PROJECTIONS))
    else:
        add_adapters(model)
    trainable = [parameter for parameter in model.to(device, dtype).parameters() if parameter.requires_grad]
    optimizer = (torch.optim.Adam if library == "PEFT" else ist.RiemannianAdam)(trainable, lr)
    quiet = {"report_to": [], "save_strategy": "no", "logging_strategy": "no", "disable_tqdm": True}
    settings = transformers.TrainingArguments(
        tempfile.gettempdir(),
        max_steps=steps,
        per_device_train_batch_size=BATCH,
        use_cpu=device == "cpu",
        prediction_loss_only=True,
        label_names=["labels"],
        remove_unused_columns=False,
        **quiet,
    )
    trainer = transformers.Trainer(
        model, settings, train_dataset=data[0], eval_dataset=data[1], optimizers=(optimizer, None)
    )
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


def orthogonality_error(model: nn.Module) -> float:
    """The largest entry of RᵀR − I, for the rotations as they were trained."""
    ours = [module.parametrizations.rotation.original for module in model.modules() if isinstance(module, Rotated)]
    theirs = [module.get_weight() for module in model.modules() if type(module).__name__ == "OFTRotationModule"]
    rotations = [R.detach().cpu().double() for R in ours + theirs]
    return max(float((R.mT @ R - torch.eye(R.shape[-1])).abs().max()) for R in rotations)


def main() -> None:
    from common import options

    parser = options(__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--lr", type=float, nargs="+", default=[2e-3])
    parser.add_argument("--peft", type=float, nargs="*", metavar="LR", help="also run PEFT's OFT, at these rates")
    parser.add_argument("--bfloat16", action="store_true", help="keep the whole model, with its adapters, in bfloat16")
    arguments = parser.parse_args()
    dtype = torch.bfloat16 if arguments.bfloat16 else torch.float32
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    data = passages()
    runs = [("torch_istiefel", lr) for lr in arguments.lr]
    runs += [] if arguments.peft is None else [("PEFT", lr) for lr in arguments.peft or [1.5e-3]]
    for library, lr in runs:
        trainer, stopwatch = make_trainer(library, lr, arguments.steps, data, arguments.device, dtype), Stopwatch()
        if (library, lr) == runs[0]:
            print(f"{len(data[0])} passages; held-out loss before training {trainer.evaluate()['eval_loss']:.4f}")
        trainer.add_callback(stopwatch)
        trainer.train()
        loss, error = trainer.evaluate()["eval_loss"], orthogonality_error(trainer.model)
        pace = f"{statistics.median(stopwatch.seconds):.2f} s a step"
        print(f"{library:15} lr {lr:g}: held-out loss {loss:.4f}, {pace}, orthogonal to {error:.0e}", flush=True)
        if (library, lr) == runs[0]:
            merge_adapters(trainer.model)
            trainer.model.save_pretrained(folder := arguments.output / "distilbert-python")
            print(f"Merged and saved to {folder}: held-out loss {trainer.evaluate()['eval_loss']:.4f}")


if __name__ == "__main__":
    main()
