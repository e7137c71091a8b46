"""A bucket presents many parameters as a few tensors, so that a step takes the same few operators for any model.

`Bucket` is the interface. `WeightBucket` implements it for direct weights, `ChartBucket` for charted ones, and
`FreeBucket`, in `free.py`, for free parameters. They hide how X is stored: in a chart's `base`, in a master copy, in
shards, or in the rows of a table.

A line search may hold a tangent vector in two *parts* [Ω, L]: the k×k matrix Ω turns X within its span, and the n×k
matrix L leaves the span (see docs/mathematics.md). A square X has no L.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._geometry import normalizing
from .._geometry.constraint import Point
from .._geometry.steps import limited_step
from .._geometry.training import TangentSpace
from .._linalg.products import unsqueeze_like
from .._linalg.tensors import has_values, in_working_dtype, real_dtype, working_dtype
from .._weights.chart import ChartedWeight, through_chart
from .._weights.shards import any_sharded, placed_like, zeros_beside
from .._weights.weight import Weight
from .gather import Gather, RoundRobinGather, RowGather, SingleGather

State = dict[str, Any]
PART_SUFFIXES = ("", "_outside")  # The endings of the state keys for Ω (or a vector's only part) and for L.


class Shape(Enum):
    """Shape of a tensor of a rule's state, for a constrained weight.

    For a free parameter, both mean the parameter's own shape.
    """

    TANGENT = "a tangent vector, in the coordinates of `TangentSpace`"
    SQUARE = "one mean square for each constrained matrix"


class Outcome(NamedTuple):
    """What a step did to a bucket, in masks with one entry for each matrix or free parameter."""

    is_sound: Tensor  # Whether the step was finite and its end feasible, so that it was taken.
    is_cut: Tensor | None = None  # Whether `max_length` or the curvature has shortened it.


class Bucket:
    """A bucket holds parameters of one kind and with equal options, and reads and writes them as one tensor X.

    The planner makes new buckets for every step, which uses each like this:

        bucket.start()
        X, G = bucket.values(), bucket.gradient()
        bucket.move_to(...)  # Once, or once for each trial of a line search.
        bucket.finish()

    The optimizer's state stays per parameter, as in torch, and `states` has those dicts. It is batched the same way:

        tensors = bucket.entries("gradient", bucket.zeros)
        bucket.write(tensors, 2 * bucket.read(tensors))

    `options` is a parameter group with the options that all share. `kind` is a number from the planner, which is equal
    only for buckets of the same geometry, layout, chart, dtype and device.
    """

    part_count = 1  # How many parts a tangent vector has in the form [Ω, L].
    group: Any = None  # The process group whose ranks each hold a share of the bucket's vectors, if there is one.

    def __init__(self, parameters: list[Tensor], states: list[State], options: dict[str, Any], kind: int) -> None:
        self.parameters, self.states, self.options, self.kind = parameters, states, options, kind
        self.dtype, self.device = parameters[0].dtype, parameters[0].device
        self.is_sharded = any_sharded(parameters)

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join one tensor for each parameter into a single tensor, which may share memory with them."""
        raise NotImplementedError

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        """Undo `read`: copy each parameter's share of `value` into its tensor."""
        raise NotImplementedError

    def read_history(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join the parameters' shares of an L-BFGS history into one matrix.

        Each row of the matrix is one part of one of the bucket's vectors, flattened.
        """
        raise NotImplementedError

    def split_history(self, rows: Tensor, part: int | None) -> list[Tensor]:
        """Undo `read_history`: return each parameter's share of the rows, as a new tensor for its state.

        `part` is 0 for Ω, 1 for L, and None for vectors in the shape of X.
        """
        raise NotImplementedError

    def values(self) -> Tensor:
        """Return X in its working dtype. It may share memory with a parameter."""
        raise NotImplementedError

    def gradient(self) -> Tensor:
        """Return the Euclidean gradient from `.grad`, in the shape and dtype of `values`."""
        raise NotImplementedError

    def move_to(self, X: Tensor) -> None:
        """Write X to the parameters, and to any copies of them that the bucket keeps up to date."""
        raise NotImplementedError

    def zeros(self, parameter: Tensor) -> Tensor:
        """Return zeros in the shape of one parameter's X, as new state for it."""
        raise NotImplementedError

    def state(self, shapes: Mapping[str, Shape]) -> list[Any]:
        """Return, for each key of `shapes`, the state tensors of all parameters. Missing ones start as zeros."""
        return [self.entries(key, self.zeros) for key in shapes]

    def start(self) -> None:
        """Prepare for a step: make feasible any weight that something else, such as an average, has written to.

        It raises if a weight is too far from the manifold for that.
        """

    def finish(self) -> None:
        """Note that a step has left the weights feasible."""

    @property
    def stepped_here(self) -> Sequence[Tensor]:
        """Return the parameters whose step this rank computes."""
        return self.parameters

    @property
    def real_dtype(self) -> torch.dtype:
        return real_dtype(working_dtype(self.dtype))

    def scalar(self, value: float, shape: tuple[int, ...] = ()) -> Tensor:
        """Return a real tensor filled with `value`, on the bucket's device and in its working precision."""
        return torch.full(shape, value, dtype=self.real_dtype, device=self.device)

    def stack_scalars(self, scalars: Sequence[Tensor]) -> Tensor:
        """Batch one scalar for each parameter, so that they line up with the bucket's parameters or matrices."""
        return torch.stack(list(scalars))

    def entries(self, key: str, new: Callable[[Tensor], Tensor] | None = None) -> list[Tensor]:
        """Return every parameter's state under a key. A missing entry is first set to `new(parameter)`."""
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
        """Return each parameter's `.grad`, dense and sharded like the parameter, or zeros if it has none."""
        grads = [p.grad if p.grad is not None else torch.zeros_like(p) for p in self.parameters]
        if self.is_sharded:
            grads = [placed_like(grad, parameter) for grad, parameter in zip(grads, self.parameters, strict=True)]
        return [grad.to_dense() if grad.is_sparse else grad for grad in grads]

    def fastest_mode(self) -> AbstractContextManager[Any]:
        """Return a context that turns autograd off: inference mode where that works, and else `no_grad`.

        Inference mode skips autograd's bookkeeping, which is a noticeable cost for small tensors. It does not suit a
        device mesh or the compiler.
        """
        is_plain = not (self.is_sharded or self.group is not None or torch.compiler.is_compiling())
        return torch.inference_mode() if is_plain else torch.no_grad()


class WeightBucket(Bucket):
    """A bucket of direct weights of equal geometry and shape, as one batch of n×k matrices.

    Its `gather` joins the weights' tensors, and its `layout` views the result as matrices. A step with no line search
    reads `point` and `gradient`, and calls `advance` instead of `move_to`.

    For half-precision weights, X is kept in the state under "master", and the parameters are its rounding.
    """

    keeps_masters = True  # `Hooks` turns this off for an optimizer that the user has not wrapped.

    def __init__(self, *common: Any, weights: Sequence[Weight], gather: Gather) -> None:
        super().__init__(*common)
        self.weights, self.gather, self.group = weights, gather, gather.group
        self.layout, self.geometry = weights[0].layout, weights[0].manifold.geometry
        self.part_count = 1 if self.geometry.constraint.square else 2
        self._point_tensors = self.parameters  # The tensors of the layers that hold X, rounded to their dtype.
        self.sources = self.parameters  # The tensors that a step changes: the masters, if there are any.
        self.copies = [self.parameters]  # Every list of tensors that X is written to.
        self._masters: Sequence[Tensor | None] = [None] * len(weights)
        self._is_stale = False  # Whether something else may have written to a weight since it was last feasible.

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.gather.read(tensors)

    def write(self, tensors: Sequence[Tensor], value: Tensor) -> None:
        self.gather.write(tensors, value)

    def stack_scalars(self, scalars: Sequence[Tensor]) -> Tensor:
        return scalars[0] if isinstance(self.gather, RowGather) else self.read(scalars)

    def read_history(self, tensors: Sequence[Tensor]) -> Tensor:
        return (
            tensors[0].clone()
            if isinstance(self.gather, SingleGather)
            else self.read(tensors).transpose(0, 1).flatten(1)
        )

    def split_history(self, rows: Tensor, part: int | None) -> list[Tensor]:
        *batch, n, k = self.layout.matrix_shape
        width = math.prod(batch) * (k if part == 0 else n) * k * (2 if self.dtype.is_complex else 1)
        tensors = [zeros_beside(parameter, (len(rows), width), self.real_dtype, 0) for parameter in self.parameters]
        if not isinstance(self.gather, SingleGather):
            rows = rows.unflatten(1, (rows.shape[1] // width, width)).transpose(0, 1)
        self.write(tensors, rows)
        return tensors

    def zeros(self, parameter: Tensor) -> Tensor:
        return zeros_beside(parameter, self.layout.matrix_shape, working_dtype(self.dtype), 0)

    def state(self, shapes: Mapping[str, Shape]) -> list[Any]:
        """Return, for each key of `shapes`, a `Gather` and the tensors from which it reads that state."""
        zeros = {Shape.SQUARE: self._zero_squares, Shape.TANGENT: self.zeros}
        return [self.gather.pack_state(self.entries(key, zeros[shape])) for key, shape in shapes.items()]

    def _zero_squares(self, parameter: Tensor) -> Tensor:
        return zeros_beside(parameter, self.layout.matrix_shape[:-2], self.real_dtype, 0)

    @property
    def stepped_here(self) -> Sequence[Tensor]:
        if isinstance(self.gather, RoundRobinGather):
            return [self.parameters[index] for index in self.gather.shares[self.gather.rank]]
        return self.parameters

    def matrices(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return tensors in the weights' shape as one batch of n×k matrices, in the working dtype."""
        return in_working_dtype(self.layout.to_matrix(self.gather.read(tensors)))

    def start(self) -> None:
        if self.keeps_masters and working_dtype(self.dtype) != self.dtype:
            self._masters = self.sources = self.entries(
                "master", lambda P: torch.zeros_like(P, dtype=working_dtype(P.dtype))
            )
            self.copies.append(self.sources)
        if self.device.type == "meta":
            return
        self._is_stale = not all(map(type(self.weights[0]).is_current, self.weights, self.parameters, self._masters))
        if self._is_stale:
            self._restore_stale()

    @torch.no_grad()
    def _restore_stale(self) -> None:
        """Make the weights feasible again, unless they are shared among ranks."""
        # Ranks may disagree on whether X is stale, so they leave it to `point`, which gathers X anyway.
        if self.group is None:
            with self.all_rows():
                self._restore(self.point().X)

    @contextmanager
    def all_rows(self) -> Iterator[None]:
        """Read and write a table whole, even if only some of its rows take this step."""
        gather, self.gather = self.gather, SingleGather() if isinstance(self.gather, RowGather) else self.gather
        try:
            yield
        finally:
            self.gather = gather

    def _restore(self, X: Tensor) -> None:
        """Store the feasible X that replaces a stale one."""
        self.move_to(X)

    def point(self) -> Point:
        """Return X as a `Point`. A stale X is first made feasible, which raises if it is too far off."""
        X = self.matrices(self._point_tensors)
        if self._masters[0] is not None:  # A master keeps its digits wherever the weight is still its rounding.
            master = self.matrices(self.sources)
            X = torch.where(master.to(self.dtype) == X, master, X)
        point = Point(self.geometry.constraint, X)
        if self._is_stale and has_values(point.X):
            X = normalizing.require(point, self.dtype, "A parameter", "Something has overwritten it.")
            return Point(point.constraint, X)
        return point

    def values(self) -> Tensor:
        return self.point().X

    def gradient(self) -> Tensor:
        if isinstance(self.gather, RowGather):
            return in_working_dtype(self.layout.to_matrix(self.gather.grad))
        return self.matrices(self.grads())

    def write_gradient(self, G: Tensor) -> None:
        """Write the batch G into `.grad` of the parameters that have one, and of their masters."""
        P, values = self.parameters[0], self.layout.to_weight(G)
        given: list[Any] = [P.grad for P in self.parameters]
        if isinstance(self.gather, RowGather):
            indices = self.gather.indices[None]
            grads = [
                torch.sparse_coo_tensor(indices, values.clone(), P.shape, is_coalesced=True, check_invariants=False)
            ]
        else:
            self.write(grads := [in_working_dtype(grad) for grad in self.grads()], values)
        for P, source, old, new in zip(self.parameters, self.sources, given, grads, strict=True):
            if old is not None and new is not old:
                is_masked = old.is_sparse and self.layout.is_table and not new.is_sparse
                new = new.sparse_mask(old.coalesce()) if is_masked else new
                # A dense gradient is overwritten in place to keep its graph, from which some optimizers estimate a
                # Hessian.
                P.grad = new.to(P.dtype) if old.is_sparse or self.is_sharded else old.copy_(new)
                source.grad = new if source is not P else P.grad

    def rows_with_gradient(self, G: Tensor) -> Tensor | None:
        """Return a mask of a table's rows whose gradient is not zero, or None if the weight is no table."""
        return (G != 0).any(-2).any(-1) if self.layout.is_table else None

    def move_to(self, X: Tensor) -> None:
        weights = self.layout.to_weight(X)
        for tensors in self.copies:
            self.write(tensors, weights)
        self._is_stale = False

    def advance(
        self,
        space: TangentSpace,
        direction: Tensor,
        t: Tensor,
        max_length: float,
        known_length: float = math.inf,
        where: Tensor | None = None,
    ) -> Outcome:
        """Move the weights along the manifold by the step t·direction, and return the outcome.

        `direction` is in the coordinates of `space`, and t ≤ 0. `limited_step` cuts a step that would turn a matrix by
        more than the angle `max_length`. `known_length` is a bound on that angle, which may save measuring it. A matrix
        stays where it is if its step is not sound, or if the mask `where` is false for it.
        """
        Y, is_sound, is_cut = limited_step(space.curve, direction, t, max_length, known_length)
        X, Y = self._ends(space.point, Y)
        moves = is_sound if where is None else is_sound & where
        is_in_place = X is self.parameters[0] and len(self.copies) == 1
        out = None if torch.compiler.is_compiling() else X if is_in_place else Y
        if (Y := torch.where(unsqueeze_like(moves, X), Y, X, out=out)) is not self.parameters[0]:
            self.move_to(Y)
        return Outcome(is_sound, is_cut)

    def _ends(self, point: Point, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights before and after a step along the curve from `point` to Y."""
        return point.X, Y

    def finish(self) -> None:
        if self.device.type != "meta" and not self._is_stale:
            for weight, P, master in zip(self.weights, self.parameters, self._masters, strict=True):
                weight.note_step(P, master)


class ChartBucket(WeightBucket):
    """A bucket of charted weights. X is their `base`, and a step moves both P and `base` to the new weight.

    A weight with P = base is *centred*. The chart then maps P to itself, so the weight steps like a direct one.
    """

    weights: Sequence[ChartedWeight]

    def start(self) -> None:
        self._point_tensors = self._bases = [weight.manifold.base for weight in self.weights]
        self.copies.append(self._bases)
        super().start()
        # Another optimizer's step leaves P ≠ base. Sharded weights never count as centred, since the ranks may disagree
        # about that, and all must gather alike.
        pairs = zip(self.weights, self.parameters, strict=True)
        self._is_centred = not self.is_sharded and (
            self.device.type == "meta" or all(w.is_centred(P) for w, P in pairs)
        )
        if self._is_centred:  # Read X from P, so that a write to P that nothing has noticed is not lost.
            self._point_tensors = self.parameters

    def _displacement(self) -> Tensor:
        """Return P − base, as a batch of n×k matrices."""
        return self.matrices(self.parameters) - self.matrices(self._bases)

    def _restore(self, X: Tensor) -> None:
        """Move `base` to X, and P along with it, so that P − base stays the same."""
        P = X + self._displacement()
        self.move_to(X)
        self.write(self.parameters, self.layout.to_weight(P))

    def centre(self) -> None:
        """Make P and `base` equal to the weight."""
        if not self._is_centred:
            self.move_to(through_chart(self.weights[0].chart, self.point(), self._displacement()))

    def _ends(self, point: Point, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights before and after the step, which are the chart's values where P ≠ base.

        There `.grad` is the gradient of the chart's argument, so this one step is added to P and taken through the
        chart.
        """
        if self._is_centred:
            return point.X, Y
        displacement, chart = self._displacement(), self.weights[0].chart
        if self.is_sharded and all(map(ChartedWeight.is_centred, self.weights, self.parameters)):
            return point.X, Y
        elsewhere = unsqueeze_like((displacement != 0).any(-1).any(-1), Y)
        end = through_chart(chart, point, displacement + (Y - point.X))
        return through_chart(chart, point, displacement), torch.where(elsewhere, end, Y)

    def finish(self) -> None:
        super().finish()
        for lineage in {weight.watch.lineage for weight in self.weights}:
            lineage.steps += 1
