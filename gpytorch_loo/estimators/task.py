"""What every estimator starts from, and what it hands on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..gaussian.base import Covariance, Marginals, Prior, Summary
from ..gaussian.folds import Folds
from ..gaussian.members import Members
from ..inference.folds.base import FoldSolver
from ..inference.rule import Approximation, SiteRule
from ..likelihoods.density import Density, Tilted
from ..progress import bar
from .partition import Partition
from .room import Room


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
    def room(self) -> Room:
        """How much work goes into a chunk."""
        return Room(self.prior)

    @cached_property
    def covariance(self) -> Covariance:
        """Of the posterior given all the data."""
        return self.found.posterior.covariance()

    @property
    def total_tolerance(self) -> float:
        """The error that `elpd` may keep, in nats. Beyond 10,000 points it is 3e-5 for each."""
        return max(0.3, 3e-5 * self.prior.shape[-1])

    def mask(self, value: bool) -> Tensor:
        """A new mask over the rows."""
        return self.prior.mean.new_full(self.prior.shape, value, dtype=torch.bool)

    def per_row(self, values: Tensor) -> Tensor:
        """Each row's largest entry, from a vector like those of `summary`."""
        return values.unflatten(-1, (-1, self.prior.outputs)).amax(-1)

    def scores(self, latent: Marginals) -> Tensor:
        """Each observation's log predictive density."""
        return self.density.log_predictive(latent)

    def chunks(
        self, description: str, wanted: Tensor, capacity: Callable[[int], int]
    ) -> Iterator[Members]:
        """The groups of the `wanted` rows, a chunk at a time."""
        summary = self.summary
        # What removing a site does to its own mean, squared, and to its own precision
        effort = (
            summary.weights.square() * summary.marginals.variance + (1 - summary.retained).abs()
        )
        chunks = self.partition.chunks(wanted, self.per_row(effort), capacity)
        self.room.retain(len(self.partition))
        total = sum(len(members.index) for members in chunks)
        with bar(self.progress, description, total, "fold") as shown:
            for members in chunks:
                yield members
                shown.update(len(members.index))

    def folds(self, description: str, wanted: Tensor) -> Iterator[tuple[Members, Folds]]:
        """The same, with their block cavities."""
        for members in self.chunks(description, wanted, self.room.folds):
            latents = members.latents(self.prior.outputs)
            folds = Folds.without(self.summary, self.covariance, latents)
            yield members, folds.only(members.pick(wanted)[..., :1])
