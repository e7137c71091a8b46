"""`eigenpairs`, which finds a few solutions of Mx = λAx and makes them differentiable.

Read eigenpairs.py first. It puts the input into a `Pencil` (pencil.py), and has one of three engines turn that into a
`Solution`. check.py then accepts or refuses the solution, and derivative.py attaches the backward pass.

    direct.py           is the engine for small or dense pencils: a Cholesky factorisation and `eigh`.
    lobpcg.py           is the engine for large ones. Its search space is in subspace.py.
    trace_descent.py    is the engine that runs a method of `minimize` on tr(XᵀMX).
    factors.py          finds a shift, and factorises M − σA.
    preconditioning.py  approximates (M − σA)⁻¹ for the two iterative engines.
    complement.py       solves the linear systems of the backward pass after LOBPCG.
    singular.py         runs the engine and the check, and again if M and A turn out to share null vectors.

All these files use the following words. For complex matrices, read ᴴ for ᵀ.

    pencil      the two matrices (M, A).
    pair        an eigenvalue λ with its eigenvector x.
    stiffness   xᵀMx, as in a vibration problem.
    mass        xᵀAx, so that λ is stiffness/mass.
    type        the sign of the mass. A column is "typed" if it has the type that is asked of it, clear of rounding.
    shift       a number σ that makes M − σA positive definite, or at least semidefinite. A pencil that has one is
                "definite": its eigenvalues of positive type lie above σ, and those of negative type below.
    wanted      the `positive` + `negative` = k pairs that the user asked for: those of each type nearest to σ.
    cluster     a repeated or nearly repeated eigenvalue, with its eigenvectors.
    m, a        the sizes of the rows of M and of A, as columns; see _linalg/equilibration.py. Norms and tolerances are
                weighted by them, so that none depends on the units of a row.

One number for each column of X is kept as a "row" of shape (..., 1, k), which broadcasts against X. One number for each
problem of a batch has the shape (..., 1, 1).
"""
