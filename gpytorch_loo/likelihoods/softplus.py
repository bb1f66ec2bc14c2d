"""GPyTorch's count likelihoods in log space, since their `forward` underflows at very low f."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, NegativeBinomial
from torch.nn.functional import softplus

from ..seeding import as_written
from .generic import Generic

_LINEAR_BELOW = -36.0


class SoftplusCounts(Generic):
    """Poisson counts of rate softplus(f), or negative binomial ones of size c * softplus(f)."""

    def __init__(self, y: Tensor, conditional: "partial[Distribution]") -> None:
        super().__init__(y, conditional)
        origin = y.new_zeros(1)
        with as_written():
            self._at_origin, self._unit = conditional(origin), softplus(origin)

    def log_prob(self, f: Tensor) -> Tensor:
        y, rate, base = self._y, softplus(f), self._at_origin
        log_rate = torch.where(f < _LINEAR_BELOW, f, softplus(f.clamp_min(_LINEAR_BELOW)).log())
        if not isinstance(base, NegativeBinomial):
            return y * log_rate - rate - (y + 1).lgamma()
        multiple = base.total_count / self._unit
        size, seen = multiple * rate, y > 0
        # lgamma(size + y) - lgamma(size), with the pole at zero size taken out
        rising = (size + y.clamp_min(1)).lgamma() - (size + 1).lgamma()
        rising = rising + seen * (log_rate + multiple.log())
        return rising - (y + 1).lgamma() + y * base.probs.log() + size * (-base.probs).log1p()
