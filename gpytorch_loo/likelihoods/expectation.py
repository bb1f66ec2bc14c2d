"""Gaussian expectations by trapezoid rules, which are cheap, and by integration by parts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from .quadrature import TOLERANCE, Landmark, LogFunction, integrate, leading
from .special import LOG_2PI

_REACH = 6.75  # standard deviations
_MAX_GRAINS = 8.0  # grains in a standard deviation, above which the adaptive rule is cheaper
_NO_MASS = -32.0  # the log weight below which a node that overflows is ignored
# The grid for a tilted distribution: its step in standard deviations, and its nodes on each side
_STEP, _HALF = 0.42, 22
_LEAST_GRAINS, _NARROW = 1e-6, 3.0  # the cavities' standard deviations for which it is tried


def by_trapezoids(
    function: Callable[[Tensor], tuple[Tensor, ...]], latent: Marginals, grain: Tensor | float
) -> tuple[Tensor, ...] | None:
    """Return the mean of each output of `function`, or None if `latent` is too wide for the rule.

    The function must grow like a polynomial at most, and be analytic within 1.4 `grain` of the
    real line. The error then falls exponentially with the number of nodes, here to about 1e-8.
    """
    scale = latent.variance.sqrt()
    grains = float((scale / grain).max())
    if not grains <= _MAX_GRAINS:
        return None
    half = math.ceil(_REACH * (1.3 + 2 * grains))
    z = torch.linspace(-_REACH, _REACH, 2 * half + 1, dtype=scale.dtype, device=scale.device)
    weights = (-0.5 * z.square()).softmax(0)
    mean, scale = torch.broadcast_tensors(latent.mean, scale)
    values = function(torch.addcmul(mean, scale, leading(z, mean)))
    return tuple(torch.tensordot(weights, part, 1) for part in values)


def log_mean_by_trapezoids(
    log_prob: LogFunction, latent: Marginals, centre: Tensor, width: Tensor
) -> Tensor | None:
    """Return log E p(y | f) to about 1e-6, or None if a uniform grid around `centre` fails.

    `width` is the width of the likelihood's landmark. The rule is checked against the rule on every
    second node, and its error is about the square of their difference.
    """
    scale = latent.variance.sqrt()
    if not (grains := float((scale / width).max())) <= 2 * _MAX_GRAINS:
        return None
    half = 2 * math.ceil(0.5 * _REACH * (1.3 + 2 * grains))
    steps = torch.linspace(-_REACH, _REACH, 2 * half + 1, dtype=scale.dtype, device=scale.device)
    z = leading(steps, centre) + ((centre - latent.mean) / scale).nan_to_num_(0, 0, 0)
    terms = log_prob(torch.addcmul(latent.mean, scale, z)).addcmul(z, z, value=-0.5)
    peak = terms.amax(0)
    total = terms.sub_(peak).clamp_min_(-100).exp_().sum(0)
    sound = ((2 * terms[::2].sum(0) / total - 1).abs() < 3e-3) & (terms[0] + terms[-1] < 1e-6)
    return peak + (total * _REACH / half).log() - 0.5 * LOG_2PI if bool(sound.all()) else None


class Moments(NamedTuple):
    """What `Integral` holds, without its panels."""

    log_value: Tensor
    mean: Tensor
    variance: Tensor
    scale: Tensor
    error: Tensor


@torch.no_grad()
def tilted_by_trapezoids(
    log_prob: LogFunction,
    slope_and_curvature: Callable[[Tensor], tuple[Tensor, Tensor]],
    cavity: Marginals,
    grain: Tensor | float,
) -> Moments | None:
    """Integrate a log-concave likelihood against a narrow cavity, on a grid around their mode.

    Returns None unless the rule on every second node is already as accurate as `integrate`.
    """
    scale = cavity.variance.sqrt()
    grains = scale / grain
    if not bool(((grains > _LEAST_GRAINS) & (grains < _NARROW)).all()):
        return None
    centre = torch.zeros_like(grains)  # like z below, in the cavity's standard deviations
    for _ in range(2):  # Newton's steps
        slope, curvature = slope_and_curvature(cavity.mean + scale * centre)
        precision = 1 + curvature * cavity.variance
        centre = centre + (slope * scale - centre) / precision
    steps = _STEP * torch.arange(-_HALF, _HALF + 1, dtype=scale.dtype, device=scale.device)
    width = precision.rsqrt()
    z = torch.addcmul(centre, width, leading(steps, centre))
    terms = log_prob(torch.addcmul(cavity.mean, scale, z)).addcmul(z, z, value=-0.5)
    peak = terms.amax(0)
    terms = terms.sub_(peak).clamp_min_(-100).exp_()
    rows = torch.stack([steps**0, steps, steps.square(), (math.pi * steps / _STEP).cos()])
    mass, first, second, gap = torch.tensordot(rows, terms, 1)
    error = (gap.abs() + (terms[0] + terms[-1]) * steps[0].square()) / mass
    if not bool((error < TOLERANCE).all()):
        return None
    log_value, first = peak + (mass * width * _STEP).log() - 0.5 * LOG_2PI, first / mass
    variance = (second / mass - first.square()) / precision
    return Moments(log_value, centre + width * first, variance, scale, error)


def by_parts(
    log_prob: LogFunction, latent: Marginals, landmark: Landmark
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means of `log_prob`, its slope and its curvature, from its values alone.

    Integration by parts moves the derivatives to the Gaussian, so that kinks count in full.
    """
    centre = log_prob(latent.mean)
    # Below this width the differences would be rounding, and the likelihood is a parabola.
    variance = torch.maximum(latent.variance, (1e-4 * landmark.width).square())

    def log_size(f: Tensor) -> Tensor:
        return (log_prob(f) - centre).hypot(centre.new_ones(())).log()

    integral = integrate(log_size, Marginals(latent.mean, variance), landmark)
    z, log_weights = integral.nodes()
    rise = log_prob(latent.mean + integral.scale * z) - centre
    overflow = ~rise.isfinite() & (log_weights < _NO_MASS)
    terms = (rise * log_weights.exp()).masked_fill(overflow, 0)
    mean_rise = terms.sum(0)
    slope = (terms * z).sum(0) / integral.scale
    curvature = (mean_rise - (terms * z.square()).sum(0)) / variance
    return centre + mean_rise + 0.5 * curvature * (variance - latent.variance), slope, curvature
