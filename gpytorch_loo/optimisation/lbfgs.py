"""PyTorch's L-BFGS, with a stopping rule and restarts for the places where it stalls."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_LINE_SEARCH_EVALUATIONS = 10
# A descent stops after 4 line searches of over 4 evaluations that each gain a negligible share.
_LONG_SEARCH, _PATIENCE, _NEGLIGIBLE = 4, 4, 1e-6
_HOPS = (0.1, 0.1, 0.2, 0.2, 0.4, 0.4, 0.8, 0.8)  # the lengths of successive jumps past a spike
_STALLED = 30  # a stalled search counts as converged within this multiple of the tolerance
# a stationary point is preferred to a spike unless the spike's loss is this much lower
_SPIKE_HEIGHT = 0.01
_CLIFF = 1e-3  # a stall at a smaller gradient is put down to rounding


class Evaluation(NamedTuple):
    """A loss and its gradient at a point."""

    point: Tensor
    loss: float
    gradient: Tensor

    @property
    def steepness(self) -> float:
        """The largest absolute entry of the gradient."""
        return float(self.gradient.abs().max())


#: Evaluates the loss at a point, or returns None where the loss is undefined
Function = Callable[[Tensor], Evaluation | None]


def minimise(
    function: Function, start: Evaluation, tolerance: float, max_steps: int
) -> tuple[Evaluation, int, bool]:
    """Return the best point, the steps taken, and whether the gradient there is small enough.

    The gradient must be within `tolerance`, or within `_STALLED` times that if rounding or a
    boundary prevents progress. Laplace's evidence has a spike wherever a mode of the posterior is
    about to vanish. A spike is no optimum, so a descent that ends in one restarts beyond it.
    """
    # The lowest point so far whose gradient is small enough for a stalled search
    flat = start if start.steepness <= _STALLED * tolerance else None

    def watched(point: Tensor) -> Evaluation | None:
        nonlocal flat
        found = function(point)
        if found and found.steepness <= _STALLED * tolerance and found.loss < (flat or start).loss:
            flat = found
        return found

    current, steps = descend(watched, start, tolerance, max_steps)
    lowest = current
    for length in _HOPS:
        if flat or current.steepness <= _CLIFF or steps >= max_steps:
            break
        beyond = watched(current.point - length * current.gradient / current.gradient.norm())
        if beyond is None:
            break
        current, more = descend(watched, beyond, tolerance, max_steps - steps)
        lowest, steps = min(lowest, current, key=lambda found: found.loss), steps + more
    if current.steepness <= tolerance and current.loss <= start.loss:
        return current, steps, True
    if flat and steps < max_steps and flat.loss < lowest.loss + _SPIKE_HEIGHT:
        return flat, steps, True
    return lowest, steps, False


def descend(
    function: Function, start: Evaluation, tolerance: float, max_steps: int
) -> tuple[Evaluation, int]:
    """Run L-BFGS until the gradient is small or it stalls; return the point and the step count."""
    point = start.point.clone().requires_grad_()
    current, seen = start, [start]

    def lookup() -> Evaluation:
        # torch evaluates each step's starting point again. The last line search already did.
        for known in seen:
            if torch.equal(known.point, point):
                return known
        here = point.detach().clone()
        wall = Evaluation(here, current.loss + 1 + abs(current.loss), -current.gradient)
        seen.append(function(here) or wall)
        return seen[-1]

    def closure() -> float:
        evaluation = lookup()
        point.grad = evaluation.gradient.clone()
        return evaluation.loss

    optimiser, steps, blocked = None, 0, 0
    while current.steepness > tolerance and steps < max_steps:
        fresh = optimiser is None
        optimiser = optimiser or torch.optim.LBFGS(
            [point],
            max_iter=1,
            max_eval=_LINE_SEARCH_EVALUATIONS,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=50,
            line_search_fn="strong_wolfe",
        )
        optimiser.step(closure)
        steps += 1
        previous, current = current, min(current, lookup(), key=lambda found: found.loss)
        exhausted = len(seen) > _LINE_SEARCH_EVALUATIONS - 1
        if exhausted and current.steepness > max(previous.steepness, _CLIFF):
            break
        # Against a jump in the objective, long line searches creep closer and gain nothing.
        negligible = min(_NEGLIGIBLE * (1 + abs(current.loss)), current.steepness**2)
        gained = previous.loss - current.loss >= negligible
        blocked = 0 if gained else blocked + (len(seen) > _LONG_SEARCH)
        if blocked >= _PATIENCE:
            break
        if current is previous:
            if fresh:
                break
            optimiser = None  # the remembered curvature may be to blame
        point.data.copy_(current.point)
        seen[:] = [current]
    return current, steps
