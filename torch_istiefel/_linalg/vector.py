"""`Vector`, in which the methods keep their gradients, directions and steps."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .products import unsqueeze_like
from .tensors import out_like


class Vector:
    """A tuple of tensors, its *parts*, with the arithmetic of one vector.

    The parts are kept apart because each has units of its own. On the manifold they are `small` (k×k) and, unless
    k = n, `tall` (n×k), as `_geometry/constraint.py` explains. A free tensor has one part, and a product of spaces has
    the parts of all its spaces.

        Z = Vector(Omega, L)
        Z.plus(0.5, Z)  # 1.5·Z, part by part.
        Z.each_scaled(torch.tensor([2.0, 3.0]))  # Vector(2·Omega, 3·L).

    A `factor` is real. It is a number, or a tensor with one value per leading index of the parts.
    """

    __slots__ = ("parts",)

    def __init__(self, *parts: Tensor) -> None:
        self.parts = parts

    @property
    def small(self) -> Tensor:
        return self.parts[0]

    @property
    def tall(self) -> Tensor | None:
        return self.parts[1] if len(self.parts) > 1 else None

    def with_tall(self, function: Callable[[Tensor], Tensor], small: Tensor | None = None) -> "Vector":
        """Return the vector with `function` applied to its tall part, if any, and with `small` if that is given."""
        first = self.parts[0] if small is None else small
        return Vector(first, function(self.parts[1])) if len(self.parts) > 1 else Vector(first)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def negated(self) -> "Vector":
        return Vector(*[torch.neg(part, out=out_like(part)) for part in self.parts])

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(*[torch.sub(u, v, out=out_like(u, v)) for u, v in zip(self.parts, other.parts, strict=True)])

    def scaled(self, factor: Tensor | float) -> "Vector":
        if isinstance(factor, Tensor):
            return Vector(*[_scaled(part, factor) for part in self.parts])
        return Vector(*[part * factor for part in self.parts])

    def each_scaled(self, factors: Tensor) -> "Vector":
        """Return the vector with each part multiplied by its own row of `factors`."""
        return Vector(*[_scaled(part, row) for part, row in zip(self.parts, factors.unbind(), strict=True)])

    def plus(self, factor: Tensor | float, other: "Vector") -> "Vector":
        """Return self + factor·other."""
        pairs = zip(self.parts, other.parts, strict=True)
        if isinstance(factor, Tensor):
            return Vector(*[torch.addcmul(u, unsqueeze_like(factor, v), v) for u, v in pairs])
        return Vector(*[torch.add(u, v, alpha=factor) for u, v in pairs])

    def flattened(self, batch_ndim: int) -> Tensor:
        """Return a copy of all entries, end to end along one dimension after the first `batch_ndim`."""
        return torch.cat([p.flatten(batch_ndim) if p.ndim > batch_ndim else p[..., None] for p in self.parts], -1)

    def views_of(self, flat: Tensor) -> "Vector":
        """Undo `flattened` for a vector that is shaped like this one. The parts share the memory of `flat`."""
        pieces = flat.split([part.shape[flat.ndim - 1 :].numel() for part in self.parts], -1)
        pairs = zip(pieces, self.parts, strict=True)
        return Vector(*[(piece if part.is_complex() else piece.real).view(part.shape) for piece, part in pairs])

    def where(self, condition: Tensor) -> "Vector":
        """Return the vector with zeros wherever `condition` is false, even in place of NaN."""
        return Vector(*[torch.where(unsqueeze_like(condition, part), part, 0.0) for part in self.parts])


def _scaled(part: Tensor, factor: Tensor) -> Tensor:
    return torch.mul(part, unsqueeze_like(factor, part), out=out_like(part, factor))
