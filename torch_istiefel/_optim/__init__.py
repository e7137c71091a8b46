"""The optimizers, which train constrained weights and ordinary parameters together.

There are three ways to take a step. Read `stepping.py` first, and then `adam.py`, `bucket.py` and `plan.py`.

- From `.grad`, with no closure (`stepping.py`): `RiemannianAdam`, `RiemannianSGD` and `RiemannianBBGD.step()`.
- By a line search over a closure (`searching.py`): `RiemannianLBFGS` and `RiemannianBBGD.step(closure)`.
- By hooks around the step of any other optimizer (`riemannian.py`, with `masters.py` and `nesting.py`).

All three have a planner (`plan.py`) sort the parameters into buckets (`bucket.py`, `free.py`, `gather.py`), and report
to a monitor (`monitor.py`), whose counts `diagnostics.py` shows. `base.py` has the optimizers' base class, and
`migrations.py` converts state that was saved in an earlier format.

These words have a special meaning:

- A *free* parameter has no constraint. A *bare* one is constrained by an optimizer's `manifold=`, not by a layer.
- A *direct* weight is its layer's parameter P. A *charted* weight is computed from P and the buffer `base` by a map,
  the *chart*. Either way, X is the n×k matrix on the manifold, or a batch of them.
- A *bucket* is a batch of parameters that are updated together, as in DDP.
- A *rule* is an optimizer's formula for the update of one bucket.
- The *working dtype* is float32 for a half-precision tensor, and otherwise the tensor's own. A *master* is a copy of a
  half-precision weight in that dtype, which keeps the small steps that rounding would lose.
- A *table* is a weight in which each row is a point of the manifold by itself, such as an embedding.
- A step is *skipped* if it is not finite, and *cut* if `max_length` or the manifold's curvature shortens it.
- The *host* is the CPU that runs Python. A *host sync* makes it wait for the device, in order to read a value.
"""
