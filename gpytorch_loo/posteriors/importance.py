"""Leave a point out by reweighting draws or design points, which are on the first axis.

See Vehtari et al. 2016, sections 3.2 and 3.6.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import findings
from ..diagnostics import Diagnostic
from .mcmc.convergence import effective_size
from .psis import psis

MIN_SHARE = 0.2
_ENOUGH_DRAWS, _LARGE_DESIGN = 100, 280  # the sizes from which a Pareto fit of the tail is trusted
_EQUAL = 1e-3  # log weights within this range count as equal, with Pareto k = 0


class Weights(NamedTuple):
    """Normalised log weights, (S, ..., n), and their diagnostics, (..., n)."""

    log: Tensor
    relative_ess: Tensor
    pareto_k: Tensor | None
    doubtful: Tensor

    def summary(self, among: Tensor | None = None) -> list[Diagnostic]:
        """Return a note with the lowest ESS and highest Pareto k, over the rows in `among`."""
        among, draws = torch.ones_like(self.doubtful) if among is None else among, len(self.log)
        if not bool(among.any()):
            return []
        fitted = self.pareto_k if draws >= _ENOUGH_DRAWS else None
        shape = None if fitted is None else float(fitted[among].max())
        share = float(self.relative_ess[among].min())
        return [findings.WEIGHTS(share=share, pareto_k=shape, draws=draws)]


def reweight_draws(
    log_density: Tensor, chains: int, *, smooth: bool, even: float = math.inf
) -> Weights:
    """Weight each draw by 1 / p(left-out data given the draw), with PSIS if `smooth`.

    A row whose relative effective sample size is at least `even` is not flagged for its Pareto k.
    """
    ratios = (-log_density).nan_to_num(math.inf, math.inf, -math.inf).clamp_max(1e300)
    density = (ratios.amin(0) - ratios).exp().unflatten(0, (chains, -1))
    efficiency = (effective_size(density) / len(ratios)).clamp_max(1)
    smoothed, shape = psis(ratios.movedim(0, -1), relative_efficiency=efficiency)
    shape = shape.masked_fill(ratios.amax(0) - ratios.amin(0) < _EQUAL, 0)
    log = smoothed.movedim(-1, 0) if smooth else ratios.log_softmax(0)
    share = (-(2 * log).logsumexp(0)).exp() / len(log)
    doubtful = (shape > findings.pareto_limit(len(log))) & (share < even)
    if len(log) < _ENOUGH_DRAWS:  # the tail may be too short for a fit, and k is then infinite
        doubtful = (doubtful & shape.isfinite()) | (share < MIN_SHARE)
    return Weights(log, share * efficiency, shape, doubtful)


def design_relative_ess(log_weights: Tensor, ideal: Tensor) -> Tensor:
    """Return the relative ESS of a design's weights: one if they equal the `ideal` weights."""
    excess = (log_weights - ideal).where(ideal > -math.inf, -math.inf)
    return (-(log_weights + excess).logsumexp(0)).exp()


def poorly_covered(log_weights: Tensor, ideal: Tensor) -> Tensor:
    """Return where the reweighted distribution lies outside the design.

    The sign is a low relative ESS. That cannot fall far in a small design, so a point off the
    centre that has over half the weight counts too.
    """
    outer = (log_weights > math.log(0.5)) & (ideal < ideal.amax(0))
    return (design_relative_ess(log_weights, ideal) < MIN_SHARE) | outer.any(0)


def reweight_design(log_density: Tensor, posterior: Tensor, ideal: Tensor) -> Weights:
    """Weight each design point by its `posterior` weight over p(left-out data given the point)."""
    log = (posterior - log_density.nan_to_num(-1e300, neginf=-1e300)).log_softmax(0)
    share = design_relative_ess(log, ideal)
    shape = psis(log.movedim(0, -1))[1] if len(log) > _LARGE_DESIGN else None
    doubtful = poorly_covered(log, ideal)
    if shape is not None:
        doubtful |= shape > findings.pareto_limit(len(log))
    return Weights(log, share, shape, doubtful)


_ITERATIONS, _DAMPING = 25, 2 / 3  # the slope of the equation lies between 1 and 2


def bridge(without: Tensor, given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return log p(y_i given the other rows) by optimal bridge sampling (Meng and Wong 1996).

    Both arguments hold log p(y_i | f_i) at S draws, (S, ..., n): `without` from the posterior
    without y_i, and `given` from the full posterior. The first set alone would underestimate an
    outlier's density, and the second alone gives importance sampling.

    Also returns the influence of each draw in the two sets. The estimate's error is about the sum
    of the two mean influences.
    """
    log_sigmoid = torch.nn.functional.logsigmoid
    value = 0.5 * (without.logsumexp(0) - (-given).logsumexp(0)).nan_to_num(0, 0, 0)
    for _ in range(_ITERATIONS):
        up, down = log_sigmoid(without - value), log_sigmoid(value - given)
        value = value + _DAMPING * (up.logsumexp(0) - down.logsumexp(0))
    up, down = up.softmax(0), down.softmax(0)
    return value, len(up) * up - 1, 1 - len(down) * down
