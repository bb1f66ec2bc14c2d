"""Hierarchical LOO: the results at a design's points, mixed (Vehtari et al. 2016, section 3.2)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..estimators.importance import (
    log_mean,
    lopsided,
    mixture_moments,
    reweight_design,
    reweight_draws,
    weighted,
)
from ..estimators.waic import integrated_waic
from ..forecasts.forecast import Forecast
from ..gaussian.base import Marginals
from ..results.combine import concatenated
from ..results.result import LOOResult
from ..sampling.diagnostics import variance_of_mean
from .design import NEGLIGIBLE, Design
from .points import Assessment

_EVEN = 0.95  # a relative ESS at which no weight can matter much, whatever its tail
_FEW = 20  # effective draws


def aligned(log_weights: Tensor, like: Tensor) -> Tensor:
    """With as many axes as `like`, which has the points first and then the model's batch."""
    return log_weights.view(*log_weights.shape, *[1] * (like.dim() - log_weights.dim()))


def mixed(
    design: Design,
    assessments: Sequence[Assessment],
    *,
    reweight: bool,
    smooth: bool = True,
    among: Tensor | None = None,
) -> LOOResult:
    """With `reweight`, each row's weights are those of the posterior without it.

    For a fold, `among` is the mask of its own rows, whose sum the Monte Carlo error is of.
    """
    each = concatenated([assessment.result for assessment in assessments])
    log = posterior = aligned(design.log_weights, each.pointwise).expand_as(each.pointwise)
    weights = None
    if reweight:
        log_density = torch.cat([assessment.log_density for assessment in assessments])
        if design.ideal is None:
            weights = reweight_draws(log_density, design.chains, smooth=smooth, even=_EVEN)
        else:
            weights = reweight_design(log_density, posterior, aligned(design.ideal, posterior))
        log = weights.log

    def share(mask: Tensor) -> Tensor:
        return weighted(log, mask.to(log))

    pointwise, influence = log_mean(log, each.pointwise)
    pointwise = pointwise.masked_fill(pointwise < -1e290, -math.inf)  # a stand-in in the weights
    latent = mixture_moments(log, Marginals(each.latent_mean, each.latent_variance))
    observed = mixture_moments(log, Marginals(each.mean, each.variance))
    doubts = {reason: share(mask) > NEGLIGIBLE for reason, mask in each._doubts.items()}
    if among is not None:  # a fold's prediction weighs its points by the held-out density
        updated = (log + each.pointwise).log_softmax(0)
        if design.ideal is not None:
            doubts["tail"] = lopsided(updated, aligned(design.ideal, log))
        elif design.chains:
            doubts["tail"] = (2 * updated).logsumexp(0) > -math.log(min(_FEW, len(log) / 5))
    forecasts = [assessment.result._forecasts[0] for assessment in assessments]
    notes = next(filter(None, (assessment.result._notes for assessment in assessments)), ())
    told = [f"At some values of the hyperparameters: {note}" for note in notes]
    sizes = [len(assessment.log_density) for assessment in assessments]
    return replace(
        each,
        pointwise=pointwise,
        latent_mean=latent.mean,
        latent_variance=latent.variance,
        mean=observed.mean,
        variance=observed.variance,
        refitted=share(each.refitted) > 0.5,
        error_estimate=None if each.error_estimate is None else weighted(log, each.error_estimate),
        pareto_k=weights.pareto_k if weights else None,
        relative_ess=weights.relative_ess if weights else None,
        mc_error=_error(design, influence if among is None else influence * among),
        _training=(posterior + each._training).logsumexp(0),
        _observed=None if each._observed is None else each._observed[0].clone(),
        _doubts=doubts | ({"weights": weights.doubtful} if weights else {}),
        _forecasts=(Forecast.mixed(forecasts, log.split(sizes)),),
        _notes=(*(weights.summary() if weights else ()), *told),
    )


def cumulants(design: Design, assessments: Sequence[Assessment], form: str) -> LOOResult:
    """WAIC of the marginals that the mixture has. The assessments are in the variance form."""
    each = concatenated([assessment.result for assessment in assessments])
    gap = torch.cat([own.gibbs_gap for own in assessments if own.gibbs_gap is not None])
    log_prob = Marginals(each._training - gap, each._training - each.pointwise)
    log_weights = aligned(design.log_weights, gap).expand_as(gap)
    pointwise, influence = integrated_waic(log_weights, each._training, log_prob, form)
    result = mixed(design, assessments, reweight=False)
    return replace(result, pointwise=pointwise, mc_error=_error(design, influence))


def _error(design: Design, influence: Tensor) -> Tensor | None:
    if not design.chains:
        return None
    return variance_of_mean(influence.sum(-1).unflatten(0, (design.chains, -1))).sqrt()
