"""Left-out distributions from the cavities."""

from dataclasses import replace

import torch
from torch import Tensor

from ..gaussian.base import Marginals, Sites
from .task import LeftOut, Task

_TOO_WIDE = 2.0


def cavities(task: Task) -> LeftOut:
    """LA-LOO or EP-LOO, according to who chose the sites. A group's sites are removed together.

    Negative sites can make a cavity improper. Its stand-in is the cavity without those sites,
    and never the posterior marginal, which has seen the point. Just short of that, a cavity is
    far wider than the prior and its mean runs away, so it counts as improper too.
    """
    latent, proper = _remove_sites(task)
    improper = ~proper | (latent.variance > _TOO_WIDE * task.prior.variance + 1e-200)
    tilted = task.found.tilted if task.partition.singletons else None
    if bool(improper.any()):
        sites = task.summary.sites
        positive = sites.where(sites.precision >= 0, Sites.flat(sites.precision))
        found = replace(task.found, posterior=task.prior.condition(positive))
        latent = _remove_sites(replace(task, found=found))[0].where(improper, latent)
        tilted = None
    unconverged = ~task.found.converged.unsqueeze(-1).expand_as(improper)
    doubts = {"convergence": unconverged, "cavity": improper}
    return LeftOut(latent, torch.zeros_like(improper), doubts, tilted=tilted)


def _remove_sites(task: Task) -> tuple[Marginals, Tensor]:
    summary = task.summary
    if task.partition.singletons:
        return summary.cavity(), summary.retained > 0
    latent = Marginals.empty_like(summary.weights)
    proper = torch.empty_like(summary.weights, dtype=torch.bool)
    for folds in task.folds("Removing groups"):
        folds.members.place_((*latent, proper), (*folds.held_out, folds.proper))
    return latent, proper
