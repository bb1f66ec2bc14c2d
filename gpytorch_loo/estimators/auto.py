"""The default: corrected cavities, with the folds whose error matters computed again."""

from dataclasses import replace

from .correction import correct
from .exact import exact, recompute
from .screening import screen
from .task import LeftOut, Task


def auto(task: Task, cavity: LeftOut, max_refits: int | None) -> LeftOut:
    """Refit the doubtful groups, or the worst `max_refits` of them, and flag the rest."""
    if task.solver is None:
        return exact(task, cavity)
    if task.room.low_rank:
        estimate, correction = screen(task, task.solver, cavity, refit=max_refits is None)
    else:
        estimate, correction = cavity, correct(task, task.solver, cavity, task.mask(True))
    partition = task.partition
    # A refit would run into whatever stopped inference on all the data.
    hopeful = ~(cavity.doubts["convergence"] | estimate.refitted)
    chosen = doubtful = partition.total(correction.doubtful(task.total_tolerance) & hopeful) > 0
    if max_refits is not None:
        chosen = partition.worst(doubtful, correction.cavity_error, max_refits)
    estimate = replace(
        estimate,
        latent=correction.latent,
        doubts=estimate.doubts | {"capped": partition.spread(doubtful & ~chosen)},
        error=correction.cavity_error,
        tilted=None,
    )
    return recompute(task, cavity, estimate, partition.spread(chosen))
