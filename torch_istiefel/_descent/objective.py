"""A user's cost function and gradient, as an objective for the methods."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._linalg.inputs import as_tensor
from .._linalg.scalars import epsilon, real_dtype
from .._linalg.vector import Vector
from .iterate import Iterate, Objective
from .positions import Position

Cost = Callable[[Tensor], Any]
Gradient = Callable[[Tensor], Any] | bool | None

_OTHER_PRECISION = {
    torch.float32: "float64",
    torch.float64: "float32",
    torch.complex64: "complex128",
    torch.complex128: "complex64",
}
_DEVICE = re.compile(r"\b(cpu|cuda|mps|xpu)\b")
_COMPLEX_START = "The cost is complex, but the default start is real. Pass x0=manifold.sample(dtype=torch.complex128)."


class FunctionObjective(Objective):
    """Counts evaluations, and runs the backward pass only for points whose gradient is asked for.

    `rounding(X)` bounds the error of a cost that is a small difference of large terms.
    """

    def __init__(self, cost: Cost, gradient: Gradient, rounding: Callable[[Tensor], Tensor] | None = None) -> None:
        if not (gradient is None or isinstance(gradient, bool) or callable(gradient)):
            raise TypeError(f"gradient must be None, True or a function, not {type(gradient).__name__}.")
        self.cost, self.gradient, self.rounding = cost, gradient or None, rounding
        self.second_order = False
        self.evaluations = self.hessian_products = 0

    def __call__(self, position: Position) -> Iterate:
        track = self.gradient is None or self.second_order
        X = position.X.parts[0].detach().requires_grad_(track)
        with torch.set_grad_enabled(track):
            value, given = self.evaluate(X)

        @cache
        def gradient() -> Tensor:
            with torch.set_grad_enabled(track):
                if self.gradient is None:
                    return differentiate(value, X, self.second_order)
                return _checked_gradient(self.gradient(X) if callable(self.gradient) else given, X)

        @cache
        def traced_gradient() -> Tensor:
            if self.gradient is None or gradient().requires_grad:
                return gradient()
            with torch.inference_mode(False):
                return differentiate(value, X, create_graph=True)

        def hessian_product(Z: Tensor) -> Tensor:
            self.hessian_products += 1
            return pull_back(traced_gradient(), X, Z)

        eps = max(epsilon(X.dtype), epsilon(value.dtype))
        position.batch_ndim, cost = value.ndim, value.detach().to(X.device, real_dtype(X.dtype))
        current = Iterate(position, cost, lambda: Vector(gradient().detach()), eps, hessian_product)
        if self.rounding is not None:
            current.rounding = self.rounding(X.detach())
        return current

    def evaluate(self, X: Tensor) -> tuple[Tensor, Any]:
        """The cost, and the gradient if it comes with it."""
        self.evaluations += 1
        value, given = self.cost(X), None
        if self.gradient is True:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("With gradient=True, the cost must return the pair (value, gradient).")
            value, given = value
        return _checked_value(value, X), given

    def first(self, position: Position, default_start: bool) -> Iterate:
        """The first evaluation, where a start on the wrong device, or a default one of the wrong dtype, shows."""
        dtype, device = position.X.parts[0].dtype, position.X.parts[0].device
        other = _OTHER_PRECISION[dtype]
        advice = (
            f"The cost does not compute in {dtype}, the dtype of the default start. For a {other} start, "
            f"give A in {other}, call manifold.to(torch.{other}), or pass x0=manifold.sample(dtype=torch.{other})."
        )
        cost = self.cost

        def checked(X: Tensor) -> Any:
            try:
                output = cost(X)
            except RuntimeError as error:
                if "device" in str(error) and len({device.type, *_DEVICE.findall(str(error))}) > 1:
                    raise RuntimeError(_elsewhere(device, str(error), default_start)) from error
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


def _elsewhere(device: torch.device, error: str, default_start: bool) -> str:
    """Say what to move, given torch's complaint about a cost's operands."""
    other = next(kind for kind in _DEVICE.findall(error) if kind != device.type)
    start = "the manifold, and so the start, is" if default_start else "x0 is"
    remedy = f'Call manifold.to("{other}")' if default_start else f'Pass x0.to("{other}")'
    return f"The cost uses tensors on {other}, but {start} on {device}. {remedy}, or move the cost's data to {device}."


def _checked_value(value: Any, X: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        if isinstance(value, tuple | list) or value is None:
            raise TypeError(f"The cost returned {type(value).__name__}. If it returns a pair, pass gradient=True.")
        value, _ = as_tensor(value, "The cost")
    if value.is_complex():
        raise TypeError("The cost is complex, and only a real one can be minimized. Take its .real.")
    if value.shape == X.shape[:-2][: value.ndim]:
        return value
    if value.numel() == 1:
        return value.reshape(())
    raise ValueError(
        f"The cost has shape {tuple(value.shape)} at X of shape {tuple(X.shape)}; "
        "it must be a scalar, or hold one value per item of X's batch."
    )


def _checked_gradient(G: Any, X: Tensor) -> Tensor:
    G, _ = as_tensor(G, "The gradient")
    if G.shape != X.shape:
        raise ValueError(f"The gradient has shape {tuple(G.shape)}, but X has shape {tuple(X.shape)}.")
    if G.is_complex() and not X.is_complex():
        raise TypeError("The gradient is complex, but X is real.")
    return G.to(X)


def pull_back(output: Tensor, variable: Tensor, Z: Tensor) -> Tensor:
    """The gradient of ⟨output, Z⟩ in a variable that it may not depend on."""
    if output.requires_grad:
        (gradient,) = torch.autograd.grad(output, variable, Z, retain_graph=True, allow_unused=True)
        if gradient is not None:
            return gradient
    return torch.zeros_like(variable)


def differentiate(value: Tensor, X: Tensor, create_graph: bool) -> Tensor:
    G = None
    if value.requires_grad:
        (G,) = torch.autograd.grad(value, X, torch.ones_like(value), create_graph=create_graph, allow_unused=True)
    if G is None:
        remedy = "The trust region needs that" if create_graph else "Write it in torch, or pass gradient="
        raise ValueError(f"Autograd cannot trace the cost back to X. {remedy}.")
    return G
