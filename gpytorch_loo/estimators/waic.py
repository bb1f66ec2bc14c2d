"""The widely applicable information criterion (Vehtari et al. 2016, section 3.8)."""

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..marginals.marginal import Marginal
from .importance import log_mean, mixture_moments
from .marginals import Scores


def _criterion(form: str, training: Tensor, log_prob: Marginals) -> Tensor:
    return training - log_prob.variance if form == "variance" else 2 * log_prob.mean - training


def waic(marginal: Marginal, form: str) -> Scores:
    """From the mean and the variance of log p(y | f) under each marginal."""
    training, unsure = marginal.predictive

    def size(f: Tensor, log_prob: Tensor) -> Tensor:  # puts the nodes where the variance is
        spread = (log_prob - training).hypot(training.new_ones(())).log()
        return marginal.own_factor(f, log_prob) + 2 * spread

    f, log_weights = marginal.nodes(marginal.own_factor, suited := marginal.integrate(size))
    log_prob = mixture_moments(log_weights, Marginals(marginal.log_prob(f), f.new_zeros(())))
    pointwise = _criterion(form, training, log_prob)
    doubts = marginal.doubts | {"quadrature": unsure | suited.unsure | ~pointwise.isfinite()}
    return Scores(pointwise, doubts, training, gibbs_gap=training - log_prob.mean)


def integrated_waic(
    log_weights: Tensor, training: Tensor, log_prob: Marginals, form: str
) -> tuple[Tensor, Tensor]:
    """A mixture's WAIC, and the influence on it of each component on the first axis.

    It comes from their cumulants. A draw has no variance.
    """
    (whole, influence), moments = (
        log_mean(log_weights, training),
        mixture_moments(log_weights, log_prob),
    )
    own = Marginals(log_prob.mean, log_prob.variance + torch.square(log_prob.mean - moments.mean))
    return _criterion(form, whole, moments), _criterion(form, influence, own)
