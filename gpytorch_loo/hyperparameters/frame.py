"""Coordinates in which the hyperparameters' posterior is roughly standard."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.triangular import identity, log_abs_det, times
from ..workers import Workers
from .family import Family
from .mode import Mode, find_mode, principal_axes
from .points import log_posterior, solve_points
from .settings import AroundMode

_PROBE = 2.0  # standard deviations
_ROUNDS, _TRUSTED, _MOST = 5, 1.5, 4.0  # factors by which a probe changes a scale


class Frame(NamedTuple):
    """Values of z are (..., *batch, d)."""

    mode: Mode
    centre: Tensor
    axes: Tensor

    def spread(self, z: Tensor) -> Tensor:
        """The same values, (..., d), for each member of the batch."""
        return z.view(*z.shape[:-1], *[1] * (self.axes.dim() - 2), -1)

    def point(self, z: Tensor) -> Tensor:
        """Linear in z."""
        return self.centre + times(self.axes, z)

    @property
    def log_volume(self) -> Tensor:
        """The log Jacobian of `point`."""
        return log_abs_det(self.axes)


def find_frame(family: Family, settings: AroundMode, near: Mode | None, workers: Workers) -> Frame:
    """Each principal axis gets the mean and spread of a normal with a scale for each side.

    Rue, Martino and Chopin 2009, section 6.5, keep the two scales. That leaves a kink at the mode,
    which small designs integrate less well.
    """
    mode = find_mode(family, settings, near, workers.progress)
    mode, axes = principal_axes(family, mode, workers.progress)
    below, above = (
        _scales(family, Frame(mode, mode.point, axes), workers).movedim(0, -1).chunk(2, -1)
    )
    centre = mode.point + times(axes, math.sqrt(2 / math.pi) * (above - below))
    return Frame(mode, centre, axes * (0.5 * (above + below)).unsqueeze(-2))


def _scales(family: Family, frame: Frame, workers: Workers) -> Tensor:
    """Those at which a normal would fall as far as the posterior does: (2 d, *batch)."""
    eye = identity(frame.axes.shape[-1], frame.axes)
    probes = frame.spread(_PROBE * torch.cat([-eye, eye, 0 * eye[:1]]))  # the last is the mode
    values = eye.new_zeros(len(probes), *family.space.batch)
    scales, last = torch.ones_like(values), torch.ones_like(values)
    again = torch.ones_like(values, dtype=torch.bool)
    for _ in range(_ROUNDS):
        index = again.view(len(again), -1).any(-1).nonzero().squeeze(1)
        if not len(index):
            break
        points = frame.point((scales.unsqueeze(-1) * probes)[index])
        chunks = solve_points(
            family, points, [frame.mode.sites] * len(index), workers, assess=False
        )
        values[index] = log_posterior(family, chunks, len(index))
        again[-1], fall = False, (values[-1] - values).clamp_min(0)
        factor = (_PROBE / (2 * fall).sqrt()).clamp(1 / _MOST, _MOST).where(again, 1)
        # Beside a wall the factors would swing to and fro, so a swing goes half way back at most.
        limit = torch.maximum(last, 1 / last).sqrt()
        factor = last = factor.where((factor - 1) * (last - 1) >= 0, factor.clamp(1 / limit, limit))
        scales, again = scales * factor, factor.log().abs() > math.log(_TRUSTED)
    return scales[:-1]
