"""The linear algebra that the others build on. It does not depend on the manifold's classes.

Read `matrices.py` first. It defines `Matrix`, the one interface to a constant symmetric matrix such as A or J.
`operators.py` adds the kinds that have no entries, and `inputs.py` turns what a user passes into one of them. Then read
`products.py`, whose `times` and `gram` the library writes in place of `@`.

The other modules are:

- `matrix_functions.py`: inverses, bounds on norms, the exponential and the Lyapunov equation, for k×k matrices.
- `vector.py`: `Vector`, a tuple of tensors with the arithmetic of one vector.
- `precision.py`: keeps autocast and TF32 out of products.
- `equilibration.py`: the sizes of a matrix's rows, which weight norms and tolerances.
- `linear_maps.py`: calls a user's linear function, batches it and gives it a derivative.
- `implicit.py`: attaches a derivative to a solver's answer.
- `caching.py`, `tensors.py` and `portable.py`: helpers for caches, for dtypes and tracing, and for MPS.

The *host* is the CPU, as opposed to a tensor's device. To *read* a tensor is to bring its value to Python, which is a
*host sync*: it makes Python wait for a GPU. Formulas are written with ᵀ and "symmetric". For complex matrices, read ᴴ
and "Hermitian", and take the real part of an inner product.
"""
