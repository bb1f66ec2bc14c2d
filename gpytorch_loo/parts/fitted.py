"""One model's problem with its sites, at fixed hyperparameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..adapters.problem import Problem
from ..adapters.source import Latent
from ..estimators.auto import auto
from ..estimators.cavity import cavities
from ..estimators.corrected import corrected_exact
from ..estimators.exact import exact
from ..estimators.marginals import Scores, at_rows
from ..estimators.partition import Partition
from ..estimators.quadrature import quadrature, truncated_quadrature
from ..estimators.scoring import score
from ..estimators.task import LeftOut, Task
from ..estimators.waic import waic
from ..gaussian.base import Marginals
from ..gaussian.low_rank import LowRankPrior
from ..inference.exact import Exact
from ..inference.rule import Approximation, SiteRule
from ..marginals.kinds import is_global
from ..progress import bar, ticks_to
from ..results import report
from ..results.densities import MarginalDensities
from ..results.result import LOOResult
from ..workers import Workers
from .base import Part, Request, Where
from .densities import densities


@dataclass(frozen=True)
class Fitted(Part):
    """A Gaussian posterior."""

    problem: Problem
    rule: SiteRule
    found: Approximation

    @staticmethod
    def solve(problem: Problem, rule: SiteRule, progress: bool | None) -> "Fitted":
        """Run inference, from the model's own q if it has one."""
        prior, density, own = problem.prior, problem.density, problem.own_q
        start = None if own is None else density.expected_sites(own.marginals)
        if not isinstance(prior, LowRankPrior):
            return Fitted(problem, rule, rule._solve(prior, density))
        with bar(progress, "Inference", None, "point") as shown, ticks_to(shown):
            found = rule._solve(replace(prior, ticks=True), density, start)
        return Fitted(problem, rule, found)

    @property
    def name(self) -> str:
        return self.rule._name

    @property
    def site_rule(self) -> SiteRule:
        return self.rule

    @property
    def concerns(self) -> list[Warning]:
        return [concern] if (concern := self.rule._concern(self.found)) else []

    @property
    def _latent(self) -> Marginals:
        return self.problem.density.reported(self.found.posterior.marginals)

    @property
    def marginals(self) -> Marginals:
        return self.problem.units.marginals(self._latent)

    @property
    def log_evidence(self) -> Tensor:
        """For a variational model, the ELBO at its optimum."""
        units = self.problem.units
        return units.total(self.found.log_evidence) + units.log_jacobian.sum(-1)

    @cached_property
    def _gap(self) -> Tensor | None:
        """How far the model's own q is below the optimum."""
        if (own := self.problem.own_q) is None:
            return None
        elbo = self.problem.density.expected_log_prob(own.marginals).sum(-1) - own.kl_divergence
        return self.found.log_evidence - elbo.nan_to_num(-torch.inf, neginf=-torch.inf)

    def predict(self, x: Any) -> Latent:
        problem = self.problem
        new = problem.new_inputs(x)
        latent = problem.source.predict(problem.data.inputs, self.found.posterior, new)
        return problem.units.prediction(latent, new)

    def densities(
        self, kind: str, where: Where | None, workers: Workers
    ) -> tuple[MarginalDensities, list[str]]:
        members, log_weights = (
            [(self.problem, self.rule, self.found)],
            self.problem.prior.mean.new_zeros(1),
        )
        return densities(self.problem, members, log_weights, kind, where, workers)

    def task(self, partition: Partition, workers: Workers) -> Task:
        """What the estimators take."""
        problem = self.problem
        return Task(problem.prior, problem.density, self.rule, self.found, partition, workers)

    def loo(self, request: Request) -> tuple[LOOResult, list[str]]:
        task = self.task(request.partition, request.workers)
        estimate = cavities(task)
        if request.method == "auto":
            estimate = auto(task, estimate, request.max_refits)
        elif request.method == "exact" and is_global(request.marginals, self.rule):
            scores = corrected_exact(task, str(request.marginals))
            error = (scores.pointwise - task.scores(estimate.latent)).abs()
            estimate = replace(estimate, refitted=task.mask(True), error=error)
            return self.result(task, estimate, scores)
        elif request.method == "exact":
            estimate = exact(task, estimate)
        return self.result(task, estimate, from_marginals(task, estimate, request))

    def result(
        self, task: Task, estimate: LeftOut, scores: Scores | None = None
    ) -> tuple[LOOResult, list[str]]:
        """Score an estimate, unless there are `scores` already. It returns what `loo` does."""
        concern = self.rule._concern(self.found)
        notes = estimate.notes if concern is None else (str(concern),)
        result = score(task, estimate, _inference=self.rule._name, _notes=notes)
        alarms = []
        if self._gap is not None and concern is None:
            matters = self._gap_matters(result, self._gap)
            note = report.gap(float(self.problem.units.total(self._gap).max()), matters)
            result, alarms = replace(result, _notes=(*notes, note)), [note] * matters
        result = replace(result, elbo_gap=None if self._gap is None else self._gap.clone())
        result = result if scores is None else scores.put_in(result)
        return self.problem.units.result(result, self._latent), alarms

    def _gap_matters(self, result: LOOResult, gap: Tensor) -> bool:
        """Whether the model's own q predicts otherwise, by a nat and a tenth of the error.

        Much of a gap can lie in directions that no prediction depends on. The effect on the scores
        is their total change, or where that cancels, half their squares: about a divergence.
        """
        assert self.problem.own_q is not None
        change = result._training - self.problem.density.log_predictive(
            self.problem.own_q.marginals
        )
        effect = torch.maximum(change.sum(-1).abs(), 0.5 * change.square().sum(-1))
        allowed = (0.1 * result.se.nan_to_num(0, 0)).clamp_min(1)
        return bool((torch.minimum(gap.abs(), effect.nan_to_num(torch.inf)) > allowed).any())

    def state(self) -> dict[str, Any]:
        settings = None if isinstance(self.rule, Exact) else self.rule
        return {
            "kind": "fitted",
            "settings": settings,
            **self.problem.state(),
            **self.found.state(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Fitted":
        """The inverse of `state`."""
        problem = Problem.from_state(state)
        found = Approximation.from_state(state, problem.prior)
        return Fitted(problem, state["settings"] or Exact(), found)


def from_marginals(task: Task, cavity: LeftOut, request: Request) -> Scores | None:
    """None unless the method is one of those that start from the posterior marginals."""
    method, kind = request.method, request.marginals
    if kind is None or method == "exact":
        return None
    if method == "waic":
        return waic(at_rows(task, cavity, kind), request.form)
    marginal = at_rows(task, cavity, kind, left_out=True)
    if method == "quadrature":
        return quadrature(marginal)
    return truncated_quadrature(marginal, *request.truncation)
