"""Training that has come to a halt says so, once, and training that has not stays quiet."""

import pytest
import torch
from torch import nn

from ..support import CLOSURE_FREE, RIEMANNIAN, SEARCHING, Training, descend, feasible


@pytest.mark.parametrize("name", CLOSURE_FREE)
def test_a_nan_gradient_at_every_step(name):
    training, z = Training(name, direct=True), nn.Parameter(torch.zeros(5))
    training.optimizer.add_param_group({"params": [z]})
    loss, before = training.loss, training.loss()
    training.loss = lambda rows: loss() + z.square().sum().sqrt()
    with pytest.warns(UserWarning, match=r"skipped.*NaN.*\(5,\)") as said:
        training.run(210)
    assert len(said) == 1 and not z.any() and feasible(training.layer)
    assert loss() == before if name == "bb" else loss() < before / 10


@pytest.mark.parametrize("name", SEARCHING)
def test_a_line_search_that_keeps_failing(name):
    training = Training(name, direct=True)
    with pytest.warns(UserWarning, match="line search keeps failing.*gradient") as said:
        for _ in range(8):
            training.optimizer.step(lambda: -training.closure())
    assert len(said) == 1


@pytest.mark.parametrize("name", SEARCHING)
def test_gradients_accumulated_before_a_closure(name):
    training = Training(name, direct=True)
    with pytest.warns(UserWarning, match="accumulated") as said:
        for _ in range(4):
            training.closure(slice(16))
            training.run(1)
    assert len(said) == 1


@pytest.mark.parametrize("name", SEARCHING)
def test_a_new_gradient_is_not_mistaken_for_a_freed_one(name):
    """Python tends to give it the same id."""
    X = nn.Parameter(torch.randn(5))
    optimizer = RIEMANNIAN[name][0]([X])
    with pytest.warns(UserWarning, match="accumulated"):
        for _ in range(3):
            X.grad = None
            X.grad = torch.ones_like(X) if optimizer.state else None
            descend(optimizer, lambda: X.cosh().sum())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RIEMANNIAN)
def test_no_warning_at_a_minimum_or_for_one_bad_batch(name):
    training = Training(name, direct=True)
    training.model[2].requires_grad_(False)
    for step in range(400):
        training.optimizer.zero_grad(set_to_none=False)
        if step == 95 and name in CLOSURE_FREE:
            (training.loss() * torch.nan).backward()
            training.optimizer.step()
        training.run(1)
    assert feasible(training.layer)
