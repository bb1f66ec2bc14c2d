"""Leave-one-out distributions from the cavities."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals, Prior, Sites, Summary

_TOO_WIDE = 2.0


class LeftOut(NamedTuple):
    """The distribution of each f_i given the other data, and how it was come by: (..., n)."""

    latent: Marginals
    improper: Tensor  # the cavity is no distribution, or nearly none
    refitted: Tensor
    unconverged: Tensor  # the inference that `latent` comes from did not converge


def cavities(prior: Prior, summary: Summary, converged: Tensor) -> LeftOut:
    """LA-LOO or EP-LOO, according to who chose the sites.

    Negative sites can make a cavity improper. Its stand-in is the cavity without those sites,
    and never the posterior marginal, which has seen the point. Just short of that, a cavity is
    far wider than the prior and its mean runs away, so it counts as improper too.
    """
    latent = summary.cavity()
    improper = ~(summary.retained > 0) | (latent.variance > _TOO_WIDE * prior.variance + 1e-200)
    if bool(improper.any()):
        sites = summary.sites
        positive = sites.where(sites.precision >= 0, Sites.flat(sites.precision))
        latent = prior.condition(positive).summary.cavity().where(improper, latent)
    unconverged = ~converged.unsqueeze(-1).expand_as(improper)
    return LeftOut(latent, improper, torch.zeros_like(improper), unconverged)
