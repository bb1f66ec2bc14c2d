"""BFGS for many small problems at once, within bounds, each with its own line search.

Points are (k, ..., d). The first axis runs over problems that are evaluated only while they are
unfinished, and any others over members that are evaluated together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.triangular import dot, identity, times

_ARMIJO, _ROUNDING = 1e-4, 1e-11
_LONGEST = 2.0  # step on a log axis
_REJECTIONS = 8  # in a row, after which the remembered curvature is dropped, and then the search
_STALLED = 30  # a stalled search counts as converged within this multiple of the tolerance
_SETTLED = 1e-9  # a Newton decrement that is lost in rounding
_NOISE = 1e-4  # one that may be lost in the error of iterative inference, if steps keep failing
_STRIDE, _STRIDES = math.log(3), 12

#: From points and the index of their problems to losses, infinite where undefined, and gradients
Losses = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Box(NamedTuple):
    """The bounds of each coordinate, and which coordinates are logarithms."""

    lower: Tensor
    upper: Tensor
    logged: Tensor

    def clamp(self, points: Tensor) -> Tensor:
        """Return the nearest points within the bounds."""
        return points.clamp(self.lower, self.upper)

    def holds(self, points: Tensor, gradient: Tensor) -> Tensor:
        """Return the mask of the coordinates that the gradient presses against a bound."""
        at_lower, at_upper = points <= self.lower + 1e-6, points >= self.upper - 1e-6
        return (at_lower & (gradient > 0)) | (at_upper & (gradient < 0))


class Descent(NamedTuple):
    """Where each search ended."""

    point: Tensor
    loss: Tensor
    converged: Tensor
    first_loss: Tensor


def without(hessian: Tensor, held: Tensor) -> Tensor:
    """Return a matrix whose solutions leave the `held` coordinates alone."""
    crossed = held.unsqueeze(-1) | held.unsqueeze(-2)
    return hessian.where(~crossed, identity(hessian.shape[-1], hessian))


def descend_together(
    function: Losses,
    point: Tensor,
    box: Box,
    tolerance: Tensor | float,
    max_steps: int,
    *,
    hessian: Tensor | None = None,
    known: Tensor | None = None,
    enough: Tensor | float = _SETTLED,
) -> Descent:
    """Minimise until no free entry of the gradient is above `tolerance`.

    `hessian` is the curvature to start with, for the members in the mask `known`. A member also
    stops once its Newton decrement is below `enough`, and if its curvature was known it then takes
    that last step unseen.
    """
    loss, gradient = function(point, torch.arange(len(point), device=point.device))
    first, eye = loss, identity(point.shape[-1], point)
    known = torch.zeros_like(loss, dtype=torch.bool) if known is None else known.expand_as(loss)
    curvature = (eye if hessian is None else hessian).where(known[..., None, None], eye)
    fresh, length, rejections = ~known, torch.ones_like(loss), torch.zeros_like(loss)
    active, converged = loss.isfinite(), torch.zeros_like(known)
    for step in range(max_steps + 1):
        held = box.holds(point, gradient)
        slope = gradient.masked_fill(held | ~active.unsqueeze(-1), 0)
        lower, failure = torch.linalg.cholesky_ex(without(curvature, held))
        lower = lower.where((failure == 0)[..., None, None], eye)
        direction = -torch.cholesky_solve(slope.unsqueeze(-1), lower).squeeze(-1)
        steepness, decrement = slope.abs().amax(-1), -(direction * slope).sum(-1)
        reach = (direction.abs() * (box.logged | fresh.unsqueeze(-1))).amax(-1)
        noisy = (rejections >= _REJECTIONS // 2) & (decrement <= _NOISE)
        near = ~fresh & ((decrement <= enough) | noisy) & (reach < 0.5)
        stalled = fresh & (rejections >= _REJECTIONS)
        finished = active & (near | stalled | (steepness <= tolerance))
        converged |= finished & (~stalled | (steepness <= _STALLED * tolerance))
        leaps = finished & near & known
        point, loss = (
            box.clamp(point + direction * leaps.unsqueeze(-1)),
            loss - leaps * decrement / 2,
        )
        active &= ~finished
        index = active.reshape(len(point), -1).any(-1).nonzero().squeeze(1)
        if step == max_steps or not len(index):
            break
        share = active * length * (torch.where(fresh, 1, _LONGEST) / reach).clamp_max(1)
        trial = box.clamp(point + share.unsqueeze(-1) * direction)
        values, slopes = function(trial[index], index)
        new_loss, new_gradient = (
            loss.index_copy(0, index, values),
            gradient.index_copy(0, index, slopes),
        )
        move = trial - point
        expected = (move * slope).sum(-1)
        better = active & (new_loss <= loss + _ARMIJO * expected + _ROUNDING * loss.abs())
        curvature = _updated(
            curvature, move, (new_gradient - gradient).masked_fill(held, 0), better, fresh
        )
        # The minimum of the parabola through what is known along the line
        shrink = (-0.5 * expected / (new_loss - loss - expected)).nan_to_num(0).clamp(0.1, 0.5)
        length = (length * shrink).masked_fill(better, 1)
        rejections = (rejections + 1).masked_fill(better & (new_loss < loss), 0)
        point, gradient = (
            trial.where(better.unsqueeze(-1), point),
            new_gradient.where(better.unsqueeze(-1), gradient),
        )
        loss, fresh = new_loss.where(better, loss), fresh & ~(better & (rejections == 0))
        restart = ~fresh & ((rejections >= _REJECTIONS) | (failure != 0))
        curvature, fresh = eye.where(restart[..., None, None], curvature), fresh | restart
        length, rejections = length.masked_fill(restart, 1), rejections.masked_fill(restart, 0)
    return Descent(point, loss, converged, first)


def _updated(
    curvature: Tensor, move: Tensor, change: Tensor, wanted: Tensor, fresh: Tensor
) -> Tensor:
    """Return the BFGS update, with Powell's damping to keep it positive definite."""
    observed = dot(move, change)
    scale = (observed / dot(move, move)).where(fresh.unsqueeze(-1) & (observed > 0), 1)
    start = curvature * scale.unsqueeze(-1)
    image = times(start, move)
    expected = dot(move, image)
    mix = (0.8 * expected / (expected - observed)).where(observed < 0.2 * expected, 1)
    change = torch.lerp(image, change, mix)

    def outer(vector: Tensor) -> Tensor:
        return vector.unsqueeze(-1) * (vector / dot(move, vector)).unsqueeze(-2)

    new = start - outer(image) + outer(change)
    return new.where((wanted & new.sum((-2, -1)).isfinite())[..., None, None], curvature)


def warm_up_together(
    function: Losses, point: Tensor, box: Box, tie: Tensor, lengths: Tensor, tolerance: float
) -> Tensor:
    """Find the rough size of each problem's parameters, as `search.warm_up` does for one.

    `tie` projects a direction so that each vector of scales moves as one, and `lengths` marks the
    length scales.
    """

    def tied(points: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = function(points, index)
        return loss, gradient @ tie

    point, loss, *_ = descend_together(tied, point, box, tolerance, 30)
    best, least, index = point, loss, torch.arange(len(point), device=point.device)
    for stride in (_STRIDE, -_STRIDE) if bool(lengths.any()) else ():
        last = loss
        for count in range(1, _STRIDES + 1):
            trial = box.clamp(point + count * stride * lengths.to(point))
            value = function(trial, index)[0]
            if not bool((falling := value <= last + 1e-4).any()):
                break
            better, last = falling & (value < least - 1e-4), value.where(falling, -math.inf)
            best, least = trial.where(better.unsqueeze(-1), best), value.where(better, least)
    return descend_together(tied, best, box, tolerance, 30).point
