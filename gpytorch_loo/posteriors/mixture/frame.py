"""Standardised coordinates around the hyperparameters' highest mode, and the search for others."""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import findings
from ...diagnostics import Diagnostics
from ...errors import NumericalError
from ...gaussian.triangular import identity, inverse, log_abs_det, times
from ...seeding import normal_like, offspring, random_stream
from ...workers import Workers
from .mode import Mode, find_mode, principal_axes
from .points import log_posterior, solve_points
from .problem import HyperparameterProblem, LogPosterior
from .settings import MAP, AroundMode

_PROBE = 2.0  # standard deviations
_ROUNDS, _TRUSTED, _MOST = 5, 1.5, 4.0  # factors by which a probe changes a scale


class Frame(NamedTuple):
    """Standardised coordinates z, (..., *batch, d), in which the posterior is about N(0, I)."""

    mode: Mode
    centre: Tensor
    axes: Tensor

    def spread(self, z: Tensor) -> Tensor:
        """Reshape z, (..., d), so that it broadcasts over the members of the batch."""
        return z.view(*z.shape[:-1], *[1] * (self.axes.dim() - 2), -1)

    def point(self, z: Tensor) -> Tensor:
        """Map z to the hyperparameters' coordinates: centre + axes z."""
        return self.centre + times(self.axes, z)

    @property
    def log_volume(self) -> Tensor:
        """The log Jacobian of `point`."""
        return log_abs_det(self.axes)


def find_frame(
    hyper: HyperparameterProblem, settings: AroundMode, near: Mode | None, workers: Workers
) -> Frame:
    """Find the mode, and standardise along the principal axes of the Hessian there.

    On each axis a split normal is fitted, with one scale for each side, and the frame takes its
    mean and its average scale. Rue, Martino and Chopin (2009, section 6.5) keep the two scales.
    That leaves a kink at the mode, which small designs integrate less well.
    """
    mode = find_mode(hyper, settings, near, workers.progress)
    mode, axes = principal_axes(hyper, mode, workers.progress)
    scales = _scales(hyper, Frame(mode, mode.point, axes), workers)
    below, above = scales.movedim(0, -1).chunk(2, -1)
    centre = mode.point + times(axes, math.sqrt(2 / math.pi) * (above - below))
    return Frame(mode, centre, axes * (0.5 * (above + below)).unsqueeze(-2))


def _scales(hyper: HyperparameterProblem, frame: Frame, workers: Workers) -> Tensor:
    """Return a scale for each side of each axis, of shape (2 d, *batch).

    At `_PROBE` times its scale from the mode, the log posterior has fallen as far as a normal's
    would.
    """
    eye = identity(frame.axes.shape[-1], frame.axes)
    probes = frame.spread(_PROBE * torch.cat([-eye, eye, 0 * eye[:1]]))  # the last is the mode
    values = eye.new_zeros(len(probes), *hyper.space.batch)
    scales, last = torch.ones_like(values), torch.ones_like(values)
    again = torch.ones_like(values, dtype=torch.bool)
    for _ in range(_ROUNDS):
        index = again.view(len(again), -1).any(-1).nonzero().squeeze(1)
        if not len(index):
            break
        points = frame.point((scales.unsqueeze(-1) * probes)[index])
        chunks = solve_points(hyper, points, [frame.mode.sites] * len(index), workers, assess=False)
        values[index] = log_posterior(hyper, chunks, len(index))
        again[-1], fall = False, (values[-1] - values).clamp_min(0)
        factor = (_PROBE / (2 * fall).sqrt()).clamp(1 / _MOST, _MOST).where(again, 1)
        # Near a steep wall the factors would oscillate, so a reversal goes at most half way back.
        limit = torch.maximum(last, 1 / last).sqrt()
        factor = last = factor.where((factor - 1) * (last - 1) >= 0, factor.clamp(1 / limit, limit))
        scales, again = scales * factor, factor.log().abs() > math.log(_TRUSTED)
    return scales[:-1]


_REACH = 1.5, 2.0, 2.5, 3.0  # the distance of each pair of opposite starts, on log and logit axes
# a mode counts if it is this close in height, in nats, and this many standard deviations away
_CLOSE, _APART = 3.0, 4.0
_VISITED = 0.01  # the share of the draws near a mode below which the mode counts as missed


class Survey(NamedTuple):
    """A frame at the highest mode found, and the end points of K searches: (K, *batch, d)."""

    frame: Frame
    points: Tensor
    gaps: Tensor  # how far each end point's log posterior is below the highest

    def diagnose(self, draws: Tensor) -> Diagnostics:
        """Return a warning if the draws, (S, *batch, d), missed a mode of similar height."""
        frame = self.frame
        whiten = inverse(frame.axes).mT
        z, modes = (((p - frame.mode.point).unsqueeze(-2) @ whiten) for p in (draws, self.points))
        missed = torch.zeros_like(self.gaps[0], dtype=torch.bool)
        for mode, gap in zip(modes, self.gaps, strict=True):
            length = mode.square().sum((-2, -1))
            visits = ((z * mode).sum((-2, -1)) > 0.5 * length).double().mean(0)
            missed |= (gap < _CLOSE) & (length > _APART**2) & (visits < _VISITED)
        return Diagnostics([findings.SECOND_MODE()] * bool(missed.any()))


def survey(hyper: HyperparameterProblem, near: Mode | None, workers: Workers) -> Survey:
    """Search for modes from several scattered starts, or for a fold only from the mode `near`."""
    space, first = hyper.coordinates, find_mode(hyper, MAP(), near, workers.progress)

    def search(number: int) -> tuple[Tensor, Tensor]:
        point = first.point
        if number:
            with random_stream(point, offspring(hyper.seed, 3, (number - 1) // 2)):
                direction = (-1) ** number * normal_like(point).sign() * space.bounded
            start = Mode(point + _REACH[(number - 1) // 2] * direction, None)
            with contextlib.suppress(NumericalError):
                point = find_mode(hyper, MAP(1e-4, 60), start, False).point
        return point, LogPosterior(hyper)(point)

    numbers = range(1 if near else 1 + 2 * len(_REACH))
    found = workers.map(search, numbers, "Looking for other modes", "search")
    points, values = map(torch.stack, zip(*found, strict=True))
    gaps = values.amax(0) - values
    best = gaps.argmin(0).where(gaps[0] > 0.1, 0)
    point = points.take_along_dim(best[None, ..., None], 0)[0]
    start = Mode(point, None) if bool(best.any()) else first
    return Survey(find_frame(hyper, MAP(), start, workers), points, gaps)
