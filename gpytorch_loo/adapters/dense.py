"""A model's `forward` as a dense prior, with one output or several."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch import variational
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor, nn

from ..errors import UnsupportedModelError
from ..gaussian.blocks import BlockPrior
from ..gaussian.dense import DensePrior
from ..gaussian.triangular import diagonal
from ..memory import require_memory
from .covariance import interleaved, to_dense
from .forward import Inputs, T, broadcast, distribution_of, guarded, join, rows_of, single_output
from .source import Latent, Source, require_finite

#: Upper bounds on the n x n matrices alive at once, in inference or in a training step.
MATRICES, _ROW_MATRICES = 5, 8
_MIN_RUN = 256  # new rows at a time


@dataclass(frozen=True)
class DenseSource(Source):
    """One latent value to a row."""

    model: nn.Module

    def prior(self, inputs: Inputs, batch: tuple[int, ...], progress: bool | None) -> DensePrior:
        n, device = inputs[0].shape[-2], inputs[0].device
        self.require_memory((*batch, n), device)
        self.require_memory(inputs[0].shape[:-1], device)

        def evaluate() -> tuple[Tensor, Tensor]:
            prior = single_output(self.model, inputs)
            self.require_memory((*prior.batch_shape, n), device)
            mean = prior.mean.double().expand(*prior.batch_shape, n)
            return mean, to_dense(prior.lazy_covariance_matrix).double().contiguous()

        mean, covariance = self._run(evaluate, inputs)
        require_finite(mean, covariance.detach().sum(-1), diagonal(covariance))
        return DensePrior(mean, covariance)

    def _run(self, evaluate: Callable[[], T], inputs: Inputs) -> T:
        return guarded(evaluate, inputs)

    def require_memory(self, shape: tuple[int, ...], device: torch.device) -> None:
        remedy = "Pass inducing_points= for a low-rank prior, use fewer rows at a time"
        require_memory((*shape, shape[-1]), MATRICES, device, "dense inference", remedy=remedy)

    def extend(self, inputs: Inputs, new: Inputs) -> tuple[Latent, Tensor]:
        joined, n = join(inputs, new), inputs[0].shape[-2]

        def evaluate() -> tuple[Latent, Tensor]:
            joint = single_output(self.model, joined)
            lazy = joint.lazy_covariance_matrix
            own, cross = lazy[..., n:, n:], to_dense(lazy[..., :n, n:]).double()
            variance = own.diagonal(dim1=-2, dim2=-1)
            prior = Latent(
                joint.mean[..., n:], variance, lambda: self._run(lambda: to_dense(own), new)
            )
            return prior, cross

        return self._run(evaluate, new)

    def gives(self, inputs: Inputs, prior: DensePrior) -> bool:
        """Whether the model's mean and a few rows of its covariance are those of `prior`."""

        def evaluate() -> bool:
            own = single_output(self.model, inputs)
            size = min(4, prior.mean.shape[-1] - 1)
            lazy = own.lazy_covariance_matrix
            pairs = [
                (own.mean, prior.mean),
                (lazy.diagonal(dim1=-2, dim2=-1), prior.variance),
                (to_dense(lazy[..., :size, size:]), prior.covariance[..., :size, size:]),
            ]
            return all(torch.allclose(a.double(), b, rtol=1e-9, atol=1e-12) for a, b in pairs)

        return prior.mean.shape[-1] > 1 and self._run(evaluate, inputs)


@dataclass(frozen=True)
class RowSource(Source):
    """Several latent values to a row: a multitask `forward`, or a batch of latent functions."""

    model: nn.Module
    outputs: int

    def prior(self, inputs: Inputs, batch: tuple[int, ...], progress: bool | None) -> BlockPrior:
        self.require_memory((*batch, inputs[0].shape[-2]), inputs[0].device)
        mean, covariance = self._joint(inputs, check=True)
        sums, variance = (
            part.unflatten(-1, (-1, self.outputs))
            for part in (covariance.detach().sum(-1), diagonal(covariance))
        )
        require_finite(mean, sums, variance)
        return BlockPrior(mean.movedim(-1, 0), covariance.contiguous())

    def require_memory(self, shape: tuple[int, ...], device: torch.device) -> None:
        size, work = self.outputs * shape[-1], f"inference on {self.outputs} outputs"
        require_memory((*shape[:-1], size, size), _ROW_MATRICES, device, work)

    def extend(self, inputs: Inputs, new: Inputs) -> tuple[Latent, Tensor]:
        n = inputs[0].shape[-2]
        run, old, parts = max(n // 2, _MIN_RUN), n * self.outputs, []
        for start in range(0, max(new[0].shape[-2], 1), run):
            mean, joint = self._joint(join(inputs, rows_of(new, slice(start, start + run))))
            moments = mean[..., n:, :].flatten(-2), diagonal(joint)[..., old:]
            parts.append([part.clone() for part in (*moments, joint[..., :old, old:])])
        mean, variance, cross = (torch.cat(runs, -1) for runs in zip(*parts, strict=True))
        return Latent(mean, variance, lambda: self._joint(new)[1], self.outputs), cross

    def _joint(self, inputs: Inputs, *, check: bool = False) -> tuple[Tensor, Tensor]:
        """The mean, (..., n, c), and the covariance row by row."""

        def evaluate() -> tuple[Tensor, Tensor]:
            prior, n = distribution_of(self.model, inputs), inputs[0].shape[-2]
            multitask = isinstance(prior, MultitaskMultivariateNormal)
            if check:
                batch = prior.batch_shape if multitask else prior.batch_shape[:-1]
                self.require_memory((*batch, n), inputs[0].device)
            covariance = to_dense(prior.lazy_covariance_matrix).double()
            if not multitask:
                return self._mix(prior.mean.double().expand(*prior.batch_shape, n), covariance)
            if not prior._interleaved:
                tiles = covariance.unflatten(-1, (-1, n)).unflatten(-3, (-1, n))
                covariance = tiles.transpose(-4, -3).mT.reshape(covariance.shape)
            return prior.mean.double(), covariance

        mean, covariance = guarded(evaluate, inputs)
        if mean.shape[-1] != self.outputs:
            raise ValueError(
                f"The likelihood takes {self.outputs} latent values for each row, but the model "
                f"gives {mean.shape[-1]}. Give its mean and kernel batch_shape=[{self.outputs}], "
                "or build the likelihood for the model's number."
            )
        return mean.expand(
            *broadcast("x", mean.shape[:-2], covariance.shape[:-2]), -1, -1
        ), covariance

    def _mix(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a batch of latent functions into outputs, as the model's strategy does."""
        strategy = getattr(self.model, "variational_strategy", None)
        is_lmc = isinstance(strategy, variational.LMCVariationalStrategy)
        axis = getattr(strategy, "latent_dim" if is_lmc else "task_dim", -1)
        if axis >= 0:
            axis -= max(mean.dim() - 1, 1)
        base = getattr(strategy, "base_variational_strategy", None)
        count = getattr(strategy, "num_latents" if is_lmc else "num_tasks", None)
        if base is None and mean.dim() == 1:
            raise UnsupportedModelError(
                f"The likelihood takes {self.outputs} latent values for each row, but the model "
                f"gives one. Give its mean and kernel batch_shape=[{self.outputs}]."
            )
        shape = (1,) * (1 - axis - mean.dim()) + mean.shape
        if count is not None:  # the latent functions may share their prior
            shape = torch.broadcast_shapes(shape, (count, *(1,) * -axis))
        mean = mean.expand(shape).movedim(axis - 1, -2)
        covariance = covariance.expand(*shape, -1).movedim(axis - 2, -3)
        if strategy is None or not is_lmc:
            return mean.mT, interleaved(covariance)
        weights = strategy.lmc_coefficients.movedim(axis - 1, -2).expand(*mean.shape[:-1], -1)
        products = weights.unsqueeze(-1) * weights.unsqueeze(-2)
        mixed = torch.einsum("...qij,...qab->...iajb", covariance, products)
        mixed = mixed.flatten(-4, -3).flatten(-2)
        diagonal(mixed).add_(strategy.jitter_val)
        return mean.mT @ weights, mixed
