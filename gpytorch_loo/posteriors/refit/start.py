"""The settings of hyperparameters="refit", and the values from which each fold's fit starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.means import Mean
from torch import Tensor, nn

from ...diagnostics import listed
from ...likelihoods.ordinal import OrdinalLikelihood
from ...seeding import normal_like, uniform_like
from ..mixture.settings import AroundMode

#: GPyTorch's and BoTorch's parameters whose first values are random. Zero would be a saddle.
_RANDOM = (
    "covar_factor",
    "raw_covar_factor",
    "task_noise_covar_factor",
    "mixing_weights",
    "raw_Z",
    "lmc_coefficients",
)
_ZERO = "weights", "bias", "constant"  # of mean functions


@dataclass(frozen=True)
class Refit(AroundMode):
    """Settings for `hyperparameters=` that fit them again without each left-out row or group.

    Every parameter that requires a gradient moves, to the maximum of the evidence plus any log
    priors. That is the objective of `gloo.fit` and of BoTorch.

    Args:
        tolerance: A fit stops once no entry of the objective's gradient, divided by the number of
            rows, is larger than this in absolute value.
        max_steps: The largest number of quasi-Newton steps in a fit.
        start: Where a fit begins, as a `state_dict` or an untrained model. It must not have seen
            y. A parameter that it lacks starts from the value in a newly built module.

    Example:
        >>> import gpytorch, gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> model, untrained = regression(), regression()
        >>> _ = gloo.fit(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        >>> result = gloo.loo(model, hyperparameters=gloo.Refit(start=untrained))
        >>> round(result.optimism.sum().item(), 1)
        1.9
    """

    start: Any = None

    def __init__(self, start: Any = None, tolerance: float = 1e-5, max_steps: int = 1000) -> None:
        if isinstance(start, nn.Module):
            start = start.state_dict()
        if not isinstance(start, Mapping | None):
            raise ValueError(
                "start must be a state_dict or an untrained model, but is a "
                f"{type(start).__name__}. Pass `model.state_dict()` from before the training."
            )
        if start is not None:  # a state_dict shares memory with a model that may yet be trained
            start = {
                str(key): torch.as_tensor(v).detach().clone()
                for key, v in start.items()
                if not isinstance(v, Mapping)
            }
        vars(self).update(start=start, tolerance=tolerance, max_steps=max_steps)
        self.__post_init__()

    def _for_member(self, index: int) -> "Refit":
        """Return the settings for one model of a list."""
        if self.start is None or not any(key.startswith("models.") for key in self.start):
            return self
        prefix = f"models.{index}."
        own = {k.removeprefix(prefix): v for k, v in self.start.items() if k.startswith(prefix)}
        return replace(self, start=own)


def given_values(
    start: Mapping[str, Tensor] | None, model: nn.Module, likelihood: nn.Module
) -> dict[Tensor, Tensor]:
    """Return the value that `start` has for each parameter. Refuse one from another model."""
    known = model.state_dict(keep_vars=True)
    known |= likelihood.state_dict(prefix="likelihood.", keep_vars=True)
    values: dict[Tensor, Tensor] = {}
    for key, value in (start or {}).items():
        name = key.replace("_orig_mod.", "")
        if name not in known:
            names = [name for name, one in known.items() if isinstance(one, nn.Parameter)]
            raise ValueError(
                f"start has {key!r}, which the model lacks. Its parameters are "
                f"{listed(names, 12)}. Pass the state_dict of an untrained model of the same class."
            )
        if not isinstance(parameter := known[name], nn.Parameter):
            continue
        if value.numel() not in (1, parameter.numel()) or not bool(value.isfinite().all()):
            raise ValueError(
                f"start[{key!r}] must be finite and of shape {tuple(parameter.shape)}, but is "
                f"{value}. Pass the state_dict of an untrained model of the same class."
            )
        value = value.to(parameter).reshape(parameter.shape if value.numel() > 1 else ())
        values[parameter] = value.expand_as(parameter)
    return values


def new_value(module: Any, name: str, constraint: Any) -> Tensor | None:
    """Return what a parameter holds in a newly built module, or None if that cannot be known."""
    parameter = getattr(module, name)
    if constraint is not None and constraint.initial_value is not None:
        return constraint.initial_value.to(parameter).expand_as(parameter)
    if name in _RANDOM:
        return normal_like(parameter)
    if isinstance(module, OrdinalLikelihood):
        return (
            OrdinalLikelihood(module.num_classes).raw_cutpoints.to(parameter).expand_as(parameter)
        )
    if name.startswith("raw_") or (isinstance(module, Mean) and name in _ZERO):
        return torch.zeros_like(parameter)
    if isinstance(module, nn.Linear):
        return (2 * uniform_like(parameter) - 1) / math.sqrt(module.in_features)
    return None
