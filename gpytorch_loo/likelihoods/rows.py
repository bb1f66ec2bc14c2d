"""Likelihoods of a row's c latent values together, laid out as in `gaussian.blocks`.

Slopes are (c, ..., n) and curvatures (c, c, ..., n). Moments that users see are (..., n, c).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..gaussian.base import Marginals, Sites
from ..gaussian.blocks import leading_blocks, trailing
from ..gaussian.triangular import diagonal, identity, times
from .classes import class_probs, log_class_prob, smooth_log_class_prob
from .density import Density, Tilted
from .laws import NormalLaw
from .quadrature import Landmark, leading
from .special import LOG_2PI, Derivatives


class RowDensity(Density):
    """A density of c latent values per row, which has no scalar `derivatives` or `landmark`."""

    def derivatives(self, f: Tensor) -> Derivatives:
        raise TypeError("A row has `slope_and_curvature` and `skew` instead.")

    @property
    def landmark(self) -> Landmark:
        raise TypeError("A row is not integrated along one axis.")

    def log_predictive(self, latent: Marginals, power: Tensor | None = None) -> Tensor:
        return self.tilted(latent).log_normalizer

    def reported(self, latent: Marginals) -> Marginals:
        return Marginals(latent.mean.movedim(0, -1), diagonal(trailing(latent.variance)))


@dataclass(frozen=True)
class RowGaussian(RowDensity):
    """Correlated Gaussian noise of covariance (..., 1, c, c). Missing `y`, (..., n, c), is NaN."""

    y: Tensor
    noise: Tensor

    def _whiten(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Whiten the observed entries of y under N(mean, covariance).

        Returns the inverse Cholesky factor, the whitened errors and each row's log density.
        """
        seen = ~self.y.isnan()
        pairs, eye = seen.unsqueeze(-1) & seen.unsqueeze(-2), identity(seen.shape[-1], self.y)
        lower = torch.linalg.cholesky_ex(covariance.where(pairs, eye)).L
        inverse = torch.linalg.solve_triangular(lower, eye, upper=False) * pairs
        errors = times(inverse, (self.y - mean).where(seen, 0))
        terms = 0.5 * (errors.square() + LOG_2PI * seen.to(errors)) + diagonal(lower).log()
        return inverse, errors, -terms.sum(-1)

    def log_prob(self, f: Tensor) -> Tensor:
        return self._whiten(f.movedim(0, -1), self.noise)[2]

    def slope_and_curvature(self, f: Tensor) -> tuple[Tensor, Tensor]:
        inverse, errors, _ = self._whiten(f.movedim(0, -1), self.noise)
        return times(inverse.mT, errors).movedim(-1, 0), leading_blocks(inverse.mT @ inverse)

    @property
    def law(self) -> NormalLaw:
        """The marginal law of each output, for values of shape (..., c, n)."""
        return NormalLaw(diagonal(self.noise).mT)

    @property
    def sites(self) -> Sites:
        shift, precision = self.slope_and_curvature(self.y.new_zeros(self.y.shape[-1]))
        return Sites(precision, shift)

    def tilted(self, cavity: Marginals, power: Tensor | None = None) -> Tilted:
        value = self._whiten(cavity.mean.movedim(0, -1), self.noise + trailing(cavity.variance))[2]
        return Tilted(value, self.sites, torch.zeros_like(value))

    def given_other_entries(self, latent: Marginals) -> tuple[Marginals, Marginals]:
        """Return the (..., n, c) moments of each f and each y, given the other y of its row."""
        mean, own = latent.mean.movedim(0, -1), trailing(latent.variance)
        total, columns = own + self.noise, []
        for output, hidden in enumerate(identity(mean.shape[-1], mean).bool()):
            others = replace(self, y=self.y.masked_fill(hidden, torch.nan))
            inverse, errors, _ = others._whiten(mean, total)
            moments = []
            for covariance in own, total:
                link = times(inverse, covariance[..., output])
                moments.append(mean[..., output] + (link * errors).sum(-1))
                moments.append(covariance[..., output, output] - link.square().sum(-1))
            columns.append(torch.stack(moments))
        stacked = torch.stack(columns, -1)
        return Marginals(*stacked[:2]), Marginals(*stacked[2:])

    def predictive_moments(self, latent: Marginals) -> Marginals:
        mean, variance = self.reported(latent)
        return Marginals(mean, variance + diagonal(self.noise))


@dataclass(frozen=True)
class Softmax(RowDensity):
    """The density with P(y = k) = softmax(mixing f)[k], for `mixing` of shape (classes, c)."""

    labels: Tensor
    mixing: Tensor
    law = None
    max_error = 5e-3

    def _mix(self, f: Tensor) -> Tensor:
        return torch.tensordot(self.mixing, f, 1)

    def _is_label(self, f: Tensor) -> Tensor:
        return leading(torch.arange(len(self.mixing), device=f.device), f[0]) == self.labels

    def log_prob(self, f: Tensor) -> Tensor:
        return self._mix(f).log_softmax(0).where(self._is_label(f), 0).sum(0)

    def slope_and_curvature(self, f: Tensor) -> tuple[Tensor, Tensor]:
        probs, mixing = self._mix(f).softmax(0), self.mixing
        average = torch.tensordot(mixing.T, probs, 1)
        square = torch.tensordot(mixing.T[:, None] * mixing.T, probs, 1)
        slope = torch.tensordot(mixing.T, self._is_label(f).to(f), 1) - average
        return slope, square - average[:, None] * average

    def skew(self, latent: Marginals) -> Tensor:
        probs, covariance = self._mix(latent.mean).softmax(0), self._logits(latent).variance
        # The variance of each logit about the logits' mean, up to a term that all logits share
        spread = covariance.diagonal().movedim(-1, 0) - 2 * (covariance * probs).sum(1)
        centred = spread - (probs * spread).sum(0)
        return -0.5 * torch.tensordot(self.mixing.T, probs * centred, 1)

    def _logits(self, latent: Marginals) -> Marginals:
        covariance = self._mix(self._mix(latent.variance).transpose(0, 1))
        return Marginals(self._mix(latent.mean), covariance)

    def tilted(self, cavity: Marginals, power: Tensor | None = None) -> Tilted:
        value, error = log_class_prob(self._logits(cavity), self.labels)
        return Tilted(value, Sites.flat(value), error)  # EP never uses these sites

    def smooth_log_predictive(self, latent: Marginals) -> Tensor:
        """Return `log_predictive` from a fixed number of samples, so that it is differentiable."""
        return smooth_log_class_prob(self._logits(latent), self.labels)

    def predictive_moments(self, latent: Marginals) -> Marginals:
        probs = class_probs(self._logits(latent), self.labels)
        return Marginals(probs, probs * (1 - probs))
