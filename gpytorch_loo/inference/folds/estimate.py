"""The held-out marginals after one or two steps, with estimates of their remaining error."""

import torch
from torch import Tensor

from ...gaussian.base import Marginals
from ...gaussian.folds import Folds
from ...gaussian.triangular import dot, ratio
from .base import Change, Extrapolation
from .steps import held_out_mean

_MEAN_SHARE = 0.25  # the share of the second-order term that does not cancel in a mean


def extrapolate(folds: Folds, total: Change, last: Change, share: float) -> Extrapolation:
    """Return the held-out marginals to first order in `total`, a change of the other sites.

    The error estimate has two parts. The steps not yet taken are assumed to add up to `share` times
    the `last` step. The second-order term is estimated as the first-order term, summed in absolute
    value, times the relative size of the change.
    """
    rows, squares, variance = folds.rows, folds.rows.square(), folds.held_out.variance
    strain = torch.linalg.vector_norm(total.precision * folds.variance, dim=-1)

    def slack(effects: Tensor, whole: Tensor, step: Tensor) -> Tensor:
        second_order = strain.unsqueeze(-1) * _row_products(effects.abs(), whole.abs())
        return share * _row_products(effects, step).abs() + second_order

    variance = variance / (1 + ratio(_row_products(squares, total.precision), variance))
    return Extrapolation(
        Marginals(held_out_mean(folds, total.weights), variance.where(variance >= 0, torch.nan)),
        Marginals(
            slack(rows, _MEAN_SHARE * total.weights, last.weights),
            slack(squares, total.precision, last.precision),
        ),
    )


def _row_products(rows: Tensor, vector: Tensor) -> Tensor:
    return dot(rows, vector.unsqueeze(-2)).squeeze(-1)
