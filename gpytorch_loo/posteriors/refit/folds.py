"""Fit the hyperparameters without each of some folds, and predict the rows that those score."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import findings
from ...gaussian.base import Sites
from ...gaussian.triangular import identity
from ...optimisation.batched import Descent, descend_together, warm_up_together
from ...validation.combine import aligned, combined, patched
from ...validation.estimate import Estimate
from ...validation.exact import FoldPrediction
from ...validation.splits import Splits
from ...workers import Workers
from .objective import FoldLosses, FoldObjective
from .space import FitSpace

_FIRST_STEPS = 1.0, 0.4
_BETTER = 0.01  # nats
_ROUGH = 200  # the tolerance of a warm-up, in multiples of the fit's


class Fits(NamedTuple):
    """Folds to fit, and where from. Tensors over rows are (..., n)."""

    rows: Tensor  # a mask that covers whole folds
    start: Tensor  # a point, or with `hessian` one for each row: (..., n, d)
    sites: Sites | None = None  # None for a fit that has not seen the data
    hessian: Tensor | None = None
    enough: Tensor | float = 1e-9  # the Newton decrement at which a fit may stop
    whole: bool = False  # whether to fit all the data too
    warm_up: bool = False  # whether to begin as `gloo.fit` does


class Fitted(NamedTuple):
    """The outcome of some `Fits`. Outside their rows, the estimate is the base without terms."""

    rows: Tensor
    estimate: Estimate
    loss: Tensor  # of the fold that scores each row. It is infinite until that has been fitted.
    whole_loss: Tensor  # (*batch), if that was asked for


class _Run(NamedTuple):
    """One fit for each member of the batch."""

    request: int
    turn: int  # see `Splits.turns`. No row has turn -1, so that is the fit to all the rows.


@dataclass(frozen=True)
class FoldFitter:
    """Fits folds, as many at a time as the objective stacks. `marginals` is that of `loo`."""

    objective: FoldObjective
    splits: Splits
    marginals: str | None

    def fit(self, requests: Sequence[Fits], base: Estimate, workers: Workers) -> list[Fitted]:
        """Run all the requests, as far as possible in the same batches."""
        space, size = self.objective.space, self.objective.stack_size
        # Members that share parameters take turns to lose their rows.
        turns = [self.splits.turns(request.rows, across=not space.batch) for request in requests]
        runs = [
            _Run(k, turn)
            for k, request in enumerate(requests)
            for turn in [-1] * request.whole + list(range(1, int(turns[k].max()) + 1))
        ]
        jobs = [runs[start : start + size] for start in range(0, len(runs), size)]

        def scored_by(job: list[_Run]) -> Tensor:
            return torch.stack([turns[run.request] == run.turn for run in job])

        def work(job: list[_Run]) -> tuple[Descent, list[tuple[slice, Estimate]]]:
            return self._run([requests[run.request] for run in job], scored_by(job))

        results = [_unfitted(request.rows, base, space.own) for request in requests]
        answers = workers.map(work, jobs, "Fitting folds", "fold", len)
        for job, (descent, predictions) in zip(jobs, answers, strict=True):
            for run, loss in zip(job, descent.loss, strict=True):
                if run.turn < 0:
                    results[run.request].whole_loss.copy_(loss)
            scored = scored_by(job)
            owners = aligned(torch.tensor([r.request for r in job], device=scored.device), scored)
            for k, (where, estimate) in itertools.product({r.request for r in job}, predictions):
                rows, ends = (scored & (owners == k))[where], Descent(*(p[where] for p in descent))
                results[k] = self._with_folds(results[k], estimate, rows, ends)
        return list(map(self._with_breakdowns, results))

    def _run(
        self, requests: list[Fits], scored: Tensor
    ) -> tuple[Descent, list[tuple[slice, Estimate]]]:
        """Fit k folds together, and predict. `scored` is their (k, ..., n) masks."""
        objective, space = self.objective, self.objective.space
        removed = self.splits.removed_with(scored)
        losses = FoldLosses(objective, removed, [request.sites for request in requests])
        starts = zip(*map(self._start, requests, scored), strict=True)
        points, hessian, enough = map(torch.stack, starts)
        known = aligned(scored.new_tensor([r.hessian is not None for r in requests]), enough)
        tolerance, steps = (
            scored.shape[-1] * objective.settings.tolerance,
            objective.settings.max_steps,
        )
        if cold := [k for k, one in enumerate(requests) if one.sites is None and not one.warm_up]:
            index = torch.tensor(cold, device=points.device)
            points[index] = _first_step(losses, space, points[index], index)
        if rough := [k for k, one in enumerate(requests) if one.warm_up]:
            index = torch.tensor(rough, device=points.device)
            points[index] = warm_up_together(
                lambda some, among: losses(some, index[among]),
                *(points[index], space.box, space.tie, space.lengths, _ROUGH * tolerance),
            )
        descent = descend_together(
            losses, points, space.box, tolerance, steps, hessian=hessian, known=known, enough=enough
        )
        predictions = []
        for where, evaluated in losses.each(descent.point, [*range(len(scored))], gradient=False):
            rows = objective.in_gp(removed[where])
            rows = rows if len(rows) > 1 else rows[0]
            cv = objective.predictor(evaluated, removed[where]).on(self.splits, Workers())
            estimate = FoldPrediction(removed=rows, marginals=self.marginals).estimate(cv)
            predictions.append((where, estimate))
        return descent, predictions

    def _start(self, request: Fits, scored: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the point, the Hessian and the stopping rule of the fold that scores a mask."""
        space = self.objective.space
        row = scored.reshape(*space.batch, -1).byte().argmax(-1)[..., None, None]

        def of_fold(values: Tensor) -> Tensor:
            flat = values.expand(*scored.shape, -1).reshape(*space.batch, -1, values.shape[-1])
            return flat.take_along_dim(row, -2).squeeze(-2)

        point, hessian = request.start, identity(space.size, space.own)
        if request.hessian is not None:
            point, hessian = space.box.clamp(of_fold(point)), request.hessian
        enough = torch.as_tensor(request.enough, dtype=point.dtype, device=point.device)
        return point, hessian.expand(*point.shape, -1), of_fold(enough[..., None])[..., 0]

    def _with_folds(self, result: Fitted, folds: Estimate, scored: Tensor, ends: Descent) -> Fitted:
        """Add the predictions of k folds, each at its own rows of the (k, ..., n) mask."""
        stacked, in_gp = len(scored) > 1, self.objective.in_gp

        def own_rows(parts: list[Tensor]) -> Tensor:
            values = parts[0] if stacked else parts[0][None]
            return values.masked_fill(~aligned(in_gp(scored), values), 0).sum(0).to(values.dtype)

        estimate, rows = combined([folds], own_rows), scored.any(0)
        failed = estimate.diagnostics.of(findings.UNCONVERGED).flagged(estimate.pointwise)
        failed |= in_gp((scored & ~aligned(ends.converged, scored)).any(0))
        flags = estimate.diagnostics.without(findings.UNCONVERGED).plus(findings.FIT_FAILED(failed))
        estimate = patched(result.estimate, replace(estimate, diagnostics=flags), in_gp(rows))
        terms = *estimate.terms, *self.objective.terms_at(folds, scored if stacked else scored[0])
        loss = aligned(ends.loss, scored).where(scored, 0).sum(0).where(rows, result.loss)
        return result._replace(estimate=replace(estimate, terms=terms), loss=loss)

    def better(self, first: Fitted, second: Fitted) -> Fitted:
        """Take for each fold the fit with the lower loss. `second` may lack some folds."""
        wins, objective = second.loss < first.loss - _BETTER, self.objective
        estimate = patched(first.estimate, second.estimate, objective.in_gp(wins))
        terms = tuple(
            term.weighted(
                (rows.unsqueeze(-2) if objective.snapshot.columns else rows).double().log()
            )
            for fitted, rows in ((first, ~wins), (second, wins))
            for term in fitted.estimate.terms
        )
        losses = second.loss.where(wins, first.loss), first.whole_loss.minimum(second.whole_loss)
        return Fitted(first.rows, replace(estimate, terms=terms), *losses)

    def _with_breakdowns(self, result: Fitted) -> Fitted:
        """Flag the folds where the model broke down, so that no prediction was made."""
        estimate, broken = result.estimate, self.objective.in_gp(result.rows & result.loss.isinf())
        failed = estimate.diagnostics.of(findings.FIT_FAILED).flagged(estimate.pointwise) | broken
        return result._replace(estimate=estimate.plus(findings.FIT_FAILED(failed)))


def _first_step(losses: FoldLosses, space: FitSpace, points: Tensor, index: Tensor) -> Tensor:
    """Begin as L-BFGS does in SciPy, and so in BoTorch: with a unit step in the raw parameters.

    Where there are several optima, that step mostly decides which one is reached. A first step on
    the log axes would more often lead to another optimum than the user's own fit does.
    """
    loss, gradient = losses(points, index)
    result, waiting = points, loss.isfinite()
    for length in _FIRST_STEPS:
        trial = space.raw_step(points, gradient, length)
        better = waiting & (losses(trial, index)[0] < loss)
        result, waiting = trial.where(better.unsqueeze(-1), result), waiting & ~better
        if not bool(waiting.any()):
            break
    return result


def _unfitted(rows: Tensor, base: Estimate, point: Tensor) -> Fitted:
    loss = torch.full_like(rows, math.inf, dtype=point.dtype)
    return Fitted(rows, replace(base, terms=()), loss, point.new_full(point.shape[:-1], math.inf))
