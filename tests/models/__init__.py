"""Models written the way GPyTorch's users write theirs."""

from functools import partial

import gpytorch
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_loo as gloo

METHODS = ["laplace", "ep"]
STRATEGIES = {"laplace": gloo.LaplaceStrategy, "ep": gloo.EPStrategy}
OBJECTIVES = {"laplace": gloo.LaplaceMarginalLogLikelihood, "ep": gloo.EPMarginalLogLikelihood}


def rbf(lengthscale=1.0, outputscale=2.0, **options):
    kernel = ScaleKernel(RBFKernel(**options), batch_shape=options.get("batch_shape")).double()
    kernel.base_kernel.lengthscale = double(lengthscale)
    kernel.outputscale = double(outputscale)
    return kernel


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def give_prior(module, name, prior):
    """Unlike GPyTorch's own closures for a name, these can be pickled."""
    module.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))


def _get(name, module):
    return getattr(module, name)


def _set(name, module, value):
    setattr(module, name, value)


def half_t(module, name, scale, transform=None):
    give_prior(module, name, gloo.HalfStudentTPrior(4, double(scale), transform=transform))


class Forward:
    def build(self, kernel, mean, features):
        self.mean_module = gpytorch.means.ZeroMean() if mean is None else mean
        self.covar_module = rbf() if kernel is None else kernel
        self.features = torch.nn.Identity() if features is None else features
        self.double()

    def forward(self, x):
        x = self.features(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Prior(Forward, gpytorch.models.GP):
    def __init__(self, kernel=None, mean=None, features=None):
        super().__init__()
        self.build(kernel, mean, features)


class Exact(Forward, gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel=None, mean=None, features=None):
        super().__init__(x, y, likelihood)
        self.build(kernel, mean, features)


class Sites(Forward, gpytorch.models.ApproximateGP):
    def __init__(self, method, x, y, likelihood, kernel=None, mean=None, features=None, **options):
        super().__init__(STRATEGIES[method](self, x, y, likelihood, **options))
        self.build(kernel, mean, features)


class Variational(Forward, gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points, kernel=None, mean=None, features=None):
        q = gpytorch.variational.CholeskyVariationalDistribution(len(inducing_points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing_points, q))
        self.build(kernel, mean, features)


def trainable(method, x, y, likelihood, *parts, **options):
    """A model with one of our strategies, and its objective."""
    model = Sites(method, x, y, likelihood, *parts, **options)
    return model, OBJECTIVES[method](likelihood, model, num_data=torch.as_tensor(y).shape[-1])


def close(actual, expected, atol=1e-8, rtol=0.0):
    torch.testing.assert_close(double(actual).detach(), double(expected), atol=atol, rtol=rtol)
