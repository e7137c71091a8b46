"""The real problems, which are not distributed, and a small generated stand-in for each.

A stand-in has the difficulty and the file format of its real problem. Its answer never comes from the library.
"""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.optimize
import torch
from scipy import sparse

from .eigen.support import grid

LUVO3 = [6.1035, 3.9893, -0.6294, -0.0899]
REAL = {
    "water": (["water_rpa.mtx"], [0.2896457262, 0.3427717403, 0.3800739542, 0.4334070450, 0.4873207212]),
    "bethe_salpeter": (["bethe_salpeter.mtx"], [2.15223, 2.15790, 2.16728, 2.18032, 2.19690]),
    "lund": (["lund_a.mtx", "lund_b.mtx"], [208.236649516, 574.256137708, 1399.127921942, 1790.688200905]),
    "cube": (
        ["cube_stiffness.mtx", "cube_mass.mtx"],
        [(2 * math.pi * f) ** 2 for f in [0] * 6 + [0.2895884706] * 2 + [0.4031553614] * 3],
    ),
    "singular_mass": (["bcsstk13.mtx", "bcsstm13.mtx"], [1475.340746, 2233.317755, 2481.522853]),
    "power_network": (["1138_bus.mtx"], None),
    "two_views": (["mfeat-fou.csv", "mfeat-kar.csv"], [0.922764132, 0.890655137, 0.840670787, 0.801698448, 0.7181454]),
    "polblogs": (["polblogs_1.mat", "polblogs_2.mat"], 0.0093127172),
    "magnons": (["luvo3_magnons.csv"], LUVO3),
}


class Problem(NamedTuple):
    files: list[Path]
    answer: list[float] | float | None

    def matrices(self):
        """As SciPy reads them."""
        return [scipy.io.mmread(file) for file in self.files]

    def tensors(self, device="cpu"):
        return [torch.tensor(sparse.coo_array(M).toarray(), device=device) for M in self.matrices()]

    def views(self):
        """The tables without their headers and labels."""
        return [np.loadtxt(file, delimiter=",", skiprows=1)[:, :-1] for file in self.files]


def real(folder, name):
    files, answer = REAL[name]
    return Problem([folder / file for file in files], answer)


def stand_in(folder, name):
    files = real(folder, name).files
    return Problem(files, STAND_INS[name](np.random.default_rng(0), *files))


def trace_of_water(water):
    """The least tr(XᵀMX) for J = signature(3, 2)."""
    return sum(water.answer[:3] + water.answer[:2])


def write(file, M, symmetry="symmetric"):
    scipy.io.mmwrite(file, (M + M.conj().T) / 2, precision=17, symmetry=symmetry)


def lowest(K, mass, count):
    """From LAPACK on the reversed pencil, which is accurate at this end and allows a singular mass."""
    values = scipy.linalg.eigh(mass.toarray(), K.toarray(), eigvals_only=True)
    return (1 / values[::-1][:count]).tolist()


def in_units(M, units):
    return sparse.diags_array(units) @ M @ sparse.diags_array(units)


def water(rng, file, n=20):
    """Dense and indefinite, with planted energies ±ω."""
    energies = np.r_[np.linspace(0.3, 0.5, 5), np.geomspace(0.6, 3, n - 5)]
    S = scipy.linalg.expm(0.2 * rng.normal(size=(n, n)) / n**0.5)
    total, difference = (T * energies @ T.T for T in (S, np.linalg.inv(S).T))
    write(file, np.block([[total + difference, total - difference], [total - difference, total + difference]]) / 2)
    return energies[:5].tolist()


def bethe_salpeter(rng, file, n=30):
    """Complex, sparse and indefinite, with the lowest eigenvalues close together."""
    hop, pairing = np.exp(2j * np.pi * rng.random(2))
    R = sparse.diags_array([hop, 4, hop.conj()], offsets=[-1, 0, 1], shape=(n, n))
    C = sparse.diags_array([0.3, pairing, 0.3], offsets=[-1, 0, 1], shape=(n, n))
    M = sparse.block_array([[R, C], [C.conj(), R.conj()]])
    write(file, M, "general")
    return np.sort(np.linalg.eigvals(np.repeat([1, -1], n)[:, None] * M.toarray()).real)[n : n + 5].tolist()


def lund(rng, stiffness_file, mass_file, side=7):
    """A membrane with uneven masses, whose rows alternate between units as displacements and rotations do."""
    L, n = grid(side, 2)[0], side**2
    units = np.resize([1.0, 30, 30], n)
    K, mass = in_units(1e5 * L, units), in_units(abs(L) + sparse.eye_array(n), units * rng.uniform(0.5, 2, n))
    write(stiffness_file, K)
    write(mass_file, mass)
    return lowest(K, mass, 4)


def cube(rng, stiffness_file, mass_file):
    """A free cube of 27 masses and their springs: six rigid motions, and eigenvalues that its symmetry repeats."""
    points = np.array(list(itertools.product(range(3), repeat=3)))
    K, mass = np.zeros((81, 81)), np.eye(81)
    for i, j in itertools.combinations(range(27), 2):
        if abs(bond := points[i] - points[j]).max() == 1:
            ends = np.eye(27)[[i, j]]
            stretch, centre = np.kron(ends[0] - ends[1], bond / (bond @ bond)), np.kron(ends.sum(0), np.eye(3))
            K, mass = K + np.outer(stretch, stretch), mass + centre.T @ centre / 10
    write(stiffness_file, sparse.coo_array(K), "general")
    write(mass_file, sparse.coo_array(mass), "general")
    return [0] * 6 + scipy.linalg.eigh(K, mass, eigvals_only=True)[6:11].tolist()


def singular_mass(rng, stiffness_file, mass_file, side=9):
    """Too large to be solved densely. The stiffness's diagonal spans seven decades, and a third of it has no mass."""
    L, n = grid(side, 3)[0], side**3
    K = in_units(L, 10 ** rng.uniform(2, 5.5, n))
    mass = in_units(abs(L) + sparse.eye_array(n), rng.uniform(0.1, 3, n) * (rng.random(n) > 1 / 3))
    write(stiffness_file, K)
    write(mass_file, mass)
    return lowest(K, mass, 3)


def power_network(rng, file, n=600):
    """A barely grounded tree with some loops, in no useful order, whose conductances span four decades."""
    first = np.r_[1:n, rng.integers(1, n, n // 4)]
    links = sparse.coo_array((10 ** rng.uniform(0, 4, len(first)), (first, rng.integers(first))), (n, n))
    links = links + links.T
    write(file, sparse.diags_array(links.sum(0) + np.eye(1, n)[0]) - links)


def two_views(rng, *files, rows=100):
    """Planted canonical correlations, behind correlated columns that have means and unequal sizes."""
    correlations = np.linspace(0.9, 0.1, 12)
    scores = np.linalg.qr(np.c_[np.ones(rows), rng.normal(size=(rows, 28))]).Q[:, 1:]  # Centred and uncorrelated.
    x, y = scores[:, :16], scores[:, :12] * correlations + scores[:, 16:] * (1 - correlations**2) ** 0.5
    for file, view in zip(files, (x, y), strict=True):
        width = view.shape[1]
        mixing = np.linalg.qr(rng.normal(size=(width, width))).Q * np.geomspace(1, 30, width)
        table = view @ mixing @ np.linalg.qr(rng.normal(size=(width, width))).Q + rng.normal(size=width)
        np.savetxt(file, np.c_[table, np.arange(rows) % 10], delimiter=",", header="features, then a label")
    return correlations[:5].tolist()


def polblogs(rng, *files, n=200):
    """Two noisy embeddings in the Poincaré disk. Three points lie far out on one ray, so a mirror image nearly ties.

    The answer is the least relative cost that SciPy finds, from several starts in each component of O(2, 1).
    """
    radii, angles = np.r_[11.5, 10.5, 9, rng.uniform(0.5, 3, n - 3)], rng.uniform(0, 2 * np.pi, n)
    angles[:3] *= 1e-5
    blur = rng.normal(0, 0.3, (2, n))
    embeddings = (radii, angles), (radii + blur[0], 1 - angles + blur[1] / np.sinh(radii))
    rows = []
    for file, (radius, angle) in zip(files, embeddings, strict=True):
        directions = np.c_[np.cos(angle), np.sin(angle)]
        scipy.io.savemat(file, {"B": np.tanh(radius / 2)[:, None] * directions})
        rows.append(np.c_[np.sinh(radius)[:, None] * directions, np.cosh(radius)])
    G, B = (points / np.linalg.norm(rows[1]) for points in rows)

    def turn(angle):
        return np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])

    def residuals(x, flips):
        boost = np.array([[np.cosh(x[1]), 0, np.sinh(x[1])], [0, 1, 0], [np.sinh(x[1]), 0, np.cosh(x[1])]])
        return (G @ (turn(x[0]) @ boost @ turn(x[2]) * flips) - B).ravel()

    fits = [
        scipy.optimize.least_squares(residuals, rng.normal(size=3), method="lm", ftol=1e-14, args=([a, 1, b],))
        for a, b, _ in itertools.product((1, -1), (1, -1), range(4))
    ]
    return 2 * min(fit.cost for fit in fits)


def magnons(rng, file):
    """One or two of the four bands at each wavevector, by their closed form. Many of the bands are degenerate."""
    J_ab, J_c, K_xx, K_yy = LUVO3
    lines = ["h,k,l,energy_meV"]
    for q in [(0, 1, 2 + step / 8) for step in range(9)] + [(0, 1 + step / 8, 3 + step / 8) for step in range(1, 5)]:
        cosines = np.cos(np.pi * np.array(q))
        in_plane, across = 4 * J_ab * cosines[0] * cosines[1], 2 * J_c * cosines[2]
        b = np.add.outer([in_plane, -in_plane], [across, -across]).ravel() - (K_xx - K_yy)
        energies = np.sort(((4 * J_ab + 2 * J_c - K_xx - K_yy) ** 2 - b**2) ** 0.5)
        lines += [",".join(map(str, [*q, round(energy, 4)])) for energy in energies[: 1 + (2.8 < q[2] <= 3)]]
    file.write_text("\n".join(lines))
    return LUVO3


STAND_INS = {
    make.__name__: make
    for make in (water, bethe_salpeter, lund, cube, singular_mass, power_network, two_views, polblogs, magnons)
}
