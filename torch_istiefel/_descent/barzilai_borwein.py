"""Algorithm 1 of the paper: steepest descent with alternating Barzilai–Borwein step sizes.

The names are the paper's symbols, and the numbers in the comments of `BarzilaiBorwein.step` are its line numbers.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.vector import Vector
from .iterate import Array, Iterate, Objective, positive_or
from .line_search import LineSearch, Method, Step
from .positions import Position


class Previous(NamedTuple):
    """State that iteration j − 1 leaves for iteration j.

    Attributes:
        j: the number of the coming iteration.
        X, grad: the previous point and its Riemannian gradient, as ambient vectors.
        gamma: the previous trial step size γ, before the line search shrank it.
        c, q: the reference cost of the nonmonotone search, which is a weighted mean of the costs so far, and the sum of
            its weights.
    """

    j: int
    X: Vector
    grad: Vector
    gamma: Tensor
    c: Array
    q: float


@dataclass
class BarzilaiBorwein(Method):
    """The paper's Algorithm 1. Its fields are the paper's constants, with `lr` for γ₀.

    `scale_invariant` frees the iterates from the units of A and of the cost: the metric's second block, ΠPΠᵀ, is scaled
    by ‖X‖²/k, `lr` is the first step's length relative to X, and γ has no limits.
    """

    lr: float = 1e-3
    beta: float = 1e-4
    delta: float = 0.5
    alpha: float = 0.85
    gamma_min: float = 1e-15
    gamma_max: float = 1e5
    scale_invariant: bool = False

    def __post_init__(self) -> None:
        self.memory: Previous | None = None
        if not 0 <= self.lr < math.inf:
            raise ValueError(f"lr must be finite and not negative, not {self.lr}.")
        if not (0 < self.beta < 1 and 0 < self.delta < 1 and 0 <= self.alpha <= 1):
            raise ValueError(
                f"beta and delta must lie in (0, 1) and alpha in [0, 1], not {self.beta}, {self.delta}, {self.alpha}."
            )
        if not 0 < self.gamma_min <= self.gamma_max:
            raise ValueError(f"Need 0 < gamma_min ≤ gamma_max, not {self.gamma_min} and {self.gamma_max}.")

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        """Run one pass of the paper's loop. The numbers in the comments are its lines."""
        position, last = current.position, self.memory
        Z, grad = steepest_descent(position, self.gradient(current))  # 2
        if last is None:
            j, q, c, gamma = 0, 1.0, -np.inf, self.first_step(position, Z, self.lr)
        else:  # 3
            j, q, c = last.j, last.q, last.c
            W, Y = current.X - last.X, grad - last.grad
            gamma = long_quotient(position, W, Y) if j % 2 else short_quotient(position, W, Y)  # 4
            gamma = positive_or(gamma, 2 * last.gamma)  # Both are 0/0 where there is no curvature.
        gamma = self.clamped(gamma)  # 6
        step = LineSearch(self.beta, self.delta)(objective, current, Z, gamma, active, longest, c)  # 7, 8
        c = np.fmax(c, step.start_cost)  # c₀ = f(X₀), and c never lies below the cost.
        next_q = self.alpha * q + 1  # 9
        self.memory = Previous(j + 1, current.X, grad, gamma, (self.alpha * q * c + step.cost) / next_q, next_q)
        return step

    def gradient(self, at: Iterate) -> Vector:
        """Return the Riemannian gradient, before `Position.tangent`.

        In the paper's metric this is the one that the iterate caches, which the stopping test needs too.
        """
        return at.position.gradient(at.covector, balanced=True) if self.scale_invariant else at.gradient

    def first_step(self, position: Position, direction: Vector, lr: Tensor | float) -> Tensor:
        """Return γ₀ for each problem: `lr`, or if `scale_invariant` the step size that has the relative length `lr`."""
        gamma = torch.ones_like(position.sizes[0]) * lr
        return positive_or(position.step_of_length(direction, gamma), gamma) if self.scale_invariant else gamma

    def clamped(self, gamma: Tensor) -> Tensor:
        """Return γ clamped to [γ_min, γ_max], or unchanged if `scale_invariant`."""
        return gamma if self.scale_invariant else gamma.clamp(self.gamma_min, self.gamma_max)


def steepest_descent(position: Position, gradient: Vector) -> tuple[Vector, Vector]:
    """Return the direction −grad f, and grad f as an ambient vector."""
    gradient = position.tangent(gradient)
    return gradient.negated(), position.join(gradient)


def long_quotient(position: Position, W: Vector, Y: Vector) -> Tensor:
    """Return the step size ⟨W, W⟩/|⟨W, Y⟩|, for the changes W of X and Y of the gradient."""
    return position.inner(W, W) / position.inner(W, Y).abs()


def short_quotient(position: Position, W: Vector, Y: Vector) -> Tensor:
    """Return the step size |⟨W, Y⟩|/⟨Y, Y⟩, which is never the longer of the two."""
    return position.inner(W, Y).abs() / position.inner(Y, Y)
