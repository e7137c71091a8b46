"""The default method: L-BFGS with a long history, and the trust region where that is slow."""

from torch import Tensor

from .host import Array, read
from .iterate import Iterate, Objective
from .lbfgs import LBFGS
from .line_search import Step
from .method import Method
from .objective import FunctionObjective
from .trust_region import TrustRegion

_HISTORY_BYTES = 2**25  # A history that outgrows the cache costs more time than it saves.
_SHORTEST, _LONGEST = 10, 100
_FALL = 10  # The gradient must fall by this factor
_WINDOW = 100  # in this many iterations,
_SMALL_WINDOW = 10  # or in this many where X is small: there a Hessian product takes a third of an iteration's time.
_COLLAPSED = 1e-5  # A radius this small means that the cost is not quadratic at any scale: it has a kink.


class Auto(Method):
    """It turns to the trust region at most once, and back at most once."""

    def __init__(self) -> None:
        self._method: Method | None = None
        self._may_turn = True
        self._iterations = 0
        self._norm: Array = None

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        assert isinstance(objective, FunctionObjective)
        if self._method is None:
            self._method = self._lbfgs = LBFGS(history_size=_history_size(current))
        if self._may_turn and self._is_slow(current, active):
            self._may_turn = False
            if (again := objective.with_hessian(current)) is not None:
                self._method, current = TrustRegion(), again
        self._iterations += 1
        step = self._method.step(objective, current, active, longest)
        if _has_collapsed(self._method, step, active):
            self._method, objective.second_order = self._lbfgs, False
        return step

    def _is_slow(self, current: Iterate, active: Array) -> bool:
        """The first window does not count, since a bad start makes it look fast."""
        window = _SMALL_WINDOW if self._lbfgs.history_size == _LONGEST else _WINDOW
        if self._iterations % window or not self._iterations:
            return False
        before, (self._norm,) = self._norm, read([current.gradient_norm])
        return before is not None and bool((active & (_FALL * self._norm > before)).any())


def _has_collapsed(method: Method, step: Step, active: Array) -> bool:
    if not isinstance(method, TrustRegion) or method.memory is None:
        return False
    return bool(((method.memory.radius < _COLLAPSED) & ~step.in_noise | ~active).all())


def _history_size(current: Iterate) -> int:
    (X,) = current.position.X
    pair = (2 * X.numel() + _LONGEST * current.cost.numel()) * X.element_size()  # With its row of T.
    return min(max(_HISTORY_BYTES // max(pair, 1), _SHORTEST), _LONGEST)
