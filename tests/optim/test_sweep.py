"""Training on drawn configurations. Each must learn as its plainest form does in double precision on the CPU.

The plainest form is a direct weight that is contiguous and not cut into blocks. `make sweep` runs fresh draws.
"""

import math
import random

import pytest
import torch
from torch import nn

import torch_istiefel as ist

from ..support import descend

STEPS = 40
# Both sides of each size at which the source changes its formulas: the powers of `spectral_bound` (4, 16), the probes
# of `drift` (17), `SERIES_FROM` (48), `LARGE_K` (128) and the panels of `symmetric_gram` (240).
SMALL_K, LARGER_K = [1, 2, 3, 4, 5, 8, 16, 17, 24], [47, 48, 96, 128, 129, 144, 239, 240]
LONG_N = [1024, 1025, 8191, 8192, 2**16]  # `CHECK_LIMIT`, `LARGE_N` and `_MANY_ROWS`.
# Each gets a step per entry, and the factor that turns a gradient into such a step.
RULES = {
    "riemannian(AdamW)": lambda P, step, by: ist.riemannian(torch.optim.AdamW(P, step, eps=1e-20, weight_decay=0)),
    "riemannian(SGD)": lambda P, step, by: ist.riemannian(torch.optim.SGD(P, by / 4, 0.7)),
    "RiemannianAdam": lambda P, step, by: ist.RiemannianAdam(P, step, eps=1e-20),
    "RiemannianSGD": lambda P, step, by: ist.RiemannianSGD(P, by / 4, 0.7),
    "BBGD": lambda P, step, by: ist.RiemannianBBGD(P, by / 4, gamma_max=1e20),
    "BBGD with a closure": lambda P, step, by: ist.RiemannianBBGD(P, by / 4, gamma_max=1e20),
    "L-BFGS": lambda P, step, by: ist.RiemannianLBFGS(P, max_iter=1, tolerance_grad=0, tolerance_change=0),
}
SEARCHES = ("BBGD with a closure", "L-BFGS")


def draw(seed):
    pick = random.Random(seed)
    k = pick.choice(LARGER_K if pick.random() < 0.2 else SMALL_K)
    n = max(2, k + pick.choice([0, 0, 0, 1, k // 2, 2 * k - 1, 2 * k, 3 * k, 3 * k + 1]))  # The two `_TALL_RATIO`s.
    if k <= 4 and pick.random() < 0.1:
        n = pick.choice(LONG_N)
    q, rule = pick.choice([0, 0, 1, 1, n // 4, n // 2]), pick.choice(list(RULES))
    precision = pick.choice(["single"] * 4 + ["bfloat16"] + ["complex"] * (k < 100))
    blocks = pick.choice([1, 1, 2, 16, 17] if n * k < 1000 else [1, 1, 2] if n < 300 else [1])  # See `in_lu_batches`.
    case = {
        "n": n, "k": k, "q": q, "columns": max(k - (n - q), min(q, pick.choice([1, k // 4, k // 2, k]))),
        "A": pick.choice(["signs", "signs", "diagonal", "dense" if n < 2000 else "diagonal"]),
        # Of A's eigenvalues, around `_WELL_CONDITIONED`. A search on a loss of three digits needs an easy problem.
        "spread": pick.choice([16] if precision == "bfloat16" and rule in SEARCHES else [16, 16, 90, 300]),
        "units": 10.0 ** pick.choice([0, 0, 0, -6, 6]),
        "rapidity": pick.choice([0.5, 1] if precision == "bfloat16" else [1, 2, 3]) if q else 0,
        "boosts": pick.choice([1, q]), "rule": rule, "precision": precision, "blocks": blocks,
        "count": pick.choice([1, 2]), "direct": rule.startswith("riemannian") or pick.random() < 0.7,
        "layout": pick.choice(["rows", "rows", "columns", "padded"]), "transpose": pick.random() < 0.3,
        "gradient": 10.0 ** pick.choice([-8, -3, 0, 0, 0, 3, 8]), "step": pick.choice([0.15, 0.5]),
        "noise": 0 if rule in SEARCHES else min(pick.choice([0.2, 1]), n * k / 4),
    }  # fmt: skip
    if pick.random() < 0.2 and precision != "complex" and n < 1000:
        half = {name: (case[name] + 1) // 2 for name in "nk"}
        case |= {"n": 2 * half["n"], "k": 2 * half["k"], "q": "skew", "rapidity": case["rapidity"] or 0.5}
    return case


def symplectic_problem(case):
    """Return what `problem` does, for the symplectic forms in the units and the basis of the case."""
    n, k = case["n"], case["k"]
    form = ist.symplectic_form(n // 2).double()

    def generator(is_boost, size):
        S = torch.randn(n, n).double()
        S = S + S.T
        K = form @ (S + (1 if is_boost else -1) * form @ S @ form)
        if is_boost and case["boosts"] == 1:
            K = torch.zeros_like(K)
            K[0, 0], K[n // 2, n // 2] = 1, -1
        return K * (size / torch.linalg.matrix_norm(K, 2))

    X = generator(True, case["rapidity"]).matrix_exp() @ generator(False, 2).matrix_exp()
    X = X[:, [*range(k // 2), *range(n // 2, n // 2 + k // 2)]]
    points = torch.stack([X, (generator(True, 0.3) + generator(False, 0.3)).matrix_exp() @ X])
    sizes = case["units"] * case["spread"] ** (torch.rand(n // 2).double().repeat(2) - 0.5)
    sizes = torch.ones_like(sizes) if case["A"] == "signs" else sizes
    A, points = form * sizes, points / sizes[:, None].sqrt()
    if case["A"] == "dense":
        Q = torch.linalg.qr(torch.randn(n, n).double()).Q
        A, points = Q @ A @ Q.T, Q @ points
    return A, ist.symplectic_form(k // 2), *points


def problem(case):
    """Return A, J, a start with the case's rapidity, and a point near it."""
    n, k, q, columns = (case[name] for name in ("n", "k", "q", "columns"))
    dtype = torch.complex128 if case["precision"] == "complex" else torch.float64
    m, negative = (n, q) if n < 1000 else (4 * k, min(q, 2 * k))  # A long X is an isometry times a short one.
    signs = ist.signature(m - negative, negative).double()

    def generator(is_boost, size):
        K = torch.randn(m, m, dtype=dtype)
        K = (K - K.mH) * ((signs[:, None] != signs) == is_boost)
        if is_boost and case["boosts"] == 1:
            K[:-1, :-1] = 0
        return signs[:, None] * K * (size / torch.linalg.matrix_norm(K, 2).clamp(min=1e-9))

    X = generator(True, case["rapidity"]).matrix_exp() @ generator(False, 2).matrix_exp()
    X = X[:, [*range(k - columns), *range(m - columns, m)]]
    points = torch.stack([X, (generator(True, 0.3) + generator(False, 0.3)).matrix_exp() @ X])
    if m < n:
        frames = (torch.linalg.qr(torch.randn(*own, dtype=dtype)).Q for own in ((n - q, m - negative), (q, negative)))
        points = torch.block_diag(*frames) @ points
    sizes = torch.ones(n) if case["A"] == "signs" else case["units"] * case["spread"] ** (torch.rand(n) - 0.5)
    A, points = (ist.signature(n - q, q) * sizes).double(), points / sizes.double()[:, None].sqrt()
    if case["A"] == "dense":
        Q = torch.linalg.qr(torch.randn(n, n, dtype=dtype)).Q
        A, points = Q * A @ Q.mH, Q @ points
    return A, ist.signature(k - columns, columns), *points


def layer_for(case, A, J, X, device):
    """Return a layer whose blocks are all X, in the case's precision and memory layout."""
    dtype = {"single": torch.float32, "bfloat16": torch.bfloat16, "complex": torch.complex64}[case["precision"]]
    layer = nn.ParameterDict({"weight": (X.mH if case["transpose"] else X).repeat(case["blocks"], 1).to(dtype)})
    options = {name: case[name] for name in ("direct", "blocks", "transpose")}
    (P,) = ist.indefinite_stiefel(layer, "weight", A, J, init="keep", **options).to(device).parameters()
    if case["layout"] != "rows":
        P.data = P.data.mT.contiguous().mT if case["layout"] == "columns" else P.data.repeat(1, 2)[:, : P.shape[1]]
    return layer


def fit(case, seed, device=None):
    """Fit a target off the manifold from noisy gradients, and return the share of the distance that is left.

    With no `device`, it is the plainest form.
    """
    torch.manual_seed(seed)
    A, J, X, near = (symplectic_problem if case["q"] == "skew" else problem)(case)
    distance = float((X - near).norm())
    entry, normal = (
        distance / math.sqrt(X.numel()),
        (A @ near if A.ndim == 2 else A[:, None] * near) * torch.randn(len(J)),
    )
    normal = A @ near @ J.double() if case["q"] == "skew" else normal
    target = near + 0.3 * distance * normal / normal.norm()  # Its nearest point is still `near`.
    if device is None:
        layers = [nn.ParameterDict({"weight": X.repeat(case["blocks"], 1, 1)}) for _ in range(case["count"])]
        layers = [ist.indefinite_stiefel(layer, "weight", A, J, direct=True) for layer in layers]
    else:
        layers = [layer_for(case, A, J, X, device) for _ in range(case["count"])]

    def matrices():
        weights = torch.cat([layer.weight for layer in layers]).cpu().to(X.dtype)
        return weights.view(-1, *X.mH.shape).mH if device and case["transpose"] else weights.view(-1, *X.shape)

    optimizer = RULES[case["rule"]](nn.ModuleList(layers).parameters(), entry * case["step"], 1 / case["gradient"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for step in range(STEPS):
        goal = target + case["noise"] * entry * torch.randn_like(X)
        loss = lambda goal=goal: case["gradient"] / 2 * (matrices() - goal).abs().square().sum()  # noqa: E731
        optimizer.zero_grad()
        if case["rule"] in SEARCHES:
            descend(optimizer, loss)
        else:
            loss().backward()
            optimizer.step()
            schedule.step()
        for chain in (layer.parametrizations.weight for layer in layers if step % 8 == 7):
            assert chain[0].in_manifold(chain.original.detach()), f"infeasible at step {step}: {case}"
    return float((matrices().detach() - near).norm(dim=(1, 2)).max()) / distance


def pytest_generate_tests(metafunc):
    first, count = (metafunc.config.getoption(name) for name in ("first_draw", "draws"))
    if "number" in metafunc.fixturenames:
        metafunc.parametrize("number", range(first, first + count))


@pytest.mark.filterwarnings("ignore")
def test_a_drawn_configuration_learns(number, device):
    case = draw(number)
    found, plainest = fit(case, number, device), fit(case, number)
    assert plainest < 1 and found < 1.3 * plainest + 0.05, f"{found:.3f} against {plainest:.3f}: {case}"


@pytest.mark.filterwarnings("ignore")
def test_a_line_search_sees_an_error_in_a_single_column():
    case = {"n": 517, "k": 129, "q": 258, "columns": 129, "A": "diagonal", "spread": 300, "units": 1, "rapidity": 1}
    case |= {"boosts": 1, "rule": "L-BFGS", "precision": "single", "blocks": 1, "count": 2, "direct": False}
    case |= {"layout": "padded", "transpose": False, "gradient": 1e-8, "step": 0.5, "noise": 0}
    assert fit(case, 1630, "cpu") < 1  # It also asserts that the weights stay feasible.
