"""Inference at many values of the hyperparameters, of which only O(n) is kept for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import NumericalError
from ..estimators.auto import auto
from ..estimators.cavity import cavities, joint_correction
from ..estimators.corrected import held_out_marginal, predictions
from ..estimators.marginals import Scores
from ..estimators.partition import Partition
from ..estimators.task import LeftOut
from ..gaussian.base import Marginals, Sites
from ..inference.rule import Approximation
from ..marginals.kinds import is_global
from ..memory import require_memory
from ..parts.base import Request
from ..parts.fitted import Fitted, from_marginals
from ..results.combine import changed
from ..results.result import LOOResult
from ..workers import Workers
from .family import Family

_VECTORS = 40  # of n entries for each point, at the peak of reweighting


class Assessment(NamedTuple):
    """Cross-validation at some points, which are on a first axis."""

    result: LOOResult
    log_density: Tensor  # of all that is left out with each row, but for a constant
    gibbs_gap: Tensor | None = None  # see `Scores`


@dataclass(frozen=True)
class Chunk:
    """Points that were solved together. All but `found` has a first axis for them."""

    index: list[int]  # among the points that were asked for
    points: Tensor
    log_evidence: Tensor
    marginals: Marginals
    found: dict[str, Any]  # see `Approximation.state`
    concerns: list[Warning]
    assessment: Assessment | None  # by the cavities of single points

    def fitted(self, family: Family) -> Fitted:
        """With its matrices again."""
        problem = family.problems(self.points)
        return Fitted(problem, family.rule, Approximation.from_state(self.found, problem.prior))

    def sites(self, family: Family) -> list[Sites]:
        """Of each point."""
        sites = Sites(*self.found["sites"])
        return list(map(Sites, *sites)) if family.batched(len(self.index)) else [sites]

    @property
    def troubled(self) -> Tensor:
        """The points that `concerns` are about: unconverged, or else under fractional EP."""
        failed, power = ~self.found["status"][2], self.found["power"]
        mask = failed if power is None or bool(failed.any()) else power < 1
        return mask.reshape(len(self.index), -1).any(-1)

    def state(self) -> dict[str, Any]:
        """In built-in types and tensors."""
        return vars(self) | {"marginals": tuple(self.marginals), "assessment": None}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Chunk":
        """The inverse of `state`."""
        return replace(Chunk(**state), marginals=Marginals(*state["marginals"]))


def require_room(family: Family, count: int, remedy: str, more: int = 0) -> None:
    """Refuse so many points if what is kept of them, and `more` vectors each, would not fit."""
    work, device = f"a mixture of {count:,} points", family.data.targets.device
    require_memory(
        (count, family.entries), _VECTORS + more, device, work, "hyperparameters", remedy
    )


def solve_points(
    family: Family,
    points: Tensor,
    starts: Sequence[Sites | None],
    workers: Workers,
    *,
    assess: bool = True,
    forgiving: bool = True,
) -> list[Chunk]:
    """Solve each from its start. If `forgiving`, one where the model breaks down is left out."""
    count = -(-len(points) // family.batch_size)
    runs = [range(k * len(points) // count, (k + 1) * len(points) // count) for k in range(count)]
    jobs = [
        (list(run), points[run.start : run.stop].clone(), starts[run.start : run.stop])
        for run in runs
    ]

    def solve(job: tuple[list[int], Tensor, Sequence[Sites | None]]) -> list[Chunk]:
        index, own, sites = job
        try:
            return [_solve(family, index, own, sites, assess)]
        except NumericalError:
            if not forgiving:
                raise
        singles = (([k], own[i : i + 1], sites[i : i + 1]) for i, k in enumerate(index))
        return [chunk for one in singles for chunk in solve(one)] if len(index) > 1 else []

    answers = workers.map(solve, jobs, "Hyperparameters", "value", lambda job: len(job[0]))
    return [chunk for chunks in answers for chunk in chunks]


def _solve(
    family: Family, index: list[int], points: Tensor, starts: Sequence[Sites | None], assess: bool
) -> Chunk:
    batched, start = family.batched(len(index)), starts[0]
    if batched and start is not None:
        start = Sites(*map(torch.stack, zip(*(own or start for own in starts), strict=True)))
    fitted = family.solve(family.problems(points), start)
    if not bool(fitted.log_evidence.isfinite().all()):
        raise NumericalError("The evidence is not finite at some of these hyperparameters.")
    alone = Request("cavity", Partition.of_points(fitted.problem.prior))
    return Chunk(
        index,
        points,
        _leading(fitted.log_evidence, batched),
        Marginals(*(_leading(part, batched) for part in fitted.marginals)),
        fitted.found.state(),
        fitted.concerns,
        assessment(family, fitted, alone, batched) if assess else None,
    )


def _leading(values: Tensor, batched: bool) -> Tensor:
    return values if batched else values.unsqueeze(0)


def assessment(family: Family, fitted: Fitted, request: Request, batched: bool) -> Assessment:
    """In a fold, the posterior itself predicts the held-out rows. Only that is "exact"."""
    task, units = fitted.task(request.partition, Workers()), fitted.problem.units
    if family.held_out is None:
        estimate = cavities(task)
    else:
        unconverged = ~fitted.found.converged.unsqueeze(-1).expand(task.prior.shape)
        estimate = LeftOut(
            fitted.found.posterior.marginals, task.mask(True), {"convergence": unconverged}
        )
    if request.method == "auto":
        estimate = auto(task, estimate, request.max_refits)
    if family.held_out is not None and is_global(request.marginals, family.rule):
        kind, posterior = str(request.marginals), fitted.found.posterior
        marginal = held_out_marginal(task, posterior, family.held_out, kind)
        scores: Scores | None = predictions(marginal)
    else:
        scores = from_marginals(task, estimate, request)
    result = replace(fitted.result(task, estimate, scores)[0], _notes=estimate.notes)
    gap = None if scores is None else scores.gibbs_gap
    if gap is not None:
        gap = _leading(gap.sum(-2) if units.stacked else gap, batched)
    log_density, partition = result.pointwise, request.partition
    if not partition.singletons:
        alone = cavities(replace(task, partition=Partition.of_points(task.prior)))
        log_density = partition.spread(
            partition.total(task.scores(alone.latent)) + joint_correction(task)
        )
        log_density = log_density.sum(-2) if units.stacked else log_density
    elif units.classes:  # the evidence is that of the transformed targets
        log_density = task.scores(estimate.latent).sum(-2)
    result = changed(result, lambda values: _leading(values, batched))
    return Assessment(result, _leading(log_density, batched), gap)


def log_posterior(family: Family, chunks: Sequence[Chunk], count: int) -> Tensor:
    """At each of the `count` points that were asked for: (count, *batch)."""
    space = family.coordinates
    values = space.start.new_full((count, *space.batch), -math.inf)
    for chunk in chunks:
        evidence = chunk.log_evidence.reshape(len(chunk.index), *space.batch, -1).sum(-1)
        values[chunk.index] = evidence + torch.stack(list(map(space.log_prior, chunk.points)))
    return values
