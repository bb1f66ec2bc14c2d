"""Intervals, and the log or logit axes that open them out to the real line."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FAR = 60.0
_BISECTIONS = 70
_INSIDE = 8.0  # where a value on a bound starts


class Bounds(NamedTuple):
    """An interval for each entry. Its ends may be infinite."""

    lower: Tensor
    upper: Tensor

    @property
    def bounded(self) -> Tensor:
        """Where the axis is not the value itself."""
        return self.lower.isfinite() | self.upper.isfinite()

    def value(self, z: Tensor) -> Tensor:
        """From coordinates to the inside of the intervals."""
        below, above = self.lower.isfinite(), self.upper.isfinite()
        lower, upper, near = (
            self.lower.where(below, 0),
            self.upper.where(above, 0),
            z.clamp(-_FAR, _FAR),
        )
        one_sided = torch.where(below, lower + near.exp(), upper - near.neg().exp())
        inside = torch.lerp(lower, upper, near.sigmoid()).where(below & above, one_sided)
        return inside.where(below | above, z)

    def coordinate(self, value: Tensor) -> Tensor:
        """The inverse. A value on a bound moves just inside, and one beyond it well inside."""
        left = (value - self.lower).log().where(self.lower.isfinite(), 0)
        right = (self.upper - value).log().where(self.upper.isfinite(), 0)
        return (left - right).nan_to_num(0, _INSIDE, -_INSIDE).where(self.bounded, value)

    def narrowed(self, side: Callable[[Tensor], Tensor]) -> "Bounds":
        """The part where `side(value)` is zero. It must label each entry's two outsides apart."""

        def value(t: Tensor) -> Tensor:
            return self.value(t.where(self.bounded, t.sinh()))

        def end(own: Tensor, far: float) -> Tensor:
            outer, inner = torch.full_like(own, far), torch.full_like(own, -far)
            label = side(value(outer))
            for _ in range(_BISECTIONS if bool(label.any()) else 0):
                middle = 0.5 * (outer + inner)
                outside = side(value(middle)) == label
                outer, inner = middle.where(outside, outer), inner.where(outside, middle)
            return value(inner).where(label != 0, own)

        return Bounds(end(self.lower, -_FAR), end(self.upper, _FAR))
