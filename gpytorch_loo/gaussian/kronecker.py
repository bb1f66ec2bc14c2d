"""A prior whose covariance is a Kronecker product, and its posterior under Gaussian noise.

The site precisions T may vary with the last factor's index only. Then T^(1/2) K T^(1/2) is a
Kronecker product too, and its eigendecomposition Q diag(e) Q' is that of its factors. The posterior
covariance is T^(-1/2) Q diag(e / (1 + e)) Q' T^(-1/2). Other sites take the dense route.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from .base import (
    Covariance,
    LeanBudget,
    Marginals,
    MemoryBudget,
    Prior,
    SitePosterior,
    Sites,
    Step,
    Summary,
)
from .blocks import Axes, BlockPosterior, BlockPrior, leading_blocks
from .dense import BlockwiseCovariance, DensePosterior, DensePrior
from .features import spans
from .members import Members
from .triangular import diagonal, kronecker

_FACTOR_COPIES = 9  # the factor, its eigenvectors and their squares, and LAPACK's work space
_VECTORS, _BLOCKS = 60, 24  # arrays with a value, and with a c x c block, for each row
_GATHER_COST = 25  # of reading an entry by its index, in multiplications
_SAME = 1e-12  # the relative difference up to which two sites count as equal


@dataclass(frozen=True)
class KroneckerBudget(LeanBudget):
    """The budget of a Kronecker product whose factors have these `sizes`."""

    sizes: tuple[int, ...] = ()
    stack_size = 1

    @property
    def entries(self) -> int:
        rows = self.shape[-1] * self.outputs * (_VECTORS + _BLOCKS * self.outputs)
        factors = _FACTOR_COPIES * sum(size**2 for size in self.sizes)
        return math.prod(self.shape[:-1]) * (rows + factors)


@dataclass(frozen=True)
class KroneckerPrior(Prior):
    """N(mean, K_1 x K_2 x ...), in which the last factor's index runs fastest."""

    mean: Tensor
    factors: tuple[Tensor, ...]

    def matrix(self) -> Tensor:
        _require_dense(MemoryBudget(self.shape, self.mean.device))
        return functools.reduce(kronecker, self.factors)

    @property
    def variance(self) -> Tensor:
        return _outer([diagonal(factor) for factor in self.factors])

    @property
    def budget(self) -> MemoryBudget:
        sizes = tuple(factor.shape[-1] for factor in self.factors)
        return KroneckerBudget(self.shape, self.mean.device, sizes=sizes)

    def condition(self, sites: Sites) -> SitePosterior:
        rows = sites.precision.unflatten(-1, (-1, self.factors[-1].shape[-1])).mT
        if _same_in_every_row(rows) and bool((rows > 0).all()):
            return KroneckerPosterior(self, sites)
        return DensePrior(self.mean, self.matrix()).condition(sites)


@dataclass(frozen=True)
class KroneckerRows(Prior):
    """The same for c outputs in each row, laid out as in `blocks`. The last factor is c x c."""

    mean: Tensor
    factors: tuple[Tensor, ...]
    in_rows: ClassVar[bool] = True

    def matrix(self) -> Tensor:
        _require_dense(MemoryBudget(self.shape, self.mean.device, self.outputs))
        return functools.reduce(kronecker, self.factors)

    @property
    def variance(self) -> Tensor:
        rows = _outer([diagonal(factor) for factor in self.factors[:-1]])
        blocks = rows[..., None, None] * self.factors[-1].unsqueeze(-3)
        return leading_blocks(blocks.expand(*self.shape, -1, -1))

    @property
    def budget(self) -> MemoryBudget:
        sizes = tuple(factor.shape[-1] for factor in self.factors)
        return KroneckerBudget(self.shape, self.mean.device, self.outputs, sizes)

    def at_rows(self, index: Tensor) -> Prior:
        return BlockPrior(self.mean, self.matrix()).at_rows(index)

    def condition(self, sites: Sites) -> SitePosterior:
        if not _same_in_every_row(sites.precision):
            return BlockPrior(self.mean, self.matrix()).condition(sites)
        axes = Axes(sites.precision[..., :1], self.shape[-1])
        rotation = axes.vectors[..., 0, :, :]
        factors = *self.factors[:-1], rotation.mT @ self.factors[-1] @ rotation
        return BlockPosterior(KroneckerPrior(axes.into(self.mean), factors), axes, sites)


class KroneckerPosterior(SitePosterior):
    """What has no Kronecker form, such as a forecast or a gradient, comes from the dense one."""

    def __init__(self, prior: KroneckerPrior, sites: Sites) -> None:
        self._prior, (*first, last) = prior, prior.factors
        self.roots = roots = sites.precision.sqrt()
        ends = roots[..., : last.shape[-1]]
        pairs = map(torch.linalg.eigh, [*first, last * ends.unsqueeze(-1) * ends.unsqueeze(-2)])
        values, self.vectors = zip(*pairs, strict=True)
        eigenvalues = _outer(values)
        self._kept = 1 / (1 + eigenvalues)
        self.removed = eigenvalues * self._kept
        weights, latent = self._solve(sites.shift - sites.precision * prior.mean)
        shares = torch.stack([self._kept, self.removed], -2)
        retained, removed = _times([part.square() for part in self.vectors], shares).unbind(-2)
        self.summary = Summary(
            sites=sites,
            marginals=Marginals(prior.mean + latent, removed.clamp_min(0) / sites.precision),
            weights=weights,
            retained=retained,
            log_det=eigenvalues.log1p().sum(-1),
            fit_penalty=(weights * latent).sum(-1),
            valid=(eigenvalues > -1).all(-1),
        )

    @cached_property
    def _dense(self) -> DensePosterior:
        return DensePosterior(DensePrior(self._prior.mean, self._prior.matrix()), self.sites)

    def rotated(self, vectors: Tensor) -> Tensor:
        """Multiply (..., k, n) vectors by Q'."""
        return _times([part.mT for part in self.vectors], vectors)

    def _solve(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        shares = torch.stack([self._kept, self.removed], -2)
        both = _times(self.vectors, shares * self.rotated((vector / self.roots).unsqueeze(-2)))
        return both[..., 0, :] * self.roots, both[..., 1, :] / self.roots

    def solve(self, vector: Tensor) -> Step:
        return Step(*self._solve(vector), self.summary.valid)

    def covariance(self) -> Covariance:
        return _KroneckerCovariance(self)

    def reduction(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        root = self.rotated(cross.mT * self.roots.unsqueeze(-2)) * self._kept.sqrt().unsqueeze(-2)
        return root.mT, root.mT[..., :0, :]

    def blocks(self, size: int) -> Tensor:
        """Return the `size` x `size` diagonal blocks of `joint`."""
        *batch, n = self.roots.shape
        index = torch.arange(n, device=self.roots.device).view(-1, *[1] * len(batch), size)
        index = index.expand(-1, *batch, -1)
        return _KroneckerCovariance(self).block(Members(index, index >= 0)).movedim(0, -3)

    def given_first(self, order: Tensor, counts: Tensor, size: int = 1) -> tuple[Marginals, Tensor]:
        return self._dense.given_first(order, counts, size)

    def joint(self) -> Tensor:
        return self._dense.joint()

    def evidence_surrogate(self, prior: Prior, implicit: Tensor | None) -> Tensor:
        return self._dense.evidence_surrogate(prior, implicit)


class _KroneckerCovariance(BlockwiseCovariance):
    def __init__(self, posterior: KroneckerPosterior) -> None:
        self._posterior, self._summary = posterior, posterior.summary
        self._sizes = [part.shape[-1] for part in posterior.vectors]

    def rows(self, index: Tensor) -> Tensor:
        picks = self._posterior.roots.new_zeros(*index.shape, math.prod(self._sizes))
        return self.times(picks.scatter_(-1, index.unsqueeze(-1), 1))

    def times(self, vectors: Tensor) -> Tensor:
        posterior, roots = self._posterior, self._posterior.roots.unsqueeze(-2)
        rotated = posterior.rotated(vectors / roots).mul_(posterior.removed.unsqueeze(-2))
        return _times(posterior.vectors, rotated).div_(roots)

    def block(self, members: Members) -> Tensor:
        index, n, roots = members.index, math.prod(self._sizes), self._posterior.roots
        size, batch = index.shape[-1], roots.shape[:-1]
        if _GATHER_COST * size > self._sizes[0] * sum(self._sizes):  # whole rows are cheaper
            runs, columns = spans(size, len(index) * roots.numel(), index.device, 8), []
            for run in runs:
                rows = self.rows(index[..., run])
                columns.append(rows.take_along_dim(index.unsqueeze(-2), -1))
            return torch.cat(columns, -2)
        shares = self._posterior.removed.expand(*batch, n).reshape(
            batch.numel(), self._sizes[0], -1
        )
        vectors = [part.expand(*batch, -1, -1) for part in self._posterior.vectors]
        vectors = [part.reshape(-1, *part.shape[-2:]) for part in vectors]
        each = [
            _entries(one, shares[member], [part[member] for part in vectors])
            for member, one in enumerate(index.reshape(len(index), -1, size).unbind(1))
        ]
        scales = members.pick(roots)
        block = torch.stack(each, 1).view(*index.shape, size)
        return block.div_(scales.unsqueeze(-1)).div_(scales.unsqueeze(-2))


def _entries(index: Tensor, shares: Tensor, vectors: list[Tensor]) -> Tensor:
    """Return the blocks of Q diag(shares) Q' among each fold's rows, for one member of a batch.

    `shares` has a row for each index of the first factor. Many entries have the same pair of such
    indices, so the sum over the first factor is taken once for each pair.
    """
    (first, *others), device = vectors, index.device
    places = torch.unravel_index(index, [len(part) for part in vectors])
    pairs = [torch.broadcast_tensors(place.unsqueeze(-1), place.unsqueeze(-2)) for place in places]
    (left, right), *rest = ([side.flatten() for side in pair] for pair in pairs)
    keys = torch.minimum(left, right) * len(first) + torch.maximum(left, right)
    keys, owners = keys.unique(return_inverse=True)
    runs = (keys[run] for run in spans(len(keys), len(first), device))
    table = torch.cat([first[run // len(first)] * first[run % len(first)] @ shares for run in runs])
    entries = []
    for run in spans(len(owners), shares.shape[-1], device):
        tails = [part[i[run]] * part[j[run]] for part, (i, j) in zip(others, rest, strict=True)]
        entries.append((table[owners[run]] * _outer(tails)).sum(-1))
    return torch.cat(entries).view(*index.shape, -1)


def _times(factors: Sequence[Tensor], vectors: Tensor) -> Tensor:
    """Multiply (..., k, n) vectors by a Kronecker product. Each step moves one index to the end."""
    count = vectors.shape[-2]
    for factor in factors:
        rows = vectors.unflatten(-1, (factor.shape[-1], -1)).mT.flatten(-3, -2)
        vectors = (rows @ factor.mT).unflatten(-2, (count, -1)).flatten(-2)
    return vectors


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(lambda a, b: (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2), vectors)


def _same_in_every_row(values: Tensor) -> bool:
    return bool((values - values[..., :1]).abs().max() <= _SAME * values.abs().max())


def _require_dense(budget: MemoryBudget) -> None:
    budget.require("the dense form of a Kronecker product")
