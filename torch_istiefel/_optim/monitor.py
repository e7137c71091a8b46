"""Counts of skipped and cut steps, and the warnings for training that goes wrong without an error.

Each optimizer has one `Monitor`, whose counts `diagnostics` reads.
"""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import torch
import torch.distributed as dist
from torch import Tensor

from .._linalg.products import gram, norm, times, unsqueeze_like
from .._linalg.tensors import epsilon, has_values, is_capturing, working_dtype
from .._torch import flattened_names
from .._weights import lineage, registry
from .._weights.chart import ChartedWeight
from .._weights.weight import Weight
from .bucket import Bucket, Outcome, WeightBucket

WRAPPER_ADVICE = (
    "Riemannian steps need it in its own shape: use FSDP2 (fully_shard) or DDP, or a chart under torch.optim."
)
_PERIOD = 100  # The counts are read from the device and reviewed once in this many steps.
_TOO_MANY = 10  # This many skipped steps in a period cause a warning. A `GradScaler` skips a few to find its scale.
# For each weight that an optimizer of this process has been given, the monitor of the last such optimizer.
_monitors: "WeakKeyDictionary[Weight, ref[Monitor]]" = WeakKeyDictionary()


class Monitor:
    """A monitor watches the steps of one optimizer, and gives each of its warnings at most once.

    The planner calls `note_weight` or `note_free_parameter` for each parameter that it registers. The optimizer calls
    `after_step` after every step, which only queues the step's masks on the device, to avoid a host sync. Every
    `_PERIOD` steps, `_review` reads them into `skipped` and `cut`, and warns if there are too many, or if a weight has
    outgrown its dtype. `diagnostics` calls `read` to get the counts in between.
    """

    def __init__(self) -> None:
        self._steps = 0
        self.skipped: Counter[int] = Counter()  # Numbers of steps, by the id of a parameter, as of the last `read`.
        self.cut: Counter[int] = Counter()
        self._at_last_period: tuple[Counter[int], Counter[int]] = Counter(), Counter()
        # The masks that are still on the device, by "sound" or "cut" and the ids of a bucket's parameters.
        self._unread: dict[tuple[str, tuple[int, ...]], list[Tensor]] = {}
        self._warned_topics: set[str] = set()
        self._weights: WeakSet[Weight] = WeakSet()
        self._has_late_parameters = False

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_topics:
            self._warned_topics.add(topic)
            warnings.warn(message, stacklevel=2)

    def note_weight(self, weight: Weight) -> None:
        """Note that the optimizer holds this layer's weight."""
        self._weights.add(weight)
        _monitors[weight] = ref(self)

    def note_free_parameter(self, parameter: Tensor, is_late: bool) -> None:
        """Note that the optimizer holds a parameter of no constrained layer, and warn if it hides a constrained one.

        `is_late` means that a step has found it in a group, where `add_param_group` had not seen it.
        """
        self._has_late_parameters |= is_late
        if any(name.endswith(".original") for name in flattened_names(parameter)) and registry.has_hidden_weights():
            self._warn_of_wrapper()

    def _warn_of_wrapper(self) -> None:
        self.warn_once(
            "wrapper", f"A wrapper has replaced a constrained parameter, so it takes plain steps. {WRAPPER_ADVICE}"
        )

    def after_step(
        self, groups: list[dict[str, Any]], buckets: Sequence[Bucket], outcomes: Sequence[Outcome] = ()
    ) -> None:
        """Record a step, and run the checks that are due.

        `outcomes` has one entry for each bucket, or none after a line search.
        """
        self._steps += 1
        if self._has_late_parameters:
            self._look_for_lost_weights(groups)
        if self._steps <= 2 or self._steps % _PERIOD == 0:
            self._look_for_copies(buckets)
        if is_capturing() or not all(has_values(bucket.parameters[0]) for bucket in buckets[:1]):
            return
        for bucket, outcome in zip(buckets, outcomes, strict=False):
            ids = tuple(map(id, bucket.stepped_here))
            for name, mask in ("sound", outcome.is_sound), ("cut", outcome.is_cut):
                if mask is not None and ids:
                    self._unread.setdefault((name, ids), []).append(_by_parameter(mask, len(ids), name == "sound"))
        if self._steps % _PERIOD == 0:
            self._review(buckets)

    def read(self, others: Sequence[Tensor] = ()) -> list[float]:
        """Bring the counts up to date, and return the values of other scalars, with one host sync."""
        unread, self._unread = self._unread, {}
        parts = [torch.stack(masks).sum(0) for masks in unread.values()] + [other.reshape(1) for other in others]
        numbers = iter(torch.cat([part.to(parts[0].device, torch.float32) for part in parts]).tolist() if parts else ())
        for (name, ids), masks in unread.items():
            for key, count in zip(ids, numbers, strict=False):
                if name == "sound":
                    self.skipped[key] += len(masks) - int(count)
                else:
                    self.cut[key] += int(count)
        return list(numbers)

    def _look_for_lost_weights(self, groups: list[dict[str, Any]]) -> None:
        """Warn if a constrained parameter has vanished from the groups, which means that a wrapper has replaced it."""
        held_ids = {id(parameter) for group in groups for parameter in group["params"]}
        self._has_late_parameters = False
        if any(weight.parameter is not None and id(weight.parameter) not in held_ids for weight in self._weights):
            self._warn_of_wrapper()

    def _look_for_copies(self, buckets: Sequence[Bucket]) -> None:
        """Arrange for a warning if a charted layer's parameter is copied without its `base`.

        Each chart's `Lineage` gets the means to warn. Under DDP it also warns if no optimizer of this rank holds some
        charted layer, as under ZeRO. That check waits for the second step, by which every optimizer of this rank has
        shown what it holds.
        """
        charts = [weight for weight in self._weights if isinstance(weight, ChartedWeight)]
        for weight in charts:
            weight.watch.lineage.warn_once = self.warn_once
        if self._steps == 2 and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            wrapper = registry.wrapper_of([parameter for bucket in buckets for parameter in bucket.parameters])
            trained = [p for p in wrapper.parameters() if p.requires_grad] if wrapper and charts else []
            others = map(registry.weight_of, trained)
            if any(isinstance(weight, ChartedWeight) and weight not in _monitors for weight in others):
                finding = "This rank's optimizer holds only some of the model's constrained layers, as under ZeRO."
                self.warn_once("copies", f"{finding} {lineage.ADVICE}")

    @torch.no_grad()
    def _review(self, buckets: Sequence[Bucket]) -> None:
        """Read the counts, and warn of a weight that is too large, or of too many cuts or skips in the last period."""
        weights = [bucket for bucket in buckets if isinstance(bucket, WeightBucket)]
        growing = [bucket for bucket in weights if not bucket.geometry.constraint.compact]
        sizes = self.read([_spectral_norm(bucket) for bucket in growing])
        before, self._at_last_period = self._at_last_period, (Counter(self.skipped), Counter(self.cut))
        skipped, cut = (
            max((now - old).values(), default=0) for now, old in zip(self._at_last_period, before, strict=True)
        )
        for weight in (weight for bucket in weights for weight in bucket.weights) if skipped else ():
            Weight.forget(weight)  # The cause may be a write that nothing has noticed.
        for bucket, size in zip(growing, sizes, strict=True):
            if size > _largest_size(dtype := working_dtype(bucket.dtype), bucket.geometry.constraint.k):
                self.warn_once(
                    "size",
                    f"A constrained weight has grown to a size of {size:.3g}, too large for its dtype: in {dtype} the "
                    "direction of its steps is lost in rounding. Use float64, or weight decay under riemannian().",
                )
        if "size" in self._warned_topics:
            return
        if cut > _PERIOD / 2:
            self.warn_once(
                "cuts",
                f"max_length has cut {cut} of the last {_PERIOD} steps of a constrained weight, or else the manifold's "
                "curvature has. So the learning rate does not control them: lower lr, or raise max_length.",
            )
        if skipped >= _TOO_MANY:
            grads = [grad for bucket in buckets if not bucket.is_sharded for grad in bucket.grads()]
            shapes = [tuple(grad.shape) for grad in grads if not grad.isfinite().all()]
            cause = (
                f"the gradient is NaN or inf, now for parameters of shapes {shapes[:5]}"
                if shapes
                else "a gradient was NaN, inf or too large to square, or A is too ill-conditioned for the dtype"
            )
            self.warn_once(
                "skips", f"{skipped} of the last {_PERIOD} steps were skipped, in whole or in part: {cause}."
            )


def last_monitor(weight: Weight) -> list[Monitor]:
    """Return the monitor of the last optimizer to take up the weight, in a list that is empty if there is none."""
    monitor = _monitors[weight]() if weight in _monitors else None
    return [] if monitor is None else [monitor]


def _by_parameter(mask: Tensor, count: int, needs_all: bool) -> Tensor:
    """Reduce a mask of matrices to one of `count` parameters, by `all` if `needs_all`, and otherwise by `any`."""
    if mask.shape == (count,):
        return mask
    if mask.ndim == 0:
        return mask.expand(count)
    return (torch.all if needs_all else torch.any)(mask.reshape(count, mask.numel() // count), 1)


def _spectral_norm(bucket: WeightBucket) -> Tensor:
    """Estimate the largest ‖X‖₂ in the bucket, in the units of A, by the power method. It is eʳ for a rapidity r."""
    constraint, X = bucket.geometry.constraint, bucket.point().X
    X, V = X * constraint.magnitude.real_like(X).sqrt(), constraint.probes.like(X)[:, :2]
    for _ in range(4):
        V = gram(X, times(X, V / unsqueeze_like(norm(V), V)))
    return norm(V).amax().sqrt() if X.numel() else bucket.scalar(0)


def _largest_size(dtype: torch.dtype, k: int) -> float:
    """Return the ‖X‖₂ beyond which the direction of a step is lost in rounding: in float32, a rapidity of 4.9.

    The rounding error of a direction grows like the fourth power of X's size, or for one column like its square.
    """
    return epsilon(dtype) ** -0.5 if k == 1 else 2.5 * epsilon(dtype) ** -0.25
