"""One estimate from several, and weighted means over a mixture's components."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..diagnostics import Diagnostics
from ..gaussian.base import Marginals
from .estimate import MOMENTS, SUMMED, Estimate

#: The pointwise fields that an estimate may lack, with the values that mean no trouble
_OPTIONAL = {"error_estimate": 0.0, "pareto_k": 0.0, "relative_ess": 1.0}


def combined(estimates: Sequence[Estimate], function: Callable[[list[Tensor]], Tensor]) -> Estimate:
    """Apply a function to the estimates' versions of each pointwise tensor and each flag.

    A tensor that some estimate lacks becomes None. All else is taken from the first estimate.
    """
    changes: dict[str, Any] = {}
    for name in {*SUMMED, *MOMENTS, *_OPTIONAL}:
        parts = [getattr(estimate, name) for estimate in estimates]
        changes[name] = None if any(part is None for part in parts) else function(parts)
    kinds = {flag.kind: flag for one in estimates for flag in one.diagnostics.flags}
    flags = (
        replace(
            flag,
            rows=function([one.diagnostics.of(kind).flagged(one.refitted) for one in estimates]),
        )
        for kind, flag in kinds.items()
    )
    return replace(
        estimates[0], **changes, diagnostics=Diagnostics((*estimates[0].diagnostics.notes, *flags))
    )


def patched(estimate: Estimate, other: Estimate, rows: Tensor) -> Estimate:
    """Take the predictions and flags of `other` at these rows, a mask like `refitted`."""
    axes = estimate.pointwise.dim()

    def patch(parts: list[Tensor]) -> Tensor:
        return parts[1].where(rows.view(*rows.shape, *[1] * (parts[0].dim() - axes)), parts[0])

    return replace(combined([estimate, other], patch), training=estimate.training)


def joined(estimates: Sequence[Estimate], *, same_rows: bool) -> Estimate:
    """Join a list's estimates: as outputs if they share their rows, and otherwise end to end."""

    def each(name: str) -> list[Any]:
        return [value for one in estimates if (value := getattr(one, name)) is not None]

    def completed(one: Estimate) -> Estimate:
        lacking = (name for name in _OPTIONAL if getattr(one, name) is None and each(name))
        return one.plus(
            **{k: torch.full_like(one.pointwise, _OPTIONAL[k]) for k in lacking}, elbo_gap=None
        )

    join = partial(torch.stack, dim=-2) if same_rows else partial(torch.cat, dim=-1)
    whole = combined(list(map(completed, estimates)), join)
    whole = whole.as_rows() if same_rows else whole
    notes = (note for one in estimates for note in one.diagnostics.notes)
    gaps, errors = each("elbo_gap"), each("mc_error")
    return replace(
        whole,
        diagnostics=Diagnostics((*notes, *whole.diagnostics.flags)),
        basis=min(each("basis"), key=("cavities", "other", "closed form").index),
        elbo_gap=torch.stack(gaps).sum(0) if gaps else None,
        mc_error=torch.stack(errors).square().sum(0).sqrt() if errors else None,
    )


def weighted(log_weights: Tensor, values: Tensor) -> Tensor:
    """Average over the first axis. Values may have further axes, and a zero weight hides a NaN."""
    weights = log_weights.exp().view(*log_weights.shape, *[1] * (values.dim() - log_weights.dim()))
    return (weights * values).where(weights > 0, 0).sum(0)


def mixture_moments(log_weights: Tensor, components: Marginals) -> Marginals:
    """Return the mean and variance of a mixture whose components are on the first axis."""
    mean = weighted(log_weights, components.mean)
    spread = (components.mean - mean).square().nan_to_num(0, math.inf)  # a mean may not exist
    variance = weighted(log_weights, components.variance + spread)
    return Marginals(mean, variance.masked_fill(mean.isinf(), math.inf))


def log_mean(log_weights: Tensor, log_values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of the weighted mean, and each draw's influence on that log.

    The mean of the influences is about the Monte Carlo error.
    """
    terms = log_weights + log_values
    total = terms.logsumexp(0)
    return total, (len(terms) * ((terms - total).exp() - log_weights.exp())).nan_to_num(0)
