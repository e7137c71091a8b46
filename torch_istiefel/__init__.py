"""Optimization under XᵀAX = J, the indefinite Stiefel manifold, for PyTorch."""

from ._descent.check_gradient import check_gradient
from ._descent.minimize import minimize
from ._descent.procrustes import procrustes
from ._descent.result import Result, plot_history
from ._eigen.eigenpairs import Eigenpairs, eigenpairs
from ._geometry.feasible import InManifoldError
from ._geometry.metrics import CanonicalMetric, InverseCanonicalMetric, TractableMetric
from ._linalg.inputs import signature
from ._linalg.operators import Operator
from ._optim.adam import RiemannianAdam
from ._optim.bbgd import RiemannianBBGD
from ._optim.diagnostics import diagnostics
from ._optim.lbfgs import RiemannianLBFGS
from ._optim.riemannian import riemannian
from ._optim.sgd import RiemannianSGD
from ._weights.parametrization import IndefiniteStiefel, indefinite_stiefel, orthogonal
from ._weights.plain import plain_state_dict

__version__ = "0.4.0"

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
]
