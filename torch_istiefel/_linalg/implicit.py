"""Giving a solver's answer a derivative that is worked out from the answer, and not from the iterations."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._torch import unwrapped

# From the gradients of the outputs to those of the inputs. None stands for zero.
Pullback = Callable[..., Sequence[Tensor | None]]


def attach(
    solver: str, pullback: Pullback, outputs: Sequence[Tensor], inputs: Sequence[Tensor | None]
) -> tuple[Tensor, ...]:
    """Copies of the constant `outputs` that depend on the `inputs`. Any other kind of derivative raises."""
    return _Attach.apply(solver, pullback, len(outputs), *outputs, *inputs)


def first_order(message: str, gradient: Tensor, *causes: Tensor) -> Tensor:
    """Return the gradient, such that differentiating it in any of its causes raises this message."""
    return _FirstOrder.apply(message, gradient, *causes)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(solver: str, pullback: Pullback, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.clone() for output in tensors[:count])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.solver, ctx.pullback, count, *tensors = inputs
        ctx.save_for_backward(*tensors[count:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        if any(T is not None and unwrapped(T).ndim > T.ndim for T in incoming):
            raise NotImplementedError(
                f"The backward pass of {ctx.solver} does not run under vmap, which jacrev uses. "
                "Use torch.autograd.functional.jacobian."
            )
        causes = [T for T in (*incoming, *ctx.saved_tensors) if T is not None]
        with torch.no_grad():
            gradients = ctx.pullback(*incoming)
        if torch.is_grad_enabled():
            message = f"{ctx.solver} has first derivatives only: a second-order derivative is not implemented."
            gradients = [None if G is None else first_order(message, G, *causes) for G in gradients]
        return None, None, None, *[None] * len(incoming), *gradients

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        raise NotImplementedError(
            f"{ctx.solver} has no forward-mode derivative. Use backward() or torch.autograd.grad."
        )


class _FirstOrder(torch.autograd.Function):
    """A gradient that raises if it is differentiated. `once_differentiable` would let it pass for a constant."""

    @staticmethod
    def forward(message: str, gradient: Tensor, *causes: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> NoReturn:
        raise NotImplementedError(ctx.message)

    jvp = backward
