"""`RiemannianBBGD` with a closure is the paper's Algorithm 1."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_istiefel as ist
from examples.paper_problems import trace_problem

from ..problems import trace_of_water
from ..support import RETRACTIONS, Operators, both_modes, close, descend, manifold_of, same, small_problem, trace_cost


def transcription(M, A, J, X, steps, gamma):
    """Algorithm 1 for tr(XᵀMX), line by line, with n×n matrices. Returns the iterates and the rejections."""
    eye, iterates, rejections = np.eye(len(A)), [], 0
    q, c = 1.0, np.trace(X.T @ M @ X)
    X_old = Z_old = None
    for j in range(steps):
        G, Pi = 2 * M @ X, eye - X @ J @ X.T @ A
        Z = -(X @ J @ (J @ X.T @ G - G.T @ X @ J) + Pi @ Pi.T @ G)
        if j > 0:
            W, Y = X - X_old, Z - Z_old
            gamma = np.sum(W * W) / abs(np.sum(W * Y)) if j % 2 else abs(np.sum(W * Y)) / np.sum(Y * Y)
        metric = A @ X @ X.T @ A / 2 + eye - X @ np.linalg.inv(X.T @ X) @ X.T
        S = (eye - X @ J @ X.T @ A / 2) @ Z @ J @ X.T
        S = S - S.T
        tau = max(1e-15, min(gamma, 1e5))
        while True:
            R = np.linalg.solve(eye - tau / 2 * S @ A, (eye + tau / 2 * S @ A) @ X)
            if np.trace(R.T @ M @ R) <= c - 1e-4 * tau * np.trace(Z.T @ metric @ Z):
                break
            tau, rejections = tau / 2, rejections + 1
        X_old, Z_old, X = X, Z, R
        q, c = 0.85 * q + 1, (0.85 * q * c + np.trace(X.T @ M @ X)) / (0.85 * q + 1)
        iterates.append(X)
    return iterates, rejections


@pytest.mark.parametrize("n, lr", [(20, 1e-3), (40, 1e-3), (20, 30.0)])
@both_modes
def test_first_twenty_iterates(n, lr, direct, device):
    problem = trace_problem(n, device)
    arrays = [tensor.cpu().numpy() for tensor in (*problem.data, problem.A.diag(), problem.J.diag(), problem.start)]
    expected, rejections = transcription(*arrays, 20, lr)
    manifold = ist.IndefiniteStiefel(problem.A, problem.J)
    X = nn.Parameter(problem.start.clone())
    layer = nn.ParameterDict({"weight": problem.start.clone()})
    ist.indefinite_stiefel(layer, "weight", problem.A, problem.J, direct=direct)
    bare, wrapped = ist.RiemannianBBGD([X], lr, manifold=manifold), ist.RiemannianBBGD(layer.parameters(), lr)
    for iterate in expected:
        descend(bare, lambda: problem.cost(X))
        descend(wrapped, lambda: problem.cost(layer.weight))
        close(X, iterate, 1e-9)
        close(layer.weight, iterate, 1e-9)
    result = ist.minimize(problem.cost, manifold, problem.start, method="bb", lr=lr, max_iter=20)
    close(result.point, expected[-1], 1e-9)
    assert result.evaluations == 21 + rejections and (rejections or lr < 1)


@pytest.mark.parametrize("optimizer", [ist.RiemannianBBGD, ist.RiemannianLBFGS])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_steps_or_many_iterations(optimizer, dtype, device):
    cost, manifold, start, _ = small_problem(device, dtype)
    ends = []
    for steps, max_iter in (12, 1), (1, 12):
        X, offset = nn.Parameter(start.clone()), nn.Parameter(start.new_ones(3))
        instance = optimizer([{"params": [X], "manifold": manifold}, {"params": [offset]}], max_iter=max_iter)
        for _ in range(steps):
            descend(instance, lambda X=X, offset=offset: cost(X) + (offset - X[0]).square().sum())
        ends.append((X, offset))
    same(*ends)


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_water_on_a_layer(retraction, problem, device):
    water = problem("water")
    (M,), minimum = water.tensors(device), trace_of_water(water)
    signs = ist.signature(len(M) // 2, len(M) // 2)
    layer = nn.Linear(5, len(M), bias=False, dtype=torch.float64, device=device)
    ist.indefinite_stiefel(layer, "weight", signs, ist.signature(3, 2), retraction=retraction)
    cost, optimizer = trace_cost(M), ist.RiemannianBBGD(layer.parameters())
    for _ in range(1000):
        descend(optimizer, lambda: cost(layer.weight))
        if cost(layer.weight) < minimum + 1e-9:
            break
    assert abs(cost(layer.weight) - minimum) < 1e-8 and manifold_of(layer).feasibility(layer.weight) < 1e-12


def test_one_lyapunov_equation_per_iterate(device):
    """The stopping test and the step share a gradient."""
    cost, manifold, start, _ = small_problem(device, metric="euclidean")
    with Operators() as called:
        result = ist.minimize(cost, manifold, start, method="bb", rtol=0, max_iter=10)
    assert result.iterations == 10 and sum(name.endswith("linalg_eigh") for name in called.names) == 11
