"""`check_gradient` and `plot_history`."""

import pytest
import torch

import torch_istiefel as ist

from ..support import (
    A,
    J,
    close,
    randn,
    small_problem,
    spd,
    trace_cost,
)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_check_gradient(dtype, device):
    M, G = spd(9, device).to(dtype), randn(9, 3, device=device).to(dtype)
    manifold, cost = ist.IndefiniteStiefel(A, J).to(device, dtype), trace_cost(M)
    assert ist.check_gradient(cost, manifold, lambda X: 2 * M @ X)
    assert ist.check_gradient(lambda X: ((G * X).sum(), G), manifold, True)
    assert ist.check_gradient(lambda X: (X * A.to(X)[:, None] * X).sum(), manifold, torch.zeros_like)
    slightly = 2.0001 if dtype is torch.float64 else 2.1
    for wrong in (lambda X: M @ X), (lambda X: slightly * M @ X), torch.zeros_like, lambda X: X * torch.nan:
        with pytest.raises(RuntimeError, match="does not match.*slopes"):
            ist.check_gradient(cost, manifold, wrong)


def test_plot_history():
    cost, manifold, X, _ = small_problem()
    results = {method: ist.minimize(cost, manifold, X, method=method) for method in ("bb", "cg")}
    panels = ist.plot_history(results).axes
    for axes, name in zip(panels, ("cost", "gradient_norm", "seconds"), strict=True):
        close(axes.lines[1].get_ydata(), results["cg"].history[name], 0)
    assert [text.get_text() for text in panels[0].get_legend().get_texts()] == ["bb", "cg"]
