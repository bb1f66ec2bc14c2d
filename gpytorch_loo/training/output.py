"""What a model returns in train mode: the posterior at the training inputs, and its evidence."""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..adapters.deferred import DeferredCovariance
from ..gaussian.dense import DensePrior
from ..inference.rule import Approximation


class Evidence(NamedTuple):
    """The log evidence is `site_term` - `kl_divergence`. The first carries its whole gradient."""

    site_term: Tensor
    kl_divergence: Tensor


def training_output(
    prior: DensePrior, found: Approximation, evidence: Evidence, dtype: torch.dtype
) -> MultivariateNormal:
    """The posterior, which also carries the evidence, so that the graph dies with it."""
    posterior = found.posterior

    def guarded(values: Tensor) -> Tensor:
        result: Tensor = _NoGradient.apply(values.to(dtype), evidence.site_term)
        return result

    def covariance() -> Tensor:
        first, second = posterior.reduction(prior.covariance)
        return guarded(prior.covariance - first.mT @ first + second.mT @ second)

    mean, variance = map(guarded, posterior.summary.marginals)
    return MultivariateNormal(mean, DeferredCovariance(variance, covariance))


class _NoGradient(torch.autograd.Function):
    """The values as they are. Training on them is an error, where it would silently do nothing."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, anchor: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> None:
        raise RuntimeError(
            "In train mode the posterior of a LaplaceStrategy or EPStrategy has no gradient of "
            "its own. Train with gloo.LaplaceMarginalLogLikelihood or "
            "gloo.EPMarginalLogLikelihood; for gradients in x, call model.eval() first."
        )
