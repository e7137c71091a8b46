"""A training script's closure, as an objective for the line search."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._descent.iterate import Iterate, Objective
from .._descent.positions import Position, ProductPosition
from .._linalg.tensors import epsilon, real_dtype
from .._linalg.vector import Vector
from .._weights.shards import all_reduce, whole
from .base import Closure
from .block import Block


class ClosureObjective(Objective):
    """Every call sees fresh gradients and the same random numbers, so dropout cannot upset a line search.

    The loss is averaged over each of the process `groups`. DDP or FSDP has done the same to the
    gradients, so all ranks take the same decisions.
    """

    def __init__(self, closure: Closure, parameters: list[Tensor], groups: Sequence[dist.ProcessGroup]) -> None:
        self._closure, self._parameters, self._groups = closure, parameters, groups
        self._random = torch.get_rng_state()
        devices = {parameter.device for parameter in parameters if parameter.device.type not in ("cpu", "meta")}
        self._device_random = {device: torch.get_device_module(device).get_rng_state(device) for device in devices}
        self.blocks: list[Block] = []  # Those that move.
        self.notes: list[Tensor] = []  # See `watch`.
        self.evaluations = 0

    def run(self) -> Any:
        """Call the closure at the parameters as they are."""
        torch.set_rng_state(self._random)
        for device, state in self._device_random.items():  # Also before the first call: it reseeds cuDNN's dropout.
            torch.get_device_module(device).set_rng_state(state, device)
        self.evaluations += 1
        for parameter in self._parameters:
            parameter.grad = None
        torch.clear_autocast_cache()  # It holds casts of the previous trial's weights.
        with torch.enable_grad():
            return self._closure()

    def write(self, position: Position) -> None:
        for block, X in zip(self.blocks, position.X, strict=True):
            block.move_to(X)
            block.finish()

    def __call__(self, position: Position) -> Iterate:
        self.write(position)
        return self.iterate(position, self.run())

    def iterate(self, position: Position, loss: Any) -> Iterate:
        if loss is None or (isinstance(loss, Tensor) and (loss.numel() != 1 or loss.is_complex())):
            raise TypeError("The closure must return the loss, a single real number.")
        dtype = max((real_dtype(X.dtype) for X in position.X), key=lambda kind: kind.itemsize)
        device, dtypes = position.X.small.device, [block.dtype for block in self.blocks]
        if isinstance(loss, Tensor):
            cost = whole(loss.detach()).reshape(()).to(device, dtype, copy=True)
            dtypes.append(loss.dtype)
        else:
            cost = torch.full((), loss, dtype=dtype, device=device)
        for group in self._groups:
            all_reduce(cost, group)
            cost /= dist.get_world_size(group)
        # Copies: DDP may reuse the gradients' memory for the next trial.
        G = Vector(*[block.gradient().clone(memory_format=torch.contiguous_format) for block in self.blocks])
        current = Iterate(position, cost, lambda: G, max(map(epsilon, dtypes)))
        current.cost = torch.where(current.scale < torch.inf, cost, torch.nan)  # A bad gradient is a bad trial.
        return current

    def watch(self, trial: Iterate) -> list[Tensor]:
        """The trial's `scale` and steepness, then the `notes`."""
        return [trial.scale, steepness(trial), *self.notes]


def steepness(current: Iterate) -> Tensor:
    """The largest entry of the gradient."""
    position = current.position
    assert isinstance(position, ProductPosition)
    return position.largest([position.fold(part.abs(), torch.amax) for part in current.covector])
