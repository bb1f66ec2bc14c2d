"""Full Bayes for tiny models, by dense integration that shares no code with the package."""

import functools
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.priors import GammaPrior, LogNormalPrior
from scipy import stats

from tests.models import Exact, Prior, double, give_prior, rbf
from tests.problems import problem


def squared_exponential(x, lengthscale, outputscale):
    return outputscale * (-0.5 * torch.cdist(x, x).square() / lengthscale**2).exp()


def log_orthant(covariance, y, keep):
    """log p(y[keep]) under a probit likelihood."""
    sign = (2 * y - 1)[keep]
    scaled = sign[:, None] * covariance[keep][:, keep] * sign + torch.eye(len(sign))
    normal = stats.multivariate_normal(cov=scaled.numpy(), seed=0, abseps=1e-6, maxpts=50_000)
    return float(np.log(normal.cdf(np.zeros(len(sign)))))


def probit_evidences(covariance, y, groups=None):
    """Rows: given all; with each point and those outside its group; with those alone."""
    own = torch.eye(len(y), dtype=torch.bool)
    outside = ~own if groups is None else groups[:, None] != groups
    cached = functools.cache(lambda keep: log_orthant(covariance, y, torch.tensor(keep)))
    masks = own | ~own, outside | own, outside
    return double([[cached(tuple(row)) for row in mask.tolist()] for mask in masks])


def probit(n, lengthscale=1.5, outputscale=9.0):
    """The arguments of a strongly correlated classifier, and its prior covariance."""
    x, y, likelihood, _ = problem("probit", n, seed=2)
    model = Prior(rbf(lengthscale, outputscale))
    return (model, likelihood, x, y), squared_exponential(x, lengthscale, outputscale)


@functools.cache
def probit_with_prior(n):
    """LOO and the mean of the log output scale, which has a normal prior."""
    (_, _, x, y), _ = probit(n)
    logs = torch.linspace(-4, 6, 15).double()
    table = torch.stack([probit_evidences(squared_exponential(x, 1.5, t.exp()), y) for t in logs])
    table += torch.distributions.Normal(1, 1.2).log_prob(logs)[:, None, None]
    totals = table.logsumexp(0)
    return totals[1] - totals[2], table[:, 0, 0].softmax(0) @ logs


def probit_prior_arguments(n):
    arguments, _ = probit(n)
    give_prior(arguments[0].covar_module, "outputscale", LogNormalPrior(1.0, 1.2))
    return arguments


def regression(n=20):
    """An `ExactGP` with priors on its length scale and its noise."""
    generator = torch.Generator().manual_seed(1)
    x, noise = torch.randn(2, n, 1, generator=generator, dtype=torch.float64)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_prior=LogNormalPrior(-2.0, 1.0), noise_constraint=gpytorch.constraints.Positive()
    )
    kernel = rbf(1.0, 1.0, lengthscale_prior=GammaPrior(3.0, 3.0))
    return Exact(x, ((2 * x).sin() + 0.3 * noise).squeeze(1), likelihood, kernel)


class Truth(NamedTuple):
    pointwise: torch.Tensor
    unweighted: torch.Tensor
    mean: torch.Tensor  # of each y without it
    variance: torch.Tensor
    log_evidence: torch.Tensor
    log_means: torch.Tensor  # of the length scale and the noise
    mode: torch.Tensor  # of their logs
    latent_mean: torch.Tensor  # given all the data
    latent_covariance: torch.Tensor


@functools.cache
def regression_truth(n=20, folds=None):
    """For `regression`, with each point left out, or each of so many interleaved folds."""
    model = regression(n)
    (x,), y = model.train_inputs, model.train_targets
    axes = torch.linspace(-3.5, 2, 70).double(), torch.linspace(-6, 2, 70).double()
    logs = torch.cartesian_prod(*axes)
    lengthscale, noise = logs.exp().T
    prior = stats.gamma(3, scale=1 / 3).logpdf(lengthscale) + stats.norm(-2).logpdf(logs[:, 1])
    prior = double(prior) + logs[:, 0]
    kernel = squared_exponential(x, lengthscale.view(-1, 1, 1), 1.0)
    covariance = kernel + noise.view(-1, 1, 1) * torch.eye(n)

    def log_joint(keep):
        normal = torch.distributions.MultivariateNormal(0 * y[keep], covariance[:, keep][..., keep])
        return prior + normal.log_prob(y[keep])

    labels, rows = torch.arange(n) % (folds or n), []
    whole = log_joint(labels >= 0)
    for i in range(n):
        keep = labels != labels[i]
        gain = torch.linalg.solve(covariance[:, keep][..., keep], covariance[:, keep, i])
        mean, variance = gain @ y[keep], covariance[:, i, i] - (gain * kernel[:, keep, i]).sum(-1)
        score = torch.distributions.Normal(mean, variance.sqrt()).log_prob(y[i])
        own = log_joint(keep).log_softmax(0)
        first, second = own.exp() @ mean, own.exp() @ (variance + mean**2)
        scores = ((weights + score).logsumexp(0) for weights in (own, whole.log_softmax(0)))
        rows.append(torch.stack([*scores, first, second - first**2]))
    weights, gain = whole.softmax(0), torch.linalg.solve(covariance, kernel)
    means = y @ gain
    moment = kernel - kernel @ gain + means[..., None] * means[:, None]
    return Truth(
        *torch.stack(rows).T,
        whole.logsumexp(0) + sum((axis[1] - axis[0]).log() for axis in axes),
        weights @ logs,
        logs[whole.argmax()],
        weights @ means,
        torch.einsum("s,sij->ij", weights, moment) - torch.outer(weights @ means, weights @ means),
    )


def log_means(posterior):
    """Of each of its hyperparameters."""
    values = torch.cat(
        [part.view(len(part), -1) for part in posterior.hyperparameters.values()], -1
    )
    return posterior.weights @ values.log()
