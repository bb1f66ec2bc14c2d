"""One parallel sweep of expectation propagation: factorise, form the cavities, match moments."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..gaussian.base import Marginals, Prior, SitePosterior, Sites
from ..likelihoods.density import Density, Tilted


class Iterate(NamedTuple):
    """What is kept of a sweep. Sites are stacked as (2, ..., n), and scalars are (..., 1)."""

    sites: Tensor
    update: Tensor  # what moment matching would add to them
    mean: Tensor
    variance: Tensor
    proper: Tensor  # whether the posterior and every cavity are

    def standardise(self, change: Tensor) -> Tensor:
        """What a change of sites does to each marginal's precision and mean, without units."""
        precision, shift = change
        pull = shift - precision * self.mean
        return torch.stack([precision * self.variance, pull * self.variance.sqrt()])

    @property
    def residual(self) -> Tensor:
        """The largest entry of the standardised update."""
        largest = self.standardise(self.update).abs().amax(0).amax(-1, keepdim=True)
        return largest.masked_fill(~self.proper, torch.inf)

    def where(self, keep: Tensor, other: "Iterate") -> "Iterate":
        """This iterate for the members of the batch where `keep` holds, and `other` elsewhere."""
        return Iterate(*(torch.where(keep, *pair) for pair in zip(self, other, strict=True)))


class Sweeps(Protocol):
    """What parallel EP iterates."""

    density: Density

    @property
    def exhausted(self) -> bool:
        """Whether the steps are used up."""

    def __call__(self, sites: Tensor, /) -> Iterate:
        """Sweep from these sites."""


class Sweeper:
    """Runs sweeps on one problem and counts them. Only the last posterior stays in memory."""

    posterior: SitePosterior
    tilted: Tilted
    last: Iterate

    def __init__(self, prior: Prior, density: Density, max_steps: int) -> None:
        self.prior, self.density, self._max_steps = prior, density, max_steps
        self.power: Tensor | None = None
        self.steps = 0

    @property
    def exhausted(self) -> bool:
        """Whether the steps are used up."""
        return self.steps >= self._max_steps

    @property
    def fraction(self) -> Tensor | float:
        """The power of each site that a cavity lacks."""
        return 1.0 if self.power is None else self.power

    def __call__(self, sites: Tensor, marginals: Tensor | None = None) -> Iterate:
        """Sweep from these sites.

        The cavities come from the posterior's own marginals, unless others are given as
        stacked natural parameters.
        """
        self.steps += 1
        vars(self).pop("posterior", None)
        self.posterior = self.prior.condition(Sites(*sites))
        summary = self.posterior.summary
        if marginals is None:
            cavity, share = summary.cavity(self.fraction), summary.cavity_share(self.fraction)
        else:
            share, shift = marginals - self.fraction * sites
            cavity = Marginals(shift / share, 1 / share)
        proper = summary.valid[..., None] & (share > 0).all(-1, keepdim=True)
        # The prior stands in for improper cavities, whose results are discarded.
        cavity = cavity.where(proper, Marginals(self.prior.mean, self.prior.variance))
        self.tilted = self.density.tilted(cavity, self.power)
        update = torch.stack(self.tilted.sites.expand_as(sites[0])) / self.fraction - sites
        finite = (update.sum(0) + self.tilted.log_normalizer).isfinite().all(-1, keepdim=True)
        proper = proper & finite
        self.last = Iterate(sites, update.where(proper, 0), *summary.marginals, proper)
        return self.last
