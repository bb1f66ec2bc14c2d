"""A split that scores one row at a time, and removes its neighbours with it.

Every estimator that takes groups takes it too, under every kind of posterior.
"""

import torch

from gpytorch_loo.validation.splits import Splits


class Neighbourhoods(Splits):
    """Fold i scores row i, and removes all rows whose position is within `radius` of it."""

    def __init__(self, positions, radius):
        super().__init__(torch.arange(len(positions), device=positions.device))
        self.positions, self.radius = positions, radius

    def removed(self, folds):
        return (self.positions - self.positions[folds].unsqueeze(-1)).abs() <= self.radius
