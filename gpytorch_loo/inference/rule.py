"""What a site rule owes to the estimators and to training."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..errors import ConvergenceWarning, NumericalError, require_stopping_rule
from ..gaussian.base import Marginals, Prior, SitePosterior, Sites
from ..gaussian.blocks import BlockPosterior
from ..gaussian.dense import DensePrior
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

    def _refit_start(self, found: Approximation, prior: Prior) -> Sites | None:
        """Where a plain refit starts. A single dense output starts cold, as `infer` would."""
        return None if isinstance(prior, DensePrior) else found.posterior.sites

    def _concern(self, found: Approximation) -> Warning | None:
        """What the user must be told about this run, if anything."""
        return None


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

    def _concern(self, found: Approximation) -> Warning | None:
        if bool(found.converged.all()):
            return None
        settings = f"gloo.{type(self).__name__}"
        remedy = (
            f"Allow more with {settings}(max_steps={max(5 * self.max_steps, 100)})"
            if found.steps >= self.max_steps
            else f"It has stalled: accept less with {settings}(tolerance=...), check that the "
            "hyperparameters suit the scale of the data"
        )
        if not isinstance(found.posterior, BlockPosterior):  # which has only one method
            remedy += f", or try {self._alternative}"
        return ConvergenceWarning(
            f"{self._subject or self._name} did not converge: after {found.steps} steps the "
            f"residual is {float(found.residual.max()):.2g}, and the tolerance is "
            f"{self.tolerance:.2g}. {remedy}."
        )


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
