"""Iterations over many folds that Laplace's method and EP both use."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...gaussian.base import Prior
from ...gaussian.folds import Folds
from ...gaussian.iterative import Search
from ...gaussian.shared import SharedPrior
from ...gaussian.triangular import dot, ratio
from ...likelihoods.density import Density
from ...likelihoods.wrappers import HeldOut
from ..mode import ModeSearch

MAX_STEPS = 60
_SHRINK = 0.8  # finished folds are dropped once the share of unfinished ones falls to this
State = tuple[Tensor, ...]


def fresh_search(prior: Prior, density: Density, folds: Folds) -> ModeSearch:
    """Return the search for the mode that a refit of each fold would start, at the prior mean.

    If the posterior has several modes, the held-out points helped to choose the mode that the
    cavity is near, and this search may reach a different one.
    """
    held_out = folds.mask
    return ModeSearch(
        SharedPrior(prior.mean.expand_as(held_out), prior), HeldOut(density, held_out), None
    )


def held_out_mean(folds: Folds, weights: Tensor) -> Tensor:
    """Return the held-out points' entries of: cavity mean + cavity covariance times `weights`."""
    return folds.members.pick(folds.mean) + dot(folds.rows, weights.unsqueeze(-2)).squeeze(-1)


def settle(
    folds: Folds,
    state: State,
    step: Callable[[Folds, State], State],
    tolerance: float,
    wanted: int,
    max_steps: int = MAX_STEPS,
) -> tuple[State, Tensor]:
    """Apply `step` until each fold's residual is within the tolerance.

    The residual is the first tensor of the state, and is NaN for a fold that has failed. Finished
    folds are dropped from the later steps. Returns the first `wanted` tensors of the final state,
    and a mask of the folds that converged.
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
    """Return the held-out variances after `change` is added to the precisions, and a valid mask.

    Each variance is a quadratic form, so its error under conjugate gradients is the square of the
    solution's error. The fold's cavity covariance is the preconditioner.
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
