"""What the tests of the solvers share."""

import pytest
import torch

import torch_istiefel as ist

from ..support import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])


def stiefel(n, k, dtype=torch.float64):
    return ist.IndefiniteStiefel(torch.ones(n, dtype=dtype), torch.ones(k))


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, X):
        self.calls += 1
        return self.function(X)
