"""A model's hyperparameters and their priors, under the names that Pyro gives them."""

from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.likelihoods.noise_models import Noise
from gpytorch.priors import LKJCovariancePrior
from gpytorch.priors.wishart_prior import InverseWishartPrior, WishartPrior
from torch import Tensor, nn

from .modules import named_modules, wrapped_gp

# Their constructors take no transform.
_UNTRANSFORMED = LKJCovariancePrior, InverseWishartPrior, WishartPrior


class Hyperprior(NamedTuple):
    """A prior that `module` has registered under `key`."""

    name: str
    module: Any
    key: str

    @property
    def prior(self) -> Any:
        """The distribution."""
        return self.module._priors[self.key][0]

    @property
    def value(self) -> Tensor:
        """What it is a prior of, as Pyro draws it."""
        return self.module._priors[self.key][1](self.module)

    @property
    def variable(self) -> Tensor:
        """What it is a density of: the value, through the prior's own `transform`."""
        prior = self.prior
        stock = type(prior).__module__.startswith("gpytorch.")
        if isinstance(prior, _UNTRANSFORMED) or not (stock or hasattr(prior, "_transform")):
            return self.value
        return prior.transform(self.value)


def hyperpriors(model: nn.Module, likelihood: nn.Module) -> list[Hyperprior]:
    """All of them, also where one distribution serves several parameters."""
    return [
        Hyperprior(prefix + key, module, key)
        for prefix, module in named_modules(model, likelihood)
        if isinstance(module, gpytorch.Module)
        for key, (prior, _, _) in module._priors.items()
        if prior is not None
    ]


def reaches_gp(name: str, model: nn.Module) -> bool:
    """False for a member of a transform or a wrapper, which acted on the data once and for all."""
    if name.startswith("likelihood."):
        return True
    if inner := wrapped_gp(model):
        return name.startswith(f"{inner}.")
    return not (hasattr(model, "transform_inputs") and name.split(".")[0].endswith("_transform"))


def constraints_of(*roots: nn.Module) -> dict[nn.Parameter, Any]:
    """GPyTorch's constraint on each parameter of its modules, or None."""
    return {
        parameter: module.constraint_for_parameter_name(name)
        for root in roots
        for module in root.modules()
        if isinstance(module, gpytorch.Module)
        for name, parameter in module.named_parameters(recurse=False)
    }


def stated_batch_axes(module: nn.Module, terms: Tensor) -> int | None:
    """How many axes of a prior's terms are the module's batch axes, or None if it does not say.

    Kernels and means state their batch shape, and a likelihood's parameters are (..., 1).
    """
    if isinstance(module, gpytorch.kernels.Kernel | gpytorch.means.Mean):
        return min(terms.dim(), len(getattr(module, "batch_shape", ())))
    if isinstance(module, gpytorch.likelihoods.Likelihood | Noise) and terms.shape[-1:] == (1,):
        return terms.dim() - 1
    return None


def batch_axes(module: nn.Module, terms: Tensor, batch: torch.Size) -> int:
    """The same, or else all the model's batch axes if the terms begin with them."""
    if (stated := stated_batch_axes(module, terms)) is not None:
        return stated
    return len(batch) if terms.shape[: len(batch)] == batch else 0
