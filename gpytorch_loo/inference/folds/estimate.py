"""The held-out marginals after a step or two, and how far they may still be off."""

import torch
from torch import Tensor

from ...gaussian.base import Marginals
from ...gaussian.folds import Folds
from ...gaussian.triangular import dot, ratio
from .base import Change, Extrapolation
from .steps import held_out_mean

_MEAN_SHARE = 0.25  # of the second order's full size, most of which cancels in a mean


def extrapolate(folds: Folds, total: Change, last: Change, share: float) -> Extrapolation:
    """The held-out marginals to first order in a change, of which `last` was the last step.

    The later steps are taken to add up to a `share` of that one. The second order is taken to be
    the first, without its cancellations, times the relative size of the change.
    """
    rows, squares, variance = folds.rows, folds.rows.square(), folds.held_out.variance
    strain = torch.linalg.vector_norm(total.precision * folds.variance, dim=-1)

    def slack(effects: Tensor, whole: Tensor, step: Tensor) -> Tensor:
        second_order: Tensor = strain.unsqueeze(-1) * _each(effects.abs(), whole.abs())
        return share * _each(effects, step).abs() + second_order

    variance = variance / (1 + ratio(_each(squares, total.precision), variance))
    return Extrapolation(
        Marginals(held_out_mean(folds, total.weights), variance.where(variance >= 0, torch.nan)),
        Marginals(
            slack(rows, _MEAN_SHARE * total.weights, last.weights),
            slack(squares, total.precision, last.precision),
        ),
    )


def _each(rows: Tensor, vector: Tensor) -> Tensor:
    return dot(rows, vector.unsqueeze(-2)).squeeze(-1)
