"""The continuous ranked probability score: the integral of (F(z) - [z >= y])^2 over z."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..likelihoods.cumulative import normal_cdf
from ..likelihoods.quadrature import leading
from .mixture import Predictive
from .quantiles import Axis, in_range, quantiles

_KNOTS, _TAIL = (129, 257, 513, 1025), 1e-6  # the numbers of knots tried; the mass beyond each end
_ROUGH = 2e-3  # the relative change allowed on halving the knots, which multiplies the error by 16
_MAX_TAIL_SHARE = 1e-3  # of the score, above which the tails beyond the knots flag it


def crps(predictive: Predictive) -> tuple[Tensor, Tensor]:
    """Return each row's CRPS in the user's units, and a mask of the unreliable values.

    A value is unreliable if the tails are too heavy or the quadrature has not converged. For
    discrete y the integral is a sum over the integers.
    """
    if predictive.warp is None and (normal := predictive.normal) is not None:
        scale = normal.variance.sqrt()
        z = (predictive.y - normal.mean) / scale
        standard = z * (2 * normal_cdf(z) - 1) + (-0.5 * z.square()).exp() * math.sqrt(2 / math.pi)
        slope = 1 if predictive.linear is None else predictive.linear[1].abs()
        return slope * scale * (standard - 1 / math.sqrt(math.pi)), torch.zeros_like(z).bool()
    sign = 1 - 2 * predictive.reverses().to(predictive.y)
    y = sign * predictive.observed
    for places in _ever_finer_knots(predictive):
        cdf, knots = predictive.cdf(places), sign * predictive.to_user(places)
        value = _integral(knots, cdf, y, float(predictive.support.discrete))
        rough = torch.zeros_like(value, dtype=torch.bool)
        if not predictive.support.discrete:
            rough = (_integral(knots[::2], cdf[::2], y, 0.0) - value).abs() > _ROUGH * value
        if not bool(rough.any()):
            break
    tails = torch.stack([cdf[0] * (not predictive.support.discrete), 1 - cdf[-1]])
    # A tail far above `_TAIL` is a point mass at the end knot, unless the quantile search diverged.
    tails = tails.where((tails < 100 * _TAIL) | (knots[[0, -1]].abs() > 1e50), 0)
    return value, rough | (tails.square().sum(0) * (knots[-1] - knots[0]) > _MAX_TAIL_SHARE * value)


def _integral(knots: Tensor, cdf: Tensor, y: Tensor, spacing: float) -> Tensor:
    """Integrate (cdf - [z >= y])^2 over z, with `cdf` taken as 0 and 1 outside the knots."""
    lengths, above = knots.diff(dim=0), (1 - cdf).square()
    before = (y - knots[:-1]).clamp_min(0).minimum(lengths)
    inside = _area(cdf.square(), lengths, before, spacing) - _area(above, lengths, before, spacing)
    value = inside + _area(above, lengths, lengths, spacing)
    return value + (y - knots[-1]).clamp_min(0) + (knots[0] - y).clamp_min(0)


def _ever_finer_knots(predictive: Predictive) -> Iterator[Tensor]:
    """Yield ever larger sets of knots, each (knots, ..., n), in the GP's units.

    A small discrete support is listed whole. Otherwise all sets span the same extreme quantiles.
    """
    support, y = predictive.support, predictive.y
    if support.discrete and support.upper - support.lower < 16:
        every = torch.arange(support.lower, support.upper + 2, dtype=y.dtype, device=y.device)
        yield leading(every, y).expand(-1, *y.shape)
        return
    marks = quantiles(predictive, (_TAIL, 0.16, 0.5, 0.84, 1 - _TAIL), tolerance=0.2)
    marks = in_range(predictive, marks)
    for count in _KNOTS:
        yield _knots(predictive, marks, count)


def _knots(predictive: Predictive, marks: Tensor, count: int) -> Tensor:
    """Place knots between the outer quantiles in `marks`: evenly near the median, then wider."""
    support, axis, y = predictive.support, Axis(predictive.support), predictive.y
    steps = leading(torch.arange(count, dtype=y.dtype, device=y.device), y)
    # A quantile may be an end of the support, to rounding.
    first, low, centre, high, last = axis.of(marks).nan_to_num(math.nan, 40, -40)
    if support.discrete:
        high = axis.of(marks[3] + 1)
    scale = (0.5 * (high - low)).clamp(1e-12 * (last - first), last - first + support.discrete)
    start, stop = (((end - centre) / scale.clamp_min(1e-300)).asinh() for end in (first, last))
    knots = axis.at(centre + scale * torch.lerp(start, stop, steps / (count - 1)).sinh())
    if not support.discrete:
        return knots if predictive.warp is None else knots.clamp(marks[0], marks[-1])
    span = marks[-1] - marks[0]
    needed = int(span.nan_to_num(0).clamp_max(count - 3).max()) + 3
    distinct = (knots - steps).cummax(0).values + steps
    return (marks[0] + steps).where(span < count - 2, distinct)[:needed]


def _area(values: Tensor, lengths: Tensor, covered: Tensor, spacing: float) -> Tensor:
    """Integrate a piecewise parabola through `values`, over the first `covered` of each interval.

    A `spacing` of 0 gives the integral, and a `spacing` of 1 the sum over the integers.
    """
    slopes = (values.diff(dim=0) / lengths).where(lengths > 0, 0)
    bends = (slopes.diff(dim=0) / (lengths[1:] + lengths[:-1])).nan_to_num(0, 0, 0)
    bends = 0.5 * (torch.cat([bends[:1], bends]) + torch.cat([bends, bends[-1:]]))
    first = covered * (covered - spacing) / 2
    second = first * (2 * covered - spacing) / 3
    return (values[:-1] * covered + slopes * first + bends * (second - lengths * first)).sum(0)
