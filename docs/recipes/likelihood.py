"""A likelihood with closed forms: exponential waiting times with mean exp(f).

A user only writes `forward`, and autograd does the rest. One in the package has three classes.
Add it to `BUILDERS` in `tests/problems.py`, and the tests hold it against its own `forward`,
finite differences and refits.
"""

from dataclasses import dataclass

import torch

from gpytorch_loo.gaussian.base import Marginals
from gpytorch_loo.likelihoods.base import Likelihood
from gpytorch_loo.likelihoods.density import Density
from gpytorch_loo.likelihoods.laws import ByQuadrature, Support
from gpytorch_loo.likelihoods.quadrature import Landmark
from gpytorch_loo.likelihoods.special import Derivatives
from gpytorch_loo.likelihoods.support import require_positive


class ExponentialLaw(ByQuadrature, stored_as="exponential"):
    """The distribution function, for PIT, intervals and CRPS."""

    support = Support(lower=0)

    def given(self, value, f):
        return -(-value * (-f).exp()).expm1()


@dataclass(frozen=True)
class Exponential(Density):
    """The likelihood bound to y. Override `log_concave` if it is not."""

    y: torch.Tensor
    law = ExponentialLaw()

    def log_prob(self, f):
        return -f - self.y * (-f).exp()

    def derivatives(self, f):
        ratio = self.y * (-f).exp()
        return Derivatives(ratio - 1, -ratio, ratio)

    @property
    def landmark(self):  # the peak and its width, which guide the quadrature
        return Landmark(self.y.log(), torch.ones_like(self.y))

    def predictive_moments(self, latent):
        mean = (latent.mean + latent.variance / 2).exp()
        return Marginals(mean, mean.square() * (2 * latent.variance.exp() - 1))


class ExponentialLikelihood(Likelihood):
    """The module that users put in their models."""

    def forward(self, f):
        return torch.distributions.Exponential((-f).exp())

    def _density(self, y, data):
        require_positive(y, "y", "ExponentialLikelihood", "Drop times of zero.")
        return Exponential(y)
