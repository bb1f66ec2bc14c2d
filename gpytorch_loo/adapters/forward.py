"""A model's `forward` as a prior over the training points, and as predictions at new ones."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..errors import NumericalError, UnsupportedModelError, require
from ..gaussian.base import SitePosterior
from ..gaussian.dense import DensePrior
from ..gaussian.triangular import times
from ..memory import require_memory
from .covariance import dense_covariance, to_dense
from .deferred import DeferredCovariance

T = TypeVar("T")

#: An upper bound on the n x n matrices alive at once, in inference or in a training step.
MATRICES = 5


def split_inputs(model: nn.Module, x: Any) -> tuple[Any, ...]:
    """`x` as one array for each argument of `forward`. A tuple of rows is a single array."""
    if isinstance(x, tuple | list) and x and all(getattr(part, "ndim", 0) for part in x):
        parameters = inspect.signature(model.forward).parameters.values()
        required = sum(
            p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters
        )
        if len(x) == required > 1:
            return tuple(x)
    return (x,)


def arguments_for(module: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Integers become coordinates, unless the module looks as if it indexes with them."""
    if len(inputs) > 1 or any(isinstance(part, nn.Embedding) for part in module.modules()):
        return inputs
    return (inputs[0].double(),)


def prior_of(model: nn.Module, inputs: tuple[Tensor, ...]) -> DensePrior:
    """The prior of a float64 model. It has a graph if gradients are enabled."""
    n, device = inputs[0].shape[-2], inputs[0].device
    require_dense_memory(inputs[0].shape[:-1], device)

    def evaluate() -> tuple[Tensor, Tensor]:
        prior = _forward(model, inputs)
        require_dense_memory((*prior.batch_shape, n), device)
        mean = prior.mean.double().expand(*prior.batch_shape, n)
        return mean, dense_covariance(prior.lazy_covariance_matrix)

    mean, covariance = _guarded(evaluate, inputs)
    remedy = "Check the model's parameters for NaN, and the scale of that row of x."
    require(mean.isfinite(), "the prior mean", mean, "finite", remedy, NumericalError)
    sums, variance = covariance.detach().sum(-1), covariance.diagonal(dim1=-2, dim2=-1)
    require(sums.isfinite(), "the prior covariance", sums, "finite", remedy, NumericalError)
    require(variance >= 0, "the prior variance", variance, "zero or more", "Check the kernel.")
    return DensePrior(mean, covariance)


def require_dense_memory(shape: tuple[int, ...], device: torch.device) -> None:
    """Refuse inference on latent values of this shape, (..., n), if it would not fit."""
    require_memory((*shape, shape[-1]), MATRICES, device, "dense inference")


def gives_prior(model: nn.Module, inputs: tuple[Tensor, ...], prior: DensePrior) -> bool:
    """Whether the model's mean and a few rows of its covariance are those of `prior`."""

    def evaluate() -> bool:
        own = _forward(model, inputs)
        size = min(4, prior.mean.shape[-1] - 1)
        lazy = own.lazy_covariance_matrix
        pairs = [
            (own.mean, prior.mean),
            (lazy.diagonal(dim1=-2, dim2=-1), prior.variance),
            (to_dense(lazy[..., :size, size:]), prior.covariance[..., :size, size:]),
        ]
        return all(torch.allclose(a.double(), b, rtol=1e-9, atol=1e-12) for a, b in pairs)

    return prior.mean.shape[-1] > 1 and _guarded(evaluate, inputs)


def predict(
    model: nn.Module,
    inputs: tuple[Tensor, ...],
    posterior: SitePosterior,
    new_inputs: tuple[Tensor, ...],
    dtype: torch.dtype,
) -> MultivariateNormal:
    """The joint latent distribution at new inputs, differentiable in them."""
    joined = tuple(_join(old, new) for old, new in zip(inputs, new_inputs, strict=True))
    weights = posterior.summary.weights
    n, m = weights.shape[-1], new_inputs[0].shape[-2]
    batch = broadcast("x", joined[0].shape[:-2], weights.shape[:-1])
    require_memory((*batch, n, m), 4, weights.device, "this prediction")

    def evaluate() -> tuple[Tensor, Tensor, Tensor, Any]:
        joint = _forward(model, joined)
        lazy = joint.lazy_covariance_matrix
        own, cross = lazy[..., n:, n:], to_dense(lazy[..., :n, n:]).double()
        return joint.mean[..., n:], own.diagonal(dim1=-2, dim2=-1), cross, own

    prior_mean, prior_variance, cross, own = _guarded(evaluate, new_inputs)
    mean = prior_mean + times(cross.mT, weights)
    first, second = posterior.reduction(cross)
    variance = prior_variance - first.square().sum(-2) + second.square().sum(-2)

    def covariance() -> Tensor:
        require_memory((*batch, m, m), 3, weights.device, "the joint covariance")
        prior = _guarded(lambda: to_dense(own), new_inputs)
        return prior - first.mT @ first + second.mT @ second

    lazy = DeferredCovariance(variance.expand_as(mean).to(dtype), covariance)
    return MultivariateNormal(mean.to(dtype), lazy)


def broadcast(name: str, shape: tuple[int, ...], model_shape: tuple[int, ...]) -> torch.Size:
    """The batch shape that an argument and the model share."""
    try:
        return torch.Size(torch.broadcast_shapes(shape, model_shape))
    except RuntimeError:
        raise ValueError(
            f"{name} has batch shape {tuple(shape)}, which does not broadcast with the model's, "
            f"{tuple(model_shape)}. Give them the same leading axes."
        ) from None


def _join(old: Tensor, new: Tensor) -> Tensor:
    if new.shape[-1] != old.shape[-1]:
        raise ValueError(
            f"x has {new.shape[-1]} columns, but the training inputs have {old.shape[-1]}. Pass "
            f"the same columns, and a single point as a 1 x {old.shape[-1]} matrix."
        )
    batch = broadcast("x", new.shape[:-2], old.shape[:-2])
    return torch.cat([part.to(old.device).expand(*batch, -1, -1) for part in (old, new)], -2)


def _forward(model: nn.Module, inputs: tuple[Tensor, ...]) -> MultivariateNormal:
    prior = model.forward(*arguments_for(model, inputs))
    if isinstance(prior, MultitaskMultivariateNormal):
        raise UnsupportedModelError(
            "model has several outputs for each row, and only one is supported. Score a "
            "single-output model for each of them."
        )
    if not isinstance(prior, MultivariateNormal) or prior.event_shape != inputs[0].shape[-2:-1]:
        raise UnsupportedModelError(
            f"model.forward must return a gpytorch MultivariateNormal over the "
            f"{inputs[0].shape[-2]} rows of x, but returns a {type(prior).__name__} of shape "
            f"{tuple(getattr(prior, 'event_shape', getattr(prior, 'shape', ())))}. Pass the GP "
            "itself, with any feature network inside its forward."
        )
    return prior


@contextmanager
def deterministic_algebra() -> Iterator[None]:
    """Above 800 points GPyTorch's solves and roots would turn iterative and random."""
    with gpytorch.settings.max_cholesky_size(math.inf), gpytorch.settings.lazily_evaluate_kernels():
        yield


@deterministic_algebra()
def _guarded(evaluate: Callable[[], T], inputs: tuple[Tensor, ...]) -> T:
    """Run the user's code, which may mix float32 tensors of its own into the float64 ones."""
    try:
        try:
            return evaluate()
        except RuntimeError as error:
            if "type" not in str(error):
                raise
        with _InFloat64():
            return evaluate()
    except (NotImplementedError, torch.cuda.OutOfMemoryError):
        raise
    except (RuntimeError, IndexError) as error:
        shapes = " and ".join(str(tuple(part.shape)) for part in inputs)
        raise ValueError(
            f"model.forward fails on x of shape {shapes}: {error} Check that x has a row for "
            "each point and the columns that the model was built for."
        ) from error


class _InFloat64(TorchFunctionMode):
    """Widens the float32 arguments of any torch function that refuses them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def widen(value: Any) -> Any:
            return value.double() if getattr(value, "dtype", None) is torch.float32 else value

        try:
            return func(*args, **(kwargs or {}))
        except RuntimeError:
            return func(*map(widen, args), **{k: widen(v) for k, v in (kwargs or {}).items()})
