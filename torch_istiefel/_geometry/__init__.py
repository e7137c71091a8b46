"""The geometry of the manifold XᵀAX = J, as in the paper's sections 2 to 5.

It works on plain tensors, and knows nothing of layers, optimizers or costs. Read it in this order:

- `constraint.py`: `Constraint` holds A and J, and `Point` holds an X and converts vectors at it.
- `metrics.py`: a `Metric` turns the Euclidean gradient into the Riemannian one.
- `retractions.py`: a `Curve` leads from X along a tangent, and stays on the manifold.
- `geometry.py`: `Geometry` bundles a constraint, a metric and a kind of curve for the other packages.
- `feasible.py` measures how far X is from the manifold and repairs drift. `normalizing.py` brings back any other X.
- `manifold.py`: `Manifold` offers all that to the user, as the methods of `IndefiniteStiefel`.
- `normals.py`, `steps.py` and `training.py`: the orthogonal projection and the step that training uses by default.
- `sampling.py` draws random points, and `frames.py` is Gram–Schmidt.

docs/mathematics.md has the formulas. These words recur:

- A *point*, or *feasible* matrix, is an X that meets the constraint up to rounding.
- The *parts* of a tangent are [Ω, L]. Those of a Euclidean gradient are [S, R], and are called its *covector*.
- A *signature* is a diagonal matrix of ones and minus ones. The *inertia* of a matrix is its numbers of positive and of
  negative eigenvalues.
- A *boost* is a hyperbolic rotation of a positive and a negative direction of A, and its angle is its *rapidity*.
  Boosts let X grow without limit if A is indefinite. The *light cone* is the set of x with xᵀAx = 0.
- *Drift* is the error in the constraint that rounding leaves, and a *repair* is the cheap correction that removes it.

`_linalg/__init__.py` explains *host* and *host sync*, and how to read the formulas for complex matrices.
"""
