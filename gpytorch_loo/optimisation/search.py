"""Steps before, during and after L-BFGS that avoid the usual traps of GP hyperparameters."""

import math

import torch

from .layout import Layout
from .lbfgs import Evaluation, Function, descend

_ROUGH_TOLERANCE = 2e-3
_STRIDE, _STRIDES = math.log(3), 12  # the step of the scan over log length scales; its most steps
_SHORTEST = 1e-3  # the floor of a length scale, relative to its value after the warm-up
_LEVEL = 1e-6  # losses this close count as equal
# the caps that are tried on a scale; the rise in loss allowed
_LIMITS, _PRICE = (1e3, 1e4, 1e5), 5e-4


def warm_up(
    function: Function, layout: Layout, start: Evaluation, max_steps: int
) -> tuple[Evaluation, int]:
    """Find the hyperparameters' rough size; return that point and the number of steps taken."""
    current, steps = _descend_tied(function, layout, start, max_steps)
    rescaled = _scan_length_scales(function, layout, current)
    if rescaled is current:
        return current, steps
    current, more = _descend_tied(function, layout, rescaled, max_steps - steps)
    return current, steps + more


class Floor:
    """A loss plus a penalty on length scales that fall below a thousandth of their `start`.

    The evidence can rise without limit as a length scale shrinks, and GPyTorch's distances then
    lose their precision.
    """

    def __init__(self, function: Function, layout: Layout, start: Evaluation) -> None:
        self._function = function
        self._floor = torch.where(layout.lengths, start.point + math.log(_SHORTEST), -math.inf)

    def __call__(self, point: torch.Tensor) -> Evaluation | None:
        found, depth = self._function(point), self.depth(point)
        penalty = float(depth.square().sum()) / 2
        return found and Evaluation(point, found.loss + penalty, found.gradient - depth)

    def depth(self, point: torch.Tensor) -> torch.Tensor:
        """Return how far each coordinate is below the floor, or zero if it is above."""
        return (self._floor - point).clamp_min(0)


def cap_runaway_scales(function: Function, scales: torch.Tensor, best: Evaluation) -> Evaluation:
    """Cap the scales that have run off towards infinity, if the loss barely rises.

    `scales` is a mask over the coordinates. Degrees of freedom and dispersions diverge when the
    data need no heavy tail, and torch's float32 densities then lose all their precision.
    """
    current = best
    for limit in map(math.log, _LIMITS):
        for index in (scales & (current.point > limit)).nonzero():
            trial = function(current.point.index_fill(0, index, limit))
            if trial is not None and trial.loss < best.loss + _PRICE:
                current = trial
    return current


def _descend_tied(
    function: Function, layout: Layout, start: Evaluation, max_steps: int
) -> tuple[Evaluation, int]:
    """Descend with each vector of scales moving as one.

    From a start that is far too short, as GPyTorch's is in many dimensions, single length
    scales would run off to infinity before the others have found their size.
    """

    def tied(evaluation: Evaluation) -> Evaluation:
        return evaluation._replace(gradient=layout.tie(evaluation.gradient))

    def attempt(point: torch.Tensor) -> Evaluation | None:
        evaluation = function(point)
        return evaluation and tied(evaluation)

    end, steps = descend(attempt, tied(start), _ROUGH_TOLERANCE, max_steps)
    return (function(end.point) if steps else None) or start, steps


def _scan_length_scales(function: Function, layout: Layout, start: Evaluation) -> Evaluation:
    """Stretch and shrink all length scales together, for as long as the loss does not rise.

    Far from the scale of x, a kernel is diagonal or constant, and has no gradient to follow.
    """
    best = start
    for direction in (_STRIDE, -_STRIDE) if bool(layout.lengths.any()) else ():
        current = start
        for _ in range(_STRIDES):
            trial = function(current.point + direction * layout.lengths.to(start.point))
            if trial is None or trial.loss > current.loss + _LEVEL:
                break
            current = trial
            best = trial if trial.loss < best.loss - _LEVEL else best
    return best
