"""Derivatives of the posterior marginals in the prior and in the sites, for reverse-mode use.

With A = (I + K T)^-1, the weights a and the posterior covariance S, the mean of point i moves by [A
(dm + dK a) + S ds]_i, and its variance by [A dK A' - S dT S]_ii. Here ds is the change of the
sites' slopes at the posterior mean. The site of point i is left out of both, as in its cavity.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..memory import require_memory
from .base import Marginals, Prior, SitePosterior
from .low_rank import LowRankPosterior, LowRankPrior
from .triangular import diagonal, times

_MATRICES = 10  # with the kernel's graph


class SiteGradient(NamedTuple):
    """An objective's gradient in each site's slope at the posterior mean, and in its precision."""

    slope: Tensor
    precision: Tensor


class Sensitivity(ABC):
    """Propagates `upstream`, an objective's gradient in the marginal means and variances."""

    @staticmethod
    def of(posterior: SitePosterior) -> "Sensitivity":
        """Return the sensitivity of a posterior that has one latent value in each row."""
        return _LowRank(posterior) if isinstance(posterior, LowRankPosterior) else _Dense(posterior)

    @abstractmethod
    def in_sites(self, upstream: Marginals) -> SiteGradient:
        """Return the objective's gradient in the sites, with the prior held fixed."""

    @abstractmethod
    def surrogate(self, prior: Prior, upstream: Marginals) -> Tensor:
        """Return a zero with the objective's gradient in `prior`, with the sites held fixed.

        This may overwrite the object's matrices, so it must be the last call.
        """


class _Dense(Sensitivity):
    def __init__(self, posterior: SitePosterior) -> None:
        self._summary = summary = posterior.summary
        shape, device = summary.weights.shape, summary.weights.device
        remedy = "Pass inducing_points= to the strategy, or use fewer rows"
        require_memory((*shape, shape[-1]), _MATRICES, device, "the LOO objective", remedy=remedy)
        self._others = posterior.joint()
        diagonal(self._others).zero_()
        self._squares = self._others.square()

    def in_sites(self, upstream: Marginals) -> SiteGradient:
        return SiteGradient(
            times(self._others, upstream.mean), -times(self._squares, upstream.variance)
        )

    def surrogate(self, prior: Prior, upstream: Marginals) -> Tensor:
        summary = self._summary
        passed = self._others.mul_(-summary.sites.precision.unsqueeze(-2))  # A
        diagonal(passed).copy_(summary.retained)
        in_mean = times(passed.mT, upstream.mean)
        scaled = torch.mul(passed, upstream.variance.unsqueeze(-1), out=self._squares)
        in_covariance = passed.mT @ scaled
        for left, right in ((in_mean, summary.weights), (summary.weights, in_mean)):
            in_covariance.addcmul_(left.unsqueeze(-1), right.unsqueeze(-2), value=0.5)
        return linear(prior.mean, in_mean, 1) + linear(prior.matrix(), in_covariance, 2)


class _LowRank(Sensitivity):
    """In the notation of `low_rank`, with features F: A = diag(r) - r F S F' diag(t)."""

    def __init__(self, posterior: LowRankPosterior) -> None:
        self._posterior = posterior

    def in_sites(self, upstream: Marginals) -> SiteGradient:
        posterior = self._posterior
        features, passed = posterior.prior.features, posterior.factor.passed
        through = posterior.factor.covariance_times(times(features.mT, passed * upstream.mean))
        slope = times(features, through) - posterior.shared * passed * upstream.mean
        return SiteGradient(passed * slope, -passed.square() * self._from_others(upstream.variance))

    def _from_others(self, vector: Tensor) -> Tensor:
        diagonal_term = (self._posterior.factor.passed * self._posterior.shared) ** 2 * vector
        return self._posterior.coupling(vector) - diagonal_term

    def surrogate(self, prior: Prior, upstream: Marginals) -> Tensor:
        posterior, factor = self._posterior, self._posterior.factor
        features, summary = posterior.prior.features, posterior.summary
        in_mean, weights = posterior.solve(upstream.mean).weights, summary.weights
        solved = features @ (factor.inverse.mT @ factor.inverse)
        # A F = r F S, so the gradient in the features is 2 A' diag(upstream.variance) r F S, plus a
        # term of rank two from the mean.
        in_features = (2 * factor.passed.square() * upstream.variance).unsqueeze(-1) * solved
        in_features -= (solved @ (features.mT @ in_features)).mul_(factor.precision.unsqueeze(-1))
        for left, right in ((in_mean, weights), (weights, in_mean)):
            in_features.addcmul_(left.unsqueeze(-1), times(features.mT, right).unsqueeze(-2))
        in_residual = in_mean * weights + upstream.variance * summary.retained.square()
        in_residual += factor.precision.square() * self._from_others(upstream.variance)
        live = cast(LowRankPrior, prior)
        vectors = linear(live.mean, in_mean, 1) + linear(live.residual, in_residual, 1)
        return vectors + linear(live.features, in_features, 2)


def linear(values: Tensor, gradient: Tensor, axes: int) -> Tensor:
    """Return a zero for each member of the batch, whose gradient in `values` is `gradient`.

    The last `axes` axes belong to one member.
    """
    return _Linear.apply(values.expand_as(gradient), gradient, axes)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, gradient: Tensor, axes: int) -> Tensor:
        ctx.save_for_backward(gradient)
        ctx.axes = axes
        return gradient.new_zeros(gradient.shape[:-axes])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream.reshape(*upstream.shape, *[1] * ctx.axes) * ctx.saved_tensors[0], None, None
