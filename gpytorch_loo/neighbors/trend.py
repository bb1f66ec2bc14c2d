"""The terms of a kernel that vary slowly, which all the rows inform and no window can learn alone.

Such a term is carried as features A with standard normal weights w, and the local part of the prior
is the kernel minus A A'. A window's prior for w is the posterior that the rows outside it give.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from linear_operator import pivoted_cholesky
from torch import Tensor

from ..gaussian.base import SitePosterior
from ..gaussian.triangular import diagonal, times
from ..models.terms import Index
from ..models.unstored import UnstoredPrior

_SAMPLE, _MOST_RANK = 1024, 128  # rows that a term is examined on, and its features
# Shares of a term's variance: what its features may miss, and what they aim to miss at most
_MISSED, _AIM = 1e-4, 1e-9
_ROUNDING = 1e-13  # an eigenvalue, as a share of the largest


class Information(NamedTuple):
    """A Gaussian site on the weights: exp(shift' w - w' precision w / 2)."""

    precision: Tensor
    shift: Tensor

    @staticmethod
    def of(local: SitePosterior, features: Tensor) -> "Information":
        """Return what some rows say of w, from their posterior under the local prior alone."""
        summary = local.summary
        columns = features.expand(*summary.weights.shape, -1).movedim(-1, 0)
        solved = local.solve(columns * summary.sites.precision).weights
        return Information(solved.movedim(0, -2) @ features, times(features.mT, summary.weights))

    def plus(self, other: "Information") -> "Information":
        """Add what other rows say."""
        return Information(self.precision + other.precision, self.shift + other.shift)

    def minus(self, other: "Information") -> "Information":
        """Take away what a part of the rows says."""
        return Information(self.precision - other.precision, self.shift - other.shift)

    def applied_to(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean of A w under this site, and features for its covariance."""
        values, vectors = torch.linalg.eigh(self.precision)
        # A negative eigenvalue is the error of a difference, in a direction with no information.
        shift, variances = times(vectors.mT, self.shift) * (values > 0), 1 / (1 + values.relu())
        rotated = features @ vectors
        return times(rotated, shift * variances), rotated * variances.sqrt().unsqueeze(-2)


class _Basis(NamedTuple):
    """The Nyström features of one term: its covariance with `pivots`, times `whitener`."""

    term: UnstoredPrior
    pivots: Tensor
    whitener: Tensor


@dataclass(frozen=True)
class Trend:
    """The slowly varying terms of a prior, and the prior of its other terms."""

    bases: Sequence[_Basis]
    others: UnstoredPrior

    @staticmethod
    def of(prior: UnstoredPrior) -> "Trend | None":
        """Find the terms that have low rank at these rows. At least one term stays local."""
        if len(prior.terms) < 2:
            return None
        bases = [_basis(replace(prior, terms=(term,))) for term in prior.terms]
        ranks = [torch.inf if basis is None else len(basis.pivots) for basis in bases]
        local = [rank == max(ranks) for rank in ranks]
        if all(local):
            return None
        others = tuple(term for term, stays in zip(prior.terms, local, strict=True) if stays)
        slow = [basis for basis, stays in zip(bases, local, strict=True) if basis and not stays]
        return Trend(slow, replace(prior, terms=others))

    @property
    def rank(self) -> int:
        """The number of features."""
        return sum(len(basis.pivots) for basis in self.bases)

    def features(self, rows: Index) -> Tensor:
        """Return A at these rows: (..., rows, rank)."""
        parts = [term.between(rows, pivots) @ whitener for term, pivots, whitener in self.bases]
        batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], -1)


def _basis(term: UnstoredPrior) -> _Basis | None:
    """Return the term's features, or None if a few of them do not explain it."""
    n, device = term.shape[-1], term.mean.device
    rows = torch.randperm(n, generator=torch.Generator(device).manual_seed(0), device=device)
    rows = rows[:_SAMPLE]
    matrix = term.between(rows, rows)
    scale = diagonal(matrix).mean(-1)[..., None, None].clamp_min(1e-300)
    typical = (matrix / scale).reshape(-1, *matrix.shape[-2:]).mean(0)
    if not bool(typical.any()):
        return None
    rank = min(_MOST_RANK, max(1, len(rows) // 4))
    factor, order = pivoted_cholesky(typical, rank, _AIM * len(rows), return_pivots=True)
    if not float(1 - factor.square().sum(-1).mean()) < _MISSED:
        return None
    chosen = order[: factor.shape[-1]]
    values, vectors = torch.linalg.eigh(matrix[..., chosen, :][..., chosen])
    scales = values.rsqrt().where(values > _ROUNDING * values[..., -1:], 0)
    return _Basis(term, rows[chosen], vectors * scales.unsqueeze(-2))
