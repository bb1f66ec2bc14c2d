"""Left-out distributions the plain way: inference from the start, without the group."""

from dataclasses import replace

import torch
from torch import Tensor

from ..likelihoods.density import HeldOut
from .task import LeftOut, Task


def refit(task: Task, estimate: LeftOut, points: Tensor) -> LeftOut:
    """Refit the groups of `points`, a mask. Each round takes one from every batch member."""
    groups = task.partition.total(points) > 0
    order = task.partition.spread(groups.cumsum(-1) * groups)
    rounds = int(order.max())
    latent, unconverged, notes = estimate.latent, torch.zeros_like(points), set()
    with task.bar("Refitting one by one", rounds) as bar:
        for turn in range(1, rounds + 1):
            held_out = order == turn
            fold = task.rule._solve(task.prior, HeldOut(task.density, held_out))
            latent = fold.posterior.summary.marginals.where(held_out, latent)
            unconverged = unconverged | (held_out & ~fold.converged.unsqueeze(-1))
            if bool(fold.converged.all()) and (concern := task.rule._concern(fold)):
                notes.add(f"In some folds, {concern}")
            del fold
            bar.update()
    doubts = estimate.doubts | {"refit": unconverged & ~estimate.doubts["convergence"]}
    return replace(
        estimate, latent=latent, doubts=doubts, tilted=None, notes=tuple(sorted(notes)[:1])
    )
