"""Left-out distributions of y by SciPy, on a dense grid over f."""

import itertools
import pickle

import numpy as np
import torch
from scipy import integrate, optimize, special, stats

from gpytorch_loo.seeding import offspring
from tests.models import close, double

Z = np.linspace(-8, 8, 3201)
WEIGHTS = special.softmax(-0.5 * Z**2)


def conditional(kind, likelihood, f, **data):
    """y given f, for the likelihoods of `problems`."""

    def own(name):
        return getattr(likelihood, name).detach().numpy().squeeze()

    def negative_binomial(size, mean):
        return stats.nbinom(size, size / (size + mean))

    def forward():
        with torch.no_grad():
            return likelihood.forward(torch.as_tensor(f))

    rate = np.exp(f) * data.get("exposure", 1)
    return {
        "gaussian": lambda: stats.norm(f, own("noise") ** 0.5),
        "probit": lambda: stats.bernoulli(special.ndtr(f)),
        "student_t": lambda: stats.t(own("deg_free"), f, own("noise") ** 0.5),
        "softplus_poisson": lambda: stats.poisson(np.logaddexp(0, f)),
        "softplus_negative_binomial": lambda: negative_binomial(
            forward().total_count.numpy(), forward().mean.numpy()
        ),
        "beta": lambda: stats.beta(forward().concentration1, forward().concentration0),
        "laplace_noise": lambda: stats.laplace(f, own("noise") ** 0.5),
        "logit": lambda: stats.bernoulli(special.expit(f)),
        "binomial": lambda: stats.binom(data["trials"], special.expit(f)),
        "poisson": lambda: stats.poisson(rate),
        "negative_binomial": lambda: negative_binomial(own("dispersion"), rate),
        "log_logistic": lambda: stats.fisk(own("shape"), scale=rate),
        "log_normal": lambda: stats.lognorm(own("noise") ** 0.5, scale=rate),
        "weibull": lambda: stats.weibull_min(own("shape"), scale=rate),
        "ordinal": lambda: Ordinal(own("cutpoints"), f),
        "gamma": lambda: stats.gamma(
            np.exp(own("log_shape")), scale=np.exp(f + data["offset"] - own("log_shape"))
        ),
        "cauchy": lambda: stats.cauchy(f, own("scale")),
    }[kind]()


class Ordinal:
    dist = stats.randint

    def __init__(self, cutpoints, f):
        self.edges, self.f = [-np.inf, *cutpoints, np.inf], f

    def cdf(self, y):
        return special.ndtr(self.edges[int(np.clip(y + 1, 0, len(self.edges) - 1))] - self.f)


class Truth:
    """One point's distribution: `given` has an entry for each of the weights."""

    def __init__(self, given, weights=WEIGHTS):
        self.given, self.weights = given, weights
        self.discrete = isinstance(given.dist, stats.rv_discrete)

    @staticmethod
    def of(kind, likelihood, result, keywords, row):
        f = float(result.latent_mean[row]) + float(result.latent_variance[row]) ** 0.5 * Z
        data = {name: float(values[row]) for name, values in keywords.items()}
        return Truth(conditional(kind, likelihood, f, **data))

    def cdf(self, y):
        with np.errstate(all="ignore"):
            return float((self.weights * self.given.cdf(y)).sum())

    def quantile(self, level):
        def gap(t):
            return self.cdf(np.floor(np.sinh(t)) if self.discrete else np.sinh(t)) - level

        root = np.sinh(optimize.bisect(gap, -40, 40, xtol=1e-13))
        return round(root) if self.discrete else root

    def crps(self, y):
        if self.discrete:
            counts = range(int(max(self.quantile(1 - 1e-5), y)) + 1)
            return sum((self.cdf(k) - (k >= y)) ** 2 for k in counts)
        levels = 1e-7, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-5, 1 - 1e-7
        edges = np.arcsinh(sorted([y, *map(self.quantile, levels)]))

        def square(t):
            return (self.cdf(np.sinh(t)) - (np.sinh(t) >= y)) ** 2 * np.cosh(t)

        pairs = itertools.pairwise(edges)
        return sum(integrate.quad(square, *pair, epsabs=1e-7, epsrel=1e-6)[0] for pair in pairs)


def check(result, truth, y, row, *, atol=1e-6, censored=False, crps=True):
    """PIT, an interval and CRPS at an index of the result."""
    y = float(y)
    lower, upper = truth.cdf(y - truth.discrete), 1.0 if censored else truth.cdf(y)
    shape = result.pit().shape
    generator = torch.Generator().manual_seed(offspring(0, 0))
    share = float(torch.rand(shape, generator=generator, dtype=float)[row])
    np.testing.assert_allclose(result.pit()[row], lower + share * (upper - lower), 0, atol)
    ends = [float(end[row]) for end in result.interval(0.8)]
    np.testing.assert_allclose(
        ends, [truth.quantile(0.1), truth.quantile(0.9)], 20 * atol, 20 * atol
    )
    if crps:
        actual = result.score("crps", pointwise=True)[row]
        np.testing.assert_allclose(actual, truth.crps(y), max(2e-4, 3 * atol))


def check_moments(result, rtol):
    """Those of the quantile function are the result's own."""
    z = np.linspace(-5.5, 5.5, 67)
    values = pickle.loads(pickle.dumps(result))._checks.quantiles(special.ndtr(z).tolist())
    weights = double(special.softmax(-0.5 * z**2))
    mean = torch.tensordot(weights, values, 1)
    close((mean - result.mean) / result.variance.sqrt(), 0 * mean, rtol)
    close(torch.tensordot(weights, (values - mean) ** 2, 1), result.variance, 0, 3 * rtol)
