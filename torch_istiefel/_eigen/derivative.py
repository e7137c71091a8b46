"""Gradients of the eigenvalues and eigenvectors with respect to M and A.

Before the solve, `split` separates each input into a constant matrix for the engines and a `Source` that takes its
gradient. After the solve, `differentiable` attaches the answer to those sources.

The backward pass differentiates MX = AXΛ and XᵀAX = J, so it does not depend on the engine that solved them. For the
incoming gradients λ̄ and X̄, split T = JXᵀX̄ into H, its symmetric part among pairs of one type, and K = T − H. Then:

    Fᵢⱼ = Kᵢⱼ/(λⱼ − λᵢ),  Fᵢᵢ = Jᵢλ̄ᵢ,     (M − λᵢA)yᵢ = x̄ᵢ outside the span of X,     V = XF − Y
    M̄ = sym(VXᵀ),     Ā = −sym((VΛ + ½XH)Xᵀ)

K is zero within a cluster exactly if the loss treats its vectors alike, so nothing is ever divided by a zero gap.
"""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._linalg.implicit import attach, stored_values
from .._linalg.inputs import as_matrix
from .._linalg.linear_maps import returned_tensor
from .._linalg.matrices import Matrix
from .._linalg.operators import Operator
from .._linalg.precision import full_precision
from .._linalg.products import add_times, gram, identity_like, squares, sym, times
from .._linalg.tensors import as_real, epsilon, real_dtype
from .._torch import forward_order, unwrapped, without_transforms
from .check import ACCEPTED, ZERO, name_pair, phase_weights, value_noise
from .pencil import Pencil, Solution, gaussian, weighted_squares


class Source(Protocol):
    """The way from the gradient of M, or of A, to the tensors from which the user made that matrix.

    `attach` is called once the eigenvectors X are known, and `gradient` in the backward pass. For a dense M, for
    example, `attach` returns the user's tensor, and `gradient` returns sym(VXᵀ). A sparse matrix and an `Operator` have
    sources of their own, which never form that n×n matrix.
    """

    def attach(self, X: Tensor) -> Tensor:
        """Return the tensor on which the answer is to depend, and through which autograd reaches the user's."""

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        """Return the gradient of ⟨V, MX⟩ with respect to the tensor that `attach` returned."""


def split(value: Any, name: str, dense_up_to: int) -> tuple[Matrix, Source | None]:
    """Return the user's `value` as a constant matrix, and its `Source`, or None if no derivative can flow to it.

    `name` is "M" or "A", for errors. Up to n = `dense_up_to`, a sparse matrix becomes dense.
    """
    if isinstance(value, Tensor) and unwrapped(value).ndim > value.ndim:
        raise NotImplementedError(f"eigenpairs does not run under vmap. Give {name} batch dimensions instead.")
    if isinstance(value, Operator):
        constant = copy.copy(value)
        constant.matmul = partial(_detached, value.matmul)
        closure = _Closure(value)
        depends = (torch.is_grad_enabled() or forward_order()) and _is_tracked(closure.attach(closure.probe))
        return as_matrix(constant, name), closure if depends else None
    entries = value.detach() if isinstance(value, Tensor) else value
    with without_transforms():
        matrix = as_matrix(entries, name, dense_up_to)
    if not (isinstance(value, Tensor) and _is_tracked(value)):
        return matrix, None
    if value.layout == torch.strided:
        return matrix, _Entries(value)
    indices, values = stored_values(value)
    return matrix, _Entries(values) if indices is None else _Nonzeros(indices, values)


def _is_tracked(tensor: Tensor) -> bool:
    """Return whether autograd tracks the tensor, in reverse or in forward mode."""
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    return tensor.layout == torch.strided and forward_ad.unpack_dual(tensor).tangent is not None


def _detached(matmul: Callable[[Tensor], Any], Y: Tensor) -> Tensor:
    return returned_tensor(matmul(Y)).detach()


def _like(gradient: Tensor, tensor: Tensor) -> Tensor:
    """Reduce `gradient` to the shape of `tensor`, and give it that tensor's dtype and device."""
    return (gradient if tensor.is_complex() else gradient.real).sum_to_size(tensor.shape).to(tensor)


class _Entries:
    """The `Source` of a strided tensor: a diagonal, a dense matrix or a batch of them."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def attach(self, X: Tensor) -> Tensor:
        return self._tensor

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        if self._tensor.ndim == 1:
            return _like((V * X.conj()).sum(-1).real, self._tensor)
        return _like(sym(times(V, X.mH)), self._tensor)


class _Nonzeros:
    """The `Source` of a sparse matrix, whose gradient goes to its stored entries alone.

    torch's own backward pass of a sparse product would be dense.
    """

    def __init__(self, indices: Tensor, values: Tensor) -> None:
        self._indices, self._values = indices, values

    def attach(self, X: Tensor) -> Tensor:
        return self._values

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        rows, columns = self._indices.to(X.device)
        total = X.new_zeros(len(rows))
        for v, x in zip(*(T.mT.reshape(-1, T.shape[-2]).contiguous() for T in (V, X)), strict=True):
            total.addcmul_(v.index_select(0, rows), x.index_select(0, columns).conj())
            total.addcmul_(x.index_select(0, rows), v.index_select(0, columns).conj())
        return _like(total / 2, self._values)


class _Closure:
    """The `Source` of an `Operator`, whose gradient goes to the tensors that its function closes over.

    Autograd reaches them through one recorded product with the eigenvectors. `probe` is a random vector, by whose
    product `split` finds out whether any of them is tracked.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self.probe = gaussian(operator.n, 1, torch.empty(0, dtype=operator.dtype, device=operator.device))

    def _operand(self, X: Tensor) -> Tensor:
        """Return X as one matrix of n rows, in the operator's dtype and on its device.

        The problems of a batch go side by side, and for a real operator so do real and imaginary parts.
        """
        X = X if self._operator.dtype.is_complex else as_real(X).flatten(X.ndim - 1)
        return X.movedim(-2, 0).flatten(1).to(self._operator.device, self._operator.dtype)

    def attach(self, X: Tensor) -> Tensor:
        operand = self._operand(X).clone()
        with full_precision(operand):
            return returned_tensor(self._operator.matmul(operand))

    def gradient(self, V: Tensor, X: Tensor) -> Tensor:
        return self._operand(V)


def differentiable(
    pencil: Pencil, solution: Solution, sources: tuple[Source | None, Source | None]
) -> tuple[Tensor, Tensor]:
    """Return the values, as a row, and the vectors, in the dtype of the data and attached to the sources of M and A."""

    def pullback(values_grad: Tensor | None, X_grad: Tensor | None) -> list[Tensor | None]:
        with full_precision(solution.X):
            if X_grad is not None:
                _require_unchanged(pencil, solution)
            adjoints = _adjoint(pencil, solution, values_grad, X_grad)
            return [
                source.gradient(V, solution.X) if source else None for source, V in zip(sources, adjoints, strict=True)
            ]

    values, vectors = solution.values.to(real_dtype(pencil.dtype), copy=True), solution.X.to(pencil.dtype, copy=True)
    if not any(sources):
        return values, vectors
    inputs = [None if source is None else source.attach(solution.X) for source in sources]
    values, vectors = attach("eigenpairs", pullback, (values, vectors), inputs)
    return values, vectors


def _require_unchanged(pencil: Pencil, solution: Solution) -> None:
    """Raise if an `Operator` gives other products than it did during the solve.

    The backward pass calls it again, and autograd cannot see whether the tensors that it closes over have changed.
    """
    for matrix, sizes, image in (pencil.M, pencil.m, solution.MX), (pencil.A, pencil.a, solution.AX):
        if not matrix.has_entries:
            change = weighted_squares(matrix(solution.X) - image, torch.where(sizes > 0, 1 / sizes, 0.0))
            if (
                change > (ACCEPTED * pencil.eps) ** 2 * weighted_squares(solution.X, sizes).amax(-1, keepdim=True)
            ).any():
                raise RuntimeError(f"The Operator {matrix.name} has changed between eigenpairs and its backward pass.")


def _adjoint(
    pencil: Pencil, solution: Solution, values_grad: Tensor | None, X_grad: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the n×k matrices V and W for which the loss changes by ⟨V, dM·X⟩ + ⟨W, dA·X⟩.

    The module's docstring has the formulas, and an incoming gradient of None is zero. Raise where a repeated eigenvalue
    leaves the loss with no gradient, and warn where the gradient may lack a term.
    """
    X, values, signs = solution.X, solution.values, pencil.signs
    eps = epsilon(pencil.dtype)
    values_grad = torch.zeros_like(values) if values_grad is None else values_grad.to(values)
    used = values_grad != 0
    if X_grad is not None:
        used = used | (X_grad != 0).any(-2, keepdim=True)
    noise = value_noise(pencil, solution)
    margin = ACCEPTED * noise + ZERO * eps * values.abs()
    gaps = values - values.mT
    tied, same_type = gaps.abs() <= margin + margin.mT, signs == signs.mT
    cut = ((solution.others().mT - values).abs() <= 2 * margin + solution.accuracy * values.abs()).any(-2, keepdim=True)
    if (used & cut).any():
        raise RuntimeError(
            f"The gradient does not exist: the eigenvalue of {name_pair(used & cut)} is repeated, and its cluster is "
            "cut by the number of pairs asked for. Ask for the whole cluster, or for none of it."
        )
    mixed = used & (tied & ~same_type).any(-2, keepdim=True)
    if mixed.any():
        raise RuntimeError(
            f"The gradient does not exist: the eigenvalue of {name_pair(mixed)} is in a cluster of both types, so the "
            "pencil is only semidefinite, and a small change can make it complex."
        )
    # The members of a cluster are indistinguishable, so each gets the mean of their gradients.
    incoming, values_grad = values_grad, (tied * values_grad.mT).sum(-2, keepdim=True) / tied.sum(-2, keepdim=True)
    if X_grad is not None:
        uneven = (incoming - values_grad).abs() > eps ** (1 / 3) * incoming.abs().amax(-1, keepdim=True)
        if (uneven := uneven & (X_grad != 0).any(-2, keepdim=True)).any():
            warnings.warn(
                f"The gradient may miss a term: the eigenvalue of {name_pair(uneven)} is repeated, and the loss "
                "weights the vectors of that cluster by their values. It is right only for changes that do not split "
                "the cluster. To get all of it, split the cluster slightly beforehand.",
                stacklevel=2,
            )
    V = X * (signs * values_grad)
    if X_grad is None:
        return V, -V * values

    X_grad = _without_phase(X, X_grad.to(X))
    T = signs.mT * gram(X, X_grad)
    H = sym(T) * same_type
    K = T - H
    terms = gram(squares(X).sqrt_(), squares(X_grad).sqrt_())
    size = squares(K).sqrt_() / (terms + terms.mT)
    distinguished = (tied & (size > eps ** (1 / 3)) & ~identity_like(K).bool()).any(-2, keepdim=True)
    if distinguished.any():
        raise RuntimeError(
            f"The gradient does not exist: the eigenvalue of {name_pair(distinguished)} is repeated, and the loss "
            "depends on which basis of the cluster was chosen. Treat its vectors alike, as X @ X.mH does."
        )
    F = K * torch.where(tied | (size <= ZERO * eps), 0.0, 1 / gaps)
    with without_transforms():
        Y = solution.solve(X_grad, values)
    V = add_times(V, X, F) - Y
    return V, add_times(V * values, X, H, -0.5, -1)


def _without_phase(X: Tensor, X_grad: Tensor) -> Tensor:
    """Carry the gradient back through the choice of phase that makes wᵀx positive; see `phase_weights`."""
    if not X.is_complex():
        return X_grad
    w = phase_weights(X)
    turn = (X.conj() * X_grad).sum(-2, keepdim=True).imag / (w * X.real).sum(-2, keepdim=True)
    return X_grad - 1j * turn.nan_to_num_(0.0, 0.0, 0.0) * w
