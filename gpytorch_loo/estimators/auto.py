"""The default: corrected cavities, with the folds whose error matters computed again."""

from dataclasses import replace

import torch
from torch import Tensor

from .correction import Correction, correct
from .exact import exact, recompute
from .task import LeftOut, Task

# In nats, for the aims of 0.05 at a point and 0.3 in total. The estimates err on the high side.
_MAX_CAVITY_ERROR = 0.05
_MAX_OWN_ERROR = 0.025
_MAX_TOTAL_ERROR = 0.3


def auto(task: Task, cavity: LeftOut, max_refits: int | None) -> LeftOut:
    """Refit the doubtful groups, or the worst `max_refits` of them, and flag the rest."""
    if task.solver is None:
        return exact(task, cavity)
    partition, correction = task.partition, correct(task, task.solver, cavity)
    # A refit would run into whatever stopped inference on all the data.
    doubtful = partition.total(_doubtful(correction) & ~cavity.doubts["convergence"]) > 0
    chosen = doubtful
    if max_refits is not None:
        harm = partition.total(correction.cavity_error).where(doubtful, -1)
        place = harm.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        chosen = doubtful & (place < min(max_refits, len(partition)))
    doubts = cavity.doubts | {"capped": partition.spread(doubtful & ~chosen)}
    estimate = replace(
        cavity, latent=correction.latent, doubts=doubts, error=correction.cavity_error, tilted=None
    )
    return recompute(task, cavity, estimate, partition.spread(chosen))


def _doubtful(correction: Correction) -> Tensor:
    """The points whose error is large, and as many more as it takes to keep the total small."""
    large = (correction.cavity_error > _MAX_CAVITY_ERROR) | (correction.own_error > _MAX_OWN_ERROR)
    errors, order = correction.own_error.masked_fill(large, 0).sort(dim=-1, stable=True)
    return large | torch.empty_like(large).scatter_(-1, order, errors.cumsum(-1) > _MAX_TOTAL_ERROR)
