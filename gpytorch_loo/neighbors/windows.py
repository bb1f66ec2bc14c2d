"""Cross-validate a block of rows inside its window, as an ordinary small problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..errors import UnsupportedModelError
from ..gaussian.base import Sites
from ..inference.rule import SiteRule
from ..likelihoods.density import Density
from ..likelihoods.wrappers import checked_part
from ..models.problem import Problem
from ..models.unstored import UnstoredPrior
from ..validation.estimator import CrossValidation, Estimator, PosteriorKind, total_tolerance
from ..validation.splits import Forecasts, Splits
from ..workers import Workers, tick
from .geometry import Array, Geometry
from .local import LocalPart, WindowPrior, with_trend
from .trend import Information, Trend

T = TypeVar("T")
Answer = TypeVar("Answer")

LEAST_BLOCK = 256  # rows
MOST_A_NEIGHBOUR = 16  # a window's rows outside its block, over the number of neighbours
_TREND_NEIGHBOURS = 64
_WIDEST_FOLD = 256  # rows; a larger fold would leak into the trend, so none is carried
_MOST_JOBS = 64
_MOST_PREFIXES = 2**26  # entries of the information that forecasts keep


class _Evidence(NamedTuple):
    """What all the rows say of the trend: in total, or for forecasts after each block of them."""

    sums: Information  # with a first axis
    ends: Tensor  # how many rows each of the sums holds
    places: Tensor  # each row's place in the order in which they were added
    sites: Sites  # none of which is negative


@dataclass(frozen=True)
class Windows:
    """A problem and its folds, ready to be cut into windows.

    Attributes:
        coarseness: The mean squared error of a score that a window's inducing points may add.
        most_dense: The most rows that a window may have if inducing points do not suit it.
    """

    prior: UnstoredPrior
    density: Density
    precision: Tensor  # about that of each site
    splits: Splits
    geometry: Geometry
    coarseness: float
    trend: Trend | None = None
    evidence: _Evidence | None = None
    most_dense: float = math.inf

    @staticmethod
    def of(
        problem: Problem, rule: SiteRule, splits: Splits, coarseness: float, workers: Workers
    ) -> Windows:
        """Find the kernel's metric, and learn any trend from all the rows."""
        prior, density = cast(UnstoredPrior, problem.prior), problem.density
        _require_separable(prior, density)
        narrow = isinstance(splits, Forecasts) or int(splits.widths.max()) <= _WIDEST_FOLD
        trend = Trend.of(prior) if narrow else None
        geometry = Geometry((trend.others if trend else prior).terms)
        precision = density.sites.precision if density.sites else density.landmark.width**-2
        precision = precision.expand(prior.shape)
        windows = Windows(prior, density, precision, splits, geometry, coarseness, trend)
        # The first sites come from windows that must guess the trend, so they are chosen twice.
        for _ in range(0 if trend is None else 1 if density.sites else 2):
            windows = replace(windows, evidence=windows._learn(rule, workers))
        return windows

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

    def _usable(self, evidence: _Evidence, block: Tensor) -> tuple[int, int]:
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
            prior, start = self._given_outside(index, scored, *self.local(rows))
        kind = PosteriorKind(rule, "fixed", density.sites is not None)
        estimator.require_memory(prior.budget, kind, splits)
        found, share = rule._solve(prior, density, start), total_tolerance(n) * scored / n
        return CrossValidation(prior, density, rule, found, splits, Workers(), share)

    def local(self, rows: Array) -> tuple[WindowPrior, Tensor | None]:
        """Return the local prior of some rows, and their features of the trend."""
        index = self.index(rows)
        features = self.trend.features(index) if self.trend else None
        part = LocalPart(self.prior.at_rows(index), features)
        precision = self.precision[..., index]
        return part.prior(
            self.geometry, rows, precision, self.coarseness, self.most_dense
        ), features

    def _given_outside(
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
        outside = Information(*(part[last] for part in sums)).minus(
            Information.of(inside, features)
        )
        return with_trend(local, *outside.applied_to(features)), sites

    def _learn(self, rule: SiteRule, workers: Workers) -> _Evidence:
        """Add up what each block says of the trend, given its nearest rows in earlier blocks.

        That is Vecchia's approximation of the local part. Forecasts take the rows in order of time.
        """
        mean, n, rank = self.prior.mean, self.prior.shape[-1], cast(Trend, self.trend).rank
        forecasts = self.splits if isinstance(self.splits, Forecasts) else None
        if forecasts is None:
            blocks = self.geometry.blocks(np.arange(n), LEAST_BLOCK)
        else:
            blocks = np.array_split(forecasts.order.cpu().numpy(), -(-n // LEAST_BLOCK))
        order, sizes = self.index(np.concatenate(blocks)), self.index(np.array([*map(len, blocks)]))
        places, ends = order.argsort(), sizes.cumsum(0)
        earlier = Forecasts(torch.repeat_interleave(sizes)[places], order, ends - sizes)

        def around(block: Array) -> Array:
            most = MOST_A_NEIGHBOUR * _TREND_NEIGHBOURS
            return self.geometry.window(block, earlier, _TREND_NEIGHBOURS, most, only_kept=True)

        def learn(run: list[Array]) -> tuple[Information, Tensor]:
            each = [self._news(around(block), len(block), rule) for block in run]
            precision, shift, sites = zip(*each, strict=True)
            return Information(sum(precision), sum(shift)), torch.cat(sites, -1)  # type: ignore[arg-type]

        kept = _MOST_PREFIXES // (rank**2 * mean[..., 0].numel()) if forecasts else _MOST_JOBS
        length = -(-len(blocks) // max(1, kept))
        runs = [blocks[start : start + length] for start in range(0, len(blocks), length)]
        answers = each_of(
            learn, runs, workers, "Learning the trend", lambda run: sum(map(len, run))
        )
        news, sites = zip(*answers, strict=True)
        sums = (torch.stack([0 * parts[0], *parts]).cumsum_(0) for parts in zip(*news, strict=True))
        ends = self.index(np.cumsum([0, *(sum(map(len, run)) for run in runs)]))
        return _Evidence(
            Information(*sums), ends, places, Sites(*torch.cat(sites, -1)[..., places])
        )

    def _news(self, rows: Array, new: int, rule: SiteRule) -> tuple[Tensor, Tensor, Tensor]:
        """Return what a window's first rows add to the others' information, and their sites."""
        (local, features), index = self.local(rows), self.index(rows)
        density = self.density.part(index, self.prior.shape[-1])
        assert features is not None
        if (sites := density.sites) is None:
            prior, start = self._given_outside(index, new, local, features)
            sites = rule._solve(prior, density, start).posterior.summary.positive_sites
        sites = sites.expand_as(local.mean)
        news = Information.of(local.condition(sites), features)
        if len(rows) > new:
            old = torch.arange(new, len(rows), device=index.device)
            before = local.at_rows(old).condition(Sites(*(part[..., new:] for part in sites)))
            news = news.minus(Information.of(before, features[..., new:, :]))
        return *news, torch.stack(sites)[..., :new]


def each_of(
    job: Callable[[T], Answer],
    items: Sequence[T],
    workers: Workers,
    description: str,
    rows: Callable[[T], int],
) -> list[Answer]:
    """Run a job on each item. A worker unpickles the whole problem, so it takes many at a time."""

    def work(some: Sequence[T]) -> list[Answer]:
        answers = []
        for item in some:
            answers.append(job(item))
            tick(rows(item))
        return answers

    length = -(-len(items) // _MOST_JOBS)
    runs = [items[start : start + length] for start in range(0, len(items), length)]
    answers = workers.map(work, runs, description, "point", lambda run: sum(map(rows, run)))
    return [answer for some in answers for answer in some]


def _require_separable(prior: UnstoredPrior, density: Density) -> None:
    """Refuse a problem whose rows cannot be taken a few at a time."""
    for term in prior.terms:
        if not bool((term.x == term.x[(0,) * (term.x.dim() - 2)]).all()):
            raise UnsupportedModelError(
                "neighbors needs the same inputs in every member of a batch. Score each member "
                "with a call of its own."
            )
    some = torch.arange(prior.shape[-1], device=prior.mean.device).flip(0)[: prior.shape[-1] // 2]
    if checked_part(density, some, prior.mean) is None:
        raise UnsupportedModelError(
            "neighbors takes a few rows at a time, but the likelihood holds values for all the "
            "rows. Make those keywords of its `forward`, and pass them as likelihood_kwargs."
        )
