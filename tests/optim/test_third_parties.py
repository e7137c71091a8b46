"""The kinds of optimizer that other libraries ship, under `riemannian` and with no wrapping."""

import copy
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint import state_dict as dcp
from torch.optim import SGD, Adam, Optimizer

import torch_istiefel as ist

from ..support import Training, descend, manifold_of, parameter_of, same


class Container(Optimizer):
    def __init__(self, parameters):
        first, *rest = parameters
        self.parts = {"first": SGD([first], 0.02), "rest": Adam(rest, 0.02)}
        super().__init__([first, *rest], {})

    def step(self, closure=None):
        for part in self.parts.values():
            part.step()


class Lookahead(Optimizer):
    """As in some libraries, it never calls `Optimizer.__init__`."""

    def __init__(self, parameters):
        self._optimizer_step_pre_hooks, self._optimizer_step_post_hooks = OrderedDict(), OrderedDict()
        self.fast, self.count = Adam(parameters, 0.05), 0
        self.param_groups, self.defaults, self.state = self.fast.param_groups, self.fast.defaults, self.fast.state
        self.slow = {P: P.detach().clone() for P in self.param_groups[0]["params"]}

    def step(self, closure=None):
        self.fast.step()
        self.count += 1
        for P, slow in self.slow.items() if self.count % 5 == 0 else ():
            P.data.copy_(slow.lerp_(P.data, 0.5))


class Simple(Optimizer):
    """Like MADGRAD, it keeps an entry of no parameter in `state`."""

    def __init__(self, parameters, lr=0.5):
        super().__init__(parameters, {"lr": lr})

    def parameters(self):
        return self.param_groups[0]["params"]

    @torch.no_grad()
    def step(self, closure=None):
        self.state["k"] = self.state.get("k", torch.zeros(1)) + 1
        for P in self.parameters():
            P.sub_(self.defaults["lr"] * P.grad)


class WithOwnList(Simple):
    def __init__(self, parameters):
        super().__init__(own := list(parameters))
        self.rates = dict.fromkeys(own, 0.5)

    def parameters(self):
        return list(self.rates)


class WithHiddenList(Simple):
    def __init__(self, parameters):
        super().__init__(own := list(parameters))
        self.parameters = lambda: own


class Sharpness(Simple):
    """It climbs, takes the gradient there, and steps from where it was."""

    @torch.no_grad()
    def step(self, closure):
        climbs = [0.3 * P.grad / P.grad.norm() for P in self.parameters()]
        torch._foreach_add_(self.parameters(), climbs)
        self.zero_grad()
        with torch.enable_grad():
            closure()
        for P, climb in zip(self.parameters(), climbs, strict=True):
            P.sub_(climb).sub_(self.defaults["lr"] * P.grad)


class ScheduleFree(Simple):
    @torch.no_grad()
    def step(self, closure=None):
        for P in self.parameters():
            state = self.state[P] = self.state[P] or {"fast": P.clone(), "count": 0}
            state["count"] += 1
            P.lerp_(state["fast"], 1 / state["count"]).add_(P.grad, alpha=0.9 * (1 - 1 / state["count"]) - 1)
            state["fast"].sub_(P.grad)

    @torch.no_grad()
    def eval(self):
        for P in self.parameters():
            P.lerp_(self.state[P]["fast"], 1 - 1 / 0.9)


class WithHessian(Simple):
    def step(self, closure=None):
        grads = [P.grad for P in self.parameters()]
        products = torch.autograd.grad(grads, self.parameters(), list(map(torch.ones_like, grads)))
        for P, product in zip(self.parameters(), products, strict=True):
            P.data.sub_(0.5 * P.grad.detach() / (1 + product.abs().mean()))


def task(dtype, device="cpu"):
    """A layer, and a loss that starts near 0.6 and can reach zero."""
    layer, turn, x = ist.orthogonal(nn.Linear(6, 12), direct=True), 0.35 * torch.randn(12, 12), torch.randn(64, 6)
    y = (x @ ((turn - turn.T).matrix_exp() @ layer.weight.detach()).T).to(device)
    layer.bias.data.zero_()
    return layer.to(device, dtype), lambda: (layer(x.to(device, dtype)).float() - y).square().mean()


@pytest.mark.filterwarnings("ignore:Using backward")
@pytest.mark.parametrize(
    "kind", [Container, Lookahead, Simple, WithOwnList, WithHiddenList, Sharpness, ScheduleFree, WithHessian]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_it_trains(kind, dtype, is_wrapped, device):
    layer, loss = task(dtype, device)
    optimizer = ist.riemannian(kind(layer.parameters())) if is_wrapped else kind(layer.parameters())
    for _ in range(100):
        layer.zero_grad()
        loss().backward(create_graph=kind is WithHessian)
        optimizer.step(lambda: loss().backward()) if kind is Sharpness else optimizer.step()
    getattr(optimizer, "eval", list)()
    layer.eval()  # On a GPU, that makes it look for what Lookahead has written through `.data`.
    assert loss() < 0.05 and manifold_of(layer).in_manifold(layer.weight) and layer.weight.dtype is dtype


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_sharpness_aware_step_climbs_and_starts_from_the_weight(dtype):
    (layer, loss), seen = task(dtype), []
    optimizer = ist.riemannian(Sharpness(layer.parameters(), 0.0))
    for step in range(20):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step(lambda: (seen.append(layer.weight.detach()), loss().backward()))
        if step == 0:
            start = layer.weight.detach()
    assert (layer.weight - start).norm() < 1e-4 and all((weight - start).norm() > 0.1 for weight in seen)


def test_a_container_gives_a_half_precision_weight_its_master():
    layer, loss = task(torch.bfloat16)
    optimizer = ist.riemannian(Container(layer.parameters()))
    loss().backward()
    optimizer.step()
    assert optimizer.parts["rest"].state[parameter_of(layer)]["exp_avg"].dtype is torch.float32


def test_an_unwrapped_optimizer_that_searches_is_left_to_itself():
    class Searching(Simple):
        def step(self, closure):
            for _ in range(3):
                closure()
                for P in self.parameters():
                    P.data.sub_(0.5 * P.grad)

    layer, loss = task(torch.float32)
    optimizer = Searching(layer.parameters())
    for _ in range(30):
        descend(optimizer, lambda: layer.zero_grad() or loss())
    assert loss() < 0.05 and manifold_of(layer).in_manifold(layer.weight)


def test_an_interrupted_step_leaves_the_optimizer_whole():
    plain, other = (Training("wrapped", dtype=torch.bfloat16, direct=True).run(2) for _ in range(2))

    def interrupt(*_):
        raise KeyboardInterrupt

    with other.optimizer.register_step_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        other.run(1)
    other.optimizer.zero_grad()
    assert all(P.grad is None for P in other.model.parameters())
    same(other.run(3).snapshot(), plain.run(3).snapshot())


def test_a_flattened_state_dict_loads_into_a_fresh_lbfgs():
    options = dcp.StateDictOptions(flatten_optimizer_state_dict=True)
    old, new = Training("lbfgs", direct=True).run(1), Training("lbfgs", direct=True)
    weights, state = copy.deepcopy(dcp.get_state_dict(old.model, old.optimizer, options=options))
    dcp.set_state_dict(new.model, new.optimizer, model_state_dict=weights, optim_state_dict=state, options=options)
    same(new.run(1).snapshot(), old.run(1).snapshot())
