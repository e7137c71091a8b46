"""The constraint XᵀAX = J, a point that meets it, and the parts of vectors at that point.

A tangent vector is Z = XJΩ + L, with Ω skew (k×k) and XᵀAL = 0 (n×k). The paper's W is JΩ. A Euclidean gradient G acts
on Z as ⟨G, Z⟩ = ⟨S, Ω⟩ + ⟨R, L⟩, with C = JXᵀG, S = skew(C) and R = G − AX·C. The pair [S, R] is called a *covector*:
it is a linear function of tangents, and only a metric turns it into a tangent.

The library keeps vectors as these *parts*, [Ω, L] or [S, R], in a `Vector`. They are what the retractions need, and
they have different units. For k = n the tall part, L or R, is zero and is left out.

If A and J are skew-symmetric, the constraint's `sign` is −1, and the same code holds by three rules. Symmetric and skew
change places, so `sym` and `skew` are passed the sign. UᵀAV is always formed as (AU)ᵀV, whose inverse at U = V = X is J
for either sign. And J is transposed where it acts on a covector or gives a residual.
"""

from collections.abc import Hashable
from typing import Any, Self

import torch
from torch import Tensor

from .._linalg.caching import Constant, lazy, shared
from .._linalg.inputs import as_constant
from .._linalg.matrices import Dense, Diagonal, Matrix, Spectrum
from .._linalg.matrix_functions import LARGE_K, Bounds, random_probes
from .._linalg.operators import asymmetry_error
from .._linalg.products import add_times, gram, skew, sym, symmetric_gram, times
from .._linalg.tensors import in_double, one_time_work
from .._linalg.vector import Vector

REAL_ONLY = "With skew-symmetric A and J, everything is real. For a complex X, pass the Hermitian 1j*A and 1j*J."
_WELL_CONDITIONED = 100  # The limit on the ratio between the sizes of A's eigenvalues, and of its rows.


class Constraint:
    """The matrices A and J, checked, together with what is known about them.

    `Constraint(A, J)` takes whatever a user may pass for them. It raises if J² ≠ I, or if a cheap check shows that no X
    meets the constraint. A constraint never changes, and equal ones are one object, so layers share its constants and
    its factorisation.

    Attributes:
        A, J: the two matrices, each a `Matrix`. A is n×n and J is k×k, and `square` says that k = n.
        sign, J_transposed: 1 if both are symmetric and −1 if they are skew-symmetric, and sign·J.
        signs, axes: J's eigenvalues and eigenvectors, or those of iJ if it is skew. `axes` is None for a diagonal J.
        inertia: J's numbers of positive and of negative eigenvalues.
        compact: whether A is known to be definite, so that X cannot grow.
        orthonormal: whether A = I.
        is_signature: whether A is a diagonal of ±1. If so, `negative_rows` has the indices of its −1s.
        is_well_conditioned: whether A's eigenvalues, and its rows, are known to be of similar sizes.
        identity, probes: the k×k identity and the `random_probes` of k rows, each a `Constant`.
    """

    def __new__(cls, A: Any, J: Any) -> "Constraint":
        J = as_constant(J, "J", sign=None)
        given = as_constant(A, "A", J.sign), J
        return shared(given, lambda: object.__new__(cls)._build(*given))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _build(self, A: Matrix, J: Matrix) -> Self:
        """Check A and J, and set the attributes. It replaces `__init__`, which would run again on a shared object."""
        self.A, self.given_j = A, J.given
        self.sign = J.sign
        if A.sign != J.sign:
            raise asymmetry_error("A", J.sign, False, True)
        if J.sign < 0 and A.dtype.is_complex:
            raise TypeError(REAL_ONLY)
        if J.sign < 0 and (A.n % 2 or J.n % 2):
            raise ValueError(
                f"A is {A.n}×{A.n} and J is {J.n}×{J.n}, but a skew-symmetric matrix of odd size is singular."
            )
        self.J, self.J_transposed, self.signs, self.axes = _involution(J)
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
            ratios = [sizes.amax(-1) / sizes.amin(-1) for sizes in (values.abs(), self.magnitude.source[..., 0])]
            self.is_well_conditioned = all(bool((ratio <= _WELL_CONDITIONED).all()) for ratio in ratios)
        return self

    @property
    def key(self) -> Hashable:
        """Return a key that is equal for equal constraints."""
        return self.A.key, self.J.key

    def send_constants(self, dtype: torch.dtype, device: torch.device) -> None:
        """Cache on `device` the constants that only an optimizer's step needs.

        Call it before a compiled step, which caches no copies, and would fetch them from the host each time.
        """
        _ = self.bounds
        self.probes.to(dtype, device)
        if self.is_signature:
            self.negative_rows.on(device)

    @lazy
    def magnitude(self) -> Constant:
        """Return the sizes of A's rows, as `Matrix.magnitude` does, or raise if a row is zero."""
        if not self.A.magnitude.source.all():
            raise ValueError("A is singular: one of its rows is zero.")
        return self.A.magnitude

    @lazy
    def bounds(self) -> Bounds | None:
        """Return the least and the largest |λ| of a definite, well-conditioned A, and None for any other A.

        The eigenvalues of `Point.gram_of_normals` lie between them at every point.
        """
        if not (self.compact and self.is_well_conditioned):
            return None
        with one_time_work():
            entries = in_double(self.A.diagonal() if self.A.is_diagonal else self.A.dense("Training").entries)
            sizes = (entries if self.A.is_diagonal else torch.linalg.eigvalsh(entries)).abs()
            return float(sizes.min()), float(sizes.max())

    @lazy
    def spectrum(self) -> Spectrum | None:
        """Return A's diagonalization, or None if A is neither diagonal nor dense. Raise if it admits no point."""
        _ = self.magnitude  # It refuses a zero row.
        spectrum = self.A.simplified().spectrum
        for positive in () if spectrum is None else map(int, (spectrum.values > 0).sum(-1).unique()):
            inertia = positive, self.n - positive
            if (available := tuple(map(min, inertia, self.inertia))) != self.inertia:
                raise no_point(
                    self.inertia, f"A has inertia {inertia}, so the check found only {available} such directions"
                )
        return spectrum

    @lazy
    def orientation(self) -> tuple[Constant, Constant]:
        """Return a basis of A's positive and then negative directions, as rows, and the like order of X's columns.

        In those, the identity has two diagonal blocks whose determinants are not negative. X must be square.
        """
        assert self.spectrum is not None
        values, p = self.spectrum.values, self.inertia[0]
        rows, columns = ((own < 0).int().argsort(dim=-1, stable=True) for own in (values, self.signs))
        eye = torch.eye(self.n, dtype=torch.float64, device="cpu")
        basis = (self.whiten(self.A(eye)) * values.sign()[..., None]).take_along_dim(rows[..., None], -2)
        for start, end in (0, p), (p, self.n):
            is_flipped = torch.linalg.slogdet(basis[..., start:end, columns[start:end]]).sign[..., None, None] < 0
            basis = torch.where(is_flipped & (eye[:, start : start + 1].sum(-1, keepdim=True) > 0), -basis, basis)
        return Constant(basis), Constant(columns)

    @property
    def inertia_of_a(self) -> tuple[int, int] | None:
        """Return A's numbers of positive and negative eigenvalues, or None if unknown or unequal within a batch."""
        if not self.A.is_checkable or self.spectrum is None:
            return None
        counts = (self.spectrum.values > 0).sum(-1).unique().tolist()
        return (counts[0], self.n - counts[0]) if len(counts) == 1 else None

    def whiten(self, Y: Tensor) -> Tensor:
        """Return Y scaled as by |A|^(-1/2); see `Matrix.whiten`."""
        return self.A.whiten(Y)


def no_point(inertia: tuple[int, int], finding: str) -> ValueError:
    """Return the error for an empty manifold. `inertia` is J's, and `finding` says what A lacks."""
    return ValueError(f"No X satisfies XᵀAX = J: J has inertia {inertia} (positive, negative), but {finding}.")


def _involution(J: Matrix) -> tuple[Matrix, Matrix, Tensor, Tensor | None]:
    """Return J corrected so that JᵀJ = I, its transpose, and the `signs` and `axes` of `Constraint`.

    Raise if J is further from that than rounding explains.
    """
    if J.batch:
        raise ValueError(f"J must be one matrix, not a batch of shape {J.batch}.")
    if not J.is_diagonal:
        J = J.dense("The manifold").simplified()
    entries = in_double((J.diagonal()[:, 0] if J.is_diagonal else J.dense("The manifold").entries).cpu())
    values, axes = (entries, None) if entries.ndim == 1 else torch.linalg.eigh(entries if J.sign > 0 else 1j * entries)
    error = float((values.abs() - 1).abs().max())
    if error > 1e-5:
        needs = "an involution: J² = I needs eigenvalues" if J.sign > 0 else "orthogonal: JᵀJ = I needs singular values"
        raise ValueError(f"J is not {needs} of size 1, and one is off by {error:.3g}.")
    signs = values.sign()
    if axes is None:
        return (diagonal := Diagonal("J", signs, J.dtype)), diagonal, signs, None
    for _ in range(2):  # Newton–Schulz steps, which leave an exact J as it is.
        entries = sym(1.5 * entries - 0.5 * entries @ entries.mH @ entries, J.sign)
    exact = Dense("J", entries, J.dtype, J.sign).simplified()
    return exact, exact if J.sign > 0 else Dense("J", -entries, J.dtype, -1).simplified(), signs, axes


class Point:
    """A matrix X of shape (..., n, k) with its constraint. It converts between n×k matrices and their parts at X.

    For example, this computes the Riemannian gradient from the Euclidean gradient G:

        point = Point(constraint, X)
        covector = point.covector(G)  # [S, R]
        parts = point.tangent(metric.gradient(point, covector))  # [Ω, L]
        Z = point.join(parts)  # An n×k matrix; `point.split(Z)` gives the parts back.

    AX is computed at most once. X is not checked, so this class also serves matrices off the manifold.
    """

    def __init__(self, constraint: Constraint, X: Tensor, AX: Tensor | None = None) -> None:
        self.constraint = constraint
        self.X = X
        self._AX = AX

    @property
    def AX(self) -> Tensor:
        if self._AX is None:
            self._AX = self.constraint.A(self.X)
        return self._AX

    def gram_of_normals(self) -> Tensor:
        """Return (AX)ᵀAX.

        For a signature A that is J + 2·X₋ᵀX₋, which takes only the rows X₋ where A is negative. A large k uses this
        form.
        """
        constraint, X = self.constraint, self.X
        if not constraint.is_signature or constraint.k <= LARGE_K:
            return symmetric_gram(self.AX, self.AX)
        rows = X.index_select(-2, constraint.negative_rows.on(X.device))
        return symmetric_gram(rows, rows).mul_(2).add_(constraint.J(constraint.identity.like(X)))

    def split(self, Y: Tensor) -> Vector:
        """Return the parts [Ω, L] of Y's projection onto the tangents, in the canonical metric."""
        B = gram(self.AX, Y)
        Omega = skew(B, self.constraint.sign)
        return Vector(Omega) if self.constraint.square else Vector(Omega, self._outside_span(Y, B))

    def tangent(self, vector: Vector, reuse: bool = False) -> Vector:
        """Return the tangent [Ω, ΠH] for the vector [Ω, H], with Π = I − XJXᵀA.

        This also carries a vector over from another point. With `reuse`, H may be overwritten.
        """
        return vector.with_tall(lambda H: self._outside_span(H, gram(self.AX, H), reuse))

    def _outside_span(self, Y: Tensor, B: Tensor, reuse: bool = False) -> Tensor:
        """Return ΠY = Y − XJB, given B = XᵀAY."""
        return add_times(Y, self.X, self.constraint.J(B), -1, reuse=reuse)

    def join(self, vector: Vector) -> Tensor:
        """Return the n×k matrix XJΩ + L for the parts [Ω, L]."""
        W, L = self.constraint.J(vector.small), vector.tall
        return times(self.X, W) if L is None else add_times(L, self.X, W)

    def multiplier(self, G: Tensor) -> Tensor:
        """Return C = JXᵀG. At a stationary point it is the Lagrange multiplier: G = AX·C."""
        return self.constraint.J_transposed(gram(self.X, G))

    def covector(self, G: Tensor, C: Tensor | None = None) -> Vector:
        """Return the parts [S, R] of the Euclidean gradient G. `C` is its `multiplier`, if the caller has that."""
        if C is None:
            C = self.multiplier(G)
        S = skew(C, self.constraint.sign)
        return Vector(S) if self.constraint.square else Vector(S, add_times(G, self.AX, C, -1))

    def join_covector(self, covector: Vector) -> Tensor:
        """Return AX·S + R, which is a Euclidean gradient with the parts [S, R]."""
        S, R = covector.small, covector.tall
        return times(self.AX, S) if R is None else add_times(R, self.AX, S)
