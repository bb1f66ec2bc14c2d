"""Exact inference: a Gaussian likelihood is its own site."""

from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from torch import Tensor

from ..gaussian.base import Marginals, Prior, Sites
from ..likelihoods.density import Density
from ..likelihoods.regression import Gaussian
from .rule import Approximation, SiteRule, require_proper, zero_with_gradient


@dataclass(frozen=True)
class Exact(SiteRule):
    """What Laplace's method and EP both come to when the density is a `Gaussian`."""

    _name: ClassVar[str] = "exact"

    def _solve(self, prior: Prior, density: Density, start: Sites | None = None) -> Approximation:
        sites = cast(Gaussian, density).sites
        posterior = prior.condition(Sites(*(part.expand_as(prior.mean) for part in sites)))
        summary = posterior.summary
        require_proper(summary.valid)
        site_term = _expected_log_prob(density, summary.marginals)
        return Approximation(
            posterior, site_term, torch.zeros_like(summary.log_det), summary.valid, steps=1
        )

    def _surrogate(self, found: Approximation, prior: Prior, density: Density) -> Tensor:
        site_term = _expected_log_prob(density, found.posterior.summary.marginals)
        return found.posterior.evidence_surrogate(prior, None) + zero_with_gradient(site_term)


def _expected_log_prob(density: Density, latent: Marginals) -> Tensor:
    return density.log_prob(latent.mean) - 0.5 * latent.variance / cast(Gaussian, density).noise
