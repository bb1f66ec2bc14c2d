"""Honest cross-validation the plain way: a new model for each fold, fitted by SciPy."""

from dataclasses import dataclass, field
from typing import Any

import gpytorch
import pandas as pd
import scipy.optimize
import torch
from gpytorch import likelihoods
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import gpytorch_loo as gloo
from tests.datasets import HERE
from tests.models import OBJECTIVES, Exact, Sites, double

LIKELIHOODS = {
    "gaussian": likelihoods.GaussianLikelihood,
    "probit": likelihoods.BernoulliLikelihood,
    "poisson": gloo.likelihoods.PoissonLikelihood,
    "negative_binomial": gloo.likelihoods.NegativeBinomialLikelihood,
    "weibull": gloo.likelihoods.WeibullLikelihood,
    "log_normal": gloo.likelihoods.LogNormalLikelihood,
}


def fit_by_scipy(objective, tolerance=1e-5):
    """Maximise a function of no arguments that has `parameters`, such as `Recipe.build` gives."""
    parameters = [one for one in objective.parameters() if one.requires_grad]

    def loss(values):
        vector_to_parameters(double(values).clone(), parameters)
        value = -objective.evaluate()
        slopes = torch.autograd.grad(value, parameters)
        return value.item(), torch.cat([slope.flatten() for slope in slopes]).numpy()

    start = parameters_to_vector(parameters).detach().numpy()
    options = {"ftol": 1e-12, "gtol": tolerance}
    loss(scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


@dataclass
class Recipe:
    """Data, and how to build a model of any of their rows."""

    x: torch.Tensor
    y: torch.Tensor
    family: str = "gaussian"
    method: str = "exact"
    ard: bool = False
    priors: bool = True
    noise_prior: bool = False
    constant_mean: bool = False
    kernel: Any = RBFKernel
    keywords: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    tolerance: float = 1e-5  # on the gradient, in nats

    def build(self, rows=slice(None)):
        """Return the objective of an untrained model. `evaluate()` gives it in nats."""
        x, y = self.x[rows], self.y[rows]
        prior = LogNormalPrior(0.5, 0.75) if self.priors else None
        radial = self.kernel(
            ard_num_dims=x.shape[-1] if self.ard else None, lengthscale_prior=prior
        )
        kernel = ScaleKernel(radial, outputscale_prior=prior)
        parts = kernel, gpytorch.means.ConstantMean() if self.constant_mean else None
        noise = {"noise_prior": LogNormalPrior(-2.0, 0.5)} if self.noise_prior else {}
        likelihood = LIKELIHOODS[self.family](**noise).double()
        if self.method == "exact":
            model = Exact(x, y, likelihood, *parts)
            mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
        else:
            options = {"likelihood_kwargs": self._keywords(rows), **self.options}
            model = Sites(self.method, x, y, likelihood, *parts, **options)
            if "inducing_points" in options:
                model.variational_strategy.inducing_points.requires_grad_(False)
            mll = OBJECTIVES[self.method](likelihood, model, num_data=len(y))
        mll.evaluate = lambda: len(y) * mll(model(x), y, **self._keywords(rows))
        return mll

    def fitted(self, rows=slice(None)):
        fit_by_scipy(mll := self.build(rows), self.tolerance)
        return mll.model

    @torch.no_grad()
    def score(self, model, rows):
        x, y = self.x[rows], self.y[rows]
        if self.method == "exact":
            return model.likelihood.log_marginal(y, model.eval()(x))
        return (
            gloo.infer(model)
            .marginals("gaussian", x, y=y, likelihood_kwargs=self._keywords(rows))
            .log_predictive
        )

    def loop(self, groups=None, only=None):
        """Return the score of each row, or NaN outside the groups in `only`."""
        groups = torch.arange(len(self.y)) if groups is None else groups
        scores = torch.full_like(self.y, torch.nan)
        for group in groups.unique().tolist() if only is None else only:
            rows = groups == group
            scores[rows] = self.score(self.fitted(~rows), rows)
        return scores

    def _keywords(self, rows):
        return {name: values[rows] for name, values in self.keywords.items()}


def simulated(family, n, d, seed=0, **options):
    """A smooth function of the first two inputs, seen through the likelihood."""
    torch.manual_seed(seed)
    x, keywords = torch.randn(n, d, dtype=torch.float64), {}
    f = (1.5 * x[:, 0]).sin() + 0.5 * x[:, min(1, d - 1)]
    if family == "gaussian":
        return Recipe(x, f + 0.3 * torch.randn_like(f), **options)
    if family in ("poisson", "negative_binomial"):
        keywords = {"exposure": 1 + 3 * torch.rand_like(f)}
    likelihood = LIKELIHOODS[family]().double()
    with torch.no_grad():
        y = likelihood.forward(f * (1 + (family == "probit")), **keywords).sample().double()
    if family in ("weibull", "log_normal"):
        limit = (1 + torch.randn_like(y)).exp()
        y, keywords = y.minimum(limit), {"censored": limit < y}
    return Recipe(x, y, family, keywords=keywords, **options)


#: Problems with one optimum
PROBLEMS = {
    "gaussian": lambda: simulated("gaussian", 25, 1, priors=False),
    "gaussian, 4 scales": lambda: simulated("gaussian", 40, 4, 1, ard=True, constant_mean=True),
    "gaussian, matern": lambda: simulated("gaussian", 30, 2, 1, kernel=MaternKernel, priors=False),
    "probit, laplace": lambda: simulated("probit", 40, 2, method="laplace", ard=True),
    "probit, ep": lambda: simulated("probit", 30, 3, 1, method="ep", ard=True),
    "poisson, laplace": lambda: simulated("poisson", 30, 2, method="laplace", constant_mean=True),
    "negative binomial, ep": lambda: simulated("negative_binomial", 30, 2, method="ep"),
    "weibull, laplace": lambda: simulated("weibull", 40, 2, method="laplace", ard=True),
    "log-normal, ep": lambda: simulated("log_normal", 30, 2, 1, method="ep"),
}


def uscrime(**options):
    table = pd.read_csv(HERE / "uscrime.csv")
    values = double(table.to_numpy())
    values[:, -1].log_()
    values = (values - values.mean(0)) / values.std(0)
    return Recipe(values[:, :-1], values[:, -1], priors=False, constant_mean=True, **options)
