"""Telling the user, once, when training has silently come to a halt."""

import warnings
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .._linalg.modes import has_values
from .._weights import copies, registry
from .._weights.stamps import unseal
from .blocks import Block, Stack

_PERIOD = 100  # Steps between two reads of the device.
_SAMPLE = 20  # The last steps of a period, which are looked at.
_TOO_MANY = 5  # Skipped steps among those.


class Monitor:
    def __init__(self) -> None:
        self._steps = 0
        self._taken: list[Sequence[Tensor]] = []
        self._said: set[str] = set()
        self._voice = copies.Voice()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, stacklevel=2)

    def after_step(self, blocks: Sequence[Block], taken: Sequence[Tensor] = ()) -> None:
        """`taken` holds masks of what a step with no host sync has really moved."""
        self._steps += 1
        if self._steps <= 2:
            self._look_for_twins(blocks)
        if taken and -self._steps % _PERIOD < _SAMPLE and not is_capturing() and has_values(taken[0]):
            self._taken.append(taken)
            if self._steps % _PERIOD == 0:
                self._look_for_skips(blocks)

    def _look_for_twins(self, blocks: Sequence[Block]) -> None:
        """Replicas wait for the second step, by which every optimizer of this rank has shown what it holds."""
        charts = [member for block in blocks for member in block.members if member.has_chart]
        if self._steps == 1:
            copies.check_first_step([member.manifold.twin for member in charts], self._voice)
        elif dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            wrapper = registry.wrapper_of([parameter for block in blocks for parameter in block.parameters])
            bindings = registry.bindings()
            others = [bindings.get(id(p)) for p in wrapper.parameters() if p.requires_grad] if wrapper else []
            copies.check_replicas([b.manifold.twin for b in others if b and not b.manifold.direct], self._voice)

    def _look_for_skips(self, blocks: Sequence[Block]) -> None:
        steps, self._taken = self._taken, []
        device = steps[0][0].device
        whole = torch.stack([torch.cat([mask.flatten().to(device) for mask in masks]).all() for masks in steps])
        if (skipped := whole.tolist().count(False)) < _TOO_MANY:
            return
        for block in blocks:  # In case a write through `.data` is the cause, the next step will normalize.
            if isinstance(block, Stack) and not block.deal:
                for anchor in block.anchors:
                    unseal(anchor)
        grads = [grad for block in blocks if not block.is_sharded for grad in block.grads()]
        shapes = [tuple(grad.shape) for grad in grads if not grad.isfinite().all()]
        cause = (
            f"the gradient is NaN or inf, now for parameters of shapes {shapes[:5]}"
            if shapes
            else "a gradient was NaN or inf, or a constrained weight is too large for its dtype or far off its manifold"
        )
        self.warn_once("skips", f"{skipped} of the last {len(steps)} steps were skipped, in whole or in part: {cause}.")


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()
