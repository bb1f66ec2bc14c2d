"""The exact posterior of a fold: by the site rule's fast path, or else by inference again."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .. import findings
from ..diagnostics import Diagnostics
from ..gaussian.base import Marginals
from ..likelihoods.wrappers import HeldOut
from .estimator import CrossValidation, LeftOut

_SAME_SCORE = 5e-4  # nats, between refits from different starts


def recompute(cv: CrossValidation, cavity: LeftOut, left_out: LeftOut, rows: Tensor) -> LeftOut:
    """Make `left_out` exact at `rows`, a mask of whole folds, and measure the cavity's error."""
    if cv.solver is None or left_out.error is None or not bool(rows.any()):
        return left_out
    splits = cv.splits
    small = splits.widths <= cv.budget.widest_worthwhile
    fast = rows & splits.spread(small & (splits.total(cavity.improper) == 0))
    latent, solved = cavity.latent.blank(), cv.mask(False)
    for members, (held_out, reached) in cv.folds(cv.solver.solve, "Refitting", fast, spread=True):
        members.place_((*latent, solved), (*held_out, reached))
    solved &= fast
    merged = refit(
        cv, replace(left_out, latent=latent.where(solved, left_out.latent)), rows & ~solved
    )
    tilted = cv.density.tilted(merged.latent)
    measured = (tilted.log_normalizer - cv.scores(cavity.latent)).abs()
    measured = measured.masked_fill(
        merged.diagnostics.of(findings.REFIT_FAILED).flagged(rows), torch.inf
    )
    return replace(
        merged,
        refitted=left_out.refitted | rows,
        improper=left_out.improper & ~rows,
        error=measured.nan_to_num(torch.inf, torch.inf).where(rows, left_out.error),
        tilted=tilted,
    )


def refit(cv: CrossValidation, left_out: LeftOut, rows: Tensor) -> LeftOut:
    """Run inference again for the folds of `rows`. A round takes one from each batch member."""
    if not bool(rows.any()):
        return left_out
    splits, rule, prior, density = cv.splits, cv.rule, cv.prior, cv.density
    turns, starts = splits.turns(rows), rule._refit_starts(cv.found, prior, density)

    def solve(turn: int) -> tuple[Marginals, Tensor, Tensor, Diagnostics]:
        removed = splits.removed_with(turns == turn)
        kept = HeldOut(density, removed)
        fold, *others = (rule._solve(prior, kept, s and s.without(removed)) for s in starts)
        differs = torch.zeros_like(rows)
        for other in others:
            first, second = (density.log_predictive(f.posterior.marginals) for f in (fold, other))
            differs |= ((first - second).abs() > _SAME_SCORE) & other.converged.unsqueeze(-1)
        notes = (
            rule._diagnose(fold, prior, density) if bool(fold.converged.all()) else Diagnostics()
        )
        return fold.posterior.marginals, ~fold.converged.unsqueeze(-1), differs, notes

    latent, diagnostics = left_out.latent, left_out.diagnostics
    failed = diagnostics.of(findings.REFIT_FAILED).flagged(rows)
    ambiguous = diagnostics.of(findings.TWO_SOLUTIONS).flagged(rows)
    answers = cv.workers.map(solve, range(1, int(turns.max()) + 1), "Refitting one by one", "fold")
    for turn, (marginals, unconverged, differs, notes) in enumerate(answers, 1):
        scored = turns == turn
        latent = marginals.where(scored, latent)
        failed, ambiguous = failed | (scored & unconverged), ambiguous | (scored & differs)
        diagnostics = diagnostics.plus(*(note.within("folds") for note in notes))
    flags = (
        findings.REFIT_FAILED(failed & ~cv.unconverged),
        findings.TWO_SOLUTIONS(ambiguous & ~failed),
    )
    return replace(left_out, latent=latent, diagnostics=diagnostics.plus(*flags), tilted=None)
