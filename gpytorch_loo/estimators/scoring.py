"""From leave-one-out distributions of f to a result on the scale of y."""

from typing import Any

from torch import Tensor

from ..gaussian.base import Prior
from ..inference.rule import Approximation
from ..likelihoods.density import Density
from ..results.result import LOOResult
from .cavity import LeftOut

_MAX_QUADRATURE_ERROR = 5e-4
_MAX_CANCELLATION = 1e12


def score(
    prior: Prior, density: Density, found: Approximation, estimate: LeftOut, **description: Any
) -> LOOResult:
    """Integrate each likelihood against its point's distribution, and flag what is doubtful."""
    summary, tilted = found.posterior.summary, found.tilted
    if tilted is None or bool((estimate.refitted | estimate.improper).any()):
        tilted = density.tilted(estimate.latent)
    pointwise = tilted.log_normalizer
    doubts = {
        "convergence": estimate.unconverged,
        "cavity": estimate.improper,
        # How many times the prior variance is that of the point's site given all the others
        "rounding": prior.variance * summary.sites.precision * summary.retained > _MAX_CANCELLATION,
        "quadrature": ~(pointwise.isfinite() & (tilted.error < _MAX_QUADRATURE_ERROR)),
    }
    mean, variance = density.predictive_moments(estimate.latent)

    def own(values: Tensor) -> Tensor:
        return values.detach().expand_as(summary.weights).clone()

    return LOOResult(
        pointwise=own(pointwise),
        latent_mean=own(estimate.latent.mean),
        latent_variance=own(estimate.latent.variance),
        mean=own(mean),
        variance=own(variance),
        refitted=own(estimate.refitted),
        converged=bool(found.converged.all()),
        _training=own(density.log_predictive(summary.marginals)),
        _doubts={reason: own(points) for reason, points in doubts.items()},
        **description,
    )
