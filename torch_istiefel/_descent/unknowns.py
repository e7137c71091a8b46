"""The position at which a solver starts, made from its arguments `manifold` and `x0`.

The *unknowns* are the arguments of the cost: one point of a manifold, or a list of points and free tensors, in which
None marks a free tensor.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._geometry import feasible, normalizing
from .._geometry.constraint import Point
from .._linalg.inputs import as_data, is_function, is_integer
from .._linalg.linear_maps import call_checked
from .._linalg.products import dot, unsqueeze_like
from .._linalg.tensors import complex_if, real_dtype
from .._weights.parametrization import IndefiniteStiefel
from .iterate import Iterate, Objective, positive_or, to_host
from .positions import FreePosition, ManifoldPosition, Position, ProductPosition

Unknowns = IndefiniteStiefel | Sequence[IndefiniteStiefel | None]
_ROUNDED = 1e-3  # The relative residual up to which a start counts as a rounded point.
_ADVICE = "Start from manifold.normalize(x0) or manifold.sample()."
_PROBE = 0.01  # The share of a free tensor's scale by which it is moved to measure that scale.


def is_several(manifolds: Unknowns) -> bool:
    """Return whether the unknowns were given as a list or a tuple, even one of length one."""
    return isinstance(manifolds, list | tuple)


def as_list(manifolds: Unknowns) -> list[Any]:
    return list(manifolds) if isinstance(manifolds, list | tuple) else [manifolds]


def starts_of(manifolds: Unknowns, x0: Any) -> list[Any]:
    """Return one start for each unknown, with None where it is to be sampled."""
    if not is_several(manifolds):
        return [x0]
    count = len(as_list(manifolds))
    if not count or not (x0 is None or (isinstance(x0, list | tuple) and len(x0) == count)):
        raise ValueError(f"Give at least one unknown, and as x0 a list with a start or None for each of the {count}.")
    return [None] * count if x0 is None else list(x0)


def starting_position(manifolds: Unknowns, x0: Any, generator: torch.Generator | None = None) -> Position:
    """Return the position of all unknowns, made from feasible copies of their starts, or from samples."""
    if not is_several(manifolds):
        return starting_point(manifolds, x0, "x0", generator)
    pairs = list(enumerate(zip(as_list(manifolds), starts_of(manifolds, x0), strict=True)))
    points = {
        i: starting_point(manifold, start, f"x0[{i}]", generator)
        for i, (manifold, start) in pairs
        if manifold is not None
    }
    like = next((position.point.X for position in points.values()), None)
    position = ProductPosition([points.get(i) or _free_start(start, f"x0[{i}]", like) for i, (_, start) in pairs])
    if len({(real_dtype(X.dtype), X.device) for X in position.X}) > 1:
        kinds = ", ".join(f"{X.dtype} on {X.device}" for X in position.X)
        raise TypeError(f"All unknowns need one precision and one device, but their starts are {kinds}.")
    return position


def starting_point(
    manifold: Any, x0: Any, name: str = "x0", generator: torch.Generator | None = None, advice: str = _ADVICE
) -> ManifoldPosition:
    """Return the position at a feasible copy of `x0`, or at a sample if that is None.

    A start that is off the manifold only by rounding is corrected. One that is further off raises an error, which calls
    it `name` and ends with `advice`.
    """
    if not isinstance(manifold, IndefiniteStiefel):
        raise TypeError(f"manifold must be an IndefiniteStiefel, not {type(manifold).__name__}.")
    point, given = manifold._as_point(manifold.sample(generator=generator) if x0 is None else x0, name)
    constraint = point.constraint
    batch = np.broadcast_shapes(point.X.shape[:-2], constraint.A.batch)
    X = point.X.detach().expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format).resolve_conj()
    point = Point(constraint, X)
    X = normalizing.require(point, X.dtype, name, advice, max(_ROUNDED, feasible.tolerance(constraint, given)))
    return ManifoldPosition(manifold.geometry, point if X is point.X else Point(constraint, X.contiguous()))


def _free_start(start: Any, name: str, like: Tensor | None) -> FreePosition:
    """Return the position at a copy of a free tensor's start.

    `like` is a constrained unknown, if there is one. Python numbers and integers take its precision, and whatever is
    not a tensor takes its device.
    """
    if start is None:
        raise ValueError(f"{name} is missing: a free tensor needs a start, which gives it its shape.")
    X, dtype = as_data(start, name)
    if like is not None and (not hasattr(start, "dtype") or is_integer(start)):
        dtype = complex_if(X.is_complex(), real_dtype(like.dtype))
    device = X.device if like is None or isinstance(start, Tensor) else like.device
    X = X.detach().to_dense().to(dtype).to(device).clone(memory_format=torch.contiguous_format).resolve_conj()
    return FreePosition(X, None, 0.0)


def set_preconditioners(position: Position, given: Any, is_list: bool) -> None:
    """Give each unknown's position its function from the `preconditioner` of `minimize`, or raise if that is none."""
    if given is None:
        return
    functions = given if is_list else [given]
    if not (isinstance(functions, list | tuple) and len(functions) == len(position.factors)):
        raise TypeError(
            f"preconditioner must be a list with a function or None for each of the {len(position.X)} unknowns."
        )
    for factor, function in zip(position.factors, functions, strict=True):
        if not (function is None or is_function(function)):
            raise TypeError(
                f"A preconditioner must be a function (X, Z), not {type(function).__name__}. "
                "For a constant matrix P, pass lambda X, Z: P @ Z."
            )
        factor.preconditioner = function and partial(_preconditioned, function)


def _preconditioned(function: Callable[[Tensor, Tensor], Any], X: Tensor, Z: Tensor) -> Tensor:
    return call_checked(lambda Z: function(X.clone() if X.is_inference() else X, Z), Z, "The preconditioner")


def measure_free_scales(objective: Objective, start: Iterate) -> None:
    """Measure each free tensor's scale, and store it in the `extra_size` and `rate` of its position.

    The scale is about how far away the minimum along the tensor's own gradient is. The tensor's size says nothing about
    that if it starts at zero, or in other units than the data. Each tensor takes up to four evaluations of the cost.
    """
    position = start.position
    for index, (factor, G) in enumerate(zip(position.factors, start.euclidean, strict=True)):
        if not isinstance(factor, FreePosition):
            continue
        X = factor.X.parts[0]
        size, slope = (dot(part, part, factor.batch_ndim).sqrt() for part in (X, G))
        scale = positive_or(torch.fmax(size, positive_or(start.cost.abs() / slope, 0.0)), 1.0)
        is_measured = ~(slope > 0)
        for _ in range(4):
            if to_host([is_measured.all().to(size.dtype)])[0]:
                break
            moved = X - unsqueeze_like(torch.where(is_measured, 0.0, _PROBE * scale / slope), X) * G
            values = [moved if i == index else Y for i, Y in enumerate(position.X)]
            change = objective(position.with_values(values)).euclidean.parts[index] - G
            # The probe was too long if the gradient has changed by more than its size, or is not finite.
            share = (dot(change, change, factor.batch_ndim).sqrt() / slope).nan_to_num(1e3, 1e3)
            scale = torch.where(is_measured, scale, positive_or(_PROBE * scale / share, scale))
            is_measured = is_measured | (share < 1)
        factor.extra_size, factor.rate = scale.square(), size.square() + scale.square()
