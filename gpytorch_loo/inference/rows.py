"""Laplace's method for a log-concave likelihood of several latent values in each row."""

import torch
from torch import Tensor

from ..gaussian.base import Prior, SitePosterior, Sites
from ..gaussian.blocks import trailing
from ..likelihoods.density import Density
from ..likelihoods.quadrature import leading
from .rule import Approximation, require_proper, taylor_site_term

# Where the likelihood is saturated it has no curvature, and a whole step is far too long.
_SHORT_LENGTHS = (*(0.5**k for k in range(1, 9)), *(0.25**k for k in range(5, 20)))
_LENGTHS = (1.0, 2.0, 1.4, 0.7, *_SHORT_LENGTHS, 0.0)
_ROUNDING = 1e-9  # the relative change of the objective that is put down to rounding


def row_laplace(
    prior: Prior, density: Density, start: Sites | None, tolerance: float, max_steps: int
) -> Approximation:
    """Find the mode by Newton's method with a line search, and return Laplace's approximation.

    The posterior mean under the Taylor sites at f is the end of a full Newton step from f.
    """
    weights, latent = torch.zeros_like(prior.mean), prior.mean
    sites, steps = start or _sites_at(density, torch.zeros_like(latent)), 0
    while True:
        posterior, steps = prior.condition(sites), steps + 1
        require_proper(posterior.summary.valid)
        residual = _residual(posterior, density)
        if steps >= max_steps or bool((residual <= tolerance).all()):
            break
        mean = posterior.marginals.mean
        there = sites.shift - _times(sites.precision, mean), mean
        del posterior
        length = _best_length(prior, density, (weights, latent), there)
        weights, latent = weights.lerp(there[0], length), latent.lerp(there[1], length)
        sites = _sites_at(density, latent)
    site_term = taylor_site_term(density, posterior.marginals)
    return Approximation(posterior, site_term, residual, residual <= tolerance, steps)


def _best_length(
    prior: Prior, density: Density, here: tuple[Tensor, Tensor], there: tuple[Tensor, Tensor]
) -> Tensor:
    """Return the best step length, (..., 1), from one pair (weights, latent) towards another."""
    lengths = prior.mean.new_tensor(_LENGTHS)
    weights, latent = (
        old.unsqueeze(1).lerp(new.unsqueeze(1), leading(lengths, new[0]))
        for old, new in zip(here, there, strict=True)
    )
    penalty = 0.5 * (weights * (latent - prior.mean.unsqueeze(1))).sum(0)
    values = (density.log_prob(latent) - penalty).sum(-1, keepdim=True).nan_to_num(-torch.inf)
    # Within rounding the objective cannot choose, and the full step is the right one.
    values[0] += _ROUNDING * (1 + values[-1].abs())
    return lengths[values.argmax(0)]


def _times(blocks: Tensor, vector: Tensor) -> Tensor:
    return (blocks * vector).sum(1)


def _sites_at(density: Density, latent: Tensor) -> Sites:
    slope, curvature = density.slope_and_curvature(latent)
    return Sites(curvature, _times(curvature, latent) + slope)


def _residual(posterior: SitePosterior, density: Density) -> Tensor:
    (mean, variance), sites = posterior.marginals, posterior.sites
    slope, curvature = density.slope_and_curvature(mean)
    pull = slope - sites.shift + _times(sites.precision, mean)
    change = trailing(curvature - sites.precision) @ trailing(variance)
    squares = torch.maximum(
        (pull * _times(variance, pull)).sum(0), (change * change.mT).sum((-2, -1))
    )
    return squares.amax(-1).clamp_min(0).sqrt().nan_to_num(torch.inf, torch.inf)
