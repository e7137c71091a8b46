"""The package needs none of torch's private names, and importing it changes nothing in torch."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import torch

from torch_istiefel import _torch

PACKAGE = Path(_torch.__file__).parent
SCRIPT = """
import torch
from torch import nn
from torch.nn.modules import module
from torch.optim import optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

hooks = [_global_optimizer_pre_hooks, _global_optimizer_post_hooks]
hooks += [value for name, value in vars(module).items() if name.startswith("_global") and name.endswith("hooks")]
import geotorch, importlib, torch._dynamo, torch._functorch.eager_transforms

before, removed = list(map(len, hooks)), []
for path, name in {names}:  # torch needs them itself, and so gets them back after the import.
    removed.append((owner := importlib.import_module(path), name, getattr(owner, name)))
    delattr(owner, name)
import torch_istiefel as ist

for entry in removed:
    setattr(*entry)
assert len(ist._torch.MISSING) == len(removed) and list(map(len, hooks)) == before

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
A, J, x = ist.signature(6, 3), ist.signature(2, 1), torch.randn(5, 3)
for direct in False, True:
    layer = ist.indefinite_stiefel(nn.Linear(3, 9), "weight", A, J, direct=direct, retraction="quasi_geodesic")
    for make in ist.RiemannianAdam, ist.RiemannianSGD, ist.RiemannianBBGD, torch.optim.Adam:
        own = make(layer.parameters())
        for _ in range(3):
            own.zero_grad()
            layer(x).sin().sum().backward()
            own.step()
    values = {{name: P.detach().clone() for name, P in layer.named_parameters()}}
    loss = lambda values: torch.func.functional_call(layer, values, x).sin().sum()
    print(float(loss(values)), float(torch.func.jvp(loss, (values,), (values,))[1]))
print(float(ist.minimize(lambda X: (X * X).sum(), ist.IndefiniteStiefel(A, J)).cost))
"""


def results(names):
    command = [sys.executable, "-Wignore", "-c", SCRIPT.format(names=names)]
    return [float(word) for word in subprocess.check_output(command, cwd=PACKAGE.parent).split()]


def test_this_torch_has_them_all():
    assert _torch.MISSING == []


def test_the_fallbacks_give_the_same_results():
    names = re.findall(r'_find\(\s*"([\w.]+)",\s*"(\w+)"', (PACKAGE / "_torch.py").read_text("utf-8"))
    names += [("torch", f"_foreach_{name}") for name in vars(_torch.foreach)]
    assert len(names) > 20
    assert all(abs(found - right) < 1e-9 for found, right in zip(results(names), results([]), strict=True))


def test_no_other_module_names_one():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "_torch.py"}:
        assert not re.findall(r"\btorch(?:\.\w+)*\._[a-zA-Z]\w*|from torch\S* import _", path.read_text("utf-8")), path


# What torch's own subclasses of `nn.Module` use.
FOR_SUBCLASSES = {"_apply", "_buffers", "_load_from_state_dict", "_modules", "_parameters", "_save_to_state_dict"}
FOR_SUBCLASSES |= {"_load_state_dict_post_hooks"}


def test_no_other_module_reads_a_private_attribute():
    parameter = torch.nn.Parameter(torch.ones(1))
    objects = torch.nn.Module(), torch.nn.RNN(1, 1), parameter, torch.optim.SGD([parameter])
    private = {name for own in objects for name in dir(own) if re.match(r"_[a-z]", name)} - FOR_SUBCLASSES
    assert "_forward_hooks" in private
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "_torch.py"}:
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in nodes if isinstance(node.ctx, ast.Store)}
        assert not ({node.attr for node in nodes} - own) & private, path
