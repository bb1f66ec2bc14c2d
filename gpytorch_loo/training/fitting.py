"""`fit`: maximise a GPyTorch objective on all its data at once."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.variational.natural_variational_distribution import _NaturalVariationalDistribution
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..adapters.copies import device_of
from ..adapters.data import training_data
from ..adapters.forward import deterministic_algebra, split_inputs
from ..errors import ConvergenceWarning, NumericalError, require_stopping_rule, warn
from ..seeding import seeded
from .borrowing import borrowed
from .coordinates import Coordinates
from .lbfgs import Evaluation, descend, minimise
from .strategies import SiteStrategy

_WARM_UP_TOLERANCE, _WARM_UP_STEPS = 2e-3, 30


@dataclass(frozen=True)
class FitResult:
    """How `fit` ended.

    Attributes:
        converged: Whether the gradient fell below the tolerance, with inference converged.
        value: The objective at the end, summed over a batch.
        gradient: The largest entry of its gradient there, with scales on a log axis.
        steps: The number of L-BFGS steps.
    """

    converged: bool
    value: float
    gradient: float
    steps: int


def fit(
    mll: gpytorch.mlls.MarginalLogLikelihood,
    x: Any = None,
    y: Any = None,
    *,
    likelihood_kwargs: Mapping[str, Any] | None = None,
    tolerance: float = 1e-5,
    max_steps: int = 1000,
) -> FitResult:
    """Maximise an objective with L-BFGS, in place, over the parameters that require gradients.

    It works in float64 and without dropout. The model keeps its dtype and its mode, and after
    an error or an interrupt also its parameters.

    Args:
        mll: Any GPyTorch objective that needs no minibatches.
        x, y, likelihood_kwargs: The data, for a model that does not hold them.
        tolerance: The largest entry that the objective's gradient may have at the end.
        max_steps: The most L-BFGS steps to take.

    Warns:
        ConvergenceWarning: It stopped short of the tolerance. The best parameters are kept.
    """
    if not isinstance(mll, gpytorch.mlls.MarginalLogLikelihood):
        raise ValueError(
            f"mll must be a GPyTorch objective, such as gloo.EPMarginalLogLikelihood(likelihood, "
            f"model, num_data), but is a {type(mll).__name__}."
        )
    require_stopping_rule(tolerance, max_steps)
    strategy = getattr(mll.model, "variational_strategy", None)
    history = strategy._history if isinstance(strategy, SiteStrategy) else None
    with torch.inference_mode(False), borrowed(mll), deterministic_algebra():
        objective = _Objective(mll, _closure(mll, x, y, likelihood_kwargs), history)
        start, first = objective.warm_up(min(max_steps // 2, _WARM_UP_STEPS))
        best, steps = minimise(objective.attempt, start, tolerance, max_steps - first)
        steps += first
        concern = objective.finish(best)
    converged = best.steepness <= tolerance and not isinstance(concern, ConvergenceWarning)
    if concern is not None:
        warn(concern)
    elif not converged:
        remedy = (
            f"Call it again, or allow more with max_steps={5 * max_steps}."
            if steps >= max_steps
            else "No step improves the objective, which is not smooth here or rises without "
            "limit. Put priors on the hyperparameters, or start from other values."
        )
        warn(
            ConvergenceWarning(
                f"fit did not converge: after {steps} steps the residual gradient is "
                f"{best.steepness:.2g}, and the tolerance is {tolerance:.2g}. {remedy}"
            )
        )
    return FitResult(converged, -best.loss, best.steepness, steps)


class _Objective:
    """The loss as a function of `Coordinates`."""

    def __init__(self, mll: gpytorch.Module, closure: Callable[[], Tensor], history: Any) -> None:
        self._mll, self._closure, self._history = mll, closure, history
        with torch.no_grad():
            self._value()  # a variational strategy sets its parameters on its first call
        self._coordinates = Coordinates(mll)
        if not self._coordinates.parameters:
            raise ValueError("mll has no parameter that requires a gradient: nothing to fit.")
        self._start = self._evaluate(self._coordinates.read())
        self._troubled = self._concern is not None

    @property
    def _concern(self) -> Warning | None:
        return self._history and self._history.concern

    def attempt(self, point: Tensor) -> Evaluation | None:
        """None where the model breaks down, or where inference newly fails."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumericalWarning)
                evaluation = self._evaluate(point)
        except (ValueError, NanError, NotPSDError):
            return None
        return evaluation if self._concern is None or self._troubled else None

    def warm_up(self, max_steps: int) -> tuple[Evaluation, int]:
        """Descend with each vector of scales moving as one.

        From a start that is far too short, as GPyTorch's is in many dimensions, single length
        scales would run off to infinity before the others have found their size.
        """

        def tied(evaluation: Evaluation) -> Evaluation:
            return evaluation._replace(gradient=self._coordinates.tie(evaluation.gradient))

        def attempt(point: Tensor) -> Evaluation | None:
            evaluation = self.attempt(point)
            return evaluation and tied(evaluation)

        if torch.equal(tied(self._start).gradient, self._start.gradient):
            return self._start, 0
        end, steps = descend(attempt, tied(self._start), _WARM_UP_TOLERANCE, max_steps)
        return self._evaluate(end.point) if steps else self._start, steps

    def finish(self, best: Evaluation) -> Warning | None:
        """Leave the parameters at `best`, and return any concern about inference there."""
        self._evaluate(best.point)
        return self._concern

    def _value(self) -> Tensor:
        try:
            if self._history:
                self._history.quiet = True
            with seeded(self._mll, 0):
                return self._closure().sum()
        finally:
            if self._history:
                self._history.quiet = False

    def _evaluate(self, point: Tensor) -> Evaluation:
        leaf = point.detach().requires_grad_()
        values = self._coordinates.write(leaf)
        loss = -self._value()
        raw = torch.autograd.grad(loss, self._coordinates.parameters, materialize_grads=True)
        (gradient,) = torch.autograd.grad(values, leaf, raw)
        evaluation = Evaluation(point, loss.item(), gradient)
        if not math.isfinite(evaluation.loss + evaluation.steepness):
            raise NumericalError(
                "The objective or its gradient is not finite at these parameters. Standardise "
                "x and y, and check that each parameter is within the support of its prior."
            )
        return evaluation


def _closure(mll: Any, x: Any, y: Any, keywords: Any) -> Callable[[], Tensor]:
    """A function that evaluates the objective on the training data."""
    model = mll.model
    strategy = getattr(model, "variational_strategy", None)
    if any(isinstance(m, _NaturalVariationalDistribution) for m in mll.modules()):
        raise ValueError(
            "A natural variational distribution gives natural gradients, which L-BFGS cannot "
            "use. Train it with gpytorch.optim.NGD, or use a CholeskyVariationalDistribution."
        )
    if x is not None and y is not None:
        data = training_data(split_inputs(model, x), y, keywords).to(device_of(mll))
        inputs = [part.double() if len(data.inputs) == 1 else part for part in data.inputs]
        return lambda: mll(model(*inputs), data.targets, **data.keywords)
    if x is None and y is None and keywords is None:
        if isinstance(strategy, SiteStrategy):
            return lambda: mll(model(*strategy._data.inputs), strategy._data.targets)
        if isinstance(model, gpytorch.models.AbstractModelList):
            return lambda: mll(model(*model.train_inputs), model.train_targets)
        if getattr(model, "train_inputs", None) is not None:
            return lambda: mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)
    raise ValueError(
        f"x and y must both be given for this {type(model).__name__}: call gloo.fit(mll, x, y)."
    )
