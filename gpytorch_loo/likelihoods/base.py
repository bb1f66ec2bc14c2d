"""The GPyTorch face that this package's likelihoods share."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor

from ..errors import require
from ..gaussian.base import Marginals
from .density import Density


class Likelihood(_OneDimensionalLikelihood):
    """A GPyTorch likelihood that can bind itself to data, as a closed-form `Density`."""

    #: The per-point data that the likelihood takes as keywords, with their defaults.
    _point_data: ClassVar[dict[str, float]] = {}

    @abstractmethod
    def _density(self, y: Tensor, data: dict[str, Tensor]) -> Density:
        """Check the observations, and bind them and the parameters' current values."""

    def _check(self, data: dict[str, Tensor]) -> None:
        """Refuse per-point data that the likelihood is not defined for."""

    def _bind(self, y: Tensor, keywords: dict[str, Any]) -> Density:
        return self._density(y, self._data(y, keywords))

    def _data(self, like: Tensor, keywords: dict[str, Any]) -> dict[str, Tensor]:
        require_known(keywords, self._point_data, type(self).__name__)
        data = {name: _like(value, like) for name, value in (self._point_data | keywords).items()}
        self._check(data)
        return data

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """E log p(y | f) for each point: the data term of `VariationalELBO`."""
        if not self._has_own_forward():
            return super().expected_log_prob(observations, function_dist, *args, **kwargs)
        density = self._bind(_like(observations, function_dist.mean), kwargs)
        expectation: Tensor = self.quadrature(density.log_prob, function_dist)
        return expectation

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """log E p(y | f) for each point, by adaptive quadrature in log space."""
        if not self._has_own_forward():
            return super().log_marginal(observations, function_dist, *args, **kwargs)
        latent = marginals_of(function_dist)
        density = self._bind(_like(observations, latent.mean), kwargs)
        return density.log_predictive(latent).to(function_dist.mean)

    def _has_own_forward(self) -> bool:
        """False for a user's subclass with another `forward`, which `_density` does not follow."""
        owner = next(cls for cls in type(self).__mro__ if "_density" in vars(cls))
        return keeps_forward(self, owner)

    def _add_parameter(
        self, name: str, raw: Tensor, prior: Prior | None, constraint: Interval | None
    ) -> None:
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw))
        if constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        if prior is not None:
            # Unlike the lambdas in GPyTorch's own likelihoods, these can be pickled.
            self.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))

    def _add_positive(
        self,
        name: str,
        batch_shape: Iterable[int],
        prior: Prior | None,
        constraint: Interval | None,
    ) -> None:
        constraint = Positive() if constraint is None else constraint
        self._add_parameter(name, torch.zeros(*batch_shape, 1), prior, constraint)

    def _unconstrained(self, name: str, value: Any) -> Tensor:
        """`value` through the inverse of its parameter's constraint."""
        raw = getattr(self, f"raw_{name}")
        result: Tensor = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        constraint = self.constraint_for_parameter_name(f"raw_{name}")
        if constraint is None:
            return result
        inside = (result > constraint.lower_bound) & (result < constraint.upper_bound)
        remedy = f"Choose another value, or pass another {name}_constraint."
        require(inside, name, result, f"strictly within its constraint, {constraint}", remedy)
        return constraint.inverse_transform(result)


def constrained(name: str) -> Any:
    """A settable property for the parameter `raw_<name>`, seen through its constraint."""

    def get(self: Likelihood) -> Tensor:
        value: Tensor = getattr(self, f"raw_{name}_constraint").transform(
            getattr(self, f"raw_{name}")
        )
        return value

    def set_(self: Likelihood, value: Tensor | float) -> None:
        self.initialize(**{f"raw_{name}": self._unconstrained(name, value)})

    return property(get, set_)


def keeps_forward(module: Any, owner: Any) -> bool:
    """Whether `module` is an `owner` whose `forward` nobody has replaced."""
    forward = getattr(module.forward, "__func__", None)
    return isinstance(module, owner) and forward is owner.forward


def marginals_of(distribution: MultivariateNormal) -> Marginals:
    """The distribution's marginals in float64."""
    return Marginals(distribution.mean.double(), distribution.variance.double())


def require_known(keywords: Iterable[str], known: Iterable[str], owner: str) -> None:
    """Refuse per-point data that the likelihood would ignore."""
    for name in keywords:
        if name not in known:
            takes = " and ".join(map(repr, known)) or "no per-point data"
            raise ValueError(
                f"likelihood_kwargs has {name!r}, but {owner} takes {takes}. "
                "Rename or remove it, or use a likelihood that takes it."
            )


def _like(values: Any, like: Tensor) -> Tensor:
    return torch.as_tensor(
        values if torch.is_tensor(values) else np.array(values), device=like.device
    ).to(like)


def _get(name: str, module: Likelihood) -> Tensor:
    value: Tensor = getattr(module, name)
    return value


def _set(name: str, module: Likelihood, value: Tensor) -> None:
    setattr(module, name, value)
