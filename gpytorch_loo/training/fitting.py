"""`fit`: maximise a GPyTorch objective on all its data at once."""

import contextlib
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

from ..adapters.copies import dtype_of
from ..adapters.forward import deterministic_algebra
from ..errors import ConvergenceWarning, NumericalError, require_stopping_rule, warn
from ..optimisation.lbfgs import Evaluation, minimise
from ..optimisation.search import Floor, rein_in, warm_up
from ..seeding import seeded
from .borrowing import borrowed
from .closure import closure_of
from .coordinates import Coordinates
from .strategies import SiteStrategy

_BREAKDOWNS = (ValueError, NanError, NotPSDError)


@dataclass(frozen=True)
class FitResult:
    """How `fit` ended.

    Attributes:
        converged: Whether the gradient fell below the tolerance, or below 30 times it where
            no step improved the objective; and inference converged.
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

    It works in float64, with dropout layers off. The model keeps its dtype and its mode, and after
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
    if any(isinstance(module, _NaturalVariationalDistribution) for module in mll.modules()):
        raise ValueError(
            "A natural variational distribution gives natural gradients, which L-BFGS cannot "
            "use. Train it with gpytorch.optim.NGD, or use a CholeskyVariationalDistribution."
        )
    narrow = dtype_of(mll.model) != torch.float64
    with torch.inference_mode(False), borrowed(mll, widen=False), deterministic_algebra():
        with borrowed(mll):
            objective = _Objective(mll, closure_of(mll, x, y, likelihood_kwargs))
            attempt, coordinates = objective.attempt, objective.coordinates
            start, first = warm_up(attempt, coordinates, objective.start, min(max_steps // 2, 60))
            floor = Floor(attempt, coordinates, start)
            best, steps, converged = minimise(floor, start, tolerance, max_steps - first)
            steps += first
            scales = coordinates.scales & ~coordinates.lengths
            end, concern = objective.finish(rein_in(floor, scales, best) if narrow else best)
        if narrow and isinstance(mll.model, gpytorch.models.ExactGP):
            concern = _rounding_concern(mll, -end.loss)
    if concern is None and bool(floor.depth(end.point).any()):
        concern = UserWarning(
            "fit held a length scale at a thousandth of its first rough estimate, although the "
            "objective still rises. Standardise x, or put a prior on the length scales."
        )
    converged = converged and not isinstance(concern, ConvergenceWarning)
    if concern is not None:
        warn(concern)
    if not converged and not isinstance(concern, ConvergenceWarning):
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
    return FitResult(converged, -end.loss, best.steepness, steps)


def _rounding_concern(mll: gpytorch.Module, value: float) -> Warning | None:
    """An `ExactGP` predicts in its own dtype, which may not hold the optimum."""
    with (
        contextlib.suppress(*_BREAKDOWNS),
        warnings.catch_warnings(),
        torch.no_grad(),
        seeded(mll, 0),
    ):
        warnings.simplefilter("ignore", NumericalWarning)
        if abs(closure_of(mll, None, None, None)().sum().item() - value) < 1e-2:
            return None
    return UserWarning(
        "The fitted kernel matrix is too ill-conditioned for the model's dtype, so its own "
        "predictions will be inaccurate. Call model.double(), and predict at float64 inputs."
    )


class _Objective:
    """The loss as a function of `Coordinates`."""

    def __init__(self, mll: gpytorch.Module, closure: Callable[[], Tensor]) -> None:
        self._mll, self._closure = mll, closure
        strategy = getattr(mll.model, "variational_strategy", None)
        self._history: Any = strategy._history if isinstance(strategy, SiteStrategy) else None
        if self._history:
            self._history.doubt = None
        with torch.no_grad():
            self._value()  # a variational strategy sets its parameters on its first call
        self.coordinates = Coordinates(mll)
        self.start = self._evaluate(self.coordinates.read())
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
        except _BREAKDOWNS:
            return None
        return evaluation if self._concern is None or self._troubled else None

    def finish(self, best: Evaluation) -> tuple[Evaluation, Warning | None]:
        """Leave the parameters at `best`, and return any concern about inference there too."""
        return self._evaluate(best.point), self._concern or (self._history and self._history.doubt)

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
        values = self.coordinates.write(leaf)
        loss = -self._value()
        raw = torch.autograd.grad(loss, self.coordinates.parameters, materialize_grads=True)
        (gradient,) = torch.autograd.grad(values, leaf, raw)
        evaluation = Evaluation(point, loss.item(), gradient)
        if not math.isfinite(evaluation.loss + evaluation.steepness):
            raise NumericalError(
                "The objective or its gradient is not finite at these parameters. Standardise "
                "x and y, and check that each parameter is within the support of its prior. In "
                "your own code, a branch of torch.where that is infinite spoils the gradient."
            )
        return evaluation
