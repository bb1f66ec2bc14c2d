"""Q-LOO and TQ-LOO: a marginal over its own likelihood (Vehtari et al. 2016, section 3.7)."""

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import findings
from ..gaussian.base import Marginals
from ..inference.rule import Exact
from ..likelihoods.quadrature import Landmark, leading
from ..marginals.marginal import Marginal, Weighted
from ..workers import Workers
from .estimate import Estimate
from .marginals import KEPT_VECTORS, MarginalEstimator, with_prediction
from .splits import Splits

if TYPE_CHECKING:
    from ..posteriors.base import Validated

_FAR = (30.0, 1e2, 1e3, 1e4)  # standard deviations; the integrals end at the first
_NO_MASS = 15.0  # nats


_TRUNCATION, _INTERVAL = 1e-4, 6.0  # the paper's values


class QuadratureLOO(MarginalEstimator):
    """Q-LOO. A score is minus infinity, and flagged, where the integral diverges."""

    kept_vectors = KEPT_VECTORS

    def apply(self, posterior: "Validated", splits: Splits, workers: Workers) -> Estimate:
        if self.marginals == "local" or isinstance(posterior.kind.rule, Exact):
            return posterior.cross_validate(
                self, splits, workers
            )  # equals the cavities, so is sound
        return super().apply(posterior, splits, workers)

    def rescore(self, plain: Estimate, marginal: Marginal) -> Estimate:
        def without(f: Tensor, log_prob: Tensor) -> Tensor:
            return torch.zeros_like(log_prob) if marginal.tilted else -log_prob

        bottom, is_cavity = (
            marginal.integrate(without),
            marginal.tilted and marginal.correction is None,
        )
        pointwise, unsure = (
            marginal.whole.log_value - bottom.log_value,
            marginal.predictive[1] | bottom.unsure,
        )
        estimate = with_prediction(plain, marginal, without, bottom, new_term=not is_cavity)
        if marginal.tilted:
            return estimate.plus(findings.POOR_INTEGRAL(unsure), pointwise=pointwise)
        diverges, cut_short = _tails(marginal, bottom)
        gaps = torch.zeros_like(pointwise).masked_fill(diverges, torch.nan)
        moments = (
            part.blank().where(diverges, part) for part in (estimate.latent, estimate.observed)
        )
        return estimate.with_moments(*moments).plus(
            findings.DIVERGENT_INTEGRAL(diverges),
            findings.POOR_INTEGRAL((unsure | cut_short) & ~diverges),
            pointwise=pointwise.masked_fill(diverges, -math.inf),
            terms=tuple(term.weighted(gaps) for term in estimate.terms),
        )


def _tails(marginal: Marginal, integral: Weighted) -> tuple[Tensor, Tensor]:
    """Where a Gaussian over the likelihood grows far out, and where the integral ends too soon."""
    mean, variance = marginal.base
    z = leading(mean.new_tensor([sign * far for far in _FAR for sign in (-1, 1)]), mean)
    log_ratio = -0.5 * z.square() - marginal.log_prob(mean + variance.sqrt() * z)
    near, *_, before, last = log_ratio.unflatten(0, (-1, 2))
    diverges = ((last > before) | (log_ratio == math.inf).any(0)).any(0)
    return diverges, (near > integral.log_value - _NO_MASS).any(0)


@dataclass(frozen=True, kw_only=True)
class TruncatedQuadratureLOO(MarginalEstimator):
    """TQ-LOO. The weights 1 / p(y | f) stop at 1 / `truncation` times their mean near the mode."""

    truncation: float = _TRUNCATION
    interval: float = _INTERVAL
    kept_vectors = KEPT_VECTORS

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_number("truncation", numbers.Real, lambda v: v >= 0, "a number, 0 or more")
        self._require_number(
            "interval", numbers.Real, lambda v: 0 < v < math.inf, "a positive number"
        )

    def rescore(self, plain: Estimate, marginal: Marginal) -> Estimate:
        if self.truncation == 0:
            return QuadratureLOO().rescore(plain, marginal)
        nodes, _ = marginal.nodes(marginal.marginal_factor, marginal.whole)
        mode = _mode(marginal, nodes, marginal.whole.latent)
        reach = float(self.interval) * marginal.whole.latent.variance.sqrt()

        def near(f: Tensor, log_prob: Tensor) -> Tensor:
            ratio = torch.zeros_like(log_prob) if marginal.tilted else -log_prob
            return ratio.masked_fill((f - mode).abs() > reach, -math.inf)

        level = marginal.integrate(near, Landmark(mode, reach / 3))
        floor = math.log(self.truncation) - (level.log_value - marginal.whole.log_value)

        def weights(
            f: Tensor, log_prob: Tensor
        ) -> Tensor:  # times the floor, which may be infinite
            capped = (floor - log_prob).clamp_max(0)
            return (log_prob + capped).nan_to_num(-math.inf) if marginal.tilted else capped

        top = marginal.integrate(lambda f, log_prob: weights(f, log_prob) + log_prob)
        bottom = marginal.integrate(weights)
        unsure = marginal.predictive[1] | level.unsure | top.unsure | bottom.unsure
        estimate = with_prediction(plain, marginal, weights, bottom)
        return estimate.plus(
            findings.POOR_INTEGRAL(unsure), pointwise=top.log_value - bottom.log_value
        )


def _mode(marginal: Marginal, nodes: Tensor, latent: Marginals) -> Tensor:
    """The best node, and then the best of ever closer values around it."""
    offsets = leading(torch.linspace(-1, 1, 9, dtype=nodes.dtype, device=nodes.device), latent.mean)
    step = latent.variance.sqrt()
    for _ in range(8):
        best = marginal.log_density(nodes).nan_to_num(-math.inf).argmax(0, keepdim=True)
        mode = nodes.gather(0, best)[0]
        nodes, step = mode + step * offsets, step / 4
    return mode
