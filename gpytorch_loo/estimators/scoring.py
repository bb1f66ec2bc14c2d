"""From leave-one-out distributions of f to a result on the scale of y."""

from typing import Any

from torch import Tensor

from ..results.result import LOOResult
from .task import LeftOut, Task

_MAX_QUADRATURE_ERROR = 5e-4
_MAX_CANCELLATION = 1e12


def score(task: Task, estimate: LeftOut, **description: Any) -> LOOResult:
    """Integrate each likelihood against its point's distribution, and flag what is doubtful."""
    prior, density, summary = task.prior, task.density, task.summary
    tilted = estimate.tilted or density.tilted(estimate.latent)
    pointwise = tilted.log_normalizer
    doubts = {
        **estimate.doubts,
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
        converged=bool(task.found.converged.all()),
        error_estimate=None if estimate.error is None else own(estimate.error),
        _groups=None if task.partition.singletons else task.partition.labels,
        _training=own(task.scores(summary.marginals)),
        _doubts={reason: own(points) for reason, points in doubts.items()},
        **description,
    )
