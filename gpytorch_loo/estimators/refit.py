"""Left-out distributions the plain way: inference again, without the group."""

from dataclasses import replace

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..likelihoods.wrappers import HeldOut
from .task import LeftOut, Task


def refit(task: Task, estimate: LeftOut, points: Tensor) -> LeftOut:
    """Refit the groups of `points`, a mask. Each round takes one from every batch member."""
    groups = task.partition.total(points) > 0
    order = task.partition.spread(groups.cumsum(-1) * groups)
    rounds = int(order.max())
    latent, notes = estimate.latent, set()
    unconverged = estimate.doubts.get("refit", torch.zeros_like(points))
    start = task.rule._refit_start(task.found, task.prior)
    rule, prior, density = task.rule, task.prior, task.density

    def solve(turn: int) -> tuple[Marginals, Tensor, Warning | None]:
        held_out = order == turn
        fold = rule._solve(prior, HeldOut(density, held_out), start and start.without(held_out))
        return fold.posterior.marginals, fold.converged, rule._concern(fold)

    folds = task.workers.map(solve, range(1, rounds + 1), "Refitting one by one", "fold")
    for turn, (marginals, converged, concern) in enumerate(folds, 1):
        latent = marginals.where(order == turn, latent)
        unconverged = unconverged | ((order == turn) & ~converged.unsqueeze(-1))
        if bool(converged.all()) and concern:
            notes.add(f"In some folds, {concern}")
    doubts = estimate.doubts | {"refit": unconverged & ~estimate.doubts["convergence"]}
    told = tuple(dict.fromkeys([*estimate.notes, *sorted(notes)[:1]]))
    return replace(estimate, latent=latent, doubts=doubts, tilted=None, notes=told)
