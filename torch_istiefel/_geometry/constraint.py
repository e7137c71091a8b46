"""The constraint XᵀAX = J: its two matrices, and the checks that it can be met."""

from collections.abc import Hashable
from typing import Any, Self

import torch
from torch import Tensor

from .._linalg.caching import Constant, lazy, shared
from .._linalg.inputs import as_constant
from .._linalg.matrices import Dense, Diagonal, Matrix, Spectrum
from .._linalg.matrix_functions import random_probes
from .._linalg.products import sym
from .._linalg.tensors import doubled

_WELL_CONDITIONED = 100  # The ratio of the largest of A's eigenvalues to the smallest, in size.


class Constraint:
    """A and J, checked. `compact` says that A is known to be definite, `orthonormal` that it is I.

    Equal constraints are one object, so layers share its constants and its factorisation. It never changes.
    """

    def __new__(cls, A: Any, J: Any) -> "Constraint":
        given = as_constant(A, "A"), as_constant(J, "J")
        return shared(given, lambda: object.__new__(cls)._build(*given))

    def __reduce__(self) -> tuple[type, tuple[Matrix, Matrix]]:
        return Constraint, self._given

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _build(self, A: Matrix, J: Matrix) -> Self:
        self._given = A, J
        self.A = A
        self.J, self.signs, self.axes = _involution(J)
        self.n, self.k = self.A.n, self.J.n
        self.square = self.n == self.k
        self.is_complex = self.A.dtype.is_complex or self.J.dtype.is_complex
        if self.k > self.n:
            raise ValueError(f"k > n: J is {self.k}×{self.k}, larger than A, which is {self.n}×{self.n}.")
        positive = int((self.signs > 0).sum())
        self.inertia = (positive, self.k - positive)
        self.probes = random_probes(self.k)
        self.identity = shared(("identity", self.k), lambda: Constant(torch.ones(self.k, device="cpu"), torch.diag))
        self.orthonormal = A.is_identity
        self.is_signature = A.is_diagonal and bool((A.diagonal().abs() == 1).all())  # Then A² = I.
        if self.is_signature:
            self.negative_rows = Constant((A.diagonal()[:, 0] < 0).nonzero()[:, 0])
        self.compact = self.is_well_conditioned = False
        if A.is_checkable and self.spectrum is not None:
            values = self.spectrum.values
            self.compact = bool((values > 0).all() or (values < 0).all())
            spans = [sizes.amax(-1) / sizes.amin(-1) for sizes in (values.abs(), self.magnitude.source[..., 0])]
            self.is_well_conditioned = all(bool((span <= _WELL_CONDITIONED).all()) for span in spans)
        return self

    @property
    def key(self) -> Hashable:
        """Equal for equal constraints."""
        return self.A.key, self.J.key

    def send_constants(self, dtype: torch.dtype, device: torch.device) -> None:
        """Those that only a step needs. A compiled one keeps no copy, and would fetch them from the host each time."""
        self.probes.to(dtype, device)
        if self.is_signature:
            self.negative_rows.on(device)

    @lazy
    def magnitude(self) -> Constant:
        """See `Matrix.magnitude`."""
        if not self.A.magnitude.source.all():
            raise ValueError("A is singular: one of its rows is zero.")
        return self.A.magnitude

    @lazy
    def spectrum(self) -> Spectrum | None:
        """That of A, once it is known to admit a point."""
        _ = self.magnitude  # It refuses a zero row.
        spectrum = self.A.simplified().spectrum
        for positive in () if spectrum is None else map(int, (spectrum.values > 0).sum(-1).unique()):
            inertia = positive, self.n - positive
            if (found := tuple(map(min, inertia, self.inertia))) != self.inertia:
                raise no_point(
                    self.inertia, f"A has inertia {inertia}, so the check found only {found} such directions"
                )
        return spectrum

    @property
    def inertia_of_a(self) -> tuple[int, int] | None:
        """Its numbers of positive and negative eigenvalues, if they are known, and the same for a whole batch."""
        if not self.A.is_checkable or self.spectrum is None:
            return None
        counts = (self.spectrum.values > 0).sum(-1).unique().tolist()
        return (counts[0], self.n - counts[0]) if len(counts) == 1 else None

    def whiten(self, Y: Tensor) -> Tensor:
        """See `Matrix.whiten`."""
        return self.A.whiten(Y)


def no_point(inertia: tuple[int, int], finding: str) -> ValueError:
    return ValueError(f"No X satisfies XᵀAX = J: J has inertia {inertia} (positive, negative), but {finding}.")


def _involution(J: Matrix) -> tuple[Matrix, Tensor, Tensor | None]:
    """The exact involution that J is up to rounding, with its signs and eigenvectors."""
    if J.batch:
        raise ValueError(f"J must be one matrix, not a batch of shape {J.batch}.")
    if not J.is_diagonal:
        J = J.dense("The manifold").simplified()
    entries = doubled((J.diagonal()[:, 0] if J.is_diagonal else J.dense("The manifold").entries).cpu())
    values, axes = (entries, None) if entries.ndim == 1 else torch.linalg.eigh(entries)
    error = float((values.abs() - 1).abs().max())
    if error > 1e-5:
        raise ValueError(f"J is not an involution: J² = I needs eigenvalues ±1, and one is off by {error:.3g}.")
    signs = values.sign()
    if axes is None:
        return Diagonal("J", signs, J.dtype), signs, None
    for _ in range(2):  # Newton–Schulz steps, which leave an exact involution as it is.
        entries = sym(1.5 * entries - 0.5 * entries @ entries @ entries)
    return Dense("J", entries, J.dtype), signs, axes
