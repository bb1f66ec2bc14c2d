"""Two small, untrained float64 models for the examples in the docstrings."""

import torch
from gpytorch import distributions, kernels, likelihoods, models, priors

from .training.strategies import EPStrategy, SiteStrategy


class _Model(models.GP):
    def forward(self, x: torch.Tensor) -> distributions.MultivariateNormal:
        return distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


class _Regression(_Model, models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y, likelihoods.GaussianLikelihood())
        self.x, self.y = x, y
        self.covar_module = kernels.RBFKernel(lengthscale_prior=priors.LogNormalPrior(0.0, 1.0))


class _Classifier(_Model, models.ApproximateGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, strategy: type[SiteStrategy]) -> None:
        likelihood, prior = likelihoods.BernoulliLikelihood(), priors.LogNormalPrior(0.0, 1.0)
        super().__init__(strategy(self, x, y, likelihood))
        self.x, self.y, self.likelihood = x, y, likelihood
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel(), outputscale_prior=prior)


def regression(lengthscale: float = 1.0) -> _Regression:
    """Return an ExactGP on a noisy sine, with `x` of shape (20, 1) and `y` of shape (20,)."""
    x = torch.linspace(-3, 3, 20, dtype=torch.float64)
    model = _Regression(x[:, None], x.sin() + 0.4 * (37 * x**2).cos()).double()
    model.initialize(**{"covar_module.lengthscale": lengthscale, "likelihood.noise": 0.1})
    return model


def classifier(strategy: type[SiteStrategy] = EPStrategy) -> _Classifier:
    """Return a probit classifier, with `x` of shape (20, 1) and labels `y` of shape (20,)."""
    x = torch.linspace(-3, 3, 20, dtype=torch.float64)
    return _Classifier(
        x[:, None], (x.sin() + 0.8 * (37 * x**2).cos() > 0).double(), strategy
    ).double()
