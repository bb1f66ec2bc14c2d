"""Log and logit maps between intervals and the real line."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FAR = 60.0  # coordinates are clamped to this size before exp or sigmoid
_BISECTIONS = 70
_INSIDE = 8.0  # where a value on a bound starts


class Bounds(NamedTuple):
    """An interval for each entry. Its ends may be infinite."""

    lower: Tensor
    upper: Tensor

    @property
    def bounded(self) -> Tensor:
        """A mask of the entries that have a finite end, and so a log or logit axis."""
        return self.lower.isfinite() | self.upper.isfinite()

    def value(self, z: Tensor) -> Tensor:
        """Map unconstrained coordinates to values inside the intervals."""
        below, above = self.lower.isfinite(), self.upper.isfinite()
        lower, upper = self.lower.where(below, 0), self.upper.where(above, 0)
        near = z.clamp(-_FAR, _FAR)
        one_sided = torch.where(below, lower + near.exp(), upper - near.neg().exp())
        inside = torch.lerp(lower, upper, near.sigmoid()).where(below & above, one_sided)
        return inside.where(below | above, z)

    def coordinate(self, value: Tensor) -> Tensor:
        """Invert `value`. A value on a bound moves just inside, and one beyond it well inside."""
        left = (value - self.lower).log().where(self.lower.isfinite(), 0)
        right = (self.upper - value).log().where(self.upper.isfinite(), 0)
        return (left - right).nan_to_num(0, _INSIDE, -_INSIDE).where(self.bounded, value)

    def narrowed(self, side: Callable[[Tensor], Tensor]) -> "Bounds":
        """Return the part of each interval where `side(value)` is zero, found by bisection.

        `side` must return different nonzero labels below and above that part.
        """

        def value(t: Tensor) -> Tensor:
            return self.value(t.where(self.bounded, t.sinh()))

        def end(bound: Tensor, far: float) -> Tensor:
            outer, inner = torch.full_like(bound, far), torch.full_like(bound, -far)
            label = side(value(outer))
            for _ in range(_BISECTIONS if bool(label.any()) else 0):
                middle = 0.5 * (outer + inner)
                outside = side(value(middle)) == label
                outer, inner = middle.where(outside, outer), inner.where(outside, middle)
            return value(inner).where(label != 0, bound)

        return Bounds(end(self.lower, -_FAR), end(self.upper, _FAR))
