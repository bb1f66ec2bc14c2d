"""The latent values whose marginals are wanted, and how each goes with those of the data."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import MemoryBudget, Prior, SitePosterior, Summary
from ..gaussian.dense import DenseFactor
from ..gaussian.triangular import diagonal
from ..inference.rule import SiteRule
from ..likelihoods.density import Density
from ..memory import require_memory

_MATRICES, _CROSSES = 12, 4
_TINY = 1e-200  # a variance may be zero


class Link(NamedTuple):
    """A Gaussian's moments at the targets, and their covariances with the n data."""

    mean: Tensor
    variance: Tensor
    cross: Tensor

    def pick(self, index: Tensor, batch: torch.Size) -> "Link":
        """From (..., m) and (..., m, n), some targets on a first axis: (T, ..., 1 or n)."""
        parts = self.mean.unsqueeze(-1), self.variance.clamp_min(_TINY).unsqueeze(-1), self.cross
        picked = (part.index_select(-2, index) for part in parts)
        return Link(*(part.expand(*batch, -1, -1).movedim(-2, 0) for part in picked))

    def shift(self, value: Tensor) -> Tensor:
        """How far the data's means move if a picked target has this value."""
        return self.cross * ((value - self.mean) / self.variance)


class Given(NamedTuple):
    """Some targets, each at several values: (nodes, T, ..., 1)."""

    value: Tensor
    prior: Link
    posterior: Link
    own: Tensor  # the row that each one is, as a mask


@dataclass(frozen=True)
class Targets:
    """The training rows, or new inputs. All matrices are dense."""

    mean: Tensor  # of the data's prior, like `covariance`
    covariance: Tensor
    density: Density
    rule: SiteRule
    summary: Summary
    prior: Link
    posterior: Link
    are_rows: bool

    @staticmethod
    def of(
        prior: Prior, density: Density, rule: SiteRule, posterior: SitePosterior, new: Link | None
    ) -> "Targets":
        """`new` is the prior at new inputs, if they are not the rows."""
        require_correction_memory(prior.budget, None if new is None else new.mean.shape[-1])
        covariance, summary = prior.matrix(), posterior.summary
        if new is None:
            links = (
                Link(prior.mean, diagonal(covariance), covariance),
                Link(*summary.marginals, posterior.joint()),
            )
        else:
            precision = summary.sites.precision.unsqueeze(-2)
            cross = DenseFactor(covariance, summary.sites.precision).pass_on(new.cross.mT).mT
            mean = new.mean + (new.cross * summary.weights.unsqueeze(-2)).sum(-1)
            variance = new.variance - (new.cross * precision * cross).sum(-1)
            links = new, Link(mean, variance, cross)
        return Targets(prior.mean, covariance, density, rule, summary, *links, new is None)

    def given(self, index: Tensor, values: Tensor) -> Given:
        """`values` is (nodes, ..., T)."""
        batch, rows = values.shape[1:-1], torch.arange(self.mean.shape[-1], device=index.device)
        own = (rows == index.view(-1, *[1] * len(batch), 1)) & self.are_rows
        links = (link.pick(index, batch) for link in (self.prior, self.posterior))
        return Given(values.movedim(-1, 1).unsqueeze(-1), next(links), next(links), own)

    def conditional_covariance(self, given: Given) -> Tensor:
        """The prior's, once a target is known: (T, ..., n, n)."""
        scaled = given.prior.cross / given.prior.variance.sqrt()
        matrix = torch.addcmul(self.covariance, scaled[..., None], scaled[..., None, :], value=-1)
        diagonal(matrix).clamp_min_(0)
        return matrix


def require_correction_memory(budget: MemoryBudget, count: int | None) -> None:
    """Refuse a global correction at `count` new inputs, or at the rows, if it would not fit."""
    work = "a global correction, which is dense,"
    budget.require_dense(_MATRICES, work, "Use the 'local' kind")
    require_memory((*budget.shape, count or 0), _CROSSES, budget.device, work)
