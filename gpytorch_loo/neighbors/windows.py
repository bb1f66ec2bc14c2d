"""Cross-validate a block of rows inside its window, as an ordinary small problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..gaussian.base import Sites
from ..inference.rule import SiteRule
from ..likelihoods.density import Density
from ..models.unstored import UnstoredPrior
from ..validation.estimator import CrossValidation, Estimator, PosteriorKind
from ..validation.splits import Forecasts, Splits
from ..workers import Workers
from .geometry import Array, Geometry
from .local import LocalPart, WindowPrior, with_trend
from .trend import Information, Trend

LEAST_BLOCK = 256  # rows
MOST_A_NEIGHBOUR = 16  # a window's rows outside its block, over the number of neighbours
USUAL_COUNT = 64  # neighbours: those that "auto" starts with, and that a trend is learned with


class Evidence(NamedTuple):
    """What all the rows say of the trend: in total, or for forecasts after each block of them."""

    sums: Information  # with a first axis
    ends: Tensor  # how many rows each of the sums holds
    places: Tensor  # each row's place in the order in which they were added
    sites: Sites  # none of which is negative


@dataclass(frozen=True)
class Windows:
    """A problem and its folds, ready to be cut into windows.

    Attributes:
        tolerance: The error that uncorrected cavities may add to the total, in nats.
        coarseness: The mean squared error of a score that a window's inducing points may add.
        most_dense: The most rows that a window may have if inducing points do not suit it.
    """

    prior: UnstoredPrior
    density: Density
    precision: Tensor  # about that of each site
    splits: Splits
    geometry: Geometry
    tolerance: float
    coarseness: float
    trend: Trend | None = None
    evidence: Evidence | None = None
    most_dense: float = math.inf

    def refined(self, count: int) -> Windows:
        """Return windows for `count` neighbours. More of them get finer inducing points too."""
        return replace(self, coarseness=self.coarseness * min(1, USUAL_COUNT / count))

    def blocks(self, count: int) -> list[Array]:
        """Divide the scored rows into blocks that suit windows of `count` neighbours."""
        size, units = max(LEAST_BLOCK, 2 * count), self.splits.units
        if units is None:
            return self.geometry.blocks(self.splits.scored.nonzero()[:, 0].cpu().numpy(), size)
        # The rows that are scored jointly go where their first row does.
        size = max(1, size * len(units) // int(units.sizes.sum()))
        leaders = self.geometry.blocks(units.first_rows.cpu().numpy(), size)
        return [units.listed(units.labels[self.index(one)])[1].cpu().numpy() for one in leaders]

    def around(self, block: Array, count: int) -> Array:
        """Return the block, followed by the neighbours of its rows."""
        rows = self.geometry.window(block, self.splits, count, MOST_A_NEIGHBOUR * count)
        if self.evidence is None or not isinstance(self.splits, Forecasts):
            return rows
        # The trend is known up to the end of some block. The rows since then go into the window.
        last, usable = self._usable(self.evidence, self.index(block))
        since = self.splits.order[int(self.evidence.ends[last]) : usable][-LEAST_BLOCK:]
        return np.concatenate([rows, np.setdiff1d(since.cpu().numpy(), rows)])

    def _usable(self, evidence: Evidence, block: Tensor) -> tuple[int, int]:
        """Return the last of the evidence's sums that the block may use, and its limit in rows."""
        usable = len(evidence.places)
        if isinstance(self.splits, Forecasts):
            folds = self.splits.labels[block]
            usable = int(self.splits.counts[folds].where(folds >= 0, 0).min())
        return int((evidence.ends <= usable).sum()) - 1, usable

    def index(self, rows: Array) -> Tensor:
        """Return rows as a tensor on the problem's device."""
        return torch.as_tensor(rows, device=self.prior.mean.device)

    def cross_validation(
        self, rows: Array, scored: int, rule: SiteRule, estimator: Estimator
    ) -> CrossValidation:
        """Run inference on a window, whose folds score its first rows."""
        index, n = self.index(rows), self.prior.shape[-1]
        splits, density = self.splits.among(index, scored), self.density.part(index, n)
        if self.evidence is None or len(rows) == n:
            prior, start = replace(self, trend=None).local(rows)[0], None
        else:
            prior, start = self.given_outside(index, scored, *self.local(rows))
        kind = PosteriorKind(rule, "fixed", density.sites is not None)
        estimator.require_memory(prior.budget, kind, splits)
        found, share = rule._solve(prior, density, start), self.tolerance * scored / n
        return CrossValidation(prior, density, rule, found, splits, Workers(), share)

    def local(self, rows: Array) -> tuple[WindowPrior, Tensor | None]:
        """Return the local prior of some rows, and their features of the trend."""
        index = self.index(rows)
        features = self.trend.features(index) if self.trend else None
        part = LocalPart(self.prior.at_rows(index), features)
        precision = self.precision[..., index]
        prior = part.prior(self.geometry, rows, precision, self.coarseness, self.most_dense)
        return prior, features

    def given_outside(
        self, index: Tensor, scored: int, local: WindowPrior, features: Tensor | None
    ) -> tuple[WindowPrior, Sites | None]:
        """Add the trend to a window's prior, given the rows outside it. Also return known sites."""
        assert features is not None
        if self.evidence is None:
            return with_trend(local, 0 * local.mean, features), None
        sums, ends, places, sites = self.evidence
        last = self._usable(self.evidence, index[:scored])[0]
        sites = Sites(*(part[..., index] for part in sites))
        inside = local.condition(sites.without(places[index] >= ends[last]))
        known = Information(*(part[last] for part in sums))
        outside = known.minus(Information.of(inside, features))
        return with_trend(local, *outside.applied_to(features)), sites
