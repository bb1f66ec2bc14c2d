"""Float64 modules and their data, as the tensors that inference works on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from gpytorch import likelihoods
from gpytorch.kernels import InducingPointKernel
from torch import Tensor, nn

from ..errors import UnsupportedModelError
from ..gaussian.base import Marginals, Prior
from ..gaussian.low_rank import LowRankPrior
from ..inference.exact import Exact
from ..inference.laplace import Laplace
from ..inference.rule import SiteRule
from ..likelihoods.density import Density
from ..likelihoods.wrappers import Blurred, streamed
from . import botorch
from .copies import device_of
from .data import TrainingData, as_inputs
from .dense import DenseSource, RowSource
from .forward import Inputs, broadcast, split_inputs
from .inducing import InducingSource, kernel_source
from .likelihood import density_of
from .row_likelihoods import latents_of, row_density, separate_density
from .source import Source
from .units import Units
from .variational import OwnQ, VariationalSource
from .wrapped import gp_of


class Reading(NamedTuple):
    """The choices that the modules themselves do not hold. A stored posterior keeps them."""

    inducing_points: Inputs | None = None
    variational: bool = False  # whether the model's own variational strategy is scored
    called: bool = False  # whether x reached the GP by calling the model
    diagonal_correction: bool = True  # GPyTorch's `sgpr_diagonal_correction`
    given_inputs: Inputs | None = None  # x before a BoTorch model's transform, if it was given
    frozen: tuple[str, ...] = ()  # the parameters that did not require a gradient


@dataclass(frozen=True)
class Problem:
    """A float64 model and likelihood, the data as its GP takes them, and what they come to."""

    model: nn.Module
    likelihood: nn.Module
    data: TrainingData
    reading: Reading
    source: Source
    prior: Prior
    density: Density
    units: Units
    own_q: OwnQ | None = None

    @property
    def given_inputs(self) -> Inputs:
        """x as the user knows it, before any input transform."""
        return self.reading.given_inputs or botorch.original_inputs(self.model, self.data.inputs)

    def given(self, x: Any) -> Inputs:
        """The user's new x as tensors."""
        return as_inputs(split_inputs(self.model, x), "x", self.data.names)

    def new_inputs(self, x: Any) -> Inputs:
        """The same as the GP takes it."""
        return self.units.inputs(self.given(x))

    def state(self) -> dict[str, Any]:
        """The modules and data, from which the tensors can be computed again."""
        modules = self.model, self.likelihood
        return {"modules": modules, "data": tuple(self.data), "reading": self.reading._asdict()}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Problem":
        """The inverse of `state`."""
        model, likelihood = state["modules"]
        data, reading = TrainingData(*state["data"]), Reading(**state["reading"])
        return problem_of(model, likelihood, data, reading)

    def rule(self, wanted: SiteRule) -> SiteRule:
        """The rule to use when this one is asked for."""
        name = type(self.likelihood).__name__
        if self.density.sites is not None:
            return wanted if self.reading.variational else Exact()
        if self.prior.in_rows and not isinstance(wanted, Laplace):
            raise UnsupportedModelError(
                f"{name} is supported under Laplace's method alone. Pass inference='laplace', or "
                "use a LaplaceStrategy."
            )
        if isinstance(wanted, Exact):
            raise UnsupportedModelError(
                f"{name} does not have the Gaussian `forward` that exact inference needs. Pass "
                "inference='laplace' or inference='ep'."
            )
        return wanted


def problem_of(
    model: nn.Module,
    likelihood: nn.Module,
    data: TrainingData,
    reading: Reading,
    *,
    prior: Prior | None = None,
    progress: bool | None = False,
) -> Problem:
    """Evaluate float64 modules on their data. `prior` is theirs, if it is known."""
    data, latents = data.to(device_of(model, likelihood)), latents_of(likelihood)
    source = _source(gp_of(model), data.inputs, reading, latents)
    is_softmax = isinstance(likelihood, likelihoods.SoftmaxLikelihood)
    in_rows = isinstance(source, RowSource)
    if prior is None:
        batch = data.targets.shape[: -2 if in_rows and not is_softmax else -1]
        prior = source.prior(data.inputs, batch, progress)
    own_q = (
        source.own_q(cast(LowRankPrior, prior)) if isinstance(source, VariationalSource) else None
    )
    mean = prior.mean if own_q is None else prior.mean.expand_as(own_q.marginals.mean)
    if in_rows:
        density = row_density(likelihood, data, mean[0])
    elif latents:
        broadcast("y", data.targets.shape[:-1], mean.shape[:-1])
        density = separate_density(likelihood, data)
    else:
        density = density_of(likelihood, data, mean)
    with torch.no_grad():
        shape = density.log_prob(_aligned(mean, data, in_rows, is_softmax)).shape
    source.require_memory(shape, mean.device)
    if in_rows:
        mean = mean.movedim(0, -1).expand(*shape, -1).movedim(-1, 0)
    else:
        mean = mean.expand(shape)
        density = streamed(density, mean)
    prior = replace(prior, mean=mean)  # type: ignore[type-var]
    if own_q is not None:  # what the inducing points leave is noise to the sites
        residual: Tensor = cast(LowRankPrior, prior).residual
        density = Blurred(density, residual)
        own_q = own_q._replace(marginals=Marginals(*(p.expand(shape) for p in own_q.marginals)))
        prior = replace(cast(LowRankPrior, prior), residual=residual.new_zeros(shape[-1]))

    classes = isinstance(likelihood, likelihoods.DirichletClassificationLikelihood)
    stacked = classes or botorch.stacks_outputs(model) or (latents > 0 and not in_rows)
    columns = stacked or (in_rows and not is_softmax)
    units = Units(model, data, reading.called, stacked, columns, classes, density.sites is not None)
    units.log_jacobian  # noqa: B018 (refuses a transform before the work)
    return Problem(model, likelihood, data, reading, source, prior, density, units, own_q)


def _aligned(mean: Tensor, data: TrainingData, in_rows: bool, is_softmax: bool) -> Tensor:
    """The mean with an axis for each of the labels', since its outputs come before them."""
    while in_rows and is_softmax and mean.dim() <= data.targets.dim():
        mean = mean.unsqueeze(1)
    return mean


def _source(gp: nn.Module, inputs: Inputs, reading: Reading, latents: int) -> Source:
    if reading.variational:
        return VariationalSource.of(gp, inputs)
    sparse = any(isinstance(part, InducingPointKernel) for part in gp.modules())
    if sparse and (reading.inducing_points is not None or gp.training):
        raise UnsupportedModelError(
            "An InducingPointKernel works in an ExactGP, and is a low-rank prior already. Use its "
            "base kernel with inducing_points=, or the kernel without them."
        )
    if latents and reading.inducing_points is not None:
        raise UnsupportedModelError(
            "A likelihood of several outputs or classes needs a dense prior. Remove "
            "inducing_points, and use fewer rows if they do not fit."
        )
    if latents:
        return RowSource(gp, latents)
    if reading.inducing_points is not None:
        points = tuple(part.to(inputs[0].device) for part in reading.inducing_points)
        return InducingSource(gp, points)
    return kernel_source(gp, inputs, reading.diagonal_correction) if sparse else DenseSource(gp)
