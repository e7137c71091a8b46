"""LOBPCG's search space: a basis S, the products MS and AS, and the projected pencil (SᵀMS, SᵀAS).

Neither M nor A need be definite, so neither can serve as the inner product that keeps the basis independent. S is
orthonormal in positive weights d of the rows instead: Sᵀ·diag(d)·S = I.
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
_SKEW = 1e-4  # The loss of orthogonality that is tolerated. It only affects the condition of the projected pencil.


class Subspace:
    """A search space that grows and shrinks, up to `capacity` columns.

    Use it inside `full_precision`. One iteration of LOBPCG calls these methods, and a restart calls `clear`:

        space.extend(W)                 # Add the preconditioned residuals.
        pairs = space.ritz(shift)       # Solve the projected pencil.
        triangle = space.restrict(C)    # Keep the Ritz vectors and their steps, whose coordinates are C.
        X, MX, AX = space.combine(triangle[:width, :width])

    S and its products live in buffers with contiguous columns, where thin products are fastest and nothing is
    allocated.

    Attributes:
        size: the number of columns of S.
        products: the number of products with M so far.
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
        """Empty the space, and take the column `weights` for the d of its inner product."""
        self.size, self._weights, self._skew = 0, weights, 0.0
        self._M = self._A = self._pencil.prototype.new_empty(0, 0)

    def extend(self, W: Tensor) -> None:
        """Add the part of W's span that is not yet in the space, and update the products and the projected pencil."""
        old = self.size
        self.size += self._orthonormalize(W)
        if self.size > old:
            S, MS, *carried = (buffer[:, : self.size] for buffer in self._buffers)
            W = S[:, old:]
            self._pencil.M.multiply_into(W, MS[:, old:])
            AW = self._pencil.A.multiply_into(W, carried[0][:, old:] if carried else self._scratch[0])
            self._M, self._A = _bordered(self._M, gram(W, MS).mH), _bordered(self._A, gram(AW, S).mH)
            self.products += 1

    def _orthonormalize(self, W: Tensor) -> int:
        """Write an orthonormal basis of W's part outside the space after the columns of S, and return its width."""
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
            # A share is the squared length of a direction outside the space. One that is lost in rounding may yet be
            # real, so the first passes magnify it, and only the last two drop it.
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
        """Return the eigenpairs of the projected pencil, as a stack of one. `first_shift` is tried before a search."""
        m = torch.ones_like(self._weights[: self.size])
        a = torch.linalg.vector_norm(self._A, dim=-1, keepdim=True)
        counts = self._pencil.positive, self._pencil.negative
        return diagonalize(self._M[None], self._A[None], m[None], a[None], *counts, self._tolerances, first_shift)

    def restrict(self, C: Tensor) -> Tensor:
        """Shrink the space to the span of SC, and return the upper-triangular coordinates of SC in the new basis."""
        Q, triangle = torch.linalg.qr(C)
        for buffer, scratch in zip(self._buffers, self._scratch, strict=True):
            torch.mm(buffer[:, : self.size], Q, out=scratch[:, : Q.shape[-1]])
        self._buffers, self._scratch, self.size = self._scratch, self._buffers, Q.shape[-1]
        self._M, self._A = (sym(gram(Q, times(T, Q))) for T in (self._M, self._A))
        return triangle

    def combine(self, C: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return X = SC, MX and AX, where C has a row for each of the leading columns of S.

        The results are views of buffers, and are valid only until the space next changes.
        """
        X, MX, *carried = (
            torch.mm(buffer[:, : len(C)], C, out=scratch[:, : C.shape[-1]])
            for buffer, scratch in zip(self._buffers, self._scratch, strict=True)
        )
        return X, MX, carried[0] if carried else self._pencil.A.multiply_into(X, self._scratch[0][:, C.shape[-1] :])


def _bordered(K: Tensor, border: Tensor) -> Tensor:
    """Return the symmetric matrix that has K as its top left block, and `border` as its last columns."""
    old = len(K)
    return torch.cat([torch.cat([K, border[:old]], 1), torch.cat([border[:old].mH, sym(border[old:])], 1)])
