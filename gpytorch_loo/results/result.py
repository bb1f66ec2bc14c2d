"""The result of leave-one-out cross-validation."""

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..storage import read_format, with_format
from . import report


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LOOResult:
    """Leave-one-out predictions and their scores, as `gloo.loo` returns them.

    Tensors are float64 and detached. Pointwise ones have shape (..., n), and summaries have the
    model's batch shape, (...).

    Attributes:
        pointwise: log p(y_i | the other data), on the scale of the y that was given.
        latent_mean, latent_variance: The distribution of f_i given the other data.
        mean, variance: The same for y_i, noise included.
        refitted: Where inference was run again without the point.
        converged: Whether inference on all the data converged.
        error_estimate, pareto_k, relative_ess: Diagnostics, or None if the method has none.
    """

    pointwise: Tensor
    latent_mean: Tensor
    latent_variance: Tensor
    mean: Tensor
    variance: Tensor
    refitted: Tensor
    converged: bool
    error_estimate: Tensor | None = None
    pareto_k: Tensor | None = None
    relative_ess: Tensor | None = None
    _training: Tensor  # log p(y_i | all the data)
    _doubts: dict[str, Tensor]  # for each reason in `report.DOUBTS`, the points that it flags
    _inference: str
    _method: str
    _notes: tuple[str, ...]

    @property
    def elpd(self) -> Tensor:
        """The expected log predictive density: the sum of `pointwise`. Higher is better."""
        return self.pointwise.sum(-1)

    @property
    def se(self) -> Tensor:
        """The standard error of `elpd`. It is infinite for a single point."""
        return _standard_error(self.pointwise)

    @property
    def p_loo(self) -> Tensor:
        """The effective number of parameters: the training log predictive density minus `elpd`."""
        return (self._training - self.pointwise).sum(-1)

    @property
    def flagged(self) -> Tensor:
        """The points whose values are not to be trusted. The printout says why."""
        return functools.reduce(operator.or_, self._doubts.values())

    def __repr__(self) -> str:
        estimates = {
            "elpd": (self.elpd, self.se),
            "p_loo": (self.p_loo, _standard_error(self._training - self.pointwise)),
        }
        notes = [*self._notes, *report.doubts(self._doubts)]
        notes += report.status(self._inference, self.refitted, self.flagged)
        if bool((self.mean.isnan() | self.variance.isnan()).any()):
            notes.append("`mean` or `variance` is NaN where the likelihood states no such moment.")
        return report.printout(
            self.pointwise.shape, self._inference, self._method, estimates, notes
        )

    def __getstate__(self) -> dict[str, Any]:
        return with_format(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_format(state, "LOOResult"))


def _standard_error(values: Tensor) -> Tensor:
    """Of the sum over the last axis."""
    n = values.shape[-1]
    if n == 1:
        return torch.full_like(values[..., 0], math.inf)
    return (n * values.var(-1)).sqrt().nan_to_num(math.inf, math.inf)
