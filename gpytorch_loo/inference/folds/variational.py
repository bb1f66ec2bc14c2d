"""Every fold's optimum of the ELBO. It is EP's fixed point as the power of the sites vanishes."""

import torch
from torch import Tensor

from ...gaussian.base import Marginals, Sites
from ...gaussian.folds import Folds
from .ep import EPFolds


class VariationalFolds(EPFolds):
    """Exact LOO for variational inference."""

    _whole = 0.0
    _still_to_come = 1.0

    def _match(self, cavity: Marginals) -> Sites:
        return self._density.expected_sites(cavity)

    def _starts_elsewhere(self, folds: Folds, latent: Marginals) -> Tensor:
        """Nowhere: a refit goes on from the model's own q."""
        return torch.zeros_like(folds.proper)
