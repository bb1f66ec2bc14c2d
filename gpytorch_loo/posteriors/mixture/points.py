"""Inference at many values of the hyperparameters, keeping only O(n) memory for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...diagnostics import Diagnostics
from ...errors import NumericalError
from ...gaussian.base import Marginals, MemoryBudget, Sites
from ...inference.rule import Approximation
from ...memory import require_memory
from ...storage import read_diagnostics, store_diagnostics
from ...validation.cavity import CavityLOO, log_density_of_removed
from ...validation.combine import combined
from ...validation.estimate import Estimate
from ...validation.estimator import Estimator
from ...validation.exact import FoldPrediction
from ...validation.splits import Groups, Splits
from ...workers import Workers
from ..gaussian import GaussianPosterior
from .problem import HyperparameterProblem

_VECTORS = 56  # vectors of n entries for each point, at the peak of reweighting


class Assessment(NamedTuple):
    """The results of cross-validation at several points, which are on a first axis."""

    estimate: Estimate
    log_density: Tensor  # log p(rows that a row's fold removes | other rows), up to a constant


@dataclass(frozen=True)
class Chunk:
    """Points that were solved as one batch. Tensors outside `found` have a first axis for them."""

    index: list[int]  # each point's position among the requested points
    points: Tensor
    log_evidence: Tensor
    marginals: Marginals
    found: dict[str, Any]  # see `Approximation.state`
    diagnostics: Diagnostics
    assessment: Assessment | None  # by single-row cavities or, in a fold, by predicting its rows

    def fitted(self, hyper: HyperparameterProblem) -> GaussianPosterior:
        """Return the posterior at these points, with its matrices computed again."""
        problem = hyper.problems(self.points)
        found = Approximation.from_state(self.found, problem.prior)
        return GaussianPosterior(problem, hyper.rule, found)

    def sites(self, hyper: HyperparameterProblem) -> list[Sites]:
        """Return each point's sites."""
        sites = Sites(*self.found["sites"])
        return list(map(Sites, *sites)) if hyper.batched(len(self.index)) else [sites]

    @property
    def troubled(self) -> Tensor:
        """A mask of the unconverged points or, if there are none, of those under fractional EP."""
        failed, power = ~self.found["status"][2], self.found["power"]
        mask = failed if power is None or bool(failed.any()) else power < 1
        return mask.reshape(len(self.index), -1).any(-1)

    def state(self) -> dict[str, Any]:
        """Return the chunk as built-in types and tensors, for pickling."""
        return vars(self) | {
            "marginals": tuple(self.marginals),
            "assessment": None,
            "diagnostics": store_diagnostics(self.diagnostics),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Chunk":
        """Rebuild a chunk from the result of `state`."""
        diagnostics = read_diagnostics(state["diagnostics"])
        return replace(
            Chunk(**state), marginals=Marginals(*state["marginals"]), diagnostics=diagnostics
        )


def require_draws_memory(budget: MemoryBudget, count: int, more: int) -> None:
    """Refuse as `require_design_memory` would, for a count that is known before the prior is."""
    shape, work = (count, *budget.shape), f"a mixture of {count:,} points"
    copies, remedy, held = _VECTORS + more, "Lower num_samples", budget.mixture_entries
    require_memory(shape, copies, budget.device, work, "hyperparameters", remedy, beside=held)


def require_design_memory(
    hyper: HyperparameterProblem, count: int, remedy: str, more: int = 0
) -> None:
    """Raise if the results at `count` points, plus `more` vectors for each, would not fit."""
    work, device = f"a mixture of {count:,} points", hyper.snapshot.data.targets.device
    shape, copies = (count, hyper.entries), _VECTORS + max(more, hyper.kept_vectors)
    require_memory(shape, copies, device, work, "hyperparameters", remedy, beside=hyper.held)


def solve_points(
    hyper: HyperparameterProblem,
    points: Tensor,
    starts: Sequence[Sites | None],
    workers: Workers,
    *,
    assess: bool = True,
    forgiving: bool = True,
) -> list[Chunk]:
    """Run inference at each point from its start. With `forgiving`, omit the points that fail."""
    count = -(-len(points) // hyper.batch_size)
    runs = [range(k * len(points) // count, (k + 1) * len(points) // count) for k in range(count)]
    jobs = [
        (list(run), points[run.start : run.stop].clone(), starts[run.start : run.stop])
        for run in runs
    ]

    def solve(job: tuple[list[int], Tensor, Sequence[Sites | None]]) -> list[Chunk]:
        index, batch, sites = job
        try:
            return [_solve(hyper, index, batch, sites, assess)]
        except NumericalError:
            if not forgiving:
                raise
        singles = (([k], batch[i : i + 1], sites[i : i + 1]) for i, k in enumerate(index))
        return [chunk for one in singles for chunk in solve(one)] if len(index) > 1 else []

    answers = workers.map(solve, jobs, "Hyperparameters", "value", lambda job: len(job[0]))
    return [chunk for chunks in answers for chunk in chunks]


def _solve(
    hyper: HyperparameterProblem,
    index: list[int],
    points: Tensor,
    starts: Sequence[Sites | None],
    assess: bool,
) -> Chunk:
    batched, start = hyper.batched(len(index)), starts[0]
    if batched and start is not None:
        start = Sites(*map(torch.stack, zip(*(sites or start for sites in starts), strict=True)))
    fitted = hyper.solve(hyper.problems(points), start)
    if not bool(fitted.log_evidence.isfinite().all()):
        raise NumericalError("The evidence is not finite at some of these hyperparameters.")
    plain = CavityLOO() if hyper.held_out is None else FoldPrediction(removed=hyper.held_out)
    singletons = Groups.of_rows(fitted.problem.prior.mean)
    return Chunk(
        index,
        points,
        _leading(fitted.log_evidence, batched),
        Marginals(*(_leading(part, batched) for part in fitted.marginals)),
        fitted.found.state(),
        fitted.diagnostics,
        assessment(fitted, plain, singletons, batched) if assess else None,
    )


def _leading(values: Tensor, batched: bool) -> Tensor:
    return values if batched else values.unsqueeze(0)


def assessment(
    fitted: GaussianPosterior, estimator: Estimator, splits: Splits, batched: bool
) -> Assessment:
    """Cross-validate at one point, or at a batch of them."""
    cv, problem = fitted.on(splits, Workers()), fitted.problem
    plain = estimator.estimate(cv)
    estimate = fitted.in_user_units(plain)
    log_density = estimate.pointwise
    if not splits.singletons or problem.classes:  # the evidence is of the GP's y, and not of labels
        log_density = plain.pointwise if splits.singletons else log_density_of_removed(cv)
        log_density = log_density.sum(-2) if problem.stacked else log_density
    estimate = combined([estimate], lambda parts: _leading(parts[0], batched))
    return Assessment(estimate, _leading(log_density, batched))


def log_posterior(hyper: HyperparameterProblem, chunks: Sequence[Chunk], count: int) -> Tensor:
    """Return the log posterior at the `count` requested points; -inf where inference failed."""
    space = hyper.coordinates
    values = space.start.new_full((count, *space.batch), -math.inf)
    for chunk in chunks:
        evidence = chunk.log_evidence.reshape(len(chunk.index), *space.batch, -1).sum(-1)
        values[chunk.index] = evidence + torch.stack(list(map(space.log_prior, chunk.points)))
    return values
