"""The hyperparameters' posterior mode, and the curvature there."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import findings
from ...diagnostics import Diagnostics
from ...errors import NumericalError
from ...gaussian.base import Sites
from ...gaussian.triangular import diagonal, identity, times
from ...optimisation.lbfgs import Evaluation, Function, descend, minimise
from ...optimisation.search import warm_up
from ...storage import read_diagnostics, store_diagnostics
from ...workers import bar
from .problem import HyperparameterProblem, LogPosterior
from .settings import AroundMode

_STEP = 0.05  # of the first differences, on each coordinate's own axis
_SHORTEST, _LONGEST = 2e-3, 1.0  # of a difference, in conditional standard deviations
_ROUNDS = 6
_OFF_CENTRE = 0.05  # standard deviations


class Mode(NamedTuple):
    """Where the search ended."""

    point: Tensor
    sites: Sites | None
    diagnostics: Diagnostics = Diagnostics()

    def state(self) -> tuple[Any, ...]:
        """In built-in types and tensors."""
        return self.point, self.sites and tuple(self.sites), store_diagnostics(self.diagnostics)

    @staticmethod
    def from_state(state: tuple[Any, ...]) -> "Mode":
        """The inverse of `state`."""
        return Mode(state[0], state[1] and Sites(*state[1]), read_diagnostics(state[2]))


def find_mode(
    hyper: HyperparameterProblem, settings: AroundMode, near: Mode | None, progress: bool | None
) -> Mode:
    """By L-BFGS: from a mode nearby, or else from the model's own values, as `fit` does."""
    space, log_posterior = hyper.coordinates, LogPosterior(hyper, near.sites if near else None)
    flat = space.flat(near.point if near else space.start)
    log_posterior.evaluate(space.point(flat))  # a breakdown at the start is the user's to see
    with bar(progress, "Finding the mode", None, "step") as shown:
        n = hyper.snapshot.data.inputs[0].shape[-2]
        loss = _loss(log_posterior, space.point, space.flat, n, shown.update)
        if (start := loss(flat)) is None:
            raise NumericalError(
                "The log posterior of the hyperparameters, or its gradient, is not finite at the "
                "model's values. Standardise x and y, or start from other values."
            )
        first = 0
        if near is None:
            start, first = warm_up(loss, space.layout, start, min(settings.max_steps // 2, 60))
        best, steps, converged = minimise(
            loss, start, settings.tolerance, settings.max_steps - first
        )
    log_posterior(point := space.point(best.point))
    if converged:
        return Mode(point, log_posterior.sites)
    failure = findings.MODE_NOT_FOUND(
        settings=type(settings).__name__,
        steps=first + steps,
        max_steps=settings.max_steps,
        residual=best.steepness,
        tolerance=settings.tolerance,
    )
    return Mode(point, log_posterior.sites, Diagnostics([failure]))


def _loss(
    log_posterior: LogPosterior,
    forward: Callable[[Tensor], Tensor],
    backward: Callable[[Tensor], Tensor],
    divisor: float,
    report: Callable[[], object],
) -> Function:
    """In other coordinates. It is undefined where inference fails that did not at the start."""
    troubled = bool(log_posterior.diagnostics)

    def loss(flat: Tensor) -> Evaluation | None:
        value, gradient = log_posterior.differentiate(forward(flat))
        report()
        found = Evaluation(flat, -float(value.sum()) / divisor, -backward(gradient) / divisor)
        sound = math.isfinite(found.loss + found.steepness)
        return found if sound and (troubled or not log_posterior.diagnostics) else None

    return loss


def principal_axes(
    hyper: HyperparameterProblem, mode: Mode, progress: bool | None
) -> tuple[Mode, Tensor]:
    """Columns of one standard deviation each, (*batch, d, d), from differences of the gradient.

    A tolerance on the gradient knows no units, so the mode is moved if these show it to be off.
    """
    log_posterior, steps = LogPosterior(hyper, mode.sites), torch.full_like(mode.point, _STEP)
    with bar(progress, "Measuring curvature", None, "step") as shown:
        for _ in range(_ROUNDS):
            hessian, slope = _differences(log_posterior, mode.point, steps, shown.update)
            reach = diagonal(hessian).abs().sqrt() * steps
            if not bool((suitable := (reach > _SHORTEST) & (reach < _LONGEST)).all()):
                better = steps * (0.1 / reach).nan_to_num(0.1).clamp(1e-3, 1e3)
                steps = steps.where(suitable, better)
                continue
            axes = _axes(hessian)
            if mode.diagnostics or float(times(axes.mT, slope).abs().max()) < 3 * _OFF_CENTRE:
                return mode, axes
            moved = _recentred(log_posterior, mode.point, axes, shown.update)
            if moved is None:
                return mode, axes
            mode = Mode(moved, log_posterior.sites)
    if not bool(hessian.isfinite().all()):
        raise NumericalError(
            "The log posterior is not finite right beside the hyperparameters' mode. Keep them "
            "away from that edge with a constraint or a narrower prior."
        )
    return mode, _axes(hessian)


def _differences(
    log_posterior: LogPosterior, point: Tensor, steps: Tensor, report: Callable[[], object]
) -> tuple[Tensor, Tensor]:
    """Minus the Hessian, by central differences, and the gradient."""
    slope, centre, rows = log_posterior.differentiate(point)[1], log_posterior.sites, []
    for index, direction in enumerate(identity(point.shape[-1], point)):
        ends = []
        for sign in (-1, 1):
            log_posterior.sites = centre
            ends.append(log_posterior.differentiate(point + sign * steps * direction)[1])
            report()
        rows.append((ends[0] - ends[1]) / (2 * steps[..., index, None]))
    return torch.stack(rows, -2), slope


def _axes(hessian: Tensor) -> Tensor:
    """Along a ridge the curvature may come out as zero or less. Probes then find the scale."""
    values, vectors = torch.linalg.eigh(0.5 * (hessian + hessian.mT))
    floor = 1e-3 * (vectors.square() * diagonal(hessian).abs().unsqueeze(-1)).sum(-2)
    # The signs are arbitrary, and a fractional design is not symmetric in them.
    signs = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()
    return (
        signs * vectors / torch.maximum(values.abs(), floor).clamp_min(1e-30).sqrt().unsqueeze(-2)
    )


def _recentred(
    log_posterior: LogPosterior, point: Tensor, axes: Tensor, report: Callable[[], object]
) -> Tensor | None:
    """The mode again, searched along the axes. None if it does not move."""

    def forward(flat: Tensor) -> Tensor:
        return point + times(axes, flat.view_as(point))

    loss = _loss(log_posterior, forward, lambda slope: times(axes.mT, slope).flatten(), 1, report)
    start = loss(point.new_zeros(point.numel()))
    best = start and descend(loss, start, _OFF_CENTRE / 5, 100)[0]
    return forward(best.point) if best and float(best.point.abs().max()) > _OFF_CENTRE else None
