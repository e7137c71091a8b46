"""The optimizers to which another one passes its step on.

Containers, Lookahead, SAM, ZeRO and the wrappers of trainers all do that. `riemannian` puts its hooks on the optimizers
that really update the parameters, and `diagnostics` looks there for the counts.
"""

from collections.abc import Iterator

from torch import Tensor
from torch.optim import Optimizer


def inner_optimizers(optimizer: Optimizer) -> list[Optimizer]:
    """Return the optimizers that this one keeps in an attribute, or in a list, tuple or dict there."""
    optimizers = []
    for name, value in vars(optimizer).items():
        items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
        optimizers += [item for item in items if isinstance(item, Optimizer)] if name != "state" else []
    return optimizers


def family(optimizer: Optimizer) -> list[Optimizer]:
    """Return the optimizer and all that are nested in it, at any depth."""
    members = [optimizer]
    for member in members:
        members += [inner for inner in dict.fromkeys(inner_optimizers(member)) if inner not in members]
    return members


def parameters_of(optimizer: Optimizer) -> Iterator[Tensor]:
    return (P for group in getattr(optimizer, "param_groups", ()) for P in group["params"])


def delegated(optimizer: Optimizer) -> set[int]:
    """Return the ids of the parameters whose step it leaves to an inner optimizer."""
    # ZeRO's inner optimizer holds only this rank's share, and the others arrive by broadcast.
    is_zero = any(cls.__name__ == "ZeroRedundancyOptimizer" for cls in type(optimizer).__mro__)
    holders = [optimizer] if is_zero else family(optimizer)[1:]
    return {id(P) for holder in holders for P in parameters_of(holder)}


def only_delegates(optimizer: Optimizer) -> bool:
    """Return whether the optimizer leaves the steps of all its parameters to inner optimizers."""
    passed_on = delegated(optimizer)
    return bool(passed_on) and all(id(P) in passed_on for P in parameters_of(optimizer))
