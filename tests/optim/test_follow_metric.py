"""`follow_metric`, and the record of how a weight trains."""

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from ..support import A, J, close, descend, manifold_of

KINDS = {"square": (torch.ones(4), torch.ones(4)), "tall": (torch.ones(9), torch.ones(3)), "indefinite": (A, J)}
CHOICES = [{}, {"metric": ist.CanonicalMetric(2.0000001)}, {"metric": "euclidean", "retraction": "quasi_geodesic"}]


def step(manifold, X, G, name):
    P = nn.Parameter(X.clone())
    P.grad = G.clone()
    if name == "wrapped":
        ist.riemannian(torch.optim.SGD([P], 0.01), manifold).step()
    elif name == "sgd":
        ist.RiemannianSGD([P], 0.01, manifold=manifold).step()
    else:
        descend(ist.RiemannianBBGD([P], 0.01, manifold=manifold), lambda: (P * G).sum())
    return P.detach()


@pytest.mark.parametrize("name", ["wrapped", "sgd", "search"])
@pytest.mark.parametrize("options", CHOICES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_choice_alone_decides_the_step(kind, options, name):
    following, projecting = (ist.IndefiniteStiefel(*KINDS[kind], follow_metric=own, **options) for own in (True, False))
    X = following.sample(dtype=torch.float64)
    G = torch.randn_like(X)
    close(step(following, X, G, name), following.retract(X, following.gradient(X, G), -0.01), 1e-12)
    Z = -0.01 * ist.IndefiniteStiefel(*KINDS[kind], metric="euclidean").project(X, G)
    end = step(projecting, X, G, name)
    assert (end - X - Z).norm() < 0.05 * Z.norm()
    close(end, step(ist.IndefiniteStiefel(*KINDS[kind], follow_metric=False), X, G, name), 1e-12)


@pytest.mark.parametrize(
    "options, shown",
    [
        ({}, "gradient=projection, end=nearest point"),
        ({"metric": ist.CanonicalMetric(2.0000001)}, "gradient=metric, end=retraction"),
        ({"follow_metric": True}, "gradient=metric, end=retraction"),
        ({"follow_metric": False, "metric": "euclidean"}, "gradient=projection, end=nearest point"),
    ],
)
def test_repr_shows_how_a_layer_trains(options, shown):
    assert shown in repr(manifold_of(ist.orthogonal(nn.Linear(3, 3), **options)))


def test_anything_but_a_boolean_is_refused():
    with pytest.raises(TypeError, match="follow_metric must be True, False or None"):
        ist.IndefiniteStiefel(A, J, follow_metric="yes")
