"""Optimize matrices under the constraint XᵀAX = J, the indefinite Stiefel manifold, with PyTorch.

X is n×k, A is symmetric and nonsingular, and J is symmetric with J² = I. With A = I and J = I the columns of X are
orthonormal. For complex matrices, read ᴴ for ᵀ. The examples in the docstrings assume ``import torch_istiefel as ist``.

Seven names do most jobs:

- `orthogonal` and `indefinite_stiefel` constrain the weight of a layer, and `signature` builds a diagonal A or J.
- `riemannian` makes an ordinary torch optimizer step along the manifold.
- `IndefiniteStiefel` is the manifold, `minimize` finds a local minimum of any cost on it, and `eigenpairs` solves
  Mx = λAx.

The others are:

- `symplectic` and `symplectic_form`, for a skew-symmetric A, and `Operator`, for a matrix that is given by products.
- `RiemannianSGD`, `RiemannianAdam`, `RiemannianLBFGS` and `RiemannianBBGD`, optimizers that need no `riemannian`.
- `diagnostics`, which reports on constrained weights, and `plain_state_dict`, which saves them as ordinary ones.
- `procrustes`, which minimizes ‖GX − B‖², `check_gradient` and `plot_history`.
- `CanonicalMetric`, `InverseCanonicalMetric` and `TractableMetric`, the metrics.
- `Result` and `Eigenpairs`, which solvers return, and `InManifoldError`.

All submodules are private. Each imports only from those above it in this list:

- `_torch` wraps the private names of torch that the library uses.
- `_pickling` keeps private names out of pickles.
- `_linalg` has the kinds of matrix, their products and functions, and the control of precision.
- `_geometry` has the constraint, its points, metrics and retractions, and sampling.
- `_weights` has `IndefiniteStiefel`, and the constrained weights of a model with their checkpoints.
- `_descent` has the descent methods and their line search, and `minimize` and `procrustes`.
- `_optim` has the optimizers and `riemannian`.
- `_eigen` has `eigenpairs`.
- `_legacy` reads the pickles of earlier releases.
"""

from ._descent.check_gradient import check_gradient
from ._descent.minimize import minimize
from ._descent.procrustes import procrustes
from ._descent.result import Result, plot_history
from ._eigen.eigenpairs import Eigenpairs, eigenpairs
from ._geometry.metrics import CanonicalMetric, InverseCanonicalMetric, TractableMetric
from ._geometry.normalizing import InManifoldError
from ._linalg.inputs import signature, symplectic_form
from ._linalg.operators import Operator
from ._optim.adam import RiemannianAdam
from ._optim.bbgd import RiemannianBBGD
from ._optim.diagnostics import diagnostics
from ._optim.lbfgs import RiemannianLBFGS
from ._optim.riemannian import riemannian
from ._optim.sgd import RiemannianSGD
from ._weights.parametrization import IndefiniteStiefel, indefinite_stiefel, orthogonal, symplectic
from ._weights.plain import plain_state_dict

__version__ = "0.5.0"

__all__ = [
    "CanonicalMetric",
    "Eigenpairs",
    "InManifoldError",
    "IndefiniteStiefel",
    "InverseCanonicalMetric",
    "Operator",
    "Result",
    "RiemannianAdam",
    "RiemannianBBGD",
    "RiemannianLBFGS",
    "RiemannianSGD",
    "TractableMetric",
    "check_gradient",
    "diagnostics",
    "eigenpairs",
    "indefinite_stiefel",
    "minimize",
    "orthogonal",
    "plain_state_dict",
    "plot_history",
    "procrustes",
    "riemannian",
    "signature",
    "symplectic",
    "symplectic_form",
]

for _name in __all__:  # Pickles name this module, and not the private ones.
    globals()[_name].__module__ = __name__

from . import _legacy  # noqa: E402, F401  It needs all the names above.
