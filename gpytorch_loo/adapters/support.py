"""Whether a model can be scored, and how it predicts."""

import re
from typing import Any

from gpytorch import likelihoods, mlls, models, variational
from torch import nn

from ..errors import UnsupportedModelError
from ..inference.exact import Exact
from ..inference.rule import SiteRule
from ..inference.variational import Variational
from . import botorch
from .data import TrainingData
from .forward import SEVERAL_FOR_ONE
from .likelihood import ROWS
from .variational import plain_strategy, require_plain
from .wrapped import gp_of, wrapped_gp


class HoldsSites:
    """Marks a strategy that holds its data, likelihood and site rule."""

    likelihood: nn.Module
    settings: SiteRule
    _data: TrainingData


def strategy_of(model: Any) -> HoldsSites | None:
    """The model's strategy, if it is one of this package's."""
    strategy = getattr(model, "variational_strategy", None)
    return strategy if isinstance(strategy, HoldsSites) else None


def is_variational(model: nn.Module) -> bool:
    """Whether the model has one of GPyTorch's variational strategies."""
    return hasattr(gp := gp_of(model), "variational_strategy") and strategy_of(gp) is None


def require_supported(model: nn.Module) -> None:
    """Refuse a model in which no `forward` is the prior that it predicts with."""
    parts, inner = list(model.modules()), wrapped_gp(model)
    if isinstance(model, mlls.MarginalLogLikelihood):
        reason = "is an objective. Pass its model, `mll.model`."
    elif any(isinstance(part, models.deep_gps.DeepGPLayer) for part in parts):
        reason = "is a deep GP, whose prior is not Gaussian. A deep kernel would work."
    elif any(isinstance(part, variational.NNVariationalStrategy) for part in parts):
        reason = (
            "has a nearest-neighbour strategy, whose prior changes with the point that is left "
            "out. A VariationalStrategy would work, at a cost that is also linear in n."
        )
    elif any(map(_changes_prior, parts)):
        reason = (
            "has a strategy that builds its prior from several of `forward`'s. A "
            "VariationalStrategy would work, with the whole kernel in `forward`."
        )
    elif isinstance(model, models.AbstractModelList):
        reason = "is a list of models inside another list. Score each of its `models`."
    elif inner and not is_variational(model):
        inner = re.sub(r"\.(\d+)\b", r"[\1]", inner)
        reason = (
            f"wraps a GP, so its forward gives a posterior and not a prior. Pass `model.{inner}`, "
            "with x as that GP receives it."
        )
    elif botorch.is_botorch(model):
        botorch.require_rows(model, gp_of(model))
        return botorch.require_one_transform(model)
    elif getattr(model, "outcome_transform", None) is not None:
        reason = (
            "has an outcome transform, but is not a BoTorch model, so it is not known how that "
            "applies. Transform y yourself, and set outcome_transform to None."
        )
    else:
        return None
    raise UnsupportedModelError(f"This {type(model).__name__} {reason}")


def _changes_prior(strategy: nn.Module) -> bool:
    if isinstance(strategy, variational.BatchDecoupledVariationalStrategy):
        return strategy.mean_var_batch_dim is not None
    return isinstance(strategy, variational.AdditiveGridInterpolationVariationalStrategy)


def require_outputs(model: nn.Module, likelihood: nn.Module) -> None:
    """Refuse a multitask strategy under a likelihood of one latent value."""
    strategy = getattr(gp_of(model), "variational_strategy", None)
    if hasattr(strategy, "num_tasks") and not isinstance(likelihood, ROWS):
        raise UnsupportedModelError(SEVERAL_FOR_ONE)


def own_rule(model: nn.Module, likelihood: nn.Module | None) -> SiteRule:
    """The inference that the model itself predicts with."""
    if (strategy := strategy_of(model)) is not None:
        return strategy.settings
    if botorch.is_botorch(model):
        botorch.require_plain_posterior(model)
    if not isinstance(model, models.ExactGP):
        require_own_q(gp_of(model), likelihood)
        return Variational()
    return Exact()


def require_own_q(gp: nn.Module, likelihood: Any) -> None:
    """Refuse a variational model whose ELBO does not split into one for each latent function."""
    require_plain(gp)
    multitask = isinstance(likelihood, likelihoods._MultitaskGaussianLikelihoodBase)
    if isinstance(likelihood, likelihoods.SoftmaxLikelihood) or (
        multitask and (likelihood.rank > 0 or plain_strategy(gp) is gp.variational_strategy)
    ):
        raise UnsupportedModelError(
            f"{type(likelihood).__name__} ties together latent values that this model's q keeps "
            "independent, so q has no cavity. Pass inference='laplace' to score its prior and "
            "likelihood under that method."
        )
