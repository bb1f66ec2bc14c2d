"""Automatic groups: each row is left out with those that tell most about it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import counted
from ..errors import require_count
from ..gaussian.base import Covariance, SitePosterior
from ..gaussian.features import spans
from ..gaussian.members import flat_index
from ..gaussian.triangular import ratio
from .base import Plan, Rows, Splitter, around_each_row, require_room

if TYPE_CHECKING:
    from ..posterior import Posterior


class Correlated(Splitter):
    """Leave out each row with the rows whose latent values are most correlated with its own.

    These are the automatic groups of Liu and Rue (2025). The correlations are absolute, and are
    those of the posterior at the model's hyperparameters. A batch of models shares its groups.

    Args:
        size: How many rows each fold removes, its own row included. One gives plain LOO.
        posterior: The posterior that gives the correlations, from `gloo.infer`. By default it is
            that of the model that is scored. Models can be compared only if they share one.

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> result = gloo.loo(regression(), splits=gloo.splits.Correlated(5))
        >>> bool(result.elpd < gloo.loo(regression()).elpd)
        True
    """

    def __init__(self, size: int, *, posterior: Posterior | None = None) -> None:
        require_count("size", size, 1)
        if not (posterior is None or hasattr(posterior, "_gaussian_parts")):
            raise ValueError(
                f"posterior must come from gloo.infer, but is a {type(posterior).__name__}. Pass "
                "gloo.infer(model)."
            )
        self._size, self._posterior, self._needs_posterior = int(size), posterior, posterior is None

    def _plan(self, rows: Rows) -> Plan:
        size, remedy = self._size, "Use a smaller size"
        if size >= rows.n:
            raise ValueError(f"size is {size}, which leaves none of the {rows.n} rows. {remedy}.")
        require_room(rows.n * size, remedy)
        source = self._posterior or cast(Callable[[], "Posterior"], rows.posterior)()
        parts = [part.found.posterior for part in source._gaussian_parts()]
        rows.require_one_each("posterior", parts[0].marginals.mean.shape[-1], None)
        for part in source._parts:
            part.problem.prior.budget.require_folds(size)
        covariances, like = [part.covariance() for part in parts], parts[0].summary.weights
        near = []
        for run in spans(rows.n, like.numel() * like.shape[-1] // rows.n, like.device):
            index = torch.arange(run.start, run.stop, device=like.device)
            each = map(partial(_squared_correlations, index, rows.n), parts, covariances)
            strength = torch.stack(list(each)).sum(0).scatter_(1, index.unsqueeze(1), math.inf)
            near.append(strength.topk(size).indices.flatten().cpu())
        widths = np.full(rows.n, size)
        return around_each_row(
            "correlated", torch.cat(near), widths, rows, remedy, count=counted(size, "row")
        )


def _squared_correlations(
    index: Tensor, n: int, part: SitePosterior, covariance: Covariance
) -> Tensor:
    """Return those of some rows with all n, summed over the batch and a row's latent values."""
    variance = part.summary.marginals.variance
    size, batch = variance.shape[-1] // n, variance.shape[:-1]
    squares = covariance.rows(flat_index(index, size).expand(1, *batch, -1))[0].square_()
    squares = squares.view(-1, len(index), size, n, size).sum((2, 4))
    totals = variance.reshape(-1, n, size).sum(-1)
    return ratio(squares, totals[:, index, None] * totals.unsqueeze(1)).sum(0)
