"""Checks that observations and per-point data lie where a likelihood is defined."""

import torch
from torch import Tensor

from ..errors import require


def binary_labels(y: Tensor, owner: str) -> Tensor:
    """Check that the labels are coded 0/1 or -1/+1, and return them as 0/1."""
    signed = (y == -1).sum(-1, keepdim=True) > (y == 0).sum(-1, keepdim=True)
    require(
        (y == 1) | torch.where(signed, y == -1, y == 0),
        "y",
        y,
        f"0 or 1 (or -1 or +1 throughout) for {owner}",
        "Recode it, for example as `y == positive_label`.",
    )
    return (y == 1).to(y.dtype)


def require_counts(values: Tensor, name: str, owner: str) -> None:
    """Refuse negative and fractional counts."""
    require(
        (values >= 0) & (values == values.round()),
        name,
        values,
        f"a whole number, zero or more, for {owner}",
        "Pass the counts themselves, not rates or proportions, and drop rows that are missing.",
    )


def require_positive(values: Tensor, name: str, owner: str, remedy: str) -> None:
    """Refuse values that are not positive and finite."""
    require((values > 0) & values.isfinite(), name, values, f"positive for {owner}", remedy)
