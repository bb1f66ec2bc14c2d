"""Distribution functions that torch lacks, and their means under a Gaussian."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..gaussian.base import Marginals
from ..gaussian.features import spans
from ..memory import require_memory
from .quadrature import Landmark, integrate, leading
from .special import log_gamma_ratio

_TINY, _CONVERGED, _TERMS_A_ROUND = 1e-300, 1e-13, 6
_REACH, _FIRST, _MOST = 6.75, 16, 256  # standard deviations; intervals of the trapezoid rule
_AGREEMENT = 1e-5  # between two successive rules; the finer one's error is about its square
_ARRAYS = 2500  # arrays of the input's size that an adaptive integral may hold in memory


def normal_cdf(z: Tensor) -> Tensor:
    """Return Phi(z), with full relative accuracy in the left tail."""
    return 0.5 * (-math.sqrt(0.5) * z).erfc()


def beta_cdf(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    """Return the regularised incomplete beta function I_x(a, b) at x = sigmoid(`logit`)."""
    a, b = a.clamp_min(_TINY), b.clamp_min(_TINY)
    small = torch.minimum(a, b)
    log_beta = small.lgamma() - log_gamma_ratio(torch.maximum(a, b), small)
    front = (a * logsigmoid(logit) + b * logsigmoid(-logit) - log_beta).exp()
    swap = logit > ((a + 1) / (b + 1)).log()  # the fraction converges fast below the mean
    a, b, x = b.where(swap, a), a.where(swap, b), (-logit).where(swap, logit).sigmoid()
    tail = front / a * _fraction(a, b, x, front > _TINY * a)
    return (1 - tail).where(swap, tail).clamp(0, 1)


def _fraction(a: Tensor, b: Tensor, x: Tensor, wanted: Tensor) -> Tensor:
    """Evaluate the incomplete beta's continued fraction where `wanted`, by Lentz's method."""
    result = torch.ones_like(x, memory_format=torch.contiguous_format).view(-1)
    index = wanted.reshape(-1).nonzero().squeeze(1)
    a, b, z = (part.reshape(-1)[index] for part in (a, b, x))
    below = 1 / (1 - (a + b) * z / (a + 1))
    value, above, m = below, torch.ones_like(below), 0
    while len(index):
        for _ in range(_TERMS_A_ROUND):
            m += 1
            shared = z / (a + 2 * m)
            for term in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
                below, above = 1 / (1 + term * shared * below), 1 + term * shared / above
                value = value * below * above
        result[index] = value
        busy = ((below * above - 1).abs() > _CONVERGED * m).nonzero().squeeze(1)
        index, a, b, z, value, below, above = (
            part[busy] for part in (index, a, b, z, value, below, above)
        )
    return result.view(x.shape)


def poisson_cdf(count: Tensor, rate: Tensor) -> Tensor:
    """Return P(Y <= count) for a Poisson variable. Counts must be non-negative integers."""
    return torch.special.gammaincc(count + 1, rate.clamp_max(1e150))


def binomial_cdf(count: Tensor, trials: Tensor, logit: Tensor) -> Tensor:
    """Return P(Y <= count) for a binomial variable. Counts must be non-negative integers."""
    return beta_cdf((trials - count).clamp_min(1), count + 1, -logit).where(count < trials, 1)


def student_cdf(error: Tensor, noise: Tensor, deg_free: Tensor, variance: Tensor) -> Tensor:
    """Return P(e + g <= error), for Student-t e of squared scale `noise` and g ~ N(0, variance).

    The Student-t is a scale mixture of Gaussians. The trapezoid rule integrates over the log of the
    mixing precision, whose density is smooth and decays quickly.
    """
    half = deg_free / 2
    reach = 20 / half + 6.5 / half.sqrt()
    start, length = -reach, reach + reach.log1p()
    count = math.ceil(float((length * (half.sqrt() / 0.7).clamp_min(2)).max()))
    total = mass = error.new_zeros(())
    for k in range(count + 1):
        u = start + length * (k / count)
        weight = (half * (u - u.expm1())).exp()
        total = total + weight * normal_cdf(error * (variance + noise * (-u).exp()).rsqrt())
        mass = mass + weight
    return total / mass


def mean_probability(probability: Callable[[Tensor], Tensor], latent: Marginals) -> Tensor:
    """Return E probability(f) under `latent`, to about 1e-7. `latent` has the result's shape.

    The trapezoid rule doubles its nodes until two successive estimates agree. If `probability` has
    a step that is too sharp for that rule, the adaptive rule takes over.
    """
    mean, scale = latent.mean, latent.variance.sqrt()
    if not bool((scale > 0).any()):
        return probability(mean)
    total = mass = mean.new_zeros(())
    intervals, previous = _FIRST, None
    while intervals <= _MOST:
        z = torch.linspace(-_REACH, _REACH, intervals + 1, dtype=mean.dtype, device=mean.device)
        z = z if previous is None else z[1::2]
        for run in spans(len(z), mean.numel(), mean.device, least=1):
            weights = (-0.5 * z[run].square()).exp()
            values = probability(mean + scale * leading(z[run], mean))
            total, mass = total + torch.tensordot(weights, values, 1), mass + weights.sum()
        if previous is not None and not bool(((total / mass - previous).abs() > _AGREEMENT).any()):
            return total / mass
        intervals, previous = 2 * intervals, total / mass
    require_memory(mean.shape, _ARRAYS, mean.device, "integrating the distribution of y")
    # Integrating 1 + probability turns the rule's relative tolerance into an absolute one.
    landmark = Landmark(mean, scale.where(scale > 0, 1e-100))
    integral = integrate(lambda f: probability(f).log1p(), latent, landmark)
    return integral.log_value.expm1().clamp(0, 1).masked_fill(total.isnan(), math.nan)
