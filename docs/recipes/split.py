"""A split that scores one row at a time, and removes its neighbours with it.

`Neighbourhoods` says which rows each fold removes, and `Nearby` is what a user passes as `splits=`.
Every estimator that takes groups takes it too, under every kind of posterior.
"""

import torch

from gpytorch_loo.splits.base import Plan, Splitter
from gpytorch_loo.validation.splits import Splits


class Neighbourhoods(Splits):
    """Fold i scores row i, and removes all rows whose position is within `radius` of it."""

    def __init__(self, positions, radius):
        super().__init__(torch.arange(len(positions), device=positions.device))
        self.positions, self.radius = positions, radius

    def removed(self, folds):
        return (self.positions - self.positions[folds].unsqueeze(-1)).abs() <= self.radius


class Nearby(Splitter):
    """Leaves out each row with the `radius` rows before it and after it."""

    def __init__(self, radius):
        self.radius = radius

    def _plan(self, rows):
        folds = Neighbourhoods(torch.arange(rows.n, device=rows.device), self.radius)
        return Plan([folds], "buffer", {"distance": f"{self.radius} rows"})
