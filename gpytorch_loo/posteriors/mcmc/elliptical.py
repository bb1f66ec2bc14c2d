"""Elliptical slice sampling (Murray, Adams and MacKay 2010), for a batch of chains at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...seeding import generator, normal_like, uniform_like
from .chain import ChainKernel, Params
from .target import Target

_MAX_SHRINKS = 60
_WIDTH = 9.0  # the first bracket's width over the mean accepted angle; about three slices
# the total squared angle that one draw aims at; the most ellipses in a draw
_PROGRESS, _MAX_REPEATS = 6.0, 25
_DEGREES = 5.0  # degrees of freedom of the Student-t in `heavy_step`


def shrink(
    log_density: Callable[[Tensor], Tensor], current: Tensor, width: Tensor | float = 2 * math.pi
) -> tuple[Tensor, Tensor]:
    """Shrink a bracket of angles until one is on the slice; return it and its log density.

    `current` is the log density at angle zero. The last call of `log_density` is at the returned
    angle, so a caller may keep what that call computed.
    """
    threshold = current + uniform_like(current).log()
    lower = -width * uniform_like(current)
    upper, angle = lower + width, torch.zeros_like(current)
    pending = torch.ones_like(current, dtype=torch.bool)
    for _ in range(_MAX_SHRINKS):
        angle = torch.lerp(lower, upper, uniform_like(current)).where(pending, angle)
        reached = log_density(angle)
        pending = pending & ~(reached > threshold)
        if not bool(pending.any()):
            return angle, reached
        lower, upper = angle.where(angle < 0, lower), angle.where(angle >= 0, upper)
    angle = angle.masked_fill(pending, 0)
    return angle, log_density(angle)


class EllipticalSlice(ChainKernel):
    """Elliptical slice sampling of a target's whitened coordinates, "z".

    The warm-up tunes the width of the bracket and the number of ellipses in one draw.
    """

    def __init__(self, target: Target) -> None:
        super().__init__({"z": target.start()})
        self.target, self._repeats = target, 1
        self._angle = torch.ones_like(target.mean[..., :1])  # the mean accepted absolute angle

    def sample(self, params: Params) -> Params:
        target, z, rate = self.target, params["z"], self._tuning_rate()
        offset, width = target.move(z), (_WIDTH * self._angle).clamp_max(2 * math.pi)
        value, travelled = target.log_ratio(target.mean + offset), torch.zeros_like(width)
        for _ in range(self._repeats):
            other = normal_like(z)
            across = target.move(other)

            def along(angle: Tensor, offset: Tensor = offset, across: Tensor = across) -> Tensor:
                return target.log_ratio(_turn(offset, across, angle).add_(target.mean))

            angle, value = shrink(along, value, width)
            z, offset = _turn(z, other, angle), _turn(offset, across, angle)
            travelled += angle.abs()
        if rate:
            self._angle = self._angle.lerp(travelled / self._repeats, rate).clamp_min(1e-6)
            renewed = float(self._angle.square().median())
            self._repeats = min(math.ceil(_PROGRESS / renewed), _MAX_REPEATS)
        return {"z": z}


def heavy_step(
    log_density: Callable[[Tensor], Tensor], point: Tensor, current: Tensor
) -> tuple[Tensor, Tensor]:
    """Take one slice step on a roughly standard density; return the point and its log density.

    A Student-t stands in for the prior, as a mixture over the scale of the ellipse (Nishihara,
    Murray and Adams 2014). Points are (..., d), and densities (..., 1).
    """
    shape = 0.5 * (_DEGREES + point.shape[-1])

    def spread(point: Tensor) -> Tensor:
        return 0.5 * (_DEGREES + point.square().sum(-1, keepdim=True))

    other = normal_like(point)
    gamma = torch._standard_gamma(torch.full_like(current, shape), generator()) / spread(point)
    other = other / gamma.sqrt()

    def along(angle: Tensor) -> Tensor:
        there = _turn(point, other, angle)
        return log_density(there) + shape * spread(there).log()

    angle, value = shrink(along, current + shape * spread(point).log())
    reached = _turn(point, other, angle)
    return reached, value - shape * spread(reached).log()


class HeavySlice(ChainKernel):
    """A kernel that applies `heavy_step` to the parameter "z"."""

    def __init__(self, log_density: Callable[[Tensor], Tensor], start: Tensor) -> None:
        super().__init__({"z": start})
        self._log_density = log_density
        self._last: tuple[Tensor, Tensor] | None = None

    def sample(self, params: Params) -> Params:
        z = params["z"]
        value = self._last[1] if self._last and self._last[0] is z else self._log_density(z)
        self._last = heavy_step(self._log_density, z, value)
        return {"z": self._last[0]}


def _turn(first: Tensor, second: Tensor, angle: Tensor) -> Tensor:
    return (first * angle.cos()).addcmul_(second, angle.sin())
