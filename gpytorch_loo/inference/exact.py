"""Exact inference: a Gaussian likelihood is its own site."""

from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from torch import Tensor

from ..gaussian.base import Prior, Sites
from ..likelihoods.density import Density
from .rule import Approximation, SiteRule, require_proper, taylor_site_term, zero_with_gradient


@dataclass(frozen=True)
class Exact(SiteRule):
    """What Laplace's method and EP both come to when the density is Gaussian in f."""

    _name: ClassVar[str] = "exact"

    def _solve(self, prior: Prior, density: Density, start: Sites | None = None) -> Approximation:
        sites = cast(Sites, density.sites)
        posterior = prior.condition(sites.expand_as(prior.mean))
        summary = posterior.summary
        require_proper(summary.valid)
        site_term = taylor_site_term(density, posterior.marginals)
        return Approximation(
            posterior, site_term, torch.zeros_like(summary.log_det), summary.valid, steps=1
        )

    def _surrogate(self, found: Approximation, prior: Prior, density: Density) -> Tensor:
        site_term = taylor_site_term(density, found.posterior.marginals)
        return found.posterior.evidence_surrogate(prior, None) + zero_with_gradient(site_term)
