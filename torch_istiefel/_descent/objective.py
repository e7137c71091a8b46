"""A user's cost function and gradient as an `Objective`, with checks of what they return."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._linalg.inputs import as_tensor
from .._linalg.tensors import epsilon, real_dtype
from .._linalg.vector import Vector
from .iterate import Iterate, Objective
from .positions import FreePosition, Position

Cost = Callable[..., Any]
Gradient = Callable[..., Any] | bool | None

_OTHER_PRECISION = {
    torch.float32: "float64",
    torch.float64: "float32",
    torch.complex64: "complex128",
    torch.complex128: "complex64",
}
_DEVICE = re.compile(r"\b(cpu|cuda|mps|xpu)\b")
_COMPLEX_START = "The cost is complex, but the default start is real. Pass x0=manifold.sample(dtype=torch.complex128)."


class FunctionObjective(Objective):
    """An objective that calls a cost function, and runs the backward pass only where the gradient is asked for.

    `descend` calls `first` at the start, which explains the usual mistakes of dtype and device. Every later point goes
    through `__call__`.

    Attributes:
        cost, gradient: as in `minimize`.
        rounding: an optional function of X that bounds the error of a cost that is a small difference of large terms.
        second_order: whether new iterates keep the graph of their gradient, which their `hessian_product` needs.
        evaluations, hessian_products: how many of each there have been.
    """

    is_several = False  # Whether the unknowns came as a list, so that a hand-written gradient is a sequence.

    def __init__(self, cost: Cost, gradient: Gradient, rounding: Callable[[Tensor], Tensor] | None = None) -> None:
        if not (gradient is None or isinstance(gradient, bool) or callable(gradient)):
            raise TypeError(f"gradient must be None, True or a function, not {type(gradient).__name__}.")
        self.cost, self.gradient, self.rounding = cost, gradient or None, rounding
        self.second_order = False
        self.evaluations = self.hessian_products = 0
        self._batches: list[tuple[torch.Size, torch.Size]] = []  # For each unknown: its shape, and its batch shape.

    def __call__(self, position: Position) -> Iterate:
        track = self.gradient is None or self.second_order
        if not self._batches:
            self.learn_shapes(position)
        with torch.inference_mode(False), torch.set_grad_enabled(track):
            Xs = [(X.clone() if X.is_inference() else X.detach()).requires_grad_(track) for X in position.X]
            value, given = self.evaluate(Xs)
        gradients: list[Tensor] = []
        traced: list[Tensor] = []  # The gradients with their graph.

        def gradient() -> Vector:
            if not gradients:
                with torch.inference_mode(False), torch.set_grad_enabled(track):
                    if self.gradient is None:
                        gradients.extend(differentiate(value, Xs, self.second_order))
                    else:
                        own = self.gradient(*Xs) if callable(self.gradient) else given
                        gradients.extend(self._checked_gradients(own, Xs))
            return Vector(*[G.detach() for G in gradients])

        def hessian_product(Z: Vector) -> Vector:
            self.hessian_products += 1
            with torch.inference_mode(False):  # The user's backward pass may record a graph of its own.
                if not traced:  # If a hand-written gradient has no graph, the cost is differentiated instead.
                    gradient()
                    has_graph = self.gradient is None or any(G.requires_grad for G in gradients)
                    traced.extend(gradients if has_graph else differentiate(value, Xs, create_graph=True))
                return pull_back(traced, Xs, Z)

        X = Xs[0]
        # The cost's shape decides how many of X's leading dimensions index independent problems.
        for factor in position, *position.factors:
            factor.batch_ndim = value.ndim
        eps = max(epsilon(X.dtype), epsilon(value.dtype))
        cost = value.detach().to(X.device, real_dtype(X.dtype))
        current = Iterate(position, cost, gradient, eps, hessian_product)
        if self.rounding is not None:
            current.rounding = self.rounding(X.detach())
        return current

    def learn_shapes(self, position: Position) -> None:
        """Record the number and shapes of the unknowns, against which the cost and the gradient are checked.

        Any leading dimensions of a free tensor may be a batch, and all but the last two of a point.
        """
        self.is_several = position.factors[0] is not position
        pairs = zip(position.factors, position.X, strict=True)
        self._batches = [
            (X.shape, X.shape if isinstance(factor, FreePosition) else X.shape[:-2]) for factor, X in pairs
        ]

    def evaluate(self, Xs: Sequence[Tensor]) -> tuple[Tensor, Any]:
        """Call the cost, and return its checked value, with the gradient if `gradient` is True and otherwise None."""
        self.evaluations += 1
        value, given = self.cost(*Xs), None
        if self.gradient is True:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("With gradient=True, the cost must return the pair (value, gradient).")
            value, given = value
        return _checked_value(value, self._batches), given

    def _checked_gradients(self, given: Any, Xs: Sequence[Tensor]) -> list[Tensor]:
        """Return a hand-written gradient as one tensor for each unknown, or raise if it does not fit them."""
        if not self.is_several:
            return [_checked_gradient(given, Xs[0], "The gradient")]
        if not (isinstance(given, tuple | list) and len(given) == len(Xs)):
            raise TypeError(f"The gradient must be a sequence with one entry for each of the {len(Xs)} unknowns.")
        return [_checked_gradient(given[index], X, f"Entry {index} of the gradient") for index, X in enumerate(Xs)]

    def first(self, position: Position, default_start: bool) -> Iterate:
        """Evaluate the start, and raise with advice if its device or dtype does not suit the cost.

        `default_start` says that a start was sampled, not given by the user. Only then is the dtype questioned.
        """
        dtype, device = position.X.parts[0].dtype, position.X.parts[0].device
        other = _OTHER_PRECISION[dtype]
        advice = (
            f"The cost does not compute in {dtype}, the dtype of the default start. For a {other} start, "
            f"give A in {other}, call manifold.to(torch.{other}), or pass x0=manifold.sample(dtype=torch.{other})."
        )
        cost = self.cost

        def checked(*Xs: Tensor) -> Any:
            try:
                output = cost(*Xs)
            except RuntimeError as error:
                if "device" in str(error) and len({device.type, *_DEVICE.findall(str(error))}) > 1:
                    raise RuntimeError(_device_advice(device, str(error), default_start)) from error
                if not default_start:
                    raise
                if "complex" in str(error).lower() and not dtype.is_complex:
                    raise TypeError(_COMPLEX_START) from error
                if any(word in str(error).lower() for word in ("double", "float64", "complex128")):
                    raise TypeError(advice) from error
                raise
            value = output[0] if isinstance(output, tuple | list) else output
            is_double = isinstance(value, Tensor) and value.dtype is torch.float64
            if default_start and is_double and real_dtype(dtype) is not torch.float64:
                raise TypeError(advice)
            return output

        self.cost = checked
        try:
            return self(position)
        finally:
            self.cost = cost


def _device_advice(device: torch.device, error: str, default_start: bool) -> str:
    """Return a message that says what to move, given torch's error about operands on different devices."""
    other = next(name for name in _DEVICE.findall(error) if name != device.type)
    start = "the manifold, and so the start, is" if default_start else "x0 is"
    remedy = f'Call manifold.to("{other}")' if default_start else f'Pass x0.to("{other}")'
    return f"The cost uses tensors on {other}, but {start} on {device}. {remedy}, or move the cost's data to {device}."


def _checked_value(value: Any, batches: list[tuple[torch.Size, torch.Size]]) -> Tensor:
    """Return the cost's value as a real tensor, or raise unless it is a scalar or has one entry per problem.

    `batches` has for each unknown its shape, and the leading part of that shape which may be a batch.
    """
    if not isinstance(value, Tensor) or not value.is_floating_point():
        if isinstance(value, tuple | list) or value is None:
            raise TypeError(f"The cost returned {type(value).__name__}. If it returns a pair, pass gradient=True.")
        value, _ = as_tensor(value, "The cost")
    if value.is_complex():
        raise TypeError("The cost is complex, and only a real one can be minimized. Take its .real.")
    if not value.ndim or all(value.shape == batch[: value.ndim] for _, batch in batches):
        return value
    if value.numel() == 1:
        return value.reshape(())
    raise ValueError(
        f"The cost has shape {tuple(value.shape)} at X of shape {' and '.join(str(tuple(s)) for s, _ in batches)}; "
        "it must be a scalar, or hold one value per item of X's batch."
    )


def _checked_gradient(G: Any, X: Tensor, name: str) -> Tensor:
    """Return G as a tensor with X's dtype and device. Raise if it has another shape, or is complex for a real X."""
    G, _ = as_tensor(G, name)
    if G.shape != X.shape:
        raise ValueError(f"{name} has shape {tuple(G.shape)}, but X has shape {tuple(X.shape)}.")
    if G.is_complex() and not X.is_complex():
        raise TypeError(f"{name} is complex, but X is real.")
    return G.to(X)


def pull_back(outputs: Sequence[Tensor], variables: Sequence[Tensor], Z: Vector) -> Vector:
    """Return the gradient of ⟨outputs, Z⟩ in the variables, with zeros for those that it does not depend on.

    The graph is retained. If the outputs are the cost's gradient in these variables, this is a Hessian product.
    """
    pairs = [pair for pair in zip(outputs, Z, strict=True) if pair[0].requires_grad]
    if not pairs:
        return Vector(*map(torch.zeros_like, variables))
    traced, weights = zip(*pairs, strict=True)
    return Vector(*_or_zeros(torch.autograd.grad(traced, variables, weights, True, allow_unused=True), variables))


def differentiate(value: Tensor, Xs: Sequence[Tensor], create_graph: bool) -> list[Tensor]:
    """Return the gradient in each unknown. Raise if autograd cannot reach one of them, which is taken for a mistake."""
    Gs: Sequence[Any] = [None]
    if value.requires_grad:
        Gs = torch.autograd.grad(value, Xs, torch.ones_like(value), create_graph=create_graph, allow_unused=True)
    if missing := [index for index, G in enumerate(Gs) if G is None]:
        remedy = "The trust region needs that" if create_graph else "Write it in torch, or pass gradient="
        raise ValueError(
            f"Autograd cannot trace the cost back to {f'unknown {missing[0]}' if Xs[1:] else 'X'}. {remedy}."
        )
    return list(Gs)


def _or_zeros(gradients: Sequence[Tensor | None], variables: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(X) if G is None else G for G, X in zip(gradients, variables, strict=True)]
