"""From Gaussian posteriors to `MarginalDensities`, in the user's units."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ..adapters.likelihood import density_of
from ..adapters.model import new_data
from ..adapters.problem import Problem
from ..adapters.source import Latent
from ..estimators.cavity import cavities
from ..estimators.marginals import at_rows
from ..estimators.partition import Partition
from ..estimators.task import Task
from ..gaussian.base import Marginals
from ..gaussian.low_rank import LowRankPrior
from ..inference.rule import Approximation, SiteRule
from ..marginals.kinds import is_global
from ..marginals.marginal import Marginal
from ..marginals.table import tabulate
from ..marginals.targets import Link, Targets, require_dense
from ..progress import bar
from ..results import report
from ..results.densities import MarginalDensities
from ..workers import Workers
from .base import Where


def densities(
    problem: Problem,
    members: Iterable[tuple[Problem, SiteRule, Approximation]],
    log_weights: Tensor,
    kind: str,
    where: Where | None,
    workers: Workers,
    *,
    stacked: bool = False,
) -> tuple[MarginalDensities, list[str]]:
    """Of a mixture, as `tabulate` takes it, and what the user must be warned of."""
    each, count = [], 1 if stacked else len(log_weights)
    with bar(count > 1 and workers.progress, "Marginals", count, "value") as shown:
        for member in members:
            own = workers if count == 1 else replace(workers, progress=False)
            each.append(_marginal(*member, kind, where, own))
            shown.update()
    table, units = tabulate(each, log_weights, stacked=stacked), problem.units
    standard = Marginals(torch.zeros_like(table.latent.mean), torch.ones_like(table.latent.mean))
    if where is None:
        offset, square = units.marginals(standard)
    else:
        latent = Latent(*standard, lambda: torch.diag_embed(standard.variance))
        offset, square = units.prediction(latent, problem.new_inputs(where.x))[:2]
        if where.y is not None:
            units = replace(units, data=new_data(problem, *where))
    predictive = table.log_predictive
    result = MarginalDensities(
        kind=kind,
        grid=(offset + square.sqrt() * table.grid).movedim(0, -1).contiguous(),
        log_density=(table.log_density - 0.5 * square.log()).movedim(0, -1).contiguous(),
        mean=offset + square.sqrt() * table.latent.mean,
        variance=square * table.latent.variance,
        log_predictive=None if predictive is None else predictive + units.log_jacobian,
        flagged=torch.stack(list(table.doubts.values())).any(0),
    )
    return result, report.doubts(table.doubts, None)


def _marginal(
    problem: Problem,
    rule: SiteRule,
    found: Approximation,
    kind: str,
    where: Where | None,
    workers: Workers,
) -> Marginal:
    if where is None:
        alone = Partition.of_points(problem.prior)
        task = Task(problem.prior, problem.density, rule, found, alone, workers)
        return at_rows(task, cavities(task), kind)
    new, posterior = problem.new_inputs(where.x), found.posterior
    mean, variance = problem.source.predict(problem.data.inputs, posterior, new)[:2]
    density = None
    if where.y is not None:
        density = density_of(problem.likelihood, new_data(problem, *where), mean)
        mean = mean.expand_as(density.log_prob(mean))
    plain = Marginal(Marginals(mean, variance.clamp_min(0).expand_as(mean)), density)
    if not is_global(kind, rule):
        return plain
    require_dense(problem.prior, mean.shape[-1])
    prior, cross = problem.source.extend(problem.data.inputs, new)
    if isinstance(problem.prior, LowRankPrior):
        cross = problem.prior.features @ cross
    link = Link(prior.mean, prior.variance, cross.mT)
    targets = Targets.of(problem.prior, problem.density, rule, posterior, link)
    wanted = torch.ones_like(mean, dtype=torch.bool)
    return plain.corrected(targets, kind, wanted, workers, left_out=True)
