"""Hold what was read from a model against the model's own prediction, on a few rows.

Only `forward` and the likelihood's noise are read. A subclass may override more than that, and so
predict with another model than the one that would be scored.
"""

import inspect
from typing import Any

import torch
from gpytorch import likelihoods, models, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..errors import ReliabilityWarning, UnsupportedModelError, warn
from ..gaussian.base import Marginals
from ..gaussian.triangular import times
from ..inference.exact import Exact
from ..likelihoods.written import as_written, support_of
from .copies import snapshot, with_values
from .data import same_values
from .forward import Inputs, arguments_for, deterministic_algebra, guarded, rows_of
from .likelihood import gaussian_noise, is_gaussian
from .problem import Problem, problem_of
from .row_likelihoods import task_noise
from .variational import plain_strategy
from .wrapped import received

_LIBRARIES = "gpytorch", "gpytorch_loo", "torch", "pyro"
_TRAINING_ROWS, _TEST_ROWS = 200, 4
_TOLERANCE = 1e-3  # in standard deviations, or relative to a variance
_SCORE_FORWARD = "or pass inference='ep' to score only what its `forward` describes"


def overridden(module: nn.Module, libraries: tuple[str, ...] = _LIBRARIES) -> set[str]:
    """The methods of the libraries' classes, but for `forward`, that this module has replaced."""
    stock: list[Any] = []
    own: list[Any] = [vars(module)]
    for owner in type(module).__mro__[:-1]:
        (stock if owner.__module__.partition(".")[0] in libraries else own).append(vars(owner))
    names = {name for members in own for name, value in members.items() if callable(value)}
    names -= {"forward", "__init__"}
    return {name for name in names if any(inspect.isfunction(s.get(name)) for s in stock)}


def check_model(problem: Problem, *, own_inference: bool) -> None:
    """Refuse a model that predicts otherwise than it was read, if its own inference is scored."""
    model, libraries = problem.model, (*_LIBRARIES, "botorch")
    inside = set(model.modules()) - set(problem.likelihood.modules())
    names = set().union(*(overridden(part, libraries) for part in inside))
    if not names:
        return
    own_call = "__call__" in overridden(model, libraries) and not problem.reading.called
    try:
        exact = isinstance(model, models.ExactGP)
        pair = _exact_predictions(problem) if exact else _variational_predictions(problem)
        differs = pair is not None and not _agree(*pair)
        rescaled = pair and differs and (not own_inference or _agree(*map(_standardised, pair)))
        may_move = differs or isinstance(model, models.ApproximateGP)
        other_units = own_call and (rescaled or (may_move and _moves_x(problem)))
    except (ValueError, TypeError, AttributeError) as error:  # it takes or returns something else
        if own_inference and isinstance(error, UnsupportedModelError):
            raise
        differs, other_units = False, own_call
    name = type(model).__name__
    if other_units:
        warn(
            ReliabilityWarning(
                f"{name}.__call__ changes x or the GP's answer, but only `forward` is scored: x "
                "and y are taken as the GP itself sees them. Move the change into `forward`, or "
                "pass x and y in the GP's units."
            )
        )
    elif differs and own_inference:
        raise UnsupportedModelError(
            f"This {name} overrides {', '.join(sorted(names))}, and its predictions differ from "
            f"those of its `forward`. Move that change into `forward`, {_SCORE_FORWARD}."
        )


def _agree(first: Marginals, second: Marginals) -> bool:
    if first.mean.numel() != second.mean.numel():
        return False
    mean, variance = (part.reshape(second.mean.shape) for part in first)
    close = (mean - second.mean).square() <= _TOLERANCE**2 * second.variance
    return bool((close & ((variance - second.variance).abs() <= _TOLERANCE * variance)).all())


def _standardised(moments: Marginals) -> Marginals:
    """What a change of units leaves of predictions whose rows are on the first axis."""
    unit = moments.variance[:1]
    return Marginals((moments.mean - moments.mean[:1]) / unit.sqrt(), moments.variance / unit)


def _moves_x(problem: Problem) -> bool:
    """Whether calling the model gives its GP other inputs than it was called with."""
    model, few = snapshot(problem.model), rows_of(problem.data.inputs, slice(_TEST_ROWS))
    if isinstance(model, models.ApproximateGP):
        return not same_values(received(model, few)[0], few[0])
    forward, seen = model.forward, list[Tensor]()

    def spy(*inputs: Tensor, **options: Any) -> Any:
        seen.extend(inputs)
        return forward(*inputs, **options)

    vars(model)["forward"] = spy
    with deterministic_algebra(), settings.prior_mode():
        guarded(lambda: model(*arguments_for(model, few)), few)
    return not all(map(same_values, seen, few))


def _exact_predictions(problem: Problem) -> tuple[Marginals, Marginals] | None:
    """The model's own, and those of what was read, given the first rows and plain noise."""
    if not is_gaussian(problem.likelihood):
        return None
    model: Any = snapshot(problem.model)
    inputs = rows_of(problem.data.inputs, slice(_TRAINING_ROWS))
    targets = problem.data.targets[..., :_TRAINING_ROWS].nan_to_num(0)
    likelihood = _plain_noise(problem).to(targets)
    data = problem.data._replace(inputs=inputs, targets=targets, keywords={})
    read = problem_of(snapshot(problem.model), likelihood, data, problem.reading)
    posterior, new = Exact()._solve(read.prior, read.density).posterior, _test_rows(inputs)
    expected = read.source.predict(inputs, posterior, new)
    model.eval()
    model.likelihood, model.train_inputs = likelihood, arguments_for(model, inputs)
    model.train_targets = targets.mT.contiguous() if expected.outputs else targets
    with deterministic_algebra(), settings.debug(False), settings.fast_pred_var(False):
        own = guarded(lambda: _moments(model(*arguments_for(model, new))), new)
    axis = -1 - bool(expected.outputs)
    return own, Marginals(*(part.movedim(axis, 0) for part in expected[:2]))


def _plain_noise(problem: Problem) -> nn.Module:
    """A likelihood that suits any number of rows, with a tenth of the prior variance as noise."""
    tasks, noise = getattr(problem.likelihood, "num_tasks", 0), 0.1 * problem.prior.variance.max()
    with torch.device(noise.device):
        if problem.prior.in_rows:
            plain = likelihoods.MultitaskGaussianLikelihood(tasks, has_task_noise=False)
        else:
            plain = likelihoods.GaussianLikelihood()
        plain.to(noise).noise = noise.clamp_min(1e-3)
    return snapshot(plain)


def _test_rows(inputs: Inputs) -> Inputs:
    return rows_of(inputs, slice(None, None, max(1, inputs[0].shape[-2] // _TEST_ROWS)))


def _moments(prediction: MultivariateNormal) -> Marginals:
    """With the rows on the first axis."""
    axis = -len(prediction.event_shape)
    return Marginals(prediction.mean.movedim(axis, 0), prediction.variance.movedim(axis, 0))


def _variational_predictions(problem: Problem) -> tuple[Marginals, Marginals] | None:
    """Those of the model's own q, and of q as it was read. None if there is no trained q."""
    if problem.own_q is None or getattr(problem.source, "prior_jitter", None):
        return None
    strategy = plain_strategy(snapshot(problem.source.model).eval())  # type: ignore[attr-defined]
    if not strategy.variational_params_initialized.item():
        return None
    strategy.model.eval()
    few = rows_of(problem.data.inputs, slice(_TEST_ROWS))
    own = guarded(lambda: _moments(strategy(*arguments_for(strategy.model, few))), few)
    read = problem.density.reported(problem.own_q.marginals)
    expected = Marginals(*(part[..., :_TEST_ROWS].movedim(-1, 0) for part in read))
    return (own, expected) if own.mean.shape == expected.mean.shape else None


def check_likelihood(problem: Problem, *, own_inference: bool) -> None:
    """Refuse a likelihood whose noise was misread, or that does not predict by its `forward`."""
    likelihood = problem.likelihood
    names = set().union(*map(overridden, likelihood.modules()))
    predicts = names & {"__call__", "marginal", "log_marginal"} if own_inference else set()
    if names and is_gaussian(likelihood) and not _same_noise(problem, stock_marginal=True):
        raise UnsupportedModelError(
            f"This {type(likelihood).__name__} overrides {', '.join(sorted(names))}, and its noise "
            "could not be read: it must be independent between rows, and with several outputs the "
            "same in each row. Make the task a column of x, and give a "
            "FixedNoiseGaussianLikelihood a variance for each row and task."
        )
    if not predicts:
        return
    if not (_same_noise(problem) if is_gaussian(likelihood) else _predicts_as_forward(problem)):
        raise UnsupportedModelError(
            f"This {type(likelihood).__name__} has a `{min(predicts)}` of its own, so the model "
            "does not predict as the likelihood's `forward` says. Move that change into "
            f"`forward`, {_SCORE_FORWARD}."
        )


def _same_noise(problem: Problem, *, stock_marginal: bool = False) -> bool:
    """Whether the likelihood adds the noise that was read to a Gaussian, and does nothing else."""
    likelihood: Any = problem.likelihood
    data, shape = problem.data, problem.prior.shape
    steps = torch.arange(data.targets.shape[-1], device=data.targets.device).double()
    multitask = isinstance(likelihood, likelihoods._MultitaskGaussianLikelihoodBase)
    if multitask:
        batch = shape[:-1] if problem.prior.in_rows else shape[:-2]
        tasks = torch.arange(likelihood.num_tasks, device=steps.device)
        probe = (steps.unsqueeze(-1) + 0.3 * tasks).square().cos().expand(*batch, -1, -1)
        noise, mean = times(task_noise(likelihood).unsqueeze(-3), probe).flatten(-2), probe
        probe = probe.flatten(-2)
    else:
        mean = probe = steps.square().cos().expand(shape)
        noise = gaussian_noise(likelihood, data, mean) * probe
    variance = noise.abs().amax(-1, keepdim=True).expand_as(probe)
    kind = MultitaskMultivariateNormal if multitask else MultivariateNormal
    latent, keywords = kind(mean.contiguous(), DiagLinearOperator(variance)), dict(data.keywords)
    if "noise" in keywords:
        keywords["noise"] = keywords["noise"].double().expand_as(probe)
        if isinstance(fixed := likelihood.noise_covar, FixedGaussianNoise):
            likelihood = with_values(likelihood, {fixed.noise: keywords.pop("noise")})
    owners: Any = (c for c in type(likelihood).__mro__ if c.__module__.startswith("gpytorch."))
    predict = next(owners).marginal if stock_marginal else type(likelihood).__call__
    with deterministic_algebra():
        inputs = list(arguments_for(likelihood, data.inputs))
        try:
            own = predict(likelihood, latent, inputs, **keywords)
        except TypeError:  # it takes no inputs, as in a variational model
            own = predict(likelihood, latent, **keywords)
        if not isinstance(own, MultivariateNormal):
            return False
        product = (own.lazy_covariance_matrix @ probe.unsqueeze(-1)).squeeze(-1)
    close = (product - variance * probe - noise).abs() <= 1e-6 * variance
    return bool(close.all()) and torch.allclose(own.mean, mean)


@as_written()
def _predicts_as_forward(problem: Problem) -> bool:
    """Judged where f is all but known, since every way of integrating over f agrees there."""
    likelihood: Any = problem.likelihood
    y, keywords = problem.data.targets, problem.data.keywords
    if problem.prior.in_rows:
        f = problem.prior.mean.movedim(0, -1)
        f = f + torch.arange(f.shape[-2] * f.shape[-1], device=f.device).view(f.shape[-2:]).cos()
        latent = MultitaskMultivariateNormal(f, _almost_zero(f.flatten(-2)))
    else:
        location, width = problem.density.landmark
        f = (location + width * torch.arange(y.shape[-1], device=y.device).cos()).expand_as(y)
        latent = MultivariateNormal(f, _almost_zero(f))
    conditional = likelihood.forward(f, **keywords)
    y = y.clamp_min(0) if support_of(conditional).is_discrete else y
    expected, names = conditional.log_prob(y), overridden(likelihood)
    with deterministic_algebra(), settings.min_variance(double_value=0):
        own = []
        if names & {"__call__", "marginal"}:
            own.append(likelihood(latent, **keywords).log_prob(y))
        if "log_marginal" in names:
            own.append(likelihood.log_marginal(y, latent, **keywords))
    return all(bool(((part - expected).abs() < 10 * _TOLERANCE).all()) for part in own)


def _almost_zero(like: Tensor) -> DiagLinearOperator:
    return DiagLinearOperator(torch.full_like(like, 1e-20))
