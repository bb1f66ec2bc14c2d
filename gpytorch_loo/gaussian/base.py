"""What a covariance structure owes to the site rules and the estimators.

Vectors have shape (..., n), and scalars such as `valid` have the batch shape (...).
K is the prior covariance, m the prior mean and T the diagonal matrix of site precisions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from .members import Members


class Marginals(NamedTuple):
    """One mean and one variance for each point."""

    mean: Tensor
    variance: Tensor

    def where(self, keep: Tensor, other: "Marginals") -> "Marginals":
        """These marginals where `keep` holds, and `other` elsewhere."""
        return Marginals(
            self.mean.where(keep, other.mean), self.variance.where(keep, other.variance)
        )

    def blank(self) -> "Marginals":
        """Marginals of this shape to be filled in, and NaN until they are."""
        return Marginals(*(part.new_full(part.shape, torch.nan) for part in self))


class Sites(NamedTuple):
    """The factors exp(shift * f - precision * f^2 / 2). A precision may be zero or negative."""

    precision: Tensor
    shift: Tensor

    def where(self, keep: Tensor, other: "Sites") -> "Sites":
        """These sites where `keep` holds, and `other` elsewhere."""
        return Sites(
            torch.where(keep, self.precision, other.precision),
            torch.where(keep, self.shift, other.shift),
        )

    def without(self, rows: Tensor) -> "Sites":
        """These sites, but flat where the mask holds."""
        return Sites(*(torch.where(rows, 0, part) for part in self))

    def expand_as(self, like: Tensor) -> "Sites":
        """These sites for every point and every member of the batch."""
        return Sites(*(torch.broadcast_tensors(part, like)[0] for part in self))

    @staticmethod
    def flat(like: Tensor) -> "Sites":
        """Sites that leave the prior as it is."""
        return Sites(torch.zeros_like(like), torch.zeros_like(like))


class Step(NamedTuple):
    """A solution of (I + T K) weights = residual, with latent = K weights."""

    weights: Tensor
    latent: Tensor
    valid: Tensor  # whether K^-1 + T is positive definite


Solver = Callable[[Tensor, Tensor], Step]


@dataclass(frozen=True)
class Summary:
    """The part of a posterior that takes O(n) memory."""

    sites: Sites
    marginals: Marginals
    weights: Tensor  # the mean is m + K weights
    retained: Tensor  # 1 - precision * variance: the cavity's share of the marginal precision
    log_det: Tensor  # of I + T K
    fit_penalty: Tensor  # weights' K weights
    valid: Tensor  # whether the posterior is a proper Gaussian

    def cavity(self, power: Tensor | float = 1.0) -> Marginals:
        """Each latent value's distribution with its own site, to this power, removed.

        This is LA-LOO or EP-LOO, according to who chose the sites (Vehtari et al. 2016,
        sections 3.4 and 3.5). An improper cavity has a negative variance.
        """
        variance = self.marginals.variance / self.cavity_share(power)
        return Marginals(self.marginals.mean - power * variance * self.weights, variance)

    def cavity_share(self, power: Tensor | float) -> Tensor:
        """The cavity's precision over the marginal's. It is positive if the cavity is proper."""
        return (1 - power) + power * self.retained

    @property
    def kl_divergence(self) -> Tensor:
        """KL(posterior, prior)."""
        trace = (self.sites.precision * self.marginals.variance).sum(-1)
        return 0.5 * (self.log_det + self.fit_penalty - trace)


class Covariance(ABC):
    """A posterior's covariance at the training inputs, for products with many vectors.

    Vectors come as (folds, ..., k, n), and each product is a new tensor of that shape.
    """

    @abstractmethod
    def rows(self, index: Tensor) -> Tensor:
        """The rows at an index of shape (folds, ..., k)."""

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """The covariance times each vector."""

    @abstractmethod
    def squared_times(self, vectors: Tensor) -> Tensor:
        """Its elementwise square times each vector."""

    @abstractmethod
    def cavities(self, members: Members) -> tuple[Marginals, Tensor]:
        """The members' marginals without their groups' sites, and whether those are proper."""

    @abstractmethod
    def log_share(self, members: Members) -> Tensor:
        """log |I - S T| over each group, where S is this covariance: (folds, ..., 1)."""

    @abstractmethod
    def cavity_means(self, members: Members) -> Tensor:
        """The means of `cavities`, for members that index a vector like those of `Summary`."""


class SitePosterior(ABC):
    """The prior times the sites, normalised."""

    summary: Summary

    @property
    def sites(self) -> Sites:
        """As `Prior.condition` took them."""
        return self.summary.sites

    @property
    def marginals(self) -> Marginals:
        """Of each row, as the likelihood takes them."""
        return self.summary.marginals

    @property
    def coefficients(self) -> Tensor:
        """The mean at new points is the prior's, plus `cross`' times these (see `reduction`)."""
        return self.summary.weights

    @property
    def leverage(self) -> Tensor:
        """The variance by which a change of each site is judged."""
        return self.summary.marginals.variance

    @abstractmethod
    def joint(self) -> Tensor:
        """The whole covariance at the training inputs."""

    @abstractmethod
    def solve(self, vector: Tensor) -> Step:
        """Solve (I + T K) weights = vector."""

    @abstractmethod
    def covariance(self) -> Covariance:
        """The covariance at the training inputs. It is computed anew, and not kept."""

    @abstractmethod
    def reduction(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Factors of what the data remove from the prior covariance at m new points.

        `cross` is their prior covariance with the training points, (..., n, m), or for a
        low-rank prior their features, transposed. The posterior covariance is the prior's,
        minus first' first, plus second' second.
        """

    @abstractmethod
    def evidence_surrogate(self, prior: "Prior", implicit: Tensor | None) -> Tensor:
        """Zero, with the gradient of the log evidence with respect to the tensors of `prior`.

        `prior` has the values of this posterior's prior, and carries the graph. If the
        evidence is not stationary in the sites, `implicit` is the further gradient with
        respect to m that comes through them.
        """


class Prior(ABC):
    """A Gaussian over the n latent values. `mean` has the full batch shape."""

    mean: Tensor
    in_rows: ClassVar[bool] = False  # whether the tensors have leading axes for a row's outputs
    _event_axes: ClassVar[dict[str, int]]  # how many axes of each tensor follow the batch's

    @property
    def shape(self) -> torch.Size:
        """The batch shape and the number of rows."""
        return self.mean.shape

    @property
    def outputs(self) -> int:
        """The number of latent values in a row."""
        return 1

    @property
    def rank(self) -> int:
        """The size of the matrix that conditioning factorises."""
        return self.outputs * self.shape[-1]

    def detach(self) -> "Prior":
        """The same prior without a graph."""
        own = cast(Any, self)
        values = {name: getattr(own, name) for name in own.__dataclass_fields__}
        return replace(own, **{k: v.detach() for k, v in values.items() if torch.is_tensor(v)})

    def members(self, index: Tensor) -> "Prior":
        """A batch of this batch's members, by their flat index. For one output to a row."""
        own, batch = cast(Any, self), self.shape[:-1]
        if not batch:
            return self
        where = torch.unravel_index(index, batch)
        return replace(
            own,
            **{
                name: value.expand(*batch, *value.shape[-axes:])[where]
                for name, axes in self._event_axes.items()
                for value in [getattr(self, name)]
            },
        )

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """The diagonal of K."""

    @abstractmethod
    def condition(self, sites: Sites) -> SitePosterior:
        """Multiply by the sites."""

    @abstractmethod
    def solver(self) -> Solver:
        """A function of (precision, residual) for the steps of one Newton iteration.

        Its steps may be inexact, by a share that falls as they shrink.
        """
