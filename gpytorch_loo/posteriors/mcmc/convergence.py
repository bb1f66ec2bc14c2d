"""R-hat, effective sample sizes and Monte Carlo errors of draws of shape (chains, N, ...)."""

import math
from typing import NamedTuple

import torch
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor

from ... import findings
from ...diagnostics import Diagnostic, Diagnostics
from ...findings import MAX_R_HAT, MIN_ESS

DIVERGENT = 1e-3  # the largest share of divergent transitions that gives no warning


def r_hat(draws: Tensor) -> Tensor:
    """Return split R-hat (Gelman et al. 2013, section 11.4), which is one for constant draws."""
    return split_gelman_rubin(draws - draws[:1, :1]).nan_to_num(1, math.inf)


def effective_size(draws: Tensor) -> Tensor:
    """Return the ESS of the mean, over split chains, by Geyer's initial monotone sequence.

    Pyro's `effective_sample_size` needs memory that is quadratic in N.
    """
    total, half = draws.shape[0] * draws.shape[1], draws.shape[1] // 2
    if half < 2:
        return torch.full_like(draws[0, 0], total)
    halves = (torch.cat([draws[:, :half], draws[:, -half:]]) - draws[:1, :1]).movedim(1, -1)
    means = halves.mean(-1, keepdim=True)
    power = torch.fft.rfft(halves - means, 2 * half).abs().square().mean(0)
    covariance = torch.fft.irfft(power)[..., : half - half % 2] / half
    within = covariance[..., :1] * half / (half - 1)
    correlation = 1 - (within - covariance) / (covariance[..., :1] + means.var(0))
    correlation[..., 0] = 1
    pairs = correlation.unflatten(-1, (-1, 2)).sum(-1).cummin(-1).values.clamp_min(0)
    time = (2 * pairs.sum(-1) - 1).clamp_min(1 / max(math.log10(total), 1))
    return total / time.nan_to_num(1)


def variance_of_mean(draws: Tensor) -> Tensor:
    """Return the squared Monte Carlo error of the mean, or infinity for a single draw."""
    if draws.shape[0] * draws.shape[1] < 2:
        return torch.full_like(draws[0, 0], math.inf)
    return draws.var((0, 1)) / effective_size(draws)


class Convergence(NamedTuple):
    """The highest R-hat and the lowest effective sample size over all sampled quantities."""

    r_hat: float
    ess: float
    divergences: int
    draws: int

    @staticmethod
    def of(divergences: int, *draws: Tensor) -> "Convergence":
        """Summarise the draws of several quantities."""
        return Convergence(
            max(float(r_hat(part).max()) for part in draws),
            min(float(effective_size(part).min()) for part in draws),
            divergences,
            draws[0].shape[:2].numel(),
        )

    @property
    def summary(self) -> Diagnostic:
        """The note that prints these figures for chains that have mixed."""
        return findings.CHAINS_MIXED(**self._asdict())

    @property
    def diagnostics(self) -> Diagnostics:
        """A warning of divergences or of poor mixing, or else nothing."""
        if self.divergences > DIVERGENT * self.draws:
            return Diagnostics([findings.CHAINS_DIVERGED(**self._asdict())])
        unmixed = self.r_hat > MAX_R_HAT or self.ess < MIN_ESS
        return Diagnostics([findings.CHAINS_UNMIXED(**self._asdict())] * unmixed)
