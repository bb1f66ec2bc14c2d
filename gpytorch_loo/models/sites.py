"""The adapter for models on this package's `LaplaceStrategy` and `EPStrategy`."""

from typing import Any

from torch import nn

from ..inference.rule import SiteRule
from .adapter import ModelAdapter
from .data import TrainingData
from .forward import Inputs


class HoldsSites:
    """Marks a strategy that holds its data, likelihood and site rule."""

    likelihood: nn.Module
    settings: SiteRule
    _data: TrainingData


class SiteAdapter(ModelAdapter):
    """Reads the data, likelihood, site rule and inducing points from the model's strategy."""

    def recognises(self, model: Any) -> bool:
        strategy = getattr(model, "variational_strategy", None)
        return isinstance(strategy, HoldsSites) and super().recognises(model)

    def own_likelihood(self, model: Any) -> Any:
        return model.variational_strategy.likelihood

    def own_data(self, model: Any) -> TrainingData:
        data: TrainingData = model.variational_strategy._data
        return data._replace(inputs=self._held(model, data.inputs))

    def own_rule(self, model: Any, likelihood: Any) -> SiteRule:
        return model.variational_strategy.settings

    def own_inducing_points(self, model: Any) -> Inputs | None:
        points = getattr(model.variational_strategy, "inducing_points", None)
        return None if points is None else self._held(model, (points,))

    def _held(self, model: Any, inputs: Inputs) -> Inputs:
        """Turn inputs that the strategy holds into what `forward` takes in the model's mode."""
        return inputs
