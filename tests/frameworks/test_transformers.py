"""Constrained layers in a tiny transformers model: its Trainer, and its own way of saving and loading."""

import subprocess
import sys

import pytest
import torch

import torch_istiefel as ist

from ..counters import work
from ..support import StaleMemory, both_modes, close, manifold_of, same

transformers = pytest.importorskip("transformers")
adapters = pytest.importorskip("examples.orthogonal_adapters")
pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory")

A, J = ist.signature(12, 4), ist.signature(6, 2)


def config(**extra):
    return transformers.DistilBertConfig(vocab_size=30, dim=16, n_layers=2, n_heads=2, hidden_dim=8, **extra)


class Constrained(transformers.DistilBertForMaskedLM):
    """One of its own weights is constrained, and it has a constrained adapter too."""

    def __init__(self, config):
        super().__init__(config)
        direct = config.direct
        if getattr(config, "constrain_own", True):
            ist.indefinite_stiefel(self.distilbert.transformer.layer[0].ffn.lin2, "weight", A, J, direct=direct)
        self.adapter = torch.nn.Linear(16, 16, bias=False)
        ist.indefinite_stiefel(self.adapter, "weight", ist.signature(12, 4), ist.signature(12, 4), direct=direct)
        self.vocab_transform.register_forward_pre_hook(lambda _, inputs: self.adapter(*inputs))
        self.post_init()

    def is_feasible(self):
        W = self.adapter.weight.detach().double()
        return (W.T * A @ W - A.diag()).abs().max() < 200 * torch.finfo(self.adapter.weight.dtype).eps


def train(model, folder, optimizer=ist.RiemannianAdam, resume=None, callbacks=None, **settings):
    tokens = torch.arange(8) + torch.randint(20, (32, 1), generator=torch.Generator().manual_seed(0))
    data = [{"input_ids": row, "labels": row} for row in tokens]
    settings = {"max_steps": 8, "save_steps": 4, "report_to": [], "disable_tqdm": True, "use_cpu": True, **settings}
    given = {"optimizer_cls_and_kwargs": (optimizer, {"lr": 1e-2})}
    if optimizer is None:
        given = {"callbacks": callbacks}
    elif not isinstance(optimizer, type):
        given = {"optimizers": (optimizer(model.parameters(), 1e-2), None)}
    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(folder, **settings),
        train_dataset=data,
        eval_dataset=data,
        **given,
    )
    before = None if resume else trainer.evaluate()["eval_loss"]
    trainer.train(resume)
    return before, trainer.evaluate()["eval_loss"]


@both_modes
def test_the_trainer_trains_and_resumes(direct, tmp_path):
    settings = {"weight_decay": 0.01, "gradient_accumulation_steps": 2}
    if direct:
        settings["optimizer"] = lambda groups, lr: ist.riemannian(torch.optim.AdamW(groups, lr, fused=True))
    whole, resumed = (Constrained(config(direct=direct)) for _ in range(2))
    before, after = train(whole, tmp_path, **settings)
    train(resumed, tmp_path, resume=str(tmp_path / "checkpoint-4"), **settings)
    assert after < before - 0.1 and whole.is_feasible()
    same(resumed.state_dict(), whole.state_dict())


@both_modes
@pytest.mark.parametrize("optimizer", [ist.RiemannianAdam, torch.optim.AdamW])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_save_pretrained_round_trips(optimizer, direct, dtype, tmp_path):
    model = Constrained(config(direct=direct))
    train(model, tmp_path, optimizer, save_strategy="no")
    model.save_pretrained(tmp_path)
    loaded, tokens = Constrained.from_pretrained(tmp_path, dtype=dtype), torch.arange(8)[None]
    assert loaded.is_feasible()
    with torch.no_grad():
        loaded(tokens)
        assert not work(lambda: loaded.adapter.weight)
    close(loaded(tokens).logits, model.eval()(tokens).logits, 0 if dtype is torch.float32 else 0.05)


@both_modes
def test_an_adapter_that_the_checkpoint_lacks_comes_up_feasible(direct, tmp_path):
    transformers.DistilBertForMaskedLM(config(direct=direct, constrain_own=False)).save_pretrained(tmp_path)
    for other_direct in (False, True):
        for other_A in (A, -A):
            other = ist.indefinite_stiefel(torch.nn.Linear(16, 16), "weight", other_A, other_A, direct=other_direct)
            with StaleMemory(manifold_of(other).format):
                model = Constrained.from_pretrained(tmp_path)
            assert model.is_feasible()
    before, after = train(model, tmp_path, save_strategy="no")
    assert after < before and model.is_feasible()


@both_modes
def test_gradient_checkpointing_and_the_best_model(direct, tmp_path):
    plain, other = (Constrained(config(direct=direct)) for _ in range(2))
    other.load_state_dict(plain.state_dict())
    train(plain, tmp_path / "plain")
    best = {"eval_strategy": "steps", "eval_steps": 4, "load_best_model_at_end": True}
    train(other, tmp_path / "other", gradient_checkpointing=True, **best)
    assert other.is_feasible()
    close(other.adapter.weight, plain.adapter.weight, 0.05)


READER = """
import sys, peft, torch, transformers
load, tokens = transformers.DistilBertForMaskedLM.from_pretrained, torch.arange(8)[None]
for name, expected in torch.load("logits.pt").items():
    model = peft.PeftModel.from_pretrained(load("base"), name) if "adapter" in name else load(name)
    torch.testing.assert_close(model.eval()(tokens).logits, expected, msg=name)
assert "torch_istiefel" not in sys.modules
"""


class Callback(transformers.TrainerCallback):
    def on_train_begin(self, args, state, control, optimizer, **_):
        ist.riemannian(optimizer)

    def on_save(self, args, state, control, model, **_):
        folder = f"{args.output_dir}/checkpoint-{state.global_step}"
        model.save_pretrained(folder, state_dict=ist.plain_state_dict(model))


def with_constraints(direct):
    torch.manual_seed(0)
    model = transformers.DistilBertForMaskedLM(config(initializer_range=0.2))
    block = model.distilbert.transformer.layer[0]
    ist.indefinite_stiefel(block.ffn.lin2, "weight", A, J, direct=direct)
    ist.orthogonal(block.attention.q_lin, blocks=2, direct=direct)
    return model


def test_plain_checkpoints_come_back_whole_in_a_process_without_this_library(tmp_path):
    peft, tokens, models = pytest.importorskip("peft"), torch.arange(8)[None], {}
    transformers.DistilBertForMaskedLM(config(initializer_range=0.2)).save_pretrained(tmp_path / "base")
    for direct in False, True:
        model = models[f"model {direct}"] = models[f"run {direct}/checkpoint-8"] = with_constraints(direct)
        train(model, tmp_path / f"run {direct}", None, callbacks=[Callback()], learning_rate=1e-2)
        base = transformers.DistilBertForMaskedLM.from_pretrained(tmp_path / "base")
        adapter = models[f"adapter {direct}"] = peft.get_peft_model(
            base, peft.LoraConfig(r=2, target_modules=["q_lin"])
        )
        for block in base.distilbert.transformer.layer:
            ist.orthogonal(block.attention.q_lin.lora_A["default"], direct=direct)
            torch.nn.init.normal_(block.attention.q_lin.lora_B["default"].weight)
        for own, name in (model, "model"), (adapter, "adapter"):
            own.save_pretrained(tmp_path / f"{name} {direct}", state_dict=ist.plain_state_dict(own))
    torch.save({name: model.eval()(tokens).logits.detach() for name, model in models.items()}, tmp_path / "logits.pt")
    subprocess.run([sys.executable, "-c", READER], cwd=tmp_path, check=True)


def test_the_trainer_resumes_from_a_plain_checkpoint_with_its_own_optimizer(tmp_path):
    whole, resumed = with_constraints(True), with_constraints(True)
    before, after = train(whole, tmp_path, None, callbacks=[Callback()], learning_rate=1e-2)
    train(resumed, tmp_path, None, str(tmp_path / "checkpoint-4"), [Callback()], learning_rate=1e-2)
    same(resumed.state_dict(), whole.state_dict())
    assert after < before - 0.1


def test_the_examples_adapters_train_and_merge(tmp_path):
    model, tokens = transformers.DistilBertForMaskedLM(config(initializer_range=0.2)), torch.arange(8)[None]
    keys, start = model.state_dict().keys(), model.eval()(tokens).logits
    adapters.add_adapters(model, 4)
    close(model.eval()(tokens).logits, start, 1e-6)
    before, after = train(model, tmp_path, save_strategy="no")
    assert after < before and adapters.orthogonality_error(model) < 1e-6
    trained = model.eval()(tokens).logits
    adapters.merge_adapters(model)
    close(model(tokens).logits, trained, 1e-5)
    assert model.state_dict().keys() == keys
