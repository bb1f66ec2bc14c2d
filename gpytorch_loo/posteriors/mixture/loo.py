"""LOO for a mixture over hyperparameters: by reweighting, or by a new design for each fold."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ... import findings
from ...diagnostics import Diagnostics
from ...gaussian.base import Marginals
from ...predictive.mixture import Term
from ...seeding import offspring
from ...validation.cavity import CavityLOO
from ...validation.combine import (
    aligned,
    combined,
    joint_log_mean,
    mixture_moments,
    patched,
    weighted,
)
from ...validation.estimate import Estimate
from ...validation.estimator import Estimator
from ...validation.exact import FoldPrediction
from ...validation.splits import Groups, Splits
from ...workers import Workers
from ..importance import poorly_covered, reweight_design, reweight_draws
from ..mcmc.convergence import variance_of_mean
from .design import NEGLIGIBLE, Design
from .integrate import Settings, integrate, treatment_of
from .points import Assessment, Chunk, assessment, require_design_memory
from .problem import Fold, HyperparameterProblem

_EVEN = 0.95  # a relative ESS at which no weight can matter much, whatever its tail
_FEW = 20  # effective draws


def hierarchical_loo(
    hyper: HyperparameterProblem,
    settings: Settings | None,
    design: Design,
    estimator: Estimator,
    splits: Splits,
    workers: Workers,
) -> Estimate:
    """Cross-validate a design. `settings` made it, or are None if it is the user's draws."""
    how, count = treatment_of(settings), len(design.log_weights)
    redone = estimator.refits_every_fold
    if estimator.kept_vectors:
        remedy = "Use method='auto', or fewer values of the hyperparameters"
        require_design_memory(hyper, count, remedy, estimator.kept_vectors)
    reweight = how != "mode" and (estimator.reweight or redone)
    each = _assessments(hyper, design, CavityLOO() if redone else estimator, splits, workers)
    estimate = _mixed(hyper, design, each, estimator, splits, reweight=reweight)
    if redone and settings is not None:
        estimate = _refitted(hyper, settings, design, estimate, estimator, splits, workers)
    unconverged = estimate.diagnostics.of(findings.UNCONVERGED).flagged(estimate.pointwise)
    estimate = estimate.plus(findings.UNCONVERGED(unconverged | design.diagnostics.failed))
    mixed = [design.convergence.summary] if design.convergence and not design.diagnostics else []
    seen = not redone and (how == "mode" or not (reweight or estimator.pools))
    treatment = findings.HYPERPARAMETERS(
        how=how, fixed=hyper.space.fixed, count=count, redone=redone, seen=seen
    )
    diagnostics = Diagnostics((*mixed, *design.all_diagnostics, *estimate.diagnostics, treatment))
    by_cavities = estimate.basis == "cavities" and not redone
    return replace(estimate, diagnostics=diagnostics, basis="cavities" if by_cavities else "other")


def _assessments(
    hyper: HyperparameterProblem,
    design: Design,
    estimator: Estimator,
    splits: Splits,
    workers: Workers,
) -> list[Assessment]:
    """Apply the estimator at every point, reusing the cavities from inference if they suffice."""
    kept = [chunk.assessment for chunk in design.chunks if chunk.assessment and splits.singletons]
    known = [Assessment(e, log) for plain, log in kept if (e := estimator.reuse(plain, hyper.rule))]
    if len(known) == len(design.chunks):
        return known

    def job(chunk: Chunk) -> Assessment:
        return assessment(chunk.fitted(hyper), estimator, splits, hyper.batched(len(chunk.index)))

    bare = [replace(chunk, assessment=None) for chunk in design.chunks]
    return list(workers.map(job, bare, "Leaving out", "value", lambda chunk: len(chunk.index)))


def _refitted(
    hyper: HyperparameterProblem,
    settings: Settings,
    whole: Design,
    estimate: Estimate,
    estimator: Estimator,
    splits: Splits,
    workers: Workers,
) -> Estimate:
    """Build a new design for each fold, starting from the mode given all the data."""
    folds, mode, marginals = hyper.folds(splits), whole.mode, getattr(estimator, "marginals", None)
    by_ratio = splits.singletons and whole.ideal is not None and not hyper.snapshot.classes
    evidence = whole.log_evidence if by_ratio else None

    def job(item: tuple[int, Fold]) -> Estimate:
        number, (removed, scored) = item
        fold = replace(hyper, held_out=removed)
        prediction = FoldPrediction(removed=removed, marginals=marginals)
        design = integrate(fold, settings, mode, Workers(), offspring(hyper.seed, 1, number))
        plain = splits.units is None and not splits.entries
        own = Groups.of_rows(removed) if plain else splits
        each = _assessments(fold, design, prediction, own, Workers())
        found = _mixed(fold, design, each, prediction, own, reweight=False, among=scored)
        flags, scores = found.diagnostics.flags, found.pointwise
        if evidence is not None and design.log_evidence is not None:
            # An outlier's density comes from the tail of the fold's posterior, which the design
            # misses. The ratio of the two evidences needs only the bulk of each.
            ratio = (evidence - design.log_evidence).unsqueeze(-1)
            scores = ratio.where(flags.of(findings.FAR_TAIL).flagged(scores), scores)
            flags = flags.without(findings.FAR_TAIL)
        failed = flags.of(findings.UNCONVERGED).flagged(scores) | bool(design.diagnostics)
        flags = flags.without(findings.UNCONVERGED).plus(findings.FOLD_FAILED(failed))
        return replace(found, pointwise=scores, diagnostics=flags)

    result = replace(estimate, diagnostics=estimate.diagnostics.flags)
    errors, terms = [], list[Term]()
    if not bool(splits.scored.all()):
        terms += (term.only(~splits.scored) for term in estimate.terms)
    answers = workers.map(job, list(enumerate(folds)), "Refitting", "fold")
    for (_, rows), fold in zip(folds, answers, strict=True):
        result = patched(result, fold, rows)
        terms += (term.only(_for_terms(hyper, rows)) for term in fold.terms)
        errors += [] if fold.mc_error is None else [fold.mc_error]
    change = (result.pointwise - estimate.pointwise).abs().nan_to_num(torch.inf, torch.inf)
    mc_error = torch.stack(errors).square().sum(0).sqrt() if errors else None
    return replace(result, error_estimate=change, mc_error=mc_error, terms=tuple(terms))


def _for_terms(hyper: HyperparameterProblem, values: Tensor) -> Tensor:
    return values.unsqueeze(-2) if hyper.snapshot.columns else values


def _mixed(
    hyper: HyperparameterProblem,
    design: Design,
    assessments: Sequence[Assessment],
    estimator: Estimator,
    splits: Splits,
    *,
    reweight: bool,
    among: Tensor | None = None,
) -> Estimate:
    """Average the estimates over the design's points.

    With `reweight`, each row uses the hyperparameters' posterior given the rows outside its fold.
    In a refitted fold, `among` masks the scored rows, and the Monte Carlo error is that of their
    sum.
    """
    estimates, log_densities = zip(*assessments, strict=True)
    each = combined(estimates, torch.cat)
    log = posterior = aligned(design.log_weights, each.pointwise).expand_as(each.pointwise)
    weights = None
    if reweight:
        removed = torch.cat(log_densities)
        if design.ideal is None:
            weights = reweight_draws(removed, design.chains, smooth=estimator.smooths, even=_EVEN)
        else:
            weights = reweight_design(removed, posterior, aligned(design.ideal, posterior))
        log = weights.log

    def share(mask: Tensor) -> Tensor:
        return weighted(log, mask.to(log))

    pointwise, influence = joint_log_mean(log, each.pointwise, splits)
    # the weights use -1e300 for -inf
    pointwise = pointwise.masked_fill(pointwise < -1e290, -math.inf)
    if not reweight and each.log_prob_mean is not None and each.log_prob_variance is not None:
        log_prob = Marginals(each.log_prob_mean, each.log_prob_variance)
        pointwise, influence = estimator.pool(log, each.training, log_prob)
    notes = next(filter(None, (one.diagnostics.notes for one in estimates)), ())
    found = [*each.diagnostics.flags.map_rows(lambda mask: share(mask) > NEGLIGIBLE)]
    if weights:
        too_few = findings.FEW_GIVEN_WEIGHTS if design.mode is None else findings.FEW_WEIGHTS
        found += [too_few(weights.doubtful), *weights.summary()]
    # the score averages the held-out density, so check that many points contribute
    if among is not None:
        updated, influence = (log + each.pointwise).log_softmax(0), influence * among
        if design.ideal is not None:
            found.append(findings.FAR_TAIL(poorly_covered(updated, aligned(design.ideal, log))))
        elif design.chains:
            least = min(_FEW, len(log) / 5)
            found.append(findings.FAR_TAIL((2 * updated).logsumexp(0) > -math.log(least)))
    parts = zip(estimates, log.split(list(map(len, log_densities))), strict=True)
    chains = influence.sum(-1).unflatten(0, (design.chains or 1, -1))
    moments = mixture_moments(log, each.latent), mixture_moments(log, each.observed)
    terms = (term.weighted(_for_terms(hyper, part)) for one, part in parts for term in one.terms)
    return each.with_moments(*moments).plus(
        pointwise=pointwise,
        training=joint_log_mean(posterior, each.training, splits)[0],
        refitted=share(each.refitted) > 0.5,
        diagnostics=Diagnostics((*found, *(note.within("values") for note in notes))),
        terms=tuple(terms),
        error_estimate=None if each.error_estimate is None else weighted(log, each.error_estimate),
        pareto_k=weights.pareto_k if weights else None,
        relative_ess=weights.relative_ess if weights else None,
        mc_error=variance_of_mean(chains).sqrt() if design.chains else None,
        log_prob_mean=None,
        log_prob_variance=None,
    )
