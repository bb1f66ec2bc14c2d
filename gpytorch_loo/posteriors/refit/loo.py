"""Choose which folds to fit, and from where.

A fit that starts from the optimum of all the rows is "warm", and one from the start values is
"cold". A warm fit is quick. But where there are several optima, the choice among them has seen the
left-out row. So some folds are fitted both ways, as probes, and if the two disagree then every fold
is fitted cold.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ... import findings
from ...errors import NumericalError
from ...gaussian.base import Sites
from ...optimisation.batched import descend_together
from ...validation.combine import patched
from ...validation.correction import over_budget
from ...validation.estimate import Estimate
from ...validation.estimator import Estimator
from ...validation.splits import Forecasts, Splits
from ...workers import Workers
from ..gaussian import GaussianPosterior
from .expansion import Expansion
from .folds import Fits, Fitted, FoldFitter
from .objective import FoldLosses, FoldObjective

_HARM, _FLAGGED_HARM = 0.02, 0.05  # nats: above which a fold is fitted, and is flagged if it is not
_TOTAL_ERROR = 0.25  # nats, that the first-order estimates may add up to
_PROBES, _MORE_PROBES = 3, 8
_CHEAP_SHARE = 1 / 4  # of a full stack of small folds, that costs little more than one fold
_SAME_LOSS, _SAME_SCORE = 0.05, 0.05  # nats
WORTH_SAYING = 0.25  # nats
_PROBED = 1e-5  # the Newton decrement at which a probe stops
_SMOOTHER = math.log(3)  # by which a spare start has longer length scales
_LEVEL = 0.01  # a gradient at which the user's model counts as fitted
_PRECISION = 10.0  # a warm fit stops at a Newton decrement of this many tolerances over its harm


class Refitting:
    """One cross-validation with hyperparameters="refit", in the GP's units.

    Masks and losses are over the user's rows, (..., n).

    Attributes:
        fixed: The estimate at the model's own hyperparameters.
    """

    def __init__(
        self,
        posterior: GaussianPosterior,
        objective: FoldObjective,
        estimator: Estimator,
        splits: Splits,
        workers: Workers,
    ) -> None:
        self._problem, self._objective, self._space = posterior.problem, objective, objective.space
        self._estimator, self._splits, self._workers = estimator, splits, workers
        self.fixed = estimator.estimate(posterior.on(splits, workers))
        self._all = splits.scored.expand_as(self._by_row(self.fixed.pointwise))
        self._fitter = FoldFitter(objective, splits, getattr(estimator, "marginals", None))
        self._tried, self._folds_apart, self._shortfall = 0, 0, 0.0
        start = Fits(self._all, self._space.start)
        self._starts, self._spare_starts = [start], [start._replace(warm_up=True)]
        if objective.settings.start is None and bool(self._space.lengths.any()):
            smoother = self._space.box.clamp(start.start + _SMOOTHER * self._space.lengths)
            self._spare_starts.insert(0, start._replace(start=smoother))
        self._finish_the_users_fit(posterior.found.posterior.sites)

    def _finish_the_users_fit(self, sites: Sites) -> None:
        """Find the optimum nearest to the model, and the estimate at that optimum: `_base`."""
        objective, space, estimate = self._objective, self._space, self.fixed
        losses = FoldLosses(objective, None, [sites])
        steps = objective.settings.max_steps
        descent = descend_together(losses, space.own[None], space.box, _LEVEL, steps)
        self._optimum, self._sites = descent.point[0], cast(Sites, losses.sites[0])
        self._loss, self._own_loss = descent.loss[0], descent.first_loss[0]
        self._cold_loss = torch.full_like(self._loss, math.inf)  # of all the rows, once it is known
        if not bool(self._loss.isfinite().all()):
            raise NumericalError(
                "The objective or its gradient is not finite at the model's hyperparameters, or "
                "inference does not converge there. Fit the model first, with gloo.fit."
            )
        if not (self._estimator.refits_every_fold or torch.equal(self._optimum, space.own)):
            ((_, evaluated),) = losses.each(descent.point, [0], gradient=False)
            posterior = objective.predictor(evaluated, None)
            estimate = self._estimator.estimate(posterior.on(self._splits, self._workers))
        self._base = estimate.plus(
            refitted=torch.zeros_like(estimate.refitted),
            error_estimate=None,
            diagnostics=estimate.diagnostics.flags,
        )

    def estimate(self) -> Estimate:
        """Fit the folds that the estimator asks for, and say what the fits have shown."""
        # A forecast lacks too many rows for the first order, and must not start from the future.
        forecasts = isinstance(self._splits, Forecasts) and self._allowed_all()
        every = self._estimator.refits_every_fold or forecasts
        estimate = self._every_fold(self._all) if every else self._needed_folds()
        if not self._start_serves:
            everywhere = torch.ones_like(estimate.refitted)
            return estimate.plus(findings.START_NEEDED(everywhere, nats=self._shortfall))
        if (short := float((self._cold_loss - self._loss).max())) > WORTH_SAYING:
            estimate = estimate.plus(findings.START_FALLS_SHORT(nats=short))
        if self._apart:
            return estimate.plus(findings.SEVERAL_OPTIMA(tried=self._tried + 1, apart=self._apart))
        return estimate.plus(findings.ONE_OPTIMUM(tried=self._tried))

    @property
    def _start_serves(self) -> bool:
        """Whether the cold fits are about as good as the warm ones, or the user chose the start.

        Luck among several optima gains about a nat for each parameter, so a default start that
        loses more than that is not the one that the user had.
        """
        given = self._objective.settings.start is not None
        return self._shortfall < (math.inf if given else self._space.size + 2)

    @property
    def distance_to_optimum(self) -> float:
        """How many nats the model's objective is below the best fit to all the rows."""
        return float((self._own_loss - torch.minimum(self._loss, self._cold_loss)).max())

    def _allowed_all(self) -> bool:
        allowed = self._estimator.folds_to_refit(self._all, self._all.double(), self._splits)
        return torch.equal(allowed, self._all)

    def _every_fold(self, rows: Tensor, *done: Fitted) -> Estimate:
        """Fit these folds cold, beside those that are `done`, or warm if the start does not serve.

        The folds whose scores changed most are fitted warm too, to look for other optima.
        """
        warm = Fits(rows, self._optimum, self._sites)
        if self._start_serves:
            cold = self._cold(rows)
            changes = self._by_row(self.fixed.pointwise - cold.estimate.pointwise).abs()
            probes = self._worst(
                rows, changes, _MORE_PROBES if done else self._probe_count(_MORE_PROBES)
            )
            cold = self._compared(cold, *self._fit(warm._replace(rows=probes)))
            if self._start_serves:
                return self._merged([*done, cold])
        for fitted in done:
            warm = warm._replace(rows=warm.rows | fitted.rows)
        return self._merged(self._fit(warm))

    def _needed_folds(self) -> Estimate:
        """Take the first-order estimate, and fit the folds where that is not enough."""
        splits, objective = self._splits, self._objective
        expansion = Expansion.of(objective, self._optimum, self._sites, splits, self._workers)
        self._base = expansion.apply(self._base, self._problem)
        harm, released = expansion.harm, expansion.released
        shares = harm / splits.row_sizes  # of each row in its fold's harm
        starts = self._optimum.unsqueeze(-2) + expansion.moves
        enough = _PRECISION * objective.settings.tolerance / harm.clamp(0.05, 100)

        def warm(rows: Tensor) -> Fits:
            return Fits(rows, starts, self._sites, expansion.hessian, enough)

        def allowed(rows: Tensor) -> Tensor:
            return self._estimator.folds_to_refit(rows, shares, splits)

        least = _MORE_PROBES if expansion.vague else _PROBES
        chosen = allowed((harm > _HARM) | released | self._worst(self._all, shares, least))
        probes = self._worst(chosen & ~released, shares, self._probe_count(least))
        # No warm fit can bring a parameter back from infinity, where the objective is flat.
        far = chosen & released
        first = self._starts[0]._replace(rows=probes, enough=_PROBED, whole=True)
        cold, near = self._fit(first, warm(chosen & ~far))
        cold = self._compared(cold, near)
        if self._start_serves and self._apart:
            estimate = self._every_fold(allowed(self._all) & ~probes, cold)
            return self._flagged(estimate, self._all, torch.full_like(harm, math.inf))
        if self._start_serves:
            far_fits = self._cold(far)
        else:
            (far_fits,) = self._fit(Fits(far, self._optimum, self._sites))
        errors = self._expected_errors(near, harm, shares)
        more = allowed(over_budget(errors, chosen, _TOTAL_ERROR)) & ~chosen
        estimate = self._merged([far_fits, near, *self._fit(warm(more))])
        return self._flagged(estimate, (harm > _FLAGGED_HARM) | released, errors)

    def _expected_errors(self, fitted: Fitted, harm: Tensor, shares: Tensor) -> Tensor:
        """Estimate each row's first-order error from the fitted folds that did the least harm.

        The error grows faster than the harm, so this errs on the high side for the other folds.
        """
        mild = fitted.rows & (harm < 10 * _HARM)
        errors = self._by_row(fitted.estimate.pointwise - self._base.pointwise).where(mild, 0)
        seen = errors.sum(-1).abs() + errors.norm(dim=-1)
        return shares * (seen / shares.where(mild, 0).sum(-1)).nan_to_num(0.5, 0.5).unsqueeze(-1)

    def _probe_count(self, least: int) -> int:
        return max(least, int(_CHEAP_SHARE * self._objective.stack_size))

    def _fit(self, *requests: Fits) -> list[Fitted]:
        return self._fitter.fit(requests, self._base, self._workers)

    def _cold(self, rows: Tensor) -> Fitted:
        """Fit these folds from each of the `_starts`, and keep the best fit of each."""
        whole = bool(self._cold_loss.isinf().any())
        requests = (start._replace(rows=rows, whole=whole) for start in self._starts)
        return functools.reduce(self._fitter.better, self._fit(*requests))

    def _compared(self, cold: Fitted, warm: Fitted) -> Fitted:
        """Count the fits that were made both ways, and those that reached different optima.

        Where a cold fit falls short, the user's optimiser did better than ours, so the spare starts
        are tried. One that makes up for that is used for every fold, those of `cold` included.
        """
        both = cold.rows & warm.rows
        self._cold_loss = self._cold_loss.minimum(cold.whole_loss)
        while self._spare_starts:
            short = both & (cold.loss > warm.loss + _SAME_LOSS)
            if not (
                (whole := bool((self._cold_loss > self._loss + _SAME_LOSS).any())) or short.any()
            ):
                break
            start = self._spare_starts.pop(0)
            (other,) = self._fit(start._replace(rows=short, whole=whole))
            reached = ((other.loss - warm.loss).abs() < _SAME_LOSS)[short].double().mean() >= 0.5
            mended = (other.whole_loss - self._loss).abs() < _SAME_LOSS
            if bool(reached | (mended & (self._cold_loss > self._loss + _SAME_LOSS)).any()):
                self._starts.append(start)
                fits = cold, other, *self._fit(start._replace(rows=cold.rows & ~short))
                cold = functools.reduce(self._fitter.better, fits)
                self._cold_loss = self._cold_loss.minimum(other.whole_loss)
        gaps = (cold.loss - warm.loss).where(both, 0).nan_to_num(0, 0, 0)
        scores = self._by_row(cold.estimate.pointwise - warm.estimate.pointwise)
        differ = both & ~((gaps.abs() < _SAME_LOSS) & (scores.abs() < _SAME_SCORE))
        self._tried += int(self._splits.total(both).count_nonzero())
        self._folds_apart += int(self._splits.total(differ).count_nonzero())
        self._shortfall = max(
            self._shortfall, float(gaps.max()), float((self._cold_loss - self._loss).max())
        )
        return cold

    @property
    def _apart(self) -> int:
        """How many of the fits that were made both ways ended apart, that of all the rows too."""
        return self._folds_apart + bool(((self._cold_loss - self._loss).abs() > _SAME_LOSS).any())

    def _merged(self, fits: Sequence[Fitted]) -> Estimate:
        """Put the fitted folds' predictions in place of those of `_base`."""
        estimate = self._base
        for fitted in fits:
            estimate = patched(estimate, fitted.estimate, self._objective.in_gp(fitted.rows))
        terms = self._objective.terms_at(self._base, self._by_row(estimate.refitted) == 0)
        terms += [term for fitted in fits for term in fitted.estimate.terms]
        return replace(estimate, terms=tuple(terms))

    def _flagged(self, estimate: Estimate, unsure: Tensor, expected: Tensor) -> Estimate:
        """Flag the `unsure` rows that were not fitted, and give the first-order errors."""
        refitted, in_gp = estimate.refitted, self._objective.in_gp
        outputs = estimate.pointwise.numel() // expected.numel()
        measured = (estimate.pointwise - self._base.pointwise).abs().nan_to_num(math.inf, math.inf)
        errors = measured.where(refitted, in_gp(expected) / outputs)
        return estimate.plus(findings.FIRST_ORDER(in_gp(unsure) & ~refitted), error_estimate=errors)

    def _worst(self, among: Tensor, sizes: Tensor, count: int) -> Tensor:
        """Return the rows of the `count` folds in `among` whose `sizes` are largest."""
        return self._splits.spread(self._splits.worst(self._splits.total(among) > 0, sizes, count))

    def _by_row(self, values: Tensor) -> Tensor:
        return values.sum(-2) if self._problem.stacked else values
