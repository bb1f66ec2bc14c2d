"""A cubic spline for each point, on evenly spaced nodes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..gaussian.triangular import identity
from ..likelihoods.quadrature import spaced


@dataclass(frozen=True)
class Spline:
    """With not-a-knot ends, and straight lines beyond them. Values are (nodes, ..., m)."""

    lower: Tensor
    upper: Tensor
    values: Tensor

    @cached_property
    def _slopes(self) -> Tensor:
        eye = identity(len(self.values), self.values)
        after, before = eye.roll(1, 1), eye.roll(-1, 1)
        left, right = before + 4 * eye + after, 3 * (after - before)
        left[0], right[0] = eye[0] + 2 * eye[1], (4 * eye[1] + eye[2] - 5 * eye[0]) / 2
        left[-1], right[-1] = left[0].flip(0), -right[0].flip(0)
        return torch.tensordot(torch.linalg.solve(left, right), self.values, 1)

    def __call__(self, f: Tensor) -> Tensor:
        """At (samples, ..., m) values."""
        last = len(self.values) - 1
        position = ((f - self.lower) * (last / (self.upper - self.lower))).nan_to_num_(0, 0, 0)
        inside = position.clamp(0, last)
        index = inside.long().clamp_max_(last - 1)
        start, slope = self.values.gather(0, index), self._slopes.gather(0, index)
        rise, end = self.values.gather(0, index + 1) - start, self._slopes.gather(0, index + 1)
        t, beyond = inside - index, position - inside
        cubic = slope + t * (3 * rise - 2 * slope - end + t * (slope + end - 2 * rise))
        return start + t * cubic + beyond * slope.where(beyond < 0, end)

    def sampled(self, count: int) -> Tensor:
        """Its values at so many nodes. If those include its own, they give the same spline."""
        return self(spaced(self.lower, self.upper, count))
