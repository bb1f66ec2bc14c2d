"""What a site rule owes to exact LOO, and the steps that all rules share.

A cavity removes the held-out sites and keeps the others as they are. In a refit the others
change too, and those changes are the unknowns here. Shapes are those of `gaussian.folds`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...gaussian.base import Marginals
from ...gaussian.conjugate import Search
from ...gaussian.folds import Folds
from ...gaussian.triangular import dot, ratio

MAX_STEPS = 60
MAX_TOLERANCE = 1e-5  # a looser one suits a fit, but the errors of the folds add up
_SECOND_ORDER = 0.25
_SHRINK = 0.8  # the share of busy folds at which copying them pays
State = tuple[Tensor, ...]


class Change(NamedTuple):
    """Precisions added to the sites, and weights w: a fold's mean is its cavity's plus F w."""

    precision: Tensor
    weights: Tensor


class Estimate(NamedTuple):
    """Marginals of the held-out points, and about how far each moment may still be off."""

    latent: Marginals
    slack: Marginals


class FoldSolver(ABC):
    """Takes block cavities towards the posteriors that inference without the points would give."""

    @abstractmethod
    def first_steps(self, folds: Folds) -> Estimate:
        """The held-out marginals after a few cheap steps, which are NaN where those fail."""

    @abstractmethod
    def solve(self, folds: Folds) -> tuple[Marginals, Tensor]:
        """The held-out points' marginals at each fold's fixed point, and where it was reached."""


def held_out_mean(folds: Folds, weights: Tensor) -> Tensor:
    """The held-out means under these weights."""
    return folds.members.pick(folds.mean) + _each(folds.rows, weights)


def extrapolate(folds: Folds, total: Change, last: Change, share: float) -> Estimate:
    """The held-out marginals to first order in a change, of which `last` was the last step.

    The later steps are taken to add up to a `share` of that one. The second order is taken to be
    the first, without its cancellations, times the relative size of the change.
    """
    rows, squares, variance = folds.rows, folds.rows.square(), folds.held_out.variance
    strain = _SECOND_ORDER * torch.linalg.vector_norm(total.precision * folds.variance, dim=-1)

    def slack(effects: Tensor, whole: Tensor, step: Tensor) -> Tensor:
        second_order: Tensor = strain.unsqueeze(-1) * _each(effects.abs(), whole.abs())
        return share * _each(effects, step).abs() + second_order

    variance = variance / (1 + ratio(_each(squares, total.precision), variance))
    return Estimate(
        Marginals(held_out_mean(folds, total.weights), variance),
        Marginals(
            slack(rows, total.weights, last.weights),
            slack(squares, total.precision, last.precision),
        ),
    )


def _each(rows: Tensor, vector: Tensor) -> Tensor:
    return dot(rows, vector.unsqueeze(-2)).squeeze(-1)


def settle(
    folds: Folds,
    state: State,
    step: Callable[[Folds, State], State],
    tolerance: float,
    wanted: int,
    max_steps: int = MAX_STEPS,
) -> tuple[State, Tensor]:
    """Step until each fold's residual is within the tolerance, and say where it is.

    The residual is the first part of the state, and is NaN for a fold that has failed. Folds
    that are finished leave the work. The first `wanted` parts of the state are returned.
    """
    places = torch.arange(len(folds), device=folds.mean.device)
    finished: list[State] = []
    for _ in range(max_steps):
        busy = (state[0] > tolerance).flatten(1).any(1)
        going = busy.nonzero().squeeze(1)
        if not len(going):
            break
        if len(going) <= _SHRINK * len(places):
            done = (~busy).nonzero().squeeze(1)
            finished.append((places[done], *(part[done] for part in state[:wanted])))
            state = tuple(part[going] for part in state)
            folds, places = folds.take(going), places[going]
        state = step(folds, state)
    state = state[:wanted]
    if finished:
        places, *parts = map(torch.cat, zip(*finished, (places, *state), strict=True))
        state = tuple(part[places.argsort()] for part in parts)
    return state, state[0] <= tolerance


def held_out_variance(folds: Folds, change: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The held-out variances once `change` is added to the precisions, and where that is proper.

    Each is a quadratic form, which conjugate gradients reach with the square of their error.
    The fold's covariance is the preconditioner.
    """

    def step(folds: Folds, state: State) -> State:
        _, value, change, *rest = state
        search = Search(*rest)
        search = search.step(folds.times(search.error), change)
        value = value + search.gain.squeeze(-1)
        share = ratio(search.gain.squeeze(-1), value.abs())
        residual = share.abs().masked_fill(share < -tolerance, torch.nan)
        return residual.amax(-1, keepdim=True), value, change, *search

    search = Search.start(-change.unsqueeze(-2) * folds.rows)
    value = folds.held_out.variance + dot(search.error, folds.rows).squeeze(-1)
    state = torch.full_like(value[..., :1], torch.inf), value, change.unsqueeze(-2), *search
    (_, value), reached = settle(folds, state, step, tolerance, wanted=2)
    return value, reached & (value >= 0).all(-1, keepdim=True)
