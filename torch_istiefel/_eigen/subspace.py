"""LOBPCG's search space: a basis S that is orthonormal in the weights d, with MS, AS, SᵀMS and SᵀAS.

Neither M nor A need be definite, so neither can serve as the inner product that keeps the basis independent.
"""

import torch
from torch import Tensor

from .._linalg import portable
from .._linalg.products import gram, sym, times
from .._linalg.tensors import epsilon
from .direct import Diagonalization, Tolerances, diagonalize
from .factors import Shift
from .pencil import Pencil

_PASSES = 4  # Each pass of orthogonalization gains half the digits, or finds that a direction is not new.
_SKEW = 1e-4  # The loss of orthogonality that is let pass. It only affects the condition of the projected pencil.


class Subspace:
    """The blocks live in buffers with contiguous columns, where thin products are fastest and nothing is allocated.

    `products` counts the products with M. Call it inside `full_precision`.
    """

    def __init__(self, pencil: Pencil, capacity: int) -> None:
        self._pencil, self._tolerances = pencil, Tolerances.of(pencil, projected=True)
        # A product with a diagonal or sparse A is cheaper than carrying AS along.
        carried = 2 if pencil.A.has_entries and not pencil.A.is_dense else 3
        self._buffers, self._scratch = ([self._buffer(capacity) for _ in range(carried)] for _ in range(2))
        self.products = 0
        self.clear(pencil.m)

    def _buffer(self, columns: int) -> Tensor:
        return self._pencil.prototype.new_zeros(columns, self._pencil.n).mT

    def clear(self, weights: Tensor) -> None:
        self.size, self._weights, self._skew = 0, weights, 0.0
        self._M = self._A = self._pencil.prototype.new_empty(0, 0)

    def extend(self, W: Tensor) -> None:
        """Add what is new in the columns of W."""
        old = self.size
        self.size += self._orthonormalize(W)
        if self.size > old:
            S, MS, *carried = (buffer[:, : self.size] for buffer in self._buffers)
            W = S[:, old:]
            self._pencil.M.into(W, MS[:, old:])
            AW = self._pencil.A.into(W, carried[0][:, old:] if carried else self._scratch[0])
            self._M, self._A = _bordered(self._M, gram(W, MS).mH), _bordered(self._A, gram(AW, S).mH)
            self.products += 1

    def _orthonormalize(self, W: Tensor) -> int:
        """Write an orthonormal basis of W's part outside the space after the space's own columns."""
        S, old, eps = self._buffers[0], self.size, epsilon(W.dtype)
        count, skew = W.shape[-1], self._skew
        S[:, old : old + count] = W
        for attempt in range(_PASSES):
            W = S[:, old : old + count]
            products = gram(self._weights * W, S[:, : old + count]).mH
            lengths = products[old:].diagonal().real
            if not lengths.isfinite().all():
                raise ValueError("The preconditioner, M or A returns NaN or inf.")
            scale = lengths.rsqrt().nan_to_num_(posinf=0.0)
            inside = products[:old] * scale
            shares, U = portable.eigh(scale[:, None] * products[old:] * scale - gram(inside, inside))
            # A share that is lost in rounding may yet be real: magnify it, and look again.
            floor = 16 * eps + self._skew
            lost = int((shares <= floor).sum()) if attempt >= _PASSES - 2 else 0
            lost = max(lost, old + count - self._pencil.n)
            shares, U = shares[lost:].clamp(min=floor), U[:, lost:]
            if not len(shares):
                return 0
            U = U * shares.rsqrt()
            combination = torch.cat([-times(inside, U), scale[:, None] * U])
            result = torch.mm(S[:, : old + count], combination, out=self._scratch[0][:, : len(shares)])
            count, least = len(shares), float(shares[0])
            S[:, old : old + count] = result
            skew = (self._skew * min(1.0, float(inside.norm())) + eps) / least
            if skew <= _SKEW**2 or (attempt and skew <= _SKEW):
                break
        self._skew = max(self._skew, min(skew, _SKEW))
        return count

    def ritz(self, first_shift: Shift | None) -> Diagonalization:
        """The eigenpairs of the projected pencil, as a stack of one."""
        m = torch.ones_like(self._weights[: self.size])
        a = torch.linalg.vector_norm(self._A, dim=-1, keepdim=True)
        counts = self._pencil.positive, self._pencil.negative
        return diagonalize(self._M[None], self._A[None], m[None], a[None], *counts, self._tolerances, first_shift)

    def restrict(self, C: Tensor) -> Tensor:
        """Keep only the span of SC. Returns the triangular coordinates of SC in the new basis."""
        Q, triangle = torch.linalg.qr(C)
        for buffer, scratch in zip(self._buffers, self._scratch, strict=True):
            torch.mm(buffer[:, : self.size], Q, out=scratch[:, : Q.shape[-1]])
        self._buffers, self._scratch, self.size = self._scratch, self._buffers, Q.shape[-1]
        self._M, self._A = (sym(gram(Q, times(T, Q))) for T in (self._M, self._A))
        return triangle

    def combine(self, C: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X = SC, MX and AX, for the leading columns of S. They are valid until the space next changes."""
        X, MX, *carried = (
            torch.mm(buffer[:, : len(C)], C, out=scratch[:, : C.shape[-1]])
            for buffer, scratch in zip(self._buffers, self._scratch, strict=True)
        )
        return X, MX, carried[0] if carried else self._pencil.A.into(X, self._scratch[0][:, C.shape[-1] :])


def _bordered(K: Tensor, border: Tensor) -> Tensor:
    """The symmetric matrix with the corner K whose last columns are `border`."""
    old = len(K)
    return torch.cat([torch.cat([K, border[:old]], 1), torch.cat([border[:old].mH, sym(border[old:])], 1)])
