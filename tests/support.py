"""Small problems with known answers, shared by the tests."""

import copy
import itertools
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_istiefel as ist

METHODS = ["auto", "bb", "lbfgs", "cg", "trust_region"]
RETRACTIONS = ["cayley", "quasi_geodesic"]
A, J = ist.signature(6, 3), ist.signature(2, 1)

# name: (constructor, whether its step gets the closure)
RIEMANNIAN = {
    "adam": (partial(ist.RiemannianAdam, lr=0.02), False),
    "sgd": (partial(ist.RiemannianSGD, lr=0.02, momentum=0.9), False),
    "bb": (partial(ist.RiemannianBBGD, lr=0.02), False),
    "bb_closure": (ist.RiemannianBBGD, True),
    "lbfgs": (partial(ist.RiemannianLBFGS, max_iter=2, history_size=3), True),
}
PLAIN = {
    "torch_adamw": (partial(torch.optim.AdamW, lr=0.02), False),
    "torch_sgd": (partial(torch.optim.SGD, lr=0.02), False),
    "torch_lbfgs": (partial(torch.optim.LBFGS, max_iter=2, line_search_fn="strong_wolfe"), True),
}
OPTIMIZERS = RIEMANNIAN | PLAIN
WRAPPED = {
    "wrapped": (lambda parameters, lr=0.02, **own: ist.riemannian(torch.optim.AdamW(parameters, lr), **own), False)
}
CLOSURE_FREE = ["adam", "sgd", "bb"]
SEARCHING = ["bb_closure", "lbfgs"]
both_fields = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
both_modes = pytest.mark.parametrize("direct", [False, True], ids=["chart", "direct"])


def pairwise(**values):
    """Parametrizes with few enough combinations that each pair of values still meets in one."""
    rows = list(itertools.product(*(range(len(choices)) for choices in values.values())))
    pairs = {row: set(itertools.combinations(enumerate(row), 2)) for row in rows}
    chosen, missing = [], set().union(*pairs.values())
    while missing:
        chosen.append(max(rows, key=lambda row: len(pairs[row] & missing)))
        missing -= pairs[chosen[-1]]
    cases = [[choices[index] for choices, index in zip(values.values(), row, strict=True)] for row in chosen]
    return pytest.mark.parametrize(list(values), cases)


def randn(*shape, device="cpu", dtype=torch.float64):
    return torch.randn(shape, dtype=dtype).to(device)


def spd(n, device="cpu", dtype=torch.float64):
    root = randn(n, n, device=device, dtype=dtype)
    return root @ root.mH / n + torch.eye(n, device=device)


def rotated(values, dtype=torch.float64):
    Q = torch.linalg.qr(randn(len(values), len(values), device=values.device, dtype=dtype)).Q
    return Q * values @ Q.mH


def close(actual, expected, tolerance):
    """The largest error is within `tolerance` of the largest expected entry, or of 1."""
    actual, expected = (v if isinstance(v, torch.Tensor) else torch.tensor(np.array(v)) for v in (actual, expected))
    actual, expected = (value.detach().cpu().to(torch.complex128) for value in (actual, expected))
    assert actual.shape == expected.shape or expected.ndim == 0
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max().clamp(min=1)


def gradcheck(function, inputs, check=torch.autograd.gradcheck, **options):
    """Along a random direction. A complex result counts as pairs of reals, or torch would do all the work twice."""

    def real(*inputs):
        results = function(*inputs)
        results = (results,) if isinstance(results, torch.Tensor) else results
        return tuple(torch.view_as_real(T.resolve_conj()) if T.is_complex() else T for T in results)

    return check(real, inputs, **{"fast_mode": True, **options})


def trace_cost(M):
    return lambda X: (X.conj() * (M @ X)).real.sum((-2, -1))


def trace_minimum(M, A, J):
    """From LAPACK's eigenvalues of the pencil, for positive-definite M and diagonal A and J."""
    values = np.sort(np.linalg.eigvals((M / A.double().to(M.device)[:, None]).cpu().numpy()).real)
    return values[values > 0][: int((J > 0).sum())].sum() - values[values < 0][::-1][: int((J < 0).sum())].sum()


def small_problem(device="cpu", dtype=torch.float64, **options):
    """A cost, a manifold, a start and the minimum."""
    M = spd(9, device)
    manifold = ist.IndefiniteStiefel(A.to(device, dtype), J, **options)
    return trace_cost(M.to(dtype)), manifold, manifold.sample(), trace_minimum(M, A, J)


def manifold_of(layer, name="weight"):
    return layer.parametrizations[name][0]


def parameter_of(layer):
    return layer.parametrizations.weight.original


def boosted(rapidity, direct):
    """A Lorentz layer whose largest entries are about cosh(rapidity)."""
    torch.manual_seed(0)
    signs, generator = ist.signature(7, 1), torch.zeros(8, 8, dtype=torch.float64)
    generator[0, 7] = generator[7, 0] = rapidity
    layer = ist.indefinite_stiefel(nn.Linear(8, 8, bias=False), "weight", signs, signs, direct=direct)
    layer.weight = layer.weight.detach().double() @ generator.matrix_exp()
    return layer


def gap(found, right):
    """The relative error, also of sharded tensors."""
    found, right = ((T.full_tensor() if hasattr(T, "placements") else T).detach().double() for T in (found, right))
    return float((found - right).norm() / right.norm())


def pull(layer, optimizer, goal, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (layer.weight.float() - goal).square().sum().backward()
        optimizer.step()


def feasible(layer):
    """By the formula itself, not through the library."""
    W = layer.weight.detach().cpu().to(torch.complex128)
    residual = (W.mH @ (A.double()[:, None] * W) - torch.diag(J)).abs().max()
    return residual <= 100 * torch.finfo(layer.weight.dtype).eps * W.abs().square().sum(0).max()


class Training:
    """A small regression model around a constrained layer, with one of `OPTIMIZERS`."""

    def __init__(self, name, device="cpu", dtype=torch.float32, seed=0, **options):
        torch.manual_seed(seed)
        if dtype.is_complex:
            layer = ist.indefinite_stiefel(nn.Linear(3, 9, dtype=dtype), "weight", A, J, **options)
            self.model = nn.Sequential(layer, nn.Linear(9, 2, dtype=dtype)).to(device)
        else:
            layer = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", A, J, **options)
            self.model = nn.Sequential(layer, nn.Tanh(), nn.Linear(9, 2)).to(device, dtype)
        x = torch.randn(32, 3, generator=torch.Generator().manual_seed(1))
        self.x, self.y = x.to(device, dtype), x[:, :2].sin().to(device, dtype)
        self.use(name)

    @property
    def layer(self):
        return self.model[0]

    def use(self, name):
        make, self.with_closure = (OPTIMIZERS | WRAPPED)[name]
        self.optimizer = make(self.model.parameters())

    def loss(self, rows=slice(None)):
        error = self.model(self.x[rows]) - self.y[rows]
        return (error.abs() if error.is_complex() else error).square().mean()

    def closure(self, rows=slice(None)):
        self.optimizer.zero_grad()
        loss = self.loss(rows)
        loss.backward()
        return loss

    def run(self, steps, minibatches=False):
        for step in range(steps):
            closure = partial(self.closure, slice(step % 2, None, 2)) if minibatches else self.closure
            if self.with_closure:
                self.optimizer.step(closure)
            else:
                closure()
                self.optimizer.step()
        return self

    def snapshot(self):
        return copy.deepcopy(self.model.state_dict())


class Operators(TorchDispatchMode):
    """Lists every operator that is called, views included."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def same(first, second, tolerance=0.0):
    torch.testing.assert_close(first, second, rtol=0, atol=tolerance)


def descend(optimizer, cost):
    """A closure for `cost()`, which does not zero the gradients."""

    def closure():
        loss = cost()
        loss.backward()
        return loss

    return optimizer.step(closure)


class StaleMemory(TorchDispatchMode):
    """Uninitialised memory holds what a freed tensor left there: one of these, or else NaN."""

    def __init__(self, *freed):
        super().__init__()
        self.freed = {tensor.shape: tensor for tensor in freed}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten.empty_like.default and result.is_floating_point():
            result[...] = self.freed.get(result.shape, torch.nan)
        return result
