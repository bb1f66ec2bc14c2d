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
        """GPyTorch's prior object."""
        return self.module._priors[self.key][0]

    @property
    def value(self) -> Tensor:
        """The current value of the quantity that the prior is on, as Pyro would draw it."""
        return self.module._priors[self.key][1](self.module)

    @property
    def variable(self) -> Tensor:
        """The variable that the prior is a density of: `value` after the prior's `transform`."""
        prior = self.prior
        stock = type(prior).__module__.startswith("gpytorch.")
        if isinstance(prior, _UNTRANSFORMED) or not (stock or hasattr(prior, "_transform")):
            return self.value
        return prior.transform(self.value)


def hyperpriors(model: nn.Module, likelihood: nn.Module) -> list[Hyperprior]:
    """Return every registered prior, once for each parameter that it is registered on."""
    return [
        Hyperprior(prefix + key, module, key)
        for prefix, module in named_modules(model, likelihood)
        if isinstance(module, gpytorch.Module)
        for key, (prior, _, _) in module._priors.items()
        if prior is not None
    ]


def reaches_gp(name: str, model: nn.Module) -> bool:
    """Return whether the named parameter or prior belongs to the GP or the likelihood.

    One that belongs to a transform or a wrapper does not, because it was applied to the data once,
    when they were read.
    """
    if name.startswith("likelihood."):
        return True
    if inner := wrapped_gp(model):
        return name.startswith(f"{inner}.")
    return not (hasattr(model, "transform_inputs") and name.split(".")[0].endswith("_transform"))


def constraints_of(*roots: nn.Module) -> dict[nn.Parameter, Any]:
    """Map each parameter of the GPyTorch modules to its constraint, or to None."""
    return {
        parameter: module.constraint_for_parameter_name(name)
        for root in roots
        for module in root.modules()
        if isinstance(module, gpytorch.Module)
        for name, parameter in module.named_parameters(recurse=False)
    }


def stated_batch_axes(module: nn.Module, terms: Tensor) -> int | None:
    """Return how many axes of `terms` are the module's batch axes, or None if unknown.

    Kernels and means state their batch shape, and a likelihood's parameters have shape (..., 1).
    """
    if isinstance(module, gpytorch.kernels.Kernel | gpytorch.means.Mean):
        return min(terms.dim(), len(getattr(module, "batch_shape", ())))
    if isinstance(module, gpytorch.likelihoods.Likelihood | Noise) and terms.shape[-1:] == (1,):
        return terms.dim() - 1
    return None


def batch_axes(module: nn.Module, terms: Tensor, batch: torch.Size) -> int:
    """Return `stated_batch_axes` if known, else len(batch) if `terms` starts with it, else 0."""
    if (stated := stated_batch_axes(module, terms)) is not None:
        return stated
    return len(batch) if terms.shape[: len(batch)] == batch else 0
