"""Choose which folds to fit, and from where.

A fit that starts from the optimum of all the rows is "warm", and one from the start values is
"cold". A warm fit is quick. But where there are several optima, the choice among them has seen the
left-out row. So some folds are fitted both ways, as probes, and if the two disagree then every fold
is fitted cold.
"""

from __future__ import annotations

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
from ...validation.splits import Splits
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
        self._all = torch.ones_like(self._by_row(self.fixed.pointwise), dtype=torch.bool)
        self._fitter = FoldFitter(objective, splits, getattr(estimator, "marginals", None))
        self._warm_up = False  # whether cold fits begin as `gloo.fit` does
        self._tried = self._apart = 0  # fits that were made both ways, and that ended apart
        self._finish_the_users_fit(posterior.found.posterior.sites)

    def _finish_the_users_fit(self, sites: Sites) -> None:
        """Find the optimum nearest to the model, and the estimate at that optimum: `_base`."""
        objective, space, estimate = self._objective, self._space, self.fixed
        losses = FoldLosses(objective, None, [sites])
        steps = objective.settings.max_steps
        descent = descend_together(losses, space.own[None], space.box, _LEVEL, steps)
        self._optimum, self._sites = descent.point[0], cast(Sites, losses.sites[0])
        self._loss, self._own_loss = descent.loss[0], descent.first_loss[0]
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
        estimate = self._every_fold() if self._estimator.refits_every_fold else self._needed_folds()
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

    def _every_fold(self) -> Estimate:
        self._probe_the_start(~self._all)
        return self._all_from_the_start(self._all)

    def _all_from_the_start(self, rows: Tensor, *done: Fitted) -> Estimate:
        """Fit these folds cold, beside those that are `done`, or warm if the start does not serve.

        The folds whose scores changed most are fitted warm too, to look for other optima.
        """
        warm = Fits(rows, self._optimum, self._sites)
        if self._start_serves:
            (cold,) = self._fit(self._cold(rows))
            changes = self._by_row(self.fixed.pointwise - cold.estimate.pointwise).abs()
            probes = self._worst(
                rows, changes, _MORE_PROBES if done else self._probe_count(_MORE_PROBES)
            )
            self._compare(cold, *self._fit(warm._replace(rows=probes)))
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
        shares = harm / splits.spread(splits.sizes)  # of each row in its fold's harm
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
        cold, near, far_fits = self._probe_the_start(probes, warm(chosen & ~far), self._cold(far))
        self._compare(cold, near)
        if not self._start_serves:
            (far_fits,) = self._fit(Fits(far, self._optimum, self._sites))
        elif self._apart:
            estimate = self._all_from_the_start(allowed(self._all) & ~probes, cold)
            return self._flagged(estimate, self._all, torch.full_like(harm, math.inf))
        elif self._warm_up:
            (far_fits,) = self._fit(self._cold(far))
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

    def _cold(self, rows: Tensor) -> Fits:
        return Fits(rows, self._space.start)

    def _fit(self, *requests: Fits, warm_up: bool | None = None) -> list[Fitted]:
        if warm_up is None:
            warm_up = self._warm_up and requests[0].start is self._space.start
        return self._fitter.fit(requests, self._base, self._workers, warm_up=warm_up)

    def _probe_the_start(self, probes: Tensor, *others: Fits) -> list[Fitted]:
        """Fit all the rows and the `probes` cold, in the same batches as the other requests.

        If the fit to all the rows falls short of the user's, the steps with which `gloo.fit` begins
        are tried first, and kept if they help.
        """
        request = Fits(probes, self._space.start, enough=_PROBED, whole=True)
        cold, *fits = self._fit(request, *others)
        if bool((cold.whole_loss - self._loss > _SAME_LOSS).any()):
            (again,) = self._fit(request, warm_up=True)
            self._warm_up = bool(again.whole_loss.sum() < cold.whole_loss.sum() - _SAME_LOSS)
            cold = again if self._warm_up else cold
        self._cold_loss = cold.whole_loss
        self._shortfall = float((cold.whole_loss - self._loss).max())
        self._apart = int(((cold.whole_loss - self._loss).abs() > _SAME_LOSS).any())
        return [cold, *fits]

    def _compare(self, cold: Fitted, warm: Fitted) -> None:
        """Count the folds that were fitted both ways, and those that reached different optima."""
        both, gaps = cold.rows & warm.rows, cold.loss - warm.loss
        scores = self._by_row(cold.estimate.pointwise - warm.estimate.pointwise)
        same = (gaps.abs() < _SAME_LOSS) & (scores.abs() < _SAME_SCORE)
        self._tried += int(self._splits.total(both).count_nonzero())
        self._apart += int(self._splits.total(both & ~same).count_nonzero())
        self._shortfall = max(self._shortfall, float(gaps.where(both, 0).nan_to_num(0, 0, 0).max()))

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
