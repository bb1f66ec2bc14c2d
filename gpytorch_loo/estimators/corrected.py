"""Exact LOO of corrected predictions: inference without a group, then its marginals."""

from dataclasses import replace

import torch
from torch import Tensor

from ..gaussian.base import Marginals, SitePosterior
from ..likelihoods.wrappers import HeldOut
from ..marginals.marginal import Marginal
from ..marginals.nodes import MOST_NODES
from ..marginals.spline import Spline
from ..marginals.targets import Targets, require_dense
from ..workers import Workers
from .marginals import Scores, prediction_of
from .task import Task


def held_out_marginal(task: Task, posterior: SitePosterior, rows: Tensor, kind: str) -> Marginal:
    """At the `rows`, a mask, that a fold's posterior has not seen."""
    targets = Targets.of(task.prior, HeldOut(task.density, rows), task.rule, posterior, None)
    plain, wanted = Marginal(posterior.marginals, task.density), rows.expand(task.prior.shape)
    return plain.corrected(targets, kind, wanted, Workers(), left_out=True)


def predictions(marginal: Marginal) -> Scores:
    """Of observations that the marginal has not seen."""
    pointwise, unsure = marginal.predictive
    prediction = prediction_of(marginal, marginal.own_factor, marginal.whole)
    return Scores(pointwise, marginal.doubts | {"quadrature": unsure}, None, prediction)


def corrected_exact(task: Task, kind: str) -> Scores:
    """Each fold is a plain refit, from the sites of all the data where the mode is unique."""
    require_dense(task.prior, None)
    labels, sites = task.partition.labels, task.summary.sites
    bare = Task(task.prior, task.density, task.rule, task.found, task.partition, Workers())

    def job(group: int) -> list[Tensor]:
        rows = labels == group
        fold = bare.rule._solve(bare.prior, HeldOut(bare.density, rows), sites.without(rows))
        own = held_out_marginal(bare, fold.posterior, rows, kind)
        spline, failed = own.correction, ~fold.converged.unsqueeze(-1).expand(bare.prior.shape)
        assert spline is not None
        parts = *own.base, spline.lower, spline.upper, spline.sampled(MOST_NODES)
        return [part[..., rows] for part in (*parts, failed, *own.doubts.values())]

    folds = list(task.workers.map(job, range(len(task.partition)), "Refitting", "fold"))
    back = labels.argsort(stable=True).argsort()
    mean, variance, lower, upper, values, failed, growth, correction = (
        torch.cat(parts, -1)[..., back] for parts in zip(*folds, strict=True)
    )
    doubts = {"refit": failed, "growth": growth, "correction": correction}
    whole = Marginal(Marginals(mean, variance), task.density, doubts=doubts)
    return predictions(replace(whole, correction=Spline(lower, upper, values)))
