"""The result of leave-one-out cross-validation."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, overload

import pandas as pd
import torch
from torch import Tensor

from ..forecasts.forecast import Forecast
from ..gaussian.base import Marginals
from ..storage import read_format, with_format
from . import report
from .checks import Checks, Score
from .export import elpd_data, frame_of
from .page import Page
from .spread import average, standard_error

_Scorer = str | Callable[[Tensor, Tensor, Tensor], Any]
_COLUMNS = (
    *("mean", "variance", "latent_mean", "latent_variance", "flagged", "refitted"),
    *("error_estimate", "pareto_k", "relative_ess"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LOOResult:
    """Leave-one-out predictions and their scores, as `gloo.loo` returns them.

    Tensors are float64 and detached. Pointwise ones have shape (..., n), and summaries have the
    model's batch shape, (...). With several outputs or classes, the moments get a last axis.

    Attributes:
        pointwise: log p(y_i | the data outside its group), on the scale of the y that was given.
            It is zero where y_i is missing.
        latent_mean, latent_variance: The distribution of f_i given the other data.
        mean, variance: The same for y_i, noise included.
        refitted: Where the posterior without the point, or its group, was computed exactly.
        converged: Whether inference on all the data converged.
        error_estimate: How far the plain cavity's `pointwise` is from the exact one, in nats. It
            is measured where `refitted`, and infinite where unknown. It needs method="auto" or
            "exact", and inference other than MCMC; otherwise None.
        elbo_gap: For a variational model, how far its own q is below the ELBO's optimum, which
            is what was scored, in nats. Otherwise None.
        pareto_k: The shape of the importance weights' tail, which should be below 0.7. For draws
            and for designs of over 280 points; otherwise None.
        relative_ess: The effective share of the draws or design points under them, or None.
        mc_error: The Monte Carlo standard error of `elpd`, if it rests on draws. Otherwise None.
    """

    pointwise: Tensor
    latent_mean: Tensor
    latent_variance: Tensor
    mean: Tensor
    variance: Tensor
    refitted: Tensor
    converged: bool
    error_estimate: Tensor | None = None
    elbo_gap: Tensor | None = None
    pareto_k: Tensor | None = None
    relative_ess: Tensor | None = None
    mc_error: Tensor | None = None
    _training: Tensor  # log p(y_i | all the data)
    _doubts: dict[str, Tensor]  # for each reason in `report.DOUBTS`, the points that it flags
    _groups: Tensor | None  # each point's, numbered from 0; None if each is alone
    _group_names: tuple[Any, ...] | None = None  # the user's label for each number
    _observed: Tensor | None = None  # None if no y is missing
    _closed_form: bool
    _cavities: bool = True  # whether it rests on them, unless it is in closed form
    _treatment: str | None = None  # of the hyperparameters, unless they were held fixed
    _inference: str
    _method: str = ""  # in words, once `Posterior` has named it
    _notes: tuple[str, ...] = ()
    _forecasts: tuple[Forecast, ...] = ()  # one for each model of a list

    @property
    def elpd(self) -> Tensor:
        """The expected log predictive density: the sum of `pointwise`. Higher is better."""
        return self.pointwise.sum(-1)

    @property
    def se(self) -> Tensor:
        """The standard error of `elpd`. It counts groups, and is infinite for a single point."""
        return self._standard_error(self.pointwise)

    @property
    def p_loo(self) -> Tensor:
        """The effective number of parameters: the training log predictive density minus `elpd`."""
        return self._influence.sum(-1)

    @property
    def flagged(self) -> Tensor:
        """The points whose values are not to be trusted. The printout says why."""
        return functools.reduce(operator.or_, self._doubts.values())

    def pit(self, seed: int = 0) -> Tensor:
        """The probability integral transform: P(Y_i <= y_i) under each left-out distribution.

        It is uniform if the model is right. For discrete or censored y it is drawn, with this
        seed, from the range that the observation leaves open. It is NaN where y is missing.
        """
        return self._checks.pit(seed)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each left-out distribution's central interval for y.

        For discrete y the ends are whole and included, so it covers at least `level`.
        """
        return self._checks.interval(level)

    @overload
    def score(self, name: _Scorer, *, pointwise: Literal[False] = False) -> Score: ...

    @overload
    def score(self, name: _Scorer, *, pointwise: Literal[True]) -> Tensor: ...

    def score(self, name: _Scorer, *, pointwise: bool = False) -> Score | Tensor:
        """A mean score of the left-out predictions, and its standard error, for each output.

        Args:
            name: "crps" or "rmse"; for classes "brier" or "accuracy"; or a function that takes the
                tensors (y, mean, variance) and returns a value for each y.
            pointwise: Whether to return each point's term instead. For "rmse" it is squared.
        """
        moments = Marginals(self.mean, self.variance)
        if pointwise:
            return self._checks.pointwise(name, moments)
        return self._checks.score(name, moments, self._groups)

    def to_frame(self) -> pd.DataFrame:
        """A row for each point: y, the pointwise members, and `p_loo`, which shows influence."""
        columns: dict[str, Tensor | None] = {}
        if self._forecasts:
            censored = self._checks.censoring != 0
            columns = {"y": self._checks.y, "censored": censored if censored.any() else None}
        columns |= {"group": self._groups, "pointwise": self.pointwise, "p_loo": self._influence}
        frame = frame_of(columns | {name: getattr(self, name) for name in _COLUMNS}, self.pointwise)
        if self._group_names is not None:
            frame["group"] = frame["group"].map(dict(enumerate(self._group_names)))
        return frame

    def to_arviz(self) -> Any:
        """An `ELPDData` of the installed ArviZ, for `arviz.compare`. It takes a single model."""
        return elpd_data(self, self._where_observed(), self._groups is not None)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    @property
    def _influence(self) -> Tensor:
        return self._training - self.pointwise

    def _page(self) -> Page:
        estimates = {
            "elpd": (self.elpd, self.se),
            "p_loo": (self.p_loo, self._standard_error(self._influence)),
        }
        notes = [*self._notes, *report.doubts(self._doubts, self._groups)]
        if self.mc_error is not None:
            notes.append(f"The Monte Carlo error of elpd is {float(self.mc_error.max()):.2g}.")
        if self._closed_form or report.estimator_fails(self._notes):
            notes += [report.FLAGGED] * bool(self.flagged.any())
        else:
            notes.append(report.status(self.refitted, self.flagged, self._groups))
            if self._cavities:
                notes[-1] += report.cavities(self.refitted, self.flagged, self.error_estimate)
        if (self.mean.isnan() | self.variance.isnan()).any() and self.elpd.isfinite().all():
            notes.append("`mean` or `variance` is NaN where the likelihood states no such moment.")
        observed, shape = self._where_observed(), self.pointwise.shape
        if missing := int((~observed).sum()):
            notes.append(f"Missing observations ({missing:,}) score zero, and are not counted.")
        groups = None if self._groups is None else int(self._groups.max()) + 1
        notes += report.few_groups(groups)
        how = f"{self._method} (closed form)" if self._closed_form else self._method
        outputs = self.mean.shape[-1] if self.mean.dim() > len(shape) else None
        header = report.header(shape, outputs, groups, self._inference, how)
        table = report.table(estimates, average(self.pointwise, observed, self._groups))
        return Page(header, table, [*notes, self._treatment or report.FIXED])

    def _where_observed(self) -> Tensor:
        return torch.ones_like(self.refitted) if self._observed is None else self._observed

    def _standard_error(self, values: Tensor) -> Tensor:
        return standard_error(values, self._where_observed(), self._groups)

    @property
    def _checks(self) -> Checks:
        several = len(self._forecasts) > 1
        return Checks(self._forecasts, several and self.mean.dim() > self.pointwise.dim())

    def __getstate__(self) -> dict[str, Any]:
        return with_format(vars(self) | {"_forecasts": [f.state() for f in self._forecasts]})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = read_format(state, "LOOResult")
        vars(self).update(state, _forecasts=tuple(map(Forecast.from_state, state["_forecasts"])))
