"""What a likelihood owes to inference, once it is bound to its data."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals, Sites
from .quadrature import Landmark, integrate, log_expectation
from .special import Derivatives

_ROUNDING = 1e-9


class Tilted(NamedTuple):
    """A Gaussian times the likelihood."""

    log_normalizer: Tensor
    sites: Sites  # the Gaussian times these has the tilted mean and variance
    error: Tensor  # a bound on the error of `log_normalizer`


class Density(ABC):
    """p(y_i | f_i) as a function of f, for fixed observations and parameters.

    It holds tensors only. `f` has shape (..., n), or (samples, ..., n) in `log_prob`.
    """

    @abstractmethod
    def log_prob(self, f: Tensor) -> Tensor:
        """log p(y_i | f_i)."""

    @abstractmethod
    def derivatives(self, f: Tensor) -> Derivatives:
        """The derivatives of `log_prob` in f."""

    @property
    @abstractmethod
    def landmark(self) -> Landmark:
        """Roughly where the likelihood has its peak or its step."""

    @abstractmethod
    def predictive_moments(self, latent: Marginals) -> Marginals:
        """The mean and variance of a new, uncensored y_i when f_i has this distribution."""

    @property
    def log_concave(self) -> bool:
        """Whether `log_prob` is concave, so that the posterior has a single mode."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether `log_prob` has a second derivative at its peak."""
        return True

    def slope_and_curvature(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative, and minus the second."""
        first, second, _ = self.derivatives(f)
        return first, -second

    def safe_curvature(self, f: Tensor, curvature: Tensor) -> Tensor:
        """A curvature that is never negative, for steps that must go uphill."""
        return curvature.abs()

    def tilted(self, cavity: Marginals, power: Tensor | None = None) -> Tilted:
        """Match the moments of the cavity times the likelihood, raised to `power` if given."""
        integral = integrate(
            self.log_prob if power is None else lambda f: power * self.log_prob(f),
            cavity,
            self.landmark,
        )
        # A flat likelihood leaves the variance as it was, up to rounding of either sign.
        shrinkage = 1 - integral.variance
        shrinkage = shrinkage.masked_fill((shrinkage < 0) & (shrinkage > -_ROUNDING), 0)
        precision = shrinkage / (integral.variance * integral.scale.square())
        shift = precision * cavity.mean + integral.mean / (integral.variance * integral.scale)
        return Tilted(integral.log_value, Sites(precision, shift), integral.error)

    def log_predictive(self, latent: Marginals, power: Tensor | None = None) -> Tensor:
        """The `log_normalizer` of `tilted`, differentiable in the parameters and in `latent`."""
        return log_expectation(
            self.log_prob if power is None else lambda f: power * self.log_prob(f),
            latent,
            self.landmark,
        )


class HeldOut(Density):
    """A density with some points taken away: their likelihood is one."""

    def __init__(self, density: Density, held_out: Tensor) -> None:
        self._density, self._held_out = density, held_out

    def _drop(self, values: Tensor) -> Tensor:
        return torch.where(self._held_out, 0, values)

    def log_prob(self, f: Tensor) -> Tensor:
        return self._drop(self._density.log_prob(f))

    def derivatives(self, f: Tensor) -> Derivatives:
        return Derivatives(*map(self._drop, self._density.derivatives(f)))

    @property
    def landmark(self) -> Landmark:
        location, width = self._density.landmark
        return Landmark(location, torch.where(self._held_out, 1e100, width))

    def predictive_moments(self, latent: Marginals) -> Marginals:
        return self._density.predictive_moments(latent)

    @property
    def log_concave(self) -> bool:
        return self._density.log_concave

    @property
    def smooth(self) -> bool:
        return self._density.smooth

    def safe_curvature(self, f: Tensor, curvature: Tensor) -> Tensor:
        return self._drop(self._density.safe_curvature(f, curvature))

    def tilted(self, cavity: Marginals, power: Tensor | None = None) -> Tilted:
        log_normalizer, sites, error = self._density.tilted(cavity, power)
        return Tilted(self._drop(log_normalizer), Sites(*map(self._drop, sites)), self._drop(error))
