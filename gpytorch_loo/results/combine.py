"""One result from those of independent outputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .result import LOOResult

_MOMENTS = ("latent_mean", "latent_variance", "mean", "variance")


def as_rows(result: LOOResult) -> LOOResult:
    """Make the last batch axis that of the outputs, whose scores add up in each row."""

    def total(values: Tensor | None, axis: int = -2) -> Tensor | None:
        if values is None:
            return None
        return values.any(axis) if values.dtype == torch.bool else values.sum(axis)

    summed = ("pointwise", "refitted", "error_estimate", "_training", "_observed")
    changes = {name: total(getattr(result, name)) for name in summed}
    changes |= {name: getattr(result, name).mT.contiguous() for name in _MOMENTS}
    doubts = {reason: points.any(-2) for reason, points in result._doubts.items()}
    return replace(result, **changes, elbo_gap=total(result.elbo_gap, -1), _doubts=doubts)  # type: ignore[arg-type]


def joined(results: Sequence[LOOResult], groups: Tensor | None, *, same_rows: bool) -> LOOResult:
    """Several models' results: as outputs if they share their rows, and otherwise end to end."""

    def join(pick: Callable[[LOOResult], Tensor]) -> Tensor:
        parts = [pick(result) for result in results]
        return torch.stack(parts, -2) if same_rows else torch.cat(parts, -1)

    def field(name: str) -> Tensor:
        return join(lambda result: getattr(result, name))

    def doubt(reason: str) -> Tensor:
        return join(lambda result: result._doubts.get(reason, torch.zeros_like(result.refitted)))

    gaps = [result.elbo_gap for result in results if result.elbo_gap is not None]
    whole = LOOResult(
        **{name: field(name) for name in ("pointwise", "refitted", "_training", *_MOMENTS)},
        converged=all(result.converged for result in results),
        error_estimate=None if results[0].error_estimate is None else field("error_estimate"),
        _doubts={reason: doubt(reason) for result in results for reason in result._doubts},
        _groups=groups,
        _observed=join(LOOResult._where_observed),
        _closed_form=all(result._closed_form for result in results),
        _inference=", ".join(dict.fromkeys(result._inference for result in results)),
        _method=results[0]._method,
        _notes=tuple(dict.fromkeys(note for result in results for note in result._notes)),
    )
    whole = as_rows(whole) if same_rows else whole
    return replace(whole, elbo_gap=torch.stack(gaps).sum(0)) if gaps else whole
