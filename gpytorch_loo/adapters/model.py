"""What a model holds, how it predicts, and whether it can be scored."""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import mlls, models, variational
from gpytorch.kernels import InducingPointKernel, Kernel
from torch import nn

from ..errors import UnsupportedModelError
from ..gaussian.dense import DensePrior
from ..inference.exact import Exact
from ..inference.rule import SiteRule
from ..likelihoods.density import Density
from ..likelihoods.regression import Gaussian
from .copies import device_of, snapshot
from .data import TrainingData, same_values, training_data
from .forward import prior_of, require_dense_memory, split_inputs
from .likelihood import density_of, require_likelihood

_OTHER_STRATEGIES = (
    variational.IndependentMultitaskVariationalStrategy,
    variational.LMCVariationalStrategy,
    variational.NNVariationalStrategy,
)


class HoldsSites:
    """Marks a strategy that holds its data, likelihood and site rule."""

    likelihood: nn.Module
    settings: SiteRule
    _data: TrainingData


@dataclass(frozen=True)
class Problem:
    """A float64 model and likelihood, their data, and the tensors that inference works on."""

    model: nn.Module
    likelihood: nn.Module
    data: TrainingData
    prior: DensePrior
    density: Density

    def rule(self, wanted: SiteRule) -> SiteRule:
        """The rule to use when this one is asked for."""
        if isinstance(self.density, Gaussian):
            return Exact()
        if isinstance(wanted, Exact):
            raise UnsupportedModelError(
                f"{type(self.likelihood).__name__} does not have the Gaussian `forward` that "
                "exact inference needs. Pass inference='laplace' or inference='ep'."
            )
        return wanted


def problem_of(
    model: nn.Module,
    likelihood: nn.Module,
    data: TrainingData,
    prior: DensePrior | None = None,
) -> Problem:
    """Evaluate float64 modules on their data."""
    require_supported(model)
    data = data.to(device_of(model, likelihood))
    require_dense_memory(data.targets.shape, data.targets.device)
    prior = prior_of(model, data.inputs) if prior is None else prior
    density = density_of(likelihood, data, prior.mean)
    with torch.no_grad():
        shape = density.log_prob(prior.mean).shape
    require_dense_memory(shape, prior.mean.device)
    prior = DensePrior(prior.mean.expand(shape), prior.covariance)
    return Problem(model, likelihood, data, prior, density)


def read_model(model: Any, likelihood: Any, x: Any, y: Any, keywords: Any) -> Problem:
    """A snapshot of the user's problem. What is not given comes from the model."""
    strategy = _strategy_of(model)
    own_inputs: Any = None
    own_y = None
    if strategy is not None:
        own_inputs, own_y, _ = strategy._data
    elif isinstance(model, models.ExactGP):
        own_inputs, own_y = model.train_inputs, model.train_targets
    if likelihood is None:
        likelihood = getattr(strategy or model, "likelihood", None)
    if likelihood is not None:
        require_likelihood(likelihood)
    inputs = own_inputs if x is None else split_inputs(model, x)
    y = own_y if x is None and y is None else y
    given = {"likelihood": likelihood, "x": inputs, "y": y}
    if missing := [name for name, value in given.items() if value is None]:
        raise ValueError(
            f"{' and '.join(missing)} must be given for this {type(model).__name__}: "
            "call gloo.loo(model, likelihood, x, y)."
        )
    data = training_data(inputs, y, keywords)
    if keywords is None and strategy is not None and strategy._data.keywords:
        if not all(map(same_values, data.inputs, strategy._data.inputs)):
            raise ValueError(
                f"likelihood_kwargs must be given with a new x: the model's "
                f"{list(strategy._data.keywords)} belong to its own rows."
            )
        data = data._replace(keywords=strategy._data.keywords)
    return problem_of(*snapshot((model, likelihood)), data)


def own_rule(model: nn.Module, likelihood: Any) -> SiteRule:
    """The inference that the model itself predicts with."""
    if (strategy := _strategy_of(model)) is not None:
        return strategy.settings
    if not isinstance(model, models.ExactGP):
        raise UnsupportedModelError(
            f"The posterior that this {type(model).__name__} predicts with cannot be scored: "
            "that takes an ExactGP, a LaplaceStrategy or an EPStrategy. Pass inference='ep' or "
            "inference='laplace' to score its prior and likelihood under that method."
        )
    marginal = getattr(model.likelihood if likelihood is None else likelihood, "marginal", None)
    if marginal is not None and not marginal.__module__.startswith(("gpytorch.", "gpytorch_loo.")):
        raise UnsupportedModelError(
            "The likelihood has a `marginal` of its own, so the model does not predict with plain "
            "Gaussian noise. Pass inference='ep' to score what its `forward` describes."
        )
    return Exact()


def require_supported(model: Any) -> None:
    """Refuse a model whose `forward` is not the prior that it predicts with, in the units of y."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a GPyTorch model, but is a {type(model).__name__}.")
    parts = list(model.modules())
    if isinstance(model, mlls.MarginalLogLikelihood):
        reason = "is an objective. Pass its model, `mll.model`."
    elif isinstance(model, models.AbstractModelList):
        reason = "is a list of models. Score each of `model.models`."
    elif any(isinstance(part, models.deep_gps.DeepGPLayer) for part in parts):
        reason = "is a deep GP, whose prior is not Gaussian. A deep kernel would work."
    elif any(isinstance(part, _OTHER_STRATEGIES) for part in parts):
        reason = "has a multitask or nearest-neighbour strategy. Use a single-output dense GP."
    elif any(isinstance(part, InducingPointKernel) for part in parts):
        reason = "has an InducingPointKernel. Score a model with its base kernel."
    elif any(getattr(model, f"{end}_transform", None) is not None for end in ("input", "outcome")):
        reason = (
            "has an input or outcome transform. Transform the data yourself, and build the "
            "model with input_transform=None and outcome_transform=None."
        )
    elif getattr(model, "_num_outputs", 1) != 1:
        reason = "has several outputs. Score a single-output model for each of them."
    elif inner := _wrapped_gp(model):
        reason = (
            f"wraps a GP, so its forward gives a posterior and not a prior. Pass `model.{inner}`, "
            "with x as that GP receives it."
        )
    else:
        return
    raise UnsupportedModelError(f"This {type(model).__name__} {reason}")


def _wrapped_gp(model: nn.Module) -> str | None:
    """The name of a GP inside a model that has no kernel of its own."""
    inner = [
        name
        for name, part in model.named_modules()
        if name and isinstance(part, models.GP) and "likelihood" not in name
    ]
    prefixes = tuple(f"{name}." for name in inner)
    own = (part for name, part in model.named_modules() if not name.startswith(prefixes))
    return inner[0] if inner and not any(isinstance(part, Kernel) for part in own) else None


def _strategy_of(model: Any) -> HoldsSites | None:
    strategy = getattr(model, "variational_strategy", None)
    return strategy if isinstance(strategy, HoldsSites) else None
