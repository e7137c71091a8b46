"""The descent methods and their line search, and the solvers `minimize` and `procrustes`.

Read `barzilai_borwein.py` first: it is the paper's Algorithm 1, with its line numbers. Then `descent.py` has the loop
of a solve, which puts these parts together:

- a `Position` (`positions.py`) is the current X, with the linear algebra of the space that it moves in;
- an `Objective` evaluates the cost at a position, and returns an `Iterate` (`iterate.py`, `objective.py`);
- a `Method` chooses a direction, and the `LineSearch` finds a `Step` along it (`line_search.py`). The methods are in
  `barzilai_borwein.py`, `lbfgs.py`, `conjugate_gradients.py`, `trust_region.py` and `auto.py`;
- `Stopping` decides after each step which problems go on (`stopping.py`, `criteria.py`);
- `Progress` records the iterations, and makes the `Result` (`result.py`).

The optimizers that take a closure use the same positions, methods and line search, but have their own objective and
loop.

These words are used throughout. The symbols are those of docs/mathematics.md.

- A *problem* is one item of a batch, with its own cost, step size and status. It is *active* until it stops.
- The *host* is the CPU, where Python runs. Decisions are taken there, on NumPy arrays with one entry per problem.
  Reading a GPU's tensor makes the host wait, which is a *sync*, so numbers are read together.
- An *unknown* is one argument of the cost: a point of a manifold, or a *free* (unconstrained) tensor.
- A `Vector` is a list of tensors, its *parts*. An *ambient* vector has one part for each unknown, in that unknown's
  shape. A *direction* holds the tangent XJΩ + L as [Ω, L].
- A *covector* holds the Euclidean gradient G as [S, R], so that the cost's *slope* along a direction is
  ⟨S, Ω⟩ + ⟨R, L⟩. A metric turns it into the Riemannian gradient, which is a direction.
- The *force* is the part of G that is normal to the manifold, and that the constraint keeps X from following. It is
  measured by the Lagrange multiplier C = JXᵀG.
- A length *relative to X* has no units: it is 1 for a step as large as X.
- *Drift* is the error in XᵀAX = J that rounding builds up, and a *repair* removes it.
"""
