"""The prior of one window: a dense matrix or, where the rows are crowded, inducing points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import NumericalError
from ..gaussian.base import MemoryBudget
from ..gaussian.dense import DensePrior
from ..gaussian.low_rank import LowRankBudget, LowRankPrior
from ..gaussian.triangular import jittered_root
from ..models.terms import Index
from ..models.unstored import UnstoredPrior
from .geometry import Array, Geometry

WindowPrior = DensePrior | LowRankPrior

_LEAST_POINTS, _MOST_POINTS = 24, 1536
_ROWS_A_POINT = 4  # with fewer rows to an inducing point, the dense matrix is as cheap
_MOST_DENSE = 6000  # rows, above which the most points are used even if they are too few
_CHECKED_ROWS = 128
_HARM = 0.15  # an empirical factor. The error that is reported does not rest on it.
_COARSER = 0.6  # the share of the points that the next trial keeps


@dataclass(frozen=True)
class LocalPart:
    """The kernel at a window's rows, minus the covariance of the `trend`'s features, if any."""

    kernel: UnstoredPrior
    trend: Tensor | None

    def between(self, rows: Index, columns: Index) -> Tensor:
        """Return the covariance of two sets of the window's rows."""
        matrix, trend = self.kernel.between(rows, columns), self.trend
        return matrix if trend is None else matrix - trend[..., rows, :] @ trend[..., columns, :].mT

    def prior(
        self, geometry: Geometry, rows: Array, precision: Tensor, error: float
    ) -> WindowPrior:
        """Return the cheapest prior whose scores should have a mean squared `error` at most.

        `rows` are the window's among all the rows, and `precision` is about that of their sites.
        """
        mean, n = self.kernel.mean, len(rows)
        checked = torch.arange(0, n, max(1, n // _CHECKED_ROWS), device=mean.device)
        count, best = min(n // _ROWS_A_POINT, _MOST_POINTS), None
        while error and count >= _LEAST_POINTS:
            points = torch.as_tensor(geometry.spread(rows, count), device=mean.device)
            try:
                root = jittered_root(self.between(points, points))
            except NumericalError:
                break
            # What the points miss is shared by about n / count rows, but counts as independent.
            missed = self._explained(checked, points, root)[1] * precision[..., checked]
            enough = _HARM * float(missed.square().mean(-1).max()) * n / len(points) <= error
            if enough or (best is None and n > _MOST_DENSE):
                best = points, root
            if not enough:
                break
            count = math.floor(_COARSER * len(points))
        if best is None:
            MemoryBudget(mean.shape, mean.device).require("a window of neighbours")
            matrix, trend = self.kernel.matrix(), self.trend
            return DensePrior(mean, matrix if trend is None else matrix - trend @ trend.mT)
        budget = LowRankBudget(mean.shape, mean.device, features=4 * len(best[0]))
        budget.require("a window of neighbours")
        return LowRankPrior(mean, *self._explained(slice(None), *best))

    def _explained(self, rows: Index, points: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features of some rows, and the variance that those leave."""
        cross, variance = self.between(rows, points), self.kernel.variance[..., rows]
        features = torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False)
        if self.trend is not None:
            variance = variance - self.trend[..., rows, :].square().sum(-1)
        return features.contiguous(), (variance - features.square().sum(-1)).clamp_min(0)


def with_trend(local: WindowPrior, mean: Tensor, features: Tensor) -> WindowPrior:
    """Add an independent part of this mean and these features to a prior."""
    if isinstance(local, DensePrior):
        return DensePrior(local.mean + mean, local.covariance + features @ features.mT)
    parts = (part.expand(*local.shape, -1) for part in (local.features, features))
    return replace(local, mean=local.mean + mean, features=torch.cat(list(parts), -1))
