"""Forward-mode derivatives, against reverse mode and finite differences."""

import pytest
import torch
from torch import func, nn
from torch.autograd import gradcheck

import torch_istiefel as ist

from ..support import RETRACTIONS, A, J, both_modes, close, randn


@both_modes
@pytest.mark.parametrize("A, J", [(A, J), (J, J), (A.abs(), J.abs())], ids=["tall", "square", "definite"])
def test_second_derivatives_of_a_layer(A, J, direct):
    layer = ist.indefinite_stiefel(nn.Linear(3, len(A), bias=False).double(), "weight", A, J, direct=direct)
    (name, P), x = next(layer.named_parameters()), randn(4, 3)
    P, Z = P.detach() + 0.05 * torch.randn_like(P), randn(2, *P.shape)

    def loss(t):
        return func.functional_call(layer, {name: P + torch.tensordot(t, Z, 1)}, x).sin().sum()

    t = torch.zeros(2).double()
    close(func.jacfwd(func.jacfwd(loss))(t), func.jacrev(func.jacrev(loss))(t), 1e-10)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("kind", ["sparse", "numpy"])
def test_a_retraction_with_a_matrix_that_torch_cannot_trace(kind, retraction):
    a = (A * torch.linspace(1, 2, 9)).double()
    outside = ist.Operator(lambda Y: a.numpy()[:, None] * Y.numpy(), 9, dtype=torch.float64)
    manifold = ist.IndefiniteStiefel(a.diag().to_sparse() if kind == "sparse" else outside, J, retraction=retraction)
    X, Y = manifold.sample(), (0.1 * randn(9, 3)).requires_grad_()
    assert gradcheck(lambda Y: manifold.retract(X, manifold.project(X, Y)), Y, check_forward_ad=True)
