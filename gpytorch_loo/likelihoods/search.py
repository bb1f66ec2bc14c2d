"""Find the landmark of a log likelihood that is known only by its values."""

import math

import torch
from torch import Tensor

from .quadrature import Landmark, LogFunction, spaced

_DROP = 0.5  # a Gaussian falls this far at one standard deviation
_MAX_ROUNDS = 24


@torch.no_grad()
def find_landmark(log_function: LogFunction, y: Tensor) -> Landmark:
    """The peak and its half-width or, for a one-sided likelihood, the step and its length.

    `y` has the full shape (..., n). It suggests where to look: the usual links put the peak
    near y, log y or logit y.
    """

    def evaluate(f: Tensor) -> Tensor:
        return log_function(f).nan_to_num(nan=-math.inf, posinf=-math.inf, neginf=-math.inf)

    steps = spaced(-torch.ones_like(y), torch.ones_like(y), 49)
    grid = (steps * (100 * y.abs().clamp_min(1)).asinh()).sinh()
    guesses = torch.stack([y, y.log(), y.logit()]).nan_to_num(0.01, 0.02, -0.02)
    grid = torch.cat([grid, guesses]).sort(0).values
    values = evaluate(grid)
    peak, top = _climb(evaluate, grid, values)

    low = values < top - _DROP
    below = torch.where(low & (grid < peak), grid, -math.inf).amax(0)
    above = torch.where(low & (grid > peak), grid, math.inf).amin(0)
    left, left_width = _descend(evaluate, peak, top, below)
    right, right_width = _descend(evaluate, peak, top, above)
    has_left, has_right = below.isfinite(), above.isfinite()
    both = has_left & has_right
    location = torch.where(both, peak, torch.where(has_left, left, right))
    width = torch.where(both, 0.5 * (right - left), torch.where(has_left, left_width, right_width))
    found = (has_left | has_right) & (width > 0) & width.isfinite()
    return Landmark(torch.where(has_left | has_right, location, 0), torch.where(found, width, 1))


def _climb(evaluate: LogFunction, grid: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Zoom in on the highest value until its neighbours are level with it."""
    for _ in range(_MAX_ROUNDS):
        top, index = values.max(0, keepdim=True)
        peak = grid.gather(0, index)[0]
        # Neighbours by position, since the grid may hold the peak twice
        lower = torch.where(grid < peak, grid, grid[0]).amax(0)
        upper = torch.where(grid > peak, grid, grid[-1]).amin(0)
        near = (grid >= lower) & (grid <= upper)
        if not bool((near & (values < top - 1e-3)).any()):
            break
        grid = torch.cat([spaced(lower, peak, 9), spaced(peak, upper, 9)[1:]])
        values = evaluate(grid)
    return peak, top[0]


def _descend(
    evaluate: LogFunction, peak: Tensor, top: Tensor, outside: Tensor
) -> tuple[Tensor, Tensor]:
    """Where the function falls by `_DROP` on the way to `outside`, and 1 / its slope there."""
    inner, outer = peak, torch.where(outside.isfinite(), outside, peak)
    for _ in range(_MAX_ROUNDS):
        grid = spaced(inner, outer, 17)
        values = evaluate(grid)
        index = (values < top - _DROP).to(torch.uint8).argmax(0, keepdim=True).clamp_min(1)
        pair = torch.cat([index - 1, index])
        (inner, outer), (high, low) = grid.gather(0, pair), values.gather(0, pair)
        if not bool((high - low > 0.5 * _DROP).any()):
            break
    return outer, (outer - inner).abs() / (high - low)
