"""Leaving out one output of a row at a time."""

import torch

from ..validation.splits import Groups
from .base import Plan, Rows, Splitter


class Entries(Splitter):
    """Predict each entry of y from all the other entries, those of its own row included.

    This validates the filling in of a missing output, where plain LOO leaves out a whole row. A
    row's score is the sum of its entries' scores. For independent outputs the two are the same.

    Example:
        >>> import gpytorch_loo as gloo
        >>> from gpytorch_loo._examples import regression
        >>> round(gloo.loo(regression(), splits=gloo.splits.Entries()).elpd.item(), 2)
        -8.49
    """

    def _plan(self, rows: Rows) -> Plan:
        folds = Groups(torch.arange(rows.n, device=rows.device))
        folds.entries = True
        return Plan([folds], "entries", {})
