"""The adapter for GPyTorch's `ExactGP`."""

from typing import Any

import torch
from gpytorch import likelihoods, models, settings
from torch import Tensor, nn

from ..gaussian.base import Marginals
from ..inference.rule import Exact, SiteRule
from .adapter import ModelAdapter
from .copies import detached_copy
from .data import TrainingData, same_values
from .forward import arguments_for, deterministic_algebra, guarded, moments_by_row, rows_of
from .likelihood import is_gaussian
from .problem import Problem

_TRAINING_ROWS, _TEST_ROWS = 200, 4  # the sizes of the problem in `own_predictions`


class ExactAdapter(ModelAdapter):
    """Reads a model that holds its data and predicts by exact inference."""

    model_type = models.ExactGP

    def own_data(self, model: Any) -> TrainingData | None:
        inputs = model.train_inputs
        return None if inputs is None else TrainingData(inputs, model.train_targets, {})

    def own_rule(self, model: Any, likelihood: Any) -> SiteRule:
        return Exact()

    def own_predictions(self, problem: Problem) -> tuple[Marginals, Marginals] | None:
        """Predict both ways from only the first rows, with constant noise, for speed."""
        if not is_gaussian(problem.likelihood):
            return None
        model: Any = detached_copy(problem.model)
        inputs = rows_of(problem.data.inputs, slice(_TRAINING_ROWS))
        targets = problem.data.targets[..., :_TRAINING_ROWS].nan_to_num(0)
        likelihood = _plain_noise(problem).to(targets)
        data = problem.data._replace(inputs=inputs, targets=targets, keywords={})
        read = problem.changed(
            model=detached_copy(model), likelihood=likelihood, data=data, inducing_points=None
        ).evaluate()
        new = rows_of(inputs, slice(None, None, max(1, inputs[0].shape[-2] // _TEST_ROWS)))
        posterior = Exact()._solve(read.prior, read.density).posterior
        expected = read.source.predict(inputs, posterior, new)

        model.eval()
        model.likelihood, model.train_inputs = likelihood, arguments_for(model, inputs)
        model.train_targets = targets.mT.contiguous() if expected.outputs else targets
        with deterministic_algebra(), settings.debug(False), settings.fast_pred_var(False):
            actual = guarded(lambda: moments_by_row(model(*arguments_for(model, new))), new)
        axis = -1 - bool(expected.outputs)
        return actual, Marginals(*(part.movedim(axis, 0) for part in expected[:2]))

    def moves_x(self, problem: Problem) -> bool:
        model, few = detached_copy(problem.model), rows_of(problem.data.inputs, slice(_TEST_ROWS))
        forward, seen = model.forward, list[Tensor]()

        def spy(*inputs: Tensor, **options: Any) -> Any:
            seen.extend(inputs)
            return forward(*inputs, **options)

        vars(model)["forward"] = spy
        with deterministic_algebra(), settings.prior_mode():
            guarded(lambda: model(*arguments_for(model, few)), few)
        return not all(map(same_values, seen, few))


def _plain_noise(problem: Problem) -> nn.Module:
    """Return a likelihood of constant noise, a tenth of the largest prior variance."""
    tasks, noise = getattr(problem.likelihood, "num_tasks", 0), 0.1 * problem.prior.variance.max()
    with torch.device(noise.device):
        if problem.prior.in_rows:
            plain = likelihoods.MultitaskGaussianLikelihood(tasks, has_task_noise=False)
        else:
            plain = likelihoods.GaussianLikelihood()
        plain.to(noise).noise = noise.clamp_min(1e-3)
    return detached_copy(plain)
