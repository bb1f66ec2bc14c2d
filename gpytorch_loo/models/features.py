"""Kernels of low rank: features, linear and constant kernels, interpolation, and their sums."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch import kernels, settings
from linear_operator import operators
from torch import Tensor

from ..diagnostics import Diagnostics
from ..gaussian.roots import grid_root
from ..seeding import GLOBAL_SETTINGS
from .forward import Inputs, guarded, join, single_output
from .latent import Latent
from .low_rank import LowRankSource, Projection, sparse_kernel_notes
from .modules import keeps_forward
from .terms import KernelTerm, terms_of

_SMALLEST = 1e-7  # the least singular value, as a share of the largest, in a change of basis


class NotLowRankError(ValueError):
    """Some part of a covariance is dense, or its rank is too high to be of use."""


class Factored(NamedTuple):
    """The covariance features features' + diag(residual)."""

    features: Tensor  # (..., n, rank)
    residual: Tensor  # (..., n)
    exact: bool = True  # see `Root`

    @staticmethod
    def of(features: Tensor, *, exact: bool = True) -> "Factored":
        """Return the covariance of these features alone."""
        return Factored(features, features.new_zeros(features.shape[-2]), exact)

    def scaled(self, scale: Tensor | float) -> "Factored":
        """Multiply the covariance by a scale of shape (..., 1, 1)."""
        if not isinstance(scale, Tensor):
            return self
        return Factored(self.features * scale.sqrt(), self.residual * scale[..., 0], self.exact)


def factored(covariance: Any, most: int) -> Factored:
    """Read a `LinearOperator` as features of rank up to `most`, plus a diagonal."""
    if (terms := terms_of(covariance)) is not None:
        return _sum(_of_term(term, most).scaled(term.scale) for term in terms)
    if isinstance(covariance, operators.RootLinearOperator):
        return Factored.of(covariance.root.to_dense())
    if isinstance(covariance, operators.DiagLinearOperator):
        residual = covariance.diagonal(dim1=-2, dim2=-1)
        return Factored(residual.new_zeros(residual.shape[-1], 0), residual)
    if isinstance(covariance, operators.SumLinearOperator):
        return _sum(factored(part, most) for part in covariance.linear_ops)
    if isinstance(covariance, operators.ConstantMulLinearOperator):
        return factored(covariance.base_linear_op, most).scaled(covariance.expanded_constant)
    if isinstance(covariance, operators.SumBatchLinearOperator):
        features, residual, exact = factored(covariance.base_linear_op, most)
        residual = residual.expand(features.shape[:-1]).sum(-2)
        return Factored(features.movedim(-3, -2).flatten(-2), residual, exact)
    if isinstance(covariance, operators.MatmulLinearOperator):
        left, right = covariance.left_linear_op.to_dense(), covariance.right_linear_op.to_dense()
        if torch.equal(left, right.mT):
            return Factored.of(left)
    if isinstance(covariance, operators.InterpolatedLinearOperator):
        index, weights = covariance.left_interp_indices, covariance.left_interp_values
        symmetric = torch.equal(index, covariance.right_interp_indices) and torch.equal(
            weights, covariance.right_interp_values
        )
        if symmetric and (root := grid_root(covariance.base_linear_op, most)):
            return Factored.of(_interpolated(index, weights, root.features), exact=root.exact)
    raise NotLowRankError(f"A {type(covariance).__name__} has no features of rank up to {most:,}.")


def _of_term(term: KernelTerm, most: int) -> Factored:
    kernel, x = term.kernel, term.x
    if keeps_forward(kernel, kernels.ConstantKernel):
        return Factored.of(kernel.constant.sqrt().unsqueeze(-1) * x.new_ones(*x.shape[:-1], 1))
    if not keeps_forward(kernel, kernels.ProductKernel):
        return factored(term.operator(), most)
    features, exact = x.new_ones(x.shape[-2], 1), True
    for part in (factored(one(x, **term.params), most) for one in kernel.kernels):
        if features.shape[-1] * part.features.shape[-1] > most or bool(part.residual.any()):
            raise NotLowRankError(f"A ProductKernel has no features of rank up to {most:,}.")
        features = (features.unsqueeze(-1) * part.features.unsqueeze(-2)).flatten(-2)
        exact = exact and part.exact
    return Factored.of(features, exact=exact)


def _sum(summands: Iterable[Factored]) -> Factored:
    first, *others = parts = list(summands)
    if not others:
        return first
    batch = torch.broadcast_shapes(*(part.features.shape[:-2] for part in parts))
    features = torch.cat([part.features.expand(*batch, -1, -1) for part in parts], -1)
    residual = sum((part.residual for part in others), first.residual)
    return Factored(features, residual, all(part.exact for part in parts))


def _interpolated(index: Tensor, weights: Tensor, nodes: Tensor) -> Tensor:
    """Return each row's weighted sum of the features at its nodes of the grid."""
    batch, (count, rank) = index.shape[:-2], nodes.shape[-2:]
    offsets = count * torch.arange(batch.numel(), device=index.device).view(*batch, 1, 1)
    sums = torch.nn.functional.embedding_bag(
        (index + offsets).flatten(0, -2),
        nodes.expand(*batch, -1, -1).reshape(-1, rank).contiguous(),
        per_sample_weights=weights.to(nodes).flatten(0, -2),
        mode="sum",
    )
    return sums.view(*index.shape[:-1], rank)


@dataclass(frozen=True)
class FeatureSource(LowRankSource):
    """Reads a kernel that has low rank by its own definition.

    Attributes:
        rank: That of the features at a few rows. A grid that adapts to x may have another.
        diagonal_correction: GPyTorch's `sgpr_diagonal_correction` when the model was read.
    """

    rank: int
    diagonal_correction: bool
    row_by_row: bool = True

    @property
    def diagnostics(self) -> Diagnostics:
        return sparse_kernel_notes(self.model)

    def read(self, inputs: Inputs, most: int) -> tuple[Tensor, Factored]:
        """Return the prior mean and the covariance at these rows."""
        with GLOBAL_SETTINGS, settings.sgpr_diagonal_correction(self.diagonal_correction):
            prior = single_output(self.model, inputs)
            return prior.mean.double(), factored(prior.lazy_covariance_matrix, most)

    def project(self, inputs: Inputs) -> Projection:
        mean, (features, residual, _) = self.read(inputs, 4 * self.rank)
        features, residual = features.double(), residual.double()
        anchor = mean.new_zeros(())  # `row_by_row` has been checked already
        return Projection(mean, features, residual, lambda: torch.diag_embed(residual), anchor)

    def extend(self, inputs: Inputs, new: Inputs) -> tuple[Latent, Tensor]:
        if self.row_by_row:
            return super().extend(inputs, new)
        n, joined = inputs[0].shape[-2], join(inputs, new)
        mean, features, residual, _, _ = guarded(lambda: self.project(joined), new)
        with torch.no_grad():
            before = guarded(lambda: self.project(inputs), inputs).features
        now, own, residual = features[..., :n, :], features[..., n:, :], residual[..., n:]
        cross = own.mT
        if before.shape[-1] != now.shape[-1] or not torch.allclose(before, now, atol=1e-12):
            # The new rows have changed the features, as they do if a grid grows to hold them.
            cross = torch.linalg.pinv(before, rtol=_SMALLEST) @ now @ cross
        variance = residual + own.square().sum(-1)
        prior = Latent(mean[..., n:], variance, lambda: torch.diag_embed(residual) + own @ own.mT)
        return prior, cross


class SparseKernelSource(FeatureSource):
    """An `InducingPointKernel` that is the whole kernel."""

    trains_on_bound = True  # that of Titsias 2009
