"""The distribution function of y given f: what checks on the scale of y need of a likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from .cumulative import beta_cdf, binomial_cdf, mean_chance, normal_cdf, poisson_cdf, student_cdf


class Support(NamedTuple):
    """The values of y, for all the points together."""

    lower: float = -math.inf
    upper: float = math.inf
    discrete: bool = False
    labels: bool = False  # whether they are classes, from 0 to `upper`
    ordered: bool = True

    @property
    def binary(self) -> bool:
        """Whether they are two classes."""
        return self.labels and self.upper == 1


class Law(ABC):
    """Its parameters broadcast against (..., n). Stored results hold their order."""

    _by_name: ClassVar[dict[str, type["Law"]]] = {}
    _name: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as is not None:
            cls._name, Law._by_name[stored_as] = stored_as, cls

    def __init__(self, *parameters: Tensor) -> None:
        self.parameters = tuple(part.detach() for part in parameters)

    @property
    def support(self) -> Support:
        """The real line, unless a subclass says otherwise."""
        return Support()

    @abstractmethod
    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        """P(y <= value) with f integrated out, for values in the support. `latent` is full."""

    def censoring(self, y: Tensor) -> Tensor:
        """One where y is a lower bound, minus one where it is an upper, and otherwise zero."""
        return torch.zeros_like(y)

    def at_rows(self, index: Tensor, n: int) -> "Law | None":
        """At some of the n rows, or None if it cannot be split."""
        return type(self)(*(rows_of(part, index, n) for part in self.parameters))

    def stacked(self, laws: Sequence["Law"], axes: int) -> "Law | None":
        """Laws of this kind on a new axis, before so many others. None if they cannot be."""
        columns = map(torch.stack, zip(*(law.parameters for law in laws), strict=True))
        return type(self)(
            *(c.view(len(c), *[1] * (axes + 1 - c.dim()), *c.shape[1:]) for c in columns)
        )

    def state(self) -> tuple[Any, ...]:
        """In built-in types and tensors."""
        return self._name, *self.parameters

    @staticmethod
    def from_state(state: tuple[Any, ...]) -> "Law":
        """The inverse of `state`."""
        return Law._by_name[state[0]]._restored(*state[1:])

    @classmethod
    def _restored(cls, *state: Any) -> "Law":
        return cls(*state)


def rows_of(values: Tensor, index: Tensor, n: int) -> Tensor:
    """Some of the n rows, if the values have an entry for each."""
    return values[..., index] if values.shape[-1:] == (n,) else values


class ByQuadrature(Law):
    """One without a closed form."""

    @abstractmethod
    def given(self, value: Tensor, f: Tensor) -> Tensor:
        """P(y <= value | f)."""

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        return mean_chance(lambda f: self.given(value, f), latent)


class NormalLaw(Law, stored_as="normal"):
    """(noise)."""

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        return normal_cdf((value - latent.mean) * (latent.variance + self.parameters[0]).rsqrt())


class StudentLaw(Law, stored_as="student"):
    """(squared scale, degrees of freedom)."""

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        noise, deg_free = self.parameters
        return student_cdf(value - latent.mean, noise, deg_free, latent.variance)


class LaplaceLaw(Law, stored_as="laplace"):
    """(squared scale)."""

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        scale, spread = self.parameters[0].sqrt(), latent.variance.sqrt().clamp_min(1e-100)
        z, ratio = (value - latent.mean) / spread, spread / scale

        def tail(z: Tensor) -> Tensor:  # exp(ratio^2 / 2 - ratio z) Phi(z - ratio)
            near = 0.5 * (-0.5 * z.square()).exp() * torch.special.erfcx((ratio - z) / math.sqrt(2))
            return near.where(z < ratio, (ratio * (0.5 * ratio - z)).exp() * normal_cdf(z - ratio))

        return normal_cdf(z) + 0.5 * (tail(-z) - tail(z))


class _Labels(Law):
    def _cumulative(self, value: Tensor, each: Sequence[Tensor]) -> Tensor:
        """The entry for each value, from those of all classes but the last."""
        result = torch.ones_like(each[0])
        for k, part in enumerate(each):
            result = torch.where(value == k, part, result)
        return result


class ProbitLaw(_Labels, stored_as="probit"):
    """(each cutpoint)."""

    @property
    def support(self) -> Support:
        return Support(0, len(self.parameters), discrete=True, labels=True)

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        slope = (1 + latent.variance).rsqrt()
        each = [normal_cdf((cut - latent.mean) * slope) for cut in self.parameters]
        return self._cumulative(value, each)


class TableLaw(_Labels, stored_as="table"):
    """(each class's probability), whatever f is."""

    @property
    def support(self) -> Support:
        last = len(self.parameters) - 1
        return Support(0, last, discrete=True, labels=True, ordered=last == 1)

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        return self._cumulative(value, torch.stack(self.parameters[:-1]).cumsum(0).unbind())


class BinomialLaw(ByQuadrature, stored_as="binomial"):
    """(trials)."""

    @property
    def support(self) -> Support:
        (trials,) = self.parameters
        return Support(0, float(trials.max()), discrete=True, labels=bool((trials == 1).all()))

    def given(self, value: Tensor, f: Tensor) -> Tensor:
        return binomial_cdf(value, self.parameters[0], f)


class _Counts(ByQuadrature):
    @property
    def support(self) -> Support:
        return Support(0, discrete=True)


class PoissonLaw(_Counts, stored_as="poisson"):
    """(log exposure)."""

    def given(self, value: Tensor, f: Tensor) -> Tensor:
        return poisson_cdf(value, (f + self.parameters[0]).exp())


class NegativeBinomialLaw(_Counts, stored_as="negative binomial"):
    """(log exposure, dispersion)."""

    def given(self, value: Tensor, f: Tensor) -> Tensor:
        log_exposure, dispersion = self.parameters
        return beta_cdf(dispersion, value + 1, dispersion.log() - log_exposure - f)


class SurvivalLaw(Law):
    """(scale, event), with log y = f + scale * e."""

    @property
    def support(self) -> Support:
        return Support(0)

    def censoring(self, y: Tensor) -> Tensor:
        return 1 - self.parameters[1]


class LogNormalLaw(SurvivalLaw, stored_as="log-normal"):
    """With a normal e."""

    def cdf(self, value: Tensor, latent: Marginals) -> Tensor:
        return NormalLaw(self.parameters[0].square()).cdf(value.log(), latent)


class LogLogisticLaw(SurvivalLaw, ByQuadrature, stored_as="log-logistic"):
    """With a logistic e."""

    def given(self, value: Tensor, f: Tensor) -> Tensor:
        return ((value.log() - f) / self.parameters[0]).sigmoid()


class WeibullLaw(SurvivalLaw, ByQuadrature, stored_as="weibull"):
    """With the log of an exponential variable as e."""

    def given(self, value: Tensor, f: Tensor) -> Tensor:
        return -((value.log() - f) / self.parameters[0]).exp().neg().expm1()
