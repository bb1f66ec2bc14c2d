"""Whether chains have mixed, and how much their draws are worth. Draws are (chains, N, ...)."""

import math
from typing import NamedTuple

import torch
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor

from ..errors import ConvergenceWarning

MAX_R_HAT, MIN_ESS = 1.05, 100
DIVERGENT = 1e-3  # the share of transitions that is let pass


def r_hat(draws: Tensor) -> Tensor:
    """Split R-hat (Gelman et al. 2013, section 11.4). It is one for a constant."""
    values: Tensor = split_gelman_rubin(draws - draws[:1, :1])
    return values.nan_to_num(1, math.inf)


def effective_size(draws: Tensor) -> Tensor:
    """For the mean, over split chains, by Geyer's initial monotone sequence.

    Pyro's own takes memory that is quadratic in N.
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
    size: Tensor = total / time.nan_to_num(1)
    return size


def variance_of_mean(draws: Tensor) -> Tensor:
    """The square of its Monte Carlo error. A single draw's is unknown, and given as infinite."""
    if draws.shape[0] * draws.shape[1] < 2:
        return torch.full_like(draws[0, 0], math.inf)
    return draws.var((0, 1)) / effective_size(draws)


class Diagnostics(NamedTuple):
    """The worst over all that was sampled."""

    r_hat: float
    ess: float
    divergences: int
    draws: int

    @staticmethod
    def of(divergences: int, *draws: Tensor) -> "Diagnostics":
        """From the draws of several quantities."""
        return Diagnostics(
            max(float(r_hat(part).max()) for part in draws),
            min(float(effective_size(part).min()) for part in draws),
            divergences,
            draws[0].shape[:2].numel(),
        )

    @property
    def summary(self) -> str:
        """In words."""
        return (
            f"Of {self.draws:,} draws, split R-hat is at most {self.r_hat:.3f}, the effective "
            f"sample size is at least {self.ess:,.0f}, and {self.divergences:,} diverged."
        )

    @property
    def concerns(self) -> list[Warning]:
        """What the user must be told, if anything."""
        if self.divergences > DIVERGENT * self.draws:
            remedy = "Divergences bias the draws: use sampler='slice', or narrower priors."
        elif self.r_hat > MAX_R_HAT or self.ess < MIN_ESS:
            remedy = (
                f"R-hat should be below {MAX_R_HAT}, and the effective size above {MIN_ESS}. Raise "
                "num_samples and warmup in gloo.MCMC(...), or switch its sampler between 'nuts' "
                "and 'slice'."
            )
        else:
            return []
        return [ConvergenceWarning(f"MCMC did not converge. {self.summary} {remedy}")]
