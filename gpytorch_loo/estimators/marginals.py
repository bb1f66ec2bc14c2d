"""Scores from marginals that need not be Gaussian: what the estimators on them share."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..forecasts.term import Term
from ..gaussian.base import Marginals
from ..likelihoods.quadrature import leading
from ..marginals.kinds import is_global
from ..marginals.marginal import Factor, Marginal, Weighted
from ..marginals.targets import Targets
from ..results.result import LOOResult
from .importance import mixture_moments
from .task import LeftOut, Task

COMPONENTS = 129  # of the mixture that stands for a density of f in checks of y


class Prediction(NamedTuple):
    """The moments of f and of y, and the distribution of y. None leaves that as it is."""

    latent: Marginals
    observed: Marginals
    term: Term | None

    def blanked(self, rows: Tensor) -> "Prediction":
        """With NaN at these rows."""
        latent, observed = (part.blank().where(rows, part) for part in self[:2])
        gaps = torch.zeros_like(latent.mean).masked_fill(rows, torch.nan)
        return Prediction(latent, observed, self.term and self.term.weighted(gaps))


class Scores(NamedTuple):
    """What replaces the cavity's in a result. None leaves that part as it is."""

    pointwise: Tensor
    doubts: dict[str, Tensor]
    training: Tensor | None = None
    prediction: Prediction | None = None
    gibbs_gap: Tensor | None = None  # `training` less the mean of log p(y | f)

    def put_in(self, result: LOOResult) -> LOOResult:
        """Both are in the GP's units."""
        kept = {why: mask for why, mask in result._doubts.items() if why != "cavity"}
        result = replace(
            result,
            pointwise=self.pointwise,
            _training=result._training if self.training is None else self.training,
            _doubts=kept | self.doubts,
            _closed_form=False,
            _cavities=False,
        )
        if self.prediction is None:
            return result
        (latent, observed, term), (forecast,) = self.prediction, result._forecasts
        return replace(
            result,
            latent_mean=latent.mean,
            latent_variance=latent.variance,
            mean=observed.mean,
            variance=observed.variance,
            _forecasts=(forecast if term is None else replace(forecast, terms=(term,)),),
        )


def at_rows(task: Task, cavity: LeftOut, kind: str, *, left_out: bool = False) -> Marginal:
    """The posterior marginals. With `left_out`, they are also to be divided by the likelihood."""
    density, posterior = task.density, task.found.posterior
    exact = density.sites is not None and task.solver is None
    if kind == "gaussian" and not exact:  # where it is, the next form does not cancel
        return Marginal(density.reported(posterior.marginals), density)
    doubts = {"stand-in": cavity.doubts["cavity"]}
    local = Marginal(density.reported(cavity.latent), density, True, None, doubts)
    if not is_global(kind, task.rule):
        return local
    targets = Targets.of(task.prior, density, task.rule, posterior, None)
    return local.corrected(targets, kind, task.mask(True), task.workers, left_out=left_out)


def prediction_of(
    marginal: Marginal, factor: Factor, integral: Weighted, *, new_term: bool = True
) -> Prediction:
    """Under the distribution of an integral with this factor."""
    assert marginal.density is not None
    f, log_weights = marginal.nodes(factor, integral)
    idle = log_weights < -200  # where the moments of y may overflow
    given = marginal.density.conditional_moments(f.where(~idle, integral.latent.mean))
    observed = mixture_moments(log_weights, Marginals(*(p.expand_as(f) for p in given)))
    law, term = marginal.density.law, None
    if new_term and law is not None and not law.support.binary:
        term = Term(law, *_as_mixture(marginal, factor, integral.latent))
    return Prediction(integral.latent, observed, term)


def _as_mixture(marginal: Marginal, factor: Factor, latent: Marginals) -> tuple[Marginals, Tensor]:
    """Narrow Gaussians that just overlap, out to 20 standard deviations, and their log weights."""
    mean, scale = latent.mean, latent.variance.sqrt()
    u = leading(torch.linspace(-3, 3, COMPONENTS, dtype=mean.dtype, device=mean.device), mean)
    z, spacing = 2 * u.sinh(), 2 * u.cosh() * (u[1] - u[0])
    log_weights = marginal.log_kernel(factor, mean + scale * z) + spacing.log()
    log_weights = log_weights.nan_to_num(-1e300, -1e300, -1e300).log_softmax(0)
    # Their own widths add variance, so they are drawn together until the moments are right.
    moments = mixture_moments(log_weights, Marginals(z, 0.5 * spacing.square()))
    scale = scale * moments.variance.rsqrt()
    return Marginals(mean + scale * (z - moments.mean), 0.5 * (scale * spacing) ** 2), log_weights
