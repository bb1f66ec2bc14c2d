"""Priors of low rank: from inducing points, or from an `InducingPointKernel`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.kernels import InducingPointKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor, nn

from .. import findings
from ..diagnostics import Diagnostics
from ..errors import NumericalError, UnsupportedModelError
from ..gaussian.base import MemoryBudget, Prior
from ..gaussian.features import spans
from ..gaussian.low_rank import LowRankBudget, LowRankPrior
from ..gaussian.triangular import diagonal, identity
from ..likelihoods.density import Density
from ..likelihoods.wrappers import Blurred
from ..seeding import GLOBAL_SETTINGS
from ..workers import bar
from .data import TrainingData, as_inputs
from .forward import Inputs, T, guarded, join, rows_of, single_output, split_inputs, to_dense
from .latent import Latent
from .modules import keeps_forward
from .source import DenseSource, Source, require_finite

if TYPE_CHECKING:
    from .problem import Snapshot

_RELATIVE_JITTERS = (1e-10, 1e-8, 1e-6)
_MIN_RUN = 1024


class Projection(NamedTuple):
    """The prior at some rows, as f = mean + features w + a remainder, with w standard normal."""

    mean: Tensor
    features: Tensor
    residual: Tensor  # the remainder's variances
    remainder: Callable[[], Tensor]  # computes the remainder's covariance
    anchor: Tensor  # the matrix that defines w, which must not depend on the rows


class LowRankSource(Source):
    """Reads a low-rank prior a few thousand rows at a time, or all at once for gradients."""

    rank: int

    @abstractmethod
    def project(self, inputs: Inputs) -> Projection:
        """Return the low-rank prior at these rows."""

    def runs(self, n: int, device: torch.device) -> list[slice]:
        whole = torch.is_grad_enabled() or self.model.training
        return [slice(0, n)] if whole else spans(n, self.rank, device, _MIN_RUN)

    def budget(self, shape: tuple[int, ...], device: torch.device) -> MemoryBudget:
        return LowRankBudget(shape, device, features=self.rank)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics([findings.INDUCING_POINTS(count=self.rank)])

    def prior(
        self, inputs: Inputs, admit: Callable[[MemoryBudget], None], progress: bool | None
    ) -> LowRankPrior:
        n, device = inputs[0].shape[-2], inputs[0].device
        runs = self.runs(n, device)
        first = guarded(lambda: self.project(rows_of(inputs, runs[0])), inputs)
        mean, features, residual = first[:3]
        shape = (*torch.broadcast_shapes(mean.shape[:-1], features.shape[:-2]), n)
        admit(self.budget(shape, device))
        if len(runs) > 1:
            mean, residual = mean.new_empty(shape), mean.new_empty(shape)
            features = features.new_empty(*features.shape[:-2], n, self.rank)
            with bar(progress, "Projecting", n, "point") as shown:
                for rows in runs:
                    part = first if rows is runs[0] else self._like(first, rows_of(inputs, rows))
                    mean[..., rows], features[..., rows, :], residual[..., rows] = part[:3]
                    shown.update(rows.stop - rows.start)
        prior = LowRankPrior(mean.expand(shape), features.contiguous(), residual)
        require_finite(mean, prior.detach().variance, residual)
        return prior

    def _like(self, first: Projection, inputs: Inputs) -> Projection:
        """Project more rows, and check that they have the same `anchor` as the `first` rows."""
        part = guarded(lambda: self.project(inputs), inputs)
        if not torch.allclose(part.anchor, first.anchor, rtol=1e-6, atol=1e-9):
            raise UnsupportedModelError(
                "The model's covariance at its inducing points depends on which other rows "
                "`forward` is given, as it does if forward standardises x or a grid adapts to it. "
                "Use statistics that are stored in the model, and fixed grid_bounds."
            )
        return part

    def extend(self, inputs: Inputs, new: Inputs) -> tuple[Latent, Tensor]:
        join(rows_of(inputs, slice(0)), rows_of(new, slice(0)))  # checks the columns
        mean, features, residual, remainder, _ = guarded(lambda: self.project(new), new)
        variance = residual + features.square().sum(-1)
        prior = Latent(mean, variance, lambda: guarded(remainder, new) + features @ features.mT)
        return prior, features.mT


@dataclass(frozen=True)
class InducingSource(LowRankSource):
    """A prior whose w is the whitened latent values at the inducing `points`.

    If `jitter` is None, the smallest of a few jitters that allows a factorisation is used.
    """

    points: Inputs
    jitter: float | None = None
    nugget: float = 0.0  # added to every variance

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.points[0].shape[-2]

    def project(self, inputs: Inputs) -> Projection:
        m = self.rank
        joint = single_output(self.model, join(self.points, inputs, ("inducing_points", "x")))
        lazy = joint.lazy_covariance_matrix
        anchor, at_rows = to_dense(lazy[..., :m, :m]).double(), lazy[..., m:, m:]
        cross = to_dense(lazy[..., m:, :m]).double()
        upper = self.root(anchor).mT
        features = torch.linalg.solve_triangular(upper, cross, upper=True, left=False)
        # For a valid kernel, only rounding can make the residual negative.
        variance = at_rows.diagonal(dim1=-2, dim2=-1)
        residual = (variance - features.square().sum(-1)).clamp_min(0)
        residual = residual.where(variance >= 0, variance)

        def remainder() -> Tensor:
            matrix = to_dense(at_rows) - features @ features.mT
            return matrix + self.nugget * identity(matrix.shape[-1], matrix)

        mean = joint.mean[..., m:].double()
        return Projection(mean, features, residual + self.nugget, remainder, anchor)

    def root(self, covariance: Tensor) -> Tensor:
        """Return the Cholesky factor of the points' covariance, with a jitter for each member."""
        scale, eye = diagonal(covariance).mean(-1)[..., None, None], identity(self.rank, covariance)
        require_finite(scale.new_zeros(()), covariance.detach().sum(-1), diagonal(covariance))
        relative = [share * scale.clamp_min(1e-200) for share in _RELATIVE_JITTERS]
        jitter = relative.pop(0) if self.jitter is None else torch.full_like(scale, self.jitter)
        for more in (*relative, None):
            lower, info = torch.linalg.cholesky_ex(covariance + jitter * eye)
            if not bool(info.any()):
                return lower
            if more is not None:
                jitter = jitter + more * (info != 0)[..., None, None]
        raise NumericalError(
            "The covariance at the inducing points is not positive semi-definite. Check the kernel."
        )


@dataclass(frozen=True)
class SparseKernelSource(LowRankSource):
    """An `InducingPointKernel` in eval mode, where GPyTorch may restore the kernel's diagonal."""

    rank: int
    diagonal_correction: bool
    trains_on_bound = True  # that of Titsias 2009

    def project(self, inputs: Inputs) -> Projection:
        prior = single_output(self.model, inputs)
        lazy = prior.lazy_covariance_matrix
        kernel = lazy.kernel
        root = kernel._inducing_inv_root
        features = to_dense(kernel.base_kernel(lazy.x1, kernel.inducing_points)) @ root
        left = kernel.base_kernel(lazy.x1, diag=True) - features.square().sum(-1)
        residual = left.clamp_min(0) * self.diagonal_correction
        mean = prior.mean.double()
        return Projection(mean, features, residual, lambda: torch.diag_embed(residual), root)


@dataclass(frozen=True)
class _DenseSparseKernel(DenseSource):
    """A dense prior whose kernel has an `InducingPointKernel` among other parts.

    `diagonal_correction` is the value of GPyTorch's setting when the model was read.
    """

    diagonal_correction: bool

    @property
    def diagnostics(self) -> Diagnostics:
        sparse = (part for part in self.model.modules() if isinstance(part, InducingPointKernel))
        count = sum(kernel.inducing_points.shape[-2] for kernel in sparse)
        return Diagnostics([findings.INDUCING_POINTS(count=count)])

    def _run(self, evaluate: Callable[[], T], inputs: Inputs) -> T:
        with GLOBAL_SETTINGS, settings.sgpr_diagonal_correction(self.diagonal_correction):
            return guarded(evaluate, inputs)


def sparse_kernel_source(model: nn.Module, snapshot: "Snapshot") -> Source:
    """Read a GP with an `InducingPointKernel`: as low-rank if that is the whole kernel."""
    if snapshot.inducing_points is not None or model.training:
        raise UnsupportedModelError(
            "An InducingPointKernel works in an ExactGP, and is a low-rank prior already. Use its "
            "base kernel with inducing_points=, or the kernel without them."
        )
    inputs, diagonal_correction = snapshot.data.inputs, snapshot.diagonal_correction
    few = rows_of(inputs, slice(2))
    lazy = guarded(lambda: single_output(model, few), inputs).lazy_covariance_matrix
    if isinstance(lazy, LazyEvaluatedKernelTensor) and torch.equal(lazy.x1, lazy.x2):
        kernel = lazy.kernel
        if keeps_forward(kernel, InducingPointKernel):
            return SparseKernelSource(model, kernel.inducing_points.shape[-2], diagonal_correction)
    return _DenseSparseKernel(model, diagonal_correction)


def inducing_inputs(model: nn.Module | None, points: Any, data: TrainingData) -> Inputs:
    """Check the user's locations, and put named columns in the order of the data's."""
    if getattr(points, "ndim", 1) == 0 or isinstance(points, int | float):
        raise ValueError(
            f"inducing_points must be locations, with the columns of x, but is {points!r}. Pass "
            "some rows, such as x[torch.randperm(len(x))[:128]], or the centres of k-means."
        )
    arrays = (points,) if model is None else split_inputs(model, points)
    inputs = as_inputs(arrays, "inducing_points", data.names)
    if not inputs[0].shape[-2]:
        raise ValueError("inducing_points has no rows. Pass at least one location, or None.")
    return tuple(part.detach().clone() for part in inputs)


def without_residual(prior: Any, density: Density) -> tuple[Prior, Density]:
    """Move a low-rank prior's residual variance into the likelihood, as the ELBO has it."""
    shared = replace(prior, residual=prior.residual.new_zeros(prior.shape[-1]))
    return shared, Blurred(density, prior.residual)
