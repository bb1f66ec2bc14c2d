"""Lists of models. Those with the same inputs are outputs of one row; others go end to end."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.likelihoods import LikelihoodList
from torch import nn

from ..errors import UnsupportedModelError
from ..models.data import Arguments, as_tensor, same_values
from ..models.latent import Latent
from ..models.problem import Problem, Snapshot


def split_list(given: Arguments) -> list[Arguments]:
    """Return the arguments of each model in a list."""
    members, likelihood = list(given.model.models), given.likelihood
    count = len(members)
    if isinstance(likelihood, LikelihoodList):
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


def share_rows(snapshots: Sequence[Snapshot]) -> bool:
    """Return whether the models have the same inputs."""
    first, *others = (snapshot.user_inputs for snapshot in snapshots)
    return all(len(first) == len(other) and all(map(same_values, first, other)) for other in others)


def require_alike(problems: Sequence[Problem]) -> None:
    """Refuse models whose results could not be joined."""
    several = any(problem.in_rows or problem.stacked for problem in problems)
    if several or len({problem.prior.shape[:-1] for problem in problems}) > 1:
        raise UnsupportedModelError(
            "The models of a list must have one output each, and the same batch shape. Score "
            "each of `model.models`."
        )


def joined_prediction(parts: Sequence[Latent]) -> Latent:
    """Make the models' predictions at the same new inputs into outputs."""
    return Latent(
        torch.stack([part.mean for part in parts], -2),
        torch.stack([part.variance for part in parts], -2),
        lambda: torch.stack(torch.broadcast_tensors(*(p.covariance() for p in parts)), -3),
    ).as_rows()
