"""The cavity's error, from the first steps that exact LOO would take."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.base import Marginals
from ..inference.folds.base import FoldSolver
from .task import LeftOut, Task


class Correction(NamedTuple):
    """Better distributions than the cavities. Errors are in nats, and infinite if unknown."""

    latent: Marginals
    cavity_error: Tensor
    own_error: Tensor


def correct(task: Task, solver: FoldSolver, cavity: LeftOut) -> Correction:
    """Take the first steps in every fold. Where they fail, the cavity stays."""
    latent, slack = (Marginals.empty_like(cavity.latent.mean) for _ in range(2))
    for folds in task.folds("Estimating errors"):
        estimate = solver.first_steps(folds)
        folds.members.place_((*latent, *slack), (*estimate.latent, *estimate.slack))
    usable = torch.stack([*latent, *slack]).isfinite().all(0) & (latent.variance >= 0)
    usable &= ~(cavity.doubts["cavity"] | cavity.doubts["convergence"])
    latent = latent.where(usable, cavity.latent)

    scores = task.scores(latent)

    def effect(mean: Tensor, variance: Tensor) -> Tensor:
        moved = task.scores(Marginals(mean, variance).where(usable, latent))
        return (moved - scores).abs().nan_to_num(torch.inf, torch.inf).where(usable, torch.inf)

    # The two moments count apart, since their effects may cancel by chance.
    own_error = effect(latent.mean + slack.mean, latent.variance)
    own_error += effect(latent.mean, latent.variance + slack.variance)
    return Correction(latent, effect(*cavity.latent) + own_error / 2, own_error)
