"""The double loop, for problems on which parallel EP does not settle.

If the marginals that define the cavities are held fixed, moment matching minimises a convex
function of the sites. The inner loop descends that function. The outer loop takes the marginals
of the new posterior (Jylanki, Vanhatalo and Vehtari 2011, section 4).
"""

import torch
from torch import Tensor

from .sweep import Iterate, Sweeper

_INNER_STEPS = 3
_OUTER_STEPS = 12


def double_loop(sweep: Sweeper, start: Iterate, tolerance: float) -> Iterate:
    """Move towards a fixed point, and return the last iterate whose cavities are proper."""
    outer = start
    active = start.residual > tolerance
    rate = torch.full_like(start.residual, 0.5)
    # A held-out row must keep a zero site. Otherwise a refit would leave the path that inference
    # takes without the row, and could reach another fixed point.
    observed = (start.sites + start.update != 0).any(0)
    for _ in range(_OUTER_STEPS):
        marginals, inner = _natural(outer), outer
        direction = outer.update
        for _ in range(_INNER_STEPS):
            if sweep.exhausted or not bool(active.any()):
                return outer
            slope = _slope(inner, marginals, sweep.fraction, direction)
            trial = sweep(inner.sites + active * rate * direction, marginals)
            ahead = _slope(trial, marginals, sweep.fraction, direction)
            # The function is convex, so a step that stops short of a steep rise has descended.
            accepted = trial.proper & (ahead < -0.5 * slope)
            secant = (slope / (slope - ahead)).nan_to_num(0.5).clamp(0.1, 2.0)
            rate = (rate * secant.where(trial.proper, 0.25)).clamp(1e-6, 1.0)
            inner = trial.where(accepted, inner)
            direction = inner.update + observed * (marginals - _natural(inner)) / sweep.fraction
        if sweep.exhausted:
            break
        trial = sweep(inner.sites)
        outer = trial.where(trial.proper & active, outer)
        active = active & trial.proper & (outer.residual > tolerance)
    return outer


def _natural(iterate: Iterate) -> Tensor:
    """Return the marginals' natural parameters, precision and precision * mean, stacked."""
    precision = 1 / iterate.variance.clamp_min(1e-100)
    return torch.stack([precision, precision * iterate.mean])


def _slope(iterate: Iterate, marginals: Tensor, power: Tensor | float, direction: Tensor) -> Tensor:
    """Return the inner objective's derivative along `direction`, of shape (..., 1).

    Its gradient in the sites is the posterior's moments minus the tilted moments.
    """
    precision, shift = marginals + power * iterate.update
    gap = iterate.mean - shift / precision
    second = iterate.variance - 1 / precision + gap * (iterate.mean + shift / precision)
    return (direction[1] * gap - 0.5 * direction[0] * second).sum(-1, keepdim=True)
