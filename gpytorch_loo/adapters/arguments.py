"""What the user passed, for one model or for each of a list."""

from typing import Any, NamedTuple

from gpytorch import likelihoods, models
from torch import nn

from .data import as_tensor


class Arguments(NamedTuple):
    """What the user gave for one model."""

    model: Any
    likelihood: Any
    x: Any
    y: Any
    keywords: Any
    inducing_points: Any


def split_list(given: Arguments) -> list[Arguments]:
    """The arguments of each model in a list, or of the one model."""
    if not isinstance(given.model, models.AbstractModelList):
        return [given]
    members, likelihood = list(given.model.models), given.likelihood
    count = len(members)
    if isinstance(likelihood, likelihoods.LikelihoodList):
        likelihood = list(likelihood.likelihoods)

    def each(name: str, value: Any) -> list[Any]:
        whole = isinstance(value, list | tuple) and all(
            hasattr(part, "__len__") or isinstance(part, nn.Module | None) for part in value
        )
        if whole and len(value) == count:
            return list(value)
        if value is None or name in ("x", "inducing_points"):
            return [value] * count
        if name == "y" and not whole:
            columns = as_tensor(value, name, missing=True)
            if columns.dim() > 1 and columns.shape[-1] == count:
                return list(columns.unbind(-1))
        raise ValueError(f"{name} must be a list with an entry for each of the {count} models.")

    names = ("likelihood", "x", "y", "likelihood_kwargs", "inducing_points")
    values = map(each, names, (likelihood, *given[2:]))
    return [Arguments(*parts) for parts in zip(members, *values, strict=True)]
