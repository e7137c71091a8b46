"""Many parameters as a few tensors, so that a step costs the same few operators for any model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._geometry import feasible
from .._geometry.constraint import Point
from .._geometry.training import TangentSpace, short_step
from .._linalg.products import unsqueeze_like
from .._linalg.tensors import has_values, in_working_dtype, real_dtype, working_dtype
from .._weights.chart import ChartedWeight, through_chart
from .._weights.shards import is_sharded, placed_like, zeros_beside
from .._weights.weight import Weight
from .gather import Gather, RoundRobinGather, RowGather, SingleGather

# Gather and scatter: many parameters as a few tensors, so that a step costs the same few operators for any model.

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


class Bucket:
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
    def stepped_here(self) -> Sequence[Tensor]:
        """The parameters whose step this rank computes."""
        return self.parameters

    @property
    def real_dtype(self) -> torch.dtype:
        return real_dtype(working_dtype(self.dtype))

    def scalar(self, value: float, shape: tuple[int, ...] = ()) -> Tensor:
        return torch.full(shape, value, dtype=self.real_dtype, device=self.device)

    def stack_scalars(self, scalars: Sequence[Tensor]) -> Tensor:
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


# Blocks of constrained weights. Charts, master copies, shards and rows of a table are ways to store one.


class WeightBucket(Bucket):
    """Equal direct weights as one batch of matrices. In half precision, X is a `master` copy in the state."""

    keeps_masters = True

    def __init__(self, *common: Any, weights: Sequence[Weight], gather: Gather) -> None:
        super().__init__(*common)
        self.weights, self.gather, self.group = weights, gather, gather.group
        self.layout, self.geometry = weights[0].layout, weights[0].manifold.geometry
        self.part_count = 1 if self.geometry.constraint.square else 2
        self._point_tensors = self.parameters  # The tensors of the layers that hold X, rounded to their dtype.
        self.sources = self.parameters  # Those that a step changes: the masters, if there are any.
        self._copies = [self.parameters]  # All that X is written to.
        self._masters: Sequence[Tensor | None] = [None] * len(weights)
        self._is_stale = False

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
        """Each comes with its way of being read."""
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
        """Of tensors in the weight's shape."""
        return in_working_dtype(self.layout.to_matrix(self.gather.read(tensors)))

    def start(self) -> None:
        if self.keeps_masters and working_dtype(self.dtype) != self.dtype:
            self._masters = self.sources = self.entries(
                "master", lambda P: torch.zeros_like(P, dtype=working_dtype(P.dtype))
            )
            self._copies.append(self.sources)
        if self.device.type == "meta":
            return
        self._is_stale = not all(map(type(self.weights[0]).is_current, self.weights, self.parameters, self._masters))
        if self._is_stale:
            self._restore_stale()

    @torch.no_grad()
    def _restore_stale(self) -> None:
        if self.group is None:  # Ranks may disagree that it is stale, and so wait until `point` has gathered it.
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
        self.move_to(X)

    def point(self) -> Point:
        X = self.matrices(self._point_tensors)
        if self._masters[0] is not None:  # A master keeps its digits wherever the weight is still its rounding.
            master = self.matrices(self.sources)
            X = torch.where(master.to(self.dtype) == X, master, X)
        point = Point(self.geometry.constraint, X)
        if self._is_stale and has_values(point.X):
            X = feasible.restore_or_raise(point, self.dtype, "A parameter", "Something has overwritten it.")
            return Point(point.constraint, X)
        return point

    def values(self) -> Tensor:
        return self.point().X

    def gradient(self) -> Tensor:
        if isinstance(self.gather, RowGather):
            return in_working_dtype(self.layout.to_matrix(self.gather.grad))
        return self.matrices(self.grads())

    def write_gradient(self, G: Tensor) -> None:
        """Write it into `.grad` of the parameters that have one, and of their masters."""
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
                # A dense one keeps its graph, from which some optimizers estimate a Hessian.
                P.grad = new.to(P.dtype) if old.is_sparse or self.is_sharded else old.copy_(new)
                source.grad = new if source is not P else P.grad

    def rows_with_gradient(self, G: Tensor) -> Tensor | None:
        """Which rows of a table have a gradient. None for any other weight, all of which moves."""
        return (G != 0).any(-2).any(-1) if self.layout.is_table else None

    def move_to(self, X: Tensor) -> None:
        weights = self.layout.to_weight(X)
        for tensors in self._copies:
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
        """Take the `short_step` t·direction, in the space's coordinates. Only the matrices `where` move.

        A matrix whose step is not finite stays where it is.
        """
        Y, is_sound, is_cut = short_step(space.curve(direction), t, max_length, self.count, known_length)
        X, Y = self._ends(space.point, Y)
        moves = is_sound if where is None else is_sound & where
        is_in_place = X is self.parameters[0] and len(self._copies) == 1
        out = None if torch.compiler.is_compiling() else X if is_in_place else Y
        if (Y := torch.where(unsqueeze_like(moves, X), Y, X, out=out)) is not self.parameters[0]:
            self.move_to(Y)
        return Outcome(is_sound, is_cut)

    def _ends(self, point: Point, Y: Tensor) -> tuple[Tensor, Tensor]:
        """The weights before and after a step along the curve to Y."""
        return point.X, Y

    def finish(self) -> None:
        if self.device.type != "meta" and not self._is_stale:
            for weight, P, master in zip(self.weights, self.parameters, self._masters, strict=True):
                weight.note_step(P, master)


class ChartBucket(WeightBucket):
    """Charted weights. X is their `base`, and a step leaves P equal to it."""

    weights: Sequence[ChartedWeight]

    def start(self) -> None:
        self._point_tensors = self._bases = [weight.manifold.base for weight in self.weights]
        self._copies.append(self._bases)
        super().start()
        # After another optimizer P ≠ base. Shards are gathered anyway, since the ranks may not agree about that.
        pairs = zip(self.weights, self.parameters, strict=True)
        self._is_centred = not self.is_sharded and (
            self.device.type == "meta" or all(w.is_centred(P) for w, P in pairs)
        )
        if self._is_centred:  # A write to P that nothing has noticed is then not lost.
            self._point_tensors = self.parameters

    def _displacement(self) -> Tensor:
        return self.matrices(self.parameters) - self.matrices(self._bases)

    def _restore(self, X: Tensor) -> None:
        P = X + self._displacement()
        self.move_to(X)
        self.write(self.parameters, self.layout.to_weight(P))

    def centre(self) -> None:
        """Make P and `base` equal to the weight."""
        if not self._is_centred:
            self.move_to(through_chart(self.weights[0].chart, self.point(), self._displacement()))

    def _ends(self, point: Point, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Where P ≠ base, `.grad` belongs to the chart, so this one step is taken in it."""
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
        for lineage in {weight.lineage for weight in self.weights}:
            lineage.steps += 1
