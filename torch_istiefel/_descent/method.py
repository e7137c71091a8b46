"""What every method offers."""

from torch import Tensor

from .host import Array
from .iterate import Iterate, Objective
from .line_search import Step


class Method:
    """A step changes what the method remembers only once its search has ended, so it may be interrupted."""

    needs_hessian = False

    def step(self, objective: Objective, current: Iterate, active: Array, longest: Tensor | None = None) -> Step:
        """One iteration of the `active` problems, no longer than `longest` relative to X."""
        raise NotImplementedError
