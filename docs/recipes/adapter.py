"""An adapter for a family of models that keep their data in `covariates` and `response`.

Register it as `ADAPTERS.insert(0, HeldDataAdapter())`. `gloo.loo(model)` then needs no data.
"""

from gpytorch_loo.inference.ep import EP
from gpytorch_loo.models.adapter import ModelAdapter
from gpytorch_loo.models.data import TrainingData


class HeldDataAdapter(ModelAdapter):
    """Reads any module that has these attributes. Its `forward` is the prior."""

    attributes = "covariates", "response", "likelihood"

    def own_data(self, model):
        return TrainingData((model.covariates,), model.response, {})

    def own_rule(self, model, likelihood):
        return EP()
