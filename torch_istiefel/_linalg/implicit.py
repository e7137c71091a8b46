"""Derivatives of a solver's answer that are worked out from the answer, and not from the iterations.

A solver finds its answer without autograd, and then calls `attach` with a function that computes the backward pass.
`DifferentiableMatrix` covers an A that requires grad: a manifold keeps only a constant copy of A, so the gradient needs
another way back to the user's tensor.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._torch import unwrapped
from .linear_maps import on_columns, returned_tensor
from .matrices import Matrix
from .operators import MatrixFree, Operator
from .products import add_times, gram, sym, times
from .tensors import as_real

# A backward pass: it maps the gradients of the outputs to those of the inputs. None stands for zero.
Pullback = Callable[..., Sequence[Tensor | None]]


def attach(
    solver: str, pullback: Pullback, outputs: Sequence[Tensor], inputs: Sequence[Tensor | None]
) -> tuple[Tensor, ...]:
    """Return copies of the constant `outputs` that autograd takes for functions of the `inputs`.

    The backward pass calls `pullback` with one gradient per output, and expects one per input. Second derivatives,
    forward mode and a backward pass under `vmap` raise an error that names the `solver`.
    """
    return _Attach.apply(solver, pullback, len(outputs), *outputs, *inputs)


def without_derivative(message: str, gradient: Tensor, *causes: Tensor) -> Tensor:
    """Return a copy of `gradient` that raises `message` if it is differentiated.

    `causes` are the tensors that the gradient depends on. A derivative with respect to any of them raises too.
    """
    return _WithoutDerivative.apply(message, gradient, *causes)


def stored_values(matrix: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return the indices and values of a sparse matrix, or None and a dense copy of any other sparse tensor.

    torch drops second derivatives, in silence, on the way into a sparse tensor. So unless the tensor is a leaf, a
    backward pass through the values refuses to create a graph.
    """
    if matrix.ndim != 2 or matrix.dense_dim():
        indices, values = None, matrix.to_dense()
    else:
        entries = matrix if matrix.layout == torch.sparse_csr else matrix.to_sparse_coo().coalesce()
        indices, values = entries.detach().to_sparse_coo().indices(), entries.values()
    if not matrix.is_leaf and values.requires_grad:
        (values := values.clone()).register_hook(_refuse_graph)
    return indices, values


def _refuse_graph(_: Tensor) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "Second derivatives through a sparse matrix are not implemented, since torch drops them where it builds "
            "one. Give the matrix as a dense tensor or an Operator, or differentiate without create_graph."
        )


class _Attach(torch.autograd.Function):
    """The function behind `attach`. Its `tensors` are the `count` outputs, followed by the inputs."""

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
        if any(tensor is not None and unwrapped(tensor).ndim > tensor.ndim for tensor in incoming):
            raise NotImplementedError(
                f"The backward pass of {ctx.solver} does not run under vmap, which jacrev uses. "
                "Use torch.autograd.functional.jacobian."
            )
        causes = [tensor for tensor in (*incoming, *ctx.saved_tensors) if tensor is not None]
        with torch.no_grad():
            gradients = ctx.pullback(*incoming)
        if torch.is_grad_enabled():
            message = f"{ctx.solver} has first derivatives only: a second-order derivative is not implemented."
            gradients = [None if G is None else without_derivative(message, G, *causes) for G in gradients]
        return None, None, None, *[None] * len(incoming), *gradients

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> NoReturn:
        raise NotImplementedError(
            f"{ctx.solver} has no forward-mode derivative. Use backward() or torch.autograd.grad."
        )


class _WithoutDerivative(torch.autograd.Function):
    """The function behind `without_derivative`. `once_differentiable` would let the gradient pass for a constant."""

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


# The gradient with respect to A.

A_IS_CONSTANT = (
    "A requires grad, but here it is a constant and would get none. Only minimize(..., differentiable=True), "
    "procrustes and eigenpairs give it one. If it needs none, pass it detached."
)


class DifferentiableMatrix:
    """The link from a solver's answer back to a user's A that requires grad.

    The solver works with a constant copy of A. Afterwards it replaces X by `follow(J, X)`, which has the same value but
    depends on A:

        link = DifferentiableMatrix.of(A)
        loss = cost(X if link is None else link.follow(J, X))

    `change` maps A's `sign` and X to δX, with δ = A − A.detach(), which is zero in value, but not in its derivatives.
    """

    def __init__(self, change: Callable[[int, Tensor], Tensor]) -> None:
        self._change = change

    @staticmethod
    def of(A: Any) -> "DifferentiableMatrix | None":
        """Return the link to A, or None if nothing in A requires grad. An `Operator` is applied once to find out."""
        if isinstance(A, Tensor):
            return DifferentiableMatrix(partial(_change_of_entries, A)) if A.requires_grad else None
        if not isinstance(A, Operator):
            return None
        with torch.enable_grad():
            image = returned_tensor(A.matmul(torch.ones(A.n, 1, dtype=A.dtype, device=A.device)))
        return DifferentiableMatrix(partial(_change_of_operator, A)) if image.requires_grad else None

    def follow(self, J: Matrix, X: Tensor) -> Tensor:
        """Return a tensor that equals X, and whose derivatives keep it feasible to second order as A changes.

        It is X(I + F)^(-1/2) with F = JXᴴδX, up to the term in F².
        """
        if not torch.is_grad_enabled():
            return X
        F = J(sym(gram(self._change(J.sign, X), X), J.sign))
        return add_times(X, X, add_times(F, F, F, 3 / 8, -1 / 2))


def _change_of_entries(A: Tensor, sign: int, X: Tensor) -> Tensor:
    """Return δX, with δ = A − A.detach(), for a diagonal, dense or sparse tensor A."""
    indices, values = (None, A) if A.layout == torch.strided else stored_values(A)
    delta = (values - values.detach()).to(X)
    if indices is None:
        return delta[:, None] * X if A.ndim == 1 else times(delta, X)
    rows, columns = indices.to(X.device)  # torch's own backward pass of a sparse product is dense.
    return torch.zeros_like(X).index_add(-2, rows, delta[:, None] * X.index_select(-2, columns))


def _change_of_operator(A: Operator, sign: int, Y: Tensor) -> Tensor:
    """Return δY for an operator, as the difference of two products.

    The second has the same value and derivative in Y as the first, but no derivative in what the function closes over.
    """
    if Y.ndim > 2:
        return on_columns(partial(_change_of_operator, A, sign), Y)
    if Y.is_complex() and not A.dtype.is_complex:
        return torch.view_as_complex(
            _change_of_operator(A, sign, as_real(Y).flatten(1)).reshape(*Y.shape, 2).contiguous()
        )
    constant = Operator(torch.no_grad()(A.matmul), A.n, dtype=A.dtype, device=A.device)
    return returned_tensor(A.matmul(Y.to(A.device, A.dtype))).to(Y) - MatrixFree("A", constant, sign=sign)(Y)
