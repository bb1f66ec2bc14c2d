"""The widely applicable information criterion (Vehtari et al. 2016, section 3.8)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import findings
from ..errors import require_choice
from ..gaussian.base import Marginals
from ..marginals.marginal import Marginal
from .combine import log_mean, mixture_moments
from .estimate import Estimate
from .marginals import MarginalEstimator


@dataclass(frozen=True, kw_only=True)
class WAIC(MarginalEstimator):
    """Scores each row from the mean and the variance of log p(y | f) under its marginal."""

    form: str = "variance"
    divides, pools = False, True

    def __post_init__(self) -> None:
        require_choice("form", self.form, ("variance", "gibbs"))
        super().__post_init__()

    @property
    def takes_latent_draws(self) -> bool:
        return self.marginals == "local"

    def _criterion(self, training: Tensor, log_prob: Marginals) -> Tensor:
        return (
            training - log_prob.variance
            if self.form == "variance"
            else 2 * log_prob.mean - training
        )

    def rescore(self, plain: Estimate, marginal: Marginal) -> Estimate:
        training, unsure = marginal.predictive

        def size(f: Tensor, log_prob: Tensor) -> Tensor:  # puts the nodes where the variance is
            spread = (log_prob - training).hypot(training.new_ones(())).log()
            return marginal.marginal_factor(f, log_prob) + 2 * spread

        f, log_weights = marginal.nodes(
            marginal.marginal_factor, suited := marginal.integrate(size)
        )
        log_prob = mixture_moments(log_weights, Marginals(marginal.log_prob(f), f.new_zeros(())))
        pointwise = self._criterion(training, log_prob)
        return plain.plus(
            findings.POOR_INTEGRAL(unsure | suited.unsure | ~pointwise.isfinite()),
            pointwise=pointwise,
            log_prob_mean=log_prob.mean,
            log_prob_variance=log_prob.variance,
        )

    def pool(
        self, log_weights: Tensor, training: Tensor, log_prob: Marginals
    ) -> tuple[Tensor, Tensor]:
        """Take the cumulants of the whole mixture. A component that is a draw has no variance."""
        whole, influence = log_mean(log_weights, training)
        moments = mixture_moments(log_weights, log_prob)
        spread = log_prob.variance + torch.square(log_prob.mean - moments.mean)
        return self._criterion(whole, moments), self._criterion(
            influence, Marginals(log_prob.mean, spread)
        )
