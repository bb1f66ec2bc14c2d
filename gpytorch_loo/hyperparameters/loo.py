"""Cross-validation of a mixture over hyperparameters: at each point, or with a design per fold."""

from dataclasses import replace

import torch
from torch import Tensor

from ..errors import any_failure
from ..estimators.marginals import COMPONENTS
from ..estimators.partition import Partition
from ..forecasts.term import Term
from ..inference.exact import Exact
from ..marginals.kinds import is_global
from ..parts.base import Request
from ..results import report
from ..results.combine import patched
from ..results.result import LOOResult
from ..seeding import offspring
from ..workers import Workers
from .design import Design
from .family import Family
from .integrate import Settings, integrate
from .mixing import cumulants, mixed
from .points import Assessment, Chunk, assessment, require_room
from .settings import MAP


def hierarchical_loo(
    family: Family, settings: Settings | None, design: Design, request: Request
) -> LOOResult:
    """`settings` made the design. They are None for draws that the user gave."""
    method, exact = request.method, request.method == "exact"
    if exact and settings is None:
        raise ValueError(
            "method='exact' redoes the hyperparameter step in each fold, which is not possible for "
            "draws that were given. Pass hyperparameters='nuts' for a model with priors, or sample "
            "each fold yourself."
        )
    if request.marginals and method != "waic":
        remedy = "Use method='auto', or fewer values of the hyperparameters"
        require_room(family, len(design.log_weights), remedy, 3 * COMPONENTS)
    reweight = not isinstance(settings, MAP) and (request.reweight or exact)
    if method == "waic" and not reweight:
        each = _assessments(family, design.chunks, replace(request, form="variance"))
        result = cumulants(design, each, request.form)
    else:
        inner = replace(request, marginals=None) if exact else request
        each = _assessments(family, design.chunks, inner)
        result = mixed(design, each, reweight=reweight, smooth=method != "is")
    if exact and settings is not None:
        result = _exact(family, settings, design, result, request)
    notes = [*map(str, design.all_concerns), *result._notes]
    if design.diagnostics and not design.concerns:
        notes.insert(0, design.diagnostics.summary)
    optimistic = isinstance(settings, MAP) or not (reweight or method == "waic")
    return replace(
        result,
        converged=not any_failure(design.all_concerns),
        _doubts=result._doubts | {"convergence": result._doubts["convergence"] | design.failed},
        _notes=tuple(notes),
        _closed_form=False,
        _cavities=result._cavities and not (result._closed_form or exact),
        _treatment=report.treatment(
            design.treatment, family.space.fixed, exact, optimistic and not exact
        ),
    )


def _assessments(family: Family, chunks: list[Chunk], request: Request) -> list[Assessment]:
    corrected = request.method == "auto" and not isinstance(family.rule, Exact)
    method = "auto" if corrected else request.method if request.marginals else "cavity"
    inner = replace(request, method=method, workers=Workers())

    def job(chunk: Chunk) -> Assessment:
        return assessment(family, chunk.fitted(family), inner, family.batched(len(chunk.index)))

    known = [chunk.assessment for chunk in chunks if chunk.assessment]
    if len(known) < len(chunks) or method != "cavity" or not request.partition.singletons:
        bare = [replace(chunk, assessment=None) for chunk in chunks]
        known = list(request.workers.map(job, bare, "Leaving out", "value", lambda c: len(c.index)))
    if request.method != "auto" or corrected:
        return known
    return [
        Assessment(replace(result, error_estimate=torch.zeros_like(density)), density)
        for result, density, _ in known
    ]


def _exact(
    family: Family, settings: Settings, whole: Design, estimate: LOOResult, request: Request
) -> LOOResult:
    """Each fold starts from the mode of all the data."""
    folds, mode = family.folds(request.partition), whole.mode
    kind = request.marginals if is_global(request.marginals, family.rule) else None
    evidence = (
        whole.log_evidence if request.partition.singletons and whole.ideal is not None else None
    )

    def job(item: tuple[int, Tensor]) -> LOOResult:
        fold = replace(family, held_out=item[1])
        design = integrate(fold, settings, mode, Workers(), offspring(family.seed, 1, item[0]))
        alone = Partition(torch.arange(item[1].shape[-1], device=item[1].device))
        known = _assessments(fold, design.chunks, Request("exact", alone, marginals=kind))
        own = mixed(design, known, reweight=False, among=fold.held_out)
        if evidence is not None and design.log_evidence is not None and not family.classes:
            # An outlier's density comes from the fold's tail, but each design covers its own bulk.
            ratio, tail = (evidence - design.log_evidence).unsqueeze(-1), own._doubts.pop("tail")
            own = replace(own, pointwise=ratio.where(tail, own.pointwise))
        failed = own._doubts["convergence"] | bool(design.concerns)
        return replace(own, _doubts=own._doubts | {"convergence": failed & False, "fold": failed})

    result, errors = estimate, []
    terms: list[Term] = []
    answers = request.workers.map(job, list(enumerate(folds)), "Refitting", "fold")
    for rows, fold in zip(folds, answers, strict=True):
        result = patched(result, fold, rows)
        terms += fold._forecasts[0].at_rows(rows)
        errors += [] if fold.mc_error is None else [fold.mc_error]
    measured = (result.pointwise - estimate.pointwise).abs()
    return replace(
        result,
        error_estimate=measured.nan_to_num(torch.inf, torch.inf),
        pareto_k=None,
        relative_ess=None,
        mc_error=torch.stack(errors).square().sum(0).sqrt() if errors else None,
        _notes=(),
        _forecasts=(replace(estimate._forecasts[0], terms=tuple(terms)),),
    )
