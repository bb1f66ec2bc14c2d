"""LOO from draws: by importance sampling, and from the folds' own chains where that fails."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..estimators.bridge import bridge
from ..estimators.correction import over_budget
from ..estimators.importance import log_mean, reweight_draws
from ..estimators.waic import integrated_waic
from ..forecasts.forecast import Forecast
from ..gaussian.base import Marginals
from ..likelihoods.special import log_ndtr
from ..parts.base import Request
from ..results.result import LOOResult
from ..sampling.diagnostics import MAX_R_HAT, MIN_ESS, effective_size, r_hat, variance_of_mean
from .folds import FoldDraws
from .observations import Observations

_MAX_POINT_ERROR = 0.2  # nats
_FEWEST = 3  # effective draws
_MAX_UNSEEN, _MAX_TOTAL_UNSEEN = 0.05, 0.5


def _unseen(draws: Tensor, cavity: Marginals) -> Tensor:
    """The cavity's mass beyond all the draws, past what chance would leave there.

    Importance sampling is too high by about as many nats, and Pareto k cannot show it: a
    classifier's weights stay flat until a draw crosses the boundary.
    """
    scale = cavity.variance.sqrt().clamp_min(1e-150)
    below, above = (draws.amin(0) - cavity.mean) / scale, (cavity.mean - draws.amax(0)) / scale
    mass = log_ndtr(below).exp() + log_ndtr(above).exp()
    return (mass.where(cavity.variance > 1e-100, 0) - 4 / len(draws)).clamp_min(0)


def loo_from_draws(
    whole: Observations,
    cavity: Marginals,
    chains: int,
    request: Request,
    sample_folds: Callable[[Tensor], FoldDraws],
    *,
    converged: bool,
    **description: Any,
) -> LOOResult:
    """The result in the GP's units. `sample_folds` takes a mask of rows.

    EP's `cavity` enters no score. It only shows where the draws do not reach.
    """
    partition, method = request.partition, request.method

    def variance(influence: Tensor) -> Tensor:
        return variance_of_mean(influence.unflatten(0, (chains, -1)))

    log_density = partition.spread(partition.total(whole.log_prob))
    weights = reweight_draws(log_density, chains, smooth=method != "is")
    pointwise, influence = log_mean(weights.log, whole.log_prob)
    latent, observed = whole.moments(weights.log)
    equal = torch.full_like(weights.log, -math.log(len(weights.log)))

    unseen = _unseen(whole.latent, cavity)
    short = over_budget(
        unseen.masked_fill(weights.doubtful, 0), unseen > _MAX_UNSEEN, _MAX_TOTAL_UNSEEN
    )
    refitted = torch.full_like(short, method == "exact")
    if method == "auto":
        groups = partition.total(weights.doubtful | short) > 0
        if request.max_refits is not None:
            assert weights.pareto_k is not None
            harm = weights.pareto_k.clamp(0, 1e3) / partition.spread(partition.sizes) + unseen
            groups = partition.worst(groups, harm, request.max_refits)
        refitted = partition.spread(groups)
    doubts = {
        "convergence": torch.full_like(refitted, not converged),
        "pareto": weights.doubtful & ~refitted,
        "reach": short & ~weights.doubtful & ~refitted,
    }
    fold_variance = pointwise.new_zeros(())
    terms = [] if bool(refitted.all()) else whole.terms(~refitted, weights.log)
    if bool(refitted.any()):
        folds, failed, more = sample_folds(refitted)
        terms += more
        if partition.singletons:
            scores, own, shared = bridge(folds.log_prob, whole.log_prob)
        else:  # the whole posterior has seen the rest of the group too
            (scores, own), shared = log_mean(equal, folds.log_prob), torch.zeros_like(influence)
        pointwise, influence = scores.where(refitted, pointwise), shared.where(refitted, influence)
        fold_latent, fold_observed = folds.moments(equal)
        latent, observed = (
            fold_latent.where(refitted, latent),
            fold_observed.where(refitted, observed),
        )
        fold_variance = variance(partition.total(own.where(refitted, 0))).sum(-1)
        # With a few draws in charge, their spread says nothing of the error.
        starved = refitted & ((own + 1).square().mean(0) > len(own) / _FEWEST)
        fold_variance = fold_variance.masked_fill(starved.any(-1), math.inf)
        draws = folds.latent.unflatten(0, (chains, -1))
        mixed = (r_hat(draws) <= MAX_R_HAT) & (effective_size(draws) >= MIN_ESS) & ~failed
        precise = (variance(own) + variance(shared) <= _MAX_POINT_ERROR**2) & scores.isfinite()
        doubts["chains"] = refitted & ~(mixed & precise)

    return LOOResult(
        pointwise=pointwise,
        latent_mean=latent.mean,
        latent_variance=latent.variance,
        mean=observed.mean,
        variance=observed.variance,
        refitted=refitted,
        converged=converged,
        pareto_k=None if method == "exact" else weights.pareto_k,
        relative_ess=None if method == "exact" else weights.relative_ess,
        mc_error=(variance(influence.sum(-1)) + fold_variance).sqrt(),
        _training=(equal + whole.log_prob).logsumexp(0),
        _doubts=doubts,
        _groups=None if partition.singletons else partition.labels,
        _closed_form=False,
        _cavities=False,
        _notes=weights.summary(~refitted),
        _forecasts=(Forecast(tuple(terms), pointwise),),
        **description,
    )


def waic_from_draws(smoothed: LOOResult, whole: Observations, chains: int, form: str) -> LOOResult:
    """It has no left-out distributions, so the moments stay those of PSIS."""
    log_prob = whole.log_prob
    equal = torch.full_like(log_prob, -math.log(len(log_prob)))
    pointwise, influence = integrated_waic(equal, log_prob, Marginals(log_prob, 0 * equal), form)
    return replace(
        smoothed,
        pointwise=pointwise,
        pareto_k=None,
        relative_ess=None,
        mc_error=variance_of_mean(influence.sum(-1).unflatten(0, (chains, -1))).sqrt(),
        _doubts={"convergence": smoothed._doubts["convergence"]},
        _notes=(),
    )
