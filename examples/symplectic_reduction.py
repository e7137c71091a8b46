"""Reduce a travelling sine-Gordon kink from 500 unknowns to 20, with a symplectic basis and with a plain SVD basis.

The state z = (q, p) follows ż = Ω∇H(z). For a basis X with XᵀΩX = Ω, the reduced state y follows ẏ = Ω∇ᵧH(Xy), which
is Hamiltonian again, and so keeps the energy H(Xy). The projection on the leading singular vectors does not.

The basis minimizes ‖S − XX⁺S‖² over the snapshots S, where X⁺ = ΩᵀXᵀΩ. That cost is ill-conditioned from the right,
so the preconditioner multiplies from there.
"""

from collections.abc import Callable

import torch
from common import options, save
from matplotlib import pyplot
from torch import Tensor

import torch_istiefel as ist

POINTS, LENGTH, SPEED, MODES = 250, 50.0, 0.2, 10
DURATION, STEP = 60.0, 0.05
SPACING = LENGTH / (POINTS + 1)


def differences(q: Tensor) -> Tensor:
    """The field's steps between neighbours. It is 0 at the left end, and 2π at the right one."""
    return q.diff(dim=0, prepend=torch.zeros_like(q[:1]), append=torch.full_like(q[:1], 2 * torch.pi))


def energy(z: Tensor) -> Tensor:
    q, p = z.chunk(2)
    return SPACING * (p.square() / 2 + 1 - q.cos()).sum(0) + differences(q).square().sum(0) / (2 * SPACING)


def velocity(z: Tensor) -> Tensor:
    q, p = z.chunk(2)
    return torch.cat([p, differences(q).diff(dim=0) / SPACING**2 - q.sin()])


def kink(device: str) -> Tensor:
    width = (1 - SPEED**2) ** 0.5
    x = (SPACING * torch.arange(1, POINTS + 1, dtype=torch.float64, device=device) - 10) / width
    return torch.cat([4 * x.exp().atan(), -2 * SPEED / width / x.cosh()])


def integrate(field: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """Every tenth state of the classical Runge-Kutta method, as columns."""
    states = [z]
    for _ in range(round(DURATION / STEP)):
        a = field(z)
        b = field(z + STEP / 2 * a)
        c = field(z + STEP / 2 * b)
        states.append(z := z + STEP / 6 * (a + 2 * b + 2 * c + field(z + STEP * c)))
    return torch.stack(states[::10], 1)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--iterations", type=int, default=300)
    arguments = parser.parse_args()
    start = kink(arguments.device)
    S = integrate(velocity, start)
    large, small = (ist.symplectic_form(half, dtype=S.dtype, device=S.device) for half in (POINTS, MODES))
    turned = large @ S

    def cost(X: Tensor) -> Tensor:
        return (S - X @ (small.T @ (X.T @ turned))).square().sum()

    def preconditioner(X: Tensor, Z: Tensor) -> Tensor:
        C = small.T @ (X.T @ turned)
        return Z @ torch.linalg.inv(C @ C.T + 1e-8 * C.square().sum() * small.T @ small)

    modes = torch.linalg.svd(torch.cat(S.chunk(2), 1), full_matrices=False).U[:, :MODES]
    lift = torch.block_diag(modes, modes)  # The usual symplectic basis, in which q and p share their modes.
    manifold = ist.IndefiniteStiefel(large, small)
    result = ist.minimize(cost, manifold, lift, preconditioner=preconditioner, max_iter=arguments.iterations)
    print(f"Projection error: {cost(lift):.3g} at the start, {result.cost:.3g} after {result.evaluations} evaluations")

    X, U = result.point, torch.linalg.svd(S, full_matrices=False).U[:, : 2 * MODES]
    figure, axes = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    for name, basis, inverse in ("symplectic basis", X, small.T @ X.T @ large), ("SVD basis", U, U.T):
        states = basis @ integrate(lambda y, B=basis, R=inverse: R @ velocity(B @ y), inverse @ start)
        drift = (energy(states) / energy(states[:, 0]) - 1).abs()
        print(f"{name}: energy drift {drift.max():.1e}, error of the states {(states - S).norm() / S.norm():.1e}")
        axes.semilogy(torch.linspace(0, DURATION, len(drift))[1:], drift[1:].cpu(), label=name)
    axes.set(xlabel="time", ylabel="relative change of the energy", title="A sine-Gordon kink in 20 unknowns")
    axes.legend()
    save(figure, arguments.output / "symplectic_reduction.png")


if __name__ == "__main__":
    main()
