"""Exact LOO: the posterior of every fold, and its predictions of the rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import findings
from ..diagnostics import Diagnostics
from ..gaussian.base import Marginals, MemoryBudget, SitePosterior
from ..inference.rule import SiteRule
from ..likelihoods.wrappers import HeldOut
from ..marginals.corrections import is_global, require_kind
from ..marginals.marginal import Marginal
from ..marginals.nodes import MOST_NODES, Spline
from ..marginals.targets import Targets
from ..models.problem import Snapshot
from ..workers import Workers
from .cavity import AutoLOO, cavities
from .estimate import Estimate, score
from .estimator import CrossValidation, Estimator, LeftOut, PosteriorKind
from .joint import joint_scores
from .marginals import (
    KEPT_VECTORS,
    require_marginal_memory,
    require_one_latent,
    resting_on,
    with_prediction,
)
from .refit import recompute
from .splits import Splits


@dataclass(frozen=True, kw_only=True)
class ExactLOO(Estimator):
    """Computes every fold. `marginals` names a correction of the folds' predictions."""

    marginals: str | None = None
    refits_every_fold = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.marginals is not None:
            require_kind(self.marginals)

    @property
    def takes_latent_draws(self) -> bool:
        return self.marginals in (None, "local")

    @property
    def works_in_windows(self) -> bool:
        return self.marginals is None

    def check(self, snapshot: Snapshot, kind: PosteriorKind, splits: Splits) -> None:
        super().check(snapshot, kind, splits)
        if kind.hyperparameters == "given":
            raise ValueError(
                "method='exact' redoes the hyperparameter step in each fold, which is not possible "
                "for draws that were given. Pass hyperparameters='nuts' for a model with priors, "
                "or sample each fold yourself."
            )
        if kind.rule is not None and self.marginals is not None:
            require_one_latent(snapshot)
            require_kind(self.marginals, kind.rule)
            if splits.units is not None:
                raise ValueError("marginals corrects one row at a time. Remove it, or joint=True.")

    def require_memory(self, budget: MemoryBudget, kind: PosteriorKind, splits: Splits) -> None:
        AutoLOO().require_memory(budget, kind, splits)
        if kind.rule is not None and is_global(self.marginals, kind.rule):
            require_marginal_memory(budget, self.marginals, kind.rule)

    @property
    def kept_vectors(self) -> int:
        return KEPT_VECTORS * (self.marginals is not None)

    def estimate(self, cv: CrossValidation) -> Estimate:
        cavity, everywhere = cavities(cv), cv.scored
        if not is_global(self.marginals, cv.rule):
            left_out = replace(cavity, error=cv.mask(False).double())
            return score(cv, recompute(cv, cavity, left_out, everywhere))
        plain = score(cv, replace(cavity, refitted=everywhere))
        estimate = _predicted(plain, _corrected_folds(cv, str(self.marginals)))
        return replace(estimate, error_estimate=(estimate.pointwise - plain.pointwise).abs())


@dataclass(frozen=True, kw_only=True)
class FoldPrediction(Estimator):
    """Scores the predictions of a posterior that has not seen the `removed` rows."""

    removed: Tensor
    marginals: str | None = None

    def estimate(self, cv: CrossValidation) -> Estimate:
        posterior = cv.found.posterior
        left_out = LeftOut(posterior.marginals, cv.mask(True), cv.mask(False))
        if cv.splits.units is not None:
            joint = joint_scores(cv, left_out.latent, cv.scored & self.removed, cavity=False)
            left_out = replace(left_out, joint=joint)
        plain = score(cv, left_out, whole=False)
        if not is_global(self.marginals, cv.rule):
            return plain
        rows = self.removed
        return _predicted(plain, _corrected(cv, posterior, rows, rows, str(self.marginals)))

    def reuse(self, plain: Estimate, rule: SiteRule) -> Estimate | None:
        return None if is_global(self.marginals, rule) else plain


def _predicted(plain: Estimate, marginal: Marginal) -> Estimate:
    """Score observations under marginals that have not seen them."""
    pointwise, unsure = marginal.predictive
    estimate = with_prediction(
        resting_on(marginal, plain), marginal, marginal.marginal_factor, marginal.whole
    )
    return estimate.plus(findings.POOR_INTEGRAL(unsure), pointwise=pointwise)


def _corrected(
    cv: CrossValidation, fold: SitePosterior, removed: Tensor, scored: Tensor, kind: str
) -> Marginal:
    targets = Targets.of(cv.prior, HeldOut(cv.density, removed), cv.rule, fold, None)
    plain, wanted = Marginal(fold.marginals, cv.density), scored.expand(cv.prior.shape)
    return plain.corrected(targets, kind, wanted, Workers(), left_out=True)


def _corrected_folds(cv: CrossValidation, kind: str) -> Marginal:
    """Refit each fold, from the sites of all the data, and correct its held-out marginals."""
    splits, sites, bare = cv.splits, cv.summary.sites, replace(cv, workers=Workers())
    kinds = findings.REFIT_FAILED, findings.GROWING_CORRECTION, findings.ROUGH_CORRECTION

    def job(number: int) -> list[Tensor]:
        scored, (removed,) = (
            splits.labels == number,
            splits.removed(splits.labels.new_tensor([number])),
        )
        fold = bare.rule._solve(bare.prior, HeldOut(bare.density, removed), sites.without(removed))
        marginal = _corrected(bare, fold.posterior, removed, scored, kind)
        spline, like = marginal.correction, marginal.base.mean
        assert spline is not None
        flags = marginal.diagnostics.plus(findings.REFIT_FAILED(~fold.converged.unsqueeze(-1)))
        parts = *marginal.base, spline.lower, spline.upper, spline.sampled(MOST_NODES)
        return [part[..., scored] for part in (*parts, *(flags.of(k).flagged(like) for k in kinds))]

    folds = list(cv.workers.map(job, range(len(splits)), "Refitting", "fold"))
    # A row that is not scored takes the first one's values.
    back = splits.places
    mean, variance, lower, upper, values, *masks = (
        torch.cat(parts, -1)[..., back] for parts in zip(*folds, strict=True)
    )
    flags = Diagnostics(finding(mask) for finding, mask in zip(kinds, masks, strict=True))
    return Marginal(
        Marginals(mean, variance), cv.density, False, Spline(lower, upper, values), flags
    )
