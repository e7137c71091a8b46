"""Constrained layers in a tiny transformers model: its Trainer, and its own way of saving and loading."""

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


def train(model, folder, optimizer=ist.RiemannianAdam, resume=None, **settings):
    tokens = torch.arange(8) + torch.randint(20, (32, 1), generator=torch.Generator().manual_seed(0))
    data = [{"input_ids": row, "labels": row} for row in tokens]
    settings = {"max_steps": 8, "save_steps": 4, "report_to": [], "disable_tqdm": True, "use_cpu": True, **settings}
    given = {"optimizer_cls_and_kwargs": (optimizer, {"lr": 1e-2})}
    if not isinstance(optimizer, type):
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
