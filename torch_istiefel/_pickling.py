"""Pickles that name only public objects, and hold only plain data.

A pickle names the module of each class in it, and the modules of this package are private and may move. So every public
object claims the package itself as its module, and those with private parts store their constructor's arguments.
"""

import copy
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

PACKAGE = "torch_istiefel"
VERSION = 1  # The format of the state that `Rebuilt` stores.
T = TypeVar("T")


class Rebuilt:
    """A base for a public class that is pickled as the arguments of its constructor.

    A subclass defines `_arguments`, and lists in `_derived` the attributes that its constructor sets. Any others, such
    as those of a user's own subclass, are stored as they are.
    """

    _derived: ClassVar[tuple[str, ...]] = ()

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        others = {name: value for name, value in vars(self).items() if name not in self._derived}
        return {"pickle_version": VERSION, "arguments": self._arguments(), "attributes": others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["pickle_version"] > VERSION:
            raise ValueError(f"The pickle has format {state['pickle_version']}; this release reads up to {VERSION}.")
        public: Any = next(cls for cls in type(self).__mro__ if cls.__module__ == PACKAGE)
        public.__init__(self, **state["arguments"])
        vars(self).update(state["attributes"])

    def __copy__(self) -> Self:
        vars(twin := object.__new__(type(self))).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copied(self, vars(self), memo)


def copied(original: T, attributes: dict[str, Any], memo: dict[int, Any]) -> T:
    """Return an object of the same class as `original`, with deep copies of these attributes."""
    twin = memo[id(original)] = object.__new__(type(original))
    vars(twin).update(copy.deepcopy(attributes, memo))
    return twin


class _Attribute(NamedTuple):
    """A placeholder that is unpickled, or deep-copied, as an attribute of a public object."""

    owner: Any
    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, tuple(self)


def reducer(owner: Any, name: str, build: Callable[..., Any]) -> Callable[..., tuple[Any, ...]]:
    """Keep the private `build` as an attribute of the public `owner`, and return a maker of `__reduce__` values.

    A value made from some arguments rebuilds as `build(*arguments)`. Pickles hold the `name`, so it must never change.
    """
    setattr(owner, name, build)
    return lambda *arguments: (operator.call, (_Attribute(owner, name), *arguments))
