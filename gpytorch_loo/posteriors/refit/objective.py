"""The objective of a fold's fit, evaluated for many folds at once where the model allows that."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...errors import NumericalError
from ...gaussian.base import Sites
from ...inference.rule import SiteRule
from ...inference.variational import Variational
from ...likelihoods.density import Density
from ...likelihoods.wrappers import HeldOut
from ...models.copies import with_values
from ...models.inducing import without_residual
from ...models.modules import trainable_parameters
from ...models.priors import reaches_gp
from ...models.problem import Problem, Snapshot, evaluate_seeded
from ...predictive.mixture import Term
from ...validation.estimate import Estimate
from ..gaussian import GaussianPosterior
from .space import FitSpace
from .start import Refit

_PROBES = 3  # points at which evaluating together is compared with evaluating one by one


class Evaluated(NamedTuple):
    """The model at some points. Unless they were stacked, the tensors have no axis for them."""

    snapshot: Snapshot
    posterior: GaussianPosterior  # whose problem has all the rows, and whose sites lack the removed
    loss: Tensor  # (k, *batch), in nats
    gradient: Tensor


@dataclass(frozen=True)
class FoldObjective:
    """Minus the log evidence of the rows that a fold keeps, and minus the log prior."""

    space: FitSpace
    snapshot: Snapshot
    rule: SiteRule
    settings: Refit
    seed: int
    stack_size: int = 1  # how many points go into one call of the model's `forward`

    @staticmethod
    def of(posterior: GaussianPosterior, settings: Refit, seed: int) -> FoldObjective:
        """Find which parameters matter, whether members share any, and whether points stack."""
        problem, model = posterior.problem, posterior.problem.model
        named = {
            name: parameter
            for name, parameter in trainable_parameters(model, problem.likelihood).items()
            if name not in problem.frozen and reaches_gp(name, model)
        }
        if not (slopes := _first_members_slopes(posterior, named, seed)):
            raise ValueError(
                f"This {type(model).__name__} has no hyperparameter that requires a gradient, so "
                "there is nothing to fit again. Use hyperparameters='fixed'."
            )
        batch = problem.prior.shape[: -1 - problem.stacked]
        for slope in slopes.values():
            if slope.shape[: len(batch)] != batch or slope.reshape(batch.numel(), -1)[1:].any():
                batch = torch.Size()  # the members share a parameter, and so are one problem
        space = FitSpace(problem, {k: named[k] for k in slopes}, batch, settings.start, seed)
        objective = FoldObjective(space, problem.changed(), posterior.rule, settings, seed)
        # Where a row has several latent values, their axis would lead that of the points.
        size = 1 if problem.in_rows else problem.prior.budget.fits_at_once
        stacked = replace(objective, stack_size=size)
        return stacked if size > 1 and stacked._stacks_soundly() else objective

    def _stacks_soundly(self) -> bool:
        """A user's `forward` need not broadcast over a new batch axis, so it is tried."""
        own = self.space.own
        order = torch.arange(_PROBES * own.numel(), device=own.device).view(_PROBES, *own.shape)
        points = self.space.box.clamp(own + 0.01 * order.double().square().sin())
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                together, alone = (
                    self.evaluate(some, None, None) for some in (points, points[-1:])
                )
        except Exception:
            return False
        return all(
            torch.allclose(a[-1], b[0], rtol=1e-3, atol=1e-4)
            for a, b in zip(together[2:], alone[2:], strict=True)
        )

    def in_gp(self, rows: Tensor) -> Tensor:
        """Give a tensor over the user's rows an axis for the GP's stacked outputs, if any."""
        return rows.unsqueeze(-2) if self.snapshot.stacked else rows

    def terms_at(self, estimate: Estimate, rows: Tensor) -> list[Term]:
        """Return an estimate's distributions of y at these rows alone."""
        mask = rows.unsqueeze(-2) if self.snapshot.columns else rows
        return [term.only(mask) for term in estimate.terms] if bool(rows.any()) else []

    @torch.enable_grad()
    def evaluate(
        self, points: Tensor, removed: Tensor | None, sites: Sites | None, *, gradient: bool = True
    ) -> Evaluated:
        """Run inference at up to `stack_size` points, each without its (..., n) removed rows."""
        leaf = points.detach().requires_grad_()
        with torch.set_grad_enabled(gradient):
            snapshot, log_prior = self.space.at(self.snapshot, leaf if len(leaf) > 1 else leaf[0])
            problem, rule = self._trained_on(snapshot)
        density, prior = self._kept(problem.density, removed), problem.prior.detach()
        with torch.no_grad():
            found = rule._solve(prior, density, sites)
        value = found.log_evidence.where(found.converged, -math.inf)
        value = value + (rule._surrogate(found, problem.prior, density) if gradient else 0)
        loss = -(value.reshape(*log_prior.shape, -1).sum(-1) + log_prior).reshape(points.shape[:-1])
        slope = torch.autograd.grad(loss.sum(), leaf)[0] if gradient else torch.zeros_like(points)
        sound = (loss.detach() + slope.sum(-1)).isfinite()
        posterior = GaussianPosterior(problem.with_prior(prior), rule, found)
        return Evaluated(
            snapshot,
            posterior,
            loss.detach().where(sound, math.inf),
            slope.where(sound.unsqueeze(-1), 0),
        )

    def _trained_on(self, snapshot: Snapshot) -> tuple[Problem, SiteRule]:
        """Return the problem and the rule whose evidence is the model's objective."""
        if not self.snapshot.source.trains_on_bound:
            return evaluate_seeded(snapshot, self.seed), self.rule
        problem = evaluate_seeded(snapshot.changed(diagonal_correction=True), self.seed)
        return problem.with_prior(*without_residual(problem.prior, problem.density)), Variational()

    def _kept(self, density: Density, removed: Tensor | None) -> Density:
        if removed is None:
            return density
        return HeldOut(density, self.in_gp(removed if len(removed) > 1 else removed[0]))

    def predictor(self, evaluated: Evaluated, removed: Tensor | None) -> GaussianPosterior:
        """Return the posterior that the model predicts with, where it trains on another."""
        if not self.snapshot.source.trains_on_bound:
            return evaluated.posterior
        problem = evaluate_seeded(evaluated.snapshot, self.seed)
        found = self.rule._solve(problem.prior, self._kept(problem.density, removed))
        return GaussianPosterior(problem, self.rule, found)


@torch.enable_grad()
def _first_members_slopes(
    posterior: GaussianPosterior, named: dict[str, nn.Parameter], seed: int
) -> dict[str, Tensor]:
    """Return the first member's gradient in each parameter that the evidence depends on."""
    snapshot = posterior.problem
    leaves = {parameter: parameter.detach().requires_grad_() for parameter in named.values()}
    model, likelihood, locations = with_values(
        (snapshot.model, snapshot.likelihood, snapshot.inducing_points), leaves
    )
    problem = evaluate_seeded(
        snapshot.changed(model=model, likelihood=likelihood, inducing_points=locations), seed
    )
    evidence = problem.total(
        posterior.rule._surrogate(posterior.found, problem.prior, problem.density)
    )
    if not evidence.requires_grad:
        return {}
    slopes = torch.autograd.grad(evidence.flatten()[0], list(leaves.values()), allow_unused=True)
    return {name: slope for name, slope in zip(named, slopes, strict=True) if slope is not None}


class FoldLosses:
    """The objective of some folds, for the optimiser. A fold's inference starts from its last."""

    def __init__(
        self, objective: FoldObjective, removed: Tensor | None, sites: list[Sites | None]
    ) -> None:
        self._objective, self._removed, self.sites = objective, removed, sites

    def __call__(self, points: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = points.new_full(points.shape[:-1], math.inf), torch.zeros_like(points)
        for where, evaluated in self.each(points, index.tolist()):
            loss[where], gradient[where] = evaluated[2:]
        return loss, gradient

    def each(
        self, points: Tensor, folds: list[int], *, gradient: bool = True
    ) -> Iterator[tuple[slice, Evaluated]]:
        """Evaluate the points of these folds, and skip those where the model breaks down."""
        size, count = self._objective.stack_size, len(folds)
        pending = [slice(start, min(start + size, count)) for start in range(0, count, size)]
        while pending:
            where = pending.pop(0)
            try:
                yield where, self._evaluate(points[where], folds[where], gradient)
            except NumericalError:
                if (middle := (where.start + where.stop) // 2) > where.start:
                    pending[:0] = slice(where.start, middle), slice(middle, where.stop)

    def _evaluate(self, points: Tensor, folds: list[int], gradient: bool) -> Evaluated:
        starts, start = [self.sites[fold] for fold in folds], None
        if all(starts):
            start = Sites(*map(torch.stack, zip(*starts, strict=True))) if folds[1:] else starts[0]
        removed = None if self._removed is None else self._removed[folds]
        evaluated = self._objective.evaluate(points, removed, start, gradient=gradient)
        if bool(evaluated.loss.isfinite().all()):
            sites = evaluated.posterior.found.posterior.sites
            for position, fold in enumerate(folds):
                self.sites[fold] = Sites(*(p[position] for p in sites)) if folds[1:] else sites
        return evaluated
