"""A posterior whose cross-validation fits the hyperparameters again in every fold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from ... import findings
from ...diagnostics import Diagnostic, Diagnostics
from ...inference.rule import SiteRule
from ...models.modules import fitted_transforms, named_parameters
from ...models.priors import reaches_gp
from ...models.problem import Problem
from ...validation.estimate import Estimate
from ...validation.estimator import Estimator, PosteriorKind
from ...validation.splits import Splits
from ...workers import Workers
from ..gaussian import GaussianPosterior
from .loo import WORTH_SAYING, Refitting
from .objective import FoldObjective
from .space import require_refittable
from .start import Refit, given_values


@dataclass(frozen=True)
class RefitPosterior(GaussianPosterior):
    """The posterior at the model's own hyperparameters. Only cross-validation moves them."""

    settings: Refit
    seed: int

    @staticmethod
    def of(
        problem: Problem, rule: SiteRule, settings: Refit, seed: int, workers: Workers
    ) -> "RefitPosterior":
        """Run inference, after refusing a model or a start that cannot serve."""
        require_refittable(problem)
        given_values(settings.start, problem.model, problem.likelihood)
        found = GaussianPosterior.solve(problem, rule, workers.progress).found
        return RefitPosterior(problem, rule, found, settings, seed)

    @property
    def kind(self) -> PosteriorKind:
        return super().kind._replace(hyperparameters="refit")

    @cached_property
    def _objective(self) -> FoldObjective:
        return FoldObjective.of(self, self.settings, self.seed)

    @property
    def moving(self) -> list[str]:
        return list(self._objective.space.named)

    def cross_validate(self, estimator: Estimator, splits: Splits, workers: Workers) -> Estimate:
        refitting = Refitting(self, self._objective, estimator, splits, workers)
        estimate, fixed = map(self.in_user_units, (refitting.estimate(), refitting.fixed))
        optimism = fixed.pointwise - estimate.pointwise
        found = *self.diagnostics, *estimate.diagnostics
        diagnostics = Diagnostics((*found, *self._caveats(refitting.distance_to_optimum)))
        return estimate.plus(
            diagnostics=diagnostics, training=fixed.training, optimism=optimism, basis="other"
        )

    def _caveats(self, distance_to_optimum: float) -> Iterator[Diagnostic]:
        """Say how the folds' fits may differ from the user's, and what they held fixed."""
        problem, space = self.problem, self._objective.space
        if not (fitted := distance_to_optimum <= WORTH_SAYING):
            yield findings.NOT_AT_OPTIMUM(nats=distance_to_optimum)
        given = self.settings.start is not None
        if leaks := given and fitted and torch.allclose(space.start, space.own, atol=1e-3):
            yield findings.START_IS_FITTED()
        if space.inherited:
            yield findings.INHERITED_START(names=space.inherited)
        if transforms := fitted_transforms(problem.model):
            yield findings.FIXED_STATISTICS(names=transforms)
        held = [
            re.sub(r"\braw_", "", name)
            for name in named_parameters(problem.model, problem.likelihood)
            if name in problem.frozen or not reaches_gp(name, problem.model)
        ]
        yield findings.HYPERPARAMETERS(
            how="refit", fixed=held, count=space.size, redone=True, seen=leaks
        )

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "kind": "refit",
            "hyperparameters": self.settings,
            "seed": self.seed,
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> "RefitPosterior":
        """Invert `state`."""
        plain = GaussianPosterior.from_state(state)
        return RefitPosterior(
            plain.problem, plain.rule, plain.found, state["hyperparameters"], state["seed"]
        )
