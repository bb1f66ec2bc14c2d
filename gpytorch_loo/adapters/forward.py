"""Calling a model's `forward`: its arguments, in float64, with errors that name the cause."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..errors import UnsupportedModelError
from ..memory import is_allocation_failure
from ..seeding import GLOBAL_SETTINGS

T = TypeVar("T")
Inputs = tuple[Tensor, ...]  # the arguments of `forward`, each (..., rows, columns)
SEVERAL_FOR_ONE = (
    "model has several outputs for each row, but its likelihood takes one. Use a "
    "MultitaskGaussianLikelihood or a SoftmaxLikelihood, or score a model for each output. In "
    "place of task_indices, make the task a column of x, with an IndexKernel on it."
)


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


def broadcast(name: str, shape: tuple[int, ...], model_shape: tuple[int, ...]) -> torch.Size:
    """The batch shape that an argument and the model share."""
    try:
        return torch.Size(torch.broadcast_shapes(shape, model_shape))
    except RuntimeError:
        raise ValueError(
            f"{name} has batch shape {tuple(shape)}, which does not broadcast with the model's, "
            f"{tuple(model_shape)}. Give them the same leading axes."
        ) from None


def join(
    first: Inputs, second: Inputs, names: tuple[str, str] = ("the training inputs", "x")
) -> Inputs:
    """The rows of both, on the device of the first."""
    joined = []
    for old, new in zip(first, second, strict=True):
        if new.shape[-1] != old.shape[-1]:
            raise ValueError(
                f"{names[1]} has {new.shape[-1]} columns, but {names[0]} have {old.shape[-1]}. "
                f"Pass the same columns, and a single point as a 1 x {old.shape[-1]} matrix."
            )
        batch = broadcast(names[1], new.shape[:-2], old.shape[:-2])
        joined.append(torch.cat([p.to(old.device).expand(*batch, -1, -1) for p in (old, new)], -2))
    return tuple(joined)


def rows_of(inputs: Inputs, rows: slice) -> Inputs:
    """Some rows of each argument."""
    return tuple(part[..., rows, :] for part in inputs)


def distribution_of(model: nn.Module, inputs: Inputs) -> MultivariateNormal:
    """What `forward` returns, with one output or several."""
    prior = model.forward(*arguments_for(model, inputs))
    if not isinstance(prior, MultivariateNormal) or prior.event_shape[0] != inputs[0].shape[-2]:
        raise UnsupportedModelError(
            f"model.forward must return a gpytorch MultivariateNormal over the "
            f"{inputs[0].shape[-2]} rows of x, but returns a {type(prior).__name__} of shape "
            f"{tuple(getattr(prior, 'event_shape', getattr(prior, 'shape', ())))}. Pass the GP "
            "itself, with any feature network inside its forward."
        )
    return prior


def single_output(model: nn.Module, inputs: Inputs) -> MultivariateNormal:
    """The same, where each row must have one latent value."""
    prior = distribution_of(model, inputs)
    if isinstance(prior, MultitaskMultivariateNormal):
        raise UnsupportedModelError(SEVERAL_FOR_ONE)
    return prior


@contextmanager
def deterministic_algebra() -> Iterator[None]:
    """Above 800 points GPyTorch's solves and roots would turn iterative and random."""
    with GLOBAL_SETTINGS, settings.max_cholesky_size(math.inf), settings.lazily_evaluate_kernels():
        yield


@deterministic_algebra()
def guarded(evaluate: Callable[[], T], inputs: tuple[Tensor, ...]) -> T:
    """Run the user's code, which may mix float32 tensors of its own into the float64 ones."""
    try:
        try:
            return evaluate()
        except RuntimeError as error:
            if "type" not in str(error) or is_allocation_failure(error):
                raise
        with _InFloat64():
            return evaluate()
    except (NotImplementedError, torch.cuda.OutOfMemoryError):
        raise
    except (RuntimeError, IndexError) as error:
        if is_allocation_failure(error):
            raise MemoryError(
                f"The machine ran out of memory in model.forward: {error} Free some memory, or use "
                "fewer rows at a time."
            ) from error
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
