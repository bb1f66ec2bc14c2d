"""torch's L-BFGS, with a stopping rule and a way around points that cannot be evaluated."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_LINE_SEARCH_EVALUATIONS = 20
_PATIENCE = 10


class Evaluation(NamedTuple):
    """A loss and its gradient at a point."""

    point: Tensor
    loss: float
    gradient: Tensor

    @property
    def steepness(self) -> float:
        """The gradient's largest entry."""
        return float(self.gradient.abs().max())


def minimise(
    function: Callable[[Tensor], Evaluation | None],
    start: Evaluation,
    tolerance: float,
    max_steps: int,
) -> tuple[Evaluation, int]:
    """Descend until no entry of the gradient is above `tolerance`, or no step helps.

    `function` returns None where it is undefined. Returns the last point and the steps taken.
    """
    point = start.point.clone().requires_grad_()
    current, seen = start, [start]

    def lookup() -> Evaluation:
        # torch evaluates each step's starting point again, which the last line search has seen.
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

    optimiser, losses = None, [start.loss]
    while current.steepness > tolerance and len(losses) <= max_steps:
        fresh = optimiser is None
        optimiser = optimiser or torch.optim.LBFGS(
            [point],
            max_iter=1,
            max_eval=_LINE_SEARCH_EVALUATIONS,
            tolerance_grad=0,
            tolerance_change=1e-14,
            history_size=50,
            line_search_fn="strong_wolfe",
        )
        optimiser.step(closure)
        if lookup().loss < current.loss:
            current = lookup()
        elif fresh:
            break
        else:  # the remembered curvature may be to blame
            optimiser = None
        point.data.copy_(current.point)
        seen[:] = [current]
        losses.append(current.loss)
        if len(losses) > _PATIENCE and losses[-_PATIENCE - 1] - current.loss < tolerance**2:
            break
    return current, len(losses) - 1
