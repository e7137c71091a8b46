"""One step size for each part of a vector, learnt from secant pairs.

The parts of a tangent vector have different units, and their balance decides convergence. With a
scale for each, a method is indifferent to the units of A, of the cost and of the preconditioner.
"""

from typing import Any

import torch
from torch import Tensor

from .._geometry.point import Parts
from .._geometry.products import spread
from .iterate import Iterate, minus, positive_or, scaled, total
from .line_search import Outcome
from .method import Method

_FIRST_LENGTH = 0.1  # Of each part of the first step, relative to X.
_MEMORY = 0.8  # Of the running sums that balance the parts.


class ScaledMethod(Method):
    """A method whose inverse-Hessian guess is the metric's preconditioner times a scale per part."""

    longest = 0.3  # The Cayley curve saturates, so even a wild step could pass the line search.

    def guess(self, current: Iterate, covector: Parts) -> Parts:
        """Apply the guess; the result still needs `tangent`."""
        if "scales" not in self.state:
            steps = current.precondition(current.covector)
            pairs = zip(current.reaches, current.dots(steps, steps), strict=True)
            first = [_FIRST_LENGTH * (reach / square).sqrt() for reach, square in pairs]
            # A part with no gradient yet borrows the smallest scale of the others.
            smallest = torch.stack([positive_or(scale, torch.inf) for scale in first]).amin(0)
            self._set_scales(current, [positive_or(scale, positive_or(smallest, 1.0)) for scale in first])
        weighted = zip(self.state["scales"], current.precondition(covector), strict=True)
        return self.site_rates(current, [spread(scale, step) * step for scale, step in weighted])

    def _set_scales(self, current: Iterate, scales: list[Tensor]) -> None:
        """Many costs are flat along XJΩ, where a secant measures noise: √k/‖C‖ bounds that scale."""
        start = 0
        for site, C in zip(current.sites, current.multipliers, strict=True):
            if site.parts == 2 and C is not None:
                scales[start] = torch.fmin(scales[start], (current.reaches[start] / current.inner([C], [C])).sqrt())
            start += site.parts
        self.state["scales"] = scales

    def remember(self, current: Iterate, direction: Parts, outcome: Outcome) -> dict[str, Any]:
        return {"direction": direction, "step_size": outcome.step_size, "covector": current.covector}

    def secant(self, current: Iterate, last: dict[str, Any], trusted: Tensor) -> tuple[Parts, Parts, Tensor]:
        """Update the scales, and return the last step s, the change y of the covector, and ⟨s, y⟩.

        The parts are compared as they stand at the two points, which is a vector transport.
        """
        s = scaled(last["step_size"], last["direction"])
        y = minus(current.covector, last["covector"])
        products, squares = current.dots(s, y), current.dots(y, current.precondition(y))
        curvature = total(products)
        usable = trusted & (curvature > 0)
        # Each part's ⟨s, y⟩/⟨y, Py⟩ is noisy, so averages set the balance and this pair only the level.
        pairs = torch.stack([torch.stack(products).abs(), torch.stack(squares)])
        sums = torch.where(usable, pairs / curvature, 0.0)
        if "sums" in self.state:
            sums = torch.add(sums, self.state["sums"], alpha=_MEMORY)
        self.state["sums"] = sums
        scales = positive_or(sums[0] / sums[1], torch.stack(self.state["scales"]))
        level = positive_or(curvature / (scales * pairs[1]).sum(0), 1.0)
        # Negative curvature says that the step was too short.
        self._set_scales(current, list(scales * torch.where(usable, level, 1.0 + trusted)))
        return s, y, curvature
