"""Weights for averaging models, from their pointwise scores, (models, n)."""

import math

import torch
from torch import Tensor

from ..gaussian.features import spans
from ..seeding import generator, random_stream
from ..validation.spread import group_sums

_BARRIERS, _MAX_STEPS = [10.0**-k for k in range(10)], 100
_DRAWS = 4000


def stacking(scores: Tensor) -> Tensor:
    """Return the weights that maximise the elpd of the mixture of the models' predictions.

    The optimiser is Newton's method with a log barrier that shrinks to zero, so identical models
    get equal weights.
    """
    top = scores.amax(0)
    densities = (scores - top)[:, top.isfinite()].exp()
    count, n = densities.shape
    weights = scores.new_full((count,), 1 / count)
    lengths = scores.new_tensor([0.5**k for k in range(12)]).unsqueeze(1)
    for barrier in _BARRIERS:
        multiplier = n + count * barrier  # of the constraint that the weights sum to one
        for _ in range(_MAX_STEPS):
            shares = densities * weights.unsqueeze(1)
            shares /= shares.sum(0)
            slope = shares.sum(1) + barrier - multiplier * weights
            curvature = shares @ shares.T
            curvature.diagonal().mul_(1 + 1e-12).add_(barrier)
            step = torch.linalg.solve(curvature, slope)  # relative to the weights
            if not bool(slope @ step > 1e-6 * barrier + 1e-18 * n):
                break
            trials = lengths * step / (-step.min() / 0.95).clamp_min(1)
            gains = (trials @ shares).log1p().sum(1) + barrier * trials.log1p().sum(1)
            weights = weights * (1 + trials[(gains - multiplier * trials @ weights).argmax()])
    weights = weights.where(weights > 1e-8 * weights.max(), 0)
    return weights / weights.sum()


def pseudo_bma(scores: Tensor, observed: Tensor, groups: Tensor | None, seed: int) -> Tensor:
    """Return weights proportional to exp(elpd), averaged over a Bayesian bootstrap of groups."""
    present = group_sums(observed.to(scores), groups) > 0
    terms = group_sums(scores, groups)[:, present]
    hopeless = ~terms.isfinite().all(1)
    terms, total = terms.nan_to_num(0, 0, 0), scores.new_zeros(len(scores))
    with random_stream(scores, seed):
        for run in spans(_DRAWS, terms.shape[1], scores.device, least=1):
            draws = scores.new_empty(run.stop - run.start, terms.shape[1])
            draws.exponential_(generator=generator())
            elpd = draws @ terms.T / draws.mean(1, keepdim=True)
            total += elpd.masked_fill(hopeless, -math.inf).softmax(1).sum(0)
    return total / _DRAWS
