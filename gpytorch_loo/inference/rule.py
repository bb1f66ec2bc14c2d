"""What a site rule owes to the estimators and to training, and the rule for Gaussian noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from .. import findings
from ..diagnostics import Diagnostics
from ..errors import NumericalError, require_stopping_rule
from ..gaussian.base import Marginals, Prior, SitePosterior, Sites
from ..likelihoods.density import Density, Tilted
from .folds.base import FoldSolver


@dataclass(frozen=True)
class Approximation:
    """A posterior, and the status of the iteration that chose its sites."""

    posterior: SitePosterior
    site_term: Tensor  # (..., n); the log evidence is its sum minus KL(posterior, prior)
    residual: Tensor  # (...); see `IterativeRule`
    converged: Tensor  # (...)
    steps: int
    power: Tensor | None = None  # (..., 1), if EP needed fractional updates
    tilted: Tilted | None = None  # at the full cavities, if the rule has computed it anyway

    @property
    def log_evidence(self) -> Tensor:
        """The approximation to log p(y)."""
        return self.site_term.sum(-1) - self.posterior.summary.kl_divergence

    def state(self) -> dict[str, Any]:
        """What takes O(n) memory, in built-in types and tensors."""
        status = self.site_term, self.residual, self.converged, self.steps
        return {"sites": tuple(self.posterior.sites), "status": status, "power": self.power}

    @staticmethod
    def from_state(state: dict[str, Any], prior: Prior) -> "Approximation":
        """The inverse of `state`, at the cost of one factorisation."""
        site_term, residual, converged, steps = state["status"]
        posterior = prior.condition(Sites(*state["sites"]))
        return Approximation(posterior, site_term, residual, converged, steps, state["power"])


class SiteRule(ABC):
    """Chooses sites. A rule holds settings only, so one object serves any number of problems."""

    _name: ClassVar[str]

    @abstractmethod
    def _solve(self, prior: Prior, density: Density, start: Sites | None = None) -> Approximation:
        """Find the sites, without gradients.

        Laplace and EP use `start` only if it cannot change the answer. A variational start is the
        model's own q, which is meant to choose the optimum.
        """

    @abstractmethod
    def _surrogate(self, found: Approximation, prior: Prior, density: Density) -> Tensor:
        """Zero, with the gradient of the log evidence in the tensors of `prior` and `density`."""

    def _fold_solver(
        self, found: Approximation, prior: Prior, density: Density
    ) -> FoldSolver | None:
        """How the other sites follow when some are removed. None if they stay as they are."""
        return None

    def _refit_starts(
        self, found: Approximation, prior: Prior, density: Density
    ) -> list[Sites | None]:
        """Return where a fold's refit starts: None is cold, as `infer` is.

        The first start gives the answer. Any others only show whether there is a second one.
        """
        return [found.posterior.sites if prior.warm_refits else None]

    def _diagnose(self, found: Approximation, prior: Prior, density: Density) -> Diagnostics:
        """Return what the user must be told about this run."""
        return Diagnostics()


@dataclass(frozen=True)
class IterativeRule(SiteRule):
    """A rule that stops when its residual is below `tolerance`, or after `max_steps`.

    The residual is the most that updating one site would move its own marginal: the mean in
    standard deviations, or the precision relative to itself.
    """

    tolerance: float
    max_steps: int
    _alternative: ClassVar[str]
    _subject: ClassVar[str] = ""  # for the start of a sentence, if `_name` will not do

    def __post_init__(self) -> None:
        require_stopping_rule(self.tolerance, self.max_steps)

    def _diagnose(self, found: Approximation, prior: Prior, density: Density) -> Diagnostics:
        if bool(found.converged.all()):
            return Diagnostics()
        # Several latent values to a row have Laplace's method alone, and a kink has EP alone.
        works = not prior.in_rows and (density.smooth or self._alternative == "ep")
        diagnostic = findings.NOT_CONVERGED(
            method=self._subject or self._name,
            rule=type(self).__name__,
            other=self._alternative if works else None,
            steps=found.steps,
            residual=float(found.residual.max()),
            tolerance=self.tolerance,
            max_steps=self.max_steps,
        )
        return Diagnostics([diagnostic])


def require_proper(valid: Tensor) -> None:
    """Refuse a posterior that could not be factorised although its sites are sound."""
    if not bool(valid.all()):
        raise NumericalError(
            "The posterior cannot be factorised in float64: the model's covariance is not "
            "positive semi-definite, or the likelihood is too sharp beside it. Check the kernel, "
            "standardise x and y, and lower the output scale or raise the noise."
        )


def taylor_site_term(density: Density, latent: Marginals) -> Tensor:
    """E log p(y | f), by its expansion at the mean. It is exact for Gaussian noise.

    With the curvature at the mean, not the sites', the evidence's error is second order.
    """
    _, curvature = density.slope_and_curvature(latent.mean)
    log_prob = density.log_prob(latent.mean)
    return log_prob - 0.5 * (curvature * latent.variance).sum_to_size(log_prob.shape)


def zero_with_gradient(values: Tensor) -> Tensor:
    """Zero, with the gradient of the sum over points."""
    return (values - values.detach()).sum(-1)


@dataclass(frozen=True)
class Exact(SiteRule):
    """What Laplace's method and EP both come to when the density is Gaussian in f."""

    _name: ClassVar[str] = "exact"

    def _solve(self, prior: Prior, density: Density, start: Sites | None = None) -> Approximation:
        sites = cast(Sites, density.sites)
        posterior = prior.condition(sites.expand_as(prior.mean))
        summary = posterior.summary
        require_proper(summary.valid)
        site_term = taylor_site_term(density, posterior.marginals)
        return Approximation(
            posterior, site_term, torch.zeros_like(summary.log_det), summary.valid, steps=1
        )

    def _surrogate(self, found: Approximation, prior: Prior, density: Density) -> Tensor:
        site_term = taylor_site_term(density, found.posterior.marginals)
        return found.posterior.evidence_surrogate(prior, None) + zero_with_gradient(site_term)
