"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import require
from ..tables import as_array

_SHORTEST_TAIL = 5
_LOG_TINY = math.log(torch.finfo(torch.float64).tiny)
_ENTRIES = 2**22  # the memory, in float64 entries, for the rows that are fitted in one batch


def psis(log_weights: Tensor, *, relative_efficiency: Any = 1.0) -> tuple[Tensor, Tensor]:
    """Smooth importance weights, by replacing the largest with quantiles of a Pareto fit.

    Args:
        log_weights: Unnormalised log weights, with the S draws on the last axis: (..., S).
        relative_efficiency: The effective sample size divided by S, as one number or one for each
            row. For correlated draws, more of the weights are used in the fit.

    Returns:
        The normalised smoothed log weights, of shape (..., S), and the Pareto k of each row, of
        shape (...), both in float64. The weights are unreliable if k is above
        min(1 - 1 / log10(S), 0.7). If the tail has fewer than five draws, k is infinite and the
        weights are only normalised.

    Example:
        Weights u^-0.5, for uniform u, have a Pareto tail with k = 0.5.

        >>> import torch, gpytorch_loo as gloo
        >>> u = (torch.arange(1000) + 0.5) / 1000
        >>> log_weights, k = gloo.psis(-0.5 * u.log())
        >>> round(k.item(), 1), round(log_weights.exp().sum().item(), 6)
        (0.5, 1.0)
    """
    values = _tensor(log_weights)
    if values.dim() == 0 or values.shape[-1] == 0:
        raise ValueError(f"log_weights must have draws on its last axis, but is {values!r}.")
    remedy = "Check the log densities that it comes from."
    require(values < math.inf, "log_weights", values, "finite or -inf", remedy)
    peak = values.amax(-1, keepdim=True)
    require(peak.isfinite(), "the largest of log_weights", peak, "finite", remedy)
    efficiency = _tensor(relative_efficiency).to(values.device)
    sound = (efficiency > 0) & efficiency.isfinite()
    require(sound, "relative_efficiency", efficiency, "positive", "Pass 1 for independent draws.")
    if efficiency.dim() and efficiency.shape != values.shape[:-1]:
        raise ValueError(
            f"relative_efficiency has shape {tuple(efficiency.shape)}. Pass one number, or one for "
            f"each row of log_weights: {tuple(values.shape[:-1])}."
        )
    count = values.shape[-1]
    lengths = (3 * (count / efficiency).sqrt()).clamp_max(count / 5).ceil().long()
    rows, lengths = (values - peak).reshape(-1, count), lengths.expand(values.shape[:-1]).flatten()
    if not len(rows):
        return values, peak.squeeze(-1)
    size = max(1, _ENTRIES // (64 * int(lengths.max()) + count))
    parts = map(_smooth, rows.split(size), lengths.clamp_max(count - 1).split(size))
    smoothed, shape = (torch.cat(part) for part in zip(*parts, strict=True))
    return smoothed.log_softmax(-1).view(values.shape), shape.view(values.shape[:-1])


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().double()
    return torch.tensor(as_array(values).astype(float), device="cpu")


def _smooth(rows: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the smoothed log weights and the Pareto k of rows whose largest entry is zero.

    `lengths` gives each row's tail length. The tails are sorted in descending order, and padded to
    one length.
    """
    top, index = rows.topk(int(lengths.max()) + 1)
    cutoff = top.gather(-1, lengths.unsqueeze(-1)).clamp_min(_LOG_TINY)
    in_tail = top > cutoff
    size = in_tail.sum(-1, keepdim=True).double()
    shape, scale = _fit((top.exp() - cutoff.exp()) * in_tail, size.clamp_min(_SHORTEST_TAIL))
    usable = (size >= _SHORTEST_TAIL) & shape.isfinite() & (scale > 0)

    log_survival = ((torch.arange(top.shape[-1], device=top.device) + 0.5).double() / size).log()
    quantiles = ((-shape * log_survival).expm1() / shape).where(shape != 0, -log_survival)
    smoothed = (cutoff.exp() + scale * quantiles).log().clamp_max(0)
    rows = rows.scatter(-1, index, smoothed.where(in_tail & usable, top))
    return rows, shape.where(usable, math.inf).squeeze(-1)


def _fit(excess: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's generalised Pareto shape and scale, by Zhang and Stephens (2009)."""
    count = 30 + size.sqrt().floor()
    order = torch.arange(1, int(count.max()) + 1, device=excess.device).double()
    rank = (size - (size / 4 + 0.5).floor()).long().clamp_max(excess.shape[-1] - 1)
    spacing = (1 - (count / (order - 0.5)).sqrt()) / (3 * excess.gather(-1, rank))
    ratios = 1 / excess[:, :1] + spacing

    def shape_at(ratios: Tensor) -> Tensor:
        return (-ratios.unsqueeze(-1) * excess.unsqueeze(-2)).log1p_().sum(-1) / size

    shapes = shape_at(ratios)
    profile = size * ((-ratios / shapes).log() - shapes - 1)
    weights = profile.nan_to_num(-math.inf).where(order <= count, -math.inf).softmax(-1)
    ratio = (weights * ratios).sum(-1, keepdim=True)
    shape = shape_at(ratio)
    # A weak prior, worth ten draws, pulls the shape towards a half.
    return (size * shape + 5) / (size + 10), -shape / ratio
