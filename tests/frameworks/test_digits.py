"""A real classifier: under every optimizer, and under Lightning and Accelerate."""

from functools import cache, partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_istiefel as ist
from examples import common

from ..devices import skip_if_emulated
from ..support import descend, manifold_of, same

digits = cache(common.digits)
OPTIMIZERS = {
    "AdamW": partial(torch.optim.AdamW, lr=5e-3),
    "riemannian(AdamW)": lambda parameters: ist.riemannian(torch.optim.AdamW(parameters, lr=5e-3)),
    "RiemannianAdam": partial(ist.RiemannianAdam, lr=5e-3),
    "RiemannianSGD": partial(ist.RiemannianSGD, lr=0.05, momentum=0.9),
    "BB with a closure": ist.RiemannianBBGD,
    "BB without": partial(ist.RiemannianBBGD, lr=0.2),
}


def classifier(seed=0, direct=False):
    torch.manual_seed(seed)
    A, J = ist.signature(48, 16), ist.signature(24, 8)
    hidden = ist.indefinite_stiefel(nn.Linear(32, 64), "weight", A, J, direct=direct)
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), hidden, nn.ReLU(), nn.Linear(64, 10))


def in_manifold(model):
    return manifold_of(model[2]).in_manifold(model[2].weight)


def loader():
    images, labels = digits("cpu")
    return DataLoader(TensorDataset(images[:1280], labels[:1280]), batch_size=64)


def error(model):
    images, labels = loader().dataset.tensors
    return nn.functional.cross_entropy(model.cpu()(images), labels)


def held_out_accuracies(name, seed, device):
    """After each epoch."""
    (images, labels), model = digits(device), classifier(seed, direct=name != "AdamW").to(device)
    optimizer, accuracies = OPTIMIZERS[name](model.parameters()), []
    for _ in range(30 if name.startswith("BB") else 20):
        for batch in torch.randperm(1400).split(64):
            loss = lambda batch=batch: nn.functional.cross_entropy(model(images[batch]), labels[batch])  # noqa: E731
            optimizer.zero_grad()
            if name == "BB with a closure":
                descend(optimizer, loss)
            else:
                loss().backward()
                optimizer.step()
        assert in_manifold(model)
        accuracies.append(float((model(images[1400:]).argmax(1) == labels[1400:]).float().mean()))
    return accuracies


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_reaches_95_percent_over_several_seeds(name, device):
    skip_if_emulated(name != "riemannian(AdamW)", "it is slow, and test_accelerate trains under every optimizer")
    accuracies = torch.tensor([held_out_accuracies(name, seed, device) for seed in range(5)])
    # The higher bar shows that minibatch steps need their `_STEP_SHARE`.
    assert accuracies[:, -5:].mean() >= (0.96 if name == "BB with a closure" else 0.95)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("name", ["AdamW", "riemannian(AdamW)", "RiemannianAdam", "BB with a closure"])
def test_lightning(name, precision, device, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self, seed):
            super().__init__()
            self.model = classifier(seed, direct=name == "riemannian(AdamW)")

        def training_step(self, batch, index):
            return nn.functional.cross_entropy(self.model(batch[0]), batch[1])

        def configure_optimizers(self):
            return OPTIMIZERS[name](self.parameters())

    def fit(module, resume=None):
        options = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
        options["callbacks"] = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        trainer = lightning.Trainer(max_epochs=3, accelerator=device, devices=1, precision=precision, **options)
        trainer.fit(module, loader(), ckpt_path=resume)
        return module.model

    whole = fit(Module(0))
    same(fit(Module(1), tmp_path / "epoch=1.ckpt").state_dict(), whole.state_dict())
    assert in_manifold(whole) and error(whole) < 0.7 * error(classifier())


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_accelerate(name, device, tmp_path):
    accelerate = pytest.importorskip("accelerate")

    def start(seed):
        accelerate.state.AcceleratorState._reset_state(True)
        accelerator, model = accelerate.Accelerator(cpu=device == "cpu"), classifier(seed, name == "riemannian(AdamW)")
        return accelerator, *accelerator.prepare(model, OPTIMIZERS[name](model.parameters()), loader())

    def train(accelerator, model, optimizer, batches):
        for images, labels in [*batches, *batches]:

            def closure(images=images, labels=labels):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(images), labels)
                accelerator.backward(loss)
                return loss

            if name != "BB with a closure":
                closure()
            optimizer.step(closure if name == "BB with a closure" else None)
        return model

    first = start(0)
    train(*first)
    first[0].save_state(tmp_path)
    whole, second = train(*first), start(1)
    second[0].load_state(tmp_path)
    same(train(*second).state_dict(), whole.state_dict())
    assert in_manifold(whole) and error(whole) < 0.7 * error(classifier())
