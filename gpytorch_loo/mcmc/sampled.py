"""A posterior that is known by its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..adapters.forward import Inputs, broadcast
from ..adapters.problem import Problem
from ..adapters.source import Latent, mixture_of, require_joint_memory
from ..adapters.space import Coordinates
from ..estimators.cavity import cavities
from ..gaussian.base import Marginals, Sites
from ..gaussian.low_rank import LowRankPrior
from ..gaussian.whitened import prior_root
from ..hyperparameters.family import Family
from ..hyperparameters.mode import Mode
from ..hyperparameters.sampled import NAMES
from ..inference.ep import EP
from ..inference.rule import SiteRule
from ..memory import require_memory
from ..parts.base import Part, Request, Where
from ..parts.fitted import Fitted
from ..results import report
from ..results.result import LOOResult
from ..sampling.chain import Chains
from ..sampling.diagnostics import Diagnostics
from ..sampling.settings import MCMC
from ..workers import Workers, without_gradients
from .folds import fixed_folds, joint_folds
from .loo import loo_from_draws, waic_from_draws
from .observations import Observations
from .run import preconditioner, require_sampleable, sample_jointly, sample_latents


@dataclass(frozen=True)
class Sampled(Part):
    """The hyperparameters were sampled too if `guide` is their mode. Otherwise it is EP's sites."""

    problem: Problem
    settings: MCMC
    seed: int
    chains: Chains
    guide: Sites | Mode

    @staticmethod
    def solve(
        problem: Problem, rule: SiteRule, settings: MCMC, joint: bool, seed: int, workers: Workers
    ) -> "Sampled":
        """`rule` only preconditions the chains, so it need not converge."""
        require_sampleable(problem, settings, joint)
        if joint:
            default = "nuts" if problem.density.smooth else "slice"
            settings = replace(settings, sampler=settings.sampler or default)
            chains, mode = sample_jointly(_family(problem, seed), settings, None, seed, workers)
            return Sampled(problem, settings, seed, chains, mode)
        sites = preconditioner(rule._solve(problem.prior, problem.density).posterior)
        chains, settings = sample_latents(problem, sites, settings, seed, workers)
        return Sampled(problem, settings, seed, chains, sites)

    @cached_property
    def _family(self) -> Family | None:
        return _family(self.problem, self.seed) if isinstance(self.guide, Mode) else None

    @property
    def name(self) -> str:
        return f"MCMC ({NAMES[str(self.settings.sampler)]})"

    @property
    def sampled(self) -> tuple[bool, bool]:
        return True, isinstance(self.guide, Mode)

    @property
    def _latent(self) -> Marginals:
        draws = self.chains.draws["latent"]
        return Marginals(draws.mean((0, 1)), draws.var((0, 1), correction=0))

    @property
    def marginals(self) -> Marginals:
        return self.problem.units.marginals(self._latent)

    @property
    def log_evidence(self) -> None:
        return None

    @cached_property
    def diagnostics(self) -> Diagnostics:
        draws = (values for name, values in self.chains.draws.items() if name != "white")
        return Diagnostics.of(self.chains.divergences, *draws)

    @property
    def concerns(self) -> list[Warning]:
        return self.diagnostics.concerns + getattr(self.guide, "concerns", [])

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        family = self._family
        return family.space.values(self.chains.draws["point"].flatten(0, 1)) if family else {}

    @property
    def weights(self) -> Tensor | None:
        if (points := self.chains.draws.get("point")) is None:
            return None
        return torch.full_like(points[..., 0].flatten(0, 1), 1 / self.settings._draws)

    def predict(self, x: Any) -> Latent:
        new, family = self.problem.new_inputs(x), self._family
        white = self.chains.draws["white"].flatten(0, 1)
        if family is None:
            return _predict(self.problem, white, new)

        def components() -> Iterator[tuple[Tensor, Latent]]:
            for point, own in zip(self.chains.draws["point"].flatten(0, 1), white, strict=True):
                with without_gradients():
                    problem = family.problem(point)
                yield own.new_tensor(1 / len(white)), _predict(problem, own.unsqueeze(0), new)

        return mixture_of(components)

    def densities(self, kind: str, where: Where | None, workers: Workers) -> NoReturn:
        raise ValueError(
            "MCMC needs no approximate marginals. Use `mean`, `variance` and `predict`, or "
            "pass inference='laplace' or inference='ep'."
        )

    def loo(self, request: Request) -> tuple[LOOResult, list[str]]:
        problem, settings, family = self.problem, self.settings, self._family
        whole = Observations.of(problem, family, self.chains.draws)
        units, treatment = problem.units, None
        if isinstance(self.guide, Mode):
            assert family is not None
            folds = partial(
                joint_folds, problem, family, self.guide, settings, whole, request=request
            )
            guide = family.solve(family.problem(self.guide.point), self.guide.sites)
            units = replace(units, gaussian=False)
            treatment = report.treatment("sampled with the latent values", family.space.fixed)
        else:
            folds = partial(
                fixed_folds, problem, self.guide, settings, self.seed, whole, request=request
            )
            rule = problem.rule(EP())
            guide = Fitted(problem, rule, rule._solve(problem.prior, problem.density))
        result = loo_from_draws(
            whole,
            cavities(guide.task(request.partition, Workers())).latent,
            settings.num_chains,
            request,
            folds,
            converged=self.converged,
            _inference=self.name,
            _treatment=treatment,
        )
        if request.method == "waic":
            result = waic_from_draws(result, whole, settings.num_chains, request.form)
        first = str(self.concerns[0]) if self.concerns else self.diagnostics.summary
        return units.result(replace(result, _notes=(first, *result._notes)), self._latent), []

    def state(self) -> dict[str, Any]:
        guide = self.guide
        return {
            "kind": "sampled",
            "settings": self.settings,
            "seed": self.seed,
            "chains": tuple(self.chains),
            **({"mode": guide.state()} if isinstance(guide, Mode) else {"sites": tuple(guide)}),
            **self.problem.state(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Sampled":
        """The inverse of `state`."""
        guide = Mode.from_state(state["mode"]) if "mode" in state else Sites(*state["sites"])
        chains = Chains(*state["chains"])
        return Sampled(Problem.from_state(state), state["settings"], state["seed"], chains, guide)


def _family(problem: Problem, seed: int) -> Family:
    return Family.of(problem, Coordinates(problem), problem.rule(EP()), seed)


def _predict(problem: Problem, white: Tensor, new: Inputs) -> Latent:
    """The prior given each draw of w, (S, ..., n), mixed."""
    batch, size = broadcast("x", new[0].shape[:-2], white.shape[1:-1]), new[0].shape[-2]
    require_memory((*batch, white.shape[-1] + len(white), size), 4, white.device, "this prediction")
    prior, cross = problem.source.extend(problem.data.inputs, new)
    if isinstance(problem.prior, LowRankPrior):
        cross = problem.prior.features @ cross
    explained = torch.linalg.solve_triangular(prior_root(problem.prior), cross, upper=False)
    draws = white.movedim(0, -2) @ explained
    mean = draws.mean(-2)
    spread = (draws - mean.unsqueeze(-2)) / len(white) ** 0.5

    def covariance() -> Tensor:
        require_joint_memory((*batch, size), white.device)
        return prior.covariance() - explained.mT @ explained + spread.mT @ spread

    variance = prior.variance - explained.square().sum(-2) + spread.square().sum(-2)
    return problem.units.prediction(Latent(prior.mean + mean, variance, covariance), new)
