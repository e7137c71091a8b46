"""Pencils with planted eigenvalues: the answer is right, or the error names the true cause."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_istiefel as ist

FAULTS = {"indefinite": "not definite", "inertia": "J has inertia", "goldstone": "zero mode"}


@dataclass
class Planted:
    """M = Bᴴ·diag(α)·B and A = Bᴴ·diag(β)·B, so the eigenvalues are α/β.

    `noise` is how far each wanted value can move if every entry changes by a relative 1.
    """

    M: np.ndarray
    A: np.ndarray
    counts: tuple[int, int]
    values: np.ndarray
    noise: np.ndarray
    fault: str | None


def plant(seed, dtype):
    random = np.random.default_rng(seed)
    is_integer, is_complex = np.issubdtype(dtype, np.integer), np.issubdtype(dtype, np.complexfloating)
    digits = 3 if is_integer else 12 if np.finfo(dtype).bits == 64 else 4
    n = random.choice([2, 5, 12, 30, 60])

    # The signs of A, and how far each eigenvalue lies from the shift.
    beta = np.where(random.random(n) < random.choice([0, 0.1, 0.5, 0.9, 1]), -1.0, 1.0)
    if random.random() < 0.25:
        beta[1:][random.random(n - 1) < 0.3] = 0
    distance = 10 ** random.uniform(0, random.choice([1, digits / 2, digits]), n)
    if random.random() < 0.4:
        distance = random.choice(distance[: n // 3 + 1], n) * (1 + random.choice([0, 1e-9, 1e-4]) * random.random(n))
    if random.random() < 0.3:
        null = np.flatnonzero(beta)
        distance[null[: random.integers(1, 4)]] = 0
    shift = random.choice([0, 0, 1, -1]) * random.choice(distance) * random.choice([0.5, 1, 30])
    if is_integer:
        distance, shift = distance.round(), np.round(shift)
    alpha = distance + shift * beta

    have = int((beta > 0).sum()), int((beta < 0).sum())
    counts = [int(random.integers(min(count, 5) + 1)) for count in have]
    if not sum(counts):
        counts[int(have[0] == 0)] = 1
    fault = random.choice([None, *FAULTS], p=[0.85, 0.05, 0.05, 0.05])
    core_M, core_A = np.diag(alpha), np.diag(beta)
    if fault == "inertia" and min(have) < min(n, 6):
        counts = [have[0] + 1, 0] if have[0] < have[1] else [0, have[1] + 1]
    elif fault in ("indefinite", "goldstone") and min(have):
        pair = np.ix_(*[[np.argmax(beta), np.argmin(beta)]] * 2)
        alpha = distance = np.maximum(distance, 1)
        distance[pair[0]] = 0
        core_M = np.diag(distance)
        core_M[pair] = (1 + core_M.max()) * np.array([[1, 2], [2, 1]]) if fault == "indefinite" else 1
    else:
        fault = None

    if is_integer:
        B = np.eye(n) + np.triu(random.integers(-1, 2, (n, n)) * (random.random((n, n)) < 2 / n), 1)
        B = B[random.permutation(n)] * random.choice([1, 1, 30], n)
    else:
        U, V = (
            np.linalg.qr(random.normal(size=(n, n)) + (1j * random.normal(size=(n, n)) if is_complex else 0))[0]
            for _ in range(2)
        )
        room = max(digits - np.log10(1 + abs(core_M).max()), 0) / 2
        B = U * 10 ** random.uniform(0, random.choice([0, 0.2, 1]) * room, n) @ V if seed % 7 else np.eye(n)
        B = B * 10 ** (random.uniform(-1, 1, n) * random.choice([0, digits / 2]))
    M, A = (B.conj().T @ core @ B for core in (core_M, core_A))

    order = np.argsort(distance, kind="stable")
    wanted = np.r_[order[beta[order] > 0][: counts[0]], order[beta[order] < 0][: counts[1]]]
    values, X = alpha[wanted] / beta[wanted], abs(np.linalg.inv(B))
    terms_M, terms_A = ((X * (abs(B).T @ abs(core) @ abs(B) @ X)).sum(0) for core in (core_M, core_A))
    # Within a cluster, or once rounding has reordered them, any of the nearby vectors may set the error.
    near = abs(distance[:, None] - distance[wanted]) <= 0.1 * distance[wanted]
    noise = (near * (terms_M[:, None] + terms_A[:, None] * abs(values))).max(0, initial=0)
    return Planted(M.astype(dtype), A.astype(dtype), tuple(counts), values, noise, fault)


def as_operator(matrix):
    tensor = torch.tensor(matrix if matrix.dtype.kind in "fc" else matrix.astype(float))
    return ist.Operator(tensor.matmul, len(matrix), dtype=tensor.dtype)


FORMS = {"dense": np.asarray, "sparse": sparse.csr_matrix, "operator": as_operator}


def is_blurred(planted, eps):
    """Whether rounding blurs a wanted value: one that is not zero, or in single precision any."""
    blurred = eps * planted.noise > 1e-4 * abs(planted.values)
    return (blurred if eps > 1e-10 or planted.fault else blurred[planted.values != 0]).any()


def check_planted(seed, dtype, method, form, max_iter=300):
    """Returns whether there was an answer."""
    planted = plant(seed, dtype)
    eps = np.finfo(float if dtype is np.int64 else dtype).eps
    iterated = method not in ("auto", "direct")
    try:
        pairs = ist.eigenpairs(
            *map(FORMS[form], (planted.M, planted.A)), *planted.counts, method=method, max_iter=max_iter
        )
    except (ValueError, RuntimeError) as error:
        causes = [FAULTS[planted.fault]] if planted.fault else []
        if iterated:
            causes.append("max_iter")
        working = eps if iterated and form == "operator" else np.finfo(float).eps
        if planted.fault != "indefinite" and is_blurred(planted, working):
            causes.append("cannot resolve")
        assert any(cause in str(error) for cause in causes), (seed, planted.fault, error)
        return False
    assert planted.fault in (None, "goldstone"), seed
    values, X = pairs.values.double().numpy(), pairs.vectors.numpy().astype(complex)
    scale = abs(planted.values) + eps**0.5 * abs(planted.values).max()
    noise = 30 * eps * planted.noise + 1e-20
    if planted.fault:  # Rounding moves a defective eigenvalue by its square root, and may make it a sound one.
        noise += 2 * noise.max() ** 0.5
    assert (abs(values - planted.values) <= eps**0.5 * scale + noise).all(), seed
    J = np.diag(np.repeat([1, -1], planted.counts))
    lengths = np.sqrt((abs(X) * (abs(planted.A) @ abs(X))).sum(0))
    assert (abs(X.conj().T @ planted.A @ X - J) <= 1000 * eps * np.outer(lengths, lengths)).all(), seed
    return True


DTYPES = [np.float64, np.float32, np.int64, np.complex128, np.complex64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "method, form, count",
    [
        ("auto", "dense", 120),
        ("direct", "operator", 30),
        ("lobpcg", "dense", 15),
        ("lobpcg", "sparse", 15),
        ("lobpcg", "operator", 6),
        ("lbfgs", "dense", 4),
        ("cg", "sparse", 3),
        ("bb", "dense", 3),
        ("trust_region", "dense", 3),
    ],
)
def test_planted_eigenvalues(method, form, count, dtype):
    first = 1000 * DTYPES.index(dtype) + 100 * len(method + form)
    answered = [check_planted(seed, dtype, method, form) for seed in range(first, first + count)]
    assert sum(answered) >= count * (0.7 if count >= 15 else 0.3)
