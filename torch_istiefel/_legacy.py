"""Readers for the pickles of releases 0.1 to 0.4, which name private classes.

Importing this module does two things. It puts a stand-in wherever such a pickle looks for a name that is gone. And it
lets each public class recognise an old state, and convert that into the present one. Nothing else depends on it.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import nn
from torch.nn.utils.parametrize import ParametrizationList

from ._geometry.constraint import Constraint
from ._geometry.geometry import Geometry
from ._geometry.metrics import CanonicalMetric, InverseCanonicalMetric, TractableMetric
from ._linalg.inputs import _on_array
from ._linalg.operators import Operator
from ._pickling import PACKAGE, VERSION
from ._weights.parametrization import IndefiniteStiefel
from ._weights.registry import Parametrizations
from ._weights.weight import DIRECT

State = dict[str, Any]

# The names that old pickles hold, by their module. Those that are still in place are left there.
_OLD_NAMES = {
    "_descent.plot": "plot_history",
    "_geometry.constant": "Constant",
    "_geometry.feasible": "InManifoldError",
    "_geometry.inputs": "signature _on_array",
    "_geometry.matrices": "Dense Diagonal Operator Sparse _compress call_on_block compress on_columns",
    "_linalg.constant": "Constant",
    "_linalg.linear_maps": "call_on_block",
    "_manifold": "",
    "_manifold.layout": "Layout",
    "_manifold.operations": "Verdicts",
    "_manifold.parametrization": "IndefiniteStiefel Pin indefinite_stiefel",
    "_manifold.registry": "Binding _Binding",
    "_manifold.twins": "Twin",
    "_optim.momentum": "RiemannianAdam RiemannianSGD",
    "_optim.searching": "_Shared",
    "_solve": "",
    "_solve.check_gradient": "check_gradient",
    "_solve.eigenpairs": "Eigenpairs eigenpairs",
    "_solve.minimize": "minimize",
    "_solve.plot": "plot_history",
    "_solve.procrustes": "procrustes",
    "_solve.result": "Result",
    "_weights.copies": "Lineage",
    "_weights.manifold": "BatchOfBooleans",
    "_weights.operations": "Verdicts",
}
# The attributes that a manifold had in any of those releases, besides those of every module.
_OLD_ATTRIBUTES = {
    *IndefiniteStiefel._derived,
    *("_chart_index", "_constraint", "_geometry", "_is_blank", "_is_replicated", "_layout", "_own_record", "_pinned"),
    *("chart", "layout", "pinned", "twin"),
}


class _Record:
    """A stand-in for a private class or function. It holds its `items` and attributes, and as a hook does nothing."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "_Record":
        record = super().__new__(cls)
        record.items = items
        return record

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})

    def __call__(self, *_: Any) -> None:
        pass

    before_save = before_load = after_load = __call__


def _given(matrix: Any) -> Any:
    """Return an old matrix as a user would pass it: as its entries, an operator or a function."""
    if hasattr(matrix, "entries"):
        return matrix.entries
    if isinstance(matrix, Operator):
        return matrix
    matrix = getattr(matrix, "_multiply", matrix)
    while isinstance(matrix, partial) and matrix.func.__module__.startswith(PACKAGE):
        matrix = matrix.args[0]
    return matrix


def _rebuilt(arguments: State, old: State, known: Any) -> State:
    attributes = {name: value for name, value in old.items() if name not in known}
    return {"pickle_version": VERSION, "arguments": arguments, "attributes": attributes}


def _operator(old: State) -> State:
    known = ["batch", "magnitude", "may_be_positive", "name", "requires_grad", "rounding", "spectrum", "_inverse"]
    return _rebuilt({name: old[name] for name in Operator._derived}, old, [*known, *Operator._derived])


def _metric(old: State) -> State:
    arguments: State = {name: _given(old[name]) for name in ("rho", "preconditioner", "matrix") if name in old}
    if old.get("function") is not None:
        arguments["matrix"] = old["function"]
    return _rebuilt(arguments, old, [*arguments, "function", "is_complex"])


def _manifold(old: State) -> State:
    geometry = old["geometry" if "geometry" in old else "_geometry"]
    constraint, metric, curve = geometry.items or (geometry.constraint, geometry.metric, geometry.curve)
    A, is_direct = old.get("_given_a"), old.get("direct", False)
    arguments = {
        "A": _given(getattr(constraint.A, "given", constraint.A)) if A is None else A,
        "J": _given(constraint.J),
        "metric": metric,
        "retraction": {"Cayley": "cayley", "QuasiGeodesic": "quasi_geodesic"}[curve.__name__],
        "init": old["_init"],
        "transpose": old["_transpose"],
        "direct": is_direct,
        "blocks": old.get("blocks"),
    }
    own = old if old.get("_weight") is None else vars(old["_weight"])
    layout, chart = own.get("layout", own.get("_layout")), own.get("chart", own.get("_chart_index"))
    weight = layout and (tuple(layout.shape), DIRECT if is_direct else chart, own.get("record"))
    is_present = old["_device"].type in ("cpu", "meta") or torch.get_device_module(old["_device"]).is_available()
    like = torch.empty(0, dtype=old["_dtype"], device=old["_device"] if is_present else "cpu")
    return {**_rebuilt(arguments, old, _OLD_ATTRIBUTES), "like": like, "weight": weight}


def _read_old_states(cls: Any, convert: Callable[[State], State]) -> None:
    present = cls.__setstate__
    cls.__setstate__ = lambda self, state: present(self, state if "pickle_version" in state else convert(state))


def _record_old_calls(cls: Any, count: int) -> None:
    """Make a class that is still in place yield a `_Record`, unless it gets its present `count` of arguments."""
    present = vars(cls).get("__new__", lambda cls, *_: object.__new__(cls))
    cls.__new__ = lambda cls, *items: present(cls, *items) if len(items) == count else _Record(*items)


def _as_torchs_list(chain: Any, old: State) -> None:
    """Unpickle a layer's list of parametrizations as torch's own class, as a pickle of today would."""
    chain.__class__ = ParametrizationList
    nn.Module.__setstate__(chain, Parametrizations.plain_attributes(old))


def _install() -> None:
    package = vars(sys.modules[PACKAGE])
    special: State = {"_on_array": _on_array, "_Shared": lambda: None}
    special |= dict.fromkeys(["Verdicts", "BatchOfBooleans"], torch.Tensor)
    for path, names in _OLD_NAMES.items():
        try:
            module = importlib.import_module(f"{PACKAGE}.{path}")
        except ImportError:
            module = sys.modules[f"{PACKAGE}.{path}"] = ModuleType(f"{PACKAGE}.{path}")
        for name in names.split():
            vars(module).setdefault(name, package.get(name) or special.get(name, _Record))
    for metric in CanonicalMetric, InverseCanonicalMetric, TractableMetric:
        _read_old_states(metric, _metric)
    _read_old_states(Operator, _operator)
    _read_old_states(IndefiniteStiefel, _manifold)
    _record_old_calls(Constraint, 2)
    _record_old_calls(Geometry, 4)
    Parametrizations.__setstate__ = _as_torchs_list  # type: ignore[method-assign]


_install()
