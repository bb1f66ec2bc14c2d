"""Which folds of a low-rank posterior to look at, since looking at all n would cost O(n^2).

A bound on every cavity's error takes O(n m^2). It ignores cancellations, so the groups with the
largest bounds are examined, in rounds, and what is found there scales the bounds of the others.
"""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..gaussian.low_rank import LowRankPosterior
from ..inference.folds.base import FoldSolver
from .correction import Correction, correct, judge
from .exact import recompute
from .task import LeftOut, Task

_ALL_UP_TO = 1024  # points
_FIRST_FOLDS, _FIRST_REFITS = 8, 4
_EFFORT, _MIN_FOLDS = 2**24, 64  # folds times n, that the total alone can ask for
_REFIT_EFFORT = 4  # in folds
_SAFETY = 2.0
_RIVALRY, _DECISIVE = 0.5, 0.02  # shares of the precision: that outliers could have; of one fold


def screen(
    task: Task, solver: FoldSolver, cavity: LeftOut, *, refit: bool
) -> tuple[LeftOut, Correction]:
    """Correct the cavities where that matters, and give the others an estimate of their error.

    A group that is too wide for the first steps is examined by a refit, if `refit` allows.
    """
    partition, n = task.partition, task.prior.shape[-1]
    wide = partition.sizes > task.room.widest
    bound = _bound(task, solver, cavity)
    estimate, current, seen = replace(cavity, error=bound.cavity_error), bound, task.mask(False)
    folds, refits, budget = _FIRST_FOLDS, _FIRST_REFITS, max(_EFFORT // n, _MIN_FOLDS)
    # How loose a wide group's bound is varies so much that it is scaled only where it must be.
    plenty = _REFIT_EFFORT * int(wide.sum()) <= budget
    while True:
        rest = current._replace(own_error=current.own_error.masked_fill(seen, 0))
        effort = (partition.total(seen) > 0) * torch.where(wide, _REFIT_EFFORT, 1)
        spent = effort.sum(-1, keepdim=True) >= budget
        asked = rest.large | (rest.doubtful(task.total_tolerance / 2) & ~spent)
        groups = partition.total(asked & ~seen & ~cavity.doubts["convergence"]) > 0
        narrow = partition.worst(groups & ~wide, rest.own_error, folds)
        if n <= _ALL_UP_TO:
            narrow = ~wide & (partition.total(seen) == 0)
        broad = partition.worst(groups & wide, rest.own_error, refits * refit)
        if not bool((narrow | broad).any()):
            break
        if bool(narrow.any()):
            points = partition.spread(narrow)
            current = correct(task, solver, cavity, points).where(points, current)
        estimate = recompute(task, cavity, estimate, partition.spread(broad))
        errors = cast(Tensor, estimate.error)
        exact = Correction(estimate.latent, errors, torch.zeros_like(errors))
        seen = seen | partition.spread(narrow | broad)
        current = exact.where(estimate.refitted, current)
        share = _shares(task, current.cavity_error, bound.own_error, seen, wide)
        scaled = bound.own_error * share.masked_fill(partition.spread(wide) & plenty, 1)
        current = current.where(seen, Correction(cavity.latent, scaled, scaled))
        folds, refits = 2 * folds, 2 * refits

    # Only wide groups may still be waiting for a refit.
    accepted = ~seen & (spent | ~partition.spread(wide)) & ~current.large
    left = float((current.own_error.where(accepted, 0)).sum(-1).max())
    if left > task.total_tolerance:
        note = (
            f"The cavities that were too many to correct may be off by {left:.2g} nats in total. "
            "method='exact' computes them all."
        )
        estimate = replace(estimate, notes=(*estimate.notes, note))
    return estimate, current._replace(own_error=current.own_error.masked_fill(accepted, 0))


def _shares(task: Task, errors: Tensor, bound: Tensor, seen: Tensor, wide: Tensor) -> Tensor:
    """How much of its bound to expect at a point: by all narrow groups, or the worst wide one."""
    known = seen & errors.isfinite() & bound.isfinite()
    found, allowed = (task.partition.total(part.where(known, 0)) for part in (errors, bound))
    pooled = (found * ~wide).sum(-1, keepdim=True) / (allowed * ~wide).sum(-1, keepdim=True)
    worst = (found / allowed).where(wide & (allowed > 0), -1).amax(-1, keepdim=True)
    share = _SAFETY * worst.where(wide, pooled)
    return task.partition.spread(share.clamp_min(1e-6).where(share >= 0, 1))


def _bound(task: Task, solver: FoldSolver, cavity: LeftOut) -> Correction:
    """The errors if all the other sites' answers to a removal pushed the same way."""
    posterior, summary = cast(LowRankPosterior, task.found.posterior), task.summary
    residual, partition = posterior.prior.residual, task.partition
    # How far each precision moves when w does, by one standard deviation
    reach, precision = posterior.shared.sqrt(), summary.sites.precision
    up, down = (solver.precision_after(sign * reach) - precision for sign in (1, -1))
    exposure = posterior.coupling(torch.maximum(up.abs(), down.abs())).clamp_min(0)

    # A removal moves w by so many standard deviations, squared, and widens it by such a share.
    lost = summary.marginals.mean - cavity.latent.mean - residual * summary.weights
    move = partition.spread(partition.total(summary.weights * lost)).abs()
    widened = (cavity.latent.variance - residual).clamp_min(0)
    share = partition.spread(partition.total(posterior.factor.precision.abs() * widened))
    # The held-out point's own covariances grow as its variance does.
    growth = (widened / posterior.shared).nan_to_num(1, 1).clamp_min(1)
    slack = Marginals(
        (0.5 * exposure * growth * (move + share) / reach).nan_to_num(0),
        exposure * growth * (move.sqrt() + share),
    )
    if not task.density.log_concave:
        tipping = (share > _DECISIVE) & _contested(task, posterior)
        slack = slack.blank().where(tipping, slack)
    return judge(task, cavity, cavity.latent, slack)


def _contested(task: Task, posterior: LowRankPosterior) -> Tensor:
    """Where the outliers nearby could hold a mode of their own, which no local bound can see."""
    outliers = task.summary.sites.precision < 0
    potential = 1 / (task.density.landmark.width.square() + posterior.prior.residual)
    return posterior.coupling(potential.where(outliers, 0)) > _RIVALRY * posterior.shared
