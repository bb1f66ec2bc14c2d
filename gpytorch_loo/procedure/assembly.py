"""One result from the scored folds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import findings
from ..diagnostics import Diagnostics
from ..folding import Folding
from ..results.result import LOOResult
from ..validation.combine import (
    averaged,
    combined,
)
from ..validation.estimate import Estimate
from .scoring import ScoredFold


def result_of(folding: Folding, folds: list[ScoredFold]) -> LOOResult:
    """Put the folds' rows back in order. A row's checks use the first fold that scores it."""
    estimates, device = [fold.estimate for fold in folds], folds[0].observed.device
    axis, (layers,) = estimates[0].pointwise.dim() - 1, folding.layers
    whole = combined(estimates, lambda parts: torch.cat(parts, axis))
    masks, places, start = [layer.scored.to(device) for layer in layers], [], 0
    for layer in layers:
        places.append((start + layer.places).to(device))
        start += int(layer.scored.sum())

    def in_order(index: Tensor) -> Estimate:
        return combined([whole], lambda parts: parts[0].index_select(axis, index))

    each = list(map(in_order, places))
    estimate = averaged(each, masks, columns=False)
    layout = torch.stack(places).gather(0, torch.stack(masks).byte().argmax(0, keepdim=True))[0]
    observed = torch.cat([fold.observed for fold in folds], -1)[..., layout]
    if (models := len(folds[0].predictives)) > 1:
        layout = layout.unsqueeze(-1) + start * torch.arange(models, device=device)
    errors = [one.mc_error for one in estimates if one.mc_error is not None]
    notes = {note.kind: note for one in estimates for note in one.diagnostics.notes}
    treatment = findings.HYPERPARAMETERS(
        how="procedure", fixed=[], count=1, redone=True, seen=False
    )
    estimate = estimate.plus(
        *notes.values(),
        treatment,
        mc_error=torch.stack(errors).norm(dim=0) / math.sqrt(len(layers)) if errors else None,
    )
    return folding.to(device).result(
        estimate,
        observed,
        Diagnostics(),
        _inference="the model's own",
        _method=("training in each fold", None, None),
        _predictives=tuple(fold.predictives[k] for k in range(models) for fold in folds),
        _layout=layout,
    )
