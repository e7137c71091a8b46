"""`diagnostics`, which shows what training has done to a model's constrained weights.

It measures the residual and the rapidity from each weight, and takes the counts of steps from the optimizer's
`Monitor`. The *rapidity* of a boost, or hyperbolic rotation, [[cosh r, sinh r], [sinh r, cosh r]] is its angle r.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from .._geometry import feasible
from .._geometry.constraint import Constraint
from .._linalg.matrices import Paired
from .._linalg.tensors import in_double
from .._pickling import reducer
from .._weights.plain import plain_name
from .._weights.registry import Parametrizations
from .._weights.shards import all_reduce, groups_of
from .._weights.weight import Weight
from . import nesting
from .monitor import Monitor, last_monitor


class Diagnosis(NamedTuple):
    """The record of one constrained weight. For a weight of several blocks, it describes the worst."""

    residual: float  # The largest entry of XᵀAX − J, relative to the sizes of X's columns.
    rapidity: float  # The rapidity of its largest boost.
    skipped: int  # Steps that it did not take, since they were not finite.
    cut: int  # Steps that `max_length` or the curvature has shortened.

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduce_diagnosis(*self)


class Diagnostics(dict[str, Diagnosis]):
    """A dict from the names of a model's constrained weights to their records. It prints as a table."""

    def __repr__(self) -> str:
        width = max(map(len, ["weight", *self]))
        rows = [f"{'weight':{width}}  residual  rapidity  skipped      cut"]
        rows += [
            f"{name:{width}}  {residual:8.1e}  {rapidity:8.2f}  {skipped:7}  {cut:7}"
            for name, (residual, rapidity, skipped, cut) in self.items()
        ]
        return "\n".join(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduce_diagnostics(dict(self))


@torch.no_grad()
def diagnostics(model: nn.Module, optimizer: Optimizer | None = None) -> Diagnostics:
    """Return a record of each constrained weight of a model, in a dict that prints as a table.

    The keys are the names that the weights would have with no constraint, such as "0.weight". A record has the weight's
    relative `residual` and the `rapidity`, or hyperbolic angle, of its largest boost. It also has the numbers of steps
    since the optimizer was made that were `skipped` because they were not finite, and `cut` because they were too long.
    The call waits for the device. Under FSDP every rank must call.

    Args:
        model: any module.
        optimizer: whose steps to count. By default it is the one that last took up each weight, if that still exists.

    Example:
        >>> J = ist.signature(1, 1)
        >>> model = torch.nn.Sequential(ist.indefinite_stiefel(torch.nn.Linear(2, 2), "weight", J, J))
        >>> model[0].weight = torch.tensor([[0.0, 2.0], [2.0, 0.0]]).matrix_exp()
        >>> round(ist.diagnostics(model)["0.weight"].rapidity, 3)
        2.0
    """
    if not isinstance(model, nn.Module) or not (optimizer is None or isinstance(optimizer, Optimizer)):
        raise TypeError("diagnostics needs a torch.nn.Module, and a torch.optim.Optimizer or None.")
    members = [] if optimizer is None else nesting.family(optimizer)
    owners = [vars(member).get("_riemannian", member) for member in members]  # The hooks, or one of our optimizers.
    monitors = [vars(owner)["_monitor"] for owner in owners if isinstance(vars(owner).get("_monitor"), Monitor)]
    report = Diagnostics()
    for path, chain in model.named_modules():
        if isinstance(chain, Parametrizations) and (P := chain.parameter) is not None:
            if P.is_meta:
                raise ValueError(f"{plain_name(path)} is on the meta device, and has no values.")
            weight: Weight = chain._weight
            weight.verify(P)
            point = weight.point(weight.manifold(P))
            counts = _counts(P, last_monitor(weight) if optimizer is None else monitors)
            name = plain_name(path).replace("_checkpoint_wrapped_module.", "")
            residual = float(feasible.relative_residual(point).max())
            report[name] = Diagnosis(residual, _rapidity(point.constraint, point.X), *counts)
    return report


_reduce_diagnosis = reducer(diagnostics, "_record", Diagnosis)
_reduce_diagnostics = reducer(diagnostics, "_report", Diagnostics)


def _counts(P: Tensor, monitors: list[Monitor]) -> list[int]:
    """Return the numbers of a parameter's skipped and cut steps, summed over the monitors and the ranks."""
    counts = torch.zeros(2, dtype=torch.int64, device="cpu")
    for monitor in monitors:
        monitor.read()
        counts += torch.tensor([monitor.skipped[id(P)], monitor.cut[id(P)]], device="cpu")
    for group in groups_of(P):  # One rank has computed each step.
        all_reduce(counts, group, dist.ReduceOp.SUM)
    return counts.tolist()


def _rapidity(constraint: Constraint, X: Tensor) -> float:
    """Return the rapidity r of the largest boost in X.

    sinh r is the most that a column of one sign reaches into A's eigenspaces of the other sign. Lengths there are those
    of |A|. It is NaN if A is too large to diagonalize, or X is not finite. For a skew A these are the
    eigenspaces of iA, and the squeeze diag(eʳ, e⁻ʳ) has the rapidity r.
    """
    if constraint.compact:
        return 0.0
    A, X = constraint.A.simplified(), in_double(X.cpu())
    if not (A.is_diagonal or constraint.A.is_checkable) or not X.isfinite().all():
        return math.nan
    if A.is_diagonal:
        values = in_double(A.diagonal().cpu())
    elif isinstance(A, Paired):
        values, X = in_double(A.values[:, None]), torch.complex(X, X[..., A.partners, :]) / 2**0.5
    else:
        values, vectors = torch.linalg.eigh(A.dense("diagnostics").hermitian().cpu())
        dtype = torch.promote_types(vectors.dtype, X.dtype)
        values, X = values.unsqueeze(-1), vectors.mH.to(dtype) @ X.to(dtype)
    X = values.abs().sqrt() * (X if constraint.axes is None else X @ constraint.axes.to(X))
    crossing = X * (values * constraint.signs < 0)  # Its two blocks share no row and no column.
    return math.asinh(torch.linalg.matrix_norm(crossing, 2).max())
