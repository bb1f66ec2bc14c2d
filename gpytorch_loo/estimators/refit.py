"""Left-out distributions the plain way: inference again, without the group."""

from dataclasses import replace

import torch
from torch import Tensor

from ..gaussian.base import Sites
from ..likelihoods.wrappers import HeldOut
from ..progress import bar
from .task import LeftOut, Task


def refit(task: Task, estimate: LeftOut, points: Tensor) -> LeftOut:
    """Refit the groups of `points`, a mask. Each round takes one from every batch member."""
    groups = task.partition.total(points) > 0
    order = task.partition.spread(groups.cumsum(-1) * groups)
    rounds = int(order.max())
    latent, notes = estimate.latent, set()
    unconverged = estimate.doubts.get("refit", torch.zeros_like(points))
    start = task.rule._refit_start(task.found, task.prior)
    with bar(task.progress, "Refitting one by one", rounds, "fold") as shown:
        for turn in range(1, rounds + 1):
            held_out = order == turn
            rest = start and Sites(*(part.masked_fill(held_out, 0) for part in start))
            fold = task.rule._solve(task.prior, HeldOut(task.density, held_out), rest)
            latent = fold.posterior.marginals.where(held_out, latent)
            unconverged = unconverged | (held_out & ~fold.converged.unsqueeze(-1))
            if bool(fold.converged.all()) and (concern := task.rule._concern(fold)):
                notes.add(f"In some folds, {concern}")
            del fold
            shown.update()
    doubts = estimate.doubts | {"refit": unconverged & ~estimate.doubts["convergence"]}
    told = tuple(dict.fromkeys([*estimate.notes, *sorted(notes)[:1]]))
    return replace(estimate, latent=latent, doubts=doubts, tilted=None, notes=told)
