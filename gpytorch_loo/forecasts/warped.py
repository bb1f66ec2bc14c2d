"""Predictions that reach past the range of an outcome transform, as a root's do below zero.

There the way back to y turns or is undefined. That mass is put at the edge of the range, which
leaves the density of y as it was scored.
"""

import torch
from torch import Tensor

from .forecast import Forecast
from .quantiles import quantiles

_HALVINGS, _STRAY = 50, 1e-3


def in_range(forecast: Forecast, values: Tensor) -> Tensor:
    """(V, ..., n) values in the GP's units, with those beyond the range moved to its edge."""
    if forecast.warp is None:
        return values
    ends = torch.stack(values.aminmax(dim=0))
    reverses = forecast.reverses()
    if not bool((beyond := _beyond(forecast, ends, reverses)).any()):
        return values
    inside, outside = forecast.anchor.expand_as(ends), ends
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        out = _beyond(forecast, middle, reverses)
        inside, outside = inside.where(out, middle), middle.where(out, outside)
    for end, edge, moved in zip(ends, inside, beyond, strict=True):
        values = edge.where(moved & ((values - edge) * (end - edge) > 0), values)
    return values


def strays(forecast: Forecast) -> Tensor:
    """Where over 0.1% of the prediction is beyond the range."""
    if forecast.warp is None:
        return torch.zeros_like(forecast.y, dtype=torch.bool)
    ends = quantiles(forecast, (_STRAY, 1 - _STRAY), tolerance=0.05)
    return _beyond(forecast, ends, forecast.reverses()).any(0)


def _beyond(forecast: Forecast, values: Tensor, reverses: Tensor) -> Tensor:
    rise = forecast.rise(values)
    follows = rise.where(~reverses, -rise) >= 0
    return ~(follows | forecast.to_user(values).isinf() | values.isnan())
