"""A dense prior that keeps its kernel and not its matrix, and evaluates entries when asked."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import UnsupportedModelError
from ..gaussian.base import LeanBudget, MemoryBudget, Prior
from ..gaussian.features import spans
from ..gaussian.triangular import times
from ..memory import require_memory
from .forward import Inputs, assemble, guarded, temporaries
from .source import DenseSource, require_finite
from .terms import Index, KernelTerm, terms_of

_TILE_ENTRIES = 4 * 320**2  # of a kernel's temporaries, which should stay in a CPU's cache
_VECTORS = 1000  # of n entries: tiles of the kernel, panels of the inversion, and the posterior's
_SWEEP_MATRICES = 3  # the factor, the kernel of the mode's search, and room for negative sites
_SWEEP_VECTORS = 1400  # the same as `_VECTORS`, with the nodes of a quadrature
NOT_IN_PARTS = (
    "The model's kernel cannot be evaluated on a few rows at a time. `forward` must return "
    "covar_module(x) as it is, with any sums and products inside that kernel. In place of a grid "
    "or an inducing-point kernel, use its base kernel."
)


class UnstoredBudget(LeanBudget):
    """With Gaussian noise there is one matrix: the kernel, then its factor, then the inverse."""

    @property
    def entries(self) -> int:
        return math.prod(self.shape) * (self.rank + _VECTORS)

    @property
    def _covariance_entries(self) -> int:
        return math.prod(self._matrix)

    def require_sweeps(self) -> None:
        width = _SWEEP_MATRICES * self.rank + _SWEEP_VECTORS
        require_memory((*self.shape, width), 1, self.device, "dense inference")


@dataclass(frozen=True)
class UnstoredPrior(Prior):
    """The covariance is the sum of `terms`, each of which must be pointwise."""

    mean: Tensor
    terms: tuple[KernelTerm, ...]
    stores_matrix: ClassVar[bool] = False

    def between(self, rows: Index, columns: Index) -> Tensor:
        """Return the covariance of two sets of rows."""
        return self._sum(lambda term: term.between(rows, columns))

    def matrix(self) -> Tensor:
        n = self.shape[-1]
        weight = max(temporaries(term.kernel, term.x.shape[-1]) for term in self.terms)
        count = math.ceil(n / max(8, math.isqrt(_TILE_ENTRIES // weight)))
        runs = [slice(n * k // count, n * (k + 1) // count) for k in range(count)]
        places = [(rows, columns) for k, rows in enumerate(runs) for columns in runs[k:]]
        batch = self.variance.shape[:-1]
        matrix = assemble((*batch, n, n), places, True, (self.between(*place) for place in places))
        require_finite(self.mean, matrix.sum(-1), self.variance)
        return matrix

    def times(self, vector: Tensor) -> Tensor:
        runs = spans(self.shape[-1], 4 * self.mean.numel(), self.mean.device, least=8)
        return torch.cat([times(self.between(rows, slice(None)), vector) for rows in runs], -1)

    @cached_property
    def variance(self) -> Tensor:
        return self._sum(lambda term: term.variance)

    @property
    def budget(self) -> MemoryBudget:
        return UnstoredBudget(self.shape, self.mean.device)

    def at_rows(self, index: Tensor) -> "UnstoredPrior":
        terms = tuple(term.at(index) for term in self.terms)
        return replace(self, mean=self.mean[..., index], terms=terms)

    def _sum(self, of_term: Callable[[KernelTerm], Tensor]) -> Tensor:
        inputs = (self.terms[0].x,)
        total = guarded(lambda: functools.reduce(torch.add, map(of_term, self.terms)), inputs)
        return total.double()


@dataclass(frozen=True)
class UnstoredSource(DenseSource):
    """Reads a prior whose matrix is too large to keep beside its factor."""

    def budget(self, shape: tuple[int, ...], device: torch.device) -> MemoryBudget:
        return (MemoryBudget if torch.is_grad_enabled() else UnstoredBudget)(shape, device)

    def structured(self, mean: Tensor, lazy: Any) -> Prior:
        return super().structured(mean, lazy) if torch.is_grad_enabled() else unstored(mean, lazy)

    def gives(self, inputs: Inputs, prior: Prior) -> bool:
        return False


def pointwise_terms(lazy: Any) -> list[KernelTerm] | None:
    """Return the terms of a covariance, if any of its entries can be evaluated alone."""
    terms = terms_of(lazy)
    return terms if terms and all(term.pointwise for term in terms) else None


def unstored(mean: Tensor, lazy: Any) -> UnstoredPrior:
    """Return the prior for the mean and the lazy covariance that `forward` gave."""
    if (terms := pointwise_terms(lazy)) is None:
        raise UnsupportedModelError(NOT_IN_PARTS)
    prior = UnstoredPrior(mean, tuple(terms))
    require_finite(mean, prior.variance, prior.variance)
    return prior
