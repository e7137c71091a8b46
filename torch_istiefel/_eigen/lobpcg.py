"""The LOBPCG engine, for a few pairs of a large definite pencil whose A may have any inertia.

LOBPCG is the locally optimal block preconditioned conjugate gradient method (Knyazev 2001; Kressner, Miloloža Pandur
and Shao 2014). Each iteration minimizes tr(XᵀMX) exactly over the span of X, its last step and its preconditioned
residuals. That is a Rayleigh–Ritz step: it solves the pencil projected on this search space, whose eigenpairs are
called Ritz pairs. They come from the two ends of the reversed pencil of direct.py, so the start need not have the right
signs of xᵀAx.

Besides the wanted columns, X has a few "spares" of each wanted type, which follow the next eigenvalues. The first spare
of a type is its "guard": it must converge far enough to show that no wanted eigenvalue was missed. The columns are in
the order: wanted positive, their spares, wanted negative, their spares.

`lobpcg` runs one `_Lobpcg` for each problem of a batch. The search space is in subspace.py.
"""

import itertools
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._descent.result import Progress
from .._geometry.sampling import SEARCH_STEPS
from .._linalg.matrices import Matrix
from .check import AIM, Residuals, accepted_factor
from .complement import solve_on_complement
from .factors import Shift
from .pencil import OtherValues, Pencil, Solution, column_dots, end_columns, gaussian, rayleigh_quotient, stacked
from .preconditioning import AdaptivePreconditioner, Estimates, Preconditioner
from .subspace import Subspace

SPARES = 2  # Extra columns of each wanted type. They speed up the last wanted pair, and show what lies beyond it.
_GUARD = 1e-2  # The most that the first spare may hold of an eigenvector that belongs among the wanted ones.
_WARM_UP = 3  # Iterations in which the spares can find what a given start lacks, however exact that is.
_REFRESH = 200  # Iterations after which the products are computed afresh, since their updates gather rounding error.
_PATIENCE = 5  # Iterations in which the residual should fall tenfold. If not, a cluster may be the cause.
_TIGHT = 0.01  # Values form such a cluster if they span less than this share of the range of the wanted ones.
_MOST_SPARES = 128  # The limit on the spares of one type.
_IDLE = 10  # A stall is this many iterations without progress, plus a tenth of all iterations so far.


class Ritz(NamedTuple):
    """The result of a Rayleigh–Ritz step: the Ritz pairs of all columns, spares included.

    Attributes:
        X: the Ritz vectors. They are in a buffer of the search space, and are valid until that next changes.
        values: the Ritz values, as a row.
        others: see `Solution`.
        edges: see `Estimates`.
        residuals: the residuals of these pairs, with their convergence test.
    """

    X: Tensor
    values: Tensor
    others: OtherValues
    edges: dict[int, float]
    residuals: Residuals


def column_counts(pencil: Pencil, spares: tuple[int, int] = (SPARES, SPARES)) -> tuple[int, int]:
    """Return the numbers of columns of positive and of negative type, with as many `spares` as n has room for."""
    room = pencil.n - pencil.k
    above = min(spares[0], (room + 1) // 2 if pencil.negative else room) if pencil.positive else 0
    below = min(spares[1], room - above) if pencil.negative else 0
    return pencil.positive + above, pencil.negative + below


def lobpcg(
    pencil: Pencil,
    user_preconditioner: Matrix | None,
    start: Tensor | None,
    max_iter: int,
    show: bool = False,
    until_typed: bool = False,
) -> Solution:
    """Solve a pencil by LOBPCG, and return the unchecked solution.

    The problems of a batch run one after another, and each stops on its own. `show` shows a progress bar. With
    `until_typed`, a run stops as soon as the signs of xᵀAx are right, with the reason "callback": that finds a start
    for a descent.
    """
    solutions = []
    for index in itertools.product(*map(range, pencil.batch)):
        item, item_start = pencil.item(index), None if start is None else start.expand(*pencil.batch, -1, -1)[index]
        with Progress(max_iter, show) as progress:
            columns = sum(column_counts(item))
            preconditioner = (
                AdaptivePreconditioner(item, columns)
                if user_preconditioner is None
                else Preconditioner(user_preconditioner.item(pencil.batch, index))
            )
            solutions.append(_Lobpcg(item, preconditioner, item_start, progress).run(until_typed))
    return stacked(solutions, pencil.batch) if pencil.batch else solutions[0]


class _Lobpcg:
    """The state of one run of LOBPCG, on a pencil with no batch.

    Make it and call `run` once, both inside `full_precision`. `start` has n rows, or is None. An
    iteration of `run` goes like this:

    1. `_rayleigh_ritz` finds the Ritz pairs, and shrinks the search space to them and their last steps.
    2. `_pending` measures how far each is from converged. Once all have converged or the run has stalled, `_passes`
       tests them again with fresh products, and the run ends if they pass.
    3. If progress is slow, `_add_spares` may widen X. After that, after a failed test, and every `_REFRESH` iterations,
       `_restart` builds the search space anew from X.
    4. Otherwise the preconditioned residuals of the "active" columns, which have yet to converge, extend the space.
    """

    def __init__(
        self, pencil: Pencil, preconditioner: Preconditioner, start: Tensor | None, progress: Progress
    ) -> None:
        self._pencil, self._preconditioner, self._progress = pencil, preconditioner, progress
        self._has_given_start = start is not None
        self._shift: Shift | None = None
        self._products = 0  # The products with M of the search spaces that `_add_spares` has replaced.
        self._allocate((SPARES, SPARES), 0 if start is None else start.shape[-1])
        self._restart(start, pencil.m)

    def _allocate(self, spares: tuple[int, int], least: int = 0) -> None:
        """Lay out the columns for these numbers of positive and negative `spares`, and make an empty search space.

        That has room for at `least` so many columns.
        """
        pencil, self._spares = self._pencil, spares
        self._counts = above, below = column_counts(pencil, spares)
        self._signs = pencil.m.new_tensor([[1.0] * above + [-1.0] * below])
        self._wanted = [*range(pencil.positive), *range(above, above + pencil.negative)]
        ranges = (0, pencil.positive, above), (above, above + pencil.negative, above + below)
        # This maps the column of each guard to the end of its type's columns.
        self._guards = {spare: end for first, spare, end in ranges if first < spare < end}
        self._space = Subspace(pencil, max(3 * (above + below), least))

    def _add_spares(self, ritz: Ritz, pending: Tensor, typed: Tensor) -> bool:
        """Double the spares of a type if they all lie in the cluster of its last wanted pair.

        Such a pair converges slowly. Return whether spares were added, in which case the search space is empty and
        needs a `_restart`.
        """
        values, spares = ritz.values.flatten().tolist(), list(self._spares)
        for spare, end in self._guards.items():
            is_negative, last = end > self._counts[0], values[spare - 1]
            is_tight = abs(values[end - 1] - last) < _TIGHT * abs(last - values[is_negative * self._counts[0]])
            if is_tight and typed[end - 1] and (pending[spare - 1 : end] > 1).any():
                spares[is_negative] *= 2
        if (
            tuple(spares) == self._spares
            or max(spares) > _MOST_SPARES
            or 3 * (self._pencil.k + sum(spares)) > self._pencil.n
        ):
            return False
        self._products += self._space.products
        self._allocate((spares[0], spares[1]))
        return True

    def _restart(self, X: Tensor | None, weights: Tensor) -> None:
        """Rebuild the search space from X, orthonormal in `weights`, and add random columns if it has too few."""
        pencil, width = self._pencil, sum(self._counts)
        self._space.clear(weights)
        if X is not None:
            self._space.extend(X)
        if self._space.size < width:
            random = gaussian(pencil.n, width - self._space.size, pencil.prototype, seed=2)
            self._space.extend(random * weights.rsqrt())

    def run(self, until_typed: bool) -> Solution:
        """Iterate until the pairs converge or the run has to stop, and return the last iterate."""
        pencil, max_iter = self._pencil, self._progress.max_iter
        stalls = _StallDetector()
        active = torch.ones(sum(self._counts), dtype=torch.bool, device=pencil.m.device)
        refreshed, worst = 0, torch.inf
        for iteration in range(max_iter + 1):
            ritz, wanted = self._rayleigh_ritz(active), self._wanted
            assert self._shift is not None
            typed = (ritz.residuals.types == self._signs)[0]
            excess = ritz.residuals.excess(AIM + self._shift.delta[0] / pencil.eps)[0]
            self._record(ritz)
            pending = self._pending(ritz, excess, typed)
            stalled = stalls.stalled(iteration, pending, self._signs * ritz.values, ritz.residuals.noise)
            all_typed = bool(typed[wanted].all())
            converged = not (pending > 1).any() and self._is_warmed_up(iteration, typed)
            hopeless = not all_typed and iteration >= SEARCH_STEPS
            if until_typed and all_typed:
                return self._end(self._solution(ritz), "callback")
            final = iteration == max_iter or hopeless
            if converged or stalled or final:
                solution = self._solution(ritz)
                if (converged or stalled) and self._passes(solution, stalled):
                    return self._end(solution, "converged")
                if final or stalls.exhausted():
                    return self._end(solution, "max_iter" if iteration == max_iter else "rounding_floor")
            is_widened = False
            if iteration and iteration % _PATIENCE == 0:
                worst, before = float(pending.max()), worst
                is_widened = 10 * worst > before and self._add_spares(ritz, pending, typed)
            if is_widened:
                active, stalls = active.new_ones(sum(self._counts)), _StallDetector()
            if converged or stalled or is_widened or iteration >= refreshed + _REFRESH:
                typical = ritz.values[:, wanted].abs().median() if all_typed else 0.0
                self._restart(ritz.X.clone(), pencil.m + typical * pencil.a)
                refreshed = iteration
                continue
            active = ~(excess <= 1)  # Locking: a pair that has converged stays in the space, but costs no product.
            if not self._preconditioner.reads_spares and self._is_warmed_up(iteration, typed):
                for spare, end in self._guards.items():  # Lock the spares once their guard has converged.
                    active[spare:end] &= ~typed[spare] | (pending[spare] > 1)
            R = ritz.residuals.R
            if active.any():
                lengths = ritz.residuals.noise / pencil.eps
                estimates = Estimates(
                    iteration, ritz.values, lengths, self._signs, active, ritz.edges, self._shift.sigma
                )
                self._space.extend(self._preconditioner.directions(R if active.all() else R.mT[active].mT, estimates))
        raise AssertionError("The last iteration returns.")

    def _rayleigh_ritz(self, active: Tensor) -> Ritz:
        """Return the Ritz pairs, and shrink the search space to them and the last steps of the `active` columns."""
        space, (above, below) = self._space, self._counts
        pairs = space.ritz(self._shift)
        self._shift = pairs.shift
        all_values = pairs.values[0]
        C, values, width = pairs.vectors(above, below)[0], end_columns(all_values, above, below), above + below
        C = C / torch.linalg.vector_norm(C, dim=0)
        steps = C[:, active][:, : space.size - width]
        steps[:width] = 0
        X, MX, AX = space.combine(space.restrict(torch.cat([C, steps], 1))[:width, :width])
        pencil, reach = self._pencil, values.abs().max()

        def others() -> Tensor:
            beyond = pairs.values_beyond(pencil, reach.new_ones(1, 1))[0]
            return torch.where(beyond.abs() <= reach, beyond, torch.inf)  # Those farther out are not real estimates.

        if self._shift.delta.any():  # Take the perturbation out of the values.
            values = rayleigh_quotient(column_dots(X, MX), column_dots(X, AX))
        masses, value_list = pairs.mass.flatten().tolist(), all_values.flatten().tolist()
        edges = {sign: value_list[end] for sign, end in ((1, -1), (-1, 0)) if sign * masses[end] > 0}
        return Ritz(X, values, others, edges, Residuals(self._pencil, X, MX, AX, values, others))

    def _pending(self, ritz: Ritz, excess: Tensor, typed: Tensor) -> Tensor:
        """Return, for each column, the factor by which its residual must still fall; zero for one that is not tested.

        A small residual does not show that no eigenvalue was missed. So each guard must converge too, until its
        residual is small compared with its distance from the last wanted value.
        """
        pending = torch.zeros_like(excess)
        pending[self._wanted] = excess[self._wanted]
        values, norm, image = ritz.values[0], ritz.residuals.norm[0], ritz.residuals.image[0]
        for spare in self._guards:
            if typed[spare]:
                distance = (values[spare] - values[spare - 1]).abs()
                pending[spare] = excess[spare].minimum(norm[spare] / (_GUARD * distance * image[spare]))
        return pending.nan_to_num_(0.0)

    def _is_warmed_up(self, iteration: int, typed: Tensor) -> bool:
        """Return whether the spares have had enough iterations to find a wanted vector that the given start lacks.

        A start may lack one even if its residuals are zero. Spares of the wrong type take longer to find it.
        """
        return not self._has_given_start or iteration >= _WARM_UP * (1 if typed[list(self._guards)].all() else 10)

    def _record(self, ritz: Ritz) -> None:
        """Append the trace, its gradient's norm and a step size of 1 (0 at the start) to the history."""
        squares = (column_dots(ritz.residuals.R, ritz.residuals.R) / ritz.residuals.mass.abs())[0, self._wanted]
        cost, step_size = float((self._signs * ritz.values)[0, self._wanted].sum()), float(bool(self._progress.rows))
        self._progress.record(cost, 2 * float(squares.sum()) ** 0.5, step_size)

    def _end(self, solution: Solution, reason: str) -> Solution:
        """Record why the run ended and how many evaluations it took, and return `solution`.

        An evaluation is a product of M with a matrix of columns. The one for the check is included.
        """
        self._progress.status, self._progress.evaluations = reason, self._products + self._space.products + 1
        return solution

    def _solution(self, ritz: Ritz) -> Solution:
        """Return the wanted Ritz pairs as a `Solution`, with their products computed afresh."""
        assert self._shift is not None
        pencil, X = self._pencil, ritz.X[:, self._wanted].contiguous()
        MX, AX = pencil.M(X), pencil.A(X)
        solve = partial(solve_on_complement, pencil, self._preconditioner, X, AX)
        return Solution(X, MX, AX, ritz.others, self._shift.delta[0], solve, self._progress, pencil.rtol)

    def _passes(self, solution: Solution, stalled: bool) -> bool:
        """Return whether every residual of `solution` is as small as the final check requires."""
        X, MX, AX = solution.X, solution.MX, solution.AX
        residuals = Residuals(self._pencil, X, MX, AX, column_dots(X, MX) / column_dots(X, AX), solution.others)
        return bool(residuals.passed(accepted_factor(self._pencil, solution.perturbation), stalled).all())


class _StallDetector:
    """A detector of a run that rounding has brought to a halt, as opposed to one that converges slowly.

    `stalled` is called at every iteration, and `exhausted` whenever a run that seemed finished fails its test.
    """

    def __init__(self) -> None:
        self._residual = torch.inf
        self._values: Tensor | None = None
        self._last = self._restarts = 0

    def stalled(self, iteration: int, pending: Tensor, values: Tensor, noise: Tensor) -> bool:
        """Return whether the residuals have not fallen, nor the pending `values` moved beyond their `noise`, for long.

        After it has returned True, the count of idle iterations begins again.
        """
        residual = float(pending.clamp(min=1).log().sum())
        if self._values is None or residual < self._residual - 0.5:
            self._residual, self._values, self._last = residual, values, iteration
        elif ((pending > 1) & ((values - self._values).abs() > 16 * noise)).any():
            self._values, self._last = values, iteration
        if iteration - self._last <= _IDLE + iteration / 10:
            return False
        self._last = iteration
        return True

    def exhausted(self) -> bool:
        """Count a restart, and return whether there have been too many."""
        self._restarts += 1
        return self._restarts > 3
