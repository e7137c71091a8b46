"""A training script's closure, as an objective for the line search."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._geometry.products import epsilon
from .._methods.iterate import Iterate
from .._methods.sites import Site
from .base import Closure
from .slot import Slot


class ClosureObjective:
    """Every call sees fresh gradients and the same random numbers, so dropout cannot upset a line search.

    With a process group the loss is averaged over the ranks. DDP has done the same to the
    gradients, so all ranks take the same decisions.
    """

    def __init__(self, closure: Closure, slots: list[Slot], process_group: Any) -> None:
        self._closure, self._process_group = closure, process_group
        self._everything = self.slots = slots
        self._random = torch.get_rng_state()
        devices = {slot.parameter.device for slot in slots if slot.parameter.is_cuda}
        self._cuda_random = {device: torch.cuda.get_rng_state(device) for device in devices}
        self.evaluations = 0

    def run(self) -> Any:
        """Call the closure at the parameters as they are."""
        if self.evaluations:
            torch.set_rng_state(self._random)
            for device, state in self._cuda_random.items():
                torch.cuda.set_rng_state(state, device)
        self.evaluations += 1
        for slot in self._everything:
            slot.parameter.grad = None
        torch.clear_autocast_cache()  # It holds casts of the previous trial's weights.
        with torch.enable_grad():
            return self._closure()

    def write(self, sites: list[Site]) -> None:
        for slot, site in zip(self.slots, sites, strict=True):
            slot.write(site.X)

    def __call__(self, sites: list[Site]) -> Iterate:
        self.write(sites)
        return self.iterate(sites, self.run())

    def iterate(self, sites: list[Site], loss: Any) -> Iterate:
        if loss is None or (isinstance(loss, Tensor) and loss.numel() != 1):
            raise TypeError("The closure must return the loss, a single number.")
        widest = max((site.X for site in sites), key=lambda X: X.element_size())
        dtypes = [slot.parameter.dtype for slot in self.slots]
        if isinstance(loss, Tensor):
            cost = loss.detach().reshape(()).to(widest, copy=True)
            dtypes.append(loss.dtype)
        else:
            cost = widest.new_full((), loss)
        if self._process_group is not None:
            dist.all_reduce(cost, group=self._process_group)
            cost /= dist.get_world_size(self._process_group)
        # Copies: DDP may reuse the gradients' memory for the next trial.
        gradients = [slot.gradient().clone(memory_format=torch.contiguous_format) for slot in self.slots]
        current = Iterate(sites, cost, lambda: gradients, max(map(epsilon, dtypes)))
        current.cost = torch.where(current.scale < torch.inf, cost, torch.nan)  # A bad gradient is a bad trial.
        return current
