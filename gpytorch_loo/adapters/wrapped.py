"""A variational GP behind a feature network, as in GPyTorch's deep kernel tutorial."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import models
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..errors import UnsupportedModelError
from .forward import Inputs, arguments_for, guarded, rows_of

_RUN = 4096


def wrapped_gp(model: nn.Module) -> str | None:
    """The name of a GP inside a model that has no kernel of its own."""
    inner = [
        name
        for name, part in model.named_modules()
        if name and isinstance(part, models.GP) and "likelihood" not in name
    ]
    prefixes = tuple(f"{name}." for name in inner)
    own = (part for name, part in model.named_modules() if not name.startswith(prefixes))
    return inner[0] if inner and not any(isinstance(part, Kernel) for part in own) else None


def gp_of(model: nn.Module) -> nn.Module:
    """The module whose `forward` is the prior."""
    return model.get_submodule(wrapped_gp(model) or "")


def has_own_call(model: nn.Module) -> bool:
    """Whether calling the model may do more than GPyTorch does."""
    plain = (models.ApproximateGP, models.ExactGP, models.GP)
    return all(type(model).__call__ is not owner.__call__ for owner in plain)


def received(model: nn.Module, inputs: Inputs) -> Inputs:
    """What the strategy is given when the model is called. Its answer must be the model's."""
    gp, parts = gp_of(model), []
    for start in range(0, inputs[0].shape[-2], _RUN):
        run = arguments_for(model, rows_of(inputs, slice(start, start + _RUN)))
        with _recording(gp) as recorder:
            try:
                output = guarded(lambda run=run: model(*run), inputs)  # type: ignore[misc]
            except (AttributeError, TypeError):
                if not recorder.calls:
                    raise
                output = None
        sound = output is recorder.answer and len(recorder.calls) == 1
        if not (sound and recorder.calls[0].shape[-2] == run[0].shape[-2]):
            raise UnsupportedModelError(
                f"This {type(model).__name__} does more than pass features of each row to its GP "
                "and return the answer. Pass the GP itself, with x as it receives it, if its "
                "output is what the likelihood takes."
            )
        parts.append(recorder.calls[0].double())
    return (torch.cat(parts, -2),)


class _Recorder(nn.Module):
    """Stands in for a strategy."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Tensor] = []
        self.answer: MultivariateNormal | None = None

    def forward(self, x: Tensor, prior: bool = False, **options: Any) -> MultivariateNormal:
        if not prior and not options.keys() - {"diag"}:
            self.calls.append(x)
        self.answer = object.__new__(MultivariateNormal)  # empty, so that any use of it fails
        return self.answer


@contextlib.contextmanager
def _recording(gp: Any) -> Iterator[_Recorder]:
    strategy, gp.variational_strategy = gp.variational_strategy, _Recorder()
    try:
        yield gp.variational_strategy
    finally:
        gp.variational_strategy = strategy
