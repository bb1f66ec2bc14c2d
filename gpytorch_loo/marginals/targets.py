"""The "targets", latent values whose marginals are wanted, and their covariances with the data."""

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

_MATRICES, _CROSSES = 14, 4  # the n x n matrices and the n x m matrices in memory at once
_TINY = 1e-200  # a variance may be zero


class TargetMoments(NamedTuple):
    """The targets' means and variances, and their covariances with the n training values."""

    mean: Tensor
    variance: Tensor
    cross: Tensor

    def pick(self, index: Tensor, batch: torch.Size) -> "TargetMoments":
        """Select T of the m targets onto a new first axis, with shapes (T, ..., 1 or n)."""
        parts = self.mean.unsqueeze(-1), self.variance.clamp_min(_TINY).unsqueeze(-1), self.cross
        picked = (part.index_select(-2, index) for part in parts)
        return TargetMoments(*(part.expand(*batch, -1, -1).movedim(-2, 0) for part in picked))

    def shift(self, value: Tensor) -> Tensor:
        """Return the change in the training values' means when a picked target equals `value`."""
        return self.cross * ((value - self.mean) / self.variance)


class FixedTargets(NamedTuple):
    """T targets, each fixed at several values. `value` has shape (nodes, T, ..., 1)."""

    value: Tensor
    prior: TargetMoments
    posterior: TargetMoments
    is_target: Tensor  # a mask, (T, ..., n), of the training row that is the target, if any


@dataclass(frozen=True)
class Targets:
    """The dense prior and posterior of the targets, which are training rows or new inputs."""

    mean: Tensor  # the prior mean at the training inputs; `covariance` is the prior's too
    covariance: Tensor
    density: Density
    rule: SiteRule
    summary: Summary
    prior: TargetMoments
    posterior: TargetMoments
    are_rows: bool

    @staticmethod
    def of(
        prior: Prior,
        density: Density,
        rule: SiteRule,
        posterior: SitePosterior,
        new: TargetMoments | None,
    ) -> "Targets":
        """Build the targets. `new` is the prior at new inputs, or None for the training rows."""
        require_correction_memory(prior.budget, None if new is None else new.mean.shape[-1])
        covariance, summary = prior.matrix(), posterior.summary
        if new is None:
            before = TargetMoments(prior.mean, diagonal(covariance), covariance)
            after = TargetMoments(*summary.marginals, posterior.joint())
        else:
            precision = summary.sites.precision
            cross = DenseFactor(covariance, precision).solve_transposed(new.cross.mT).mT
            mean = new.mean + (new.cross * summary.weights.unsqueeze(-2)).sum(-1)
            variance = new.variance - (new.cross * precision.unsqueeze(-2) * cross).sum(-1)
            before, after = new, TargetMoments(mean, variance, cross)
        return Targets(prior.mean, covariance, density, rule, summary, before, after, new is None)

    def given(self, index: Tensor, values: Tensor) -> FixedTargets:
        """Fix the T targets that `index` selects at `values`, of shape (nodes, ..., T)."""
        batch, rows = values.shape[1:-1], torch.arange(self.mean.shape[-1], device=index.device)
        is_target = (rows == index.view(-1, *[1] * len(batch), 1)) & self.are_rows
        prior, posterior = self.prior.pick(index, batch), self.posterior.pick(index, batch)
        return FixedTargets(values.movedim(-1, 1).unsqueeze(-1), prior, posterior, is_target)

    def conditional_covariance(self, given: FixedTargets) -> Tensor:
        """Return the training values' prior covariance given each target: (T, ..., n, n)."""
        scaled = given.prior.cross / given.prior.variance.sqrt()
        matrix = torch.addcmul(self.covariance, scaled[..., None], scaled[..., None, :], value=-1)
        diagonal(matrix).clamp_min_(0)
        return matrix


def require_correction_memory(budget: MemoryBudget, count: int | None) -> None:
    """Refuse a global correction at `count` new inputs, or at the rows, if it would not fit."""
    work = "a global correction, which is dense,"
    budget.require_dense(_MATRICES, work, "Use the 'local' kind")
    require_memory((*budget.shape, count or 0), _CROSSES, budget.device, work)
