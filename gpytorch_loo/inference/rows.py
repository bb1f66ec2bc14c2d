"""Laplace's method for a log-concave likelihood of several latent values to a row."""

import torch
from torch import Tensor

from ..gaussian.base import Prior, SitePosterior, Sites
from ..gaussian.blocks import trailing
from ..likelihoods.density import Density
from .rule import Approximation, require_proper, taylor_site_term

_LENGTHS = (1.0, 2.0, 1.4, 0.5, 0.25, 0.1, 0.01, 0.001)
_ROUNDING = 1e-9


def row_laplace(
    prior: Prior, density: Density, start: Sites | None, tolerance: float, max_steps: int
) -> Approximation:
    """Newton's method with a line search. The mean under the sites at f is one step from f."""

    def objective(weights: Tensor, latent: Tensor) -> Tensor:
        penalty = 0.5 * (weights * (latent - prior.mean)).sum(0)
        return (density.log_prob(latent) - penalty).sum(-1, keepdim=True)

    weights, latent = torch.zeros_like(prior.mean), prior.mean
    sites, steps = start or _sites_at(density, latent), 0
    while True:
        posterior, steps = prior.condition(sites), steps + 1
        require_proper(posterior.summary.valid)
        residual = _residual(posterior, density)
        if steps >= max_steps or bool((residual <= tolerance).all()):
            break
        mean = posterior.marginals.mean
        there = sites.shift - _times(sites.precision, mean), mean
        del posterior
        trials = [(weights.lerp(there[0], t), latent.lerp(there[1], t)) for t in _LENGTHS]
        best = objective(weights, latent)
        best = best - _ROUNDING * (1 + best.abs())
        for length, trial in zip(_LENGTHS, trials, strict=True):
            value = objective(*trial)
            better = value > best
            weights, latent = trial[0].where(better, weights), trial[1].where(better, latent)
            # Within rounding the objective cannot choose, and the full step is the right one.
            best = (value + (length == 1) * _ROUNDING * (1 + value.abs())).where(better, best)
        sites = _sites_at(density, latent)
    site_term = taylor_site_term(density, posterior.marginals)
    return Approximation(posterior, site_term, residual, residual <= tolerance, steps)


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
