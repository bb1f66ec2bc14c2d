"""What a `Posterior` asks of each of its models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..adapters.problem import Problem
from ..adapters.source import Latent
from ..errors import any_failure
from ..estimators.partition import Partition
from ..gaussian.base import Marginals
from ..inference.rule import SiteRule
from ..results.densities import MarginalDensities
from ..results.result import LOOResult
from ..sampling.diagnostics import Diagnostics
from ..workers import Workers


@dataclass(frozen=True)
class Request:
    """The arguments of `Posterior.loo` or `Posterior.waic`, for one model."""

    method: str  # or "waic"
    partition: Partition
    max_refits: int | None = None
    reweight: bool = True
    workers: Workers = Workers()  # noqa: RUF009 (it is frozen)
    marginals: str | None = None
    truncation: tuple[float, float] = 0.0, 0.0  # the constant and the interval
    form: str = "variance"


class Where(NamedTuple):
    """The user's new inputs, with their observations if there are any."""

    x: Any
    y: Any
    keywords: Any


class Part(ABC):
    """One model's posterior. Its answers are in the user's units."""

    problem: Problem  # at the hyperparameters that the user's model had

    @property
    @abstractmethod
    def name(self) -> str:
        """Of the inference."""

    @property
    @abstractmethod
    def marginals(self) -> Marginals:
        """At the training inputs."""

    @property
    @abstractmethod
    def log_evidence(self) -> Tensor | None:
        """None if the method gives none."""

    @property
    def converged(self) -> bool:
        """For every model of the batch."""
        return not any_failure(self.concerns)

    @property
    def sampled(self) -> tuple[bool, bool]:
        """Whether it has draws of the latent values, and of the hyperparameters."""
        return False, False

    @property
    @abstractmethod
    def concerns(self) -> list[Warning]:
        """What the user must be told about the inference."""

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """The values that are mixed, by the names of their priors."""
        return {}

    @property
    def weights(self) -> Tensor | None:
        """Of those values."""
        return None

    @property
    def site_rule(self) -> SiteRule | None:
        """What chose the sites. None for draws of the latent values."""
        return None

    @property
    def diagnostics(self) -> Diagnostics | None:
        """Of the Markov chains, if there are any."""
        return None

    @abstractmethod
    def predict(self, x: Any) -> Latent:
        """At new inputs."""

    @abstractmethod
    def densities(
        self, kind: str, where: Where | None, workers: Workers
    ) -> tuple[MarginalDensities, list[str]]:
        """At the training inputs or new ones, and what the user must be warned of."""

    @abstractmethod
    def loo(self, request: Request) -> tuple[LOOResult, list[str]]:
        """The result, and what the user must be warned of beside its flagged points."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What a pickle holds. The large matrices are computed again on loading."""
