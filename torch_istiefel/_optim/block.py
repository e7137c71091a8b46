"""Gather and scatter: many parameters as a few tensors, so that a step costs the same few operators for any model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linalg.tensors import real_dtype, working_dtype
from .._weights.shards import is_sharded, placed_like

State = dict[str, Any]
PART_SUFFIXES = ("", "_outside")  # State keys end in these, for Ω (or a free tensor) and for L.


class Shape(Enum):
    """Of a rule's state. For free parameters, each is the parameter's shape."""

    TANGENT = "a tangent vector, in the coordinates of `TangentSpace`"
    SQUARE = "one mean square for each constrained matrix"


class Outcome(NamedTuple):
    """Masks, with one entry for each matrix or free parameter."""

    is_sound: Tensor  # Whether the step was finite, and so was taken.
    is_cut: Tensor | None = None  # Whether `max_length` or the curvature has shortened it.


class Block:
    """Parameters of one kind, with equal options. `read` and `write` take one tensor for each of them."""

    part_count = 1  # Of a tangent vector in the form [Ω, L].
    count: int | None = None  # Of the step, if a later one is sure to have another count: no graph is recorded.
    group: Any = None  # The ranks that each hold a share of the block's vectors.

    def __init__(self, parameters: list[Tensor], states: list[State], options: dict[str, Any], kind: int) -> None:
        self.parameters, self.states, self.options, self.kind = parameters, states, options, kind
        self.dtype, self.device = parameters[0].dtype, parameters[0].device
        self.is_sharded = any(map(is_sharded, parameters))

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        raise NotImplementedError

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        raise NotImplementedError

    def read_history(self, tensors: Sequence[Tensor]) -> Tensor:
        """A matrix with a flattened part of one of the block's vectors in each row, from its parameters' shares."""
        raise NotImplementedError

    def split_history(self, rows: Tensor, part: int | None) -> list[Tensor]:
        """The way back, into new state. `part` is None for vectors in the shape of X."""
        raise NotImplementedError

    def values(self) -> Tensor:
        """X in its working dtype. It may share memory with a parameter."""
        raise NotImplementedError

    def gradient(self) -> Tensor:
        raise NotImplementedError

    def move_to(self, X: Tensor) -> None:
        raise NotImplementedError

    def zeros(self, parameter: Tensor) -> Tensor:
        """New state for a parameter, in the shape of its X."""
        raise NotImplementedError

    def state(self, shapes: Mapping[str, Shape]) -> list[Any]:
        """For each of a rule's tensors, those of all the parameters. What is missing starts as zeros."""
        return [self.entries(key, self.zeros) for key in shapes]

    def start(self) -> None:
        """Before a step, bring back weights that something else has written to, such as an average; or raise."""

    def finish(self) -> None:
        """Note that a step has left the weights feasible."""

    @property
    def advanced(self) -> Sequence[Tensor]:
        """The parameters whose step this rank computes."""
        return self.parameters

    @property
    def real_dtype(self) -> torch.dtype:
        return real_dtype(working_dtype(self.dtype))

    def scalar(self, value: float, shape: tuple[int, ...] = ()) -> Tensor:
        return torch.full(shape, value, dtype=self.real_dtype, device=self.device)

    def numbers(self, scalars: Sequence[Tensor]) -> Tensor:
        """One scalar of each parameter, laid out like the block."""
        return torch.stack(list(scalars))

    def entries(self, key: str, new: Callable[[Tensor], Tensor] | None = None) -> list[Tensor]:
        """Every parameter's state under a key; `new` makes what is missing."""
        try:
            return [state[key] for state in self.states]
        except KeyError:
            if new is None:
                raise
            for parameter, state in zip(self.parameters, self.states, strict=True):
                if key not in state:
                    state[key] = new(parameter)
            return self.entries(key)

    def grads(self) -> list[Tensor]:
        grads = [p.grad if p.grad is not None else torch.zeros_like(p) for p in self.parameters]
        if self.is_sharded:
            grads = [placed_like(grad, parameter) for grad, parameter in zip(grads, self.parameters, strict=True)]
        return [grad.to_dense() if grad.is_sparse else grad for grad in grads]

    def fastest_mode(self) -> AbstractContextManager[Any]:
        """Inference mode skips autograd's bookkeeping, which tells on small tensors. It suits no mesh or compiler."""
        is_plain = not (self.is_sharded or self.group is not None or torch.compiler.is_compiling())
        return torch.inference_mode() if is_plain else torch.no_grad()
