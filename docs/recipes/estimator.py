"""An estimator that keeps the plain cavities, but refits the rows whose sites weigh most.

Register it as `METHODS["leverage"] = LeverageLOO`. It then works with groups, batches, lists
and integrated hyperparameters.
"""

from dataclasses import replace

import torch

from gpytorch_loo.validation.cavity import cavities
from gpytorch_loo.validation.estimate import score
from gpytorch_loo.validation.estimator import Estimator
from gpytorch_loo.validation.refit import recompute


class LeverageLOO(Estimator):
    """Refits each fold in which a site holds over 15% of its marginal's precision."""

    def estimate(self, cv):
        cavity = cavities(cv)
        heavy = cv.per_row(1 - cv.summary.retained) > 0.15
        whole_folds = cv.splits.spread(cv.splits.total(heavy) > 0)
        unmeasured = replace(cavity, error=torch.full_like(cavity.latent.mean, torch.inf))
        return score(cv, recompute(cv, cavity, unmeasured, whole_folds))
