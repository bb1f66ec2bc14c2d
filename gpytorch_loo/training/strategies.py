"""Laplace's method and EP as the `variational_strategy` of an `ApproximateGP`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import _VariationalStrategy
from torch import Tensor, nn

from ..adapters.botorch import eval_inputs
from ..adapters.copies import Float64View, device_of, dtype_of, snapshot
from ..adapters.data import TrainingData, as_inputs, same_values, training_data, with_labels
from ..adapters.dense import DenseSource
from ..adapters.forward import join, rows_of
from ..adapters.likelihood import (
    SEVERAL_OUTPUTS,
    density_of,
    require_likelihood,
    targets_for,
    warn_of_unused,
)
from ..adapters.model import inducing_inputs, own_inducing_points
from ..adapters.problem import Problem, Reading, problem_of
from ..adapters.row_likelihoods import latents_of, row_density
from ..adapters.support import HoldsSites, require_supported
from ..errors import UnsupportedModelError, warn
from ..gaussian.base import Prior, Sites
from ..gaussian.dense import DensePrior
from ..inference.ep import EP
from ..inference.laplace import Laplace
from ..inference.rule import Approximation, IterativeRule
from ..parts.fitted import Fitted
from ..storage import read_format, with_format
from ..workers import without_gradients
from .fingerprint import Fingerprint
from .output import Evidence, training_output


@dataclass
class _Latest:
    """The latest inference. It is good for as long as the model has this fingerprint."""

    fingerprint: Fingerprint
    prior: Prior
    found: Approximation
    fitted: Fitted | None = None


@dataclass
class _History:
    """What one inference leaves for the next. No result depends on it beyond the tolerance."""

    sites: Sites | None = None
    concern: Warning | None = None
    doubt: Warning | None = None  # about the LOO objective
    quiet: bool = False

    def tell(self, new: Warning | None, previous: Warning | None) -> Warning | None:
        """Warn once in a run of steps with the same trouble, and return the new one."""
        if new and type(new) is not type(previous) and not self.quiet:
            warn(new)
        return new


class SiteStrategy(_VariationalStrategy, HoldsSites):
    """A strategy without variational parameters: it finds its sites whenever the model changes.

    Args:
        model: The `ApproximateGP` that is being built.
        x, y: The training data, (..., n, d) and (..., n), in any form that `gloo.infer` takes.
        likelihood: The likelihood. Its parameters become some of the model's.
        likelihood_kwargs: Per-point data for the likelihood, such as `{"censored": c}`.
        inducing_points: Locations, (..., m, d), for a low-rank (FITC) prior. They are learned.
        settings: The method's tolerance and step limit.
    """

    _settings_type: ClassVar[type[Laplace] | type[EP]]
    settings: IterativeRule
    _latest: _Latest | None

    def __init__(
        self,
        model: gpytorch.models.ApproximateGP,
        x: Any,
        y: Any,
        likelihood: gpytorch.likelihoods.Likelihood,
        *,
        likelihood_kwargs: Mapping[str, Any] | None = None,
        inducing_points: Any = None,
        settings: Laplace | EP | None = None,
    ) -> None:
        # The base class would add inducing points and a variational distribution.
        gpytorch.Module.__init__(self)
        require_likelihood(likelihood)
        softmax = isinstance(likelihood, gpytorch.likelihoods.SoftmaxLikelihood)
        if isinstance(likelihood, SEVERAL_OUTPUTS) and not (
            softmax and self._settings_type is Laplace
        ):
            remedy = "Use a LaplaceStrategy" if softmax else "It is Gaussian, so use an ExactGP"
            raise UnsupportedModelError(
                f"{type(self).__name__} does not take a {type(likelihood).__name__}. {remedy}."
            )
        if not isinstance(settings, self._settings_type | None):
            raise ValueError(
                f"settings must be a gloo.{self._settings_type.__name__}(...) for "
                f"{type(self).__name__}, but is {settings!r}."
            )
        object.__setattr__(self, "model", model)  # not a child: the model holds this strategy
        self._jitter_val = None
        self.likelihood = likelihood
        self.settings = self._settings_type() if settings is None else settings
        data = training_data((x,), targets_for(likelihood, y), likelihood_kwargs)
        self._store(with_labels(data, (x,), y, likelihood_kwargs, data))
        if inducing_points is not None:
            self._place(inducing_points)

    def _place(self, given: Any) -> None:
        """The locations keep their precision. They stay integers only if x is too."""
        inputs, (points,) = self._data.inputs, inducing_inputs(None, given, self._data)
        join((points,), rows_of(inputs, slice(0)), ("inducing_points", "x"))
        if not (points.is_floating_point() or inputs[0].is_floating_point()):
            self.register_buffer("inducing_points", points)
            return
        own = isinstance(given, Tensor) and given.is_floating_point()
        self.inducing_points = nn.Parameter(points.to(given.dtype if own else torch.float64))

    def set_train_data(
        self,
        inputs: Any = None,
        targets: Any = None,
        strict: bool = False,
        *,
        likelihood_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        """Replace the training data. What is not given is kept.

        With `strict`, refuse data of another shape. Per-point data belong to their rows, so new
        inputs need new `likelihood_kwargs` if there were any.
        """
        old = self._data
        if likelihood_kwargs is None:
            if inputs is not None and old.per_row:
                raise ValueError(
                    f"likelihood_kwargs must be given with new inputs: the model's "
                    f"{old.per_row} belong to its old rows."
                )
            likelihood_kwargs = old.keywords
        new = training_data(
            old.inputs if inputs is None else as_inputs((inputs,), "x", old.names, strict=False),
            old.targets if targets is None else targets_for(self.likelihood, targets),
            likelihood_kwargs,
        )
        new = with_labels(
            new, None if inputs is None else (inputs,), targets, likelihood_kwargs, old
        )
        shapes = [(data.inputs[0].shape, data.targets.shape) for data in (old, new)]
        if strict and shapes[0] != shapes[1]:
            raise ValueError(
                f"inputs and targets have shapes {shapes[1]}, not {shapes[0]}. Pass strict=False."
            )
        self._store(new)

    def __call__(
        self, x: Tensor, prior: bool = False, diag: bool = True, **kwargs: Any
    ) -> MultivariateNormal:
        """The latent posterior at `x`, which in train mode must be the training inputs."""
        if prior:
            return self.model.forward(x, **kwargs)
        if kwargs:
            raise UnsupportedModelError(
                f"{type(self).__name__} passes only x to forward, not {list(kwargs)}. Make "
                "per-point values columns of x, and other options attributes of the model."
            )
        (inputs,) = as_inputs((x,), "x", self._data.names)
        at_training_inputs = same_values(inputs, self._data.inputs[0])
        evidence = None
        if not self.training:
            output = self._predict((inputs,), self._dtype(x))
        elif at_training_inputs:
            output, evidence = self._step(inputs if inputs.requires_grad else None, self._dtype(x))
        else:
            raise ValueError(
                "In train mode x must be the strategy's training inputs, all of them and in "
                "order. Call model.eval() to predict, or set_train_data to change the data."
            )
        output._training_evidence = (self._data if at_training_inputs else None, evidence)
        return output

    @property
    def prior_distribution(self) -> MultivariateNormal:
        """p(f) at the training inputs."""
        inputs = self._data.inputs[0]
        return self.model.forward(inputs.to(device_of(self.model), self._dtype(inputs)))

    @property
    def variational_distribution(self) -> MultivariateNormal:
        """q(f) at the training inputs."""
        inputs = self._fitted().problem.data.inputs
        return self._predict(inputs, self._dtype(self._data.inputs[0]))

    def _predict(self, new: tuple[Tensor, ...], dtype: torch.dtype) -> MultivariateNormal:
        """At inputs as `forward` takes them. A BoTorch model applies its transforms around this."""
        fitted = self._fitted()
        source, inputs = fitted.problem.source, fitted.problem.data.inputs
        return source.predict(inputs, fitted.found.posterior, new).distribution(dtype)

    def kl_divergence(self) -> Tensor:
        """KL(q(f), p(f)) at the training inputs, without a gradient."""
        summary = self._fitted().found.posterior.summary
        return summary.kl_divergence.to(dtype_of(self.model))

    def _evidence(self, output: MultivariateNormal) -> Evidence:
        """The evidence that goes with this output of the model."""
        data, evidence = getattr(output, "_training_evidence", (None, None))
        if data is not self._data:
            raise ValueError(
                "The objective needs model(x) at the training inputs, as the model returned it. "
                "It cannot score a minibatch or test data: use likelihood.log_marginal for those."
            )
        return self._step(None, output.mean.dtype)[1] if evidence is None else evidence

    def _step(self, inputs: Tensor | None, dtype: torch.dtype) -> tuple[Any, Evidence]:
        """Infer with the model in its present mode, keeping the graph of the evidence."""
        self._latest = None
        data = self._data if inputs is None else self._data._replace(inputs=(inputs,))
        keep_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(keep_graph):
            view = Float64View(self.model, self.likelihood)
            problem = _problem(view.model, view.likelihood, data)
            view.write_back()
            prior = problem.prior.detach()
            found = self._infer(replace(problem, prior=prior))
            site_term = found.site_term.sum(-1)
            if keep_graph:
                rule = problem.rule(self.settings)
                site_term = site_term + rule._surrogate(found, problem.prior, problem.density)
            evidence = Evidence(site_term, found.posterior.summary.kl_divergence, problem, found)
            self._latest = _Latest(Fingerprint(self.model), prior, found)
            return training_output(evidence, dtype), evidence

    @without_gradients()
    def _fitted(self) -> Fitted:
        """The posterior of the model as it is now, in eval mode."""
        fingerprint, latest = Fingerprint(self.model), self._latest
        if latest is not None and not latest.fingerprint.matches(fingerprint):
            latest = None
        if latest is not None and latest.fitted is not None:
            return latest.fitted
        model, likelihood = snapshot((self.model, self.likelihood))
        data = self._data.to(device_of(model))
        data = data._replace(inputs=eval_inputs(model, data.inputs))
        # With dropout or batch norm, the training step saw another prior.
        if latest is not None and not (
            isinstance(latest.prior, DensePrior)
            and DenseSource(model).gives(data.inputs, latest.prior)
        ):
            latest = None
        self._latest = None
        problem = _problem(model, likelihood, data, None if latest is None else latest.prior)
        found = self._infer(problem) if latest is None else latest.found
        fitted = Fitted(problem, problem.rule(self.settings), found)
        self._latest = _Latest(fingerprint, problem.prior, found, fitted)
        return fitted

    @torch.no_grad()
    def _infer(self, problem: Problem) -> Approximation:
        rule, history = problem.rule(self.settings), self._history
        start = history.sites
        if start is not None and start.shift.shape != problem.prior.mean.shape:
            start = None
        found = rule._solve(problem.prior, problem.density, start)
        history.sites = found.posterior.sites if bool(found.converged.all()) else None
        history.concern = history.tell(rule._concern(found), history.concern)
        return found

    @without_gradients()
    def _store(self, data: TrainingData) -> None:
        checked = data.to(device_of(self.likelihood))
        bind = row_density if latents_of(self.likelihood) else density_of
        likelihood = snapshot(self.likelihood)
        bind(likelihood, checked, torch.zeros_like(checked.targets))
        warn_of_unused(likelihood, checked)
        self._data, self._latest, self._history = data, None, _History()

    def _dtype(self, x: Tensor) -> torch.dtype:
        default = (
            x.dtype if torch.is_tensor(x) and x.is_floating_point() else torch.get_default_dtype()
        )
        return dtype_of(self.model, default=default)

    def _clear_cache(self) -> None:
        self._latest = None

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> nn.Module:
        # The data follow the device but stay in float64, so `.float()` loses nothing.
        device = fn(self._data.targets.new_empty(0)).device
        self._data, self._latest, self._history = self._data.to(device), None, _History()
        module: nn.Module = super()._apply(fn, *args, **kwargs)
        return module

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("_latest", "_history")}
        return with_format(state | {"_data": tuple(self._data)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(read_format(state, type(self).__name__))
        self._data, self._latest, self._history = TrainingData(*self._data), None, _History()


def _problem(
    model: nn.Module, likelihood: nn.Module, data: TrainingData, prior: Prior | None = None
) -> Problem:
    require_supported(model)
    return problem_of(model, likelihood, data, Reading(own_inducing_points(model)), prior=prior)


class LaplaceStrategy(SiteStrategy):
    """Laplace's method, for an `ApproximateGP` that `LaplaceMarginalLogLikelihood` trains.

    `LaplaceStrategy(model, x, y, likelihood, *, likelihood_kwargs=None, inducing_points=None,
    settings=None)`, where `settings` is a `gloo.Laplace`. The likelihood's parameters and the
    inducing points become some of the model's. It also takes a `SoftmaxLikelihood`.
    """

    _settings_type = Laplace


class EPStrategy(SiteStrategy):
    """Expectation propagation, for an `ApproximateGP` that `EPMarginalLogLikelihood` trains.

    `EPStrategy(model, x, y, likelihood, *, likelihood_kwargs=None, inducing_points=None,
    settings=None)`, where `settings` is a `gloo.EP`. The likelihood's parameters and the
    inducing points become some of the model's.
    """

    _settings_type = EP
