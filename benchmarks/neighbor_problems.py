"""Problems of a few inputs and many rows, on which `neighbors` is compared with the dense route."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import gpytorch
import torch
from gpytorch import kernels

import gpytorch_loo as gloo
from tests.models import Prior, rbf


class Problem(NamedTuple):
    model: Prior
    likelihood: gpytorch.likelihoods.Likelihood
    x: torch.Tensor
    y: torch.Tensor


def matern(lengthscale, outputscale=1.0, nu=1.5, **options) -> kernels.Kernel:
    kernel = kernels.ScaleKernel(kernels.MaternKernel(nu, **options)).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor(lengthscale), outputscale
    return kernel


def field(x: torch.Tensor, lengthscale, nu: float | None = 1.5) -> torch.Tensor:
    """Draw a function of unit variance from 2,000 waves of a Matérn or an RBF kernel."""
    total = torch.zeros(len(x), dtype=x.dtype)
    for _ in range(20):
        waves = torch.randn(x.shape[1], 100, dtype=x.dtype)
        if nu is not None:
            waves /= torch.distributions.Gamma(nu, nu).sample((100,)).sqrt()
        for rows in torch.arange(len(x)).split(2**14):
            angles = x[rows] / torch.as_tensor(lengthscale) @ waves
            total[rows] += angles.add_(torch.arange(100.0) + waves[0].square()).cos_().sum(-1)
    return total / 1000**0.5


def observed(kernel: kernels.Kernel, x: torch.Tensor, f: torch.Tensor, noise) -> Problem:
    """`noise` is "probit", "poisson", or the standard deviation of Gaussian noise."""
    if noise == "probit":
        likelihood, y = gpytorch.likelihoods.BernoulliLikelihood(), f + torch.randn_like(f) > 0
    elif noise == "poisson":
        likelihood, y = gloo.likelihoods.PoissonLikelihood(), torch.poisson(f.exp())
    else:
        likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=noise**2)
        y = f + noise * torch.randn_like(f)
    return Problem(Prior(kernel), likelihood, x, y.double())


def uniform(n: int, d: int) -> torch.Tensor:
    return torch.rand(n, d, dtype=torch.float64)


def clustered(n: int, d: int) -> torch.Tensor:
    """Forty clusters of unequal sizes and widths, and a twentieth of the rows scattered."""
    cluster = torch.multinomial(torch.randn(40).exp(), n, replacement=True)
    x = uniform(40, d)[cluster] + (0.015 * torch.randn(40, 1).exp())[cluster] * torch.randn(n, d)
    return torch.where(torch.rand(n, 1) < 0.05, uniform(n, d), x)


def repeated(n: int, d: int) -> torch.Tensor:
    return uniform(n // 12, d)[torch.randint(n // 12, (n,))]


def plain(inputs: Callable, d: int, lengthscale, noise, n: int, nu: float | None = 1.5) -> Problem:
    x, ard = inputs(n, d), {"ard_num_dims": d}
    kernel = rbf([lengthscale], 1.0, **ard) if nu is None else matern(lengthscale, nu=nu, **ard)
    return observed(kernel, x, field(x, lengthscale, nu), noise)


def trend(d: int, noise, n: int, *, smooth: bool) -> Problem:
    x, short = uniform(n, d), 0.3 / n ** (1 / d) * 4
    slow = rbf(0.5, 1.0) if smooth else kernels.LinearKernel() + kernels.ConstantKernel()
    f = field(x, 0.5, None) if smooth else 1 - 1.5 * x[:, 0]
    return observed(matern(short, 0.25) + slow, x, f + 0.5 * field(x, short), noise)


def airports(n: int) -> Problem:
    """The elevations of airports in the contiguous United States, at their real sites."""
    import airportsdata

    sites = [one for one in airportsdata.load().values() if one["country"] == "US"]
    table = torch.tensor([[one[key] for key in ("lon", "lat", "elevation")] for one in sites])
    table = table[(table[:, 1] > 24) & (table[:, 1] < 50) & (table[:, 0] < -60)].double()
    table = table[torch.randperm(len(table))[:n]]
    likelihood = gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.003)
    kernel = matern([8.0, 6.0], nu=0.5, ard_num_dims=2) + kernels.ConstantKernel()
    return Problem(Prior(kernel), likelihood, table[:, :2], table[:, 2] / 1800)


def seasonal(n: int) -> Problem:
    """Ten cycles of a detailed seasonal pattern that drifts slowly."""
    x = uniform(n, 1)
    circle = torch.cat([(20 * math.pi * x).sin(), (20 * math.pi * x).cos(), 0.02 * x], -1)
    cycle = kernels.PeriodicKernel().initialize(period_length=0.1, lengthscale=0.02**2)
    return observed(cycle * rbf(1.0, 1.0), x, field(circle, 0.02, None), 0.5)


def _plain(*arguments, **options) -> Callable[[int], Problem]:
    return functools.partial(plain, *arguments, **options)


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "A line": _plain(uniform, 1, 0.005, 0.2),
    "A line, RBF, Poisson": _plain(uniform, 1, 0.01, "poisson", nu=None),
    "A plane": _plain(uniform, 2, 0.05, 0.2),
    "A plane, RBF, unequal scales": _plain(uniform, 2, [0.01, 0.3], 0.3, nu=None),
    "A plane, probit": _plain(uniform, 2, 0.05, "probit"),
    "A cube": _plain(uniform, 3, 0.1, 0.3),
    "Clusters": _plain(clustered, 2, 0.05, 0.3),
    "Clusters, Poisson": _plain(clustered, 2, 0.03, "poisson"),
    "Repeated inputs": _plain(repeated, 2, 0.05, 0.5),
    "Linear trend": functools.partial(trend, 2, 0.3, smooth=False),
    "Smooth trend": functools.partial(trend, 2, 0.3, smooth=True),
    "Smooth trend on a line, probit": functools.partial(trend, 1, "probit", smooth=True),
    "Airports": airports,
    "Six inputs": _plain(uniform, 6, 0.7, 0.2),
    "Seasons": seasonal,
}
