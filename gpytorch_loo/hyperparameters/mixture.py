"""A posterior that mixes Gaussian ones over values of the hyperparameters."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..adapters.draws import Drawn
from ..adapters.problem import Problem
from ..adapters.source import Latent, mixture_of
from ..adapters.space import Coordinates
from ..estimators.importance import mixture_moments
from ..gaussian.base import Marginals
from ..inference.exact import Exact
from ..inference.rule import Approximation, SiteRule
from ..parts.base import Part, Request, Where
from ..parts.densities import densities
from ..parts.fitted import Fitted
from ..results.densities import MarginalDensities
from ..results.result import LOOResult
from ..sampling.diagnostics import Diagnostics
from ..workers import Workers, without_gradients
from .design import Design
from .family import Family
from .integrate import Settings, integrate
from .loo import hierarchical_loo
from .mixing import aligned
from .sampled import given


@dataclass(frozen=True)
class Mixture(Part):
    """Without `settings`, its points are draws that the user gave."""

    problem: Problem
    family: Family
    settings: Settings | None
    design: Design

    @staticmethod
    def solve(
        problem: Problem, rule: SiteRule, settings: Settings, seed: int, workers: Workers
    ) -> "Mixture":
        """Over the parameters that have priors."""
        family = Family.of(problem, Coordinates(problem), rule, seed)
        return Mixture(problem, family, settings, integrate(family, settings, None, workers, seed))

    @staticmethod
    def of_draws(
        problem: Problem,
        rule: SiteRule,
        draws: dict[str, Tensor] | None,
        seed: int,
        workers: Workers,
    ) -> "Mixture":
        """Over these draws, or those that make up the model's batch."""
        family = Family.of(problem, space := Drawn(problem, draws), rule, seed)
        return Mixture(problem, family, None, given(family, space, workers))

    @property
    def name(self) -> str:
        return self.family.rule._name

    @property
    def site_rule(self) -> SiteRule:
        return self.family.rule

    @property
    def sampled(self) -> tuple[bool, bool]:
        return False, self.design.chains > 0

    @cached_property
    def marginals(self) -> Marginals:
        each = Marginals(
            *map(torch.cat, zip(*(c.marginals for c in self.design.chunks), strict=True))
        )
        return mixture_moments(aligned(self.design.log_weights, each.mean), each)

    @property
    def log_evidence(self) -> Tensor | None:
        evidence = self.design.log_evidence
        return None if evidence is None else evidence.clone()

    @property
    def concerns(self) -> list[Warning]:
        return self.design.all_concerns

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        points = torch.cat([chunk.points for chunk in self.design.chunks])
        return self.family.space.values(points)

    @property
    def weights(self) -> Tensor:
        return self.design.log_weights.exp()

    @property
    def diagnostics(self) -> Diagnostics | None:
        return self.design.diagnostics

    def predict(self, x: Any) -> Latent:
        if self.family.loaded is not None:
            return self._predict_loaded(x)
        return mixture_of(
            lambda: zip(self.weights, (one.predict(x) for one in self._members()), strict=True)
        )

    def _members(self) -> Iterator[Fitted]:
        """One point at a time, with its matrices. Their status is the design's to report."""
        family = self.family
        for chunk in self.design.chunks:
            for point, sites in zip(chunk.points, chunk.sites(family), strict=True):
                with without_gradients():
                    problem = family.problem(point)
                    posterior = problem.prior.condition(sites)
                zero = torch.zeros_like(posterior.summary.log_det)
                found = Approximation(posterior, zero.unsqueeze(-1), zero, zero == 0, 0)
                yield Fitted(problem, family.rule, found)

    def densities(
        self, kind: str, where: Where | None, workers: Workers
    ) -> tuple[MarginalDensities, list[str]]:
        problem, log_weights = self.problem, self.design.log_weights
        stacked = self.family.loaded is not None
        if stacked and where and problem.given(where.x)[0].dim() > len(problem.prior.shape):
            raise ValueError("x may have no batch axes for this model's marginals. Flatten them.")
        each = [self.design.chunks[0].fitted(self.family)] if stacked else self._members()
        members = ((one.problem, one.rule, one.found) for one in each)
        return densities(problem, members, log_weights, kind, where, workers, stacked=stacked)

    def _predict_loaded(self, x: Any) -> Latent:
        """The draws' axis comes after any batch axes that x has beyond the model's own."""
        problem, (chunk,) = self.problem, self.design.chunks
        others = chunk.log_evidence.dim() - 1
        inputs = problem.given(x)
        inputs = tuple(p.unsqueeze(-3 - others) if p.dim() > 2 + others else p for p in inputs)
        with without_gradients():
            fitted = chunk.fitted(self.family)
        whole = fitted.predict(inputs if len(inputs) > 1 else inputs[0])
        axis, covariance = -2 - others - bool(whole.outputs), functools.cache(whole.covariance)

        def member(k: int) -> Latent:
            mean, variance = whole.mean.select(axis, k), whole.variance.select(axis, k)
            return Latent(
                mean, variance, lambda: covariance().select(-3 - others, k), whole.outputs
            )

        return mixture_of(lambda: ((own, member(k)) for k, own in enumerate(self.weights)))

    def loo(self, request: Request) -> tuple[LOOResult, list[str]]:
        return hierarchical_loo(self.family, self.settings, self.design, request), []

    def state(self) -> dict[str, Any]:
        family = self.family
        return {
            "kind": "mixture",
            "settings": None if isinstance(family.rule, Exact) else family.rule,
            "hyperparameters": self.settings,
            "draws": getattr(family.space, "draws", None),
            "seed": family.seed,
            "design": self.design.state(),
            **self.problem.state(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Mixture":
        """The inverse of `state`."""
        problem, settings = Problem.from_state(state), state["hyperparameters"]
        space = Drawn(problem, state["draws"]) if settings is None else Coordinates(problem)
        family = Family.of(problem, space, state["settings"] or Exact(), state["seed"])
        return Mixture(problem, family, settings, Design.from_state(state["design"]))
