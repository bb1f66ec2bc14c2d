"""Exact LOO: each fold's own posterior, from the fast path or else from a plain refit."""

from dataclasses import replace

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from .refit import refit
from .task import LeftOut, Task

# The fast path costs as much for each point of a group, and a plain refit the same for any group.
_SMALL_GROUP, _FEW_FOLDS = 8, 12


def exact(task: Task, cavity: LeftOut) -> LeftOut:
    """Compute every point again, and measure how far its cavity was off."""
    estimate = replace(cavity, error=torch.zeros_like(cavity.latent.mean))
    if task.solver is None:
        return estimate
    return recompute(task, cavity, estimate, torch.ones_like(cavity.refitted))


def recompute(task: Task, cavity: LeftOut, estimate: LeftOut, points: Tensor) -> LeftOut:
    """Make the estimate exact at `points`, a mask that covers whole groups."""
    if task.solver is None or estimate.error is None or not bool(points.any()):
        return estimate
    partition, improper = task.partition, cavity.doubts["cavity"]
    small = partition.sizes <= max(_SMALL_GROUP, len(partition.labels) // _FEW_FOLDS)
    fast = points & partition.spread(small & (partition.total(improper) == 0))
    latent, solved = Marginals.empty_like(cavity.latent.mean), torch.zeros_like(points)
    for folds in task.folds("Refitting", fast):
        held_out, reached = task.solver.solve(folds)
        folds.members.place_((*latent, solved), (*held_out, reached))
    solved &= fast
    merged = replace(estimate, latent=latent.where(solved, estimate.latent))
    merged = refit(task, merged, points & ~solved)

    tilted = task.density.tilted(merged.latent)
    measured = (tilted.log_normalizer - task.scores(cavity.latent)).abs()
    measured = measured.masked_fill(merged.doubts["refit"], torch.inf)
    return replace(
        merged,
        refitted=points,
        doubts=merged.doubts | {"cavity": improper & ~points},
        error=measured.nan_to_num(torch.inf, torch.inf).where(points, estimate.error),
        tilted=tilted,
    )
