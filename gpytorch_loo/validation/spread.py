"""Standard errors, whose independent terms are the groups."""

import math

import torch
from torch import Tensor


def group_sums(values: Tensor, groups: Tensor | None) -> Tensor:
    """Over the last axis. Without groups, each point is one."""
    if groups is None:
        return values
    sums = values.new_zeros(*values.shape[:-1], int(groups.max()) + 1)
    return sums.index_add_(-1, groups, values)


def standard_error(values: Tensor, observed: Tensor, groups: Tensor | None) -> Tensor:
    """Of the sum over the last axis. Values are zero where they are not observed."""
    values, counts = group_sums(torch.stack([values, observed.to(values)]), groups)
    present = counts > 0
    count = present.sum(-1)
    deviations = (values - (values.sum(-1) / count).unsqueeze(-1)) * present
    error = (deviations.square().sum(-1) * count / (count - 1)).sqrt()
    return error.nan_to_num(math.inf, math.inf)


def average(values: Tensor, observed: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of the observed values, and its error. Unequal groups add no spread of their own."""
    count = observed.sum(-1)
    mean = values.where(observed, 0).sum(-1) / count
    deviations = (values - mean.unsqueeze(-1)).where(observed, 0)
    return mean, standard_error(deviations, observed, groups) / count
