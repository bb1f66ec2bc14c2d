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
        pointwise: log p(y_i | the data outside its group), on the scale of the y that was given.
        latent_mean, latent_variance: The distribution of f_i given the other data.
        mean, variance: The same for y_i, noise included.
        refitted: Where the posterior without the point, or its group, was computed exactly.
        converged: Whether inference on all the data converged.
        error_estimate: How far the plain cavity's `pointwise` is from the exact one, in nats. It
            is measured where `refitted`, and infinite where unknown. None for method="cavity".
        pareto_k, relative_ess: Diagnostics of importance weights, or None.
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
    _groups: Tensor | None  # each point's, numbered from 0; None if each is alone
    _inference: str
    _method: str
    _notes: tuple[str, ...]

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
        return (self._training - self.pointwise).sum(-1)

    @property
    def flagged(self) -> Tensor:
        """The points whose values are not to be trusted. The printout says why."""
        return functools.reduce(operator.or_, self._doubts.values())

    def __repr__(self) -> str:
        estimates = {
            "elpd": (self.elpd, self.se),
            "p_loo": (self.p_loo, self._standard_error(self._training - self.pointwise)),
        }
        notes = [*self._notes, *report.doubts(self._doubts, self._groups)]
        if self._inference != "exact":
            notes.append(
                report.status(self.refitted, self.flagged, self.error_estimate, self._groups)
            )
        elif bool(self.flagged.any()):
            notes.append(report.FLAGGED)
        if bool((self.mean.isnan() | self.variance.isnan()).any()):
            notes.append("`mean` or `variance` is NaN where the likelihood states no such moment.")
        groups = None if self._groups is None else int(self._groups.max()) + 1
        header = report.header(self.pointwise.shape, groups, self._inference, self._method)
        # Centred, so that groups of unequal size add no spread of their own.
        mean, n = self.pointwise.mean(-1), self.pointwise.shape[-1]
        average = mean, self._standard_error(self.pointwise - mean.unsqueeze(-1)) / n
        return report.printout(header, estimates, average, notes)

    def _standard_error(self, values: Tensor) -> Tensor:
        """Of the sum over the last axis, with the groups' sums as the independent terms."""
        if self._groups is not None:
            sums = values.new_zeros(*values.shape[:-1], int(self._groups.max()) + 1)
            values = sums.index_add_(-1, self._groups, values)
        count = values.shape[-1]
        if count == 1:
            return torch.full_like(values[..., 0], math.inf)
        return (count * values.var(-1)).sqrt().nan_to_num(math.inf, math.inf)

    def __getstate__(self) -> dict[str, Any]:
        return with_format(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(read_format(state, "LOOResult"))
