"""The prior of one window: a dense matrix or, where the rows are crowded, inducing points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import NumericalError
from ..gaussian.dense import DensePrior
from ..gaussian.low_rank import LowRankPrior
from ..gaussian.triangular import jittered_root
from ..memory import TooLargeError, require_memory
from ..models.terms import Index
from ..models.unstored import UnstoredPrior
from .geometry import Array, Geometry

WindowPrior = DensePrior | LowRankPrior

_LEAST_POINTS, _MOST_POINTS = 24, 2048
_ROWS_A_POINT = 4  # with fewer rows to an inducing point, the dense matrix is as cheap
_DENSE_COPIES, _FEATURE_COPIES = 5, 4
_REMEDY = "Pass a smaller number as neighbors"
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
        self, geometry: Geometry, rows: Array, precision: Tensor, error: float, most_dense: float
    ) -> WindowPrior:
        """Return the cheapest prior whose scores should have a mean squared `error` at most.

        `rows` are the window's among all the rows, and `precision` is about that of their sites.
        A dense prior may have up to `most_dense` rows.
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
            if not _HARM * float(missed.square().mean(-1).max()) * n / len(points) <= error:
                break
            best = points, root
            count = math.floor(_COARSER * len(points))
        if best is None:
            if n > most_dense:
                raise TooLargeError(f"A window of {n:,} rows is too slow.", _REMEDY)
            _require_window((*mean.shape, n), _DENSE_COPIES, mean.device)
            matrix, trend = self.kernel.matrix(), self.trend
            return DensePrior(mean, matrix if trend is None else matrix - trend @ trend.mT)
        _require_window((*mean.shape, len(best[0])), _FEATURE_COPIES, mean.device)
        return LowRankPrior(mean, *self._explained(slice(None), *best))

    def _explained(self, rows: Index, points: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features of some rows, and the variance that those leave."""
        cross, variance = self.between(rows, points), self.kernel.variance[..., rows]
        features = torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False)
        if self.trend is not None:
            variance = variance - self.trend[..., rows, :].square().sum(-1)
        return features.contiguous(), (variance - features.square().sum(-1)).clamp_min(0)


def _require_window(shape: tuple[int, ...], copies: int, device: torch.device) -> None:
    require_memory(shape, copies, device, "a window of neighbours", "neighbors", _REMEDY)


def with_trend(local: WindowPrior, mean: Tensor, features: Tensor) -> WindowPrior:
    """Add an independent part of this mean and these features to a prior."""
    if isinstance(local, DensePrior):
        return DensePrior(local.mean + mean, local.covariance + features @ features.mT)
    parts = (part.expand(*local.shape, -1) for part in (local.features, features))
    return replace(local, mean=local.mean + mean, features=torch.cat(list(parts), -1))
