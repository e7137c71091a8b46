"""Interleaved timing, and the rows that benchmarks report."""

import math
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import torch

import torch_istiefel as ist

SERVING, TRAINING = "Serving", "Training"
SOLVING, VALUES, GRADIENTS = "Solving", "Eigenvalues", "Eigenvalues with gradients"


@dataclass
class Row:
    """One comparison, in seconds. `job` is the heading that it stands under, and a `label` puts it in the chart."""

    job: str
    work: str
    peer: str
    ours: float
    theirs: float
    note: str = ""
    label: str = ""


def signs(size: int, is_indefinite: bool) -> torch.Tensor:
    """The diagonal of an A or J. If indefinite, a quarter of it is negative."""
    return ist.signature(size - is_indefinite * (size // 4), is_indefinite * (size // 4))


def clock() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(work: Callable[[], object], at_least: float = 0.0) -> Callable[[], float]:
    """A measurement of `work`, repeated until it has taken `at_least` seconds."""

    def measure() -> float:
        began, count = clock(), 0
        while count == 0 or clock() - began < at_least:
            work()
            count += 1
        return (clock() - began) / count

    return measure


def interleave(measurements: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The median of each measurement, taken in turns so that noise falls on all alike."""
    samples: dict[str, list[float]] = {name: [] for name in measurements}
    for _ in range(rounds):
        for name, measure in measurements.items():
            samples[name].append(measure())
    return {name: statistics.median(values) for name, values in samples.items()}


@cache
def has_bfloat16(device: str) -> bool:
    """Whether products in bfloat16, which Muon uses, are about as fast as in float32. Some CPUs only emulate them."""
    matrices = {str(dtype): torch.ones(256, 256, dtype=dtype, device=device) for dtype in (torch.bfloat16, torch.float)}
    half, single = interleave({name: timed(partial(X.mm, X)) for name, X in matrices.items()}, 5).values()
    return half < 2 * single


def rested(measure: Callable[[], float], quick: bool) -> Callable[[], float]:
    """One library's threads spin for a while after its last call, and would slow the next library's."""

    def after_a_rest() -> float:
        time.sleep(0 if quick else 0.15)
        return measure()

    return after_a_rest


def show(seconds: float) -> str:
    if seconds == math.inf:
        return "did not get there"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def listing(times: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {show(seconds)}" for name, seconds in times.items())
