"""What each release has pickled still loads and works, and its learning rates keep their meaning."""

import copy
import io
import pickle
import pickletools
from functools import cache
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from .fixtures import record_release as record
from .support import close, gap, same

FOLDER = Path(__file__).with_name("fixtures")
RELEASES = ["831885d", "1725bd3", "eb9219e", "ee52f26"]


def reloaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def stored(release):
    return torch.load(FOLDER / f"pickles_{release}.pt", weights_only=False) if release in RELEASES else record.pickles()


@pytest.fixture(params=[(release, again) for release in [*RELEASES, "today"] for again in (False, True)], ids=str)
def saved(request):
    """As it is read, and after it has been saved anew."""
    release, again = request.param
    return reloaded(stored(release)) if again else stored(release)


def test_manifolds_and_layers(saved):
    for (manifold,), X, expected in saved["manifolds"]:
        assert type(manifold) is ist.IndefiniteStiefel and "gradient=" in repr(manifold)
        close(record.behaviour(manifold, X), expected, 1e-5 if X.dtype is torch.float32 else 1e-10)
        assert manifold.in_manifold(sample := copy.deepcopy(manifold).sample()) and sample.dtype is X.dtype
    for chains, weight in saved["layers"]:
        close(chains.weight(), weight, 1e-10)


def test_optimizers_go_on_as_from_their_state_dicts(saved):
    assert len(saved["optimizers"]) >= 4
    for name, (optimizer, state, manifold) in saved["optimizers"].items():
        (X,), before = optimizer.param_groups[0]["params"], record.train(optimizer, 0)
        twin = record.OPTIMIZERS[name]([nn.Parameter(before.clone())], manifold)
        twin.load_state_dict(copy.deepcopy(state))
        same(record.train(optimizer, 2), record.train(twin, 2))
        assert manifold.in_manifold(X) and gap(X, before) > 1e-4 and optimizer.state[X]["step"] == 5


def test_results(saved):
    result, (values, vectors, report) = saved["result"], saved["eigenpairs"]
    assert type(result) is ist.Result is type(report) and type(saved["eigenpairs"]) is ist.Eigenpairs
    close(result.cost, (result.point * (record.DENSE @ result.point)).sum(), 1e-12)
    close(record.DENSE @ vectors, record.A[:, None] * vectors * values, 1e-4)
    verdicts, error, function = saved["others"]
    assert verdicts.all() and type(error) is ist.InManifoldError and function is ist.minimize
    assert "diagnostics" not in saved or saved["diagnostics"]["weight"].skipped == 0


@pytest.mark.parametrize("protocol", [2, 5])
@pytest.mark.parametrize("release", ["today", "eb9219e"])
def test_a_pickle_names_only_public_objects(release, protocol):
    values = stored(release)
    if release != "today":  # Its SciPy operator comes wrapped in a private function.
        values["manifolds"].pop()
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(values, protocol)) if isinstance(word, str)]
    named = {word for word in words if word.startswith("torch_istiefel")}
    assert named and named <= {"torch_istiefel", *[f"torch_istiefel {name}" for name in ist.__all__]}


class Shifted(ist.IndefiniteStiefel):
    def __init__(self, shift):
        super().__init__(record.A, record.J, follow_metric=True)
        self.shift = nn.Parameter(shift)


def test_a_subclass_keeps_its_own_attributes():
    twin = reloaded(Shifted(torch.ones(2)).eval())
    assert type(twin) is Shifted and not twin.training and dict(twin.named_parameters())["shift"].tolist() == [1, 1]
    assert "gradient=metric" in repr(twin)


def test_a_later_format_is_refused():
    state = ist.CanonicalMetric().__getstate__() | {"pickle_version": 2}
    with pytest.raises(ValueError, match="format 2"):
        ist.CanonicalMetric().__setstate__(state)


@cache
def runs():
    return torch.load(FOLDER / "runs_ee52f26.pt")


@pytest.mark.parametrize("constraint", record.CONSTRAINTS)
@pytest.mark.parametrize("name", record.RUNS)
def test_a_learning_rate_keeps_its_meaning(name, constraint):
    start, end = runs()[name, constraint]
    assert gap(record.run(name, constraint, start)[1] - start, end - start) < 0.05
