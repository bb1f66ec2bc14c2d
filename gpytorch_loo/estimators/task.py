"""What every estimator starts from, and what it hands on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..gaussian.base import Covariance, Marginals, Prior, Summary
from ..gaussian.folds import Folds
from ..inference.folds.base import FoldSolver
from ..inference.rule import Approximation, SiteRule
from ..likelihoods.density import Density, Tilted
from ..memory import require_memory, retain_pages, spare_entries
from .partition import Partition

_QUIET_SECONDS = 2
_MATRICES = 5  # the prior, the factor, the covariance, its square, and one fold's factor
_ARRAYS_A_FOLD, _ARRAYS_A_POINT = 150, 10  # of n entries, at the peak of the work on a chunk
# A chunk should stay in a CPU's cache, but have enough rows for a fast matrix product.
_CPU_ENTRIES, _OTHER_ENTRIES, _MIN_ROWS, _MIN_BATCH_ROWS = 2**16, 2**23, 192, 16


@dataclass(frozen=True)
class LeftOut:
    """The distribution of each f_i given the data outside its group, and its status: (..., n)."""

    latent: Marginals
    refitted: Tensor
    doubts: dict[str, Tensor]  # by the reasons of `report.DOUBTS`
    error: Tensor | None = None  # of the cavity's score, in nats
    tilted: Tilted | None = None  # at `latent`, if it is known
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task:
    """A posterior to cross-validate."""

    prior: Prior
    density: Density
    rule: SiteRule
    found: Approximation
    partition: Partition
    progress: bool | None

    @property
    def summary(self) -> Summary:
        """Of the posterior given all the data."""
        return self.found.posterior.summary

    @cached_property
    def solver(self) -> FoldSolver | None:
        """None if the cavities are exact."""
        return self.rule._fold_solver(self.found, self.prior, self.density)

    @cached_property
    def _covariance(self) -> Covariance:
        return self.found.posterior.covariance()

    def scores(self, latent: Marginals) -> Tensor:
        """Each observation's log predictive density."""
        return self.density.log_predictive(latent)

    def bar(self, description: str, folds: int) -> Any:
        """A progress bar, as a context."""
        delay = 0 if self.progress else _QUIET_SECONDS
        hidden = not (folds and (self.progress or self.progress is None))
        return tqdm(total=folds, desc=description, unit="fold", disable=hidden, delay=delay)

    def folds(self, description: str, wanted: Tensor | None = None) -> Iterator[Folds]:
        """The block cavities of all points, or of the `wanted` ones, a chunk at a time."""
        summary = self.summary
        wanted = torch.ones_like(summary.weights, dtype=torch.bool) if wanted is None else wanted
        # What removing a site does to its own mean, squared, and to its own precision
        effort = (
            summary.weights.square() * summary.marginals.variance + (1 - summary.retained).abs()
        )
        chunks = self.partition.chunks(wanted, effort, self._capacity)
        retain_pages(
            min(self._spare, _ARRAYS_A_FOLD * wanted.numel() * len(self.partition)), wanted.device
        )
        with self.bar(description, sum(len(members.index) for members in chunks)) as bar:
            for members in chunks:
                yield Folds.without(summary, self._covariance, members)
                bar.update(len(members.index))

    @property
    def _spare(self) -> float:
        """The entries that chunks may use."""
        mean = self.prior.mean
        return spare_entries((*mean.shape, mean.shape[-1]), _MATRICES, mean.device)

    def _capacity(self, size: int) -> int:
        """How many groups of this size make a chunk."""
        mean = self.prior.mean
        entries = _CPU_ENTRIES if mean.device.type == "cpu" else _OTHER_ENTRIES
        rows = max(max(entries, _MIN_ROWS * mean.shape[-1]) // mean.numel(), _MIN_BATCH_ROWS)
        fitting = self._spare / (mean.numel() * (_ARRAYS_A_FOLD + _ARRAYS_A_POINT * size))
        return max(1, int(min(rows // size, fitting)))


def require_room(partition: Partition, latent: Tensor) -> None:
    """Refuse a group that is too large to be a chunk of its own. `latent` is (..., n)."""
    if not partition.singletons:
        size, n = int(partition.sizes.max()), latent.shape[-1]
        copies = _MATRICES - 1 + math.ceil(_ARRAYS_A_POINT * size / n)
        work = f"holding out {size:,} points"
        require_memory(
            (*latent.shape, n), copies, latent.device, work, "A group", "Use smaller groups"
        )
