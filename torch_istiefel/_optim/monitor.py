"""Telling the user, once, when training is silently not what it seems."""

import warnings
from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

import torch
import torch.distributed as dist
from torch import Tensor

from .._linalg.modes import has_values, is_capturing
from .._torch import flattened_names
from .._weights import copies, registry
from .._weights.block import Block, Outcome
from .._weights.chart import ChartedWeight
from .._weights.weight import Weight

WRAPPERS = "Riemannian steps need it in its own shape: use FSDP2 (fully_shard) or DDP, or a chart under torch.optim."
_PERIOD = 100  # Steps between two reads of the device.
_SAMPLE = 20  # The last steps of a period, which are looked at.
_TOO_MANY = 5  # Skipped steps among those.
_held: WeakSet[Weight] = WeakSet()  # By any Riemannian optimizer of this process.


class Monitor:
    def __init__(self) -> None:
        self._steps = 0
        self._outcomes: list[Sequence[Outcome]] = []
        self._said: set[str] = set()
        self._weights: WeakSet[Weight] = WeakSet()
        self._has_strangers = False

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, stacklevel=2)

    def hold(self, weight: Weight) -> None:
        """The optimizer has been given a layer's weight."""
        self._weights.add(weight)
        _held.add(weight)

    def meet(self, parameter: Tensor, is_late: bool) -> None:
        """It has been given a parameter of no constrained layer: `is_late` if it was slipped into a group."""
        self._has_strangers |= is_late
        if any(name.endswith(".original") for name in flattened_names(parameter)) and registry.has_hidden_weights():
            self._warn_of_wrapper()

    def _warn_of_wrapper(self) -> None:
        self.warn_once(
            "wrapper", f"A wrapper has replaced a constrained parameter, so it takes plain steps. {WRAPPERS}"
        )

    def after_step(
        self, groups: list[dict[str, Any]], blocks: Sequence[Block], outcomes: Sequence[Outcome] = ()
    ) -> None:
        """`outcomes` say what a step with no host sync has really done."""
        self._steps += 1
        if self._has_strangers:
            self._look_for_lost_weights(groups)
        if self._steps <= 2 or self._steps % _PERIOD == 0:
            self._look_for_copies(blocks)
        if outcomes and -self._steps % _PERIOD < _SAMPLE and not is_capturing() and has_values(outcomes[0].is_sound):
            self._outcomes.append(outcomes)
            if self._steps % _PERIOD == 0:
                self._read_outcomes(blocks)

    def _look_for_lost_weights(self, groups: list[dict[str, Any]]) -> None:
        own, self._has_strangers = {id(parameter) for group in groups for parameter in group["params"]}, False
        if any(weight.parameter is not None and id(weight.parameter) not in own for weight in self._weights):
            self._warn_of_wrapper()

    def _look_for_copies(self, blocks: Sequence[Block]) -> None:
        """Replicas wait for the second step, by which every optimizer of this rank has shown what it holds."""
        charts = [weight for weight in self._weights if isinstance(weight, ChartedWeight)]
        for weight in charts:
            weight.lineage.warn_once = self.warn_once
        if self._steps == 2 and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            wrapper = registry.wrapper_of([parameter for block in blocks for parameter in block.parameters])
            trained = [p for p in wrapper.parameters() if p.requires_grad] if wrapper and charts else []
            others = map(registry.weight_of, trained)
            if any(isinstance(weight, ChartedWeight) and weight not in _held for weight in others):
                finding = "This rank's optimizer holds only some of the model's constrained layers, as under ZeRO."
                self.warn_once("copies", f"{finding} {copies.ADVICE}")

    def _read_outcomes(self, blocks: Sequence[Block]) -> None:
        steps, self._outcomes = self._outcomes, []
        device = steps[0][0].is_sound.device

        def summary(outcomes: Sequence[Outcome]) -> Tensor:
            """Whether any matrix has skipped the step, and whether most of some block were cut."""
            skips = [~outcome.is_sound.all() for outcome in outcomes]
            cuts = [outcome.is_cut.float().mean() > 0.5 for outcome in outcomes if outcome.is_cut is not None]
            flags = [[flag.to(device) for flag in own] for own in (skips, cuts or [torch.zeros_like(skips[0])])]
            return torch.stack([torch.stack(own).any() for own in flags])

        skipped, cut = torch.stack(list(map(summary, steps))).sum(0).tolist()
        for block in blocks if skipped else ():  # The cause may be a write that nothing has noticed.
            for weight in getattr(block, "weights", ()):
                Weight.forget(weight)
        if cut > len(steps) / 2:
            self.warn_once(
                "cuts",
                f"max_length has cut {cut} of the last {len(steps)} steps of some constrained weights, so the learning "
                "rate does not control them. Lower lr, or raise max_length.",
            )
        if skipped >= _TOO_MANY:
            grads = [grad for block in blocks if not block.is_sharded for grad in block.grads()]
            shapes = [tuple(grad.shape) for grad in grads if not grad.isfinite().all()]
            cause = (
                f"the gradient is NaN or inf, now for parameters of shapes {shapes[:5]}"
                if shapes
                else "a gradient was NaN or inf, or a constrained weight is too large for its dtype"
            )
            self.warn_once(
                "skips", f"{skipped} of the last {len(steps)} steps were skipped, in whole or in part: {cause}."
            )
