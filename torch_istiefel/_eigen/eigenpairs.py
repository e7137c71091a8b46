"""`eigenpairs`, which reads its input, runs an engine, checks the answer and gives it gradients.

The solve itself runs outside autograd, on constant copies of M and A. The helpers below validate the arguments, choose
the engine, and refuse at once a problem that cannot fit in memory. The package's docstring explains the special words.
"""

import math
import operator
import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._descent.descent import METHODS
from .._descent.result import Result
from .._descent.unknowns import starting_point
from .._linalg.inputs import as_matrix, as_positive_definite, as_tensor, choose, is_integer
from .._linalg.matrices import Matrix
from .._linalg.precision import full_precision
from .._linalg.tensors import complex_if, double_dtype, epsilon, is_traced, real_dtype, working_dtype
from .._torch import without_transforms
from .check import OutOfIterations, Unconverged, checked, require_inertia
from .derivative import differentiable, split
from .direct import direct
from .lobpcg import column_counts, lobpcg
from .pencil import Pencil, Solution
from .singular import solve_regular_part
from .trace_descent import manifold_of, trace_descent

_ENGINES = dict.fromkeys(["auto", "direct", "lobpcg", *METHODS])
_SMALL = 400  # Up to this n, a whole diagonalization is faster than a few iterations on a sparse pencil…
_SMALL_DENSE = 1000  # …and up to this one, on a dense pencil.
_FEW = 20  # Beyond those sizes, LOBPCG is faster if n is at least this many times k.
_POLISHING = 100  # The most iterations in which LOBPCG may improve an answer of the direct engine.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Eigenpairs(NamedTuple):
    """The named tuple that `eigenpairs` returns: the eigenvalues, the eigenvectors and the record of the solve.

    Attributes:
        values: the eigenvalues, of shape (..., k).
        vectors: the eigenvectors V as columns, of shape (..., n, k), with VᴴAV = signature(positive, negative).
        result: the `Result` of the trace minimization that found them.

    Example:
        >>> pairs = ist.eigenpairs(torch.tensor([3.0, 1.0, 2.0]), torch.ones(3), positive=2)
        >>> isinstance(pairs, ist.Eigenpairs), pairs.values
        (True, tensor([1., 2.]))
    """

    values: Tensor
    vectors: Tensor
    result: Result


def eigenpairs(
    M: Any,
    A: Any,
    positive: int,
    negative: int = 0,
    *,
    preconditioner: Any = None,
    x0: Any = None,
    method: str = "auto",
    rtol: float | None = None,
    max_iter: int = 10_000,
    progress: bool = False,
) -> Eigenpairs:
    """Solve Mx = λAx for a definite pencil: one where some M − σA is positive semidefinite.

    The eigenvectors minimize tr(XᴴMX) subject to XᴴAX = signature(positive, negative). Values and vectors are
    differentiable in M and A. Every pair is checked, and one that has not converged raises a `RuntimeError`. That has
    the `values` and `vectors` so far, and the solve goes on if you pass the latter as `x0`.

    Args:
        M, A: symmetric or Hermitian matrices: diagonal (1-D), dense, a dense batch, sparse, or an `Operator`.
            A may be indefinite or singular, and None is the identity.
        positive: how many of the smallest eigenvalues with xᴴAx > 0 to return, ascending.
        negative: how many of the largest with xᴴAx < 0 to return after them, descending.
        preconditioner: a positive-definite approximation of (M − σA)⁻¹, as a matrix or a function of an n×k
            matrix. The default is a factorisation if that saves time, and otherwise a polynomial in M − σA or a
            diagonal matrix.
        x0: a guess with any number of columns, such as earlier `vectors`. One with exactly `positive` + `negative`
            must lie on the manifold, unless the method is "lobpcg".
        method: "direct" for small or dense pencils, "lobpcg" for a few pairs of a large one, or a descent method
            of `minimize`. "auto" chooses between the first two.
        rtol: a pair has converged once ‖Mx − λAx‖ ≤ rtol·‖λAx‖, up to rounding, in norms that do not depend on
            the units of the rows. The default is a tenth of √eps, where eps is the machine epsilon of the result.
        max_iter: the largest number of iterations.
        progress: whether to show a progress bar.

    Returns:
        An `Eigenpairs` of the `values`, the `vectors`, and the `result` of the trace minimization. They have the
        more precise of the dtypes of M and A, and at least float32. If both hold integers, it is float64.

    Example:
        >>> M = torch.tensor([[5.0, 3.0], [3.0, 5.0]], requires_grad=True)
        >>> values, vectors, _ = ist.eigenpairs(M, ist.signature(1, 1), positive=1, negative=1)
        >>> values.detach()
        tensor([ 4., -4.])
        >>> values[0].backward()
        >>> M.grad
        tensor([[ 1.1250, -0.3750],
                [-0.3750,  0.1250]])
    """
    if torch.compiler.is_compiling():
        options = {"preconditioner": preconditioner, "x0": x0, "method": method, "rtol": rtol, "max_iter": max_iter}
        return torch.compiler.disable(eigenpairs)(M, A, positive, negative, progress=progress, **options)
    began = time.perf_counter()
    choose(_ENGINES, method, "method")
    if max_iter < 0 or not (rtol is None or rtol >= 0):
        raise ValueError(f"max_iter and rtol must not be negative, not {max_iter} and {rtol}.")
    dense_up_to = _SMALL if method in ("auto", "direct") else 0
    M_matrix, M_source = split(M, "M", dense_up_to)
    identity = torch.ones(M_matrix.n, dtype=real_dtype(M_matrix.dtype), device="cpu") if A is None else None
    A_matrix, A_source = split(A if identity is None else identity, "A", dense_up_to)
    sources = M_source, A_source
    # Inference mode saves a tenth of the time of a small solve.
    no_graph = torch.no_grad() if is_traced() else torch.inference_mode()
    with no_graph, without_transforms():
        dtype = _dtype((M, M if A is None else A), (M_matrix, A_matrix))
        P = None if preconditioner is None else as_positive_definite(preconditioner, "The preconditioner", as_matrix)
        start = None if x0 is None else as_tensor(x0, "x0")[0].detach()
        pencil = _pencil(M_matrix, A_matrix, (positive, negative), P, start, dtype, rtol)
        with full_precision(pencil.prototype):
            start = (
                None if start is None or not start.shape[-1] else _start(pencil, start, any_start=method == "lobpcg")
            )
            pencil, solution = _solve(pencil, method, P, start, max_iter, progress, any(sources))
    values, vectors = differentiable(pencil, solution, sources)
    values = values.squeeze(-2)
    cost = (values * pencil.signs[0].to(values, copy=True)).sum(-1)
    result = solution.progress.result(vectors, cost, solution.feasibility.to(cost.dtype, copy=True))
    return Eigenpairs(values, vectors, replace(result, seconds=time.perf_counter() - began))


def _dtype(inputs: tuple[Any, Any], matrices: tuple[Matrix, Matrix]) -> torch.dtype:
    """Return the dtype of the answer, from the user's M and A (`inputs`) and the `matrices` read from them.

    Integers are exact, so a pencil of them gets double precision where the device has it.
    """
    dtype = working_dtype(torch.promote_types(matrices[0].dtype, matrices[1].dtype))
    has_double = all(matrix.device.type != "mps" for matrix in matrices)
    return double_dtype(dtype) if has_double and all(map(is_integer, inputs)) else dtype


def _pencil(
    M: Matrix,
    A: Matrix,
    counts: tuple[int, int],
    preconditioner: Matrix | None,
    start: Tensor | None,
    dtype: torch.dtype,
    rtol: float | None,
) -> Pencil:
    """Check that the shapes and the `counts` (positive, negative) fit together, and return the `Pencil`."""
    positive, negative = map(operator.index, counts)
    matrices = [M, A] if preconditioner is None else [M, A, preconditioner]
    for matrix in matrices:
        matrix.require_size(A.n)
    if positive < 0 or negative < 0 or positive + negative == 0:
        raise ValueError(f"Ask for at least one eigenpair, not positive={positive} and negative={negative}.")
    if positive + negative > A.n:
        raise ValueError(f"k > n: {positive + negative} eigenpairs were asked for, but A is {A.n}×{A.n}.")
    if start is not None and (start.ndim < 2 or start.shape[-2] != A.n):
        raise ValueError(f"x0 has shape {tuple(start.shape)}, but it must be (..., {A.n}, columns).")
    batches = [matrix.batch for matrix in matrices] + ([] if start is None else [tuple(start.shape[:-2])])
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(f"The batch shapes {', '.join(map(str, filter(None, batches)))} do not broadcast.") from None
    is_complex = any(item.dtype.is_complex for item in (*matrices, start) if item is not None)
    tolerance = 0.1 * math.sqrt(epsilon(dtype)) if rtol is None else rtol
    return Pencil.of(M, A, (positive, negative), batch, complex_if(is_complex, dtype), tolerance)


def _start(pencil: Pencil, x0: Tensor, any_start: bool) -> Tensor:
    """Return `x0` in the pencil's working dtype and batch shape, or raise if it is not a valid start.

    One of k columns must lie on the manifold, unless the engine takes `any_start`. Any other need only be finite.
    """
    if not any_start and x0.shape[-1] == pencil.k:
        advice = 'Start from earlier vectors, or pass method="lobpcg", which will normalize any start.'
        x0 = starting_point(manifold_of(pencil), x0.to(pencil.prototype.device), advice=advice).point.X
    elif not x0.isfinite().all():
        raise ValueError("x0 contains NaN or inf.")
    return x0.to(pencil.prototype).expand(*pencil.batch, -1, -1)


def _solve(
    pencil: Pencil,
    method: str,
    preconditioner: Matrix | None,
    start: Tensor | None,
    max_iter: int,
    progress: bool,
    differentiated: bool,
) -> tuple[Pencil, Solution]:
    """Run the engine that `method` chooses, and return the pencil that it was given and the checked solution.

    That pencil is a dense copy for the direct engine. `differentiated` says that a backward pass may follow. With
    "auto", the direct engine takes over if LOBPCG fails to converge for another reason than `max_iter`, and the pencil
    can be made dense.
    """
    if pencil.A.is_diagonal:
        require_inertia(pencil)
    is_direct = method == "direct" or 0 in pencil.batch or (method == "auto" and _suits_direct(pencil))

    def engine(pencil: Pencil) -> Solution:
        if is_direct:
            return _polished(pencil, direct(pencil))
        if method in ("auto", "lobpcg"):
            return checked(pencil, lobpcg(pencil, preconditioner, start, max_iter, progress))
        return checked(pencil, trace_descent(pencil, method, preconditioner, start, max_iter, progress, differentiated))

    if pencil.can_be_dense or not is_direct:  # Otherwise `densified` raises, and names its limit on n.
        require_memory(pencil, is_direct)
    if is_direct:
        pencil = pencil.densified()
    try:
        return pencil, solve_regular_part(pencil, engine, max_iter)
    except Unconverged as error:
        if method != "auto" or is_direct or isinstance(error, OutOfIterations) or not pencil.can_be_dense:
            raise
    return _solve(pencil, "direct", None, None, max_iter, progress, differentiated)


def _polished(pencil: Pencil, solution: Solution) -> Solution:
    """Check the direct engine's solution, and let LOBPCG improve it if the residuals are too large.

    They are in a nearly dependent basis, where M − σA is nearly singular at every σ.
    """
    try:
        return checked(pencil, solution)
    except Unconverged as error:
        with suppress(Unconverged, ValueError):
            return checked(pencil, lobpcg(pencil, None, solution.X, _POLISHING))
        raise error from None


def _suits_direct(pencil: Pencil) -> bool:
    """Return whether "auto" should take the direct engine: the pencil is small, or many of its pairs are wanted."""
    if pencil.n <= (_SMALL_DENSE if pencil.is_dense else _SMALL):
        return True
    return _FEW * pencil.k > pencil.n and pencil.can_be_dense


def require_memory(pencil: Pencil, is_direct: bool) -> None:
    """Raise if the solve cannot fit in the device's memory.

    It counts only arrays that are sure to exist at one time, so it never refuses what would fit.
    """
    n, k, count = pencil.n, pencil.k, math.prod(pencil.batch)
    if is_direct:  # The factor, two reduced matrices, their eigenvectors, and the workspace of `eigh`.
        entries = count * max(4 * n * n, 7 * n * k) + 2 * n * n
    else:  # Two copies each of the search space S and of MS, the residuals, and the Rayleigh–Ritz step.
        width = sum(column_counts(pencil))
        entries = max(16 * n * width + 8 * min(3 * width, n) ** 2, 7 * count * n * k)
    needed, device = entries * pencil.prototype.element_size(), pencil.prototype.device
    if needed > (limit := _capacity(device)):
        problems = f" for each of {count:,} pencils" if pencil.batch else ""
        raise ValueError(
            f"{k:,} eigenpairs at n = {n:,}{problems} need at least {needed / 1e9:,.1f} GB of memory, and the limit on "
            f"{device} is {limit / 1e9:,.1f} GB. Ask for fewer{' pencils or pairs' if pencil.batch else ''}."
        )


@cache
def _capacity(device: torch.device) -> float:
    """Return the bytes of memory that the device has, free or not, or inf if that is unknown."""
    if device.type in ("cuda", "xpu"):
        return getattr(torch, device.type).get_device_properties(device).total_memory
    if device.type not in ("cpu", "mps") or not hasattr(os, "sysconf"):
        return math.inf
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if os.access(path, os.R_OK)]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *map(int, filter(str.isdigit, texts))])
