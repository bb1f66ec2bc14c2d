"""A user's arguments as problems. What is not given comes from the model."""

from typing import Any

import torch
from gpytorch import likelihoods, models, settings
from torch import nn

from ..inference.rule import SiteRule
from ..inference.variational import Variational
from . import botorch
from .arguments import Arguments
from .copies import device_of, snapshot
from .data import TrainingData, as_inputs, as_keywords, same_values, training_data, with_labels
from .forward import Inputs, split_inputs
from .likelihood import missing_policy, require_likelihood, targets_for, warn_of_unused
from .overrides import check_likelihood, check_model
from .priors import named_parameters
from .problem import Problem, Reading, problem_of
from .row_likelihoods import dirichlet_data
from .row_parameters import require_same_rows
from .support import (
    is_variational,
    own_rule,
    require_outputs,
    require_own_q,
    require_supported,
    strategy_of,
)
from .variational import keep_jitter
from .wrapped import gp_of, has_own_call, received


def read_model(
    given: Arguments, wanted: SiteRule | None, progress: bool | None
) -> tuple[Problem, SiteRule]:
    """A snapshot of the user's problem, and the rule for it: by default the model's own."""
    model, likelihood = given.model, given.likelihood
    require_supported(model)
    if likelihood is None:
        holders: tuple[Any, ...] = (strategy_of(model), model, gp_of(model))
        likelihood = next((h.likelihood for h in holders if hasattr(h, "likelihood")), None)
    if likelihood is not None:
        require_likelihood(likelihood)
        require_outputs(model, likelihood)
    own_inputs, own_y = _own_data(model)
    y = own_y if given.x is None and given.y is None else given.y
    own_inference, wanted = wanted is None, wanted or own_rule(model, likelihood)
    found = {"likelihood": likelihood, "x": own_inputs if given.x is None else given.x, "y": y}
    if missing := [name for name, value in found.items() if value is None]:
        raise ValueError(
            f"{' and '.join(missing)} must be given for this {type(model).__name__}: "
            "call gloo.loo(model, likelihood, x, y)."
        )
    variational = isinstance(wanted, Variational) and is_variational(model)
    if variational:
        require_own_q(gp_of(model), likelihood)
    named = named_parameters(model, likelihood)
    frozen = tuple(name for name, parameter in named.items() if not parameter.requires_grad)
    twin, likelihood = snapshot((model, likelihood))
    keep_jitter(gp_of(model), gp_of(twin))
    if botorch.is_botorch(twin):
        twin.eval()  # transforms the inputs that it holds
    called = not botorch.is_botorch(twin) and (
        gp_of(twin) is not twin or (variational and has_own_call(twin))
    )
    data = _data(twin, likelihood, given, called)
    points = _inducing_points(twin, given.inducing_points, data, variational, called)
    raw = None
    if botorch.is_botorch(twin) and (given.x is not None or strategy_of(twin)):
        raw = own_inputs if given.x is None else as_inputs((given.x,), "x", data.names)
        raw = tuple(part.detach().clone() for part in raw)
    correction = settings.sgpr_diagonal_correction.on()
    reading = Reading(points, variational, called, correction, raw, frozen)
    problem = problem_of(twin, likelihood, data, reading, progress=progress)
    rule = problem.rule(wanted)
    warn_of_unused(likelihood, problem.data)
    check_likelihood(problem, own_inference=own_inference)
    if strategy_of(twin) is None:
        check_model(problem, own_inference=own_inference)
    if given.x is not None and own_inputs is not None and not _holds(twin, problem.data):
        require_same_rows(problem)
    return problem, rule


def _holds(model: nn.Module, data: TrainingData) -> bool:
    """Whether these are the model's own rows, perhaps with other inputs or with other targets."""
    inputs, y = _own_data(model)
    if len(inputs) == len(data.inputs) and all(map(same_values, inputs, data.inputs)):
        return True
    return y is not None and same_values(y.nan_to_num(), data.targets.nan_to_num())


def new_data(problem: Problem, x: Any, y: Any, keywords: Any) -> TrainingData:
    """Observations at new inputs, as the problem's GP takes them."""
    model, likelihood = problem.model, problem.likelihood
    with_labels(problem.data, split_inputs(model, x), y, keywords, problem.data)  # may warn
    inputs = problem.given(x)
    given = Arguments(
        model, likelihood, inputs if len(inputs) > 1 else inputs[0], y, keywords, None
    )
    return _data(model, likelihood, given, problem.reading.called).to(problem.prior.mean.device)


def own_inducing_points(model: nn.Module) -> Inputs | None:
    """Those of this package's strategies."""
    points = getattr(strategy_of(model), "inducing_points", None)
    return None if points is None else botorch.eval_inputs(model, (points,))


def inducing_inputs(model: nn.Module | None, points: Any, data: TrainingData) -> Inputs:
    """Check the user's locations, and put named columns in the order of the data's."""
    if getattr(points, "ndim", 1) == 0 or isinstance(points, int | float):
        raise ValueError(
            f"inducing_points must be locations, with the columns of x, but is {points!r}. Pass "
            "some rows, such as x[torch.randperm(len(x))[:128]], or the centres of k-means."
        )
    arrays = (points,) if model is None else split_inputs(model, points)
    inputs = as_inputs(arrays, "inducing_points", data.names)
    if not inputs[0].shape[-2]:
        raise ValueError("inducing_points has no rows. Pass at least one location, or None.")
    return tuple(part.detach().clone() for part in inputs)


def _inducing_points(
    model: nn.Module, points: Any, data: TrainingData, variational: bool, called: bool
) -> Inputs | None:
    if points is None:
        return own_inducing_points(model)
    if variational:
        raise ValueError(
            "inducing_points cannot replace those of the model's own q. Remove it, or pass "
            "inference='ep' or inference='laplace' too."
        )
    inputs = tuple(part.to(device_of(model)) for part in inducing_inputs(model, points, data))
    if botorch.is_botorch(model):
        return botorch.gp_inputs(model, inputs)
    return received(model, inputs) if called else inputs


def _own_data(model: Any) -> tuple[Any, Any]:
    """The inputs and targets that the model's GP holds, or None."""
    if (strategy := strategy_of(model)) is not None:
        return strategy._data[:2]
    if isinstance(model, models.ExactGP):
        return model.train_inputs, model.train_targets
    # BoTorch's variational models keep their inputs as they were transformed before training.
    learned = list(getattr(model, "input_transform", nn.Identity()).parameters())
    if botorch.is_botorch(model) and not learned:
        gp = gp_of(model)
        return getattr(gp, "train_inputs", None), getattr(gp, "train_targets", None)
    return None, None


def _data(model: nn.Module, likelihood: Any, given: Arguments, called: bool) -> TrainingData:
    """The data as the float64 model's GP takes them."""
    (own_inputs, own_y), (x, y, keywords) = _own_data(model), given[2:5]
    strategy = strategy_of(model)
    if strategy is not None:
        own_inputs = botorch.eval_inputs(model, own_inputs)
    tables = None if x is None else split_inputs(model, x)
    if tables and strategy is not None:
        tensors = as_inputs(tables, "x", strategy._data.names, strict=False)
        x = tensors if len(tensors) > 1 else tensors[0]
    y = y if y is None else targets_for(likelihood, y)
    multitask = isinstance(likelihood, likelihoods._MultitaskGaussianLikelihoodBase)
    outputs, policy = likelihood.num_tasks if multitask else 0, missing_policy(likelihood)
    missing = policy != "ignore"
    if botorch.is_botorch(model) and (y is not None or keywords is not None):
        data = botorch.gp_data(
            model, (own_inputs, own_y), given._replace(x=x, y=y), outputs, missing
        )
    else:
        inputs = tuple(own_inputs) if x is None else split_inputs(model, x)
        y = own_y if y is None else y
        if called:
            inputs = received(model, tuple(p.to(device_of(model)) for p in as_inputs(inputs)))
        if isinstance(likelihood, likelihoods.DirichletClassificationLikelihood):
            n = as_inputs(inputs)[0].shape[-2]
            if (prepared := dirichlet_data(likelihood, y, n)) is not None:
                y, keywords = prepared[0], {**prepared[1], **as_keywords(keywords)}
        data = training_data(inputs, y, keywords, outputs=outputs, missing=missing)
    if missing:
        data = _masked(data, policy, bool(outputs))
    data = with_labels(data, tables, given.y, given.keywords, strategy._data if strategy else data)
    if keywords is None and strategy is not None and strategy._data.keywords:
        own = strategy._data
        if own.per_row and not all(map(same_values, data.inputs, own_inputs)):
            raise ValueError(
                f"likelihood_kwargs must be given with a new x: the model's {own.per_row} belong "
                "to its own rows."
            )
        data = data._replace(keywords=own.keywords)
    return data


def _masked(data: TrainingData, policy: str, multitask: bool) -> TrainingData:
    """Under "mask", what one member of a batch lacks is missing for all."""
    targets, events = data.targets, 1 + multitask
    if policy == "mask":
        lacking = targets.isnan().reshape(-1, *targets.shape[-events:]).any(0)
        targets = targets.masked_fill(lacking, torch.nan)
    if bool(targets.isnan().flatten(-events).all(-1).any()):
        raise ValueError("Every y is missing for some model. Pass at least one observation.")
    return data._replace(targets=targets)
