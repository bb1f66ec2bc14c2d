"""Leave a point out by reweighting draws or design points, which are on the first axis.

See Vehtari et al. 2016, sections 3.2 and 3.6.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..results.report import MAX_K
from ..sampling.diagnostics import effective_size
from .psis import psis

MIN_SHARE = 0.2
_ENOUGH_DRAWS, _LARGE_DESIGN = 100, 280  # for a tail to be fitted
_EQUAL = 1e-3  # a range of log weights that leaves no tail to speak of


class Weights(NamedTuple):
    """Normalised log weights, (S, ..., n), and their diagnostics, (..., n)."""

    log: Tensor
    relative_ess: Tensor
    pareto_k: Tensor | None
    doubtful: Tensor

    def summary(self, among: Tensor | None = None) -> tuple[str, ...]:
        """In words, for all points or some."""
        among = torch.ones_like(self.doubtful) if among is None else among
        if not bool(among.any()):
            return ()
        least = _percent(self.relative_ess[among].min())
        text = f"The importance weights keep a relative ESS of at least {least}"
        if self.pareto_k is not None and len(self.log) >= _ENOUGH_DRAWS:
            text += f", and Pareto k is at most {float(self.pareto_k[among].max()):.2f}"
        return (f"{text}.",)


def _percent(share: Tensor) -> str:
    return f"{100 * float(share):.{0 if share >= 0.0995 else 1}f}%"


def reweight_draws(
    log_density: Tensor, chains: int, *, smooth: bool, even: float = math.inf
) -> Weights:
    """Divide each draw by the density that it gives the left-out data.

    Weights that keep more than the share `even` of the draws are sound whatever their tail.
    """
    ratios = (-log_density).nan_to_num(math.inf, math.inf, -math.inf).clamp_max(1e300)
    density = (ratios.amin(0) - ratios).exp().unflatten(0, (chains, -1))
    efficiency = (effective_size(density) / len(ratios)).clamp_max(1)
    smoothed, shape = psis(ratios.movedim(0, -1), relative_efficiency=efficiency)
    shape = shape.masked_fill(ratios.amax(0) - ratios.amin(0) < _EQUAL, 0)
    log = smoothed.movedim(-1, 0) if smooth else ratios.log_softmax(0)
    share = (-(2 * log).logsumexp(0)).exp() / len(log)
    doubtful = (shape > MAX_K) & (share < even) if len(log) >= _ENOUGH_DRAWS else share < MIN_SHARE
    return Weights(log, share * efficiency, shape, doubtful)


def design_share(log_weights: Tensor, ideal: Tensor) -> Tensor:
    """The relative ESS of a design's weights, which is one if they are the `ideal` ones."""
    excess = (log_weights - ideal).where(ideal > -math.inf, -math.inf)
    return (-(log_weights + excess).logsumexp(0)).exp()


def lopsided(log_weights: Tensor, ideal: Tensor) -> Tensor:
    """Whether a design misses what these weights stand for. A small one's ESS has a high floor."""
    outer = (log_weights > math.log(0.5)) & (ideal < ideal.amax(0))
    return (design_share(log_weights, ideal) < MIN_SHARE) | outer.any(0)


def reweight_design(log_density: Tensor, posterior: Tensor, ideal: Tensor) -> Weights:
    """The same for points with these log weights."""
    log = (posterior - log_density.nan_to_num(-1e300, neginf=-1e300)).log_softmax(0)
    share = design_share(log, ideal)
    shape = psis(log.movedim(0, -1))[1] if len(log) > _LARGE_DESIGN else None
    doubtful = lopsided(log, ideal)
    return Weights(log, share, shape, doubtful if shape is None else doubtful | (shape > MAX_K))


def weighted(log_weights: Tensor, values: Tensor) -> Tensor:
    """The mean. Values may have further axes, and count for nothing where the weight is zero."""
    weights = log_weights.exp().view(*log_weights.shape, *[1] * (values.dim() - log_weights.dim()))
    return (weights * values).where(weights > 0, 0).sum(0)


def mixture_moments(log_weights: Tensor, components: Marginals) -> Marginals:
    """The mean and variance."""
    mean = weighted(log_weights, components.mean)
    spread = (components.mean - mean).square().nan_to_num(0, math.inf)  # a mean may not exist
    variance = weighted(log_weights, components.variance + spread)
    return Marginals(mean, variance.masked_fill(mean.isinf(), math.inf))


def log_mean(log_weights: Tensor, log_values: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the mean, and each draw's influence on it, whose own mean is about its error."""
    terms = log_weights + log_values
    total = terms.logsumexp(0)
    return total, (len(terms) * ((terms - total).exp() - log_weights.exp())).nan_to_num(0)
